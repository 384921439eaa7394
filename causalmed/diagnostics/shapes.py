"""Whether a number has its family's distribution about its mean: its shape, its spread and its zeros."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Array
from causalmed.diagnostics.evidence import Evidence, Points, in_groups
from causalmed.diagnostics.refit import Refit, WorkingModel, stated_terms
from causalmed.diagnostics.remedies import Remedy, square
from causalmed.diagnostics.residuals import at_fit, by_row, weights_of
from causalmed.diagnostics.score_tests import Residuals, Test, by_unit, least, likeliest, score_tests, standardised
from causalmed.diagnostics.terms import Columns
from causalmed.engine.fits.regression import LinearFit
from causalmed.models.families.base import expit, normal_rule
from causalmed.models.formulas.terms import Factor, Formula, Term
from causalmed_graphs.errors import listing

_WIDEST_TERM, _MOST_TERMS = 24, 60


class NormalScores(NamedTuple):
    """Each row's residual, mapped to the standard normal distribution that it has if the model is right."""

    values: Array
    #: 1 in the rows that have one, and 0 in the zeros of a two-part node.
    counted: Array


def shape_matters(model: WorkingModel) -> bool:
    """Whether the effects can depend on more than the node's mean."""
    if model.fits[0].family.mean_needs_shape:
        return True
    return model.node != model.refit.graph.outcome.name and model.node not in model.refit.used_by_mean_only


def has_shape(model: WorkingModel) -> bool:
    """Whether it is a node's own model of a number, with a distribution that something could rest on."""
    is_number = model.fits[0].family.kind in ("continuous", "count")
    return is_number and model.is_nodes_own and model.node != model.refit.graph.exposure.name


def residual_shape(model: WorkingModel) -> list[Evidence]:
    scored = _scored_fits(model)
    if not scored or getattr(model.refit.graph[model.node], "residuals", None) == "observed":
        return []
    family = scored[0][0].family
    p_value = least(_normality(fit, scores, model.refit) for fit, scores in scored).p_value
    values = scored[0][1].values[scored[0][1].counted > 0]
    skewness, shape = np.mean(values**2 * values), "normal" if family.linear else family.name
    how = f" (skewness {skewness:.1f})" if shape == "normal" and abs(skewness) > 0.3 else ""
    return [
        Evidence(
            model.node,
            "distribution",
            p_value,
            f"takes it to be {'beta' if shape == 'fractional' else shape}, which its residuals are not{how}",
            [Remedy(model.node, {"residuals": "observed"})],
            harmless=not shape_matters(model),
            points=partial(_quantile_points, values, model.node),
        )
    ]


def residual_spread(model: WorkingModel) -> list[Evidence]:
    sets = []
    for fit, (values, counted) in _scored_fits(model):
        columns = _submodel_columns(fit, "variance")
        sets.append((fit, Residuals(fit.table, (values**2 - 1) * counted, counted, weights_of(fit), columns)))
    return _submodel_terms(model, "variance", sets, "misses that its variance changes with {}")


def chance_of_zero(model: WorkingModel) -> list[Evidence]:
    if not has_shape(model) or "zero" not in model.fits[0].family.submodels:
        return []
    sets = []
    for fit in model.linear_fits:
        theta, position = fit.theta(at_fit(fit), {}), 1 + fit.family.submodels.index("zero")
        scores = by_row(fit.family.derivatives(fit.response(at_fit(fit)), theta).scores[position], fit)
        chance = by_row(expit(theta[position]), fit)
        columns = _submodel_columns(fit, "zero")
        sets.append((fit, Residuals(fit.table, scores, chance * (1 - chance), weights_of(fit), columns)))
    return _submodel_terms(model, "zero", sets, "misses how its chance of being zero changes with {}")


def _scored_fits(model: WorkingModel) -> list[tuple[LinearFit, NormalScores]]:
    is_outcome = model.node == model.refit.graph.outcome.name
    if not has_shape(model) or (is_outcome and not shape_matters(model)):
        return []
    scored = ((fit, _normal_scores(fit)) for fit in model.linear_fits)
    return [(fit, scores) for fit, scores in scored if scores is not None]


def _normal_scores(fit: LinearFit) -> NormalScores | None:
    found = fit.family.to_normal(fit.response(at_fit(fit)), fit.distribution(at_fit(fit), {}))
    if found is None:
        return None
    counted, values = by_row(~np.isnan(found), fit).astype(float), np.nan_to_num(found)
    weights = weights_of(fit) * counted
    centred = by_row(values, fit) - np.average(by_row(values, fit), weights=weights)
    return NormalScores(counted * centred / np.sqrt(np.average(centred**2, weights=weights)), counted)


