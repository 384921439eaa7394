"""Whether a slope is the same within and between clusters (Mundlak 1978), and the same in every cluster."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from scipy import special

from causalmed.core.arrays import Array
from causalmed.diagnostics.evidence import LEVEL, Evidence, Points, in_groups
from causalmed.diagnostics.refit import Refit, WorkingModel
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.residuals import averager, cluster_means, mean_residuals
from causalmed.diagnostics.score_tests import Residuals, Test, least, likeliest, score_tests
from causalmed.diagnostics.terms import CODE, Columns
from causalmed.engine.fits.regression import LinearFit
from causalmed.models.formulas.terms import Factor

MEANS, SLOPES = "cluster means", "varying slopes"
_MOST_COLUMNS, _FEWEST_CLUSTERS = 6, 8
_MOST_LIKELY_CODES = 12
_CLEAR = 0.001
_SURVEY = (
    "The slope of {name!r} in the model of {node!r} differs within and between the sampling units. The effects blend "
    'the two, as those of a population do. For the effects {variation} the units, give variation="{variation}".'
)


def differences_between_clusters(model: WorkingModel) -> list[Evidence]:
    refit, fits = model.refit, model.linear_fits
    if not _has_clusters(refit) or refit.options.variation is not None or model.role is None:
        return []
    exposure = refit.graph.exposure.name
    variation = "within" if _varies_within(exposure, fits[0], refit) else "between"
    names = [name for name in _predictors(model) if _varies_within(name, fits[0], refit)]
    if not names or (model.node == exposure and variation == "between"):
        return []
    sets = [(fit, residuals) for fit in fits for residuals in mean_residuals(fit, refit.sample.clusters)]
    by_set = [score_tests(residuals, _means(fit, names, refit), refit) for fit, residuals in sets]
    name, test = likeliest(names, by_set)
    is_survey = _are_sampling_units(refit)
    return [
        Evidence(
            model.node,
            MEANS,
            test.p_value,
            f"blends the slope of {name!r} within clusters with its slope between them, and the two differ",
            [Remedy(model.node, options={"variation": variation, **more}) for more in ({}, {"approach": "regression"})],
            test.strength,
            _SURVEY.format(name=name, node=model.node, variation=variation)
            if is_survey and test.p_value < LEVEL
            else "",
            harmless=is_survey,
            points=partial(_by_mean_points, *sets[0], name, refit),
        )
    ]


def varying_slopes(model: WorkingModel) -> list[Evidence]:
    """Slopes along the paths matter: if a mediator's two covary, their covariance is part of the indirect effect."""
    refit, fits = model.refit, model.linear_fits
    if not _has_clusters(refit) or _are_sampling_units(refit) or not model.is_nodes_own:
        return []
    graph, random = refit.graph, fits[0].spec.random
    if model.role == "exposure" or graph.declared.repeated or fits[0].family.kind in ("survival", "categorical"):
        return []
    declared = random.variables if random else set()
    names = [name for name in _predictors(model) if graph[name].role != "confounder" and name not in declared]
    names = [name for name in names if _varies_within(name, fits[0], refit)]
    sets = [(fit, mean_residuals(fit, refit.sample.clusters)[0]) for fit in fits] if names else []
    # A later variable's varying slope makes that of each of its causes seem to vary, so the latest comes first.
    latest = max((graph.order.index(name) for name in declared if name in graph.order), default=-1)
    found = []
    for name in (name for name in reversed(names) if graph.order.index(name) > latest):
        test = least(_slope_variance(fit, residuals, name, refit) for fit, residuals in sets)
        fault = f"gives {name!r} one slope, but its slope varies between the clusters"
        remedy = Remedy(model.node, {"random": _with_slope(model, name)})
        found.append(Evidence(model.node, SLOPES, min(test.p_value * len(names), 1.0), fault, [remedy], test.strength))
        if found[-1].p_value < _CLEAR:
            break
    return found


