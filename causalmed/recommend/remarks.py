"""What a user should know of how a declaration was used: the parts that have no effect, and what others assume."""

from collections.abc import Sequence

from causalmed.core.notices import note, warn
from causalmed.core.settings import refusal
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.program import Program
from causalmed.engine.fits.formulas import has_interaction
from causalmed.estimands.effects import Effect
from causalmed.models.formulas.terms import variables_of
from causalmed.options.analysis import Options
from causalmed.recommend.approach import Approach
from causalmed.recommend.concerns import concerns
from causalmed.recommend.positivity import warn_of_unseen_values
from causalmed.recommend.situation import Situation
from causalmed_graphs.errors import listing, suggest
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words


def remark_on(program: Program, approach: Approach, situation: Situation) -> None:
    context = program.context
    _account_for_declarations(context, approach, situation)
    _note_idle_conditions(context)
    _note_delayed_entry(context)
    _warn_of_reordering(context.graph.declared)
    warn_of_unseen_values(context, [answer.question for answer in program.answers])
    _note_split(context.graph, context.options, program.answers[0].effects, approach.name)
    for concern in concerns(situation):
        warn(concern)


def _account_for_declarations(context: Context, approach: Approach, situation: Situation) -> None:
    """Nothing that the user gave goes unused in silence."""
    graph, names = context.graph, context.formula_names
    for name in context.options.formulas:
        if name not in names:
            fault = f"`formulas` names {name!r}, but the {approach.name} approach fits only {listing(names)}."
            raise refusal(f"{fault} {suggest(name, names)}", "formulas")
    modelled = {fit.spec.variable.name for fit in context.fits.values()}
    for name in graph.order:
        given = [key for key in ("formula", "offset", "variance", "zero", "residuals") if key in graph[name].to_dict()]
        if given and modelled.isdisjoint(graph.measurements(declared := graph.declared_name(name))):
            note(f"The {approach.name} approach does not model {declared}, so its {' and '.join(given)} has no part.")
        elif "formula" in given and graph.declared_name(name) not in names:
            note(f"The {approach.name} approach's models of {name} keep those terms of its formula that apply.")
    if graph.mediators and graph.outcome.formula and graph.outcome.interaction and not has_interaction(graph):
        note(f"The formula of {graph.outcome.name} has no exposure by mediator interaction, so none is fitted.")
    held = [node.name for node in graph.mediators if node.control is not None]
    if held and not approach.controls(situation):
        without = "A disparity" if context.options.estimand == "disparity" else f"The {approach.name} approach"
        note(f"{without} has no controlled effect, so the control of {', '.join(held)} has no part.")


def _note_idle_conditions(context: Context) -> None:
    """Say so if `at` names a confounder that no model lets change an effect."""
    if context.options.moderator is not None:
        return
    fits = context.fits.values()
    terms = [variables_of(term) for fit in fits for formula in fit.spec.formulas for term in formula.terms]
    in_products = {name for variables in terms if len(variables) > 1 for name in variables}
    if idle := [name for name in context.options.fixed if name not in in_products]:
        note(
            f"No model has a product with {in_words(idle)}, so other values in `at` give the same effects, apart "
            "from what a curved link or an exposure by mediator interaction carries. To let the effects differ, give "
            f"moderator={idle[0]!r}, or add the products to the formulas."
        )


def _note_delayed_entry(context: Context) -> None:
    """With a mediator that is an event, no one model gives the chance of surviving to entry."""
    outcome = context.graph.outcome
    if outcome.entry is not None and len(context.graph.events) > 1:
        note(
            f"The hazards allow for delayed entry ({outcome.entry}), but the average over the confounders is that of "
            "those who survived to enter."
        )


def _warn_of_reordering(graph: Graph) -> None:
    """Every post-exposure confounder comes before every mediator, wherever it is listed."""
    listed = [node for node in graph.nodes if node.role in ("post_confounder", "mediator")]
    for place, node in enumerate(listed):
        earlier = [each for each in listed[:place] if each.role == "mediator"]
        reordered = [each.name for each in earlier if graph.edges is None and each.parents is None]
        if node.role == "post_confounder" and reordered and any(each.role == "mediator" for each in listed[place:]):
            warn(
                f"The post-exposure confounder {node.name!r} is listed after {listing(reordered)}, but was taken to "
                f"come before every mediator. If it does, list it first. If {listing(reordered, 'or')} affects it, "
                f"declare it as Mediator({node.name!r}), or give the nodes `visits`."
            )


def _note_split(graph: Graph, options: Options, effects: Sequence[Effect], approach: str) -> None:
    """Say that an order was taken as causal, or why there is no effect for each mediator."""
    if len(graph.mediators) < 2 or (split := options.split_for(graph)) is None:
        return
    if split != "through" and len(graph.groups) > 1:
        names = ", ".join(repr(node.name) for node in graph.mediators)
        note(
            f"The order of the mediators is taken as causal: {', then '.join(graph.groups)}. If they have no order, "
            f"declare them parallel, with *parallel({names}) or Mediator(..., group=...). split='through' needs no "
            "order either."
        )
    elif split == "through" and not any(effect.part_of for effect in effects):
        note(
            f"The {approach} approach gives only the joint effect of {in_words(node.name for node in graph.mediators)} "
            "here. For the effect through each, use 'regression', or 'gformula' with its conditional draw."
        )
