"""The rules that the nodes and arrows of a mediation study must keep."""

from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise, permutations

import networkx as nx

from causalmed_graphs.dagitty import MAX_NODES, Pair
from causalmed_graphs.errors import GraphError, listing, suggest
from causalmed_graphs.fields import arrow_ends, is_list, refusal
from causalmed_graphs.groups import in_one_group, mediator_groups
from causalmed_graphs.nodes import ROLES, Mediator, Node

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
            example = "Study(*confounders('age'), Exposure('a'), ...)"
            raise refusal(f"{node!r} is not a node. {remedy}, as in {example}.", "nodes", index)
        if node.name in named:
            roles = f"as {role_in_words(named[node.name].role)} and as {role_in_words(node.role)}"
            message = f"{node.name!r} is declared twice, {roles}. Declare each variable once."
            raise refusal(message, "nodes", index, "name")
        if index == MAX_NODES:
            raise refusal(f"A study may have at most {MAX_NODES:,} nodes. Declare fewer.", "nodes")
        named[node.name] = node
    for role in ("exposure", "outcome"):
        if not _having(role, named):
            raise refusal(f"The study has no {role}. Declare one with {ROLES[role].__name__}(name).", "nodes")
    if len(names := _having("competing_event", named)) > 1:
        fault = f"The study has {len(names)} competing events, {listing(names)}, and may have only one."
        example = "CompetingEvent('status', level=[1, 2])"
        remedy = f"Put them in one status column, and give its values as a list, as in {example}."
        raise refusal(f"{fault} {remedy}", "nodes", list(named).index(names[1]), "role")
    return named


def _having(role: str, nodes: Mapping[str, Node]) -> list[str]:
    return [name for name, node in nodes.items() if node.role == role]


