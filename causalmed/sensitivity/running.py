"""What every sensitivity analysis shares: its refusals, its notices, and its marks on unidentified effects."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import starmap
from typing import Concatenate, ParamSpec

import numpy as np

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.pairs import stacked
from causalmed.core.notices import collecting, warn
from causalmed.data.items import latent_nodes
from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.models.families.catalogue import FAMILIES
from causalmed.results.findings import pairs_of
from causalmed.results.sensitivity import Sensitivity, made_from
from causalmed_graphs.errors import CausalMedError, OptionError

P = ParamSpec("P")


def analysed(
    method: Callable[Concatenate[Analysis, P], Sensitivity], result: Analysis, *given: P.args, **named: P.kwargs
) -> Sensitivity:
    """Run a method, and keep what it has to say that the result has not said already."""
    if len(pairs := pairs_of(result)) > 1:
        each = {}
        for (exposure, outcome), part in pairs.items():
            try:
                each[exposure, outcome] = analysed(method, part, *given, **named)
            except CausalMedError as error:
                one = f"result.part(exposure={exposure!r}, outcome={outcome!r})"
                error.args = (f"Of {exposure} on {outcome}: {error} Each pair can be analysed alone, as {one}.",)
                raise
        return made_from(_stacked(each, result), result)
    for obstacle, methods, remedy in _obstacles(result):
        if method.__name__ in methods:
            raise OptionError(f"{method.__name__}() cannot take {obstacle}. {remedy}.")
    with collecting(repeat=False) as notices, np.errstate(all="ignore"):
        found = method(result, *given, **named)
    concerns = [text for text in notices.warnings if text not in result.warnings]
    for text in concerns:
        warn(text)
    found = replace(found, notes=(*concerns, *(text for text in notices.notes if text not in result.notes)))
    return made_from(_marked(found, result.details.unidentified), result)


def _obstacles(result: Analysis) -> Iterator[tuple[str, list[str], str]]:
    """What the result has that some methods cannot take, those methods, and the remedy. All else they honour."""
    graph, details, latent = result.graph, result.details, latent_nodes(result.graph)
    omitted, correlation, measurement = "omitted_confounder", "error_correlation", "measurement_error"
    natural = ["bounding_factors", correlation]
    roughly, instead = "Use e_values() as a rough guide", "Use omitted_confounder() or e_values()"
    exposure = FAMILIES.plugins.get(details.families.get(graph.exposure.name, ""))
    if graph.repeated:
        yield "a study with visits", [omitted, *natural], roughly
    if any(node.event for node in graph.mediators):
        yield "a mediator that is an event time", [omitted], roughly
    if not graph.mediators:
        yield "a study with no mediator", natural, instead
    if details.rules and exposure and exposure.kind == "categorical" and not exposure.ordered:
        yield "a rule for unordered categories", [omitted], roughly
    if details.rules:
        yield "a rule", natural, instead
    if details.variation:
        yield "`variation`", [correlation], instead
    if details.missing_method == "dropout":
        yield "dropout", [correlation], instead
    if details.population == "table":
        yield "a `population` table, which lacks the confounder", [omitted], "Estimate in the sample, or use e_values()"
    if details.cluster_counts and not details.outer_cluster:
        yield "crossed clusters", [measurement], "Estimate with one cluster column"
    if latent and details.from_moments:
        remedy = "Analyse the rows, or use e_values()"
        yield "latent nodes in a matrix of moments", [omitted, correlation, measurement], remedy
    if latent:
        yield "a latent node", [correlation], instead
        remedy = "Declare the arrows in doubt, and read their coefficients in result.models"
        yield "a latent node", ["independence_tests"], remedy


def _stacked(each: Mapping[tuple[str, str], Sensitivity], result: Analysis) -> Sensitivity:
    """The analyses of several exposures or outcomes as one."""
    (pair, first), *_ = each.items()
    # The levels that the result has keep its order, unless the analysis puts the effect first.
    order = (
        ["effect", *result.table.index.names] if "r_outcome" in first.table.index.names else result.table.index.names
    )

    def of(exposure: str, outcome: str) -> str:
        return f"{result.graph[exposure].title} on {result.graph[outcome].title}"

    notes = {
        text: [pair for pair in each if text in each[pair].notes] for found in each.values() for text in found.notes
    }
    told = [
        text if len(own) == len(each) else f"Of {', '.join(starmap(of, own))}: {text}" for text, own in notes.items()
    ]
    table = stacked({pair: found.table for pair, found in each.items()}, order)
    return replace(
        first,
        title=min((found.title for found in each.values()), key=lambda title: NOT_IDENTIFIED not in title),
        table=first.table if table is None else table,
        robustness=stacked({pair: found.robustness for pair, found in each.items()}, order),
        interpretation=" ".join(f"Of {of(*pair)}: {found.interpretation}" for pair, found in each.items()),
        notes=(*told, f"The plot is of {of(*pair)}. For another pair's, take result.part() first."),
    )


def _marked(found: Sensitivity, unidentified: Mapping[str, str]) -> Sensitivity:
    """An effect that the graph does not identify stays marked as such."""
    if "effect" not in found.table.index.names:
        return found
    names = found.table.index.get_level_values("effect")
    if not (reasons := dict.fromkeys(unidentified[name] for name in names if name in unidentified)):
        return found
    return replace(
        found,
        title=f"{NOT_IDENTIFIED}: {found.title}",
        table=found.table.assign(identified=~names.isin(list(unidentified))),
        notes=(f"The graph does not identify all of these effects. {' '.join(reasons)}", *found.notes),
    )
