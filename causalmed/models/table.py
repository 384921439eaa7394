"""Rows of coded columns, each of which knows the row of the sample that it came from."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from causalmed.core.arrays import Array, Floats, Mask, Positions
from causalmed.models.variables import Variable

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Table:
    """A column holds a float for each row, or a single one that all rows share."""

    columns: Mapping[str, Floats]
    variables: Mapping[str, Variable]
    weights: Floats
    #: How many rows the whole sample has.
    sample_size: int
    #: Each row's position in the sample; None for the sample itself.
    rows: Positions | None = None
    #: Predictions are made at the means of the design columns.
    at_means: bool = False
    #: A second table of the same length, whose rows are paired with these.
    partner: "Table | None" = None
    #: The codes of the levels that its subgroup lacks, which get no design column.
    absent: Mapping[str, Collection[int]] = field(default_factory=dict)
    #: Its rows are another population's, which no resample changes.
    outside: bool = False
    #: What has been computed for these rows. It is freed with them, so a passing block leaves nothing behind.
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def owners(self) -> Positions:
        return np.arange(self.size) if self.rows is None else self.rows

    def take(self, chosen: Positions) -> "Table":
        """Some rows, by position. A row may be taken more than once."""
        return replace(
            self,
            columns={name: c if len(c) == 1 else c[chosen] for name, c in self.columns.items()},
            weights=self.weights[chosen],
            rows=self.owners[chosen],
            partner=self.partner and self.partner.take(chosen),
        )

    def where(self, condition: Mask) -> "Table":
        return self.take(np.flatnonzero(condition))

    def thinned(self, most: int) -> "Table":
        """At most this many rows, evenly spread."""
        if self.size <= most:
            return self
        return self.cached(("thinned", most), lambda: self.take(np.linspace(0, self.size - 1, most).astype(np.intp)))

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    def with_columns(self, columns: Mapping[str, Floats], variables: Sequence[Variable] = ()) -> "Table":
        """With columns replaced or added. A new one is a number unless `variables` describes it."""
        known = {name: Variable(name) for name in columns} | dict(self.variables)
        return replace(self, columns={**self.columns, **columns}, variables=known | {v.name: v for v in variables})

    def weighted(self, multipliers: Floats | None) -> Floats:
        """The rows' weights, (batch, rows), when each row of the sample counts this many times."""
        if multipliers is None or self.outside:
            return self.weights[None]
        counts = multipliers if self.rows is None else multipliers[:, self.rows]
        if self.partner is not None:
            counts = counts * multipliers[:, self.partner.owners]
        return counts * self.weights

    def collect(self, values: Array) -> Floats:
        """Each sample row's sum of the (rows, columns) values of the rows that came from it."""
        if self.rows is None:
            return values
        if self.outside:
            return np.zeros((self.sample_size, values.shape[1]))
        sides = [self.rows] if self.partner is None else [self.rows, self.partner.owners]
        sums = [sum(np.bincount(side, column, self.sample_size) for side in sides) for column in values.T]
        return np.array(sums).reshape(-1, self.sample_size).T
