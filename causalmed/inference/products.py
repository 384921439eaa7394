"""How far each effect is a product of two errors.

The errors of the model that matters most move an effect by αx, other errors by βy, and the two together by a further
κxy. For a product of two coefficients that is exact. κ is found by working out the effect at four corners of x and y.
"""

from copy import copy

import numpy as np

from causalmed.core.arrays import Floats, Positions, block_size, of_length_one
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.blocks import scattered_block
from causalmed.engine.expressions.quantities import Average, Scope, row_values
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.learners import LearnerFit
from causalmed.engine.fits.regression import Regression
from causalmed.inference import backward, intervals, linearisation
from causalmed.inference.intervals import Skew
from causalmed.inference.skew import NEGLIGIBLE
from causalmed.inference.small_sample import Variances
from causalmed.inference.units import Units
from causalmed.models.table import Table

# In standard errors of x and y: about as far out as the limits lie.
_CORNERS = 1.5 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# A reweighting goes this share of the way there, which leaves every weight positive.
_SHORTER = 0.25
# κ is needed to a few per cent, so it is averaged over only so many rows.
_MOST_ROWS = 37
_MOST_EFFECTS = 32
_MOST_REWEIGHTED_ROWS = 20_000


def skew_of(program: Program, units: Units, functions: Floats, variances: Variances, error: Floats) -> Skew:
    """The skew of each row, given its derivatives in the means, `functions`, and its error. Ratios are logged."""
    effects = np.flatnonzero((error > 0) & [row.form in ("difference", "ratio") for row in program.rows])
    skew = Skew(*np.zeros((3, len(error))))
    if variances.by_fit and all(step.model_based for step in program.steps if isinstance(step, Average)):
        _by_moving_fits(skew, effects, program, functions, variances, error)
    if variances.by_fit and not (np.abs(skew.product) > NEGLIGIBLE).any() and _can_reweight(program):
        _by_reweighting(skew, effects, program, units, functions, variances, error)
    skew.product[~np.isfinite(skew.product)] = 0
    return skew


def _by_moving_fits(
    skew: Skew, effects: Positions, program: Program, functions: Floats, variances: Variances, error: Floats
) -> None:
    """Where both factors are coefficients of models. It refits nothing, and visits few rows."""
    shares = np.array(list(variances.by_fit.values())) / np.where(variances.of_parts > 0, variances.of_parts, 1)
    leads = np.arange(len(shares))[:, None] == shares.argmax(axis=0)
    first, second, product = skew
    first[:], second[:] = (np.sqrt(np.sum(shares, axis=0, where=chosen)) for chosen in (leads, ~leads))
    effects, gradients = effects[second[effects] > NEGLIGIBLE], backward.gradients(program)
    for start in range(0, len(effects), _MOST_EFFECTS):
        rows, solutions = effects[start : start + _MOST_EFFECTS], {}
        for fit, share, is_first in zip(variances.by_fit, shares[:, rows], leads[:, rows], strict=True):
            reach = np.where(is_first, _CORNERS[:, :1] / first[rows], _CORNERS[:, 1:] / second[rows])
            direction = _likeliest_move(fit, gradients[fit] @ functions[:, rows])
            moves = (share * error[rows] * reach).T[..., None] * direction[:, None]
            solutions[fit] = fit.estimate + moves.reshape(-1, moves.shape[2])
        means = _moved_means(program, solutions, functions[:, rows])
        product[rows] = _interaction(program, means, rows) / error[rows]


def _can_reweight(program: Program) -> bool:
    return (
        program.sample.table.size <= _MOST_REWEIGHTED_ROWS
        and not program.discontinuous
        and not all(step.model_based for step in program.steps)
        and not any(isinstance(step, LearnerFit) for step in program.steps)
    )


