"""The methods of an analysis, written for a paper: in the past tense, with no names from the code."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from causalmed.display import references
from causalmed.display.blocks import NOT_IDENTIFIED, Block, Remarks, Text
from causalmed.display.displayed import Displayed
from causalmed.display.words import capital, joined, small
from causalmed.report.text import estimand, footnotes, variables
from causalmed.report.text.answers import answers_of
from causalmed.report.text.citations import Citations
from causalmed.report.text.coefficients import adjusted_for, factors, mentions
from causalmed.report.text.doubts import models_with, verdicts
from causalmed.report.text.families import model_name
from causalmed.report.text.sampling import ALL
from causalmed.report.text.sampling_methods import sample_sentences, uncertainty_sentences
from causalmed.results.findings import Findings
from causalmed.results.rows import shown_effects
from causalmed.results.sensitivity import Sensitivity
from causalmed_graphs.helpful import with_fields_in_help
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
        return methods_page(self)


def methods_page(methods: Methods) -> list[Block]:
    return [Text(methods.paragraph), Text("References", "heading"), Remarks("Reference", methods.references)]


def methods_of(result: Findings, analyses: Sequence[Sensitivity]) -> Methods:
    cite = Citations()
    sentences = [
        *(_disparities if estimand.is_disparity(result) else _effects)(result, cite),
        *_questions(result, cite),
        *_assumptions(result),
        *sample_sentences(result, cite),
        *_models(result, cite),
        *uncertainty_sentences(result, cite),
        *_closing(result, analyses, cite),
    ]
    return Methods(" ".join(sentences), cite.references())


def _outcome(result: Findings) -> str:
    node = variables.outcome_of(result)
    return f"the time to {variables.event(node)}" if node.event else variables.outcome(result)


def _effects(result: Findings, cite: Citations) -> Iterator[str]:
    details, graph = result.details, result.study.graph
    effects = [e.effect for e in answers_of(result)[0].printed()]
    mediators = in_words((node.title for node in graph.mediators), ALL)
    yield (
        f"We used causal mediation analysis to estimate how much of the effect of {estimand.compared(result)} on "
        f"{_outcome(result)} operated through {mediators}."
    )
    if not any(effect.natural for effect in effects):
        labels = (small(variables.effect_label(graph, effect)) for effect in effects if effect.kind == "contrast")
        yield f"We estimated the {in_words(labels, ALL)}."
    elif details.kind == "natural":
        yield f"We split the total effect into natural direct and indirect effects{cite(references.NATURAL_EFFECTS)}."
    else:
        yield (
            "We estimated randomised (interventional) analogues of the natural direct and indirect effects, in which "
            f"mediator values were drawn at random from their distribution among {estimand.drawn_among(details)}"
            f"{cite(references.RANDOMISED_ANALOGUES)}."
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
        yield f"For the controlled direct effect, we fixed {estimand.held(result)}."
    if any(effect.part and effect.component for effect in effects):
        yield (
            "We also decomposed the total effect into parts due to mediation only, interaction only, both, and "
            f"neither{cite(references.FOUR_WAY)}."
        )


def _disparities(result: Findings, cite: Citations) -> Iterator[str]:
    mediators = in_words((node.title for node in result.study.graph.mediators), ALL)
    yield (
        f"We estimated the disparity in {_outcome(result)} between the groups of {estimand.compared(result)}, and "
        f"decomposed it into the reduction and the residual disparity that would result if the distribution of "
        f"{mediators} were made equal to that in the reference group{cite(references.DISPARITIES)}."
    )
    yield f"We did not consider an intervention on {variables.exposure_of(result).title} itself."


def _questions(result: Findings, cite: Citations) -> Iterator[str]:
    details, graph, nouns = result.details, result.study.graph, estimand.nouns(result)
    scale = estimand.scale(result).replace(" (as a proportion)", "")
    yield f"{capital(nouns)} were expressed as the {scale}, {estimand.population(result, 'observation')}."
    if details.scale == "standardised" and details.inference != "none":
        yield "Standard errors allowed for the estimation of the outcome's standard deviation."
    if by := result.options.get("by"):
        yield f"We fitted the models in each subgroup of {graph[by].title}, and compared each with the first."
    if details.moderator is not None:
        node = graph[details.moderator]
        values = variables.value_of(node, list(result.means.index.unique("moderator")))
        yield (
            f"To assess moderation by {node.title}, we compared the {nouns} at the values {values}"
            f"{cite(references.MODERATED_MEDIATION)}."
        )


def _assumptions(result: Findings) -> Iterator[str]:
    graph, details, effects = result.study.graph, result.details, shown_effects(result)
    confounders = in_words(adjusted_for(result), ALL)
    adjusted = f"adjusted for {confounders}" if confounders else "adjusted for no baseline confounders"
    yield f"We set out our assumptions in a directed acyclic graph, and {adjusted}."
    if post := in_words((node.title for node in graph.post_confounders), ALL):
        arising = (
            "that could differ between the groups" if estimand.is_disparity(result) else "affected by the exposure"
        )
        kind = "confounders" if len(graph.post_confounders) > 1 else "a confounder"
        yield f"We treated {post} as {kind} of the mediator-outcome relation {arising}."
    if len(graph.groups) > 1:
        steps = (in_words(graph[name].title for name in members) for members in graph.groups.values())
        yield f"We took the mediators to be in the causal order {', then '.join(steps)}."
    for members in (members for members in graph.groups.values() if len(members) > 1):
        yield f"We assumed no causal order among {in_words((graph[name].title for name in members), ALL)}."
    beyond_total = [effect for effect in effects if effect.route != "total"]
    is_mediated = not estimand.is_disparity(result) and any(effect.requires != "controlled" for effect in beyond_total)
    relations = {
        "exposure-outcome": not estimand.is_disparity(result),
        "mediator-outcome": bool(beyond_total),
        "exposure-mediator": is_mediated,
    }
    unconfounded = in_words(name for name, is_needed in relations.items() if is_needed).replace(" and ", " or ")
    assumed = [f"no unmeasured {unconfounded} confounding"] if unconfounded else []
    if is_mediated and details.kind == "natural":
        assumed.append("no mediator-outcome confounder affected by the exposure")
    assumed += ["consistency", "positivity", "no interference", "no measurement error", "correctly specified models"]
    yield f"We assumed {in_words(assumed, ALL)}."
    if variables.outcome_of(result).event:
        yield "Censoring was assumed to be independent of the event, given the variables in its model."
    if graph.competing_event:
        yield f"We treated {graph.competing_event.label or 'the other kind of event'} as a competing event."
    if details.measured.assumes_rare:
        yield "The decomposition also assumed that the outcome was rare."
    if details.unidentified:
        fate = "so we did not report them" if result.identified else f"so their estimates are marked {NOT_IDENTIFIED}"
        fate += "" if result.identified else " and have no causal interpretation"
        yield f"The graph did not identify the {footnotes.absent_in_words(result)}, {fate}."


def _models(result: Findings, cite: Citations) -> Iterator[str]:
    details, graph = result.details, result.study.graph
    yield f"We estimated the {estimand.nouns(result)} with {details.approach_title}{cite(*details.citations)}."
    modelled: dict[str, dict[str, None]] = {}
    for model in result.models.values():
        if model.variable in graph:
            node = graph[model.variable]
            title = (
                _outcome(result)
                if node is variables.outcome_of(result) and variables.outcome_of(result).event
                else node.title
            )
            modelled.setdefault(model_name(model.family, node), {})[title] = None
    if modelled:
        yield f"We used {in_words((f'{kind} for {in_words(each, ALL)}' for kind, each in modelled.items()), ALL)}."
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
    """The products and curves in the nodes' own models."""
    graph, said = result.study.graph, set()
    for model in result.models.values():
        if model.name.partition(" [")[0] != model.variable or model.variable in said or model.variable not in graph:
            continue
        said.add(model.variable)
        products: dict[str, None] = {}
        curved: dict[str, None] = {}
        for term in model.formula.split(" + "):
            if (parts := factors(graph, term)) is None:
                inside = [graph[name].title for name in graph.order if mentions(term, name)]
                if len(inside) > 1:
                    products[" by ".join(inside)] = None
                elif _CURVE.search(term):
                    curved |= dict.fromkeys(inside)
            elif len(parts) > 1:
                products[" by ".join(graph[name].title for name, _ in parts)] = None
        interactions = f"{'product terms' if len(products) > 1 else 'a product term'} for {in_words(products, ALL)}"
        curves = f"non-linear terms in {in_words(curved, ALL)}"
        held = joined(", and ", interactions if products else "", curves if curved else "")
        is_outcome = model.variable == variables.outcome_of(result).name
        subject = "The outcome model" if is_outcome else f"The model of {graph[model.variable].title}"
        if held:
            yield f"{subject} included {held}."
        if is_outcome and not variables.outcome_of(result).interaction and not products:
            yield "The outcome model had no exposure-mediator interaction."


def _closing(result: Findings, analyses: Sequence[Sensitivity], cite: Citations) -> Iterator[str]:
    versions = result.versions
    yield f"We used causalmed version {versions.get('causalmed', '')} in Python {versions.get('python', '')}."
    if done := [_in_a_sentence(each.title) + cite(*each.citations) for each in analyses]:
        yield f"To assess sensitivity to the assumptions, we computed {in_words(done, ALL)}."


def _in_a_sentence(title: str) -> str:
    title = title.removeprefix(f"{NOT_IDENTIFIED}: ")
    return small(title) if title[1:2].islower() else title
