"""An outcome with a competing event, when the mediators are measured once.

Each event has its own Cox model. The outcome's prediction is then its cumulative incidence, or the time lost to it,
with the exposure and the mediators acting on both hazards.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from causalmed.core.notices import note, warn
from causalmed.core.settings import refusal
from causalmed.data.statuses import competing_column
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.hazard_models import HazardModel
from causalmed.engine.expressions.quantities import Quantity
from causalmed.engine.fits import formulas
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.predictions import Given, Model, fit_of
from causalmed.engine.fits.regression import Fit
from causalmed.estimands.questions import Question
from causalmed.models.families.catalogue import family_of
from causalmed.models.formulas.history import readings_among
from causalmed.models.formulas.terms import Formula
from causalmed.models.variables import Variable
from causalmed.options.analysis import Options
from causalmed_graphs.errors import GraphError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node

_FEWEST_EVENTS_PER_TERM = 5


def with_competing_family(graph: Graph, options: Options) -> Graph:
    """The graph with a family for its competing event. Only hazard differences over visits use a binary one unasked."""
    node = graph.competing_event
    if node is None or node.family is not None:
        return graph
    by_visit = options.horizon is None and any(each.visits for each in graph.mediators)
    return graph.with_nodes(node.replace(family="logistic" if by_visit else "coxph"))


def check_competing_event(graph: Graph, options: Options) -> None:
    node, outcome = graph.competing_event, graph.outcome
    if node is None and options.measure == "time_lost":
        raise refusal("measure='time_lost' is for a study with a CompetingEvent. Use measure='rmst'.", "measure")
    if node is None or any(each.visits for each in graph.mediators):
        return
    if outcome.event is None or not _may_be_cox(outcome):
        raise GraphError(
            f"With the competing event {node.name!r}, each event has a Cox model. Declare the outcome as "
            f"Outcome({outcome.name!r}, family='coxph', event=...)."
        )
    if not _may_be_cox(node):
        raise GraphError(
            f"The competing event {node.name!r} has the family {node.family}, which is for a mediator with `visits`. "
            "Give it family='coxph', or leave the family out."
        )
    if options.horizon is None:
        raise refusal(
            f"With a competing event, the effects are on the cumulative incidence of {outcome.name!r} by some time. "
            "Give a `horizon`.",
            "horizon",
        )


def _may_be_cox(node: Node) -> bool:
    family = family_of(node)
    return family is None or family.hazard_ratios


def beside_competing_event(context: Context, question: Question, fit: Fit) -> Model:
    """The outcome's model, joined with that of its competing event."""
    assert isinstance(fit, HazardFit) and question.horizon is not None
    competing = competing_fit(context, question, fit)
    outcome, time_lost = HazardModel(fit, context), context.options.measure in ("rmst", "time_lost")
    outcome.check_horizon(question.horizon)
    if context.options.measure == "rmst":
        note("With a competing event, the restricted mean is that of the time lost to the outcome, so more is worse.")
    return _CumulativeIncidence(outcome, HazardModel(competing, context), question.horizon, time_lost=time_lost)


def competing_fit(context: Context, question: Question, outcome: Fit) -> HazardFit:
    """The competing event's hazard, on the outcome's rows."""
    return context.once(("competing", outcome), partial(_competing_fit, context, question, outcome))


def warn_of_omitted_causes(context: Context, name: str, formula: Formula, strata: Sequence[str]) -> None:
    """A hazard allows for a repeated node by any reading of it."""
    read = (reading.node for reading in readings_among(formula.variables, context.graph))
    present = {*formula.variables, *read, *strata, context.options.by}
    formulas.warn_of_omissions(name, context.graph.declared.regressors(name), present)


def _competing_fit(context: Context, question: Question, outcome: Fit) -> HazardFit:
    node, spec = context.graph.competing_event, outcome.spec
    assert node is not None
    context.formula_names[node.name] = None
    formula = formulas.competing_formula(context.graph, spec.formula, context.options.formulas)
    if node.formula is not None or node.name in context.options.formulas:
        warn_of_omitted_causes(context, node.name, formula, spec.strata)
        formula = formulas.joined(formula, spec.cluster_means.formula) if spec.cluster_means else formula
    # In these rows the node's own column holds the time at which follow-up ended.
    timed = Variable(node.name, None, spec.family)
    competing = replace(
        spec,
        name=node.name,
        variable=timed,
        formula=formula.without(context.constants(question.subgroup)),
        table=spec.table.with_columns({node.name: outcome.follow_up.time}, [timed]),
        offset=context.sample.offsets.get(node.name),
        event=competing_column(node),
    )
    fit = context.fit(competing, question.labels)
    assert isinstance(fit, HazardFit)
    events, terms = int(fit.follow_up.event.sum()), len(fit.spec.formula.terms) - 1
    if events < _FEWEST_EVENTS_PER_TERM * terms:
        warn(
            f"The model of the competing event {node.name!r} has {terms} terms but only {events} events, so intervals "
            "may be unreliable. Give the CompetingEvent a shorter `formula`."
        )
    return fit


class _CumulativeIncidence(Model):
    def __init__(self, outcome: HazardModel, competing: HazardModel, horizon: float, *, time_lost: bool) -> None:
        super().__init__(fit_of(outcome))
        self._outcome, self._competing, self._horizon, self._time_lost = outcome, competing, horizon, time_lost

    def predict(self, given: Given | None = None) -> Quantity:
        return self._outcome.incidence(0, self._horizon, given, self._competing, given, time_lost=self._time_lost)
