"""The one reader for every format of table."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from causalmed.core.arguments import guided
from causalmed.core.notices import warn
from causalmed.files.archives import PACKED, unpacked
from causalmed.files.reading import Reading
from causalmed.files.text import read_bytes
from causalmed_graphs.errors import CausalMedError, FileError, OptionError, check_choice, listing
from causalmed_graphs.fields import Level, as_list

if TYPE_CHECKING:
    import pandas as pd


class _Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    options: tuple[str, ...]
    reader: str
    """A function of the path and the `Reading`. It is named, so that only its own library is loaded."""


_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")
_FORMATS = (
    _Format("text", _TEXT, ("encoding", "delimiter", "decimal"), "delimited:read_delimited"),
    _Format("Excel", (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"), ("sheet", "decimal"), "workbooks:read_workbook"),
    _Format("R", (".rds", ".rdata", ".rda"), ("table", "encoding"), "r_files:read_r"),
    _Format("Parquet", (".parquet", ".pq"), (), "typed_formats:read_parquet"),
    _Format("Feather", (".feather", ".arrow"), (), "typed_formats:read_feather"),
    _Format("Stata", (".dta",), ("encoding",), "typed_formats:read_labelled"),
    _Format("SPSS", (".sav", ".zsav"), ("encoding",), "typed_formats:read_labelled"),
    _Format("SPSS portable", (".por",), (), "typed_formats:read_labelled"),
    _Format("SAS", (".sas7bdat", ".xpt"), ("encoding",), "typed_formats:read_labelled"),
)
_BY_SUFFIX = {suffix: each for each in _FORMATS for suffix in each.suffixes}


@guided
def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    table: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_codes: Sequence[Level] | Mapping[str, Sequence[Level]] | None = None,
) -> "pd.DataFrame":
    """Read a text, Excel, R, Parquet, Feather, Stata, SPSS or SAS file, as its suffix says. It may be packed.

    Args:
        path: The file.
        columns: The columns to return and check, matched regardless of letter case and stray spaces, and
            spelled as given here. A fault in one of them is an error. By default every column is
            returned, and one with a fault stays text, with a warning.
        sheet: A worksheet's name, or its position from 0. By default, the first that has the columns.
        table: The name or position of one table in an R file or a zip archive that holds several.
        encoding: Such as "cp1251". By default, what the file is marked as, else UTF-8, else Windows-1252.
        delimiter: The character between fields. By default it is detected.
        decimal: "." or ",". By default it is detected, and the reader says so where it cannot tell.
        missing_codes: Values that stand for a missing one, such as [-9, "Refused"]: one list for every column, or a
            list for each column by its name. With an empty list, "NA" among words is a level too.

    Returns:
        A pandas table. A column whose values all have labels is a categorical, in the order of their codes.
        `attrs["value_labels"][column]` maps each code to its label, and `attrs["variable_labels"][column]` is the
        column's own label.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trial.csv")
        ...     _ = path.write_text("Age;Dose\\n41;0,5\\n999;1,5\\n")
        ...     cm.read_table(path, columns=["age", "dose"], missing_codes={"age": [999]})
            age  dose
        0  41.0   0.5
        1   NaN   1.5
    """
    if decimal not in (None, ".", ","):
        raise OptionError(f"{decimal!r} is not a decimal mark. Use decimal='.' or decimal=','.")
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0'):
        raise OptionError(f"{delimiter!r} cannot separate fields. Give one character, such as ';' or '\\t'.")
    if columns is not None:
        columns = [columns] if isinstance(columns, str) else [str(column) for column in columns]
        if not columns:
            raise OptionError("`columns` is empty. Name at least one column, or leave it out to read all.")
    reading = Reading(Path(path).name, columns, sheet, table, encoding, delimiter, decimal)
    if isinstance(missing_codes, Mapping):
        reading.missing_codes = {str(name): _codes(codes) for name, codes in missing_codes.items()}
    elif missing_codes is not None:
        reading.missing_codes = _codes(missing_codes)
    return read_file(path, reading)


def read_file(path: str | os.PathLike[str], reading: Reading) -> "pd.DataFrame":
    """The table that `reading` asks for, unpacked if need be, with its warnings given."""
    path = Path(path).expanduser()
    read_bytes(path, 0)
    if path.suffix.lower() in PACKED:
        with _refusing_damage(reading, "a packed file"), unpacked(path, reading, _BY_SUFFIX) as inner:
            frame = _read(inner, reading)
    else:
        frame = _read(path, reading)
    for name in reading.missing_codes if isinstance(reading.missing_codes, Mapping) else ():
        check_choice(name, frame, f"`missing_codes` names {name!r}, which was not read.")
    for message in dict.fromkeys(reading.warnings):
        warn(message)
    return frame


def _codes(given: object) -> tuple[Level, ...]:
    values = as_list(given)
    plain = [value.item() if hasattr(value, "item") else value for value in values]
    codes = tuple(code for code in plain if isinstance(code, Level))
    if len(codes) < len(plain):
        raise OptionError(f"`missing_codes` takes numbers and text, such as [-9, 'Refused'], not {given!r}.")
    return codes


def _read(path: Path, reading: Reading) -> "pd.DataFrame":
    kind = _BY_SUFFIX.get(path.suffix.lower())
    if kind is None:
        raise FileError(f"{path.name} is not in a format that can be read. Save it as {listing(_BY_SUFFIX, 'or', 30)}.")
    for option in ("sheet", "table", "encoding", "delimiter", "decimal"):
        if getattr(reading, option) is not None and option not in kind.options:
            takes = f" They take {listing(kind.options)}." if kind.options else ""
            raise OptionError(f"`{option}` does not apply to {kind.name} files like {reading.source}. Omit it.{takes}")
    read: Callable[[Path, Reading], pd.DataFrame] = resolve_name(f"causalmed.files.{kind.reader}")
    advice = ", or give read_table its encoding" if "encoding" in kind.options else f" as {kind.suffixes[0]!r}"
    with _refusing_damage(reading, kind.name, advice):
        return read(path, reading)


@contextmanager
def _refusing_damage(reading: Reading, kind: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except (CausalMedError, MemoryError, ImportError):
        raise
    except Exception as error:  # The libraries report a damaged file with errors of many kinds.
        raise FileError(
            f"{reading.source} cannot be read as {kind} ({error}). It may be damaged, protected by a password "
            f"or in another format. Save it again{advice}."
        ) from error
