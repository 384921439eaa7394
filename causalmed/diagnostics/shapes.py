"""Whether a number has its family's distribution about its mean: its shape, its spread and its zeros."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, effective_size
from causalmed.diagnostics.evidence import Evidence, Points
from causalmed.diagnostics.refit import Refit, WorkingModel, stated_terms
from causalmed.diagnostics.remedies import Remedy, square
from causalmed.diagnostics.residuals import by_row, weights_of
from causalmed.diagnostics.score_tests import (
    Columns,
    Residuals,
    Test,
    by_unit,
    hotelling,
    least,
    likeliest,
    standardised,
)
from causalmed.engine.fits.regression import LinearFit, Regression
from causalmed.models.families.base import expit, normal_rule
from causalmed.models.formulas.terms import Factor, Formula, Term
from causalmed_graphs.errors import listing

_WIDEST_TERM, _MOST_TERMS = 24, 60
_STEP, _MOST_SHOWN, _ROWS_SHOWN = 1e-3, 15, 2000


class NormalScores(NamedTuple):
    """Each row's residual, mapped to the standard normal distribution that it has if the model is right."""

    fit: LinearFit
    values: Floats
    #: 1 in the rows that have one, and 0 in the zeros of a two-part node.
    counted: Floats


def _shape_matters(model: WorkingModel) -> bool:
    """Whether the effects can depend on more than the node's mean."""
    refit = model.refit
    return model.family.mean_needs_shape or (model.node != refit.outcome and model.node not in refit.used_by_mean_only)


def has_shape(model: WorkingModel) -> bool:
    """Whether it is a node's own model of a number, with a distribution that something could rest on."""
    is_number = model.family.kind in ("continuous", "count")
    return is_number and model.is_nodes_own and model.node != model.refit.exposure


def residual_shape(model: WorkingModel) -> list[Evidence]:
    node, family, scored = model.node, model.family, _normal_scores(model)
    if not scored or getattr(model.refit.graph[node], "residuals", None) == "observed":
        return []
    p_value = least(_normality(scores, model.refit) for scores in scored).p_value
    values = scored[0].values[scored[0].counted > 0]
    shape = "beta" if family.largest_dispersion == 1 else family.name  # A share is drawn from a beta distribution.
    fault = f"takes it to be {'normal' if family.linear else shape}, which its residuals are not"
    if family.linear and abs(skewness := np.mean(values**2 * values)) > 0.3:
        fault += f" (skewness {skewness:.1f})"
    remedy, points = Remedy(node, {"residuals": "observed"}), partial(_quantile_points, values, node)
    return [Evidence(node, "distribution", p_value, fault, [remedy], harmless=not _shape_matters(model), points=points)]


def residual_spread(model: WorkingModel) -> list[Evidence]:
    scored = _normal_scores(model)
    sets = [_of_submodel(fit, "variance", (values**2 - 1) * counted, counted) for fit, values, counted in scored]
    return _submodel_terms(model, "variance", sets)


def chance_of_zero(model: WorkingModel) -> list[Evidence]:
    if not has_shape(model) or "zero" not in model.family.submodels:
        return []
    sets = []
    for fit in model.linear_fits:
        theta, position = fit.fitted(), 1 + fit.family.submodels.index("zero")
        scores = by_row(fit.family.derivatives(fit.observed, theta).scores[position], fit)
        chance = by_row(expit(theta[position]), fit)
        sets.append(_of_submodel(fit, "zero", scores, chance * (1 - chance)))
    return _submodel_terms(model, "zero", sets)


def _normal_scores(model: WorkingModel) -> list[NormalScores]:
    if not has_shape(model) or (model.node == model.refit.outcome and not _shape_matters(model)):
        return []
    found = []
    for fit in model.linear_fits:
        scores = fit.family.to_normal(fit.observed, fit.fitted_distribution())
        if scores is not None:
            counted, values = by_row(~np.isnan(scores), fit).astype(float), by_row(np.nan_to_num(scores), fit)
            weights = weights_of(fit) * counted
            centred = values - np.average(values, weights=weights)
            spread = np.sqrt(np.average(centred**2, weights=weights))
            found.append(NormalScores(fit, counted * centred / spread, counted))
    return found


