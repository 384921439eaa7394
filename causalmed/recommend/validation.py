"""Refuses a declaration, or options, that no approach could honour."""

from collections.abc import Callable

from causalmed.core.settings import refusal as option_refusal
from causalmed.engine.fits.formulas import field_formula, has_interaction, node_formula
from causalmed.engine.fits.random_terms import check_random_terms
from causalmed.estimands.regimes import read_rule
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import family_of
from causalmed.models.families.variants import SUBMODEL_FIELDS
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import GraphError, suggest
from causalmed_graphs.fields import refusal
from causalmed_graphs.graph import Graph, check_has_mediator
from causalmed_graphs.identification import identify
from causalmed_graphs.nodes import CompetingEvent, Confounder, Exposure, Mediator, Node, Outcome, rules_of
from causalmed_graphs.pairs import has_several, single_graphs
from causalmed_graphs.timeline import Timeline

_SURVIVAL = "'coxph', 'aft_weibull', 'aft_exp' or 'aalen'"


def check_study(graph: Graph, design: Design, family: Callable[[Node], Family | None] = family_of) -> None:
    if not isinstance(graph, Timeline) and has_several(graph):
        for single in single_graphs(graph).values():
            check_study(single, design, family)
        return
    declared, unrolled = graph.declared, Timeline(graph) if graph.repeated else graph
    if len({(node.subject, node.time) for node in declared.repeated if node.subject}) > 1:
        raise refusal("The repeated nodes name different `subject` or `time` columns. Give them all the same.", "nodes")
    _check_design(declared, design, family(graph.outcome))
    for index, name in enumerate(declared):
        # A repeated node is checked at its last visit, by when every term of its formula exists.
        node, key = unrolled[(unrolled.measurements(name) or [name])[-1]], "family"
        own = family(node if node.name in graph else declared[name])
        try:
            _check_family(declared[name], own)
            key = "random"
            _check_random(node, own, unrolled, design)
            key = "formula"
            _check_formula(node, unrolled)
            for key in SUBMODEL_FIELDS:
                field_formula(unrolled, node.name, key)
            key = "active"
            _check_rules(declared[name], unrolled)
            key = "trials"
            _check_trials(node, unrolled)
            key = "strata"
            _check_strata(node, own, unrolled)
        except GraphError as error:
            raise refusal(str(error), "nodes", index, key) from None


def _check_design(graph: Graph, design: Design, family: Family | None) -> None:
    """`family` is the outcome's."""
    for key in ("weights", "cluster", "strata", "fpc", "matched"):
        name = getattr(design, key)
        if name in graph.order and (role := graph[name].role) != "confounder":
            raise option_refusal(f"{name!r} is the {role}, so it cannot be the design's {key}.", "design", key)
    for index, node in enumerate(graph.nodes):
        if getattr(node, "random", ()) and (design.stratified or design.replicates or design.matched):
            message = (
                f"{node.name!r} has `random` terms, which cannot go with strata, `fpc`, replicate weights or matched "
                "sets. Remove `random`: the design alone gives errors that allow for its units."
            )
            raise option_refusal(message, "nodes", index, "random")
    outcome = graph.outcome
    if design.matched is not None and (outcome.event or (family and not family.odds_ratios)):
        message = (
            f"A matched case-control study needs a logistic outcome, which {outcome.name!r} is not. Declare who is a "
            "case with family='logistic'. For sets that were matched on the exposure, name them as the `cluster`."
        )
        raise option_refusal(message, "design", "matched")


def _check_rules(node: Node, graph: Graph) -> None:
    for rule in rules_of(node):
        for name in graph.measurements(node.name):
            if graph[name].role == node.role:
                read_rule(rule, name, graph)


def _check_family(node: Node, family: Family | None) -> None:
    event = getattr(node, "event", None)
    if event == node.name:
        raise GraphError(f"{node.name!r} is its own `event`. Name the column of times, with the status as `event`.")
    if event is None and getattr(node, "entry", None):
        raise GraphError(f"{node.name!r} has an `entry` time but no `event`. Name the status column as `event`.")
    if isinstance(node, Mediator) and node.visits and node.visits[0] < 0:
        raise GraphError(f"The first visit of {node.name!r} is before time 0. Give `visits` on the outcome's clock.")
    if isinstance(node, CompetingEvent) and node.levels is not None:
        raise GraphError(f"The competing event {node.name!r} takes no `levels`. Give its own value as `level`.")
    if family is None:
        return
    has = f"{node.name!r} has the family {family}"
    if isinstance(node, CompetingEvent):
        if family.kind != "binary" and not family.hazard_ratios:
            raise GraphError(f"{has}, but a competing event needs 'coxph', or between visits a binary one.")
        return
    if family.kind == "survival" and not isinstance(node, Outcome | Mediator):
        raise GraphError(f"{has}, which is only for an outcome or a mediator. Choose another family.")
    if family.kind == "survival" and event is None:
        raise GraphError(f"{has}, so it needs `event`: the column that is 1 for an event and 0 for censoring.")
    if family.kind != "survival" and event is not None:
        raise GraphError(f"{has}, which takes no `event`. Remove it, or use {_SURVIVAL}.")
    if family.kind == "survival" and isinstance(node, Mediator) and not family.hazard_ratios:
        raise GraphError(f"{has}, but a mediator that is an event time takes only 'coxph'.")
    if isinstance(node, Outcome) and node.level is not None and family.kind not in ("binary", "categorical"):
        raise GraphError(f"{has}, which has no categories. Remove `level`, or change the family.")
    if isinstance(node, Outcome) and node.at_least is not None and family.kind != "categorical":
        raise GraphError(f"{has}, but `at_least` is for ordered categories. Remove it, or use 'ordinal'.")
    if isinstance(node, Confounder) and node.categorical and family.kind not in ("binary", "categorical"):
        raise GraphError(f"{has}, which is for numbers, but it is also `categorical`. Remove one of them.")
    if getattr(node, "offset", None) and family.kind == "categorical" and not family.ordered:
        raise GraphError(f"{has}, which takes no `offset`. Remove it.")


