"""Tables and numbers as strict JSON values, and back, with their types and to the last digit."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from causalmed_graphs.errors import FileError

# The key that says what a JSON object stands for. One without it is a mapping.
KIND = "$kind"
_TYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


def to_plain(value: object) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = [_column(column) for _, column in value.items()]
        return {KIND: "table", "index": _index(value.index), "columns": _index(value.columns), "data": columns}
    if isinstance(value, pd.Series):
        return {KIND: "series", "name": to_plain(value.name), "index": _index(value.index), "data": _column(value)}
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        value = value.tolist()
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != KIND for key in value):
            return {key: to_plain(item) for key, item in value.items()}
        return {KIND: "pairs", "items": to_plain(list(value.items()))}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {KIND: "number", "value": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise FileError(f"A saved result cannot hold {value!r}. Give options as text, numbers, lists and mappings.")


def from_plain(value: object) -> Any:
    """Raises KeyError, TypeError or ValueError for what `to_plain` cannot have made."""
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value.get(KIND):
        case None:
            return {key: from_plain(item) for key, item in value.items()}
        case "number":
            return float(value["value"])
        case "pairs":
            return dict(from_plain(value["items"]))
        case "series":
            return _read_column(value["data"]).set_axis(_read_index(value["index"])).rename(value["name"])
        case "table":
            index = _read_index(value["index"])
            columns = {k: _read_column(column).set_axis(index) for k, column in enumerate(value["data"])}
            return pd.DataFrame(columns, index).set_axis(_read_index(value["columns"]), axis=1)
    raise ValueError(f"{value[KIND]!r} is no kind of value")


def _column(column: pd.Series | pd.Index) -> dict[str, Any]:
    """In a column of numbers, a NaN is null, as other programs expect."""
    kind, values = _TYPES.get(column.dtype.kind, "object"), column.tolist()
    if kind == "float64":
        values = [None if math.isnan(value) else value for value in values]
    # From version 3, pandas has a type of its own for text.
    text = {"text": True} if isinstance(column.dtype, pd.StringDtype) else {}
    return {"type": kind, **text, "values": to_plain(values)}


def _read_column(column: Mapping[str, object]) -> pd.Series:
    if column["type"] not in ("object", *_TYPES.values()) or not isinstance(column["values"], list):
        raise ValueError("a column has no known type, or no list of values")
    return pd.Series(from_plain(column["values"]), dtype="str" if column.get("text") else column["type"])


def _index(index: pd.Index) -> dict[str, Any]:
    if not isinstance(index, pd.MultiIndex):
        return {"name": to_plain(index.name), **_column(index)}
    # The order of the levels is kept, since it decides whether pandas takes the index to be sorted.
    return {"levels": [_index(level) for level in index.levels], "codes": to_plain(list(index.codes))}


def _read_index(index: Mapping[str, Any]) -> pd.Index:
    if "levels" not in index:
        plain: pd.Index = pd.Index(_read_column(index), name=index["name"])
        return plain
    levels = [_read_index(level) for level in index["levels"]]
    return pd.MultiIndex(levels, index["codes"], names=[level.name for level in levels])  # type: ignore[arg-type]
