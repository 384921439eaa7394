"""Reads a graph from dagitty or networkx. Roles come from the arguments, then its marks, then the arrows.

A published graph shows more than one analysis needs. Adjusting for the rest would at best cost precision and ask for
columns that the data lack, and at worst, as with a collider or a child of the outcome, bias the effects.
"""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import networkx as nx

from causalmed_graphs import dagitty
from causalmed_graphs.arrows import marked_role
from causalmed_graphs.dagitty import Pair
from causalmed_graphs.errors import GraphError, listing, suggest
from causalmed_graphs.fields import is_list
from causalmed_graphs.graph import ATTRIBUTES, Graph
from causalmed_graphs.nodes import ROLES
from causalmed_graphs.paths import reached


def from_dagitty(
    text: str, exposure: str | None = None, mediators: Sequence[str] | None = None, outcome: str | None = None
) -> Graph:
    if not isinstance(text, str):
        raise GraphError(f"Dagitty text is a string such as 'dag {{ A -> M -> Y }}', not {text!r}.")
    sketch = dagitty.read(text)
    graph = nx.DiGraph()
    for name, attributes in sketch.names.items():
        graph.add_node(name)
        # An empty label is none.
        graph.nodes[name].update((key, value) for key, value in attributes.items() if value or key not in ATTRIBUTES)
    graph.add_edges_from(sketch.arrows)
    return _with_roles(graph, sketch.shared, exposure, mediators, outcome)


def from_networkx(
    graph: nx.DiGraph, exposure: str | None = None, mediators: Sequence[str] | None = None, outcome: str | None = None
) -> Graph:
    """Attributes that are no field of a node are left."""
    if not isinstance(graph, nx.DiGraph):
        raise GraphError(f"A causal graph must be a networkx DiGraph, not a {type(graph).__name__}.")
    marked = (name for name, ends in graph.nodes(data="joins") if ends)
    joining = [name for name in marked if not graph.pred[name] and len(graph.succ[name]) == 2]
    shared = [(one, other) for one, other in map(graph.successors, joining)]
    named = nx.DiGraph(graph)
    named.remove_nodes_from(joining)
    return _with_roles(named, shared, exposure, mediators, outcome)


def _with_roles(
    graph: nx.DiGraph, shared: list[Pair], exposure: str | None, mediators: Sequence[str] | None, outcome: str | None
) -> Graph:
    marked = {name: marked_role(name, marks) for name, marks in graph.nodes.items()}
    mediators = mediators if mediators is None else _listed(mediators)
    given = _given_roles(marked, exposure, mediators, outcome)
    marked = {name: None if role in given.values() else role for name, role in marked.items()} | given
    roles, notes = _relevant_roles(graph, shared, marked)

    nodes = {}
    for name, role in roles.items():
        kept = ATTRIBUTES if role == "mediator" else ATTRIBUTES - {"group"}
        if role == "unmeasured" and marked[name] is None:
            kept = {"label"}
        fields = {key: value for key, value in graph.nodes[name].items() if key in kept}
        nodes[name] = {"name": name, "role": role, **fields}
    edges: list[tuple[str, ...]] = [edge for edge in graph.edges() if set(edge) <= roles.keys()]
    edges += [(one, "<->", other) for one, other in shared if one in roles and other in roles]
    order = _causes_first(graph.subgraph(roles), nodes, mediators or ())
    read = Graph([nodes[name] for name in order], edges)
    read.notes = tuple(notes)
    return read


def _listed(mediators: Any) -> list[str]:
    if not (names := list(mediators) if isinstance(mediators, Set) or is_list(mediators) else [mediators]):
        raise GraphError("'mediators' is empty. Name some, or leave it out to read them off the arrows.")
    return sorted(names, key=str) if isinstance(mediators, Set) else names


def _given_roles(
    marked: dict[str, str | None], exposure: str | None, mediators: Sequence[str] | None, outcome: str | None
) -> dict[str, str]:
    given: dict[str, str] = {}
    claims = [(exposure, "exposure"), *((name, "mediator") for name in mediators or ()), (outcome, "outcome")]
    for name, role in claims:
        if name is None:
            continue
        if name not in list(marked):  # What was given may not be hashable.
            raise GraphError(f"The graph has no node {name!r} to be the {role}. {suggest(name, marked)}")
        if marked[name] == "unmeasured":
            raise GraphError(f"{name!r} is marked as unmeasured, so it cannot be the {role}. Remove the mark.")
        if given.setdefault(name, role) != role:
            raise GraphError(f"{name!r} cannot be both the {given[name]} and the {role}. Give it one role.")
    return given


