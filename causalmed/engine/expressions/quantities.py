"""Quantities: expressions with a value in each row, which any state of a plan can evaluate."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Protocol, TypeAlias

import numpy as np

from causalmed.core.arrays import Floats, weighted_mean
from causalmed.core.caching import cached_property
from causalmed.core.derivatives import elementwise
from causalmed.core.tracing import unchanged
from causalmed.engine.expressions.blocks import at_estimate, unmoved
from causalmed.engine.expressions.patterns import Patterns, patterns_of
from causalmed.engine.expressions.steps import State, Step, lineage_of
from causalmed.models.table import Table


@dataclass(frozen=True)
class Scope:
    """Where a quantity is evaluated: a state, a table, and the values of the draws being integrated over."""

    state: State
    """The solutions of the models: those of the full data, or of a batch of resamples."""
    table: Table
    """The rows."""
    draws: Mapping["Quantity", Floats] = field(default_factory=dict)
    """The value at which each draw is now held."""

    def given(self, draw: "Quantity", value: Floats) -> "Scope":
        """Hold a draw at a value.

        Args:
            draw: The draw.
            value: Its value.

        Returns:
            A new scope.
        """
        return Scope(self.state, self.table, {**self.draws, draw: value})

    def on(self, table: Table) -> "Scope":
        """Move to other rows.

        Args:
            table: The rows.

        Returns:
            A new scope.
        """
        return Scope(self.state, table, self.draws)


class HasNodes(Protocol):
    def cells(self, table: Table) -> int:
        """How many numbers each row takes at once while derivatives are traced."""


class Quantity(ABC):
    """A number for each row, such as a column, a prediction or a weight. Combine them with + - * /."""

    __array_ufunc__ = None  # So that NumPy's numbers defer to the operators below.

    parts: tuple["Quantity", ...] = ()
    """The quantities that it is computed from. A subclass sets them."""
    steps: tuple[Step, ...] = ()
    """The steps that it reads itself, rather than through its parts."""

    @abstractmethod
    def compute(self, scope: Scope) -> Floats:
        """Work out the values. A subclass writes this, and asks its `parts` for their `value`.

        Args:
            scope: The rows, and the models' solutions.

        Returns:
            An array, (batch, rows), in which either axis may have length 1.
        """

    @abstractmethod
    def __repr__(self) -> str: ...

    @cached_property
    def key(self) -> Hashable:
        """Equal for quantities that are the same expression."""
        return self

    @cached_property
    def lineage(self) -> dict[Step, None]:
        """Every step that it rests on, earliest first."""
        lineage: dict[Step, None] = {}
        for part in self.parts:
            lineage |= part.lineage
        return lineage | lineage_of(self.steps)

    @cached_property
    def draws(self) -> tuple["Quantity", ...]:
        """The draws that it is still a function of, earliest first."""
        return tuple(dict.fromkeys(chain.from_iterable(part.draws for part in self.parts)))

    @cached_property
    def reads(self) -> frozenset[str]:
        """The columns whose observed values it uses."""
        return frozenset().union(*(part.reads for part in self.parts))

    @cached_property
    def integrals(self) -> tuple[HasNodes, ...]:
        """The integrals that it contains."""
        return tuple(dict.fromkeys(chain.from_iterable(part.integrals for part in self.parts)))

    @cached_property
    def rowwise(self) -> bool:
        """Whether computing it on some of a table's rows at a time comes to the same as on all of them."""
        return all(part.rowwise for part in self.parts)

    def value(self, scope: Scope) -> Floats:
        """The values, which are computed once where they can be shared.

        Args:
            scope: The rows, and the models' solutions.

        Returns:
            What `compute` gives.
        """
        if self.draws:
            return self.compute(scope)
        if not scope.state.moves(self.lineage):
            return at_estimate(self, scope.table, self._at_estimate, rowwise=self.rowwise)
        if (self, scope.table) not in scope.state.values:
            scope.state.values[self, scope.table] = self.compute(scope)
        return scope.state.values[self, scope.table]

    def _at_estimate(self, table: Table) -> Floats:
        return self.compute(Scope(unmoved(table), table))

    def equals(self, other: "Value") -> "Quantity":
        """1 in the rows where the two are equal, and 0 elsewhere.

        Args:
            other: A number, a level's code or another quantity.

        Returns:
            A quantity with a value for each row.
        """
        return Computed(_equal, (self, other), "[{} = {}]")

    def __add__(self, other: "Value") -> "Quantity":
        return Computed(np.add, (self, other), "({} + {})")

    def __radd__(self, other: float) -> "Quantity":
        return self if other == 0 else Computed(np.add, (other, self), "({} + {})")

    def __sub__(self, other: "Value") -> "Quantity":
        return Computed(np.subtract, (self, other), "({} - {})")

    def __rsub__(self, other: float) -> "Quantity":
        return Computed(np.subtract, (other, self), "({} - {})")

    def __mul__(self, other: "Value") -> "Quantity":
        return Computed(np.multiply, (self, other), "{} × {}")

    def __rmul__(self, other: float) -> "Quantity":
        return self if other == 1 else Computed(np.multiply, (other, self), "{} × {}")

    def __truediv__(self, other: "Value") -> "Quantity":
        return Computed(np.divide, (self, other), "({} / {})")

    def __rtruediv__(self, other: float) -> "Quantity":
        return Computed(np.divide, (other, self), "({} / {})")

    def __neg__(self) -> "Quantity":
        return Computed(np.negative, (self,), "-{}")


