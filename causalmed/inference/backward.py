"""The means' derivatives in every step's solution, passed back from the last step to the first.

Each step takes the means' derivative in its own solution, and gives their derivative in the solutions that it reads.
For an average that is one traced pass over the rows, however many parameters there are. A step or a quantity that
cannot be traced is differenced instead, with all other steps held still.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from causalmed.core.arrays import Floats, block_size, narrowest_factors
from causalmed.core.progress import counted
from causalmed.core.tracing import NotDifferentiableError, backpropagate, variable
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.blocks import BLOCK_ROWS, blocks, release
from causalmed.engine.expressions.quadrature import MOST_CELLS
from causalmed.engine.expressions.quantities import Average, Quantity, Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.hazards import Baseline
from causalmed.engine.fits.regression import Dispersion, Regression
from causalmed.models.table import Table

#: The derivatives of some columns, such as the means, in each step's solution: (parameters, columns).
Gradients: TypeAlias = dict[Step, Floats]

# In standard errors. A function that moves in small jumps needs a long step.
_STEP, _LONG_STEP = 1e-3, 0.5


def gradients(program: Program) -> Gradients:
    """The total derivative of the means in each step's solution, (parameters, means). Later steps follow it."""
    return program.context.once((gradients, program), lambda: _Sweep(program).run())


class _RowSum(NamedTuple):
    """Σ seed × quantity over a table's rows, for each of several seeds."""

    quantity: Quantity
    table: Table
    #: (columns, rows).
    seeds: Floats
    #: What the seeds are divided by, which spares a very long table a copy of its weights for each average.
    divisor: float = 1.0


class _Sweep:
    def __init__(self, program: Program) -> None:
        self._program, self._count = program, program.estimate.shape[1]
        self._found: Gradients = {step: np.zeros((step.estimate.shape[1], self._count)) for step in program.steps}

    def run(self) -> Gradients:
        means = [mean for answer in self._program.answers for mean in answer.means.values()]
        for column, mean in enumerate(means):
            self._add(self._of_mean(mean), np.eye(1, self._count, column))
        averages = [step for step in self._found if isinstance(step, Average) and type(step).solve is Average.solve]
        of_averages = dict(zip(averages, _of_row_sums([_as_row_sum(each) for each in averages]), strict=True))
        for step in counted(list(reversed(self._found)), "Standard errors", even_pace=False):
            gradient = self._found[step]
            if step in of_averages:
                if (partials := of_averages[step]) is None:
                    partials = self._by_differences(step.solve, step.needs, np.eye(1))
                self._add(partials, gradient)
            elif step.needs and gradient.any():
                self._pass_back(step, gradient)
        return self._found

    def _add(self, partials: Gradients, onward: Floats) -> None:
        """The chain rule, where `onward` is the means' derivative in the columns of `partials`."""
        used = np.flatnonzero(onward.any(axis=0))
        columns = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        onward = onward[:, columns]
        for step, partial_derivative in partials.items():
            self._found[step][:, columns] += partial_derivative @ onward

    def _of_mean(self, mean: Quantity) -> Gradients:
        if isinstance(mean, Average):
            return {mean: np.ones((1, 1))}
        table = self._program.sample.table
        return self._of_function(lambda state: np.atleast_2d(mean.value(Scope(state, table))), mean.lineage, np.eye(1))

    def _pass_back(self, step: Step, gradient: Floats) -> None:
        seeds, onward = narrowest_factors(gradient)
        # A rule belongs to a way of solving, so a subclass that solves differently does not inherit it.
        rule = _RULES.get(type(step).solve)
        partials = None if rule is None else rule(step, seeds)
        if partials is None:
            partials = self._of_function(step.solve, list(step.lineage)[:-1], seeds)
        self._add(partials, onward)

    def _of_function(self, function: Callable[[State], Floats], steps: Iterable[Step], seeds: Floats) -> Gradients:
        """The derivatives of `function(state) @ seeds` in these steps' solutions."""
        state = _traced_state(steps)
        try:
            return _backward(function(state), seeds.T[:, None], state.solutions)
        except Exception:  # Code that was not written for traced arrays may fail on them in any way.
            return self._by_differences(function, steps, seeds)

    def _by_differences(self, function: Callable[[State], Floats], steps: Iterable[Step], seeds: Floats) -> Gradients:
        found: Gradients = {}
        size = block_size(self._program.widest)
        for step in steps:
            lengths = _typical_changes(step) * (_LONG_STEP if self._program.discontinuous else _STEP)
            moves, found[step] = np.diag(lengths), np.zeros((len(lengths), seeds.shape[1]))
            for start in counted(range(0, len(lengths), size), "Standard errors"):
                some = slice(start, start + size)
                up, down = (function(State(solutions={step: step.estimate + sign * moves[some]})) for sign in (1, -1))
                found[step][some] = (up - down) @ seeds / (2 * lengths[some, None])
        return found


def _typical_changes(step: Step) -> Floats:
    """Each parameter's standard error, or a small part of its size where it has none."""
    estimate = np.abs(step.estimate[0])
    if not len(estimate):
        return estimate
    covariance = Step.covariance(step) if isinstance(step, Average) else step.covariance()
    errors = np.zeros(len(estimate)) if covariance is None else np.sqrt(np.abs(np.diag(covariance)))
    return np.where(errors > 1e-8 * estimate, errors, np.where(estimate > 0, 1e-3 * estimate, 1e-3))


