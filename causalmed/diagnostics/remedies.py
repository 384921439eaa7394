"""A change to a study that would mend a model, and the declaration that a user would type for it.

A study with visits has a model at each one, but the user declares one node for all. In a declared formula here, a
reading such as lag(dose) is a variable of that name, until `as_typed` unquotes it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from causalmed.models.formulas.history import Reading
from causalmed.models.formulas.terms import Factor, Formula, Term, parse, variables_of
from causalmed.options.analysis import Options
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node, Outcome
from causalmed_graphs.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Remedy:
    """One change: to a node's fields, to a model's terms, to the options, or to the length of follow-up."""

    node: str
    fields: Mapping[str, object] = field(default_factory=dict)
    #: The model that gains `terms`, by the name that `formulas` knows it by.
    model: str | None = None
    terms: tuple[Term, ...] = ()
    #: The model's terms before any remedy gave it more.
    start: Formula = field(default_factory=lambda: Formula.of([]))
    options: Mapping[str, object] = field(default_factory=dict)
    follow_up_ends: float | None = None
    #: A variable whose coefficient changes, and when. With `follow_up_ends`, it is what would do at a horizon.
    change_at: tuple[str, float] | None = None
    #: It adds a curve in a variable through which the exposure acts.
    bends_a_path: bool = False
    #: The formulas that it gives to fields of the node, such as `variance`.
    submodels: Mapping[str, Formula] = field(default_factory=dict)

    def as_declared(self, graph: Graph, seen_from: str) -> "Remedy":
        """The remedy of one measurement's model, as a change to the node that the user declared."""
        terms = declared_terms(graph, Formula(self.terms), seen_from).terms
        written = {name: as_typed(declared_terms(graph, each, seen_from)) for name, each in self.submodels.items()}
        node, model = graph.declared_name(self.node), self.model and graph.declared_name(self.model)
        return replace(self, node=node, model=model, terms=terms, fields={**self.fields, **written}, submodels={})


@dataclass(frozen=True)
class Changes:
    """What some remedies come to."""

    nodes: Mapping[str, Node]
    formulas: Mapping[str, str]
    options: Mapping[str, object]
    follow_up_ends: float | None

    def applied_to(self, options: Options) -> Options:
        # Another approach has other auxiliary models.
        formulas = {} if "approach" in self.options else {**options.formulas, **self.formulas}
        changed = dict(self.options)
        if "lags" in changed:
            changed["settings"] = {**options.settings, "lags": changed.pop("lags")}
        return options.replace(formulas=formulas, **changed)

    def frame(self, frame: pd.DataFrame, outcome: Outcome, status: pd.Series | None) -> pd.DataFrame:
        """The table, with follow-up ended if a remedy asks for that. `status` is the event column, coded."""
        if self.follow_up_ends is None or status is None:
            return frame
        later = frame[outcome.name] > self.follow_up_ends
        ended = frame.copy()
        ended[outcome.name] = frame[outcome.name].astype(float).mask(later, self.follow_up_ends)
        ended[outcome.event] = status.mask(later, 0)
        return ended if outcome.entry is None else ended[frame[outcome.entry] < self.follow_up_ends]


def changes_of(remedies: Sequence[Remedy], graph: Graph, options: Options, categories: set[str]) -> Changes:
    """The declarations after these remedies, in their order."""
    fields: dict[str, dict[str, object]] = {}
    for remedy in remedies:
        if remedy.fields:
            fields.setdefault(remedy.node, {}).update(remedy.fields)
        if remedy.change_at is not None and remedy.follow_up_ends is None:
            own_fields = fields.setdefault(remedy.node, {})
            own_fields |= with_change(graph[remedy.node].replace(**own_fields), *remedy.change_at)
    coded = {name for name, given in fields.items() if given.get("categorical")}
    categories = categories | coded

    by_option: dict[str, str] = {}
    for model in dict.fromkeys(remedy.model for remedy in remedies if remedy.model is not None):
        own = [remedy for remedy in remedies if remedy.model == model]
        is_nodes_own = model == own[0].node and model not in options.formulas
        if is_nodes_own and getattr(graph[model], "formula", None) is None and all(remedy.fields for remedy in own):
            continue  # As with interaction=True, the fields bring the terms.
        terms = own[0].start.terms
        for term in (term for remedy in own for term in remedy.terms):
            if not any(factor.computed and factor.variables & coded for factor in term):
                terms = _with_term(terms, term, categories)
        if is_nodes_own:
            fields.setdefault(model, {})["formula"] = as_typed(Formula(terms))
        else:
            by_option[model] = as_typed(Formula(terms))
    ends = [remedy.follow_up_ends for remedy in remedies if remedy.follow_up_ends is not None]
    chosen = {key: value for remedy in remedies for key, value in remedy.options.items()}
    if lags := [value for remedy in remedies if isinstance(value := remedy.options.get("lags"), int)]:
        chosen["lags"] = max(lags)
    nodes = {name: graph[name].replace(**given) for name, given in fields.items()}
    return Changes(nodes, by_option, chosen, min(ends, default=None))