def _check_random(node: Node, family: Family | None, graph: Graph, design: Design) -> None:
    if not getattr(node, "random", ()):
        return
    has = f"{node.name!r} has `random` terms"
    if isinstance(node, Exposure | CompetingEvent) or (family and not family.takes_random_terms):
        raise GraphError(f"{has}, which only a linear, logistic or Poisson mediator or outcome can take. Remove them.")
    check_random_terms(graph, node.name, design.cluster_columns)
    if family is not None and (family.submodels or family.observed_residuals):
        field = family.submodels[0] if family.submodels else "residuals"
        raise GraphError(f"{has}, which cannot go with `{field}`. Remove one of them.")
    if design.cluster is None:
        raise GraphError(f"{has}, so the study needs design={{'cluster': column}} to say what they vary by.")
    if design.weights or design.case_control:
        raise GraphError(
            f"{has}, which cannot go with sampling weights or a case-control design. Remove `random`: the "
            "design's cluster alone gives cluster-robust errors."
        )


def _check_formula(node: Node, graph: Graph) -> None:
    if getattr(node, "formula", None) is None:
        return
    node_formula(graph, node.name)
    if isinstance(node, Outcome) and not node.interaction and has_interaction(graph):
        raise GraphError(f"{node.name!r} has interaction=False, but its formula has that interaction. Remove one.")


def _check_trials(node: Node, graph: Graph) -> None:
    trials = getattr(node, "trials", None)
    if trials == node.name:
        raise GraphError(f"{node.name!r} is its own `trials`. Name the column of successes as the node.")
    # An outcome's chance of success does not depend on its trials, but the count that later models see does.
    if trials in graph.order and graph[trials].role != "confounder" and not isinstance(node, Outcome):
        raise GraphError(
            f"The trials of {node.name!r} are the {graph[trials].role.replace('_', ' ')} {trials!r}, but they must be "
            "fixed at baseline. Use the share of successes, with the family 'fractional'."
        )


def _check_strata(node: Node, family: Family | None, graph: Graph) -> None:
    for name in getattr(node, "strata", None) or ():
        if (family is not None and not family.free_baseline) or not getattr(node, "event", None):
            raise GraphError(f"{node.name!r} has `strata`, which only 'coxph' and 'aalen' take. Make them confounders.")
        if name in graph and graph[name].role != "confounder":
            raise GraphError(f"The stratum {name!r} is the {graph[name].role}. Stratify only by baseline variables.")


def check_ready(graph: Graph) -> None:
    """What may be left open while a graph is only drawn, but not once it meets data."""
    for node in (graph[name] for name in graph.events):
        if family_of(node) is None:
            choices = _SURVIVAL if node is graph.outcome else "'coxph'"
            raise GraphError(f"{node.name!r} is a time to an event. Give it a family: {choices}.")


def check_options(options: Options, graph: Graph, design: Design, family: Family | None) -> None:
    """`family` is the outcome's."""
    confounders, outcome = [node.name for node in graph.confounders], graph.outcome
    for key, names in (("at", options.fixed), ("by", [options.by] if options.by else [])):
        for name in names:
            if name not in confounders:
                hint = suggest(name, confounders) or "The study has none."
                raise option_refusal(f"`{key}` names {name!r}, which is not a baseline confounder. {hint}", key)
    if options.variation is not None and design.first_cluster is None:
        remedy = "Name their column, as in Study(..., design={'cluster': 'id'})."
        raise option_refusal(f"`variation` needs clusters. {remedy}", "variation")
    if options.at is not None and not confounders:
        raise option_refusal("The study has no confounders, so there is nothing for `at` to set. Remove it.", "at")
    if options.horizon is not None and outcome.event is None:
        raise option_refusal(f"`horizon` is for a time to an event, but {outcome.name!r} has no `event`.", "horizon")
    if design.rare_case_control and (outcome.event or (family and not family.odds_ratios)):
        message = (
            f"A case-control study of unknown prevalence needs a logistic outcome, but {outcome.name!r} is "
            f"{family or 'a time to an event'}. Use 'logistic', or give the prevalence."
        )
        raise option_refusal(message, "design", "case_control")
    if options.rare and family is not None and not (family.odds_ratios or family.hazard_ratios):
        remedy = f"The {family} outcome {outcome.name!r} needs no such approximation: leave it out."
        raise option_refusal(f"rare=True is for 'logistic' and 'coxph' outcomes. {remedy}", "rare")
    if options.rare and (outcome.random or isinstance(outcome.level, tuple)):
        key = "random" if outcome.random else "level"
        raise option_refusal(f"rare=True cannot go with this {key!r} of {outcome.name!r}. Leave it out.", "rare")


def check_split(graph: Graph, options: Options) -> None:
    if options.split is not None or options.draw is not None or options.estimand == "disparity":
        check_has_mediator(graph)
    if options.split is not None and options.estimand == "disparity":
        remedy = "For the part that one mediator could remove, declare a study with that mediator alone."
        raise option_refusal(f"A disparity sets all the mediators together, so it takes no `split`. {remedy}", "split")
    if options.split == "via" and graph.post_confounders:
        remedy = "Give split='through', or for linear models split='paths'."
        raise option_refusal(f"{identify(graph).reason('via')} {remedy}", "split")
