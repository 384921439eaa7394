"""Whether a slope is the same within and between clusters (Mundlak 1978), and the same in every cluster."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.diagnostics.evidence import LEVEL, Evidence, Points
from causalmed.diagnostics.refit import Refit, WorkingModel
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.residuals import averager, cluster_means, mean_residuals
from causalmed.diagnostics.score_tests import Columns, Residuals, Test, least, likeliest
from causalmed.diagnostics.terms import CODE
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
    refit, node = model.refit, model.node
    if not _has_clusters(refit) or refit.options.variation is not None or model.role is None:
        return []
    variation = "within" if _varies_within(refit.exposure, model) else "between"
    if not (names := _within_clusters(model)) or (node == refit.exposure and variation == "between"):
        return []
    sets, is_survey = mean_residuals(model), _are_sampling_units(refit)
    name, test = likeliest(sets, names, partial(_means, refit), refit)
    fault = f"blends the slope of {name!r} within clusters with its slope between them, and the two differ"
    remedies = [Remedy(node, options={"variation": variation, **more}) for more in ({}, {"approach": "regression"})]
    remark = _SURVEY.format(name=name, node=node, variation=variation) if is_survey and test.p_value < LEVEL else ""
    points = partial(_by_mean_points, sets[0], name, node, refit)
    evidence = Evidence(node, MEANS, test.p_value, fault, remedies, test.strength)
    return [replace(evidence, remark=remark, harmless=is_survey, points=points)]


def varying_slopes(model: WorkingModel) -> list[Evidence]:
    """Slopes along the paths matter: if a mediator's two covary, their covariance is part of the indirect effect."""
    refit, graph, random = model.refit, model.refit.graph, model.fits[0].spec.random
    if not _has_clusters(refit) or _are_sampling_units(refit) or not model.is_nodes_own:
        return []
    if model.role == "exposure" or graph.declared.repeated or model.family.kind in ("survival", "categorical"):
        return []
    declared = random.variables if random else set()
    names = [name for name in _within_clusters(model) if graph[name].role != "confounder" and name not in declared]
    sets = mean_residuals(model) if names else []
    # A later variable's varying slope makes that of each of its causes seem to vary, so the latest comes first.
    latest = max((graph.order.index(name) for name in declared if name in graph.order), default=-1)
    found = []
    for name in (name for name in reversed(names) if graph.order.index(name) > latest):
        test = least(_slope_variance(residuals, name, refit) for residuals in sets)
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


def _within_clusters(model: WorkingModel) -> list[str]:
    """Its predictors that vary within clusters, but for those with many categories."""
    columns, variables = Columns(model.fits[0].table), model.fits[0].spec.formula.variables
    names = [name for name in model.refit.graph.order if name in variables]
    return [name for name in names if columns.width(Factor(name)) <= _MOST_COLUMNS and _varies_within(name, model)]


def _varies_within(name: str, model: WorkingModel) -> bool:
    table, refit = model.fits[0].table, model.refit
    return bool(averager(table, refit).varies(refit.sample.table.columns[name][table.owners]))


def _means(refit: Refit, columns: Columns, name: str) -> Floats:
    """A number's mean has its square beside it, or a curve between the clusters would pass for one within them."""
    means = cluster_means(columns.named(name), columns.table, refit)
    return means if columns.table.variables[name].levels else np.vstack([means, means**2])


def _slope_variance(residuals: Residuals, name: str, refit: Refit) -> Test:
    """With one slope, a cluster's score for a slope of its own varies no more than its rows' errors would make it."""
    table, information = residuals.table, residuals.information + 1e-12
    clusters = averager(table, refit).clusters[table.owners]

    def total(values: Floats) -> Floats:
        return np.bincount(clusters, values).astype(float)[clusters]

    # Both are freed of the cluster's own intercept, which may vary as it likes.
    share, x = information / total(information), table.columns[name]
    x, errors = x - total(share * x), residuals.scores - share * total(residuals.scores)
    expected = np.bincount(clusters, x**2 * errors**2 / np.maximum(1 - share, 1e-9))
    spread = np.bincount(clusters, information * x**2)
    told = (np.bincount(clusters) > 2) & (spread > 1e-9 * spread.max())
    if (count := np.count_nonzero(told)) < _FEWEST_CLUSTERS:
        return Test(1.0, 0.0)
    excess = (np.bincount(clusters, x * errors) ** 2 - expected)[told] / (spread[told] + spread[told].mean())
    t = np.nan_to_num(excess.mean() / excess.std(ddof=1) * np.sqrt(count))
    return Test(float(special.stdtr(count - 1, -t)), float(t**2))


def _by_mean_points(residuals: Residuals, name: str, node: str, refit: Refit) -> Points:
    means = cluster_means(residuals.table.columns[name][None], residuals.table, refit)[0]
    return residuals.points(f"Cluster mean of {name}", f"Residual of {node}", means)
