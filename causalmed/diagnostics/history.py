"""A study with visits has a model at each one, but the user declares one node for all. This goes between the two.

In a declared formula here, a reading such as lag(dose) is a variable of that name, until `as_typed` unquotes it.
"""

import re
from collections.abc import Mapping

from causalmed.engine.fits.formulas import formula_option, joined, node_formula
from causalmed.models.formulas.history import Reading, with_readings
from causalmed.models.formulas.terms import Formula, Term, parse
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline


def reading_of(graph: Timeline, measurement: str, seen_from: str) -> Reading:
    """What a formula of one measurement calls an earlier one."""
    (node, time), now = graph.when[measurement], graph.when[seen_from].time
    back = sum(time <= visit < now for visit in node.visits or ())
    return Reading(node.name, "lag", back) if back else Reading(node.name)


def declared_term(graph: Graph, term: Term, seen_from: str) -> Term:
    if not isinstance(graph, Timeline):
        return term
    for name in Formula((term,)).variables & graph.when.keys():
        term = tuple(factor.renamed(name, str(reading_of(graph, name, seen_from))) for factor in term)
    return term


def declared_terms(graph: Graph, formula: Formula, seen_from: str) -> Formula:
    return Formula(tuple(declared_term(graph, term, seen_from) for term in formula.terms))


def for_every_visit(graph: Timeline, name: str, formulas: Mapping[str, str]) -> Formula:
    """The one formula that gives this node the terms that it has at each of its visits."""
    if (text := written_formula(graph, name, formulas)) is not None:
        return parse(with_readings(text, graph, lambda reading: f"`{reading}`"))
    visits = [each for each in graph.measurements(graph.declared_name(name)) if graph[each].role != "confounder"]
    return joined(*(declared_terms(graph, node_formula(graph, each), each) for each in reversed(visits)))


def written_formula(graph: Graph, name: str, formulas: Mapping[str, str]) -> str | None:
    return formula_option(graph, name, formulas) or getattr(graph[name], "formula", None)


def as_typed(formula: Formula) -> str:
    return re.sub(r"`(lag|cumsum|cummean)\((.*?)(, \d+)?\)`", _unquoted, str(formula))


def _unquoted(reading: re.Match[str]) -> str:
    function, node, back = reading.groups("")
    return f"{function}({node if node.isidentifier() else f'`{node}`'}{back})"


def node_of(graph: Graph, variable: str) -> str:
    """The declared node behind a measurement or a reading."""
    reading = re.fullmatch(r"(?:lag|cumsum|cummean)\((.*?)(?:, \d+)?\)", variable)
    return reading[1] if reading and variable not in graph else graph.declared_name(variable)