def _waves(values: Array) -> Array:
    """Bounded functions, so that the test needs no more rows than skewness and kurtosis would make it."""
    sine, cosine = np.sin(values), np.cos(values)
    return np.array([sine, cosine, sine * cosine, cosine**2])


@cache
def _normal_moments() -> tuple[Array, Array]:
    """The waves' regression on 1, z and z² under normality, and the matrix that whitens what it leaves."""
    z, weights = normal_rule(32)
    powers, waves = np.array([z**0, z, z**2]), _waves(z)
    slopes = np.linalg.solve((powers * weights) @ powers.T, (powers * weights) @ waves.T).T
    left = waves - slopes @ powers
    return slopes, np.linalg.inv(np.linalg.cholesky((left * weights) @ left.T))


def _normality(fit: LinearFit, scores: NormalScores, refit: Refit) -> Test:
    """The characteristic function against the normal one, with Rao and Scott's correction for the design."""
    (slopes, whitening), z = _normal_moments(), scores.values
    weights = weights_of(fit) * scores.counted
    moments = whitening @ (_waves(z) - slopes @ np.array([np.ones(len(z)), z, z**2]))
    mean = moments @ weights / weights.sum()
    moments -= mean[:, None]
    independent = (weights @ weights) * np.sum(moments**2 @ weights) / weights.sum()
    units = by_unit(moments * weights, fit.table, refit)
    design_effect = max(np.sum(units**2) / independent, 1)
    statistic = mean @ mean * weights.sum() ** 2 / (weights @ weights) / design_effect
    return Test(float(special.fdtrc(len(mean), refit.freedom, statistic / len(mean))), float(statistic))


def _submodel_columns(fit: LinearFit, field: str) -> Array:
    if field not in fit.family.submodels:
        return standardised(np.ones((1, fit.table.size)))
    return standardised(fit.designs[1 + fit.family.submodels.index(field)].matrix(fit.table).T)


def _submodel_terms(
    model: WorkingModel, field: str, sets: Sequence[tuple[LinearFit, Residuals]], fault: str
) -> list[Evidence]:
    """The likeliest term that the formula of the variance, or of the zeros, lacks."""
    if not sets:
        return []
    first, columns = sets[0][0], [Columns(fit.table) for fit, _ in sets]
    present = Formula.of([])
    if field in first.family.submodels:
        present = first.spec.formulas[1 + first.family.submodels.index(field)]
    terms = list(_further_terms(present, model, columns[0]))[:_MOST_TERMS]
    if not terms:
        return []
    by_set = [
        score_tests(residuals, map(own.product, terms), model.refit)
        for (_, residuals), own in zip(sets, columns, strict=True)
    ]
    term, test = likeliest(terms, by_set)
    names = list(dict.fromkeys(factor.text for factor in term))
    written = (square(names[0]),) if len(names) < len(term) else term
    return [
        Evidence(
            model.node,
            "variance" if field == "variance" else "chance of zero",
            test.p_value,
            fault.format(listing(names)),
            [Remedy(model.node, submodels={field: Formula((*present.terms, written))})],
            test.strength,
            harmless=not shape_matters(model),
            points=partial(_submodel_points, sets[0][1], names[-1], model.node, field),
        )
    ]


def _further_terms(present: Formula, model: WorkingModel, columns: Columns) -> Iterator[Term]:
    exposure, has = Factor(model.refit.graph.exposure.name), set(map(frozenset, present.terms))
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


def _submodel_points(residuals: Residuals, name: str, node: str, field: str) -> Points:
    x, excess, error = in_groups(
        residuals.table.columns[name], residuals.scores, residuals.information, residuals.weights
    )
    if field == "variance":
        return Points(name, f"Variance of {node}, over the model's", x, 1 + excess, error, np.ones(len(x)))
    return Points(name, f"Residual log odds that {node} is zero", x, excess, error, np.zeros(len(x)))


def _quantile_points(values: Array, node: str) -> Points:
    expected = np.linspace(-1, 1, 15) * -special.ndtri(max(2 / len(values), 0.003))
    shares = special.ndtr(expected)
    error = np.sqrt(shares * (1 - shares) / len(values)) * np.sqrt(2 * np.pi) * np.exp(expected**2 / 2)
    observed = np.sort(values)[(shares * len(values)).astype(np.intp)]
    return Points("Normal quantile", f"Standardised residual of {node}", expected, observed, error, expected)
