"""Sums a quantity over its draws, by a grid or at given points.

On a grid each draw's nodes lie along an axis of their own, so a model is evaluated only across the draws that it uses.
Draws that form a chain of straight lines, or a sum of independent terms, take one axis between them.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Literal, TypeAlias

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.core.progress import counted
from causalmed.engine.expressions.quadrature import MOST_CELLS, weighted_sum, with_axes
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.expressions.steps import Step, lineage_of
from causalmed.engine.fits.learners import LearnerFit
from causalmed.engine.fits.predictions import Draw, FromModel, Prediction
from causalmed.engine.fits.targets import Target, over_normal
from causalmed.engine.integration import sums
from causalmed.engine.integration.chains import Chain
from causalmed.engine.integration.count_nodes import CountNodes
from causalmed.engine.integration.node_rules import each_node, stacked_nodes, value_at
from causalmed.engine.integration.points import Ranks

#: A draw, the chain's normal variable, or the sum of independent terms.
Dimension: TypeAlias = Draw | Literal["normal", "sum"]
#: Each dimension's nodes, or their number.
Grid: TypeAlias = Mapping[Dimension, int | CountNodes]
#: What is summed, at the nodes that a scope holds, given how many axes they have taken.
Leaf: TypeAlias = Callable[[Scope, int], list[Floats]]


def length(grid: Grid, dimension: Dimension) -> int:
    size = grid.get(dimension, 1)
    return size if isinstance(size, int) else len(size)


class Integrand:
    """A quantity of draws. A prediction may have several targets, such as horizons, which then share all else."""

    def __init__(self, quantity: Quantity, from_partner: Collection[Quantity], *, many_models: bool) -> None:
        """The draws in `from_partner` are made for each row's partner, not for the row itself."""
        self.quantity, self._from_partner = quantity, from_partner
        #: Every node of a grid visits many models, as in a sum over visits, so Sobol points overtake it sooner.
        self.many_models = many_models
        self.prediction = quantity if isinstance(quantity, Prediction) else None
        self.targets: list[Target] = [self.prediction.target] if self.prediction else []
        self._every_draw = [draw for draw in quantity.draws if isinstance(draw, Draw)]
        self._chain = Chain(self.prediction, self._every_draw) if self.prediction else None
        merged = set(self._chain.draws if self._chain else ())
        #: The draws that are not in the chain.
        self.draws = [draw for draw in self._every_draw if draw not in merged]
        self._link = self.prediction.target.link if self.prediction else None
        #: Whether the chain's normal variable needs nodes.
        self.has_normal = bool(merged) and self._link in (None, "logit")

    @cached_property
    def summed(self) -> list[Draw]:
        """The draws of which a grid needs only a sum, if it has that dimension."""
        return sums.summable(self.prediction, self.draws, self._every_draw) if self.prediction and self.draws else []

    @cached_property
    def lineage(self) -> dict[Step, None]:
        return self.quantity.lineage | lineage_of(step for target in self.targets for step in target.steps)

    def crossed(self, grid: Grid) -> list[Draw]:
        """The draws whose every combination the grid visits."""
        return [draw for draw in self.draws if "sum" not in grid or draw not in self.summed]

    def nodes(self, grid: Grid) -> int:
        """How many nodes each row has, without the normal variable's."""
        return length(grid, "sum") * prod([length(grid, draw) for draw in self.crossed(grid)])

    def on_grid(self, scope: Scope, grid: Grid, *, held: Collection[Draw] = ()) -> list[Floats]:
        """Each row's integral, for each target."""
        return self.over(self.crossed(grid), scope, grid, partial(self._leaf, grid), batch=scope.state.batch, held=held)

    def over(
        self, draws: Sequence[Draw], scope: Scope, grid: Grid, leaf: Leaf, *, batch: int, held: Collection[Draw] = ()
    ) -> list[Floats]:
        """The last draws take axes, as far as memory allows. The others' nodes are visited in turn."""
        room = MOST_CELLS // (batch * scope.table.size * length(grid, "sum"))
        in_turn = len(draws)
        while in_turn and length(grid, draws[in_turn - 1]) <= room and not self._has_learner:
            in_turn -= 1
            room //= length(grid, draws[in_turn])

        def walk(scope: Scope, index: int) -> list[Floats]:
            if index == len(draws):
                return leaf(scope, index - in_turn)
            draw, own = draws[index], self.own(scope, draws[index])
            if index >= in_turn:
                values, weights = stacked_nodes(draw, grid[draw], own, held=draw in held)
                axes = index - in_turn + 3
                inner = walk(scope.given(draw, with_axes(values, axes)), index + 1)
                return [weighted_sum(weights, each if each.ndim == axes else _lifted(each, axes)) for each in inner]
            totals: list[Floats] = []
            nodes = each_node(draw, grid[draw], own, held=draw in held)
            for value, weight in counted(nodes, "Integrals", length(grid, draw)) if not index else nodes:
                terms: list[Floats] = [weight * each for each in walk(scope.given(draw, value), index + 1)]
                totals = [total + term for total, term in zip(totals, terms, strict=True)] if totals else terms
            return totals

        return walk(scope, 0)

    def at_points(
        self, scope: Scope, points: Sequence[Ranks], size: int, *, held: Collection[Draw] = ()
    ) -> tuple[list[Floats], Floats]:
        """The values at each draw's `points`, and their summed likelihood ratios."""
        scope, ratios = self.drawn_at(scope, points, held=held)
        return self.given_draws(scope, size), ratios

    def given_draws(self, scope: Scope, size: int) -> list[Floats]:
        """The values where every draw is held, with `size` nodes for the chain's normal variable."""
        return self._leaf({"normal": size}, scope, 1)

    def drawn_at(self, scope: Scope, points: Sequence[Ranks], *, held: Collection[Draw] = ()) -> tuple[Scope, Floats]:
        values, ratios = dict(scope.draws), np.zeros(())
        scope = Scope(scope.state, scope.table, values)
        for draw, ranks in zip(self.draws, points, strict=True):
            values[draw], ratio = value_at(draw, ranks, self.own(scope, draw), held=draw in held)
            ratios = ratios if ratio is None else ratios + ratio
        return scope, ratios

    @property
    def medians(self) -> list[Ranks]:
        return [Ranks(np.full((1, 1, 1), 0.5))] * len(self.draws)

    @cached_property
    def streams(self) -> list[int] | None:
        """Each draw's place in a long history; None unless they are the draws of one."""
        streams = [draw.stream for draw in self.draws if draw.stream is not None]
        return streams if streams and len(set(streams)) == len(self.draws) else None

    def own(self, scope: Scope, user: Quantity) -> Scope:
        """The scope in which a draw is made."""
        return scope.on(scope.table.partner) if scope.table.partner and user in self._from_partner else scope

    @cached_property
    def _has_learner(self) -> bool:
        """A learner remembers its predictions at single settings."""
        return any(isinstance(step, LearnerFit) for step in self.lineage)

    def _leaf(self, grid: Grid, scope: Scope, axes: int) -> list[Floats]:
        if self.prediction is None or self._chain is None:
            return [self.quantity.value(scope)]
        parts = []
        for draw in self.summed if "sum" in grid else ():
            values, weights = stacked_nodes(draw, grid[draw], self.own(scope, draw))
            parts.append((sums.terms(self.prediction, draw, values, scope), with_axes(weights, 3)))
            scope = scope.given(draw, values[0, ...])
        (eta, *others), variance = self._chain.predictor(scope, partial(self.own, scope))
        if self._link == "identity":
            return [eta + sums.mean_of_sum(parts) if parts else eta] * len(self.targets)
        if not parts:
            return self._targets_at([eta, *others], variance, grid, scope)
        shifts, weights = sums.distribution_of_sum(parts, length(grid, "sum"))
        shifted = [eta + with_axes(shifts, axes + 3), *others]
        return [weighted_sum(weights, each) for each in self._targets_at(shifted, variance, grid, scope)]

    def _targets_at(self, theta: list[Floats], variance: Floats, grid: Grid, scope: Scope) -> list[Floats]:
        if self._chain is not None and self._chain.draws:
            return over_normal(self.targets, theta, variance, length(grid, "normal"), scope)
        return [target.at(theta, scope) for target in self.targets]


def _lifted(value: Floats, axes: int) -> Floats:
    """A value that did not vary with a draw, with an axis for that draw."""
    return value.reshape((1,) * (axes - value.ndim) + value.shape)


def structure(quantity: Quantity, from_partner: Collection[Quantity]) -> Hashable:
    """Equal for predictions that differ only in their targets, or in being built from separate but like draws."""
    if type(quantity) is not Prediction or any(type(draw) is not Draw for draw in quantity.draws):
        return quantity
    numbers: dict[Quantity, Hashable] = {draw: str(k) for k, draw in enumerate(quantity.draws)}

    def describe(user: FromModel) -> Hashable:
        settings = [numbers.get(part) or (part.key,) for part in user.parts]
        return user.fit, user in from_partner, *user.given, *settings

    models = [each for each in (*quantity.draws, quantity) if isinstance(each, FromModel)]
    return quantity.target.link, *map(describe, models)
