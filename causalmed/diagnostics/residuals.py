"""A fit's residuals, in the form that the score tests take."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from causalmed.core.arrays import Floats, Positions, square_root
from causalmed.diagnostics.refit import Refit, WorkingModel
from causalmed.diagnostics.score_tests import Residuals, standardised
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.cluster_means import Averager
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.matched import MatchedFit
from causalmed.engine.fits.regression import LinearFit, Regression
from causalmed.models.families.base import Theta
from causalmed.models.families.survival import Survival
from causalmed.models.fitting.conditional import ConditionalEquations
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table

_MANY_LEVELS = 30
# In standard errors.
_STEP = 1e-3


def by_row(values: Floats, fit: LinearFit) -> Floats:
    """A (1, rows) or (1, 1) quantity as (rows,)."""
    return np.broadcast_to(values, (1, fit.table.size))[0]


def weights_of(fit: LinearFit) -> Floats:
    weights = by_row(fit.row_weights(State()), fit)
    return weights / weights.mean()


def averager(table: Table, refit: Refit) -> Averager:
    clusters = refit.sample.clusters
    assert clusters is not None
    return table.cached(Averager, lambda: Averager(table, clusters))


def cluster_means(columns: Floats, table: Table, refit: Refit) -> Floats:
    """Each row's cluster's means of these (columns, rows)."""
    over = averager(table, refit)
    return over.by_cluster(columns.T)[over.clusters[table.owners]].T


def own_columns(fit: LinearFit) -> tuple[Floats, Positions | None]:
    """The model's columns, and the groups that stand for its strata or for a category of many levels."""
    if isinstance(fit, HazardFit) and len(fit.strata) > 1:
        return standardised(fit.columns()[0].T), fit.stratum(fit.table)
    terms, table = fit.spec.formula.terms, fit.table
    for term in terms:
        if len(term) == 1 and not term[0].computed and len(table.variables[term[0].text].levels or ()) > _MANY_LEVELS:
            others = Design(Formula(tuple(each for each in terms if each != term)), table)
            return standardised(others.matrix(table).T), table.columns[term[0].text].astype(np.intp)
    return standardised(fit.columns()[0].T), None


def mean_residuals(model: WorkingModel) -> list[Residuals]:
    """For each of its fits, one set for each linear predictor that the model's formula gives its terms to."""
    return [each for fit in model.linear_fits for each in _of_fit(fit, model.refit.sample.clusters)]


def _of_fit(fit: LinearFit, clusters: Positions | None) -> Iterator[Residuals]:
    (columns, groups), weights = own_columns(fit), weights_of(fit)
    if isinstance(fit, HazardFit):
        left, expected = martingale(fit, np.inf)
        yield Residuals(fit.table, left, expected, weights, columns, groups)
    elif isinstance(fit, MatchedFit):
        equations = fit.solver.equations
        assert clusters is not None and isinstance(equations, ConditionalEquations)
        left = equations.residuals(fit.estimate).ravel()
        chance = np.maximum(fit.table.columns[fit.spec.variable.name] - left, 0)
        yield Residuals(fit.table, left, chance, weights, columns, clusters[fit.table.owners], dispersion=1.0)
    else:
        theta = fit.fitted()
        y = fit.follow_up if fit.family.kind == "survival" else fit.observed
        scores, information = fit.family.derivatives(y, theta).scores, fit.family.expected_information(y, theta)
        for k in range(fit.family.predictors(fit.levels) if fit.family.kind == "categorical" else 1):
            own = by_row(scores[k], fit), np.maximum(by_row(information[k, k], fit), 0)
            earlier = _earlier_fit(fit, theta, k) if fit.spec.response else None
            yield Residuals(fit.table, *own, weights, columns, groups, earlier_fit=earlier)


def _earlier_fit(fit: LinearFit, theta: Theta, predictor: int) -> tuple[Floats, Floats]:
    """An imputed response has no noise of its own. All of its error comes from the models that imputed it."""
    assert fit.spec.response is not None

    def scores(state: State) -> Floats:
        return fit.family.derivatives(fit.response(Scope(state, fit.table)), theta).scores[predictor]

    influences, slopes = [], []
    for step in fit.spec.response.lineage:
        if not isinstance(step, Regression):
            raise NotImplementedError("its response comes from a model that has no scores")
        influence = step.influence()
        directions = square_root(influence.T @ influence)
        slopes.append((scores(State(perturbations={step: _STEP * directions})) - scores(State())) / _STEP)
        influences.append(influence @ np.linalg.pinv(directions))
    return np.hstack(influences), np.vstack(slopes)


def martingale(fit: LinearFit, until: float) -> Floats:
    """Each row's events less those that the model expects by this time, and its information, (2, rows)."""
    y, theta, family = fit.follow_up, fit.fitted(), fit.family
    assert isinstance(family, Survival)
    entry, stop = np.minimum(y.start, until), np.minimum(y.time, until)
    events = (y.event > 0) & (y.time <= until)
    if isinstance(fit, HazardFit):
        expected = sum(_expected_in_period(fit, theta, *period) for period in pairwise(fit.edges(0, until)))
    else:
        expected = family.cumulative_hazard(stop, theta) - family.cumulative_hazard(entry, theta)
    expected = by_row(np.asarray(expected), fit)
    return np.array([events - expected, (stop - entry) / y.time.mean() if family.hazard_differences else expected])


def _expected_in_period(fit: HazardFit, theta: Theta, opens: float, closes: float) -> Floats:
    y, gain = fit.follow_up, np.empty(fit.table.size)
    start, stop = (np.clip(time, opens, closes) for time in (y.start, y.time))
    for rows, times, hazard, spared in fit.table.cached((fit, "baselines"), lambda: list(_baselines(fit))):
        at_start, at_stop = (hazard[np.searchsorted(times, time[rows], side="right") - 1] for time in (start, stop))
        gain[rows] = at_stop - at_start - spared * ((y.time[rows] > opens) & (y.time[rows] <= closes))
    return fit.family.with_baseline(gain, fit.predictor(theta, opens), stop - start)


def _baselines(fit: HazardFit) -> Iterator[tuple[Positions, Floats, Floats, Floats]]:
    """For each stratum: its rows, its times, the baseline hazard at those, and how much of it each row is spared."""
    y, strata = fit.follow_up, np.broadcast_to(fit.stratum(fit.table), fit.table.size)
    for stratum in fit.strata.values():
        rows = np.flatnonzero(strata == stratum)
        entries = () if y.entry is None else y.entry[rows]
        times, position = np.unique(np.concatenate([y.time[rows], entries, fit.change_times, [0]]), return_inverse=True)
        hazard = fit.equations.baseline(fit.estimate, fit.solver.weights, stratum, times)[0]
        leaves, events = position[: len(rows)], (y.event[rows] > 0) & fit.family.hazard_ratios & fit.spec.efron
        # By Efron's rule, a tied event is at risk for only part of the step that it shares.
        tied = np.maximum(np.bincount(leaves, events)[leaves], 1)
        yield rows, times, hazard, events * (hazard[leaves] - hazard[leaves - 1]) * (tied - 1) / (2 * tied)