class ArrowChecks:
    """Refuses arrows that contradict the roles. `drawn` says whether the study gave its own edges."""

    def __init__(self, dag: nx.DiGraph, nodes: Mapping[str, Node], *, drawn: bool) -> None:
        self.dag, self.nodes, self.drawn = dag, nodes, drawn

    def run(self, feedback: Collection[Pair]) -> None:
        is_acyclic = nx.is_directed_acyclic_graph(self.dag)
        # By default a node points at every later one, so a backward arrow is better explained than its cycle.
        if is_acyclic or not self.drawn:
            self._roles_in_order()
        if not is_acyclic:
            raise self._cycle()
        self._groups()
        self._listed_in_time_order("post_confounder")
        self._listed_in_time_order("mediator")
        self._mediators_mediate()
        self._outcomes_apart()
        for name in _having("unmeasured", self.nodes):
            if not self.dag.degree(name):
                raise self._at(name, f"Unmeasured {name!r} has no arrows.", "Say which nodes it 'affects'.")
        self._moderated_arrows(feedback)

    def _at(self, name: str, fault: str, remedy: str, *key: str) -> GraphError:
        return refusal(f"{fault} {remedy}", "nodes", list(self.nodes).index(name), *key)

    def _route(self, cause: str, effect: str) -> str:
        return " -> ".join(nx.shortest_path(self.dag, cause, effect))

    def _cycle(self) -> GraphError:
        names = [cause for cause, _ in nx.find_cycle(self.dag)]
        message = f"The arrows form a cycle: {' -> '.join([*names, names[0]])}. Remove or reverse one of them."
        by_default = "Without 'edges', each node points at all later ones, so list causes before their effects."
        return refusal(message, "edges") if self.drawn else self._at(names[0], message, by_default)

    def _roles_in_order(self) -> None:
        stage = {role: index for index, role in enumerate(ROLES)}
        stage["competing_event"] = stage["mediator"]
        hidden = set(_having("unmeasured", self.nodes))
        for cause in (node for node in self.nodes.values() if node.role not in ("confounder", "unmeasured")):
            # Any backward path has a backward step from one measured node to the next.
            reached = [cause.name]
            for name in reached:
                for child in self.dag.successors(name):
                    if child in hidden:
                        reached += [] if child in reached else [child]
                    elif stage[self.nodes[child].role] < stage[cause.role]:
                        raise self._backward(cause, self.nodes[child])

    def _backward(self, cause: Node, effect: Node) -> GraphError:
        role, route = role_in_words(effect.role), self._route(cause.name, effect.name)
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
        fault = f"{effect.name!r} is declared {article} {role}, but {who} affects it ({route})."
        return self._at(effect.name, fault, f"{remedy}, or remove that arrow.")

    def _groups(self) -> None:
        """A group has a name of its own, a single place in time, and no order within it."""
        mediators = [node for node in self.nodes.values() if isinstance(node, Mediator)]
        for node in mediators:
            if node.group is not None and node.group in self.nodes and not in_one_group(node, self.nodes[node.group]):
                fault = f"The group of {node.name!r} is called {node.group!r}, as another node is."
                raise self._at(node.name, fault, "Give it another name.", "group")
        listed = [node.name for node in mediators]
        for group, members in mediator_groups(mediators).items():
            places = [listed.index(name) for name in members]
            if between := [name for name in listed[min(places) : max(places)] if name not in members]:
                among = f"{between[0]!r} is listed among the mediators of the group {group!r}"
                remedy = "List the group's mediators together."
                raise self._at(between[0], f"{among}, so it is neither before nor after them.", remedy)
            for name in members if len(members) > 1 else ():
                if other := min(nx.descendants(self.dag, name).intersection(members), default=None):
                    affects = f"{name!r} affects {other!r} ({self._route(name, other)})"
                    fault = f"{affects}, but both are in the group {group!r}, which has no order."
                    raise self._at(other, fault, "Remove that arrow, or take one out of the group.", "group")

    def _listed_in_time_order(self, role: str) -> None:
        names = _having(role, self.nodes)
        for index, later in enumerate(names[1:], start=1):
            affected = nx.descendants(self.dag, later)
            if earlier := next((name for name in names[:index] if name in affected), None):
                fault = f"{later!r} affects {earlier!r} ({self._route(later, earlier)}), but is listed after it."
                raise self._at(later, fault, f"List the {role_in_words(role)}s in time order.")

    def _mediators_mediate(self) -> None:
        exposures, outcomes = _having("exposure", self.nodes), _having("outcome", self.nodes)
        for mediator in _having("mediator", self.nodes):
            for causes, effects in pairwise([exposures, [mediator], outcomes]):
                if not any(nx.has_path(self.dag, cause, effect) for cause in causes for effect in effects):
                    path = f"path from {listing(exposures, 'or')} to {listing(outcomes, 'or')}"
                    fault = f"The mediator {mediator!r} is on no {path}: {causes[0]!r} does not affect {effects[0]!r}."
                    remedy = f"Add the arrow {causes[0]} -> {effects[0]}, or give {mediator!r} another role."
                    raise self._at(mediator, fault, remedy)

    def _outcomes_apart(self) -> None:
        for cause, effect in permutations(_having("outcome", self.nodes), 2):
            if nx.has_path(self.dag, cause, effect):
                affects = f"The outcome {cause!r} affects the outcome {effect!r} ({self._route(cause, effect)})"
                remedy = f"Remove that arrow, or declare Mediator({cause!r}) in a study of its own."
                raise self._at(effect, f"{affects}, but outcomes do not enter each other's models.", remedy)

    def _moderated_arrows(self, feedback: Collection[Pair]) -> None:
        """A confounder can change only an arrow of the graph, into a node of which it is itself a parent."""
        for name, node in self.nodes.items():
            for arrow in getattr(node, "moderates", None) or ():
                cause, effect = ends = arrow_ends(arrow)
                says = f"{name!r} moderates {arrow!r}"
                if end := next((end for end in ends if end not in self.nodes), None):
                    raise self._at(name, f"{says}, but there is no node {end!r}.", suggest(end, self.nodes))
                if not self.dag.has_edge(cause, effect) and ends not in feedback:
                    raise self._at(name, f"{says}, which is not an arrow of the graph.", "Add it, or name another.")
                if {self.nodes[cause].role, self.nodes[effect].role} & {"confounder", "unmeasured"}:
                    raise self._at(name, f"{says}, which is not on a path from the exposure.", "Use a `formula`.")
                if not self.dag.has_edge(name, effect):
                    remedy = f"Add the arrow {name} -> {effect}."
                    raise self._at(name, f"{says}, so it is a cause of {effect!r}.", remedy)
