"""Turning a file's bytes into text, and comparing text, however it was saved or typed."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from causalmed_graphs.errors import FileError, OptionError, suggest

_BYTE_ORDER_MARKS = {  # UTF-32 comes first because its mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
# What each byte that is not UTF-8 means on a Western Windows machine.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
# Spaces of every width, and the invisible characters that exports leave at the ends of a cell.
PADDING = "\0\t\n\v\f\r \xa0\u1680\u202f\u205f\u3000\ufeff" + "".join(map(chr, range(0x2000, 0x200C)))


class Text(NamedTuple):
    """A file's text with plain line ends; `guessed` when its code page had to be assumed."""

    content: str
    guessed: bool


def read_bytes(path: Path, most: int = -1) -> bytes:
    """The file's bytes, or the first `most` of them."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(most)
        if path.exists():
            raise FileError(f"{path} is a folder or a device. Give the name of a file.")
        siblings = [other.name for other in path.parent.glob("*") if other.suffix.lower() == path.suffix.lower()]
    except OSError as error:
        raise FileError(
            f"Cannot read {path}: {error.strerror}. Close it in other programs, and check its permissions."
        ) from error
    raise FileError(f"There is no file {path}. {suggest(path.name, sorted(siblings)) or 'Check the path.'}")


def decode(raw: bytes, name: str, encoding: str | None = None) -> Text:
    """Decode as `encoding`, else as the file is marked, else as UTF-8, else as Windows-1252."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1\x15", b"<stata_dta>", b"$FL2")):
        raise FileError(f"{name} is not a text file. Give it the suffix of its real format, such as .xlsx or .gz.")
    known = encoding or _marked_encoding(raw)
    guessed = False
    try:
        content = raw.decode(known or "utf-8")
    except LookupError:
        raise OptionError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if known:
            line = raw[: error.start].decode(known, "replace").count("\n") + 1
            raise FileError(f"{name}, line {line}: this is not {known} text. Save it as UTF-8.") from None
        content, guessed = _as_windows(raw), True
    content = content.lstrip("\ufeff").rstrip("\x1a")  # Old Windows programs end a file with Ctrl-Z.
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    return Text(content, guessed)


def _marked_encoding(raw: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(marks):
            return encoding
    start = raw[:200]
    for high_bytes, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _as_windows(raw: bytes) -> str:
    """Read stray bytes as Windows-1252, and keep the rest as UTF-8 if that is what most of it is."""
    content = raw.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", content))
    valid = len(content) - len(content.encode("ascii", "ignore")) - stray
    if valid < stray:
        content = raw.decode("ascii", "surrogateescape")
    return content.translate(_STRAY_BYTES)


def tidy(text: str) -> str:
    """`text` without stray spaces, and with accents in one form."""
    return unicodedata.normalize("NFC", text.strip(PADDING))


def folded(text: str) -> str:
    """What is left of `text` when letter case, spacing and Unicode form are disregarded."""
    return " ".join(unicodedata.normalize("NFKC", tidy(text)).casefold().split())


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d*[.,]?\d+", tidy(cell)))
