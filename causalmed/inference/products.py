"""How far each effect is a product of two errors.

The errors of the model that matters most move an effect by αx, other errors by βy, and the two together by a further
κxy. For a product of two coefficients that is exact. κ is found by working out the effect at four corners of x and y.
"""

from copy import copy

import numpy as np

from causalmed.core.arrays import Array, block_size
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.blocks import scattered_block
from causalmed.engine.expressions.quantities import Average, Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.learners import LearnerFit
from causalmed.engine.fits.regression import Regression
from causalmed.inference import intervals, linearisation
from causalmed.inference.intervals import Skew
from causalmed.inference.replication import reweighted_means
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
_MOST_REWEIGHTED_CELLS = 2**20


def skew_of(program: Program, units: Units, functions: Array, variances: Variances, error: Array) -> Skew:
    """The skew of each row, given its derivatives in the means, `functions`, and its error. Ratios are logged."""
    effects = np.flatnonzero((error > 0) & [row.form in ("difference", "ratio") for row in program.rows])
    skew = Skew(*np.zeros((3, len(error))))
    if variances.by_fit and all(step.model_based for step in program.steps if isinstance(step, Average)):
        _by_moving_fits(skew, effects, program, functions, variances, error)
    if variances.by_fit and not (np.abs(skew.product) > NEGLIGIBLE).any() and _can_reweight(program, len(effects)):
        _by_reweighting(skew, effects, program, units, functions, variances, error)
    skew.product[~np.isfinite(skew.product)] = 0
    return skew


def _by_moving_fits(
    skew: Skew, effects: Array, program: Program, functions: Array, variances: Variances, error: Array
) -> None:
    """Where both factors are coefficients of models. It refits nothing, and visits few rows."""
    shares = np.array(list(variances.by_fit.values())) / np.where(variances.of_parts > 0, variances.of_parts, 1)
    leads = np.arange(len(shares))[:, None] == shares.argmax(axis=0)
    first, second, product = skew
    first[:], second[:] = (np.sqrt(np.sum(shares, axis=0, where=chosen)) for chosen in (leads, ~leads))
    effects, gradients = effects[second[effects] > NEGLIGIBLE], linearisation.gradients(program)
    for start in range(0, len(effects), _MOST_EFFECTS):
        rows, solutions = effects[start : start + _MOST_EFFECTS], {}
        for fit, share, is_first in zip(variances.by_fit, shares[:, rows], leads[:, rows], strict=True):
            reach = np.where(is_first, _CORNERS[:, :1] / first[rows], _CORNERS[:, 1:] / second[rows])
            direction = _likeliest_move(fit, gradients[fit] @ functions[:, rows])
            moves = (share * error[rows] * reach).T[..., None] * direction[:, None]
            solutions[fit] = fit.estimate + moves.reshape(-1, moves.shape[2])
        means = _moved_means(program, solutions, np.flatnonzero(functions[:, rows].any(axis=1)))
        product[rows] = _interaction(program, means, rows) / error[rows]


def _can_reweight(program: Program, effects: int) -> bool:
    return (
        0 < program.widest * len(_CORNERS) * effects <= _MOST_REWEIGHTED_CELLS
        and not program.discontinuous
        and not all(step.model_based for step in program.steps)
        and not any(isinstance(step, LearnerFit) for step in program.steps)
    )


def _by_reweighting(
    skew: Skew, rows: Array, program: Program, units: Units, functions: Array, variances: Variances, error: Array
) -> None:
    """Where a factor is in the rows themselves, as under weighting. Every step is solved again at each corner."""
    by_row = linearisation.influence_on_means(program) @ functions[:, rows]
    lengths = np.linalg.norm(whole := units.sums(by_row), axis=0)
    x, first = np.zeros_like(whole), np.zeros(len(rows))
    for fit in variances.by_fit:
        if (influence := fit.influence()) is not None:
            # Some of a fit's own error may cancel against an average's, so x is what it explains of the whole.
            own = _of_length_one(units.sums(influence @ np.linalg.lstsq(influence, by_row)[0]))
            correlation = np.sum(own * whole, axis=0) / lengths
            closer = correlation > first
            x[:, closer], first[closer] = own[:, closer], correlation[closer]
    second = np.sqrt(np.maximum(1 - first**2, 0))
    y = _of_length_one(whole - x * first * lengths) * (second > NEGLIGIBLE)
    counts = 1 + _SHORTER * (_CORNERS @ np.stack([x.T, y.T], axis=1)).reshape(-1, len(whole))
    counts = counts if units.unit_of_row is None else counts[:, units.unit_of_row]
    size = block_size(program.widest)
    blocks = (units.at_prevalence(counts[start : start + size]) for start in range(0, len(counts), size))
    means = np.vstack([reweighted_means(program, multipliers) for multipliers in blocks])
    skew.first[rows], skew.second[rows] = np.maximum(first, second), np.minimum(first, second)
    # The correction for leverage stretches both factors.
    skew.product[rows] = _interaction(program, means, rows) / _SHORTER**2 * error[rows] / lengths**2


def _of_length_one(columns: Array) -> Array:
    return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))


def _interaction(program: Program, means: Array, rows: Array) -> Array:
    """Each row's κ, from the means at the corners of each in turn."""
    values = intervals.working(program.outputs(means), program.is_ratio).reshape(len(rows), len(_CORNERS), -1)
    xy = _CORNERS.prod(axis=1)
    return values[np.arange(len(rows)), :, rows] @ xy / (xy @ xy)


def _likeliest_move(fit: Step, gradient: Array) -> Array:
    """For each function, the likeliest move of the fit's solution that raises it by 1, (functions, parameters)."""
    covariance = fit.solver.invert(fit.solver.information) if isinstance(fit, Regression) else fit.covariance()
    assert covariance is not None
    moves = covariance @ gradient
    return (moves / np.maximum(np.sum(gradient * moves, axis=0), 1e-300)).T


def _moved_means(program: Program, solutions: dict[Step, Array], needed: Array) -> Array:
    """The means under a batch of solutions. Those that are not `needed` keep their estimates."""
    means = [mean for answer in program.answers for mean in answer.means.values()]
    state = State(solutions=solutions)
    found = np.repeat(program.estimate, state.batch, axis=0)
    for column in needed:
        for step in means[column].lineage:
            if isinstance(step, Average) and step not in solutions:
                values = np.broadcast_to(_on_typical_rows(step, state), (state.batch, 1)).reshape(-1, len(_CORNERS))
                solutions[step] = step.estimate + (values - values.mean(axis=1, keepdims=True)).reshape(-1, 1)
        found[:, column] = np.ravel(means[column].value(Scope(state, program.sample.table)))
    return found


def _on_typical_rows(average: Average, state: State) -> Array:
    table = average.distinct_rows
    if table.size <= _MOST_ROWS or table.at_means:
        return average.solve(state)
    thinned = copy(average)
    thinned.table, thinned.patterns = table.cached(_typical_rows, lambda: _typical_rows(average)), None
    return thinned.solve(state)


def _typical_rows(average: Average) -> Table:
    """The rows at evenly spaced quantiles of what is averaged, so that their order in the table does not matter."""
    table = average.distinct_rows
    order = np.argsort(np.broadcast_to(average.quantity.value(Scope(State(), table)), (1, table.size))[0])
    reached = np.cumsum(table.weights[order])
    chosen = order[np.searchsorted(reached, (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * reached[-1])]
    return scattered_block(table, chosen, np.ones(_MOST_ROWS))
