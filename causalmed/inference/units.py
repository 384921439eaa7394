"""What a study's design means for its errors: the covariance of an influence, resamples, and degrees of freedom."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from causalmed.core.arrays import Floats, Positions, block_size, square_root
from causalmed.core.caching import cached_property
from causalmed.data.clusters import Clusters
from causalmed.data.moments import as_if_normal
from causalmed.data.sample import Sample
from causalmed.data.strata import Strata


class Units:
    """The sampling units of a study: its rows, clusters or matched sets, within any strata or case groups.

    Of two nested cluster columns they are the outer one's clusters. Of two crossed ones they are those of the column
    with fewer, and the variance is formed in three `ways`.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.table, self.replicates, design = sample, sample.table, sample.replicates, sample.design
        self._weights, self._strata = sample.table.weights, sample.strata
        # The numbers of cases and of controls are fixed by design, unless whole matched sets were sampled.
        self._groups = [] if sample.cases is None or design.matched else [sample.cases, ~sample.cases]
        self.noun = "matched set" if design.matched else "cluster"
        """What a unit of several rows is called."""
        self.strata = None if sample.strata is None else len(sample.strata.sizes)
        """How many strata hold analysed rows, in a stratified design."""
        self.column: str | None = None
        """The column that the units come from."""
        self._clusters = sample.clusters
        self.crossed = False
        """Whether there are two cluster columns, neither of which is nested in the other."""
        if sample.groupings:
            fewest = min(sample.groupings, key=lambda each: each.count)
            self.column, self._clusters = fewest.column, fewest.codes
            self.crossed = not all(each.is_nested_in(fewest) for each in sample.groupings)

    @cached_property
    def ways(self) -> list["Units"]:
        """Each of two crossed columns as if it were the only one, and then their cells. Otherwise just these units."""
        if not self.crossed:
            return [self]
        first, second = self.sample.groupings
        return [self._only(clusters) for clusters in (first, second, first.cells_with(second))]

    def _only(self, clusters: Clusters) -> "Units":
        one_way = copy(self)
        one_way.column, one_way._clusters, one_way.crossed = clusters.column, clusters.codes, False
        return one_way

    @property
    def count(self) -> int:
        """How many units hold analysed rows."""
        return self.table.size if self._clusters is None else int(self._clusters.max()) + 1

    @property
    def size(self) -> int:
        """How many units the variance counts, which in a stratum includes those that hold no analysed row."""
        return self.count if self._strata is None else int(self._strata.sizes.sum())

    @property
    def unit_of_row(self) -> Positions | None:
        """Each row's place among those `size` units; None if they are simply the rows."""
        return self._clusters if self._strata is None else self._strata.unit_of_row

    @property
    def clusters(self) -> int | None:
        """How many clusters, primary sampling units or matched sets the variance counts."""
        return None if self._clusters is None else self.size

    @property
    def variance_share(self) -> float:
        """The share of the true variance that `total` gives on average: (n - 1)/n for n plain clusters, else 1."""
        return (self.count - 1) / self.count if self.errors == "cluster-robust" else 1.0

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the design's variance: infinite for independent rows, whose limits are normal."""
        if self.replicates is not None:
            return self.replicates.rank - 1
        if self._strata is not None:
            return int(np.sum(self._strata.sizes - 1))
        return np.inf if self._clusters is None else self.count - 1

    @property
    def errors(self) -> str | None:
        """What the design's errors are called; None where the rows are a simple sample, and a model's own hold."""
        if self.replicates is not None or self._strata is not None:
            return "design-based"
        if self._clusters is not None:
            return "cluster-robust"
        return "robust" if self.sample.design.weighted else None

    def total(self, influence: Floats) -> Floats:
        """Rows whose outer products sum to the design's covariance, from each row's influence, (rows, estimates).

        There is one for each unit or replicate, centred under strata. Under crossed clusters they stand for no unit.
        """
        if self.sample.from_moments:
            return as_if_normal(influence, self.sample.frame)
        if not self.crossed:
            return self.spread(self.sums(influence))
        return square_root(_two_way(*self.covariances(influence)), negligible=1e-15)

    def covariances(self, influence: Floats) -> list[Floats]:
        """The covariance by each of the design's `ways`."""
        return [totals.T @ totals for totals in (way.total(influence) for way in self.ways)]

    def sums(self, influence: Floats) -> Floats:
        """Each unit's influence, (units, estimates), from that of each row."""
        for group in self._groups:
            shares = np.where(group, self._weights, 0) / self._weights[group].sum()
            influence = influence - np.outer(shares, influence[group].sum(axis=0))
        return influence if self.unit_of_row is None else _totals(influence, self.unit_of_row, self.size)

    def spread(self, sums: Floats) -> Floats:
        """Rows whose outer products sum to the covariance of the total of the units' `sums`."""
        if self.replicates is not None:
            count, size = len(self.replicates.names), block_size(len(sums))
            blocks = (self.replicates.multipliers(slice(start, start + size)) for start in range(0, count, size))
            shifts = np.vstack([(multipliers - 1) @ sums for multipliers in blocks])
            return np.sqrt(self.replicates.factors)[:, None] * shifts
        return sums if self._strata is None else _centred(sums, self._strata)

    def resample(self, size: int, rng: np.random.Generator) -> Floats:
        """How many times each row counts in each of `size` bootstrap resamples."""
        if self._strata is not None:
            return self.at_prevalence(_rescaled_counts(self._strata, size, rng)[:, self._strata.unit_of_row])
        if self._units_by_group:
            picks = np.hstack([rng.choice(units, (size, len(units))) for units in self._units_by_group])
        else:
            picks = rng.integers(0, self.count, (size, self.count), dtype=np.int32).astype(np.intp)
        return self.to_rows(_counts(picks, self.count))

    def to_rows(self, counts: Floats) -> Floats:
        """Each row's multiplier, from the count of each unit that holds analysed rows."""
        return self.at_prevalence(counts if self._clusters is None else counts[:, self._clusters])

    @cached_property
    def _units_by_group(self) -> list[Positions]:
        """The units of cases and those of controls; none if some cluster holds both."""
        members = [
            np.flatnonzero(group) if self._clusters is None else np.unique(self._clusters[group])
            for group in self._groups
        ]
        return members if sum(map(len, members)) == self.count else []

    def at_prevalence(self, multipliers: Floats) -> Floats:
        """Rescales the cases and the controls in place, so that a known prevalence holds in every resample."""
        for group in self._groups if self.sample.design.prevalence is not None else ():
            weights = self._weights[group]
            multipliers[:, group] *= weights.sum() / (multipliers[:, group] @ weights)[:, None]
        return multipliers


