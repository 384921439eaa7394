"""Tables that another program has imputed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from causalmed.core.notices import note, warn
from causalmed.data.rows import CountedRows, gaps_in, gaps_in_words
from causalmed.options.analysis import Options
from causalmed_graphs.errors import DataError
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words


def check_completed(which: str, rows: CountedRows, first: CountedRows, graph: Graph, options: Options) -> None:
    """Refuse a table that is not a completed copy of the first one's rows."""
    # A subset that an imputed column decides may keep other rows in each table.
    size, first_size = (len(each.frame) if options.subset is None else each.read for each in (rows, first))
    if size != first_size:
        raise DataError(
            f"{which} has {size:,} rows, but the first has {first_size:,}. "
            "Each must be a completed copy of the same rows."
        )
    if gaps := gaps_in(rows.frame, graph):
        raise DataError(
            f"{which} still has missing values: {gaps_in_words(gaps)}. Impute those too, and leave the original "
            "table out of the list."
        )


def compare_tables(tables: Sequence[pd.DataFrame], options: Options) -> None:
    """Say which columns were imputed."""
    first = tables[0]
    if not all(each.index.equals(first.index) for each in tables) and options.subset is not None:
        note("The subset keeps other rows in some imputed tables than in the first, whose counts are the ones given.")
    differing = [name for name in first if not all(_same(first[name], each[name]) for each in tables)]
    if differing:
        note(
            f"The {len(tables):,} tables were imputed elsewhere, and differ in {in_words(differing)}. The effects "
            "hold only if the imputation models had the outcome, and the exposure by mediator interaction if any."
        )
    else:
        warn("The imputed tables are the same in every column that is used, so imputation adds nothing to the errors.")


def _same(first: pd.Series, second: pd.Series) -> bool:
    return bool(np.array_equal(first.dropna().to_numpy(), second.dropna().to_numpy()))
