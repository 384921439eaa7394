"""From a grid of text cells, as a text file or a worksheet holds, to a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from causalmed.core.arrays import Mask, Positions
from causalmed.files.bulk import plain_columns
from causalmed.files.cells import read_column
from causalmed.files.reading import Reading
from causalmed.files.text import PADDING, folded, is_number, tidy
from causalmed_graphs.errors import FileError

Row = tuple[int, list[str]]  # a line number and that line's cells

ROWS_SEARCHED = 100
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean")


@dataclass(frozen=True)
class Grid:
    """The cells below a header: a chunked Arrow array of strings for each column, and each row's line."""

    header: Sequence[str]
    columns: Sequence[pa.ChunkedArray]
    lines: Positions

    @classmethod
    def from_rows(cls, header: Sequence[str], rows: Sequence[Row], width: int) -> "Grid":
        by_column = list(zip_longest(*(cells for _, cells in rows), fillvalue=""))[:width]
        by_column += [("",) * len(rows)] * (width - len(by_column))
        columns = [pa.chunked_array([cells], pa.string()) for cells in by_column]
        return cls([*header, *[""] * width][:width], columns, np.array([line for line, _ in rows], dtype=int))


def is_blank(cells: Sequence[str]) -> bool:
    return not any(cell.strip(PADDING) for cell in cells)


def header_position(rows: Sequence[Row], reading: Reading) -> int:
    """Where the header is among the first `rows`. Passing over more than a title earns a warning."""
    if not rows:
        raise FileError(f"{reading.source} is empty. Save or export the table again.")
    lines, cells = zip(*rows, strict=True)
    # The first cell does not count, because R and pandas leave it blank above their row names.
    filled = [1 + sum(1 for cell in row[1:] if cell.strip(PADDING)) for row in cells]
    header = next(i for i, count in enumerate(filled) if count > max(filled) / 2)
    while header + 1 < len(rows) and filled[header + 1] > filled[header] and not any(map(is_number, cells[header + 1])):
        header += 1  # Export details, or the names of groups of columns.
    if header and all(is_number(cell) for cell in cells[header] if tidy(cell)):
        header -= 1
    if reading.columns is not None:
        named = list(map(reading.count_named, cells))
        return header if named[header] == max(named) else named.index(max(named))
    taken = f"{reading.source}, {reading.unit} {lines[header]} was taken as the header"
    if any(map(is_number, cells[header])):
        reading.warnings.append(
            f"{taken}, though it holds numbers. If it is a row of data, add a row of column names above it."
        )
    elif any(not is_blank(row[1:]) for row in cells[:header]):
        reading.warnings.append(
            f"{taken}, and what is above it was passed over. If the header is higher up, give every column a name in "
            "it."
        )
    return header


def read_grid(grid: Grid, reading: Reading) -> pd.DataFrame:
    """The wanted columns of `grid`, without its empty rows or its empty, nameless columns."""
    empty = np.flatnonzero(are_blank(grid.columns[0]))
    for column in grid.columns[1:]:
        if not empty.size:  # The first column settles it for most tables.
            break
        empty = empty[are_blank(column.take(empty))]
    kept = np.delete(np.arange(len(grid.lines)), empty)
    if not kept.size:
        raise FileError(f"{reading.source} has no rows below its header. Save or export the table again.")
    lines = grid.lines[kept]
    positions = reading.positions(column_names(grid.header))
    _refuse_summary(grid, kept[-1], reading)
    cells = {
        name: grid.columns[i] if len(kept) == len(grid.lines) else grid.columns[i].take(kept)
        for name, i in positions.items()
        if tidy(grid.header[i]) or not are_blank(grid.columns[i]).all()
    }
    plain = plain_columns(cells, len(kept), reading)
    others = {name: read_column(column, name, lines, reading) for name, column in cells.items() if name not in plain}
    values = plain | others
    return pd.DataFrame({name: values[name] for name in cells})


def column_names(header: Sequence[str]) -> list[str]:
    return [tidy(name) or f"column {i + 1}" for i, name in enumerate(header)]


def are_blank(cells: pa.ChunkedArray) -> Mask:
    return np.asarray(pc.equal(pc.utf8_trim(cells, PADDING), ""), dtype=bool)


def _refuse_summary(grid: Grid, last: int, reading: Reading) -> None:
    leading = next(cells for cells in grid.columns if tidy(cells[last].as_py()))
    label = leading[last].as_py()
    if folded(label).rstrip(":") in _SUMMARIES and pc.sum(pc.equal(leading, label)).as_py() == 1:
        raise FileError(
            f"{reading.source}, {reading.unit} {grid.lines[last]}: the last row, {label!r}, "
            "looks like a summary of the others. Delete it."
        )
