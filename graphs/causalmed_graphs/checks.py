"""The rules that the nodes and arrows of a mediation study must keep."""

from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise, permutations

import networkx as nx

from causalmed_graphs.dagitty import MAX_NODES, Pair
from causalmed_graphs.errors import GraphError, listing, suggest
from causalmed_graphs.fields import arrow_ends, is_list, refusal
from causalmed_graphs.groups import check_groups
from causalmed_graphs.nodes import ROLES, Node

_WORDS = {
    "confounder": "baseline confounder",
    "post_confounder": "post-exposure confounder",
    "competing_event": "competing event",
}


def role_in_words(role: str) -> str:
    """A role as it is written in a sentence."""
    return _WORDS.get(role, role)


def checked_nodes(nodes: Iterable[Node]) -> dict[str, Node]:
    """The nodes by name, once each role is seen to be filled as often as it may be."""
    named: dict[str, Node] = {}
    for index, node in enumerate(nodes):
        if not isinstance(node, tuple(ROLES.values())):
            if hasattr(node, "columns") and hasattr(node, "shape"):
                raise refusal("A study holds no table. Declare only its nodes, and then call study.estimate(data).")
            remedy = "Unpack a list of nodes with *" if is_list(node) else "Give it a role"
            raise refusal(
                f"{node!r} is not a node. {remedy}, as in Study(*confounders('age'), Exposure('a'), ...).",
                *("nodes", index),
            )
        if node.name in named:
            raise refusal(
                f"{node.name!r} is declared twice, as {role_in_words(named[node.name].role)} and as "
                f"{role_in_words(node.role)}. Declare each variable once.",
                *("nodes", index, "name"),
            )
        if index == MAX_NODES:
            raise refusal(f"A study may have at most {MAX_NODES:,} nodes. Declare fewer.", "nodes")
        named[node.name] = node
    for role in ("exposure", "outcome"):
        if not _having(role, named):
            raise refusal(f"The study has no {role}. Declare one with {ROLES[role].__name__}(name).", "nodes")
    if len(names := _having("competing_event", named)) > 1:
        raise refusal(
            f"The study has {len(names)} competing events, {listing(names)}, and may have only one. Put them in one "
            "status column, and give its values as a list, as in CompetingEvent('status', level=[1, 2]).",
            *("nodes", list(named).index(names[1]), "role"),
        )
    return named


def check_arrows(dag: nx.DiGraph, nodes: Mapping[str, Node], *, drawn: bool) -> None:
    """Refuse arrows that contradict the roles. `drawn` says whether the study gave its own edges."""
    # By default a node points at every later one, so a backward arrow is better explained than its cycle.
    _check_roles(dag, nodes, drawn)
    if not nx.is_directed_acyclic_graph(dag):
        raise _cycle(dag, nodes, drawn)
    check_groups(dag, nodes)
    for role in ("post_confounder", "mediator"):
        _check_listed_in_time_order(dag, nodes, role)
    _check_mediators_mediate(dag, nodes)
    _check_outcomes_apart(dag, nodes)
    for name in _having("unmeasured", nodes):
        if not dag.degree(name):
            raise _at(name, nodes, f"Unmeasured {name!r} has no arrows. Say which nodes it 'affects'.")


def _having(role: str, nodes: Mapping[str, Node]) -> list[str]:
    return [name for name, node in nodes.items() if node.role == role]


def _at(name: str, nodes: Mapping[str, Node], message: str) -> GraphError:
    return refusal(message, "nodes", list(nodes).index(name))


def _route(dag: nx.DiGraph, cause: str, effect: str) -> str:
    return " -> ".join(nx.shortest_path(dag, cause, effect))


def _cycle(dag: nx.DiGraph, nodes: Mapping[str, Node], drawn: bool) -> GraphError:
    names = [cause for cause, _ in nx.find_cycle(dag)]
    message = f"The arrows form a cycle: {' -> '.join([*names, names[0]])}. Remove or reverse one of them."
    if drawn:
        return refusal(message, "edges")
    message += " Without 'edges', each node points at all later ones, so list causes before their effects."
    return _at(names[0], nodes, message)


