"""Writing a file so that it is either whole or untouched."""

import os
import secrets
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from causalmed_graphs.errors import FileError, listing


def checked_suffix(path: str | os.PathLike[str], what: str, suffixes: Collection[str], advice: str = "") -> str:
    """The suffix of a file that is to hold `what`, in lower case."""
    if (suffix := Path(path).suffix.lower()) not in suffixes:
        remedy = f"End its name with {listing(suffixes, 'or')}.{advice}"
        raise FileError(f"Cannot write {os.fspath(path)} as {what}. {remedy}")
    return suffix


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write `content` (text as UTF-8) beside `path`, then move it into place."""
    target = Path(os.path.realpath(Path(path).expanduser()))  # A link keeps pointing at the new content.
    draft = target.parent / f".causalmed-{secrets.token_hex(8)}.tmp"
    refusal = f"Cannot write {os.fspath(path)}"
    try:
        if target.exists() and not target.is_file():
            raise FileError(f"{refusal}: it is a folder or a device. Give the name of a file.")
        if not target.parent.is_dir():
            raise FileError(f"{refusal}: there is no folder {target.parent}. Create it first.")
        if target.exists() and not os.access(target, os.W_OK):
            raise FileError(f"{refusal}: it is read-only. Make it writable, or choose another name.")
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except UnicodeEncodeError as error:
        fault = error.object[error.start : error.end]
        raise FileError(f"{refusal}: {fault!r} is not valid text. Remove it from the content.") from error
    except OSError as error:
        raise FileError(
            f"{refusal}: {error.strerror}. Close it in other programs, check that the disk has room "
            "and that you may write there, or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