def _by_reweighting(
    skew: Skew, rows: Positions, program: Program, units: Units, functions: Floats, variances: Variances, error: Floats
) -> None:
    """Where a factor is in the rows themselves, as under weighting. Every step is solved again at each corner."""
    by_row = linearisation.influence_on_means(program) @ functions[:, rows]
    lengths = np.linalg.norm(whole := units.sums(by_row), axis=0)
    x, first = np.zeros_like(whole), np.zeros(len(rows))
    for fit in variances.by_fit:
        if (influence := fit.influence()) is not None:
            # Some of a fit's own error may cancel against an average's, so x is what it explains of the whole.
            own = of_length_one(units.sums(influence @ np.linalg.lstsq(influence, by_row)[0]))
            correlation = np.sum(own * whole, axis=0) / lengths
            closer = correlation > first
            x[:, closer], first[closer] = own[:, closer], correlation[closer]
    second = np.sqrt(np.maximum(1 - first**2, 0))
    y = of_length_one(whole - x * first * lengths) * (second > NEGLIGIBLE)
    skew.first[rows], skew.second[rows] = np.maximum(first, second), np.minimum(first, second)
    size = max(min(block_size(program.widest) // len(_CORNERS), 8), 1)
    for some in (slice(start, start + size) for start in range(0, len(rows), size)):
        counts = 1 + _SHORTER * (_CORNERS @ np.stack([x.T[some], y.T[some]], axis=1)).reshape(-1, len(whole))
        state = State(units.at_prevalence(counts if units.unit_of_row is None else counts[:, units.unit_of_row]))
        means = _means_in(program, state, functions[:, rows[some]])
        # The correction for leverage stretches both factors.
        stretch = error[rows[some]] / (_SHORTER * lengths[some]) ** 2
        skew.product[rows[some]] = _interaction(program, means, rows[some]) * stretch


def _interaction(program: Program, means: Floats, rows: Positions) -> Floats:
    """Each row's κ, from the means at the corners of each in turn."""
    values = intervals.working(program.outputs(means), program.is_ratio).reshape(len(rows), len(_CORNERS), -1)
    xy = _CORNERS.prod(axis=1)
    return values[np.arange(len(rows)), :, rows] @ xy / (xy @ xy)


def _likeliest_move(fit: Step, gradient: Floats) -> Floats:
    """For each function, the likeliest move of the fit's solution that raises it by 1, (functions, parameters)."""
    covariance = fit.solver.bread if isinstance(fit, Regression) else fit.covariance()
    assert covariance is not None
    moves = covariance @ gradient
    return (moves / np.maximum(np.sum(gradient * moves, axis=0), 1e-300)).T


def _means_in(program: Program, state: State, functions: Floats) -> Floats:
    """The means in a state. Those that these functions do not use keep their estimates."""
    means = [mean for answer in program.answers for mean in answer.means.values()]
    found = np.repeat(program.estimate, state.batch, axis=0)
    for column in np.flatnonzero(functions.any(axis=1)):
        found[:, column] = np.ravel(means[column].value(Scope(state, program.sample.table)))
    return found


def _moved_means(program: Program, solutions: dict[Step, Floats], functions: Floats) -> Floats:
    """The means under a batch of the fits' solutions, to which it adds those of the averages."""
    state, used = State(solutions=solutions, few_targets=True), iter(np.any(functions != 0, axis=1).tolist())
    for answer in program.answers:
        # A question chooses its own rows, so that its limits do not depend on which others are asked.
        choosers: dict[Table, Average] = {}
        for mean, is_used in zip(answer.means.values(), used, strict=False):
            for step in (step for step in mean.lineage if isinstance(step, Average)):
                chooser = choosers.setdefault(step.distinct_rows, step)
                if is_used and step not in solutions:
                    values = np.broadcast_to(_on_typical_rows(step, chooser).solve(state), (state.batch, 1))
                    corners = values.reshape(-1, len(_CORNERS))
                    solutions[step] = step.estimate + (corners - corners.mean(axis=1, keepdims=True)).reshape(-1, 1)
    return _means_in(program, state, functions)


def _on_typical_rows(average: Average, chooser: Average) -> Average:
    """The average over the rows at even quantiles of what `chooser` averages, so that their order does not matter."""
    table = average.distinct_rows
    if table.size <= _MOST_ROWS or table.at_means:
        return average

    def choose() -> Table:
        order = np.argsort(row_values(chooser.quantity, table))
        reached = np.cumsum(table.weights[order])
        chosen = order[np.searchsorted(reached, (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * reached[-1])]
        return table.cached(("typical", chosen.tobytes()), lambda: scattered_block(table, chosen, np.ones(_MOST_ROWS)))

    thinned = copy(average)
    thinned.table, thinned.patterns = table.cached(("typical", chooser), choose), None
    return thinned
