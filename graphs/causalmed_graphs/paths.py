"""Paths: the open ones, by which two variables are not d-separated, and the directed ones that carry an effect."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import pairwise

import networkx as nx

from causalmed_graphs.dagitty import Pair
from causalmed_graphs.graph import Graph


def reached(links: Mapping[str, Iterable[str]], nodes: Iterable[str]) -> set[str]:
    """`nodes` with all their ancestors, if `links` gives each node's parents; or descendants, if its children."""
    found = set(nodes)
    pending = list(found)
    while pending:
        new = set(links[pending.pop()]) - found
        found |= new
        pending += new
    return found


class CutGraph:
    """A graph without the arrows that leave some nodes, as when those nodes are intervened on."""

    def __init__(self, dag: nx.DiGraph, cut: Collection[str] = ()) -> None:
        self.parents = {node: [cause for cause in causes if cause not in cut] for node, causes in dag.pred.items()}
        self.children = {node: [] if node in cut else list(effects) for node, effects in dag.succ.items()}

    def ancestry(self, nodes: Iterable[str]) -> set[str]:
        return reached(self.parents, nodes)

    def open_path(
        self, sources: Iterable[str], targets: Collection[str], given: Iterable[str]
    ) -> tuple[str, ...] | None:
        """A shortest path from `sources` to `targets` that `given` leaves open (Shachter's Bayes ball)."""
        blocked = set(given)
        open_colliders = self.ancestry(blocked)
        # A state is a node, and whether the path entered it at an arrow's head.
        routes: dict[tuple[str, bool], tuple[str, ...]] = {(node, False): (node,) for node in sources}
        pending = deque(routes)
        while pending:
            node, at_head = state = pending.popleft()
            if node in targets:
                return routes[state]
            steps = [] if node in blocked else [(child, True) for child in self.children[node]]
            if node in open_colliders if at_head else node not in blocked:
                steps += [(parent, False) for parent in self.parents[node]]
            for step in steps:
                if step not in routes:
                    routes[step] = (*routes[state], step[0])
                    pending.append(step)
        return None


def path_text(dag: nx.DiGraph, path: Sequence[str], title: Callable[[str], str] = str, marks: str = "<- -> <->") -> str:
    """A path with its arrows, such as `A <- U -> Y`. An unnamed hidden cause is written `<->`."""
    backward, forward, shared = marks.split()
    words = [title(path[0])]
    for previous, node in pairwise(path):
        if "joins" in dag.nodes[previous]:
            words += [shared, title(node)]
        elif "joins" not in dag.nodes[node]:
            words += [forward if dag.has_edge(previous, node) else backward, title(node)]
    return " ".join(words)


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
    after, before = reached(dag.succ, causes), reached(dag.pred, effects)
    return {(cause, effect) for cause, effect in dag.edges if cause in after and effect in before}
