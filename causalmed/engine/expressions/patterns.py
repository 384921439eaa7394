"""Covariate patterns: rows that agree in all that a quantity reads need it computed only once."""

from collections.abc import Set
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Positions
from causalmed.models.table import Table

# Patterns are used when there are at most this many for each row.
_MOST_PER_ROW = 0.7
_FIRST_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class Patterns:
    #: One row for each pattern, with the weight of all its rows.
    table: Table
    #: The pattern of each row of the original table.
    index: Positions

    def totals(self, weights: Floats) -> Floats:
        """(batch, patterns), from (batch, rows)."""
        return np.array([np.bincount(self.index, member, self.table.size) for member in weights])


def patterns_of(table: Table, names: Set[str]) -> Patterns | None:
    """The table's distinct rows in these columns; None if too few rows are alike.

    The patterns have no other column and belong to no row of the sample. So whatever needs more than these columns
    raises a LookupError, and cannot give one row another's value.
    """
    if table.at_means or table.partner is not None:
        return None
    present = sorted(table.columns.keys() & names)
    return table.cached(("patterns", *present), lambda: _find(table, present))


def _find(table: Table, names: list[str]) -> Patterns | None:
    varying = [table.columns[name] for name in names if len(table.columns[name]) > 1]
    if table.size > _FIRST_ROWS and _number([column[:_FIRST_ROWS] for column in varying], _FIRST_ROWS) is None:
        return None
    if (index := _number(varying, table.size)) is None:
        return None
    count = int(index.max()) + 1
    examples = np.empty(count, dtype=np.intp)
    examples[index] = np.arange(table.size)
    distinct = replace(table, columns={name: table.columns[name] for name in names}).take(examples)
    weights = np.bincount(index, table.weights).astype(float)
    return Patterns(replace(distinct, weights=weights, rows=np.full(count, table.sample_size)), index)


def _number(columns: list[Floats], rows: int) -> Positions | None:
    index = np.zeros(rows, dtype=np.intp)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        index, distinct = pd.factorize(index * len(values) + codes)
        if len(distinct) > _MOST_PER_ROW * rows:
            return None
    return index