def _check_roles(dag: nx.DiGraph, nodes: Mapping[str, Node], drawn: bool) -> None:
    stage = {role: index for index, role in enumerate(ROLES)}
    stage["competing_event"] = stage["mediator"]
    if drawn and not nx.is_directed_acyclic_graph(dag):
        return
    hidden = set(_having("unmeasured", nodes))
    for cause in nodes.values():
        if cause.role in ("confounder", "unmeasured"):
            continue
        # Any backward path has a backward step from one measured node to the next.
        reached = [cause.name]
        for name in reached:
            for child in dag.successors(name):
                if child in hidden:
                    reached += [] if child in reached else [child]
                elif stage[nodes[child].role] < stage[cause.role]:
                    raise _at(child, nodes, _backward(cause, nodes[child], _route(dag, cause.name, child)))


def _backward(cause: Node, effect: Node, route: str) -> str:
    role = role_in_words(effect.role)
    article = "the" if effect.role in ("exposure", "competing_event") else "a"
    who = "the exposure" if cause.role == "exposure" else f"the {role_in_words(cause.role)} {cause.name!r}"
    if cause.role == "outcome":
        remedy = f"Leave {effect.name!r} out of the study" if "confounder" in effect.role else "Check the roles"
    elif effect.role == "exposure":
        remedy = f'Declare Confounder("{cause.name}") if it comes before the exposure'
    elif cause.role in ("mediator", "competing_event"):
        remedy = f'Declare it as Mediator("{effect.name}")'
    else:
        remedy = f'Declare it as PostConfounder("{effect.name}")'
    return (
        f"{effect.name!r} is declared {article} {role}, but {who} affects it ({route}). {remedy}, or remove that arrow."
    )


def _check_listed_in_time_order(dag: nx.DiGraph, nodes: Mapping[str, Node], role: str) -> None:
    names = _having(role, nodes)
    for index, later in enumerate(names[1:], start=1):
        affected = nx.descendants(dag, later)
        for earlier in names[:index]:
            if earlier in affected:
                raise _at(
                    later,
                    nodes,
                    f"{later!r} affects {earlier!r} ({_route(dag, later, earlier)}), but is listed after it. "
                    f"List the {role_in_words(role)}s in time order.",
                )


def _check_mediators_mediate(dag: nx.DiGraph, nodes: Mapping[str, Node]) -> None:
    exposures, outcomes = _having("exposure", nodes), _having("outcome", nodes)
    for mediator in _having("mediator", nodes):
        for causes, effects in pairwise([exposures, [mediator], outcomes]):
            if not any(nx.has_path(dag, cause, effect) for cause in causes for effect in effects):
                raise _at(
                    mediator,
                    nodes,
                    f"The mediator {mediator!r} is on no path from {listing(exposures, 'or')} to "
                    f"{listing(outcomes, 'or')}: {causes[0]!r} does not affect {effects[0]!r}. "
                    f"Add the arrow {causes[0]} -> {effects[0]}, or give {mediator!r} another role.",
                )


def _check_outcomes_apart(dag: nx.DiGraph, nodes: Mapping[str, Node]) -> None:
    for cause, effect in permutations(_having("outcome", nodes), 2):
        if nx.has_path(dag, cause, effect):
            raise _at(
                effect,
                nodes,
                f"The outcome {cause!r} affects the outcome {effect!r} ({_route(dag, cause, effect)}), but outcomes do "
                f"not enter each other's models. Remove that arrow, or declare Mediator({cause!r}) in a study of its "
                f"own.",
            )


def check_moderated_arrows(dag: nx.DiGraph, nodes: Mapping[str, Node], feedback: Collection[Pair]) -> None:
    """A confounder can change only an arrow of the graph, into a node of which it is itself a parent."""
    for name, node in nodes.items():
        for arrow in getattr(node, "moderates", None) or ():
            cause, effect = ends = arrow_ends(arrow)
            moderates = f"{name!r} moderates {arrow!r}"
            if unknown := [end for end in ends if end not in nodes]:
                raise _at(
                    name, nodes, f"{moderates}, but there is no node {unknown[0]!r}. {suggest(unknown[0], nodes)}"
                )
            if not dag.has_edge(cause, effect) and ends not in feedback:
                raise _at(name, nodes, f"{moderates}, which is not an arrow of the graph. Add it, or name another.")
            if {nodes[cause].role, nodes[effect].role} & {"confounder", "unmeasured"}:
                raise _at(name, nodes, f"{moderates}, which is not on a path from the exposure. Use a `formula`.")
            if not dag.has_edge(name, effect):
                raise _at(
                    name, nodes, f"{moderates}, so it is a cause of {effect!r}. Add the arrow {name} -> {effect}."
                )
