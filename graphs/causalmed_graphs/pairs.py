"""A graph with several exposures or outcomes, as the single study of each pair."""

from collections.abc import Collection

import networkx as nx

from causalmed_graphs.fields import arrow_ends
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Confounder, Node, PostConfounder, Unmeasured, in_role


def has_several(graph: Graph) -> bool:
    """Whether more than one exposure, or more than one outcome, is declared."""
    return len(graph.declared.exposures) > 1 or len(graph.declared.outcomes) > 1


def single_graphs(graph: Graph) -> dict[tuple[str, str], Graph]:
    """By exposure and outcome, the graph that a study of that pair alone would declare."""
    pairs = [(exposure.name, outcome.name) for exposure in graph.exposures for outcome in graph.outcomes]
    return {pair: _single(graph, *pair) if has_several(graph) else graph for pair in pairs}


def _single(graph: Graph, exposure: str, outcome: str) -> Graph:
    affected, causes = nx.descendants(graph.dag, exposure), nx.ancestors(graph.dag, outcome)

    def in_this_study(node: Node) -> Node | None:
        if node.name in (exposure, outcome) or node.role == "confounder":
            return node
        if node.role == "competing_event":
            return node if outcome in graph.events else None
        if node.role == "outcome" or (node.role == "mediator" and node.name not in causes):
            return None
        if node.name not in affected:
            return in_role(node, Confounder)
        return in_role(node, PostConfounder) if node.role == "exposure" else node

    nodes = [*filter(None, (in_this_study(graph[name]) for name in graph.order))]
    names = {node.name for node in nodes}
    nodes += [node for node in graph.unmeasured if names & nx.descendants(graph.dag, node.name)]
    names = {node.name for node in nodes}
    on_paths = {node.name for node in nodes if not isinstance(node, Confounder | Unmeasured)}
    edges = None if graph.edges is None else _edges_among(graph, names)
    return Graph([_within(node, names, on_paths) for node in nodes], edges)


def _within(node: Node, names: Collection[str], on_paths: set[str]) -> Node:
    """The node without its arrows from and to those that are left out."""
    changes: dict[str, object] = {}
    for key in ("parents", "affects"):
        if (others := getattr(node, key, None)) is not None:
            changes[key] = [name for name in others if name in names]
    if arrows := getattr(node, "moderates", None):
        changes["moderates"] = [arrow for arrow in arrows if on_paths.issuperset(arrow_ends(arrow))]
    return node.replace(**changes) if changes else node


def _edges_among(graph: Graph, names: set[str]) -> list[tuple[str, ...]]:
    arrows = [arrow for arrow in (*graph.dag.edges, *sorted(graph.feedback)) if names.issuperset(arrow)]
    joined = [ends for _, ends in graph.dag.nodes(data="joins") if ends and names.issuperset(ends)]
    return [*arrows, *((one, "<->", other) for one, other in joined)]