Value: TypeAlias = Quantity | float


def as_quantity(value: Value) -> Quantity:
    return value if isinstance(value, Quantity) else Constant(value)


def _equal(left: Floats, right: Floats) -> Floats:
    return np.asarray(left == right, dtype=float)


def reaches(codes: Quantity, code: float) -> Quantity:
    """1 in the rows that are at this level or a higher one, and 0 elsewhere."""
    return Computed(_at_least, (codes, code), "[{} ≥ {}]")


def _at_least(codes: Floats, code: Floats) -> Floats:
    return np.asarray(codes >= code, dtype=float)


class Constant(Quantity):
    def __init__(self, number: float) -> None:
        self.number, self.key = np.asarray(float(number)), float(number)

    def compute(self, scope: Scope) -> Floats:
        return self.number

    value = compute

    def __repr__(self) -> str:
        return f"{self.number:g}"


class Column(Quantity):
    def __init__(self, name: str) -> None:
        self.name, self.key, self.reads = name, name, frozenset([name])

    def compute(self, scope: Scope) -> Floats:
        return scope.table.columns[self.name][None]

    value = compute

    def __repr__(self) -> str:
        return self.name


class Computed(Quantity):
    """A function of other quantities. `template` shows it, with {} for each of them."""

    def __init__(self, function: Callable[..., Floats], parts: tuple[Value, ...], template: str) -> None:
        self.function, self.template = function, template
        self.parts = tuple(map(as_quantity, parts))
        self.key = function, *(part.key for part in self.parts)

    def compute(self, scope: Scope) -> Floats:
        values = [part.value(scope) for part in self.parts]
        # A function of a draw may jump, and only the integral knows how to count that.
        return self.function(*values) if self.draws else elementwise(self.function, *values)

    def __repr__(self) -> str:
        return self.template.format(*self.parts)


def apply(function: Callable[..., Floats], *values: Value) -> Quantity:
    """An elementwise NumPy function of quantities, as in apply(np.exp, x).

    Args:
        function: The function.
        *values: Its arguments.

    Returns:
        A quantity with a value for each row.
    """
    name = getattr(function, "__name__", "f").strip("<>_")
    return Computed(function, values, f"{name}({', '.join(['{}'] * len(values))})")


