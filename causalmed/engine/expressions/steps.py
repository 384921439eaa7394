"""A step is an estimating equation that takes row weights. A state is one solving of all of a plan's steps.

The same steps give the estimate (no change), a bootstrap (a batch of row multipliers), parameter draws (a batch
of perturbations to some steps' solutions, which later steps follow) and derivatives (solutions that are traced).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.core.tracing import is_traced
from causalmed.models.table import Table

T = TypeVar("T")


class Step(ABC):
    #: The steps whose solutions this one uses.
    needs: tuple["Step", ...] = ()
    #: `covariance` follows from the step's model, as the delta method and parameter draws assume.
    model_based = True
    #: To first order the solution does not depend on the steps that it needs.
    orthogonal = False
    #: The columns by which a row finds its own part of the solution, as a stratum finds its baseline hazard.
    row_columns: tuple[str, ...] = ()
    #: The inference methods that are not valid for it, each with the reason.
    objections: Mapping[str, str] = {}

    @abstractmethod
    def solve(self, state: "State") -> Floats:
        """The solution, (batch, parameters), with NaN for a member that has none."""

    @abstractmethod
    def influence(self) -> Floats | None:
        """The solution's derivative in each sample row's multiplier, with earlier steps held still.

        It is (rows, parameters), or None for a step that adds no uncertainty of its own.
        """

    def influence_on(self, gradient: Floats) -> Floats | None:
        """`influence() @ gradient`, (rows, columns). A step with many parameters can do without the first factor."""
        influence = self.influence()
        return None if influence is None else influence @ gradient

    def covariance(self) -> Floats | None:
        """The solution's own covariance with the confounders held fixed; None if it has none."""
        influence = self.influence()
        return None if influence is None else influence.T @ influence

    @cached_property
    def estimate(self) -> Floats:
        return self.solve(State())

    @cached_property
    def lineage(self) -> dict["Step", None]:
        """This step and all that it rests on, earliest first."""
        return lineage_of(self.needs) | {self: None}


def lineage_of(steps: Iterable[Step]) -> dict[Step, None]:
    lineage: dict[Step, None] = {}
    for step in steps:
        lineage |= step.lineage
    return lineage


@dataclass
class State:
    #: How many times each row of the sample counts, (batch, rows).
    multipliers: Floats | None = None
    perturbations: Mapping[Step, Floats] = field(default_factory=dict)
    #: The perturbations are independent draws, so an orthogonal step need not follow them.
    drawn: bool = False
    #: For each fit that the data left undetermined, a small move that they cannot tell from none.
    flat: dict[Step, Floats] = field(default_factory=dict)
    #: Solutions that are given. If there are any, no step is solved again: the others keep their estimates.
    solutions: Mapping[Step, Floats] = field(default_factory=dict)
    #: Few of an integral's targets will be asked for, so each is worked out alone.
    few_targets: bool = False
    #: The values of quantities, by quantity and table.
    values: dict[Hashable, Any] = field(default_factory=dict)
    _memo: dict[Hashable, Any] = field(default_factory=dict)
    #: How many more numbers may be kept merely to save time.
    _room: int = 2**22

    def of(self, step: Step) -> Floats:
        """A step's solution in this state."""
        if self.solutions:
            return self.solutions.get(step, step.estimate)
        if step not in self._memo:
            follows = not (self.drawn and step.orthogonal) and any(self.moves(s.lineage) for s in step.needs)
            solution = step.solve(self) if follows or self.multipliers is not None else step.estimate
            self._memo[step] = solution + self.perturbations[step] if step in self.perturbations else solution
        return self._memo[step]

    def moves(self, lineage: Mapping[Step, None]) -> bool:
        """Whether anything that rests on these steps differs from its estimate."""
        if self.multipliers is not None:
            return bool(lineage)
        return not lineage.keys().isdisjoint((self.solutions or self.perturbations).keys())

    @cached_property
    def batch(self) -> int:
        """How many members it has."""
        if self.multipliers is not None:
            return len(self.multipliers)
        return max(map(len, (self.solutions or self.perturbations).values()), default=1)

    @cached_property
    def traced(self) -> bool:
        """Whether derivatives are being taken in its solutions."""
        return any(map(is_traced, self.solutions.values()))

    def weights(self, table: Table) -> Floats:
        return self.keep(table, lambda: table.weighted(self.multipliers))

    def keep(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def keep_if_room(self, key: Hashable, compute: Callable[[], Sequence[Floats]]) -> Sequence[Floats]:
        if key in self._memo:
            return self._memo[key]
        arrays = compute()
        if (size := sum(array.size for array in arrays)) <= self._room:
            self._room -= size
            self._memo[key] = arrays
        return arrays
