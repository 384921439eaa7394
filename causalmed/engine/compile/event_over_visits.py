"""A time to an event in a study with visits: one model of its hazard, on the current value of each node.

A visit's values hold from just after it up to the next. The risk is the sum, over those intervals, of the chance of
reaching one free of any event and then having the outcome first.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import ceil
from typing import TypeVar

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.data.statuses import competing_column
from causalmed.engine.compile.competing_events import competing_fit
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.follow_up import risk_between
from causalmed.engine.compile.hazard_models import HazardModel
from causalmed.engine.compile.outcome_targets import check_horizon
from causalmed.engine.expressions.quantities import Column, Quantity, Value
from causalmed.engine.expressions.rows import Rows, table_of
from causalmed.engine.fits import formulas
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.predictions import Given, Model
from causalmed.engine.fits.regression import Fit
from causalmed.engine.fits.specification import Specification, rows_with
from causalmed.estimands.questions import Question
from causalmed.models.formulas.history import Reading, readings_in, with_readings
from causalmed.models.formulas.terms import Formula, parse
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed_graphs.errors import GraphError
from causalmed_graphs.timeline import Timeline

T = TypeVar("T", Floats, Value)
_START = "start of the interval"
# How many stretches of time, over all the intervals, a cumulative incidence is integrated in.
_STRETCHES = 8


def event_over_visits(context: Context, question: Question, spec: Specification) -> Model:
    """The outcome's model, whose prediction is its risk by the horizon given the values at every visit."""
    graph = context.graph
    assert isinstance(graph, Timeline) and question.horizon is not None
    terms, history = terms_over_visits(graph, context.options.formulas)
    for name, formula in zip(_events(graph), terms, strict=True):
        present = {*history.nodes_in(formula), *spec.strata, context.options.by}
        formulas.warn_of_omissions(name, graph.declared.regressors(name), present)
    terms = [each.without(context.constants(question.subgroup)) for each in terms]

    rows = context.once(("intervals", spec.table), partial(history.intervals, spec))
    fit = context.fit(replace(spec, formula=terms[0], table=rows, entry=_START), question.labels)
    check_horizon(fit, question.horizon)
    competing = competing_fit(context, question, fit, terms[1]) if isinstance(fit, HazardFit) and terms[1:] else None
    return RiskOverVisits(context, fit, competing, history, question.horizon)


def terms_over_visits(graph: Timeline, given: Mapping[str, str]) -> tuple[list[Formula], "History"]:
    """The terms of the outcome's hazard and of any competing one, with what they read in each interval."""
    texts = [_formula_text(graph, name, given) for name in _events(graph)]
    repeated = {node.name for node in graph.declared.repeated}
    readings = [each for text in texts for each in readings_in(text, graph) if each.node in repeated]
    terms = [parse(with_readings(text, graph, lambda reading: f"`{reading}`")) for text in texts]
    return terms, History(graph, readings)


def _events(graph: Timeline) -> list[str]:
    return [node.name for node in (graph.outcome, graph.competing_event) if node]


def _formula_text(graph: Timeline, name: str, given: Mapping[str, str]) -> str:
    """In the declared nodes, each of which stands for its current value."""
    declared = graph.declared.with_moderation(graph.moderation)
    if (text := given.get(name, getattr(declared[name], "formula", None))) is not None:
        return text
    own = formulas.node_formula(declared, name)
    if name == graph.outcome.name:
        return str(own)
    return f"{_formula_text(graph, graph.outcome.name, given)} + {own}"


class History:
    """What the hazard's model reads of the repeated nodes in each interval."""

    def __init__(self, graph: Timeline, readings: Sequence[Reading]) -> None:
        self.graph = graph
        self._readings = {str(reading): reading for reading in readings}

    def nodes_in(self, formula: Formula) -> set[str]:
        """The declared nodes that a hazard's terms read, at whichever visits."""
        return {self._readings[name].node if name in self._readings else name for name in formula.variables}

    def current(self, visit: float, value_of: Callable[[str], T]) -> dict[str, T | float]:
        """Each reading from this visit on. One that does not exist yet is 0, which leaves out its term."""
        graph = self.graph
        so_far, values = [name for name, each in graph.when.items() if each.time <= visit], dict[str, T | float]()
        for name, reading in self._readings.items():
            parts = [value_of(each) for each in reading.measurements(graph, so_far, visit)]
            total = sum(parts[1:], parts[0]) if parts else 0.0
            values[name] = total / len(parts) if reading.function == "cummean" and len(parts) > 1 else total
        return values

    def intervals(self, spec: Specification) -> Table:
        """A row for each subject and visit, which ends at the next visit or with the subject's follow-up."""
        graph, subjects, outcome = self.graph, spec.table, spec.variable.name
        assert spec.event is not None
        statuses = [spec.event, *(competing_column(node) for node in [graph.competing_event] if node)]
        once = [name for name in subjects.columns if name not in graph.when or not graph.when[name].node.visits]
        variables, parts = self.variables(subjects), []
        for start, end in pairwise([*graph.visits, np.inf]):
            at_risk = subjects.where(subjects.columns[outcome] > start)
            columns, time = at_risk.columns, at_risk.columns[outcome]
            values = {**self.current(start, columns.__getitem__), _START: float(start), outcome: np.minimum(time, end)}
            values |= {name: columns[name] * (time <= end) for name in statuses}
            rows = replace(at_risk, columns={name: columns[name] for name in once})
            filled = {name: np.broadcast_to(value, len(time)) for name, value in values.items()}
            parts.append(Rows(rows.with_columns(filled, variables)))
        # Someone who has dropped out is censored at the first visit that they missed.
        return rows_with(table_of(Rows.stack(parts)), [*self._readings, *once])

    def variables(self, subjects: Table) -> list[Variable]:
        return [self._variable(name, subjects) for name in self._readings]

    def _variable(self, name: str, subjects: Table) -> Variable:
        reading = self._readings[name]
        variable = subjects.variables[self.graph.measurements(reading.node)[-1]]
        if reading.function in ("", "lag"):
            return replace(variable, name=name)
        if len(variable.levels or ()) > 2:
            raise GraphError(f"{reading} adds up categories. Give {reading.node!r} a family for numbers, or use lag().")
        return Variable(name)


class RiskOverVisits(Model):
    def __init__(
        self, context: Context, fit: Fit, competing: HazardFit | None, history: History, horizon: float
    ) -> None:
        super().__init__(fit)
        self._context, self._competing, self._history = context, competing, history
        self._cuts = [*(float(visit) for visit in history.graph.visits if visit < horizon), horizon]

    def intervals(self, given: Given | None = None) -> Iterator[tuple[float, Quantity, Quantity]]:
        """The end of each interval up to the horizon, with the chances of the outcome first in it and of no event."""
        known = given or {}
        for start, end in pairwise(self._cuts):
            now = {**known, **self._history.current(start, lambda name: known.get(name, Column(name)))}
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
        stretches = ceil(_STRETCHES * (end - start) / (self._cuts[-1] - self._cuts[0]))
        hazard, other = HazardModel(fit, context), HazardModel(competing, context)
        first = hazard.incidence(start, end, given, other, given, stretches=stretches)
        return first, (1 - own) * (1 - other.risk(start, end, given))
