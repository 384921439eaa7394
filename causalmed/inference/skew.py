"""Limits for an effect that is a product of two models' coefficients, and so is skewed.

The errors of the model that matters most move an effect by αx, those of the other models by βy, and the two together
by a further κxy. For a product of two coefficients that is exact. The limits are the quantiles of this sum when x and y
have Student's distribution (MacKinnon, Lockwood and Williams 2004), found by integration and not by draws.
"""

from functools import cache

import numpy as np
from scipy import optimize, special

from causalmed.core.arrays import Array, weighted_mean
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.blocks import scattered_block
from causalmed.engine.expressions.quantities import Average, Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.regression import Regression
from causalmed.inference import intervals
from causalmed.inference.backward import gradients
from causalmed.inference.intervals import Skew
from causalmed.inference.small_sample import Variances
from causalmed.models.table import Table

# Where κ is measured, in standard errors of x and y: about as far out as the limits lie.
_CORNERS = 1.5 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# κ is needed to a few per cent, so it is averaged over only so many rows.
_MOST_ROWS = 37
_MOST_EFFECTS = 32
_NEGLIGIBLE = 1e-3
# The nodes of the integral over y are the sinh of these, so that they reach far into a heavy tail.
_SPACING = 0.04
_GRID = np.arange(-7, 7, _SPACING)


def skew_of(program: Program, functions: Array, variances: Variances, error: Array) -> Skew | None:
    """The skew of each of a program's effects.

    Args:
        program: The analysis.
        functions: The derivatives of its rows in its means, with ratios on the log scale.
        variances: Those of its rows.
        error: Their standard errors.

    Returns:
        None if there are not two models to make a product.
    """
    if len(variances.by_fit) < 2 or not all(step.model_based for step in program.steps if isinstance(step, Average)):
        return None
    shares = np.array(list(variances.by_fit.values())) / np.where(variances.of_parts > 0, variances.of_parts, 1)
    leads = np.arange(len(shares))[:, None] == shares.argmax(axis=0)
    first, second = (np.sqrt(np.sum(shares, axis=0, where=chosen)) for chosen in (leads, ~leads))
    is_effect = np.array([row.form in ("difference", "ratio") for row in program.rows])
    skewed = np.flatnonzero(is_effect & (second > _NEGLIGIBLE) & (error > 0))

    product = np.zeros(len(error))
    for start in range(0, len(skewed), _MOST_EFFECTS):
        rows, solutions = skewed[start : start + _MOST_EFFECTS], {}
        for fit, share, is_first in zip(variances.by_fit, shares[:, rows], leads[:, rows], strict=True):
            reach = np.where(is_first, _CORNERS[:, :1] / first[rows], _CORNERS[:, 1:] / second[rows])
            direction = _likeliest_move(fit, gradients(program)[fit] @ functions[:, rows])
            moves = (share * error[rows] * reach).T[..., None] * direction[:, None]
            solutions[fit] = fit.estimate + moves.reshape(-1, moves.shape[2])
        means = _moved_means(program, solutions, functions[:, rows].any(axis=1))
        product[rows] = _interaction(program, means, rows) / error[rows]
    return Skew(first, second, np.where(np.isfinite(product), product, 0))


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
    return (moves / np.maximum(np.vecdot(gradient, moves, axis=0), 1e-300)).T


def _moved_means(program: Program, solutions: dict[Step, Array], needed: Array) -> Array:
    """The means under a batch of solutions. Those that are not `needed` keep their estimates."""
    means = [mean for answer in program.answers for mean in answer.means.values()]
    state = State(solutions=solutions)
    found = np.repeat(program.estimate, state.batch, axis=0)
    for column in np.flatnonzero(needed):
        for step in means[column].lineage:
            if isinstance(step, Average) and step not in solutions:
                values = np.broadcast_to(_on_typical_rows(step, state), (state.batch, 1)).reshape(-1, len(_CORNERS))
                solutions[step] = step.estimate + (values - values.mean(axis=1, keepdims=True)).reshape(-1, 1)
        found[:, column] = np.ravel(means[column].value(Scope(state, program.sample.table)))
    return found


