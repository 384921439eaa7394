"""A latent value's distribution in each row, for a model that is curved in it or is not normal.

It is the value's own model, times the likelihood of its score, times the likelihood of the model that holds it. Each
row is repeated at a few values, and weighted by their chances. The model is then an ordinary weighted fit, and the
chances in turn rest on it: where the two agree is the maximum of its likelihood, with the latent values integrated
out (Dempster, Laird and Rubin 1977). The values follow each row's distribution (Naylor and Smith 1982).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, block_size
from causalmed.core.limits import check_memory
from causalmed.core.notices import collecting
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.hazards import Baseline, HazardFit
from causalmed.engine.fits.periods import plain_fit
from causalmed.engine.fits.regression import Fit, Regression
from causalmed.engine.fits.specification import Specification
from causalmed.engine.latent.measuring import Measuring, refuse_tracing, standard_errors
from causalmed.models.families.base import normal_rule
from causalmed.models.table import Table
from causalmed_graphs.errors import FitError, listing

# The values of each latent node, by how many nodes there are. With more nodes, all share a number of Sobol points.
_VALUES, _POINTS = {1: 7, 2: 5, 3: 4, 4: 3}, 128
_MOST_ROUNDS = 40
# A move of this many standard errors is the last.
_SETTLED = 0.05
# The most of a parameter's information that Newton's method takes to be missing, until it is near the solution.
_MOST_MISSING = 0.9
# A Cox model's baseline hazard is free at so many times. Between them it keeps the shape of its estimate.
_KNOTS = 8


class _WeightedFit:
    """The model on repeated rows with given chances. Its parameters are those of all that its likelihood reads."""

    def __init__(self, fit: Regression, chances: Floats) -> None:
        self._fit, self._chances, self._steps = fit, chances, fit.distribution_steps
        if isinstance(fit, HazardFit):
            baseline, self._shares = _baseline_at_knots(fit)
            self._steps = (fit, baseline)
        self.estimate = np.hstack([step.estimate for step in self._steps])
        by_value = np.hstack([np.asarray(step.influence()) for step in self._steps])
        #: Each row's influence, if the chances were known.
        self.influence = by_value.reshape(*chances.shape[1:], -1).sum(axis=0)
        self.errors = standard_errors(self.influence, self.estimate)

    def _solutions(self, params: Floats) -> dict[Step, Floats]:
        ends = np.cumsum([step.estimate.shape[1] for step in self._steps])
        return dict(zip(self._steps, np.split(params, ends[:-1], axis=1), strict=True))

    def chances(self, params: Floats, table: Table, prior: Floats) -> Floats:
        """Of each row's values, (batch, values, rows), from the log of what they were before the response was seen."""
        fit, scope = self._fit, Scope(State(solutions=self._solutions(params)), table)
        if isinstance(fit, HazardFit):
            eta, hazard = fit.theta(scope, {})[0], scope.state.of(self._steps[1]) @ self._shares
            log: Floats = fit.follow_up.event * eta - hazard * np.exp(eta)
        else:
            log = _log_density(fit, scope)
        return _normalised(prior + log.reshape(len(log), *prior.shape[1:]))

    def refit(self, params: Floats, table: Table, prior: Floats, counts: Floats | float = 1.0) -> Floats:
        """One step of EM, in which each row counts so many times."""
        multipliers = self.chances(params, table, prior) / self._chances * counts
        batch = len(multipliers)
        state = State(multipliers.reshape(batch, -1), solutions=self._solutions(params))
        return np.hstack([step.solve(state) for step in self._steps])

    def missing_information(self, table: Table, prior: Floats) -> Floats:
        """The slopes of a step of EM, (parameters, parameters)."""
        lengths, size = 1e-2 * self.errors, block_size(table.size)
        points = self.estimate + np.vstack([0 * lengths, np.diag(lengths)])
        moved = np.vstack([self.refit(each, table, prior) for each in np.split(points, range(size, len(points), size))])
        return np.asarray((moved[1:] - moved[0]) / lengths[:, None])


