"""Whether a count varies as much as its family says, and has as many zeros."""

from functools import partial

import numpy as np

from causalmed.core.arrays import Array
from causalmed.diagnostics.evidence import Evidence, Points
from causalmed.diagnostics.refit import Refit, WorkingModel
from causalmed.diagnostics.residuals import at_fit, by_row, weights_of
from causalmed.diagnostics.score_tests import Test, by_unit, hotelling, least
from causalmed.diagnostics.shapes import has_shape, shape_matters
from causalmed.engine.fits.regression import Regression

_STEP, _MOST_SHOWN, _ROWS_SHOWN = 1e-3, 15, 2000


def count_shape(model: WorkingModel) -> list[Evidence]:
    fits = [fit for fit in model.fits if isinstance(fit, Regression)]
    if not fits or not has_shape(model) or fits[0].family.kind != "count":
        return []
    family, harmless = fits[0].family, not shape_matters(model)
    evidence = partial(Evidence, model.node, harmless=harmless, points=partial(_frequencies, fits[0]))
    found = []
    is_fitted = family.dispersion_name is not None or (family.extras(0) and not family.submodels)
    if not is_fitted and "cumulant" in vars(type(family)):
        ratios, tests = zip(*(_dispersion(fit, model.refit) for fit in fits), strict=True)
        fault = f"takes it to be {family}, but it varies {np.mean(ratios):.2g} times as much as that allows"
        found.append(evidence("dispersion", least(tests).p_value, fault))
    if "zero" not in family.submodels:
        shares, tests = zip(*(_zeros(fit, model.refit) for fit in fits), strict=True)
        observed, expected = np.mean(shares, axis=0)
        fault = f"expects {expected:.0%} of its values to be zero, but {observed:.0%} are"
        found.append(evidence("zeros", least(tests).p_value, fault))
    return found


def _dispersion(fit: Regression, refit: Refit) -> tuple[float, Test]:
    theta, y = fit.distribution(at_fit(fit), {}), fit.response(at_fit(fit))
    mean = fit.family.mean(theta)
    step = _STEP / (1 + mean)
    variance = (fit.family.cumulant(step, theta) + fit.family.cumulant(-step, theta)) / step**2
    pearson = by_row((y - mean) ** 2 / variance, fit) * fit.correction
    # A Pearson residual's square has a variance of about 2, at the least.
    test = _moment_test(pearson - 1, np.full(len(pearson), 2.0), fit, refit)
    return float(np.average(pearson, weights=weights_of(fit))), test


def _zeros(fit: Regression, refit: Refit) -> tuple[tuple[float, float], Test]:
    chance = by_row(np.exp(fit.family.log_density(np.zeros(()), fit.distribution(at_fit(fit), {}))), fit)
    is_zero, weights = by_row(fit.response(at_fit(fit)) == 0, fit), weights_of(fit)
    # The fit takes up much of the zeros' variance. The last term keeps one or two of them from counting for much.
    test = _moment_test(is_zero - chance, chance * (1 - chance) / 4 + 1 / len(chance), fit, refit)
    return (float(np.average(is_zero, weights=weights)), float(np.average(chance, weights=weights))), test


def _moment_test(moment: Array, least_variance: Array, fit: Regression, refit: Refit) -> Test:
    """That a moment has mean 0, allowing for the fit by regression on its scores (Newey 1985)."""
    weights = weights_of(fit)
    scores = fit.solver.equations.scores(fit.estimate, fit.solver.weights)
    weighted = scores.T * weights
    left = moment - scores @ np.linalg.lstsq(weighted @ scores, weighted @ moment, rcond=1e-10)[0]
    units = by_unit((weights * left - np.mean(weights * left))[None], fit.table, refit)[0]
    variance = max(units @ units, weights**2 @ least_variance)
    statistic = (weights @ moment) ** 2 / variance
    return Test(float(hotelling(statistic, 1, refit.freedom)), float(statistic))


def _frequencies(fit: Regression) -> Points:
    y, weights, name = by_row(fit.response(at_fit(fit)), fit), weights_of(fit), fit.spec.variable.name
    counts = np.unique(np.linspace(0, np.quantile(y, 0.98), _MOST_SHOWN).round())
    some = slice(None, None, max(len(y) // _ROWS_SHOWN, 1))
    theta = [by_row(each, fit)[None, some] for each in fit.distribution(at_fit(fit), {})]
    shared = [each[:, :1] if np.ptp(each) == 0 else each for each in theta]
    chances = (np.exp(fit.family.log_density(np.asarray(count), shared)) for count in counts)
    expected = np.array([np.sum(each * weights[some]) / weights[some].sum() for each in chances])
    observed = np.array([weights @ (y == count) for count in counts]) / weights.sum()
    error = np.sqrt(observed * (1 - observed) * (weights @ weights)) / weights.sum()
    return Points(name, "Share of the rows", counts, observed, error, expected)