def _traced_state(steps: Iterable[Step]) -> State:
    return State(solutions={step: variable(step.estimate) for step in steps if step.estimate.size})


def _backward(result: Floats, seeds: Iterable[Floats], variables: Mapping[Step, Floats]) -> Gradients:
    by_seed = [backpropagate(result, seed, variables.values()) for seed in seeds]
    found = {}
    for step, parts in zip(variables, zip(*by_seed, strict=True), strict=True):
        if parts[0] is not None:
            found[step] = (parts[0] if len(parts) == 1 else np.concatenate(parts)).T
            if not np.isfinite(found[step]).all():
                raise NotDifferentiableError("a derivative that is not finite")
    return found


def _of_row_sums(sums: Sequence[_RowSum]) -> list[Gradients | None]:
    """The derivatives of each sum, or None if it cannot be traced. Sums over one table share each block of it."""
    found: list[Gradients | None] = [{} for _ in sums]
    passes: dict[tuple[Table, int], dict[object, list[int]]] = {}
    for index, (quantity, table, *_) in enumerate(sums):
        if quantity.lineage:
            groups = passes.setdefault((table, _block_rows(quantity, table)), {})
            groups.setdefault(quantity.integrals, []).append(index)
    for (table, size), groups in passes.items():
        steps = {step: None for group in groups.values() for k in group for step in sums[k].quantity.lineage}
        for span, block in blocks(table, size, "Standard errors"):
            state = _traced_state(steps)
            for group in counted(groups.values(), "Standard errors", even_pace=False):
                for index in group:
                    found[index] = _with_block(found[index], sums[index], Scope(state, block), span)
                # An integral's record is large, and only the sums of one group share it.
                state.values.clear()
            release(block, table)
    return found


def _with_block(total: Gradients | None, row_sum: _RowSum, scope: Scope, span: slice) -> Gradients | None:
    if total is None:
        return None
    variables = {step: scope.state.solutions[step] for step in row_sum.quantity.lineage if step.estimate.size}
    seeds = row_sum.seeds[:, None, span] / row_sum.divisor
    try:
        return _plus(total, _backward(row_sum.quantity.value(scope), seeds, variables))
    except Exception:  # Code that was not written for traced arrays may fail on them in any way.
        return None


def _plus(first: Gradients, second: Gradients) -> Gradients:
    return first | {step: first[step] + each if step in first else each for step, each in second.items()}


def _block_rows(quantity: Quantity, table: Table) -> int:
    cells = max(sum(integral.cells(table) for integral in quantity.integrals), 1)
    rows = min(max(MOST_CELLS // cells, 1), BLOCK_ROWS)
    # Only a few sizes are used, so that sums share their blocks.
    return table.size if table.size <= rows else 1 << (rows.bit_length() - 1)


def _as_row_sum(average: Average) -> _RowSum:
    table, quantity = average.distinct_rows, average.quantity
    total = average.row_weights(State()).sum()
    if average.weights is not None:
        quantity = average.weights * (quantity - average.estimate.item())
    return _RowSum(quantity, table, table.weights[None], total)


def _through_rows(
    fit: Regression, by_weight: Callable[[], Floats], by_response: Callable[[], Floats]
) -> Gradients | None:
    """From the derivatives in each row's weight and response, (columns, rows), to those in the steps behind them."""
    sums = []
    if fit.spec.weights is not None:
        sums.append(_RowSum(fit.spec.weights, fit.table, by_weight() * fit.table.weights))
    if fit.spec.response is not None:
        sums.append(_RowSum(fit.spec.response, fit.table, by_response()))
    total: Gradients = {}
    for each in _of_row_sums(sums):
        if each is None:
            return None
        total = _plus(total, each)
    return total


def _of_regression(fit: Regression, seeds: Floats) -> Gradients | None:
    """By the implicit function theorem: a change in the summed scores moves the solution by the inverse information."""
    if fit.spec.response is not None and len(fit.designs) + len(fit.family.extras(fit.levels)) > 1:
        return None
    equations, weights = fit.solver.equations, fit.solver.weights
    directions = (fit.solver.invert(equations.derivatives(fit.estimate, weights, None)[1][0]) @ seeds).T

    def by_response() -> Floats:
        scope = Scope(State(), fit.table)
        y, theta = fit.response(scope), fit.theta(scope, {})
        step = 1e-4 * np.abs(y).mean()
        up, down = (fit.family.derivatives(y + sign * step, theta).scores[0] for sign in (1, -1))
        along, start = (
            fit.theta(Scope(State(solutions={fit: d}), fit.table), {})[0] for d in (directions, 0 * seeds.T)
        )
        return weights * (up - down) / (2 * step) * (along - start)

    return _through_rows(fit, lambda: directions @ equations.scores(fit.estimate, weights).T, by_response)


def _of_baseline(baseline: Baseline, seeds: Floats) -> Gradients | None:
    found = _through_rows(baseline.fit, lambda: baseline.slopes_in_weights(seeds).T, lambda: np.zeros(()))
    return None if found is None else _plus(found, {baseline.fit: baseline.slopes_in_fit(seeds)})


def _of_dispersion(dispersion: Dispersion, seeds: Floats) -> Gradients | None:
    """Least squares leaves the residual variance at its minimum, where it does not move with the coefficients."""
    return {} if dispersion.fit.family.normal and not dispersion.fit.needs else None


_RULES: dict[object, Callable[..., Gradients | None]] = {
    Regression.solve: _of_regression,
    Baseline.solve: _of_baseline,
    Dispersion.solve: _of_dispersion,
}
