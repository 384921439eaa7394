"""A draw of a regression's parameters, from the normal approximation to their posterior."""

from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.models.fitting.gram import Gram
from causalmed.models.fitting.newton import Equations, Solver
from causalmed.models.matrices import Matrix, SparseMatrix, times_by_column
from causalmed_graphs.errors import FitError

# The prior is worth this many rows. That is too little to move a determined fit, but it keeps the parameters finite
# under perfect prediction (after Gelman and others 2008).
_PRIOR_ROWS = 1.0
# From one pass to the next a fit moves little. A Newton step this short, in one row's standard deviations, is enough.
_SHORT_STEP = 0.1


class Posterior(NamedTuple):
    mode: Floats
    #: The prior's centre and precision.
    centre: Floats
    precision: Floats

    @classmethod
    def before(cls, equations: Equations, weights: Floats) -> "Posterior":
        """Before any fit."""
        information = equations.derivatives(equations.start, weights, None)[1][0]
        return cls(equations.start, equations.start, _PRIOR_ROWS * np.abs(np.diag(information)) / weights.shape[1])

    def refitted(
        self, equations: Equations, weights: Floats, rng: np.random.Generator, name: str
    ) -> tuple["Posterior", Floats]:
        """The posterior given these equations, and a draw from it, (1, parameters)."""
        penalised = _Penalised(equations, self)
        gradient, (information,) = penalised.derivatives(self.mode, weights, None)
        step = np.linalg.solve(information, gradient[0])
        mode, length = self.mode + step, np.abs(step) * np.sqrt(self.precision / _PRIOR_ROWS)
        if not (equations.quadratic or length.max() < _SHORT_STEP * np.sqrt(weights.mean())):
            solver = Solver(penalised, weights)
            mode, information = solver.full_fit.params, solver.information
        if not np.isfinite(mode).all():
            raise FitError(
                f"The model of {name!r} did not converge while imputing. Look for extreme values, or merge rare "
                "categories."
            )
        # A step along randomly weighted scores has the sandwich's covariance, whatever the family and the weights.
        rows, size = weights.shape[1], len(step)
        noise = rng.standard_normal(rows) * weights[0] * np.sqrt(rows / max(rows - size, 1))
        return self._replace(mode=mode), mode + np.linalg.solve(information, noise @ equations.scores(mode, weights))


class _Penalised(Equations):
    def __init__(self, equations: Equations, posterior: Posterior) -> None:
        self._equations, self._posterior, self.quadratic = equations, posterior, equations.quadratic

    @property
    def start(self) -> Floats:
        return self._posterior.mode

    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        _, centre, precision = self._posterior
        gradient, information = self._equations.derivatives(params, weights, response)
        return gradient - precision * (params - centre), information + np.diag(precision)

    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        _, centre, precision = self._posterior
        return self._equations.objective(params, weights, response) - (params - centre) ** 2 @ precision / 2

    def scores(self, params: Floats, weights: Floats) -> Floats:
        return self._equations.scores(params, weights)


def whitening(x: Matrix) -> Floats:
    """The T for which xT is an intercept and uncorrelated columns of variance 1. It drops any that are collinear.

    The prior then depends on neither the columns' units nor their order.
    """
    means = x.mean(axis=0)[1:]
    if isinstance(x, SparseMatrix):
        covariance = x.gram(np.ones(len(x)))[1:, 1:] / len(x) - np.outer(means, means)
    else:
        covariance = Gram(np.asarray(x)[:, 1:] - means)(np.ones((1, len(x))))[0] / len(x)
    varies = np.diag(covariance) > 1e-13 * means**2
    scale = varies / np.sqrt(np.where(varies, np.diag(covariance), 1))
    variances, directions = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = variances > 1e-10
    slopes = scale[:, None] * directions[:, kept] / np.sqrt(variances[kept])
    return np.block([[np.ones((1, 1)), -means[None] @ slopes], [np.zeros((len(slopes), 1)), slopes]])


def whitened(x: Matrix, basis: Floats) -> Matrix:
    return x.times(basis) if isinstance(x, SparseMatrix) else times_by_column(np.asarray(x), basis)