def _waves(values: Floats) -> Floats:
    """Bounded functions, so that the test needs no more rows than skewness and kurtosis would make it."""
    sine, cosine = np.sin(values), np.cos(values)
    return np.array([sine, cosine, sine * cosine, cosine**2])


@cache
def _normal_moments() -> tuple[Floats, Floats]:
    """The waves' regression on 1, z and z² under normality, and the matrix that whitens what it leaves."""
    z, weights = normal_rule(32)
    powers, waves = np.array([z**0, z, z**2]), _waves(z)
    slopes = np.linalg.solve((powers * weights) @ powers.T, (powers * weights) @ waves.T).T
    left = waves - slopes @ powers
    return slopes, np.linalg.inv(np.linalg.cholesky((left * weights) @ left.T))


def _normality(scores: NormalScores, refit: Refit) -> Test:
    """The characteristic function against the normal one, with Rao and Scott's correction for the design."""
    (slopes, whitening), (fit, z, counted) = _normal_moments(), scores
    weights = weights_of(fit) * counted
    moments = whitening @ (_waves(z) - slopes @ np.array([np.ones(len(z)), z, z**2]))
    mean = moments @ weights / weights.sum()
    moments -= mean[:, None]
    independent = (weights @ weights) * np.sum(moments**2 @ weights) / weights.sum()
    units = by_unit(moments * weights, fit.table, refit)
    design_effect = max(np.sum(units**2) / independent, 1)
    statistic = mean @ mean * effective_size(weights) / design_effect
    return Test(float(special.fdtrc(len(mean), refit.freedom, statistic / len(mean))), float(statistic))


def _of_submodel(fit: LinearFit, field: str, scores: Floats, information: Floats) -> Residuals:
    """A family that lacks this submodel has one value of it for all rows."""
    designs = dict(zip(fit.family.submodels, fit.designs[1:], strict=False))
    columns = designs[field].matrix(fit.table).T if field in designs else np.ones((1, fit.table.size))
    return Residuals(fit.table, scores, information, weights_of(fit), standardised(columns))


def _submodel_terms(model: WorkingModel, field: Literal["variance", "zero"], sets: list[Residuals]) -> list[Evidence]:
    """The likeliest term that the formula of the variance, or of the zeros, lacks."""
    if not sets:
        return []
    formulas = dict(zip(model.family.submodels, model.fits[0].spec.formulas[1:], strict=False))
    node, present = model.node, formulas.get(field, Formula.of([]))
    if not (terms := list(_further_terms(present, model))[:_MOST_TERMS]):
        return []
    term, test = likeliest(sets, terms, Columns.product, model.refit)
    names = list(dict.fromkeys(factor.text for factor in term))
    written = (square(names[0]),) if len(names) < len(term) else term
    remedy, harmless = Remedy(node, submodels={field: Formula((*present.terms, written))}), not _shape_matters(model)
    if field == "variance":
        check, fault = "variance", f"misses that its variance changes with {listing(names)}"
        points = partial(sets[0].points, names[-1], f"Variance of {node}, over the model's", expected=1.0)
    else:
        check, fault = "chance of zero", f"misses how its chance of being zero changes with {listing(names)}"
        points = partial(sets[0].points, names[-1], f"Residual log odds that {node} is zero")
    return [Evidence(node, check, test.p_value, fault, [remedy], test.strength, harmless=harmless, points=points)]