def may_hide_clusters(evidence: Evidence, refit: Refit) -> str | None:
    """A confounder in which a fault would show merely because the rows that share a value share a person."""
    if refit.sample.clusters is not None:
        return None
    for name in (name for name in evidence.variables if name in refit.graph and refit.role_of(name) == "confounder"):
        column = refit.sample.table.columns[name]
        comes_in_runs = np.mean(column[1:] == column[:-1]) > 0.5
        if (evidence.check == CODE or comes_in_runs) and len(np.unique(column)) > _MOST_LIKELY_CODES:
            return name
    return None


def _with_slope(model: WorkingModel, name: str) -> list[str] | dict[str, Sequence[str]]:
    declared, design = getattr(model.refit.graph[model.node], "random", ()), model.refit.study.design
    if len(design.cluster_columns) == 1 and not isinstance(declared, Mapping):
        return [*(declared or ["1"]), name]
    first = design.cluster_columns[0]
    by_column = dict(declared) if isinstance(declared, Mapping) else {first: declared}
    return {**by_column, first: [*(by_column.get(first) or ["1"]), name]}


def _has_clusters(refit: Refit) -> bool:
    return refit.study.design.first_cluster is not None and refit.sample.clusters is not None


def _are_sampling_units(refit: Refit) -> bool:
    """Whether the clusters only say how a survey was drawn."""
    design, nodes = refit.study.design, refit.graph.nodes
    is_survey = design.stratified or design.weights is not None or design.replicates is not None
    return is_survey and refit.options.variation is None and not any(getattr(node, "random", ()) for node in nodes)


def _predictors(model: WorkingModel) -> list[str]:
    fit, graph = model.fits[0], model.refit.graph
    columns = Columns(fit.table)
    names = [name for name in graph.order if name in fit.spec.formula.variables]
    return [name for name in names if columns.width(Factor(name)) <= _MOST_COLUMNS]


def _varies_within(name: str, fit: LinearFit, refit: Refit) -> bool:
    return bool(averager(fit.table, refit).varies(refit.sample.table.columns[name][fit.table.owners]))


def _means(fit: LinearFit, names: list[str], refit: Refit) -> Iterator[Array]:
    """A number's mean has its square beside it, or a curve between the clusters would pass for one within them."""
    columns = Columns(fit.table)
    for name in names:
        means = cluster_means(columns.of(Factor(name)), fit.table, refit)
        yield means if fit.table.variables[name].levels else np.vstack([means, means**2])


def _slope_variance(fit: LinearFit, residuals: Residuals, name: str, refit: Refit) -> Test:
    """With one slope, a cluster's score for a slope of its own varies no more than its rows' errors would make it."""
    clusters, information = averager(fit.table, refit).clusters[fit.table.owners], residuals.information + 1e-12

    def total(values: Array) -> Array:
        return np.bincount(clusters, values)[clusters]

    # Both are freed of the cluster's own intercept, which may vary as it likes.
    share, x = information / total(information), fit.table.columns[name]
    x, errors = x - total(share * x), residuals.scores - share * total(residuals.scores)
    expected = np.bincount(clusters, x**2 * errors**2 / np.maximum(1 - share, 1e-9))
    spread = np.bincount(clusters, information * x**2)
    told = (np.bincount(clusters) > 2) & (spread > 1e-9 * spread.max())
    if (count := np.count_nonzero(told)) < _FEWEST_CLUSTERS:
        return Test(1.0, 0.0)
    excess = (np.bincount(clusters, x * errors) ** 2 - expected)[told] / (spread[told] + spread[told].mean())
    t = np.nan_to_num(excess.mean() / excess.std(ddof=1) * np.sqrt(count))
    return Test(float(special.stdtr(count - 1, -t)), float(t**2))


def _by_mean_points(fit: LinearFit, residuals: Residuals, name: str, refit: Refit) -> Points:
    means = cluster_means(fit.table.columns[name][None], fit.table, refit)[0]
    x, observed, error = in_groups(means, residuals.scores, residuals.information, residuals.weights)
    return Points(f"Cluster mean of {name}", f"Residual of {fit.spec.variable.name}", x, observed, error, 0 * x)
