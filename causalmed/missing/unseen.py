"""The one draw of an unseen value: from its own model, times the likelihood of each later model that holds it.

This is Bartlett and others' (2015) compatible imputation. In place of their rejection sampler, which needs a bound on
the likelihood, each value is chosen from among itself and some candidates (Tjelmeland 2004). That leaves the same
distribution unchanged, and asks of a family only its density and its quantiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalmed.core.arrays import Array, Floats, Mask, Positions
from causalmed.missing.column_model import ColumnModel
from causalmed.models.table import Table

_FRESH_CANDIDATES, _NEARBY_CANDIDATES = 5, 2
# A row's nearby candidates are between these many of the column's standard deviations away.
_NEAREST, _FURTHEST = 0.01, 1.0


@dataclass(frozen=True, eq=False)
class Unseen:
    """Some values of one column, and what else is known of them."""

    rows: Positions
    limits: Floats
    """What each is at or under; infinite for a value that is simply missing."""
    clusters: Positions | None = None
    """Each one's cluster, if all the rows of a cluster have one value."""

    def where(self, chosen: Mask) -> "Unseen":
        clusters = None if self.clusters is None else self.clusters[chosen]
        return replace(self, rows=self.rows[chosen], limits=self.limits[chosen], clusters=clusters)

    def shared(self, values: Array) -> Array:
        """With the first row's entry, along the last axis, in all the rows that must have one value."""
        if self.clusters is None:
            return values
        _, first, cluster = np.unique(self.clusters, return_index=True, return_inverse=True)
        return values[..., first[cluster]]

    def pooled(self, heights: Floats) -> Floats:
        """Log likelihoods, (candidates, rows), added up over the rows that must have one value."""
        if self.clusters is None:
            return heights
        return np.array([np.bincount(self.clusters, each)[self.clusters] for each in heights])


def draw(
    unseen: Unseen, own: ColumnModel, later: Sequence[ColumnModel], table: Table, rng: np.random.Generator
) -> Floats:
    """New values for the unseen ones of `own`'s column, given all else in the table."""
    rows = table.take(unseen.rows)
    present, size = rows.columns[own.name], rows.size

    def choose(candidates: Floats, models: Sequence[ColumnModel]) -> Floats:
        possible = own.family.allows(candidates)
        candidates = np.where(possible, candidates, candidates[0])
        heights = np.where(possible & (candidates <= unseen.limits), 0.0, -np.inf)
        for model in models:
            heights = heights + model.likelihood_along(rows, {own.name: candidates})(np.zeros(()))
        heights = unseen.pooled(np.where(np.isnan(heights), -np.inf, heights))
        chances = np.cumsum(np.exp(heights - heights.max(axis=0)), axis=0)
        # Where no candidate is possible the chances are NaN, and the first is kept.
        chosen = (chances < unseen.shared(rng.random(size)) * chances[-1]).sum(axis=0)
        return candidates[chosen, np.arange(size)]

    if own.values is not None:
        return choose(np.repeat(own.values[:, None], size, axis=1), [own, *later])

    # These candidates come from the value's own model, so only the later ones weight them.
    fresh = unseen.shared(own.sample(rows, rng.random((_FRESH_CANDIDATES, size)), unseen.limits))
    present = choose(np.vstack([fresh] if np.isnan(present).any() else [present, fresh]), later)
    if not later or own.family.observed_residuals:  # Resampled errors have no density.
        return present

    # Where a later model all but fixes the value, few of those would be close enough, so it also takes a short step.
    reach = own.spread * np.exp(rng.uniform(np.log(_NEAREST), np.log(_FURTHEST), size))
    steps = unseen.shared(reach * rng.standard_normal((1 + _NEARBY_CANDIDATES, size)))
    # A count moves by whole steps. A measurement of exactly 0 is a structural zero, which has no neighbours.
    steps = np.round(steps) if own.family.kind == "count" else steps * (present != 0)
    return choose(np.vstack([present, present + steps[0] + steps[1:]]), [own, *later])