def named(name: str, quantity: Quantity) -> Quantity:
    """The same quantity, shown by a short name.

    Args:
        name: Its name in the printed plan.
        quantity: The quantity.

    Returns:
        A quantity with a value for each row.
    """
    return Computed(unchanged, (quantity,), name.replace("{", "{{").replace("}", "}}"))


def refined(coarse: Quantity, fine: Quantity) -> Quantity:
    """Pair two approximations of one quantity, so that resamples and derivatives need only the cheap one.

    Args:
        coarse: The cheap one. Nearly all of its error cancels in a change from the estimate.
        fine: The accurate one, which is computed only at the full-data fit. Neither may hold a draw.

    Returns:
        A quantity that equals `fine` at the estimate, and moves as `coarse` does.
    """
    return _Refined(coarse, fine)


class _Refined(Quantity):
    def __init__(self, coarse: Quantity, fine: Quantity) -> None:
        self.parts, self._fine = (coarse,), fine

    def compute(self, scope: Scope) -> Floats:
        (coarse,), at_estimate = self.parts, Scope(State(), scope.table)
        if not scope.state.moves(self.lineage):
            return self._fine.value(at_estimate)
        return coarse.value(scope) + (self._fine.value(at_estimate) - coarse.value(at_estimate))

    def __repr__(self) -> str:
        return repr(self._fine)


class Average(Step, Quantity):
    """The weighted mean of a quantity over a table. It is a step, and then a quantity that all rows share."""

    def __init__(self, quantity: Quantity, table: Table, weights: Quantity | None, *, model_based: bool) -> None:
        self.quantity, self.table, self.weights, self.model_based = quantity, table, weights, model_based
        self.needs = tuple(quantity.lineage | (weights.lineage if weights else {}))
        self.steps = (self,)

    @cached_property
    def patterns(self) -> Patterns | None:
        """The table's covariate patterns, if the quantity can be computed once for each."""
        if self.weights is not None or not (self.needs and self.quantity.rowwise):
            return None
        patterns = patterns_of(self.table, self.quantity.reads.union(*(step.row_columns for step in self.needs)))
        try:
            if patterns is not None:
                self.quantity.value(Scope(State(), patterns.table))
        except LookupError:
            return None
        return patterns

    @property
    def distinct_rows(self) -> Table:
        return self.table if self.patterns is None else self.patterns.table

    def row_weights(self, state: State) -> Floats:
        """The weight of each of the `distinct_rows`."""
        weights, patterns = state.weights(self.table), self.patterns
        if patterns is None:
            return weights * self.weights.value(Scope(state, self.table)) if self.weights else weights
        if state.multipliers is None:
            return patterns.table.weights[None]
        return state.keep(patterns, lambda: patterns.totals(weights))

    def _values(self, state: State) -> Floats:
        return np.atleast_2d(self.quantity.value(Scope(state, self.distinct_rows)))

    def solve(self, state: State) -> Floats:
        return weighted_mean(self._values(state), self.row_weights(state))

    def influence(self) -> Floats | None:
        values, weights = self._values(State()), self.row_weights(State())
        if values.size == 1:
            return None
        if self.patterns is not None:
            values, weights = values[:, self.patterns.index], self.table.weights
        influence = (values - self.estimate) * weights
        influence /= weights.sum()
        return self.table.collect(influence.T)

    def covariance(self) -> Floats | None:
        return None

    def compute(self, scope: Scope) -> Floats:
        return scope.state.of(self)

    value = compute

    def __repr__(self) -> str:
        return f"average({self.quantity}{f', weighted by {self.weights}' if self.weights else ''})"


class Moment(Average):
    """An average that is a parameter, such as a variance or a rate, so that the delta method and draws count it."""

    def covariance(self) -> Floats | None:
        return Step.covariance(self)


def row_values(quantity: Quantity, table: Table) -> Floats:
    """Its value in each of these rows, (rows,), with every model at its estimate."""
    return np.broadcast_to(quantity.value(Scope(State(), table)), (1, table.size))[0]
