"""A time to an event in a study with visits: one model of its hazard, on the current value of each node.

A visit's values hold from just after it up to the next. The risk is the sum, over those intervals, of the chance of
reaching one free of any event and then having the outcome first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from causalmed.core.settings import refusal
from causalmed.data.statuses import competing_column
from causalmed.engine.compile.competing_events import competing_fit, warn_of_omitted_causes
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.hazard_models import HazardModel
from causalmed.engine.compile.outcome_targets import check_horizon, risk_between
from causalmed.engine.expressions.quantities import Column, Quantity
from causalmed.engine.expressions.rows import Rows, table_of
from causalmed.engine.fits import formulas
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.predictions import Given, Model
from causalmed.engine.fits.regression import Fit
from causalmed.engine.fits.specification import Specification, rows_with
from causalmed.estimands.questions import Question
from causalmed.models.formulas.history import History, histories, readings_among
from causalmed.models.table import Table
from causalmed_graphs.errors import GraphError, listing
from causalmed_graphs.timeline import Timeline

_START = "start of the interval"
# How many stretches of time, over all the intervals, a cumulative incidence is integrated in.
_STRETCHES = 8


def event_over_visits(context: Context, question: Question, spec: Specification) -> Model:
    """The outcome's model, whose prediction is its risk by the horizon given the values at every visit."""
    graph = context.graph
    assert isinstance(graph, Timeline) and question.horizon is not None
    name, given = spec.variable.name, context.options.formulas
    formula = formulas.hazard_formula(graph, name, given)
    warn_of_omitted_causes(context, name, formula, spec.strata)
    variables = formula.variables
    if graph.competing_event is not None:
        variables |= formulas.competing_formula(graph, formula, given).variables
    intervals = histories(graph, name, readings_among(variables, graph))
    _check_readings(context, intervals)

    rows = context.once(("intervals", spec.table), partial(_counting_process, graph, spec, intervals))
    formula = formula.without(context.constants(question.subgroup))
    fit = context.fit(replace(spec, formula=formula, table=rows, entry=_START), question.labels)
    check_horizon(fit, question.horizon)
    competing = competing_fit(context, question, fit) if graph.competing_event else None
    return RiskOverVisits(context, fit, competing, intervals, question.horizon)


def _check_readings(context: Context, intervals: Sequence[History]) -> None:
    for reading, names in intervals[-1].sources.items():
        if reading.adds_up and len(context.sample.table.variables[names[0]].levels or ()) > 2:
            raise GraphError(f"{reading} adds up categories. Give {reading.node!r} a family for numbers, or use lag().")
    read = {name for each in intervals for name in each.measurements}
    baseline = [node.name for node in context.graph.confounders if node.name in read]
    if baseline and context.options.at == "mean":
        raise refusal(
            f"at='mean' cannot set {listing(baseline)}, as the hazard has one term for all the visits. Give `at` as "
            f"values, as in at={{{baseline[0]!r}: ...}}.",
            "at",
        )


def _counting_process(graph: Timeline, spec: Specification, intervals: Sequence[History]) -> Table:
    """A row for each subject and visit, which ends at the next visit or with the subject's follow-up."""
    subjects, outcome = spec.table, spec.variable.name
    assert spec.event is not None
    statuses = [spec.event, *(competing_column(node) for node in [graph.competing_event] if node)]
    once = [name for name in subjects.columns if name not in graph.when or not graph.when[name].node.visits]
    variables, parts = intervals[-1].variables(subjects.variables), []
    for each in intervals:
        at_risk = subjects.where(subjects.columns[outcome] > each.start)
        columns, time = at_risk.columns, at_risk.columns[outcome]
        values = {**each.values(columns), _START: np.asarray(each.start), outcome: np.minimum(time, each.end)}
        values |= {name: columns[name] * (time <= each.end) for name in statuses}
        rows = replace(at_risk, columns={name: columns[name] for name in once})
        parts.append(Rows(rows.with_columns(values, variables)))
    # Someone who has dropped out is censored at the first visit that they missed.
    return rows_with(table_of(Rows.stack(parts)), [*(each.name for each in variables), *once])


class RiskOverVisits(Model):
    def __init__(
        self, context: Context, fit: Fit, competing: HazardFit | None, intervals: Sequence[History], horizon: float
    ) -> None:
        super().__init__(fit)
        self._context, self._competing = context, competing
        self._intervals = [each._replace(end=min(each.end, horizon)) for each in intervals if each.start < horizon]

    def intervals(self, given: Given | None = None) -> Iterator[tuple[float, Quantity, Quantity]]:
        """The end of each interval up to the horizon, with the chances of the outcome first in it and of no event."""
        known = given or {}
        for start, end, sources in self._intervals:
            now = dict(known)
            for reading, names in sources.items():
                now[str(reading)] = reading.value([known.get(name, Column(name)) for name in names])
            yield end, *self._chances(start, end, now)

    def predict(self, given: Given | None = None) -> Quantity:
        *earlier, (_, risk, _) = self.intervals(given)
        for _, first, neither in reversed(earlier):
            risk = first + neither * risk
        return risk

    def _chances(self, start: float, end: float, given: Given) -> tuple[Quantity, Quantity]:
        """Of the outcome first in this interval, and of no event in it."""
        context, fit, competing = self._context, self._fit, self._competing
        own = risk_between(context, fit, start, end, given)
        if competing is None:
            return own, 1 - own
        assert isinstance(fit, HazardFit)
        stretches = ceil(_STRETCHES * (end - start) / (self._intervals[-1].end - self._intervals[0].start))
        hazard, other = HazardModel(fit, context), HazardModel(competing, context)
        first = hazard.incidence(start, end, given, other, given, stretches=stretches)
        return first, (1 - own) * (1 - other.risk(start, end, given))
