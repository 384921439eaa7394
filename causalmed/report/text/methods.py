"""The methods of an analysis, written for a paper: in the past tense, with no names from the code."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from causalmed.display import references
from causalmed.display.blocks import NOT_IDENTIFIED, Block, Remarks, Text
from causalmed.display.conventions import MEDICAL, Conventions
from causalmed.display.displayed import Displayed
from causalmed.display.references import Citations
from causalmed.display.words import all_of, capital, counted, joined, small
from causalmed.report.text import estimand, footnotes
from causalmed.report.text.answers import answers_of
from causalmed.report.text.coefficients import adjusted_for, factors, mentions, model_name
from causalmed.report.text.footnotes import models_with, verdicts
from causalmed.report.text.pairs import named_pairs, of_each_pair
from causalmed.report.text.sampling_methods import sample_sentences, uncertainty_sentences
from causalmed.results import variables
from causalmed.results.findings import Findings
from causalmed.results.rows import shown_effects
from causalmed.results.sensitivity import Sensitivity
from causalmed_graphs.fields import arrow_ends
from causalmed_graphs.graph import Graph
from causalmed_graphs.helpful import with_fields_in_help
from causalmed_graphs.timeline import clock_of
from causalmed_graphs.verdict import in_words

_CURVE = re.compile(r"\b(ns|bs|cr|poly|log\w*|sqrt|exp)\(|\*\*")


@with_fields_in_help
@dataclass(frozen=True, repr=False)
class Methods(Displayed):
    """The statistical methods of one analysis, to paste into a paper."""

    paragraph: str
    """The text, which cites works by author and year."""
    references: tuple[str, ...]
    """Those works in full, in alphabetical order."""

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return [Text(self.paragraph), Text("References", "heading"), Remarks("Reference", self.references)]


def methods_of(result: Findings, analyses: Sequence[Sensitivity], conventions: Conventions = MEDICAL) -> Methods:
    cite, pairs = Citations(), named_pairs(result)
    topics: list[Callable[..., Iterable[str]]] = [
        _disparities if estimand.is_disparity(result) else partial(_effects, in_brief=len(pairs) > 1),
        _questions,
        _assumptions,
        sample_sentences,
        _models,
        uncertainty_sentences,
    ]
    sentences = list(_aim(result))
    if result.measurement is not None:
        cite(*result.measurement.citations)
        sentences.append(result.measurement.methods.replace("ω = 0.", conventions.bounded("ω = 0.")))
    for topic in topics:
        sentences += of_each_pair(result, partial(topic, cite=cite))
    sentences += _closing(result, analyses, cite)
    return Methods(*conventions.cited(" ".join(sentences), cite.references()))


def _aim(result: Findings) -> Iterator[str]:
    parts = named_pairs(result).values()
    exposure = all_of(dict.fromkeys(map(estimand.compared, parts)))
    outcome = all_of(dict.fromkeys(map(variables.outcome_in_methods, parts)))
    if estimand.is_disparity(result):
        yield f"We estimated the disparity in {outcome} between the groups of {exposure}."
    elif mediators := variables.titles(result.graph.mediators):
        yield (
            f"We used causal mediation analysis to estimate how much of the effect of {exposure} on {outcome} operated "
            f"through {mediators}."
        )
    else:
        yield f"We estimated the total effect of {exposure} on {outcome}."
    if len(parts) > 1:
        graph = result.graph
        roles = (role for role, nodes in (("exposure", graph.exposures), ("outcome", graph.outcomes)) if nodes[1:])
        yield f"We analysed each {' with each '.join(roles)} in turn, and each interval is for its own effect alone."


def _effects(result: Findings, cite: Citations, *, in_brief: bool) -> Iterator[str]:
    details, graph = result.details, result.graph
    shown = (answer.in_brief() if in_brief else answer.printed() for answer in answers_of(result))
    effects = list({e.name: e.effect for estimates in shown for e in estimates}.values())
    if not graph.mediators:
        return
    if not any(effect.natural for effect in effects):
        labels = (small(variables.effect_label(graph, effect)) for effect in effects if effect.kind == "contrast")
        yield f"We estimated the {all_of(labels)}."
    elif details.kind == "natural":
        yield f"We split the total effect into natural direct and indirect effects{cite(references.NATURAL_EFFECTS)}."
    else:
        source = references.TIME_VARYING if details.visits else references.RANDOMISED_ANALOGUES
        yield (
            "We estimated randomised (interventional) analogues of the natural direct and indirect effects, in which "
            f"the mediators were {estimand.how_drawn(details)}"
            f"{cite(references.HISTORY_DRAW if details.draw == 'history' else source)}."
        )
    needs = {effect.requires for effect in effects if effect.part_of}
    if "via" in needs:
        yield f"We split the indirect effect by the first mediator on each path{cite(references.SEVERAL_MEDIATORS)}."
    if "through" in needs:
        source = cite(references.INTERVENTIONAL_SPLIT)
        yield f"We split the indirect effect into an interventional effect for each mediator{source}, and a remainder."
    if "paths" in needs:
        yield "We split the indirect effect into the products of the coefficients along each path."
    if details.control and any(effect.controlled for effect in effects):
        yield f"We fixed {estimand.held(result)} for the controlled direct effect."
    if any(effect.part and effect.component for effect in effects):
        yield (
            "We also decomposed the total effect into parts due to mediation only, interaction only, both, and "
            f"neither{cite(references.FOUR_WAY)}."
        )


def _disparities(result: Findings, cite: Citations) -> Iterator[str]:
    mediators = variables.titles(result.graph.mediators)
    if any(effect.route != "total" for effect in shown_effects(result)):
        yield (
            "We decomposed it into the reduction and the residual disparity that would result if the distribution of "
            f"{mediators} were made equal to that in the reference group{cite(references.DISPARITIES)}."
        )
    yield f"We did not consider an intervention on {result.exposure.title} itself."


def _questions(result: Findings, cite: Citations) -> Iterator[str]:
    details, graph, nouns = result.details, result.graph, estimand.nouns(result)
    scale = estimand.scale(result).replace(" (as a proportion)", "")
    yield f"{capital(nouns)} were expressed as the {scale}, {estimand.population(result, 'observation')}."
    if details.scale == "standardised" and details.inference != "none":
        yield "Standard errors allowed for the estimation of the outcome's standard deviation."
    if by := result.options.get("by"):
        yield f"We fitted the models in each subgroup of {graph[by].title}, and compared each with the first."
    for key, node in variables.moderators_of(result).items():
        values = variables.value_of(node, list(result.means.index.unique(key)))
        ends = map(arrow_ends, details.moderators.get(node.name, ()))
        arrows = all_of(f"of {graph[cause].title} on {graph[effect].title}" for cause, effect in ends)
        yield (
            f"To assess moderation by {node.title}, we {f'let it change the effect {arrows}, and ' if arrows else ''}"
            f"compared the {nouns} at the values {values}{cite(references.MODERATED_MEDIATION)}."
        )
    if details.per is not None:
        yield "The two values that we compared lay equally far above and below the exposure's mean."
    if details.rules:
        yield "Each rule was worked out for each person, from the values that they would have had under it."
    by_times: dict[str, list[str]] = {}
    for each in graph.repeated:
        by_times.setdefault(variables.values(list(each.visits or ())), []).append(each.title)
    for times, titles in by_times.items():
        yield f"We used measurements of {all_of(titles)} at {clock_of(graph)}s {times}."


def _assumptions(result: Findings, cite: Citations) -> Iterator[str]:
    graph, details, effects = result.graph, result.details, shown_effects(result)
    is_disparity = estimand.is_disparity(result)
    yield "We set out our assumptions in a directed acyclic graph."
    yield f"We adjusted for {all_of(adjusted_for(result)) or 'no baseline confounders'}."
    if varying := all_of(node.title for node in graph.confounders if node.visits):
        yield f"We allowed for time-varying confounding by {varying}, which earlier exposure could affect."
    if post := variables.titles(graph.post_confounders):
        arising = "that could differ between the groups" if is_disparity else "affected by the exposure"
        kind = "confounders" if len(graph.post_confounders) > 1 else "a confounder"
        yield f"We treated {post} as {kind} of the mediator-outcome relation {arising}."
    if len(graph.groups) > 1:
        steps = (in_words(graph[name].title for name in members) for members in graph.groups.values())
        yield f"We took the mediators to be in the causal order {', then '.join(steps)}."
    for members in (members for members in graph.groups.values() if len(members) > 1):
        yield f"We assumed no causal order among {all_of(graph[name].title for name in members)}."
    beyond_total = [effect for effect in effects if effect.route != "total"]
    is_mediated = not is_disparity and any(effect.requires != "controlled" for effect in beyond_total)
    relations = {
        "exposure-outcome": not is_disparity,
        "mediator-outcome": beyond_total,
        "exposure-mediator": is_mediated,
    }
    unconfounded = in_words(name for name, is_needed in relations.items() if is_needed).replace(" and ", " or ")
    given = " at any visit (given the history before it)" if details.visits else ""
    if details.variation == "within":
        given = " by anything that varied within a cluster (what is constant in a cluster cannot confound)"
    assumed = [f"no unmeasured {unconfounded} confounding{given}"] if unconfounded else []
    if is_mediated and details.kind == "natural":
        assumed.append("no mediator-outcome confounder affected by the exposure")
    error = "no measurement error" if result.measurement is None else "no error beyond that of the measurement model"
    # An exposure of whole clusters may act on one member through the others.
    interference = "no interference between clusters" if details.variation == "between" else "no interference"
    assumed += ["consistency", "positivity", "correctly specified models", interference, error]
    yield f"We assumed {all_of(assumed)}."
    if result.outcome.event:
        yield "Censoring was assumed to be independent of the event, given the variables in its model."
    for node in (node for node in graph.mediators if node.censor_at_outcome):
        yield f"Follow-up for {node.title} was ended at the outcome."
    if graph.competing_event:
        yield f"We treated {graph.competing_event.label or 'the other kind of event'} as a competing event."
    if details.measured.assumes_rare:
        yield "The decomposition also assumed that the outcome was rare."
    if details.unidentified:
        fate = "so we did not report them" if result.identified else f"so their estimates are marked {NOT_IDENTIFIED}"
        fate += "" if result.identified else " and have no causal interpretation"
        yield f"The graph did not identify the {footnotes.absent_in_words(result)}, {fate}."


def _models(result: Findings, cite: Citations) -> Iterator[str]:
    details, graph = result.details, variables.measured_graph(result)
    yield f"We estimated the {estimand.nouns(result)} with {details.approach_title}{cite(*details.citations)}."
    modelled: dict[str, dict[str, None]] = {}
    for model in result.models.values():
        if model.variable in graph:
            node = graph.declared[graph.declared_name(model.variable)]
            is_time = node is result.outcome and node.name in graph.declared.events
            title = variables.outcome_in_methods(result) if is_time else node.title
            modelled.setdefault(model_name(model.family, node), {})[title] = None
    if modelled:
        *others, last = (f"{kind} for {all_of(each)}" for kind, each in modelled.items())
        yield f"We used {joined(', and ', ', '.join(others), last)}."
    if details.visits:
        earlier = "all earlier ones" if details.lags is None else f"up to {counted(details.lags, 'earlier visit')}"
        yield f"Each measurement was modelled on its causes at the same visit and at {earlier}."
        if graph.events:
            yield "The hazard at any time depended on the latest measurements."
    if details.variation:
        means = "kept their observed values" if details.variation == "within" else "moved with the exposure"
        yield (
            f"To estimate the effects {details.variation} clusters of {result.study.design.first_cluster}, we added to "
            f"each model the cluster means of its predictors{cite(references.CLUSTER_MEANS)}, which {means}."
        )
    yield from _terms(result)
    if result.weights and (share := result.options.get("truncate")):
        yield f"Estimated weights were truncated at the {share:g} and {1 - share:g} quantiles."
    if set(verdicts(result.checks)) - {"not done"}:
        flagged, unresolved = models_with(result, "flagged"), models_with(result, "unresolved")
        found = joined(
            ", and ",
            flagged and f"such misfit in the modelling of {flagged}",
            unresolved and f"signs of misfit, whose consequence was uncertain, in the modelling of {unresolved}",
        )
        yield f"We tested the models for misfit large enough to change the estimates, and found {found or 'none'}."


def _terms(result: Findings) -> Iterator[str]:
    """The products and curves in the nodes' own models, over all their visits and subgroups."""
    graph, outcome = variables.measured_graph(result), result.outcome
    terms: dict[str, list[str]] = {}
    for model in result.models.values():
        if model.variable in graph and model.name.partition(" [")[0] == model.variable:
            terms.setdefault(graph.declared_name(model.variable), []).extend(model.formula.split(" + "))
    for name, own in terms.items():
        products, curved = _products_and_curves(graph, own)
        interactions = f"{'product terms' if len(products) > 1 else 'a product term'} for {all_of(products)}"
        curves = f"non-linear terms in {all_of(curved)}"
        subject = "The outcome model" if name == outcome.name else f"The model of {graph.declared[name].title}"
        if held := joined(", and ", interactions if products else "", curves if curved else ""):
            yield f"{subject} included {held}."
        elif name == outcome.name and graph.mediators and not outcome.interaction:
            yield "The outcome model had no exposure-mediator interaction."


def _products_and_curves(graph: Graph, terms: Iterable[str]) -> tuple[list[str], list[str]]:
    products, curved = [], []
    for term in terms:
        parts = factors(graph, term) or factors(graph.declared, term)
        mentioned = [name for name in graph.declared.order if mentions(term, name)]
        names = mentioned if parts is None else [name for name, _ in parts]
        titles = list(dict.fromkeys(graph.declared[graph.declared_name(name)].title for name in names))
        if len(titles) > 1:
            products.append(" by ".join(titles))
        elif parts is None and _CURVE.search(term):
            curved += titles
    return list(dict.fromkeys(products)), list(dict.fromkeys(curved))


def _closing(result: Findings, analyses: Sequence[Sensitivity], cite: Citations) -> Iterator[str]:
    versions = result.versions
    yield f"We used causalmed version {versions.get('causalmed', '')} in Python {versions.get('python', '')}."
    if done := dict.fromkeys(_in_a_sentence(each.title) + cite(*each.citations) for each in analyses):
        yield f"To assess sensitivity to the assumptions, we computed {all_of(done)}."


def _in_a_sentence(title: str) -> str:
    title = title.removeprefix(f"{NOT_IDENTIFIED}: ")
    return small(title) if title[1:2].islower() else title
