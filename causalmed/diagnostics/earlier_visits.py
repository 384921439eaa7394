"""Whether a model leaves out an earlier visit that matters."""

from collections.abc import Mapping

import numpy as np

from causalmed.core.arrays import Array
from causalmed.diagnostics.evidence import Evidence
from causalmed.diagnostics.history import reading_of, written_formula
from causalmed.diagnostics.refit import WorkingModel
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.residuals import mean_residuals
from causalmed.diagnostics.score_tests import likeliest, score_tests
from causalmed.diagnostics.terms import Columns
from causalmed.engine.compile.event_over_visits import History
from causalmed.engine.fits.regression import LinearFit
from causalmed.models.formulas.history import Reading
from causalmed.models.formulas.terms import Factor, Formula
from causalmed.models.table import Table
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline

CHECK = "earlier visits"
# Of each node, a model before the last is tested with this many of the latest visits that it lacks, and the first.
_NEAREST = 2


def earlier_visits(model: WorkingModel) -> list[Evidence]:
    refit, graph, fits = model.refit, model.refit.graph, model.linear_fits
    if not isinstance(graph, Timeline) or not model.is_nodes_own:
        return []
    is_hazard = fits[0].spec.event is not None
    omitted = _omitted_lags(graph, model) if is_hazard else _omitted_visits(graph, model)
    if not omitted:
        return []
    by_set = []
    for fit in fits:
        columns = Columns(_with_lags(graph, fit, omitted, refit.sample.table) if is_hazard else fit.table)
        for residuals in mean_residuals(fit, refit.sample.clusters):
            by_set.append(score_tests(residuals, (columns.of(Factor(name)) for name in omitted), refit))
    name, test = likeliest(omitted, by_set)
    if is_hazard or written_formula(graph, model.node, refit.options.formulas) is not None:
        remedy = Remedy(model.node, model=model.name, terms=((Factor(name),),))
    else:
        remedy = Remedy(model.node, options={"lags": omitted[name].back})
    what = f"the visit before of {omitted[name].node!r}" if is_hazard else repr(name)
    return [Evidence(model.node, CHECK, test.p_value, f"leaves out {what}, which predicts it", [remedy], test.strength)]


def _omitted_visits(graph: Timeline, model: WorkingModel) -> dict[str, Reading]:
    """The earlier visits of its causes that have no term of their own."""
    fit, by_node = model.fits[0], dict[str, list[str]]()
    in_each_term = [Formula((term,)).variables for term in fit.spec.formula.terms]
    for name in Graph.regressors(graph, model.node):
        is_seen = not np.isnan(fit.table.columns[name]).any()
        if {name} not in in_each_term and reading_of(graph, name, model.node).function and is_seen:
            by_node.setdefault(graph.declared_name(name), []).append(name)
    is_last = model.node == graph.outcome.name
    tested = (name for own in by_node.values() for name in (own if is_last else [own[0], *own[-_NEAREST:]]))
    return {name: reading_of(graph, name, model.node) for name in tested}


def _omitted_lags(graph: Timeline, model: WorkingModel) -> dict[str, Reading]:
    """For a hazard, which has one model for all visits: the first lag that it lacks of each repeated cause."""
    present, omitted = model.fits[0].spec.formula.variables, {}
    for node in (node for node in graph.declared.repeated if node.name in present):
        lags = (Reading(node.name, "lag", back) for back in range(1, len(node.visits or ())))
        if (lag := next((each for each in lags if str(each) not in present), None)) is not None:
            omitted[str(lag)] = lag
    return omitted


def _with_lags(graph: Timeline, fit: LinearFit, lags: Mapping[str, Reading], subjects: Table) -> Table:
    """A hazard's rows, which are one for each subject and visit, with these lags as columns."""
    history, starts = History(graph, list(lags.values())), fit.follow_up.entry
    columns: dict[str, Array] = {name: np.zeros(fit.table.size) for name in lags}
    for visit in graph.visits:
        rows = np.flatnonzero(starts == visit)
        for name, value in history.current(visit, subjects.columns.__getitem__).items():
            columns[name][rows] = np.nan_to_num(np.broadcast_to(value, subjects.size)[fit.table.owners[rows]])
    return fit.table.with_columns(columns, history.variables(subjects))
