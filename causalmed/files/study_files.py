"""Study files: reading them with their line numbers, and writing them so that they read back the same."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

import yaml

from causalmed.core.notices import warn
from causalmed.files.atomic import write_atomically
from causalmed.files.study_syntax import MAX_BYTES, Location, is_name, needs_quotes, parse
from causalmed.files.text import decode, read_bytes
from causalmed_graphs.errors import CausalMedError, FileError, suggest

VERSION = 1
_KEYS = ("version", "nodes", "edges", "design", "data", "analysis")


@dataclass(frozen=True)
class StudyDocument:
    """What a study file holds, and where in the file each part was found."""

    path: Path
    content: dict[str, Any]
    lines: Mapping[Location, int] = field(repr=False)

    @contextmanager
    def located(self) -> Iterator[None]:
        """Put the file, line and key in front of any causalmed error, going by its `location`."""
        try:
            yield
        except CausalMedError as error:
            if not str(error).startswith((f"{self.path.name}: ", f"{self.path.name}, line ")):
                error.args = (f"{self._place(tuple(getattr(error, 'location', None) or ()))}: {error}",)
            raise

    def naming(self, column: str) -> Location:
        """Where the file first names this column; nowhere if it does not."""
        for place in self.lines:
            value: Any = self.content
            for part in place:
                value = value[part]
            if value == column and is_name(place) and place[-1] not in ("label", "data"):
                return place
        return ()

    def _place(self, location: Location) -> str:
        if location and location not in self.lines:
            # A group of options, such as `inference`, knows its own keys but not the key that it stands under.
            nested = (known for known in self.lines if known[:-2] + known[-1:] == location and len(known) > 2)
            location = next(nested, location)
        while location and location not in self.lines:
            location = location[:-1]
        if not location:
            return self.path.name
        key = next(part for part in reversed(location) if isinstance(part, str))
        return f"{self.path.name}, line {self.lines[location]}, key {key!r}"


def read_study_file(path: str | os.PathLike[str]) -> StudyDocument:
    """Read a YAML or JSON study file as plain data, and check its version and top-level keys."""
    path = Path(path).expanduser()
    text, guessed = decode(_within_size(read_bytes(path, MAX_BYTES + 1), path), path.name)
    try:
        document = _document(text, path)
    except FileError as error:
        if guessed:
            raise FileError(f"{error} The cause may be that the file is not UTF-8. Save it as UTF-8.") from None
        raise
    if guessed and not repr(document.content).isascii():
        warn(
            f"{path.name} is not UTF-8, so it was read as Windows-1252 (Western European). "
            "If names or labels look wrong, save it as UTF-8."
        )
    return document


def write_study_file(path: str | os.PathLike[str], content: Mapping[str, object]) -> None:
    """Write `content` as YAML or JSON, by the suffix of `path`."""
    path = Path(path)
    if _is_json(path):
        text = json.dumps(_plain({"version": VERSION, **content}), indent=2, ensure_ascii=False) + "\n"
    else:
        text = study_text(content)
    # A file that could not be loaded again is not worth replacing the old one with.
    _within_size(text.encode(errors="replace"), path)
    _document(text, path)
    write_atomically(path, text)


def study_text(content: Mapping[str, object]) -> str:
    """`content` as the YAML of a study file."""
    return yaml.dump(
        _plain({"version": VERSION, **content}), Dumper=_Writer, sort_keys=False, allow_unicode=True, width=110
    )


def _is_json(path: Path) -> bool:
    if path.suffix.lower() not in (".yaml", ".yml", ".json"):
        raise FileError(f"{path.name} is not named as a study file. End its name with .yaml, .yml or .json.")
    return path.suffix.lower() == ".json"


def _within_size(raw: bytes, path: Path) -> bytes:
    if len(raw) > MAX_BYTES:
        raise FileError(
            f"{path.name} is larger than a study file may be ({MAX_BYTES:,} bytes). "
            "Keep only the study in it, and the data in a file of their own."
        )
    return raw


def _document(text: str, path: Path) -> StudyDocument:
    as_json = _is_json(path)
    content, lines = parse(text, path.name, as_json=as_json) if text.strip() else (None, {})
    if not isinstance(content, dict):
        fault = "is empty" if content is None else "holds no keys"
        raise FileError(f"{path.name} {fault}. A study file has 'version: {VERSION}' and a list of 'nodes'.")
    document = StudyDocument(path, content, lines)
    version = content.get("version", VERSION)
    if str(version) not in (f"{VERSION}", f"{VERSION}.0"):
        if str(version).isdecimal() and float(version) > VERSION:
            fault = f"version {version} needs a later causalmed than this one. Upgrade causalmed."
        else:
            fault = f"{version!r} is not a known version. Write 'version: {VERSION}'."
        raise FileError(f"{document._place(('version',))}: {fault}")
    for key in content:
        if key not in _KEYS:
            raise FileError(f"{document._place((key,))}: a study file has no such key. {suggest(key, _KEYS)}")
    if "version" not in content:
        raise FileError(f"{path.name} has no key 'version'. Add 'version: {VERSION}' at the top.")
    content["version"] = VERSION
    return document


def _plain(value: object) -> object:
    """`value` in the few types that a study file holds."""
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, PurePath):
        return value.as_posix()
    if isinstance(value, str):
        return str(value)
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if hasattr(value, "fit"):
        raise FileError(
            f"A study file is plain data, so it cannot hold the estimator {value!r}. Keep this study in Python, or "
            "give a family by its name. Its result can still be saved."
        )
    raise FileError(f"A study file cannot hold {value!r}. Use text, finite numbers, lists and mappings.")


class _Writer(yaml.SafeDumper):
    """Quotes text that either we or another YAML reader would take for something else."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def represent_text(self, text: str) -> yaml.ScalarNode:
        quoted = needs_quotes(text) or not text.isprintable()
        return self.represent_scalar("tag:yaml.org,2002:str", text, style='"' if quoted else None)

    def represent_items(self, items: list[object]) -> yaml.SequenceNode:
        on_one_line = not any(isinstance(item, list | dict) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=on_one_line)


_Writer.add_representer(str, _Writer.represent_text)
_Writer.add_representer(list, _Writer.represent_items)