class Posterior(Step, Quantity):
    """The chance of each repeated row of `table`. Its solution is the parameters at which the chances are taken."""

    model_based = rowwise = False

    def __init__(self, spec: Specification, latent: Mapping[str, Measuring], own_models: Sequence[Fit]) -> None:
        self._spec, self._latent, self._own_models, self.steps = spec, latent, own_models, (self,)
        self.needs = (*latent.values(), *(step for fit in own_models for step in fit.distribution_steps))
        self.people = spec.table.size
        size = len(_rule(len(latent))[0]) * spec.table.size
        what = f"The model {spec.name!r}, at each value of {listing(latent)},"
        check_memory(size * (20 + 4 * len(spec.table.columns)), what, "Use fewer latent nodes or rows.")
        # The fit that the result keeps says whatever there is to say.
        with collecting(repeat=False):
            self._find_values()

    def _find_values(self) -> None:
        """Move the values to each row's distribution and the parameters to their solution, until both stay."""
        rows = self._spec.table
        scores = [step.scores(State(), rows) for step in self._latent.values()]
        centres: Floats = np.vstack([each.values for each in scores]).T
        spreads: Floats = np.sqrt(np.vstack([each.errors for each in scores])).T[:, :, None] * np.eye(len(scores))
        points = _rule(len(scores))[0]
        repeated = rows.take(np.tile(np.arange(rows.size), len(points)))
        params = None
        for _ in range(_MOST_ROUNDS):
            values = centres + np.einsum("njk,vk->vnj", spreads, points)
            self.table = repeated.with_columns({name: values[..., k].ravel() for k, name in enumerate(self._latent)})
            prior = self._log_prior(State())
            chances = _normalised(prior) if params is None else self._fit.chances(params, self.table, prior)
            # Each repeated row stands for itself here, so that multipliers can change its chance.
            apart = replace(self.table, weights=repeated.weights * chances.ravel(), rows=None, sample_size=chances.size)
            self._fit: _WeightedFit = _WeightedFit(plain_fit(replace(self._spec, table=apart, efron=False)), chances)
            missing, start = self._fit.missing_information(self.table, prior), self._fit.estimate
            if not np.isfinite(missing).all():
                break
            most, step = np.abs(np.linalg.eigvals(missing)).max(), self._fit.refit(start, self.table, prior) - start
            near = np.abs(step / self._fit.errors).max() < 1 and most < 0.995
            self._gain = np.linalg.inv(np.eye(len(missing)) - missing * (1 if near else min(1, _MOST_MISSING / most)))
            params = start + step @ self._gain
            centres, spreads, moved = _recentred(centres, spreads, self._fit.chances(params, self.table, prior)[0])
            if near and not moved and np.abs((params - start) / self._fit.errors).max() < _SETTLED:
                self.estimate = params
                return
        raise FitError(
            f"The model {self._spec.name!r} did not converge over the values of {listing(self._latent)}. Their errors "
            "may leave too little to fit it by. Use fewer terms, or more reliable measures."
        )

    def _log_prior(self, state: State) -> Floats:
        """The log chance of each value before the response is seen, up to a constant: (batch, values, rows)."""
        points, weights = _rule(len(self._latent))
        total = (np.log(weights) + np.square(points).sum(axis=1) / 2)[None, :, None]
        shape = (-1, len(points), self._spec.table.size)
        for name, step in self._latent.items():
            scores, errors = step.scores(state, self._spec.table)
            total = total - np.square(self.table.columns[name].reshape(shape) - scores[:, None]) / (2 * errors[:, None])
        for fit in self._own_models:
            total = total + _log_density(fit, Scope(state, self.table)).reshape(shape)
        return np.asarray(total)

    def solve(self, state: State) -> Floats:
        """Steps of EM, each lengthened by the information that is missing at the estimate."""
        refuse_tracing(state)
        params, prior = self.estimate, self._log_prior(state)
        counts = (state.weights(self._spec.table) / self._spec.table.weights)[:, None]
        for iteration in range(_MOST_ROUNDS):
            step = (self._fit.refit(params, self.table, prior, counts) - params) @ self._gain
            # A resample that lacks less information than the sample would otherwise overshoot for ever.
            params = params + step * (1 if iteration < 5 else 0.5)
            if not (unsettled := np.abs(step / self._fit.errors).max(axis=1) > _SETTLED).any():
                break
        return np.where(unsettled[:, None], np.nan, params)

    def influence(self) -> Floats:
        return self._spec.table.collect(self._fit.influence @ self._gain)

    def compute(self, scope: Scope) -> Floats:
        refuse_tracing(scope.state)
        chances = self._fit.chances(scope.state.of(self), self.table, self._log_prior(scope.state))
        return chances.reshape(len(chances), -1)

    def __repr__(self) -> str:
        return f"the chances of {len(_rule(len(self._latent))[0])} values of {', '.join(self._latent)} for each person"


