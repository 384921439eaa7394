"""Parquet, Feather, Stata, SPSS and SAS files, whose columns come with types and perhaps with labels."""

import re
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat

from causalmed.files.precision import as_typed
from causalmed.files.reading import Reading
from causalmed.files.typed_columns import TypedColumn, typed_table
from causalmed_graphs.errors import FileError
from causalmed_graphs.fields import Level

_DAY = 24 * 3600
_READERS = {
    ".dta": pyreadstat.read_dta,
    ".sav": pyreadstat.read_sav,
    ".zsav": pyreadstat.read_sav,
    ".por": pyreadstat.read_por,
    ".sas7bdat": pyreadstat.read_sas7bdat,
    ".xpt": pyreadstat.read_xport,
}


def read_parquet(path: Path, reading: Reading) -> pd.DataFrame:
    with pyarrow.parquet.ParquetFile(path) as file:
        names = _wanted(file.schema_arrow.names, reading)
        return _from_arrow(file.read(list(names.values())), names, reading)


def read_feather(path: Path, reading: Reading) -> pd.DataFrame:
    table = pyarrow.feather.read_table(str(path))
    return _from_arrow(table, _wanted(table.column_names, reading), reading)


def read_labelled(path: Path, reading: Reading) -> pd.DataFrame:
    options = {} if reading.encoding is None else {"encoding": reading.encoding}
    read = partial(_READERS[path.suffix.lower()], str(path), **options)
    about = read(metadataonly=True)[1]
    names = _wanted(about.column_names, reading)
    table = _with_dates(read, list(names.values()), reading)
    # pyreadstat takes a duration for a time of day, and drops its whole days.
    if times := [name for name, values in table.items() if pd.api.types.infer_dtype(values) == "time"]:
        for name, stored in read(usecols=times, disable_datetime_conversion=True)[0].items():
            seconds = stored / 1000 if path.suffix.lower() == ".dta" else stored
            if about.original_variable_types[name].startswith("DTIME") or ((seconds < 0) | (seconds >= _DAY)).any():
                table[name] = pd.Series([timedelta(seconds=each) if pd.notna(each) else pd.NaT for each in seconds])
    is_sas = path.suffix.lower() in (".sas7bdat", ".xpt")
    labels = _catalogue_labels(path, about, reading) if is_sas else about.variable_value_labels
    columns = {
        name: TypedColumn(
            _as_stored(table[stored], about.readstat_variable_types[stored]),
            about.column_names_to_labels.get(stored),
            labels.get(stored, {}),
            ordered=about.variable_measure.get(stored) == "ordinal",
        )
        for name, stored in names.items()
    }
    return typed_table(columns, reading)


def _with_dates(read: Callable[..., Any], names: Sequence[str], reading: Reading) -> dict[str, pd.Series]:
    """One date that is out of range stops pyreadstat, so its column is found by halving."""
    try:
        return dict(read(usecols=list(names))[0].items())
    except OverflowError:
        if half := len(names) // 2:
            return _with_dates(read, names[:half], reading) | _with_dates(read, names[half:], reading)
    reading.date_fault(names[0])
    return dict(read(usecols=list(names), disable_datetime_conversion=True)[0].items())


def _wanted(stored: Sequence[str], reading: Reading) -> dict[str, str]:
    """The file's name for each column that is wanted."""
    stored = [name for name in stored if not name.startswith("__index_level_")]
    return {name: stored[i] for name, i in reading.positions(stored).items()}


def _from_arrow(table: pa.Table, names: dict[str, str], reading: Reading) -> pd.DataFrame:
    columns = {}
    for name, stored in names.items():
        cells = table[stored]
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string()).cast(pa.float64())  # The direct cast can miss the nearest double.
        try:
            columns[name] = TypedColumn(cells.to_pandas())
        except (ValueError, KeyError, OverflowError):
            if not pa.types.is_temporal(cells.type):
                raise
            reading.date_fault(name, "It was left out.")
    return typed_table(columns, reading)


def _as_stored(values: pd.Series, stored_type: str) -> pd.Series:
    """pyreadstat widens single precision, and gives whole numbers as objects if some are missing."""
    if stored_type == "float" and values.dtype.kind == "f":
        return pd.Series(as_typed(values.to_numpy(dtype=np.float32)))
    if stored_type != "string" and pd.api.types.infer_dtype(values) in ("integer", "mixed-integer-float", "empty"):
        return pd.to_numeric(values)
    return values


def _catalogue_labels(path: Path, about: Any, reading: Reading) -> dict[str, dict[Level, str]]:
    """SAS keeps labels in catalogues of formats: those named after the data or `formats`, or else any beside it."""
    beside = {file.stem.lower(): file for file in sorted(path.parent.iterdir()) if file.suffix.lower() == ".sas7bcat"}
    usual = [beside[stem] for stem in (path.stem.lower(), "formats") if stem in beside]
    formats: dict[str, dict[Level, str]] = {}
    for catalogue in usual or beside.values():
        try:
            found = pyreadstat.read_sas7bcat(str(catalogue), encoding=reading.encoding)[1].value_labels
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise FileError(
                f"The catalogue {catalogue.name} cannot be read ({error}). "
                f"Export it again, or move it away to read {reading.source} without labels."
            ) from error
        formats = {_format_name(name): labels for name, labels in found.items()} | formats
    return {column: formats.get(_format_name(name or ""), {}) for column, name in about.original_variable_types.items()}


def _format_name(name: str) -> str:
    """Without the display width and full stop that it may end in, as SEXF8. does."""
    return re.sub(r"[\d.]+$", "", name).upper()