def _on_typical_rows(average: Average, state: State) -> Array:
    table = average.distinct_rows
    if table.size > _MOST_ROWS and not table.at_means:
        table = table.cached(_typical_rows, lambda: _typical_rows(average))
    scope = Scope(state, table)
    weights = table.weights[None] * (1 if average.weights is None else average.weights.value(scope))
    return weighted_mean(np.atleast_2d(average.quantity.value(scope)), weights)


def _typical_rows(average: Average) -> Table:
    """The rows at evenly spaced quantiles of what is averaged, so that their order in the table does not matter."""
    table = average.distinct_rows
    order = np.argsort(np.broadcast_to(average.quantity.value(Scope(State(), table)), (1, table.size))[0])
    reached = np.cumsum(table.weights[order])
    chosen = order[np.searchsorted(reached, (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * reached[-1])]
    return scattered_block(table, chosen, np.ones(_MOST_ROWS))


def pooled_skew(skews: list[Skew], within: Array) -> Skew:
    """The mean skew of several imputed tables. `within` is the share of each row's variance that they have alone."""
    first, second, product = np.mean(skews, axis=0)
    # What imputation adds is an error in the same coefficients, and it stretches both factors of the product.
    return Skew(first, second, np.nan_to_num(product / np.sqrt(within)))


def skewed_limits(centre: Array, error: Array, level: float, freedom: Array, skew: Skew | None) -> intervals.Limits:
    """Student's limits, or where there is skew the quantiles. A p-value is the level at which they reach the null."""
    limits = intervals.wald(centre, error, level, freedom)
    if skew is None:
        return limits
    tail = (1 - level) / 2
    for row in np.flatnonzero((np.abs(skew.product) > _NEGLIGIBLE) & (error > 0) & np.isfinite(centre)):
        first, second, product = (each[row] for each in skew)
        # The error with its sign turned is of the same kind, so each side is a lower tail.
        lower, upper = (_Errors(first, second, sign * product, freedom[row]) for sign in (1, -1))
        limits.low[row] = centre[row] + error[row] * lower.quantile(tail)
        limits.high[row] = centre[row] - error[row] * upper.quantile(tail)
        distance = centre[row] / error[row]
        limits.p_value[row] = min(2 * lower.below(-distance), 2 * upper.below(distance), 1)
    return limits


class _Errors:
    """The distribution of αx + βy + κxy + γe, where x, y and e are jointly Student's and α² + β² + γ² = 1.

    Given y, it is Student's with one more degree of freedom.
    """

    def __init__(self, first: float, second: float, product: float, freedom: float) -> None:
        self._freedom = freedom = min(freedom, 1e7)
        # The integrand has a step where the slope in x changes sign, so that is put midway between two nodes.
        nodes = _GRID + (np.arcsinh(-first / product) + _SPACING / 2) % _SPACING
        y = np.sinh(nodes)
        weights = np.cosh(nodes) * np.exp(-(freedom + 1) / 2 * np.log1p(y**2 / freedom))
        y, weights = y[weights > 1e-16], weights[weights > 1e-16]
        variance = (first + product * y) ** 2 + max(1 - first**2 - second**2, 0)
        self._centres, self._weights = second * y, weights / weights.sum()
        self._scales = np.sqrt(variance * (freedom + y**2) / (freedom + 1))

    def below(self, value: float) -> float:
        return float(self._weights @ special.stdtr(self._freedom + 1, (value - self._centres) / self._scales))

    def quantile(self, tail: float) -> float:
        plain = special.stdtrit(self._freedom, tail)

        @cache
        def excess(value: float) -> float:
            """On Student's own scale it is nearly straight, and its root is found in a few steps."""
            return float(special.stdtrit(self._freedom, np.clip(self.below(value), 1e-15, 1 - 1e-15)) - plain)

        reach = 2 * abs(excess(plain)) + 1e-6
        while excess(plain - reach) > 0 or excess(plain + reach) < 0:
            reach *= 2
        return float(optimize.brentq(excess, plain - reach, plain + reach, xtol=1e-8))
