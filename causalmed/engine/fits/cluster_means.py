"""The cluster mean of each predictor, which parts a slope within clusters from one between them (Mundlak 1978)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.engine.expressions.subjects import Recorded
from causalmed.models.formulas.design import Column, Design
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table


class Averager:
    """Takes weighted means over the rows that each cluster has in a table."""

    def __init__(self, table: Table, clusters: Positions) -> None:
        #: The cluster of each row of the sample, and of each row of the table.
        self.clusters, self._own = clusters, clusters[table.owners]
        self.table = table
        totals = np.bincount(self._own, table.weights, clusters.max() + 1)
        self.present = totals > 0
        shares = table.weights / totals[self._own]
        self._matrix = sparse.csr_array((shares, (self._own, np.arange(table.size))), (len(totals), table.size))

    def by_cluster(self, values: Floats) -> Floats:
        """(clusters, ...) from (rows, ...). A cluster with no rows in the table gets the mean of the others."""
        means = self._matrix @ values
        means[~self.present] = means[self.present].mean(axis=0)
        return np.asarray(means)

    def recorded(self, values: Floats, name: str) -> Recorded:
        return Recorded(self.by_cluster(values)[self.clusters], name)

    def varies(self, values: Floats) -> Mask:
        """Whether each column differs between the rows of some cluster."""
        spread = np.abs(values - self.by_cluster(values)[self._own]).max(axis=0)
        return np.asarray(spread > 1e-9 * np.abs(values).max(axis=0))


class ClusterMean(NamedTuple):
    #: The design column whose mean it is.
    column: Column
    observed: Recorded


@dataclass(frozen=True, eq=False)
class ClusterMeans:
    """The means that one model gains, by their names as variables."""

    terms: Mapping[str, ClusterMean]
    #: The model's rows, with a column for each.
    table: Table
    averager: Averager

    @classmethod
    def of(cls, formula: Formula, table: Table, averaged: Table, clusters: Positions) -> "ClusterMeans":
        """One for each column that varies within clusters, unless the others already tell the clusters apart so.

        The model is fitted to `table`, and the means are over the rows of `averaged`.
        """
        design, averager = Design(formula, table), Averager(averaged, clusters)
        x = design.matrix(averaged)
        varies, means = averager.varies(x), averager.by_cluster(x)
        spanned = np.column_stack([np.ones(len(means)), means[:, ~varies]])[averager.present]
        terms = {}
        for position in np.flatnonzero(varies):
            mean = means[averager.present, position]
            left = mean - spanned @ np.linalg.lstsq(spanned, mean)[0]
            if np.abs(left).max() > 1e-7 * np.abs(x[:, position]).max():
                spanned = np.column_stack([spanned, left / np.abs(left).max()])
                name = f"mean of {design.names[position]}"
                terms[name] = ClusterMean(design.columns[position], Recorded(means[clusters, position], "as observed"))
        columns = {name: term.observed.values[table.owners] for name, term in terms.items()}
        return cls(terms, table.with_columns(columns), averager)

    @property
    def formula(self) -> Formula:
        return Formula(()).plus(self.terms)

    @property
    def observed(self) -> dict[str, Recorded]:
        return {name: term.observed for name, term in self.terms.items()}
