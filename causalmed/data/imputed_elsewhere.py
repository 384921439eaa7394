"""Tables that another program has imputed."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Mask
from causalmed.core.notices import note, warn
from causalmed.data.coding import numbers
from causalmed.data.frames import refuse_missing
from causalmed.options.analysis import Options
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.verdict import in_words

#: What mice, Stata, SPSS and SAS call the column that numbers the stacked tables, and what people rename it to.
NUMBERINGS = (".imp", "_mi_m", "_mj", "Imputation_", "_Imputation_", "imp", "imputation")
_MOST_TABLES, _MOST_COLUMNS_SEARCHED = 1000, 500


def unstacked(stack: pd.DataFrame, numbering: str) -> list[pd.DataFrame]:
    """Each completed table of a stack. The rows numbered 0 are the incomplete original."""
    refuse_missing(stack, numbering, "the number of each imputed table", "Give every row its table's number")
    number = numbers(stack[numbering])
    tables = {each: stack[number == each].drop(columns=numbering) for each in np.unique(number)}
    original = tables.pop(0, None)
    if not 2 <= len(tables) <= _MOST_TABLES or (number < 0).any() or (number % 1).any():
        raise DataError(
            f"{numbering!r} holds {listing([f'{each:g}' for each in np.unique(number)], most=4)}, so it does not "
            "number two or more imputed tables as 1, 2, 3 and so on. Give `imputations` the column that does."
        )
    completed = list(tables.values())
    if original is not None and len(original) != len(completed[0]):
        raise DataError(
            f"The original ({numbering} = 0) has {len(original):,} rows, but the first imputed table has "
            f"{len(completed[0]):,}. Each must be a completed copy of all the rows. In Stata, run `mi convert flong`."
        )
    return completed


def numberings(columns: Iterable[str]) -> list[str]:
    """The columns that have one of the usual names."""
    usual = set(map(str.casefold, NUMBERINGS))
    return [name for name in columns if name.casefold() in usual]


def notice_stacking(table: pd.DataFrame, used: pd.DataFrame) -> None:
    """Object to a column of the user's `table` that numbers imputed copies of the columns that are `used`."""
    names = [str(name) for name in table.columns]
    searched = set(names if len(names) <= _MOST_COLUMNS_SEARCHED else numberings(names)).difference(used.columns)
    positions = [k for k, dtype in enumerate(table.dtypes) if names[k] in searched and dtype.kind in "iuf"]
    first_row = table.iloc[:1].iloc[:, positions].to_numpy(dtype=float, na_value=np.nan)[0]
    for position in compress(positions, np.isin(first_row, (0, 1))):
        name, number = names[position], table.iloc[:, position].to_numpy(dtype=float, na_value=np.nan)
        if copies := _copies(number, used, is_usual=bool(numberings([name]))):
            advice = (
                f"The column {name!r} seems to number {copies:,} imputed copies of the same rows, stacked in one "
                f"table. As one sample, they give standard errors that are far too small. Give imputations={name!r}. "
                "If they are separate subjects, remove that column."
            )
            if used.isna().any(axis=None):  # Whatever is said of the gaps next would be the wrong advice.
                raise DataError(advice)
            warn(advice)
            return


def _copies(number: Floats, used: pd.DataFrame, *, is_usual: bool) -> int:
    """How many imputed tables a column numbers; 0 if it is something else."""
    if not (number.min() >= 0 and 2 <= number.max() <= _MOST_TABLES) or (number % 1).any():
        return 0
    sizes = np.bincount(number.astype(int))[1:]
    if np.ptp(sizes):
        return 0
    first, second = (pd.util.hash_pandas_object(used[number == k], index=False).to_numpy() for k in (1, 2))
    # Rows without gaps are the same in every table. Under another name, they must not be so by chance.
    alike = first[first == second]
    return len(sizes) if is_usual or len(np.unique(alike)) > max(len(first) / 4, 20) else 0


def observed_in_all(tables: Sequence[pd.DataFrame]) -> Mask:
    """Which rows of the first table are in all the others too, and so had nothing imputed."""
    first, *others = (pd.util.hash_pandas_object(each, index=False) for each in tables)
    same = [first.to_numpy() == each.to_numpy() if len(each) == len(first) else first.isin(each) for each in others]
    return np.all(same, axis=0)


def compare_tables(tables: Sequence[pd.DataFrame], options: Options) -> None:
    """Say which columns were imputed."""
    first = tables[0]
    if not all(each.index.equals(first.index) for each in tables) and options.subset is not None:
        note("The subset keeps other rows in some imputed tables than in the first, whose counts are the ones given.")
    differing = []
    for name in first.columns:
        own, *others = (each[name].dropna().to_numpy() for each in tables)
        if not all(np.array_equal(own, other) for other in others):
            differing.append(name)
    if differing:
        note(
            f"The {len(tables):,} tables were imputed elsewhere, and differ in {in_words(differing)}. The effects "
            "hold only if the imputation models had the outcome, and the exposure by mediator interaction if any."
        )
    else:
        warn("The imputed tables are the same in every column that is used, so imputation adds nothing to the errors.")
