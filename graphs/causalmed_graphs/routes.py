"""Which arrows of a graph carry which effect."""

from collections.abc import Collection

import networkx as nx

from causalmed_graphs.dagitty import Pair
from causalmed_graphs.graph import Graph


def carriers(graph: Graph, wanted: Collection[str | None]) -> dict[Pair, str]:
    """The arrows that carry just one of the direct, indirect and competing effects, and which, if that is wanted."""
    exposures, outcomes = [node.name for node in graph.exposures], [node.name for node in graph.outcomes]
    mediators = [node.name for node in graph.mediators]
    competing = [graph.competing_event.name] if graph.competing_event else []
    direct = _between(nx.restricted_view(graph.dag, mediators + competing, []), exposures, outcomes)
    indirect = _between(graph.dag, exposures, mediators) | _between(graph.dag, mediators, outcomes)
    rest = _between(graph.dag, exposures, outcomes) - direct - indirect
    rest |= _between(graph.dag, competing, outcomes)
    kinds = {"direct": direct - indirect, "indirect": indirect - direct - rest, "competing": rest - indirect}
    return {arrow: kind for kind, arrows in kinds.items() if kind in wanted for arrow in arrows}


def _between(dag: nx.DiGraph, causes: Collection[str], effects: Collection[str]) -> set[Pair]:
    """The arrows on directed paths from `causes` to `effects`."""
    after = set(causes).union(*(nx.descendants(dag, name) for name in causes))
    before = set(effects).union(*(nx.ancestors(dag, name) for name in effects))
    return {(cause, effect) for cause, effect in dag.edges if cause in after and effect in before}