def of_family(graph: Graph, node: str, fields: Mapping[str, object]) -> Remedy:
    """Another family, whose fields may hold the formula of its zeros."""
    submodels = {"zero": parse(zero)} if isinstance(zero := fields.get("zero"), str) else {}
    return Remedy(node, fields, submodels=submodels).as_declared(graph, node)


def with_change(node: Node, name: str, time: float) -> dict[str, object]:
    """The node's `changes_at`, with one more."""
    changes = dict(getattr(node, "changes_at", None) or {})
    changes[name] = sorted({*changes.get(name, ()), int(time) if float(time).is_integer() else time})
    return {"changes_at": changes}


def square(name: str) -> Factor:
    return Factor(f"I({Factor(name)}^2)", computed=True)


def spline(name: str, columns: int) -> Factor:
    return Factor(f"ns({Factor(name)}, df={columns})", computed=True)


def _is_spline(factor: Factor) -> bool:
    return factor.computed and re.match(r"(ns|cr|bs|poly)\(", factor.text) is not None


def _with_term(terms: tuple[Term, ...], new: Term, categories: set[str]) -> tuple[Term, ...]:
    """A spline spans its variable's straight line, so it takes the line's place, in products with categories too."""
    if len(new) == 1 and _is_spline(new[0]):
        (name,) = new[0].variables

        def is_spanned(factor: Factor) -> bool:
            return factor.variables == {name} and (not factor.computed or factor == square(name) or _is_spline(factor))

        def replaced(term: Term) -> Term:
            if variables_of(term) - {name} <= categories:
                return tuple(new[0] if is_spanned(factor) else factor for factor in term)
            return term

        terms = tuple(map(replaced, terms))
    elif any(map(_is_spline, new)):
        line = {Factor(min(factor.variables)) if _is_spline(factor) else factor for factor in new}
        terms = tuple(term for term in terms if set(term) != line)
    distinct = {frozenset(term): term for term in (*terms, new)}
    return tuple(distinct.values())


def reading_of(graph: Timeline, measurement: str, seen_from: str) -> Reading:
    """What a formula of one measurement calls an earlier one."""
    (node, time), now = graph.when[measurement], graph.when[seen_from].time
    back = sum(time <= visit < now for visit in node.visits or ())
    return Reading(node.name, "lag", back) if back else Reading(node.name)


def declared_terms(graph: Graph, formula: Formula, seen_from: str) -> Formula:
    """One measurement's formula, with each earlier measurement written as a reading of its node."""
    if not isinstance(graph, Timeline):
        return formula

    def declared(factor: Factor) -> Factor:
        for name in factor.variables & graph.when.keys():
            factor = factor.renamed(name, str(reading_of(graph, name, seen_from)))
        return factor

    return Formula(tuple(tuple(map(declared, term)) for term in formula.terms))


def as_typed(formula: Formula) -> str:
    return re.sub(r"`(lag|cumsum|cummean)\((.*?)(, \d+)?\)`", _unquoted, str(formula))


def _unquoted(reading: re.Match[str]) -> str:
    function, node, back = reading.groups("")
    return f"{function}({node if node.isidentifier() else f'`{node}`'}{back})"