def _causes_first(graph: nx.DiGraph, nodes: Mapping[str, Mapping[str, object]], mediators: Sequence[str]) -> list[str]:
    """The names as listed, except that mediators and post-exposure confounders are put in time order."""
    listed = list(nodes)
    # A group has one place in time.
    place = {name: ("group", node["group"]) if "group" in node else name for name, node in nodes.items()}
    places = nx.relabel_nodes(graph, place)
    if not nx.is_directed_acyclic_graph(places):
        return listed  # Building the graph names the fault.
    for role in ("post_confounder", "mediator"):
        peers = [name for name in dict.fromkeys([*mediators, *listed]) if nodes[name]["role"] == role]
        rank = {each: index for index, each in enumerate(dict.fromkeys(place[name] for name in peers))}
        ordered = nx.lexicographical_topological_sort(places, key=lambda each, rank=rank: rank.get(each, -1))
        in_time = (name for each in ordered if each in rank for name in peers if place[name] == each)
        listed = [next(in_time) if nodes[name]["role"] == role else name for name in listed]
    return listed


def _relevant_roles(
    graph: nx.DiGraph, shared: Sequence[Pair], marked: Mapping[str, str | None]
) -> tuple[dict[str, str], list[str]]:
    """The role of each node that is kept, and a note on each kind of node that is left out or not adjusted for.

    `marked` has the role that the user gave each node, or None. A measured node with a role is always kept.
    """
    exposure, outcome = (_the_one(role, marked) for role in ("exposure", "outcome"))
    affected, causes = nx.descendants(graph, exposure), nx.ancestors(graph, outcome)
    latent = {name for name, role in marked.items() if role == "unmeasured"}
    free = {name for name, role in marked.items() if role is None}
    adjusted = {name for name in free if "adjusted" in graph.nodes[name]}
    # Once the user has named mediators, whatever else the exposure affects is not one.
    mediators = {name for name, role in marked.items() if role == "mediator"} or (affected & causes & free) - adjusted
    too_late = (reached(graph.succ, [*mediators, outcome]) & free) - mediators

    wanted = (marked.keys() - free - latent) | (adjusted - too_late)
    leading = reached(graph.pred, wanted)
    links = nx.Graph([*graph.edges, *shared])
    links.add_nodes_from(graph)
    apart = nx.connected_components(links.subgraph(leading - {exposure}))
    instruments = {name for part in apart if wanted.isdisjoint(part) for name in part} - latent
    kept = (leading - instruments) | latent
    kept -= {name for name in latent if kept.isdisjoint(links[name])}

    def role(name: str) -> str:
        if name in mediators:
            return "mediator"
        if name in too_late:
            return "unmeasured"
        return "post_confounder" if name in affected else "confounder"

    remarks = {
        f"Set aside, as not leading to {outcome}": marked.keys() - kept - instruments - latent,
        f"Set aside, as acting on {outcome} only through {exposure}": instruments,
        "Set aside, as latent and joined to no node that is kept": latent - kept,
        f"Kept as unmeasured, as lying on the way from a mediator to {outcome}": too_late & kept,
        "Not adjusted for, in spite of the mark, as affected by a mediator or the outcome": too_late & adjusted,
    }
    in_order = {remark: [name for name in marked if name in names] for remark, names in remarks.items()}
    notes = [f"{remark}: {listing(names, most=len(names))}." for remark, names in in_order.items() if names]
    return {name: marked[name] or role(name) for name in marked if name in kept}, notes


def _the_one(role: str, marked: Mapping[str, str | None]) -> str:
    for name, given in marked.items():
        if given is not None and given not in ROLES:
            raise GraphError(f"{name!r} has the unknown role {given!r}. Use {listing(ROLES, 'or')}.")
    names = [name for name, given in marked.items() if given == role]
    if not names:
        raise GraphError(f"No node of the graph is marked as the {role}. Name it with {role}=...")
    if len(names) > 1:
        raise GraphError(f"The graph marks {listing(names)} as {role}s. Choose one, as in {role}={names[0]!r}.")
    return names[0]
