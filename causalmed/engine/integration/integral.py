"""Each row's expectation over the draws in a quantity: at the estimate, in resamples, and traced for derivatives."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from functools import partial
from math import ceil, log2

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.processors import reuse_freed_memory
from causalmed.core.progress import counted
from causalmed.core.tracing import untraced
from causalmed.engine.expressions.blocks import at_estimate, origin, unmoved
from causalmed.engine.expressions.quadrature import stack
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.fits.predictions import Draw, Prediction
from causalmed.engine.integration.integrand import Integrand, length, structure
from causalmed.engine.integration.node_rules import has_atom, has_density
from causalmed.engine.integration.points import Ranks, hypercube, sobol
from causalmed.engine.integration.tuning import Rule, Rules, Tuner
from causalmed.models.table import Table

_SCRAMBLES = 8
_POINTS_AT_ONCE = 2**15


class Expectation(Quantity):
    """One target of an integral, which it shares with the expectations that differ from it only in their targets."""

    def __init__(
        self, quantity: Quantity, table: Table, from_partner: Collection[Quantity], *, many_models: bool
    ) -> None:
        self.parts, self.draws = (quantity,), ()
        key = Integral, structure(quantity, from_partner)
        if key not in table.cache or table.cache[key].rules:
            table.cache[key] = Integral(Integrand(quantity, from_partner, many_models=many_models))
        self._integral: Integral = table.cache[key]
        self._index = self._integral.position_of(quantity)
        self.integrals = (self._integral,)

    @property
    def error(self) -> float | None:
        """The standard error of its mean over the table, once Sobol points have been used."""
        return self._integral.error(self._index)

    @property
    def discontinuous(self) -> bool:
        """Whether it moves in small jumps as the parameters move, so that finite differences need long steps."""
        return any(rules.derivatives.points for rules in self._integral.rules.values())

    def compute(self, scope: Scope) -> Floats:
        return self._integral.value(scope, self._index)

    value = compute

    def __repr__(self) -> str:
        return repr(self.parts[0])


class Integral:
    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand
        #: The rules for each table that it has been evaluated on.
        self.rules: dict[Table, Rules] = {}
        # For each table and block, each scramble's share of each target's mean.
        self._scrambled_means: dict[Table, dict[int, Floats]] = {}
        # The continuous draws whose derivatives are in their likelihoods, once that is known.
        self._held: list[Draw] | None = None

    def position_of(self, quantity: Quantity) -> int:
        """Where this quantity's value is among those that the integral gives."""
        if not isinstance(quantity, Prediction):
            return 0
        if quantity.target not in self._integrand.targets:
            self._integrand.targets.append(quantity.target)
        return self._integrand.targets.index(quantity.target)

    def error(self, index: int) -> float | None:
        means = [sum(blocks.values(), np.zeros(()))[:, index] for blocks in self._scrambled_means.values()]
        return max((float(each.std(ddof=1) / np.sqrt(_SCRAMBLES)) for each in means), default=None)

    def cells(self, table: Table) -> int:
        """How many numbers each row takes at once while derivatives are traced."""
        rules, integrand = self._rules(table), self._integrand
        rule = rules.derivatives
        # The draws of a long history are so many that smaller blocks would spend their time in Python.
        draws = len(integrand.draws) if integrand.streams is None else min(len(integrand.draws), 8)
        nodes = _points_per_row(rule, rules) * draws if rule.points else integrand.nodes(rule.grid)
        if integrand.has_normal and integrand.targets[0].link is None:
            nodes *= length(rule.grid, "normal")
        return ceil(nodes * max(len(integrand.targets) / 4, 1) * rules.width / table.size)

    def value(self, scope: Scope, index: int) -> Floats:
        """Each row's value, for one target. The others' usually come with it, and are kept."""
        state, key = scope.state, (self, scope.table)
        if not state.moves(self._integrand.lineage):
            return self._at_estimate(scope.table)[index]
        if state.few_targets and len(self._integrand.targets) > 1:
            return self._moved(scope, slice(index, index + 1))[0]
        if key not in state.values:
            state.values[key] = self._traced(scope) if state.traced else self._moved(scope, slice(None))
        return state.values[key][index]

    def _rules(self, table: Table) -> Rules:
        whole, _ = origin(table)
        if whole not in self.rules:
            reuse_freed_memory()
            self.rules[whole] = Tuner(self._integrand, whole).rules()
        return self.rules[whole]

    def _at_estimate(self, table: Table) -> Floats:
        return at_estimate(self, table, self._finely)

    def _finely(self, table: Table) -> Floats:
        rule, scope = self._rules(table).estimate, Scope(unmoved(table), table)
        if not rule.points:
            return _by_target(self._by(rule, scope))
        values = np.array([_by_target(self._by(rule, scope, k)) for k in counted(range(_SCRAMBLES), "Integrals")])
        whole, span = origin(table)
        shares = table.weights / whole.cached("total weight", whole.weights.sum)
        self._scrambled_means.setdefault(whole, {})[span.start] = (values[:, :, 0] * shares).sum(axis=-1)
        return values.mean(axis=0)

    def _moved(self, scope: Scope, targets: slice) -> list[Floats]:
        """By a smaller rule, shifted to agree with the fine one at the estimate."""
        rules, state, table = self._rules(scope.table), scope.state, scope.table
        is_resample = state.multipliers is not None or state.drawn
        rule = rules.resamples if is_resample or rules.derivatives.points else rules.derivatives
        # A twin that shares its rules, and has only these targets.
        some = copy(self)
        some._integrand = copy(self._integrand)
        some._integrand.targets = self._integrand.targets[targets]
        if rule == rules.estimate:
            return some._by(rule, scope)

        def correction() -> Floats:
            return self._at_estimate(table) - _by_target(self._by(rule, Scope(unmoved(table), table)))

        shifts = table.cached((self, rule is rules.resamples), correction)
        return [value + shift for value, shift in zip(some._by(rule, scope), shifts[targets], strict=True)]

    def _traced(self, scope: Scope) -> list[Floats]:
        rule = self._rules(scope.table).derivatives
        if self._held is None:
            self._held = self._continuous_draws(scope.table, has_atom) if rule.points else []
        try:
            return self._by(rule, scope)
        except Exception:  # A formula or a plug-in may fail on a traced array in any way.
            with_density = self._continuous_draws(scope.table, has_density)
            if with_density == self._held:
                raise
        self._held = with_density
        return self._by(rule, scope)

    def _continuous_draws(self, table: Table, condition: Callable[[Draw, Scope], bool]) -> list[Draw]:
        integrand, rows = self._integrand, table.thinned(20)
        continuous = [draw for draw in integrand.draws if draw.fit.family.kind == "continuous"]
        if not continuous:
            return []
        scope, _ = integrand.drawn_at(Scope(unmoved(rows), rows), [Ranks(np.full((1, 1), 0.5))] * len(integrand.draws))
        return [draw for draw in continuous if condition(draw, integrand.own(scope, draw))]

    def _by(self, rule: Rule, scope: Scope, scramble: int = 0) -> list[Floats]:
        held = self._held if self._held and scope.state.traced else []
        if not rule.points:
            return self._integrand.on_grid(scope, rule.grid, held=held)
        rules, (_, span) = self._rules(scope.table), origin(scope.table)
        count, width = _points_per_row(rule, rules), min(rules.width, scope.table.size)
        step = min(count, 2 ** max(0, int(log2(_POINTS_AT_ONCE / (scope.state.batch * width)))))
        mean_at = partial(self._mean_at, scope, length(rule.grid, "normal"), held=held)
        if (streams := self._integrand.streams) is None:
            points = sobol(len(self._integrand.draws), count, width, scramble + _SCRAMBLES * span.start, step)
        else:
            points = hypercube(streams, count, rules.width, span if rules.width > 1 else slice(1), scramble, step)
        parts = [mean_at(each) for each in points]
        means = [sum(each[1:], each[0]) / len(parts) for each in zip(*parts, strict=True)]
        if not scope.state.traced:
            return means
        # Whatever uses a row's value should have the finest one.
        fine = self._at_estimate(scope.table)
        return [mean + (exact - untraced(mean)) for mean, exact in zip(means, fine, strict=True)]

    def _mean_at(self, scope: Scope, normal: int, points: Sequence[Ranks], *, held: Collection[Draw]) -> list[Floats]:
        values, ratios = self._integrand.at_points(scope, points, normal, held=held)
        if ratios.ndim:
            # A score has mean 0, so taking each row's own mean from the values only takes away noise.
            scores, fine = ratios - untraced(ratios), self._at_estimate(scope.table)
            values = [value + (untraced(value) - mean) * scores for value, mean in zip(values, fine, strict=True)]
        return [value.mean(axis=0) if value.ndim == 3 else value for value in values]


def _by_target(values: Sequence[Floats]) -> Floats:
    """(targets, 1, rows)."""
    return np.atleast_2d(values[0])[None] if len(values) == 1 else stack([np.atleast_2d(each) for each in values])


def _points_per_row(rule: Rule, rules: Rules) -> int:
    return 2 ** max(0, ceil(log2(rule.points / rules.width)))
