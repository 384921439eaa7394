"""The analysis's own models of the nodes, as the factors of one joint distribution."""

from collections.abc import Sequence
from dataclasses import replace

from causalmed.data.statuses import competing_column
from causalmed.engine.compile.event_over_visits import terms_over_visits
from causalmed.engine.compile.lags import bearable_lags
from causalmed.engine.compile.moderation import moderated
from causalmed.engine.fits.formulas import joined, node_formula
from causalmed.engine.fits.specification import Specification, node_specification, with_submodels
from causalmed.missing.columns import Coded
from causalmed.missing.working_families import drawn_as
from causalmed.models.families.survival import Cox
from causalmed.models.formulas.terms import Factor, Formula
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import ModelledNode
from causalmed_graphs.pairs import has_several, single_graphs
from causalmed_graphs.timeline import Timeline


def node_models(data: Coded, graph: Graph, options: Options) -> list[Specification]:
    """In causal order, but with a competing event's last."""
    questions = [moderated(each, options) for each in single_graphs(graph).values()] if has_several(graph) else []
    graph, table = moderated(graph, options), data.table
    if isinstance(graph, Timeline) and (lags := bearable_lags(graph, table, options.formulas)):
        graph = graph.with_lags(lags)
    modelled = {
        node.name for node in graph.nodes if isinstance(node, ModelledNode) and node is not graph.competing_event
    }
    specs = {}
    for name in (name for name in data.order if name in modelled):
        spec = node_specification(graph, name, table, data.sample.offsets, options.formulas)
        # Each exposure has its own products, in its own question.
        asked = [each for each in questions if name in each and each[name].role in ("mediator", "outcome")]
        formula = joined(spec.formula, *(node_formula(each, name, options.formulas) for each in asked))
        spec = with_submodels(replace(spec, formula=formula), graph, options.formulas)
        specs[name] = _drawable(replace(spec, formula=_given_its_peers(spec, graph, data.order)), graph)

    for outcome in (node.name for node in graph.outcomes if node.event is not None):
        spec, competing = specs[outcome], graph.competing_event
        if competing is not None:
            formula = node_formula(graph, competing.name, options.formulas)
            if competing.formula is None and competing.name not in options.formulas:
                formula = joined(spec.formula, formula)
            event, offset = competing_column(competing), data.sample.offsets.get(competing.name)
            specs.setdefault(
                competing.name,
                replace(spec, name=competing.name, family=Cox(), formula=formula, event=event, offset=offset),
            )
        if isinstance(graph, Timeline):
            names = [outcome, *(node.name for node in [competing] if node)]
            for name, formula in zip(names, terms_over_visits(graph, options.formulas)[0], strict=True):
                specs[name] = replace(specs[name], formula=formula)
    return list(specs.values())


def _drawable(spec: Specification, graph: Graph) -> Specification:
    variable, formula = drawn_as(spec.variable, spec.table.columns[spec.name]), spec.formula
    assert variable.family is not None
    if spec.family.estimator is not None:
        formula = joined(formula, _curves(formula, spec.table, graph))
    submodels = tuple(joined(Formula.of(()), each) for each in spec.submodels)
    return replace(spec, variable=variable, family=variable.family, formula=formula, submodels=submodels)


def _given_its_peers(spec: Specification, graph: Graph, order: Sequence[str]) -> Formula:
    """Parallel mediators may share hidden causes, as may several outcomes, so each is given those drawn before it."""
    groups = [*graph.groups.values(), [node.name for node in graph.declared.outcomes]]
    peers = next((each for each in groups if spec.name in each), ())
    earlier = [name for name in order[: order.index(spec.name)] if name in peers]
    later = set(peers) - set(earlier)
    kept = Formula(tuple(term for term in spec.formula.terms if later.isdisjoint(Formula((term,)).variables)))
    statuses = [graph.events[name] for name in earlier if name in graph.events and spec.event is None]
    return joined(kept, Formula.of([*earlier, *statuses]))


def _curves(formula: Formula, table: Table, graph: Graph) -> Formula:
    """A learner has no likelihood. A regression stands in, with squares and the exposure's products."""
    names = [name for name in table.columns if name in formula.variables]
    squares = [(Factor(f"I({Factor(name)}^2)", computed=True),) for name in names if not table.variables[name].levels]
    exposure = graph.exposure.name
    products = [(exposure, name) for name in names if exposure in names and name != exposure]
    return joined(Formula(tuple(squares)), Formula.of((), products))
