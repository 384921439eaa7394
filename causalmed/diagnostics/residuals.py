"""A fit's residuals, in the form that the score tests take."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from causalmed.core.arrays import Array, square_root
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.score_tests import PRECISION, Residuals, standardised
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


def at_fit(fit: LinearFit) -> Scope:
    return Scope(State(), fit.table)


def by_row(values: Array, fit: LinearFit) -> Array:
    """A (1, rows) or (1, 1) quantity as (rows,)."""
    return np.broadcast_to(values, (1, fit.table.size))[0]


def weights_of(fit: LinearFit) -> Array:
    weights = by_row(fit.row_weights(State()), fit)
    return weights / weights.mean()


def averager(table: Table, refit: Refit) -> Averager:
    clusters = refit.sample.clusters
    assert clusters is not None
    return table.cached(Averager, lambda: Averager(table, clusters))


def cluster_means(columns: Array, table: Table, refit: Refit) -> Array:
    """Each row's cluster's means of these (columns, rows)."""
    over = averager(table, refit)
    return over.by_cluster(columns.T)[over.clusters[table.owners]].T


def own_columns(fit: LinearFit) -> tuple[Array, Array | None]:
    """The model's columns, and the groups that stand for its strata or for a category of many levels."""
    if isinstance(fit, HazardFit) and len(fit.strata) > 1:
        return standardised(fit.columns()[0].T), fit.stratum(fit.table)
    terms, table = fit.spec.formula.terms, fit.table
    for term in terms:
        if len(term) == 1 and not term[0].computed and len(table.variables[term[0].text].levels or ()) > _MANY_LEVELS:
            others = Design(Formula(tuple(each for each in terms if each != term)), table)
            return standardised(others.matrix(table).T), table.columns[term[0].text].astype(np.intp)
    return standardised(fit.columns()[0].T), None


def mean_residuals(fit: LinearFit, clusters: Array | None) -> list[Residuals]:
    """One set for each linear predictor that the model's formula gives its terms to."""
    (columns, groups), weights = own_columns(fit), weights_of(fit)
    if isinstance(fit, HazardFit):
        return [Residuals(fit.table, *martingale(fit, np.inf), weights, columns, groups)]
    if isinstance(fit, MatchedFit):
        equations = fit.solver.equations
        assert clusters is not None and isinstance(equations, ConditionalEquations)
        left = equations.residuals(fit.estimate).ravel()
        chance = np.maximum(fit.table.columns[fit.spec.variable.name] - left, 0)
        return [Residuals(fit.table, left, chance, weights, columns, clusters[fit.table.owners], dispersion=1.0)]
    theta = fit.theta(at_fit(fit), {})
    y = fit.follow_up if fit.family.kind == "survival" else fit.response(at_fit(fit))
    scores, information = fit.family.derivatives(y, theta).scores, fit.family.expected_information(y, theta)
    count = fit.family.predictors(fit.levels) if fit.family.kind == "categorical" else 1
    return [
        Residuals(
            fit.table,
            by_row(scores[k], fit),
            np.maximum(by_row(information[k, k], fit), 0),
            weights,
            columns,
            groups,
            earlier_fit=_earlier_fit(fit, theta, k) if fit.spec.response else None,
        )
        for k in range(count)
    ]


def _earlier_fit(fit: LinearFit, theta: Theta, predictor: int) -> tuple[Array, Array]:
    """An imputed response has no noise of its own. All of its error comes from the models that imputed it."""
    assert fit.spec.response is not None

    def scores(state: State) -> Array:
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


def martingale(fit: LinearFit, until: float) -> tuple[Array, Array]:
    """Each row's events less those that the model expects by this time, and its information."""
    y, theta, family = fit.follow_up, fit.theta(at_fit(fit), {}), fit.family
    assert isinstance(family, Survival)
    entry, stop = np.zeros(len(y.time)) if y.entry is None else np.minimum(y.entry, until), np.minimum(y.time, until)
    events = (y.event > 0) & (y.time <= until)
    if isinstance(fit, HazardFit):
        expected = sum(_expected_in_period(fit, theta, *period) for period in pairwise(fit.edges(0, until)))
    else:
        expected = family.cumulative_hazard(stop, theta) - family.cumulative_hazard(entry, theta)
    expected = by_row(np.asarray(expected), fit)
    return events - expected, (stop - entry) / y.time.mean() if family.hazard_differences else expected


def _expected_in_period(fit: HazardFit, theta: Theta, opens: float, closes: float) -> Array:
    y, gain = fit.follow_up, np.empty(fit.table.size)
    start, stop = (np.clip(time, opens, closes) for time in (0 * y.time if y.entry is None else y.entry, y.time))
    for rows, times, hazard, spared in fit.table.cached((fit, "baselines"), lambda: list(_baselines(fit))):
        at_start, at_stop = (hazard[np.searchsorted(times, time[rows], side="right") - 1] for time in (start, stop))
        gain[rows] = at_stop - at_start - spared * ((y.time[rows] > opens) & (y.time[rows] <= closes))
    return fit.family.with_baseline(gain, fit.predictor(theta, opens), stop - start)


def _baselines(fit: HazardFit) -> Iterator[tuple[Array, Array, Array, Array]]:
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


def stacked(
    fit: LinearFit, pair: Sequence[tuple[Array, Array]], *, own_intercepts: bool, dispersion: float | None = None
) -> Residuals:
    """Two sets of scores and information, such as early and late ones, that share the same coefficients."""
    scores, information = (np.concatenate(parts) for parts in zip(*pair, strict=True))
    once, groups = own_columns(fit)
    columns = np.tile(once, 2)
    if own_intercepts:
        columns = np.vstack([columns, opposed(np.ones((1, fit.table.size)))])
    groups = None if groups is None else np.tile(groups, 2)
    return Residuals(fit.table, scores, information, np.tile(weights_of(fit), 2), columns, groups, dispersion)


def opposed(columns: Array) -> Array:
    """For `stacked` residuals, the columns whose coefficients are the differences between the two sets."""
    return np.hstack([-columns, columns], dtype=PRECISION)
