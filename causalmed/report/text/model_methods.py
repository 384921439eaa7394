"""The sentences of a paper's methods on the approach, the models and their checks."""

import re
from collections.abc import Iterable, Iterator

from causalmed.display import references
from causalmed.display.references import Citations
from causalmed.display.words import counted, joined
from causalmed.report.text import estimand, variables
from causalmed.report.text.coefficients import factors, mentions
from causalmed.report.text.doubts import models_with, verdicts
from causalmed.report.text.families import model_name
from causalmed.report.text.sampling import ALL
from causalmed.results.findings import Findings
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words

_CURVE = re.compile(r"\b(ns|bs|cr|poly|log\w*|sqrt|exp)\(|\*\*")


def model_sentences(result: Findings, cite: Citations) -> Iterator[str]:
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
        *others, last = (f"{kind} for {in_words(each, ALL)}" for kind, each in modelled.items())
        yield f"We used {joined(', and ', ', '.join(others), last)}."
    if details.visits:
        earlier = "all earlier ones" if details.lags is None else f"up to {counted(details.lags, 'earlier visit')}"
        yield f"Each measurement was modelled on its causes at the same visit and at {earlier}."
        if graph.events:
            yield "The hazard at any time depended on the latest measurements."
    if details.variation:
        means = "kept their observed values" if details.variation == "within" else "moved with the exposure"
        yield (
            f"To estimate the effects {estimand.variation(result)}, we added to each model the cluster means of its "
            f"predictors{cite(references.CLUSTER_MEANS)}, which {means}."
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
        interactions = f"{'product terms' if len(products) > 1 else 'a product term'} for {in_words(products, ALL)}"
        curves = f"non-linear terms in {in_words(curved, ALL)}"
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
