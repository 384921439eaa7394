"""Each regression's terms, from the graph and from what the user wrote."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from causalmed.core.notices import warn
from causalmed.models.families.variants import SUBMODEL_FIELDS
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.history import NOT_YET, at_visit, readings_in, with_quoted_readings
from causalmed.models.formulas.terms import Formula, Term, parse, variables_of
from causalmed.models.table import Table
from causalmed_graphs.errors import GraphError, listing, suggest
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import ModelledNode, Outcome
from causalmed_graphs.timeline import Timeline


def node_formula(graph: Graph, name: str, formulas: Mapping[str, str] | None = None) -> Formula:
    """The node's own regression. Its entry in the option `formulas` takes the place of what it declares."""
    text = formula_option(graph, name, formulas or {})
    formula = declared_formula(graph, name) if text is None else given_formula(graph, name, name, text)
    return with_parallel_mediators(formula, graph, name)


def formula_option(graph: Graph, model: str, formulas: Mapping[str, str]) -> str | None:
    """A model's entry in the option `formulas`. That of a repeated node applies at each of its visits."""
    return formulas.get(model, formulas.get(graph.declared_name(model)))


def given_formula(graph: Graph, variable: str, model: str, text: str) -> Formula:
    """What the user wrote for one of a node's models, which may use all that comes before the node."""
    return written_for(graph, variable, text, f"The formula of {graph.declared_name(model)!r}")


def written_for(graph: Graph, variable: str, text: str, owner: str) -> Formula:
    """A user's formula for this node. At a visit a name is its latest value, and a term that lacks one drops out."""
    history = graph.before(variable)
    if not isinstance(graph, Timeline):
        return written(text, owner, history, graph)
    last = graph.measurements(graph.declared_name(variable))[-1]
    for reading in readings_in(text, graph):
        if not reading.measurements(graph, graph.before(last), graph.when[last].time):
            raise GraphError(f"{owner} uses {str(reading)!r}, which does not come before it at any visit. Remove it.")
    formula = written(at_visit(text, graph, history, graph.when[variable].time), owner, [*history, NOT_YET], graph)
    return formula.where(lambda variables: NOT_YET not in variables)


def hazard_formula(graph: Graph, name: str, formulas: Mapping[str, str]) -> Formula:
    """Over visits a hazard has one model, in the declared nodes. Each stands for its current value."""
    formula = node_formula(graph, name, formulas)
    if not isinstance(graph, Timeline):
        return formula
    if (text := formulas.get(name, getattr(graph[name], "formula", None))) is None:
        return declared_formula(graph.declared.with_moderation(graph.moderation), name)
    formula = parse(with_quoted_readings(text, graph))
    for visit in (each for each in graph.order if each in formula.variables and each not in graph.declared):
        node = graph.declared_name(visit)
        raise GraphError(
            f"The formula of {name!r} uses {visit!r}, but a hazard has one model for all the visits. Write {node} for "
            f"its current value, and lag({node}) or cummean({node}) for its history."
        )
    return formula


def competing_formula(graph: Graph, outcome: Formula, formulas: Mapping[str, str]) -> Formula:
    """The competing event's formula; or else the outcome's, with any causes and moderators that only it has."""
    node = graph.competing_event
    assert node is not None
    own = hazard_formula(graph, node.name, formulas)
    if node.formula is not None or node.name in formulas:
        return own
    shared = [{name} for name in graph.declared.regressors(graph.outcome.name)]
    shared += [variables_of(term) for term in outcome.terms]
    return joined(outcome, own.where(lambda variables: variables not in shared))


def field_formula(graph: Graph, variable: str, submodel: str) -> Formula | None:
    """The formula that a node's field gives one of its submodels, if it has one."""
    text = getattr(graph[variable], submodel, None) if submodel in SUBMODEL_FIELDS else None
    return text and written_for(graph, variable, text, f"`{submodel}` of {variable!r}")


def declared_formula(graph: Graph, name: str) -> Formula:
    """The node's formula as the user wrote it, or else the terms that the graph gives it."""
    node = graph[name]
    if isinstance(node, ModelledNode) and node.formula is not None:
        return given_formula(graph, name, name, node.formula)
    return _plain(graph, name, graph.regressors(name))


def with_parallel_mediators(formula: Formula, graph: Graph, name: str) -> Formula:
    """A group's joint distribution is factorised by name, which the user's formula need not know of."""
    present = formula.variables
    return formula.plus(other for other in earlier_in_group(graph, name) if other not in present)


def earlier_in_group(graph: Graph, name: str) -> Sequence[str]:
    """The parallel mediators that this one's model is given, though they are not its causes."""
    members = graph.groups.get(getattr(graph[name], "group", None) or "", (name,))
    return members[: members.index(name)]


