"""From a study and a complete table to a program, and to the rows of it that the graph identifies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.data.populations import population_columns
from causalmed.data.sample import prepare
from causalmed.engine.compile.competing_events import check_competing_event, with_competing_family
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.decomposing import as_asked
from causalmed.engine.compile.moderation import moderated, with_moderator_values
from causalmed.engine.compile.outcome_targets import measure_of, scale_for
from causalmed.engine.compile.plan import Plan
from causalmed.engine.compile.program import Answer, Program
from causalmed.engine.compile.variation import check_variation
from causalmed.estimands.effects import Effect
from causalmed.estimands.measures import Measure, as_measure
from causalmed.estimands.questions import ask
from causalmed.estimands.worlds import DrawKind, needs_analogues
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed.recommend.approach import Approach
from causalmed.recommend.recommendation import choose
from causalmed.recommend.remarks import remark_on
from causalmed.recommend.situation import Situation, sample_of
from causalmed.recommend.validation import check_options, check_ready, check_split, check_study
from causalmed.recommend.visits import as_analysed, with_bearable_history
from causalmed.results.plan import CompiledPlan
from causalmed_graphs.errors import NotIdentifiedError
from causalmed_graphs.graph import Graph
from causalmed_graphs.identification import Identification, identify

EffectKind = Literal["natural", "interventional"]


@dataclass(frozen=True)
class Compilation:
    situation: Situation
    approach: Approach
    reason: str
    program: Program
    measure: Measure
    draw: DrawKind
    kind: EffectKind
    #: The effects that the graph does not identify, each with the reason.
    unidentified: Mapping[str, str]

    def describe(self) -> CompiledPlan:
        context = self.program.context
        means: dict[str, str] = {}
        for answer in self.program.answers:
            which = ", ".join(f"{key}={value}" for key, value in answer.question.labels.items())
            means |= {f"{name} [{which}]" if which else name: str(mean) for name, mean in answer.means.items()}
        return CompiledPlan(
            self.approach.name,
            {name: str(fit.spec) for name, fit in context.fits.items()},
            {name: str(weights.used) for name, weights in context.weights.items()},
            means,
        )


def situation_of(graph: Graph, design: Design, options: Options, frame: pd.DataFrame | None) -> Situation:
    if design.rare_case_control and options.horizon is None:
        if "rare" in options.model_fields_set and not options.rare:
            remedy = "Give the case-control study's prevalence"
            if design.matched:
                remedy = "Matched sets do not show it: leave `rare` out"
            raise refusal(f"rare=False needs the outcome's risk. {remedy}.", "rare")
        options = options.replace(rare=True)
    graph = with_competing_family(as_analysed(graph, design, options), options)
    check_competing_event(graph, options)
    sample = None
    if frame is not None:
        check_ready(graph)
        sample = prepare(frame, graph, design, subset=options.subset is not None)
    check_split(graph, options)
    for text in graph.notes:
        note(text)
    declared, graph = graph, moderated(graph, options)
    if sample is not None:
        options = with_moderator_values(declared, options, [sample.table])
    if isinstance(table := options.population, dict):  # A result keeps its options, but no column that it did not use.
        used = population_columns(graph, design, table).values()
        options = options.replace(population={name: table[name] for name in used if name in table} or table)
    situation = Situation(graph, design, options, sample)
    if sample is not None:
        check_study(graph, design, lambda node: situation.family(node.name))
    check_options(options, graph, design, situation.family(graph.outcome.name))
    return situation if sample is None else with_bearable_history(situation, sample)


def compile_plans(situation: Situation, imputed: Sequence[Table] = ()) -> Compilation:
    """`imputed` has all the completed tables, which settle together any value that is taken from the data."""
    graph, options, sample = situation.graph, situation.options, sample_of(situation)
    approach, reason = choose(situation)
    family = situation.family(graph.outcome.name)
    assert family is not None and sample is not None
    competing = graph.competing_event is not None
    measure = as_measure(approach.measure(situation) or measure_of(family, options, competing=competing))
    context = Context(graph, situation.design, options, sample, scale_for(measure, family, options))
    check_variation(context)
    draw, settings = options.draw or approach.usual_draw(situation), {**approach.settings, **options.settings}

    answers = []
    for question in ask(graph, imputed or [sample.table], options, controlled=approach.controls(situation)):
        plan = Plan(context, question, settings, draw)
        means = as_asked(plan, approach.compile(plan))
        answers.append(Answer(question, means, approach.effects(plan, list(means))))
    program = Program(context, answers)
    remark_on(program, approach, situation)

    verdict = identify(graph, options.estimand)
    analogue = draw == "marginal" or needs_analogues(graph)
    falls_back = analogue or "interventional" in verdict.identified
    natural = draw != "marginal" and ("natural" in verdict.identified or not falls_back)
    unidentified = _unidentified(answers[0].effects, verdict, natural=natural, analogue=analogue and draw != "history")
    if len(unidentified) == len(answers[0].effects) and not options.allow_unidentified:
        raise NotIdentifiedError(
            f"The graph identifies none of the effects of the {approach.name} approach. "
            f"{' '.join(dict.fromkeys(unidentified.values()))} See study.identify() for what would help. To get the "
            "numbers anyway, marked as not identified, give allow_unidentified=True."
        )
    kind: EffectKind = "natural" if natural and options.estimand == "effect" else "interventional"
    return Compilation(situation, approach, reason, program, measure, draw, kind, unidentified)


def _unidentified(
    effects: Sequence[Effect], verdict: Identification, *, natural: bool, analogue: bool
) -> dict[str, str]:
    mediated = "natural" if natural else "interventional"
    # Analogues sum to something other than the total effect, which then needs more than closed back doors.
    kinds = {"mediated": mediated, "sum": mediated if analogue else "total"}
    reasons = {effect.name: verdict.reason(kinds.get(effect.requires, effect.requires)) for effect in effects}
    return {name: reason for name, reason in reasons.items() if reason}
