"""Columns of plain numbers or plain words, converted many at a time.

This is only a quicker way to what `read_column` would give. A column with anything unusual in it is left to that.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from causalmed.core.arrays import Array, Floats
from causalmed.files.cells import MISSING, read_column
from causalmed.files.reading import Reading

# Converts the cells of several columns, end to end. It gives None if the batch must be split, and None in place of
# any column that it cannot vouch for.
Converter = Callable[[pa.ChunkedArray, int, Reading], Sequence[Array | None] | None]

BATCH_CELLS = 2**18
_STARTS_A_NUMBER = frozenset("0123456789+-.")
_LONGEST_WHOLE = 15
# What may be a number, a truth value or a missing one, depending on the rest of its own column.
_NOT_A_WORD = r"(?i)^\PL*\pN|^\PL*(true|false|na|n/a|nan|null|\.[a-z]|)\PL*$"


def plain_columns(columns: Mapping[str, pa.ChunkedArray], rows: int, reading: Reading) -> dict[str, Array]:
    """The values of those columns, each a chunked Arrow array of strings, that need no closer look."""
    likely: dict[Converter, list[str]] = {_numbers: [], _words: []}
    for name, cells in columns.items():
        if reading.codes_of(name) is None:
            likely[_numbers if _starts_with_number(cells) else _words].append(name)
    size = max(1, BATCH_CELLS // rows)
    found: dict[str, Array] = {}
    for convert, names in likely.items():
        for start in range(0, len(names), size):
            found.update(_converted(convert, names[start : start + size], columns, reading))
    return found


def _starts_with_number(cells: pa.ChunkedArray) -> bool:
    for row in range(min(len(cells), 20)):
        if (text := cells[row].as_py()) not in MISSING:
            return text.lstrip(" ")[:1] in _STARTS_A_NUMBER
    return True


def _converted(
    convert: Converter, names: Sequence[str], columns: Mapping[str, pa.ChunkedArray], reading: Reading
) -> Iterator[tuple[str, Array]]:
    cells = pa.chunked_array([chunk for name in names for chunk in columns[name].chunks], pa.string())
    values = convert(cells.combine_chunks() if len(names) > 1 else cells, len(names), reading)
    if values is not None:
        yield from ((name, column) for name, column in zip(names, values, strict=True) if column is not None)
    elif len(names) > 1:
        half = len(names) // 2
        yield from _converted(convert, names[:half], columns, reading)
        yield from _converted(convert, names[half:], columns, reading)


def _numbers(cells: pa.ChunkedArray, count: int, reading: Reading) -> list[Array | None] | None:
    mark = reading.decimal or reading.likely_decimal
    values = _parsed(cells) if mark == "." else None
    if values is None or np.isnan(values).any():
        cells = pc.ascii_trim(cells, " ")
        cells = pc.if_else(pc.is_in(cells, pa.array(MISSING)), None, cells)
        if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        values = _parsed(pc.replace_substring(cells, ",", ".") if mark == "," else cells)
        if values is None or np.count_nonzero(np.isnan(values)) > cells.null_count:
            return None
    values = values.reshape(count, -1)
    absent = np.isnan(values)
    usable = ~np.isinf(values).any(axis=1)
    whole = ((values == np.floor(values)) | absent).all(axis=1)
    if whole.any():  # Only their text tells 1 from 1.0, and from a code such as 01.
        digits = pc.ascii_ltrim(cells, "-")
        lengths = np.asarray(pc.binary_length(digits).fill_null(1)).reshape(count, -1)
        whole &= np.asarray(pc.ascii_is_decimal(digits).fill_null(True)).reshape(count, -1).all(axis=1)
        padded = np.asarray(pc.starts_with(digits, "0").fill_null(False)).reshape(count, -1) & (lengths > 1)
        usable &= ~(whole & (padded | (lengths > _LONGEST_WHOLE)).any(axis=1))
    are_integers = whole & ~absent.any(axis=1)
    return [
        None if not is_usable else column.astype(np.int64) if is_integer else column
        for column, is_usable, is_integer in zip(values, np.asarray(usable), np.asarray(are_integers), strict=True)
    ]


def _parsed(cells: pa.ChunkedArray) -> Floats | None:
    try:
        cells[:100].cast(pa.float64())  # Arrow is slow to fail, so a few cells are tried first.
        return np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _words(cells: pa.ChunkedArray, count: int, reading: Reading) -> list[Array | None] | None:
    """Words that raise no doubt when several columns are read as one raise none in any of them."""
    if count == 1:
        return None
    pooled = replace(reading, columns=None, missing_codes=None, warnings=[])
    distinct = pc.unique(cells)
    present = distinct.filter(pc.invert(pc.is_in(distinct, pa.array(MISSING))))
    if pc.any(pc.match_substring_regex(present, _NOT_A_WORD)).as_py():
        return None
    values = read_column(pa.chunked_array([cells]), "", np.arange(len(cells)), pooled)
    return None if pooled.warnings else list(np.reshape(values, (count, -1)))
