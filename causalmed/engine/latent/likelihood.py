"""How likely a model makes each row's own response, which is the evidence that it gives about an unseen value."""

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.hazards import Baseline, HazardFit
from causalmed.engine.fits.regression import Fit

_KNOTS = 8


class RowLikelihood:
    """It is evaluated on the fit's own rows, in which some columns may have other values."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        #: The steps that it reads.
        self.steps: tuple[Step, ...] = fit.distribution_steps

    def log(self, scope: Scope) -> Array:
        """(batch, rows), up to a constant in each row."""
        fit = self.fit
        observed = fit.follow_up if fit.family.kind == "survival" else fit.response(scope)
        return fit.family.log_density(observed, fit.distribution(scope, {}))


class CoxLikelihood(RowLikelihood):
    """The baseline hazard is free at a few times. Between them it keeps the shape of its estimate."""

    def __init__(self, fit: HazardFit) -> None:
        super().__init__(fit)
        time, event, _ = fit.follow_up
        knots = np.unique(np.quantile(time[event > 0], np.arange(1, _KNOTS + 1) / _KNOTS, method="higher"))
        self._baseline = Baseline(fit, knots)
        self.steps = (fit, self._baseline)
        #: Each row's cumulative baseline hazard is the baseline's solution times its column of these.
        self._shares = np.zeros((len(fit.strata), len(knots), len(time)))
        stratum = np.broadcast_to(fit.stratum(fit.table), len(time))
        for number, at_knots in enumerate(self._baseline.estimate.reshape(len(fit.strata), -1)):
            rows = stratum == number
            hazard = fit.equations.baseline(fit.estimate, fit.row_weights(State()), number, time[rows])[0]
            place = np.interp(hazard, [0, *at_knots], np.arange(-1, len(knots)))
            self._shares[number][:, rows] = np.maximum(1 - np.abs(place - np.arange(len(knots))[:, None]), 0)

    def log(self, scope: Scope) -> Array:
        hazard = scope.state.of(self._baseline) @ self._shares.reshape(-1, self.fit.table.size)
        eta = self.fit.theta(scope, {})[0]
        return np.asarray(self.fit.follow_up.event * eta - hazard * np.exp(eta))


def row_likelihood(fit: Fit) -> RowLikelihood:
    return CoxLikelihood(fit) if isinstance(fit, HazardFit) else RowLikelihood(fit)