def _further_terms(present: Formula, model: WorkingModel) -> Iterator[Term]:
    exposure, has = Factor(model.refit.exposure), set(map(frozenset, present.terms))
    columns = Columns(model.fits[0].table)
    names = sorted(stated_terms(model.fits[0]).variables, key=lambda name: (name != exposure.text, name))
    for factor in (Factor(name) for name in names if columns.width(Factor(name)) <= _WIDEST_TERM):
        if factor.text not in present.variables:
            yield (factor,)
        elif frozenset([factor]) in has:
            is_number = columns.table.variables[factor.text].levels is None and len(columns.values(factor.text)) > 2
            if is_number and frozenset([square(factor.text)]) not in has:
                yield factor, factor
            if factor != exposure and frozenset([exposure]) in has and frozenset([exposure, factor]) not in has:
                yield exposure, factor


def _quantile_points(values: Floats, node: str) -> Points:
    expected = np.linspace(-1, 1, 15) * -special.ndtri(max(2 / len(values), 0.003))
    shares = special.ndtr(expected)
    error = np.sqrt(shares * (1 - shares) / len(values)) * np.sqrt(2 * np.pi) * np.exp(expected**2 / 2)
    observed = np.sort(values)[(shares * len(values)).astype(np.intp)]
    return Points("Normal quantile", f"Standardised residual of {node}", expected, observed, error, expected)


def count_shape(model: WorkingModel) -> list[Evidence]:
    """Whether a count varies as much as its family says, and has as many zeros."""
    fits = [fit for fit in model.fits if isinstance(fit, Regression)]
    if not fits or not has_shape(model) or model.family.kind != "count":
        return []
    family, harmless = model.family, not _shape_matters(model)
    evidence = partial(Evidence, model.node, harmless=harmless, points=partial(_frequencies, fits[0]))
    found = []
    is_fitted = family.dispersion_name is not None or (family.extras(0) and not family.submodels)
    if not is_fitted and family.has_cumulant:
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
    theta, y = fit.fitted_distribution(), fit.observed
    mean = fit.family.mean(theta)
    step = _STEP / (1 + mean)
    variance = (fit.family.cumulant(step, theta) + fit.family.cumulant(-step, theta)) / step**2
    pearson = by_row((y - mean) ** 2 / variance, fit) * fit.correction
    # A Pearson residual's square has a variance of about 2, at the least.
    test = _moment_test(pearson - 1, np.full(len(pearson), 2.0), fit, refit)
    return float(np.average(pearson, weights=weights_of(fit))), test


def _zeros(fit: Regression, refit: Refit) -> tuple[tuple[float, float], Test]:
    chance = by_row(np.exp(fit.family.log_density(np.zeros(()), fit.fitted_distribution())), fit)
    is_zero, weights = by_row(fit.observed == 0, fit), weights_of(fit)
    # The fit takes up much of the zeros' variance. The last term keeps one or two of them from counting for much.
    test = _moment_test(is_zero - chance, chance * (1 - chance) / 4 + 1 / len(chance), fit, refit)
    return (float(np.average(is_zero, weights=weights)), float(np.average(chance, weights=weights))), test


def _moment_test(moment: Floats, least_variance: Floats, fit: Regression, refit: Refit) -> Test:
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
    y, weights, name = by_row(fit.observed, fit), weights_of(fit), fit.spec.variable.name
    counts = np.unique(np.linspace(0, np.quantile(y, 0.98), _MOST_SHOWN).round())
    some = slice(None, None, max(len(y) // _ROWS_SHOWN, 1))
    theta = [by_row(each, fit)[None, some] for each in fit.fitted_distribution()]
    shared = [each[:, :1] if np.ptp(each) == 0 else each for each in theta]
    chances = (np.exp(fit.family.log_density(np.asarray(count), shared)) for count in counts)
    expected = np.array([np.sum(each * weights[some]) / weights[some].sum() for each in chances])
    observed = np.array([weights @ (y == count) for count in counts]) / weights.sum()
    error = np.sqrt(observed * (1 - observed) * (weights @ weights)) / weights.sum()
    return Points(name, "Share of the rows", counts, observed, error, expected)