def _log_density(fit: Fit, scope: Scope) -> Floats:
    """Of each row's own response."""
    observed = fit.follow_up if fit.family.kind == "survival" else fit.response(scope)
    return fit.family.log_density(observed, fit.distribution(scope, {}))


def _baseline_at_knots(fit: HazardFit) -> tuple[Baseline, Floats]:
    """The cumulative baseline hazard at a few times, and the (knots, rows) shares of them that give each row's own."""
    time, event, _ = fit.follow_up
    knots = np.unique(np.quantile(time[event > 0], np.arange(1, _KNOTS + 1) / _KNOTS, method="higher"))
    baseline, shares = Baseline(fit, knots), np.zeros((len(fit.strata), len(knots), len(time)))
    for stratum, at_knots in enumerate(baseline.estimate.reshape(len(fit.strata), -1)):
        rows = np.broadcast_to(fit.stratum(fit.table) == stratum, len(time))
        hazard = fit.equations.baseline(fit.estimate, fit.row_weights(State()), stratum, time[rows])[0]
        place = np.interp(hazard, [0, *at_knots], np.arange(-1, len(knots)))
        shares[stratum][:, rows] = np.maximum(1 - np.abs(place - np.arange(len(knots))[:, None]), 0)
    return baseline, shares.reshape(-1, len(time))


def _normalised(log: Floats) -> Floats:
    """No chance is quite 0, as a row of weight 0 would be taken to be absent."""
    return np.asarray(np.maximum(special.softmax(log, axis=1), 1e-30))


def _recentred(centres: Floats, spreads: Floats, chances: Floats) -> tuple[Floats, Floats, bool]:
    """Each row's mean and the root of its covariance, and whether they are far from those that placed its values."""
    points = _rule(centres.shape[1])[0]
    shift = chances.T @ points
    covariance = np.einsum("vn,vj,vk->njk", chances, points, points) - shift[:, :, None] * shift[:, None, :]
    # A distribution that falls between the values is not as narrow as it looks.
    root = np.linalg.cholesky(np.nan_to_num(0.9 * covariance) + 0.1 * np.eye(centres.shape[1]))
    far = (np.abs(shift) > 0.5) | (np.diagonal(root, axis1=1, axis2=2) < 0.7)
    return centres + np.einsum("njk,nk->nj", spreads, shift), spreads @ root, bool(far.mean() > 0.01)


@cache
def _rule(dimensions: int) -> tuple[Floats, Floats]:
    """Points, (points, dimensions), and their weights for independent standard normal variables."""
    if dimensions in _VALUES:
        nodes, weights = (np.array(list(product(each, repeat=dimensions))) for each in normal_rule(_VALUES[dimensions]))
        return nodes, weights.prod(axis=1)
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(dimensions, rng=0).random(_POINTS // 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half]), np.full(_POINTS, 1 / _POINTS)
