"""The candidates' values, read a block of columns at a time so that no copy of them all is made."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array, Floats, Positions
from causalmed.data.frames import as_frame
from causalmed_graphs.errors import DataError, listing, suggest

# The cells in a block: small enough to stay in the cache through the several passes over it.
_BLOCK_CELLS = 2**19


@dataclass(frozen=True, eq=False)
class Candidates:
    source: pd.DataFrame | Array
    #: Where each candidate is among the source's columns.
    positions: Positions
    names: pd.Index

    def blocks(self, rows: Positions) -> Iterator[Floats]:
        """Fresh (rows, candidates) arrays in double precision, with NaN where a value is missing."""
        width = max(_BLOCK_CELLS // len(rows), 1)
        for start in range(0, len(self.positions), width):
            block = self.values(self.positions[start : start + width])
            yield block if len(rows) == len(block) else block[rows]

    def values(self, positions: Positions) -> Floats:
        """A copy of these columns of the source."""
        is_run = bool((np.diff(positions) == 1).all())
        chosen = slice(positions[0], positions[-1] + 1) if is_run else positions
        if isinstance(self.source, pd.DataFrame):
            return self.source.iloc[:, chosen].to_numpy(dtype=float, copy=True, na_value=np.nan)
        return np.ma.filled(self.source[:, chosen].astype(float, subok=np.ma.isMaskedArray(self.source)), np.nan)


def candidates_of(given: object, frame: pd.DataFrame, taken: Iterable[str]) -> Candidates:
    """From names of the frame's columns, a second table, or an array. `taken` are the study's own columns."""
    if isinstance(given, np.ndarray) and given.ndim == 2:
        found = _from_array(given, frame)
    elif isinstance(given, pd.DataFrame) or (hasattr(given, "to_pandas") and hasattr(given, "columns")):
        found = _from_table(as_frame(given), frame)
    elif isinstance(given, Iterable):
        found = _from_names([given] if isinstance(given, str) else list(given), frame)
    else:
        raise DataError(
            "The candidates must be column names, or a second table or array with the same rows, not "
            f"{type(given).__name__}. Read a file first, with read_table."
        )
    if not len(found.names):
        raise DataError("There are no candidates. Give at least one.")
    if found.names.has_duplicates:
        twice = found.names[found.names.duplicated()].unique()
        raise DataError(f"The candidates repeat {listing(twice)}. Give each once, under a name of its own.")
    if own := [name for name in taken if name in found.names]:
        raise DataError(f"The study already uses {listing(own)}. Remove that from the candidates.")
    return found


def _from_array(values: Array, frame: pd.DataFrame) -> Candidates:
    _check_rows(values.shape, frame)
    if values.dtype.kind not in "fiub":
        raise DataError(f"The array of candidates holds {values.dtype}, but must hold numbers. Convert it first.")
    return Candidates(values, np.arange(values.shape[1]), pd.RangeIndex(values.shape[1], name="candidate"))


def _from_table(table: pd.DataFrame, frame: pd.DataFrame) -> Candidates:
    _check_rows(table.shape, frame)
    counts_rows = pd.RangeIndex(len(frame))
    # A table that only counts its rows is matched by position, unless the other has those same labels reordered.
    by_position = table.index.equals(counts_rows) or frame.index.equals(counts_rows)
    if not table.index.equals(frame.index) and (not by_position or table.index.isin(frame.index).all()):
        raise DataError(
            "The candidates' row labels are not the data's, or not in the same order. Align them with "
            "candidates.loc[data.index], or give candidates.to_numpy() if the rows already match by position."
        )
    return _numeric(table, np.arange(table.shape[1]))


def _from_names(names: Sequence[object], frame: pd.DataFrame) -> Candidates:
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise DataError("A list of candidates must hold column names. Give their values as a table or a NumPy array.")
    positions = frame.columns.get_indexer_for(pd.Index(names))
    if (positions < 0).any():
        absent = next(name for name in names if name not in frame.columns)
        hint = suggest(absent, frame.columns[:2000])
        raise DataError(f"The data have no column {absent!r}, which is one of the candidates. {hint}")
    return _numeric(frame, positions)


def _numeric(table: pd.DataFrame, positions: Positions) -> Candidates:
    names, types = table.columns[positions].rename("candidate"), table.dtypes.to_numpy()[positions]
    if others := [name for name, dtype in zip(names, types, strict=True) if dtype.kind not in "fiub"]:
        raise DataError(f"A candidate must be a number, but {listing(others)} holds something else. Remove or code it.")
    return Candidates(table, positions, names)


def _check_rows(shape: tuple[int, ...], frame: pd.DataFrame) -> None:
    if shape[0] != len(frame):
        remedy = "Transpose it, with .T." if shape[1] == len(frame) else "Give a row for each row of the data."
        raise DataError(f"The table of candidates has {shape[0]:,} rows, but the data have {len(frame):,}. {remedy}")