def formula_on(graph: Graph, name: str, variables: Sequence[str]) -> Formula:
    """A regression of the node on other variables than its own. It keeps the user's terms in those variables."""
    if getattr(graph[name], "formula", None) is None:
        return _plain(graph, name, variables)
    kept = node_formula(graph, name).where(set(variables).issuperset)
    return joined(kept, Formula.of(each for each in variables if each not in kept.variables))


def random_terms(graph: Graph, name: str, column: str | None = None) -> tuple[str, ...]:
    """A node's `random` terms for one cluster column, or for any."""
    declared = getattr(graph[name], "random", ())
    if not isinstance(declared, Mapping):
        return tuple(declared)
    return tuple(dict.fromkeys(term for each, terms in declared.items() if column in (None, each) for term in terms))


def random_formula(graph: Graph, name: str, column: str | None = None) -> Formula | None:
    """The terms that vary by one cluster column, or by any. There is a random intercept only if "1" is among them."""
    if not (terms := random_terms(graph, name, column)):
        return None
    allowed = graph.before(name)
    text = " + ".join(f"`{term}`" if term in allowed else term for term in terms)
    return written(text if "1" in terms else f"0 + {text}", f"`random` of {name!r}", allowed, graph)


def has_interaction(graph: Graph) -> bool:
    """Whether the outcome's regression has a term in both the exposure and a mediator."""
    terms = map(variables_of, node_formula(graph, graph.outcome.name).terms)
    return any({"exposure", "mediator"} <= {graph[name].role for name in variables} for variables in terms)


def joined(*formulas: Formula) -> Formula:
    return Formula(tuple(dict.fromkeys(term for formula in formulas for term in formula.terms)))


def written(text: str, owner: str, allowed: Collection[str], graph: Graph) -> Formula:
    """A user's formula, which may use only the `allowed` variables."""
    formula = parse(text)
    for name in sorted(formula.variables - set(allowed)):
        allowed = [each for each in allowed if each != NOT_YET]
        if name in graph.order:
            raise GraphError(
                f"{owner} uses {name!r}, which does not come before it in this model. It may use {listing(allowed)}."
            )
        nearest = suggest(name, dict.fromkeys(map(graph.declared_name, allowed)))
        raise GraphError(
            f"{owner} uses {name!r}, which is not a measured node. {nearest} To adjust for a "
            "column, declare it as a Confounder; put a name with spaces or symbols in `backticks`."
        )
    return formula


def warn_of_omissions(model: str, needed: Iterable[str], present: Collection[str | None]) -> None:
    """`present` has the formula's variables, and those that the model allows for without a term."""
    if absent := [name for name in needed if name not in present]:
        warn(
            f"The formula of {model!r} leaves out {listing(absent)}, which the graph says it needs, so the effects "
            "may be biased. Add the terms, or remove the arrows."
        )


def _plain(graph: Graph, name: str, variables: Sequence[str]) -> Formula:
    return Formula.of(variables, [*_interactions(graph, name, variables), *_moderations(graph, name, variables)])


def _interactions(graph: Graph, name: str, variables: Sequence[str]) -> Iterator[tuple[str, str]]:
    """In an outcome's model, each mediator's product with the latest exposure before it."""
    node = graph[name]
    if not isinstance(node, Outcome) or not node.interaction:
        return
    for mediator in (each.name for each in graph.mediators if each.name in variables):
        exposure = next(each for each in reversed(graph.before(mediator)) if graph[each].role == "exposure")
        if exposure in variables:
            yield exposure, mediator


def _moderations(graph: Graph, name: str, variables: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each cause's product with the latest value of a moderator of its arrow."""
    for moderator, arrows in graph.moderation.items():
        for latest in [each for each in variables if graph.declared_name(each) == moderator][-1:]:
            causes = (each for each in variables if (graph.declared_name(each), graph.declared_name(name)) in arrows)
            yield from ((cause, latest) for cause in causes)


def with_terms(formula: Formula, terms: Iterable[Term], table: Table) -> Formula:
    """The formula with each of those terms that is in its variables and adds to what it spans."""
    allowed = formula.variables
    for term in terms:
        variables = variables_of(term)
        if not variables <= allowed or set(term) in map(set, formula.terms):
            continue
        # A spline spans the straight line that is already there, and so replaces it.
        others = tuple(each for each in formula.terms if variables_of(each) != variables)
        width = _width(formula, table)
        candidates = (Formula((*kept, term)) for kept in (formula.terms, others))
        formula = next((each for each in candidates if _width(each, table) > width), formula)
    return formula


def _width(formula: Formula, table: Table) -> int:
    """The number of its columns; 0 if they are collinear."""
    x = Design(formula, table).matrix(table)
    if not np.isfinite(x).all():
        return 0
    lengths = np.linalg.norm(x, axis=0)
    return int(x.shape[1]) if lengths.all() and np.linalg.matrix_rank(x / lengths) == x.shape[1] else 0
