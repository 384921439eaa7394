"""The arrows that a declaration stands for."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import TypeAlias

from causalmed_graphs import dagitty
from causalmed_graphs.dagitty import Pair, Sketch
from causalmed_graphs.errors import listing, suggest
from causalmed_graphs.fields import is_list, refusal
from causalmed_graphs.groups import in_one_group, mediator_groups
from causalmed_graphs.nodes import ROLES, Mediator, Node, Unmeasured

Edges: TypeAlias = str | Iterable[Sequence[str]]
"""Dagitty text, or pairs (cause, effect), among which (one, "<->", other) marks a hidden common cause."""


def plain_edges(edges: object) -> str | list[list[str]] | None:
    """`edges` as a study file holds them."""
    if edges is None or isinstance(edges, str):
        return edges
    if not isinstance(edges, Iterable) or type(edges) in (dict, bytes):
        raise refusal(f"'edges' must be dagitty text or a list of pairs, not {edges!r}.", "edges")
    plain = []
    for index, edge in enumerate(edges):
        parts = list(edge) if is_list(edge) else []
        shaped = len(parts) == 2 or (len(parts) == 3 and parts[1] in ("->", "<-", "<->"))
        if not shaped or not all(isinstance(part, str) for part in parts):
            remedy = "Write (cause, effect), or give all the edges as one text, such as 'A -> M -> Y; A -> Y'."
            raise refusal(f"The edge {edge!r} is not a pair of names. {remedy}", "edges", index)
        plain.append([str(part) for part in parts])
    return plain


def by_role(nodes: Collection[Node]) -> list[str]:
    """The names of the measured nodes in the order C, A, L, M, Y: as listed within a role, and by name in a group."""
    names: dict[str, list[str]] = {role: [] for role in ROLES}
    for node in nodes:
        names[node.role].append(node.name)
    names["mediator"] = [name for members in mediator_groups(nodes).values() for name in members]
    return [name for role in ROLES if role != Unmeasured.role for name in names[role]]


def declared_arrows(nodes: Mapping[str, Node], edges: str | list[list[str]] | None) -> tuple[list[Pair], list[Pair]]:
    """Every arrow, and every pair that shares an unnamed hidden cause."""
    own = list(_arrows_on_nodes(nodes))
    if edges is None:
        default = [
            (cause, effect)
            for cause, effect in combinations(by_role(nodes.values()), 2)
            if nodes[effect].parents is None and not side_by_side(nodes[cause], nodes[effect])
        ]
        return default + own, []
    sketch = _sketch(edges, nodes)
    _check_parents_agree(nodes, sketch.arrows)
    position = {name: index for index, name in enumerate(nodes)}
    shared = [(one, other) if position[one] < position[other] else (other, one) for one, other in sketch.shared]
    for one, other in shared:
        if one == other:
            raise refusal(f"{one} <-> {other} joins {one!r} to itself. Remove that edge.", "edges")
    return sketch.arrows + own, list(dict.fromkeys(shared))


def side_by_side(one: Node, other: Node) -> bool:
    """Whether two nodes have no order unless an arrow says so: exposures, outcomes, or parallel mediators."""
    return in_one_group(one, other) or (one.role == other.role and one.role in ("exposure", "outcome"))


def feedback_among(arrows: Iterable[Pair], nodes: Mapping[str, Node]) -> frozenset[Pair]:
    """The arrows that run against the order of a visit. They reach a repeated node at its later visits."""
    rank = {name: index for index, name in enumerate(by_role(nodes.values()))}
    return frozenset(
        (cause, effect)
        for cause, effect in arrows
        if getattr(nodes[effect], "visits", None) and rank.get(cause, -1) >= rank[effect]
    )


def _arrows_on_nodes(nodes: Mapping[str, Node]) -> Iterator[Pair]:
    for index, node in enumerate(nodes.values()):
        for key in ("parents", "affects"):
            for other in getattr(node, key, None) or ():
                if other not in nodes:
                    names = f"{type(node).__name__} {node.name!r}: {key!r} names {other!r}"
                    message = f"{names}, which is not a node of the study. {suggest(other, nodes)}"
                    raise refusal(message, "nodes", index, key)
                yield (other, node.name) if key == "parents" else (node.name, other)


def _sketch(edges: str | list[list[str]], nodes: Mapping[str, Node]) -> Sketch:
    if isinstance(edges, str):
        sketch = dagitty.read(edges)
    else:
        sketch = Sketch()
        for left, *arrow, right in edges:
            sketch.join(left, arrow[0] if arrow else "->", right)
    for name, attributes in sketch.names.items():
        if name not in nodes:
            whole = [known for known in nodes if name in known.split()] if isinstance(edges, str) else []
            remedy = f'Put double quotes round "{whole[0]}".' if whole else suggest(name, nodes)
            raise refusal(f"The edges name {name!r}, which is not a node of the study. {remedy}", "edges")
        if (role := marked_role(name, attributes)) not in (None, nodes[name].role):
            fault = f"The edges mark {name!r} as {role}, but it is declared as {nodes[name].role}."
            raise refusal(f"{fault} Change one of the two.", "edges")
        if isinstance(node := nodes[name], Mediator) and (group := attributes.get("group")) not in (None, node.group):
            fault = f"The edges put {name!r} in the group {group!r}, but its node is not."
            raise refusal(f"{fault} Declare Mediator({name!r}, group={group!r}), or remove that mark.", "edges")
    return sketch


def marked_role(name: str, attributes: Mapping[str, object]) -> str | None:
    """The role that a node's attributes give it, as a `role` or as one of dagitty's flags."""
    if attributes.get("selected") in ("", True):
        raise refusal(
            f"{name!r} is marked as selected, but identification here does not allow for selection. "
            "If it is a baseline variable, remove the mark and declare it a confounder.",
            "edges",
        )
    flags = {"latent": "unmeasured", "unobserved": "unmeasured", **{role: role for role in ROLES}}
    roles = {role for flag, role in flags.items() if attributes.get(flag) in ("", True)}
    if "role" in attributes:
        roles.add(str(attributes["role"]))
    if len(roles) > 1:
        raise refusal(f"{name!r} is marked as {listing(sorted(roles))}. Give it one role.", "edges")
    return roles.pop() if roles else None


def _check_parents_agree(nodes: Mapping[str, Node], arrows: list[Pair]) -> None:
    drawn: dict[str, set[str]] = {name: set() for name in nodes}
    for cause, effect in arrows:
        drawn[effect].add(cause)
    for index, node in enumerate(nodes.values()):
        if node.parents is not None and (disputed := drawn[node.name] ^ set(node.parents)):
            fault = f"The 'parents' of {node.name!r} and the study's 'edges' disagree about {listing(sorted(disputed))}"
            remedy = "The edges are the whole graph, so leave out 'parents'"
            raise refusal(f"{fault}. {remedy}.", "nodes", index, "parents")