def joint_root(covariances: Sequence[Floats], functions: Floats, *, floored: bool) -> Floats:
    """A root of the covariance of some functions of estimates, from the estimates' by each of a design's `ways`.

    `functions` holds their derivatives, (estimates, functions). Under crossed clusters a variance is that by the first
    column plus that by the second, less that by their cells (Cameron, Gelbach and Miller 2011). By chance that can be
    far too small. If it is `floored`, or would be negative, neither column may take anything from the cells' variance.
    """
    if len(covariances) == 1:
        return square_root(covariances[0], negligible=1e-15) @ functions
    root = square_root(_two_way(*covariances), negligible=1e-15) @ functions
    first, second, cells = (np.abs(np.sum(functions * (each @ functions), axis=0)) for each in covariances)
    plain, least = first + second - cells, np.maximum(first, cells) + np.maximum(second, cells) - cells
    wanted = least if floored else np.where(plain > 0, plain, least)
    return np.asarray(root * np.sqrt(wanted / np.maximum(np.sum(root**2, axis=0), 1e-300)))


def _two_way(first: Floats, second: Floats, cells: Floats) -> Floats:
    """first + second - cells, with a negative eigenvalue turned positive, on axes that do not depend on the units."""
    axes = square_root(first + second + cells, negligible=1e-15)
    scale = np.maximum(np.linalg.norm(axes, axis=0), 1e-300)
    whitening = np.linalg.pinv(axes / scale) / scale[:, None]
    values, vectors = np.linalg.eigh(whitening.T @ (first + second - cells) @ whitening)
    root = np.sqrt(np.abs(values))[:, None] * vectors.T @ axes
    return np.asarray(root.T @ root)


def _totals(influence: Floats, unit_of_row: Positions, units: int) -> Floats:
    totals = np.empty((units, influence.shape[1]), order="F")
    for index, column in enumerate(influence.T):
        totals[:, index] = np.bincount(unit_of_row, column, units)
    return totals


def _centred(totals: Floats, strata: Strata) -> Floats:
    """sqrt((1 - f) n / (n - 1)) times each unit's distance from the mean of its stratum's n units."""
    sizes = strata.sizes
    centred = totals - np.repeat(np.add.reduceat(totals, strata.starts) / sizes[:, None], sizes, axis=0)
    centred *= np.repeat(np.sqrt((1 - strata.fractions) * sizes / np.maximum(sizes - 1, 1)), sizes)[:, None]
    return centred


def _rescaled_counts(strata: Strata, size: int, rng: np.random.Generator) -> Floats:
    """Rao and Wu's bootstrap: n - 1 of each stratum's n units, rescaled to have the design's variance."""
    sizes = strata.sizes
    picks = np.repeat(strata.starts, sizes - 1) + rng.integers(0, np.repeat(sizes, sizes - 1), (size, sum(sizes - 1)))
    spread = np.repeat(np.sqrt(1 - strata.fractions), sizes)
    return 1 - spread + spread * np.repeat(sizes / np.maximum(sizes - 1, 1), sizes) * _counts(picks, int(sizes.sum()))


def _counts(picks: Positions, units: int) -> Floats:
    """How often each unit is among each resample's picks, which it overwrites."""
    size = len(picks)
    picks += np.arange(size)[:, None] * units
    return np.bincount(picks.ravel(), minlength=size * units).reshape(size, units).astype(float)
