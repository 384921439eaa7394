"""Files that are packed by gzip, bzip2, xz or zip, and files that hold several tables."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO

from causalmed.core.limits import memory_size
from causalmed.files.reading import Reading
from causalmed.files.text import folded
from causalmed_graphs.errors import FileError, listing, suggest

Stream = IO[bytes] | BufferedIOBase

_OPENERS: dict[bytes, Callable[[Path], Stream]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
PACKED = (".gz", ".bz2", ".xz", ".zip")
_NOTES = ("readme", "license", "licence", "codebook")


def check_size(size: int, source: str) -> None:
    # Reading a table takes about four times its size.
    if size > (largest := memory_size() / 4):
        raise FileError(
            f"{source} holds more than {largest:,.0f} bytes, the most that this computer's memory can read. "
            "Save only the columns that you need, or save it as Parquet, which is read by column."
        )


def decompressed(path: Path, source: str) -> Iterator[bytes]:
    """The pieces of a file, unpacked if it is compressed."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)
    with opener(path) if opener else path.open("rb") as stream:
        yield from _pieces(stream, source)


@contextmanager
def unpacked(path: Path, reading: Reading, suffixes: Collection[str]) -> Iterator[Path]:
    """The table in a packed file, as a temporary file. `suffixes` are those of tables."""
    with TemporaryDirectory(prefix="causalmed-") as folder:
        if path.suffix.lower() == ".zip":
            yield _extracted(path, Path(folder), reading, suffixes)
        else:
            name = path.stem if Path(path.stem).suffix.lower() in suffixes else f"{path.stem}.txt"
            yield _written(Path(folder, name), decompressed(path, reading.source))


def chosen_table(names: Sequence[str], reading: Reading) -> str:
    """The one of a file's tables that `table` names, or else its only one."""
    if reading.table is None:
        if len(names) > 1:
            raise FileError(
                f"{reading.source} holds {len(names):,} tables: {listing(names, most=30)}. "
                f"Choose one, as in read_table(path, table={names[0]!r})."
            )
        return names[0]
    if isinstance(reading.table, int):
        found = [name for position, name in enumerate(names) if position == reading.table]
    else:
        similar = [name for name in names if folded(reading.table) in (folded(name), folded(PurePosixPath(name).name))]
        found = [reading.table] if reading.table in names else similar
    if len(found) != 1:
        raise FileError(f"{reading.source} has no single table {reading.table!r}. {suggest(reading.table, names)}")
    return found[0]


def _extracted(path: Path, folder: Path, reading: Reading, suffixes: Collection[str]) -> Path:
    with zipfile.ZipFile(path) as archive:
        # A name is never used as a path. Those that start with a full stop are what macOS adds.
        files = {name: PurePosixPath(name.replace("\\", "/")) for name in archive.namelist() if not name.endswith("/")}
        files = {name: file for name, file in files.items() if not file.name.startswith(".")}
        tables = [name for name, file in files.items() if file.suffix.lower() in suffixes]
        if not tables:
            raise FileError(
                f"{reading.source} holds no table that can be read. It holds {listing(files) or 'nothing'}."
            )
        if reading.table is None:
            tables = [name for name in tables if not files[name].name.lower().startswith(_NOTES)] or tables
        if len(tables) > 1 or files[tables[0]].suffix.lower() not in (".rdata", ".rda", ".rds"):
            tables, reading.table = [chosen_table(tables, reading)], None
        table = files[tables[0]]
        reading.source += f" ({table.name})"
        targets = {f"table{table.suffix}": tables[0]}
        for number, (name, file) in enumerate(files.items()):
            if file.suffix.lower() == ".sas7bcat" and table.suffix.lower() in (".sas7bdat", ".xpt"):
                stem = {table.stem.lower(): "table", "formats": "formats"}.get(file.stem.lower(), number)
                targets[f"{stem}.sas7bcat"] = name
        for target, name in targets.items():
            with archive.open(name) as stream:
                _written(folder / target, _pieces(stream, reading.source))
    return folder / f"table{table.suffix}"


def _pieces(stream: Stream, source: str) -> Iterator[bytes]:
    """The size that a packed file declares may be wrong, so its bytes are counted as they come."""
    size = 0
    while piece := stream.read(2**22):
        size += len(piece)
        check_size(size, source)
        yield piece


def _written(path: Path, pieces: Iterator[bytes]) -> Path:
    with path.open("wb") as file:
        file.writelines(pieces)
    return path
