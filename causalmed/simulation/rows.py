"""The rows that a scenario's equations read, and the sources of the variables in them that have no equation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.history import History
from causalmed_graphs.errors import OptionError, listing


@dataclass(frozen=True)
class Rows:
    """Coded columns, real or counterfactual. Design columns in the `averaged` variables stand at their means."""

    columns: Mapping[str, Floats]
    weights: Floats
    averaged: frozenset[str] = frozenset()
    clusters: Positions | None = None
    #: The rows whose cluster means these keep, whatever is set.
    keeping_means_of: "Rows | None" = None

    def given(self, values: Mapping[str, Floats | float]) -> "Rows":
        full = {name: np.broadcast_to(value, self.weights.shape) for name, value in values.items()}
        return replace(self, columns={**self.columns, **full})

    def reading(self, history: History) -> "Rows":
        """With a column for each reading of a repeated node."""
        baseline = {str(each) for each, names in history.sources.items() if self.averaged.issuperset(names)}
        rows = self.given(history.values(self.columns))
        return replace(rows, averaged=self.averaged | baseline) if self.averaged else rows

    def matrix(self, design: Design) -> Floats:
        """(design columns, rows)."""
        encodings = dict.fromkeys(encoding for column in design.columns for encoding, _ in column)
        encoded = {encoding: encoding.columns(self.columns) for encoding in encodings}
        matrix = np.ones((len(design.columns), len(self.weights)))
        for values, column in zip(matrix, design.columns, strict=True):
            fixed = [part for part in column if self._is_averaged(part[0].text, frozenset(part[0].variables))]
            for encoding, index in fixed:
                values *= encoded[encoding][index]
            if fixed:
                values[:] = np.average(values, weights=self.weights)
            for encoding, index in (part for part in column if part not in fixed):
                values *= encoded[encoding][index]
        return matrix

    def cluster_means(self, values: Floats) -> Floats:
        assert self.clusters is not None
        return (np.bincount(self.clusters, values) / np.bincount(self.clusters))[self.clusters]

    def _is_averaged(self, factor: str, variables: frozenset[str]) -> bool:
        if (mixed := variables & self.averaged) and mixed != variables:
            raise OptionError(
                f"at='mean' needs a design column for {listing(sorted(mixed))} alone, but {factor} mixes it with a "
                "variable that is being set. Write the product with ':', or give `at` as values."
            )
        return bool(mixed)


@dataclass(frozen=True)
class Shares:
    """The quantile function of some values with these relative frequencies."""

    values: Floats
    shares: Floats

    def __call__(self, probability: Floats) -> Floats:
        reached = np.cumsum(self.shares)
        return self.values[np.searchsorted(reached[:-1], probability * reached[-1], side="right")]


@dataclass(frozen=True)
class Independent:
    """A variable that depends on no other."""

    quantile: Callable[[Floats], Floats]
    description: str
    inputs: frozenset[str] = frozenset()
    #: How many uniform numbers a row's value takes.
    width: int = 1

    def draw(self, rows: object, uniform: Floats) -> Floats:
        return np.asarray(self.quantile(uniform[0]), dtype=float)


@dataclass(frozen=True)
class Population:
    """Coded columns to resample together, in whole clusters if the rows have any."""

    columns: Mapping[str, Floats]
    size: int
    clusters: Positions | None = None

    def take(self, chosen: Positions) -> dict[str, Floats]:
        return {name: column[chosen] for name, column in self.columns.items()}

    def resample(self, rows: int, rng: np.random.Generator) -> Rows:
        """The last cluster is cut short to make the rows come out."""
        if self.clusters is None:
            return Rows(self.take(rng.integers(self.size, size=rows)), np.ones(rows))
        sizes = np.array([len(members) for members in self._members])
        drawn = rng.integers(len(sizes), size=-(-rows // sizes.min()))
        drawn = drawn[: np.searchsorted(np.cumsum(sizes[drawn]), rows) + 1]
        chosen = np.concatenate([self._members[cluster] for cluster in drawn])
        clusters = np.repeat(np.arange(len(drawn)), sizes[drawn])[:rows]
        return Rows(self.take(chosen[:rows]), np.ones(rows), clusters=clusters)

    @cached_property
    def _members(self) -> list[Positions]:
        assert self.clusters is not None
        sizes = np.unique(self.clusters, return_counts=True)[1]
        return np.split(np.argsort(self.clusters, kind="stable"), np.cumsum(sizes)[:-1])
