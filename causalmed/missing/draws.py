"""One step of the chained equations: draw a regression's parameters, and then the values that are missing.

statsmodels' imputer draws from NumPy's global generator and has no model for categories, so these are ours.
Each takes a design matrix of all the rows, as `with_intercept` gives it, and the rows that are `known`.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from causalmed.core.arrays import Array
from causalmed.models.families.base import Family, expit
from causalmed.models.families.binary import Logistic
from causalmed.models.families.categorical import Multinomial
from causalmed.models.fitting.likelihood import Likelihood
from causalmed.models.fitting.newton import Solver
from causalmed.models.matrices import SparseMatrix
from causalmed_graphs.errors import FitError

# A normal prior of standard deviation 5 on each scaled slope. It is too weak to move a determined fit, but gives
# proper draws under collinearity and perfect prediction (after Gelman and others 2008).
_PRIOR_PRECISION = 1 / 5**2
_DONORS = 5
_FURTHEST = 10
_FEWEST_FOR_OWN_VARIANCE = 20

Design: TypeAlias = Array | SparseMatrix


def standardised(columns: Array) -> Array:
    """The (columns, rows) centred, each with the spread of a balanced 0 or 1. A constant one becomes zeros."""
    means, low, high = columns.mean(axis=1), columns.min(axis=1), columns.max(axis=1)
    centred = columns - means[:, None]
    spread = 2 * np.sqrt(np.vecdot(centred, centred) / centred.shape[1])
    # A rare indicator keeps its unit step, or the prior would hardly hold its coefficient.
    for k in np.flatnonzero(np.isclose((spread / 2) ** 2, (high - means) * (means - low), rtol=1e-9, atol=0)):
        spread[k] = high[k] - low[k]  # Only a column with two values has this largest possible variance.
    centred /= np.where(spread > 1e-12 * np.maximum(high, -low), spread, np.inf)[:, None]
    return centred


def with_intercept(columns: Sequence[Array], indicators: sparse.csr_array | None = None) -> Design:
    """An intercept and those of the standardised columns that vary; then any `indicators`, centred."""
    dense = np.array([np.ones(len(columns[0])), *(column for column in columns if column.any())]).T
    if indicators is None:
        return dense
    centring = np.eye(dense.shape[1] + indicators.shape[1])
    centring[0, dense.shape[1] :] = -indicators.sum(axis=0) / len(dense)
    return SparseMatrix(dense, indicators, centring)


def draw_normal(x: Design, y: Array, known: Array, groups: Array, rng: np.random.Generator) -> Array:
    """Bayesian linear regression, in which each of the `groups` has its own residual variance."""
    _, drawn, deviation = _linear_posterior(x, y, known, groups, rng)
    missing = np.flatnonzero(~known)
    return (x @ drawn)[missing] + deviation[missing] * rng.standard_normal(len(missing))


def draw_matched(x: Design, y: Array, known: Array, groups: Array, rng: np.random.Generator) -> Array:
    """Predictive mean matching: the value of one of the known rows whose predictions are nearest."""
    fitted, drawn, _ = _linear_posterior(x, y, known, groups, rng)
    predicted, wanted = _rows(x, known) @ fitted, _rows(x, ~known) @ drawn
    order = np.argsort(predicted)
    ranked, size = predicted[order], min(_DONORS, len(order))
    start = np.clip(np.searchsorted(ranked, wanted) - size, 0, max(len(order) - 2 * size, 0))
    window = start[:, None] + np.arange(min(2 * size, len(order)))
    nearest = np.argsort(np.abs(ranked[window] - wanted[:, None]), axis=1)
    rows = np.arange(len(wanted))
    chosen = ranked[window[rows, nearest[rows, rng.integers(size, size=len(rows))]]]
    # Where many rows share a prediction, as with categorical predictors, any of them may be the donor.
    tie = 1e-10 * np.ptp(ranked)
    first, last = np.searchsorted(ranked, chosen - tie, "left"), np.searchsorted(ranked, chosen + tie, "right")
    return y[known][order[rng.integers(first, last)]]


def draw_category(x: Design, y: Array, known: Array, levels: int, rng: np.random.Generator) -> Array:
    """Logistic or multinomial regression."""
    family = Logistic() if levels == 2 else Multinomial()
    mode, error = _Posterior(family, _rows(x, known), y[known], levels).mode_and_error(rng)
    predictors = (mode + error).reshape(levels - 1, -1) @ _rows(x, ~known).T
    reached = np.cumsum(family.probabilities(list(predictors))[:-1], axis=0)
    return (reached < rng.random(np.sum(~known))).sum(axis=0).astype(float)


def draw_successes(x: Design, y: Array, known: Array, trials: Array, rng: np.random.Generator) -> Array:
    """Binomial regression, so that no row has more successes than trials."""
    posterior = _Posterior(Logistic(), _rows(x, known), y[known] / trials[known], 2, trials[known])
    mode, error = posterior.mode_and_error(rng)
    return rng.binomial(trials[~known].astype(int), expit(_rows(x, ~known) @ (mode + error))).astype(float)


def draw_from_family(x: Design, y: Array, known: Array, family: Family, rng: np.random.Generator) -> Array:
    """A regression of counts or of positive values, in the family that the analysis will fit."""
    mode, error = _Posterior(family, _rows(x, known), y[known], 0).mode_and_error(rng)
    width, rows, dispersion = x.shape[1], int(np.sum(known)), []
    if family.dispersion_name is not None:
        mean, freedom = family.mean([_rows(x, known) @ mode[:width]]), rows - width
        spread = family.spread(y[known], mean).mean() * freedom / rng.chisquare(freedom)
        dispersion = [family.dispersion(spread, rows / freedom)]
        if (squares := family.covariance_scale(y[known], mean)) is not None:
            error *= np.sqrt(squares.sum() / freedom)
    drawn = mode + error
    # Far from the known rows, a log link could ask for values of any size.
    predictor = np.minimum(_rows(x, ~known) @ drawn[:width], np.log(_FURTHEST * y[known].max()))
    return family.quantile(rng.random(len(predictor)), [predictor, *drawn[width:], *dispersion]).ravel()


def _rows(x: Design, chosen: Array) -> Design:
    rows = np.flatnonzero(chosen)
    return x[rows] if isinstance(x, SparseMatrix) else x.T.take(rows, axis=1).T


def _prior(size: int) -> Array:
    return np.r_[0, np.full(size - 1, _PRIOR_PRECISION)]


def _linear_posterior(
    x: Design, y: Array, known: Array, groups: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The fitted coefficients, a draw of them, and a draw of each row's residual standard deviation."""
    rows, x_known, prior = np.flatnonzero(known), _rows(x, known), _prior(x.shape[1])
    y_known, own = y[rows], groups[rows]
    gram = x_known.gram(np.ones(len(rows))) if isinstance(x_known, SparseMatrix) else x_known.T @ x_known
    factor = cho_factor(gram + np.diag(prior), check_finite=False)
    fitted = cho_solve(factor, y_known @ x_known, check_finite=False)

    occurs = np.bincount(groups) > 0
    counts = np.bincount(own, minlength=len(occurs))
    if counts[occurs].min() < _FEWEST_FOR_OWN_VARIANCE:
        groups, own, counts = np.zeros_like(groups), np.zeros_like(own), counts.sum(keepdims=True)
    squares = np.bincount(own, (y_known - x_known @ fitted) ** 2, len(counts))
    freedom = np.maximum(counts * (1 - x.shape[1] / len(rows)), 1)
    deviation = np.sqrt(squares / rng.chisquare(freedom))[groups]

    # Refitting to perturbed values is an exact draw from the posterior.
    noise = (deviation[rows] * rng.standard_normal(len(rows))) @ x_known
    noise += np.sqrt(prior) * deviation.mean() * rng.standard_normal(len(prior))
    return fitted, fitted + cho_solve(factor, noise, check_finite=False), deviation


class _Posterior(Likelihood):
    def __init__(self, family: Family, x: Design, y: Array, levels: int, weights: Array | None = None) -> None:
        super().__init__(family, x, y[None], None, levels)
        self._weights = np.ones((1, len(y))) if weights is None else weights[None]
        extras = np.full(len(family.extras(levels)), _PRIOR_PRECISION)
        self._prior = np.r_[np.tile(_prior(x.shape[1]), family.predictors(levels)), extras]

    def mode_and_error(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mode, and a draw from the normal approximation to the parameters' distance from it."""
        solver = Solver(self, self._weights)
        mode = solver.full_fit.params
        if not np.isfinite(mode).all():
            raise FitError("An imputation model did not converge. Look for extreme values, or merge rare categories.")
        root = np.linalg.cholesky(solver.information)
        return mode[0], solve_triangular(root, rng.standard_normal(len(root)), lower=True, trans="T")

    def derivatives(self, params: Array, weights: Array, response: Array | None) -> tuple[Array, Array]:
        gradient, information = super().derivatives(params, weights, response)
        return gradient - self._prior * params, information + np.diag(self._prior)

    def objective(self, params: Array, weights: Array, response: Array | None) -> Array:
        return super().objective(params, weights, response) - params**2 @ self._prior / 2
