"""A study's causal graph."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Self, TypeVar

import networkx as nx

from causalmed_graphs import dagitty
from causalmed_graphs.arrows import Edges, by_role, declared_arrows, feedback_among, plain_edges
from causalmed_graphs.checks import ArrowChecks, checked_nodes
from causalmed_graphs.dagitty import Pair
from causalmed_graphs.errors import GraphError, suggest
from causalmed_graphs.fields import arrow_ends, refusal
from causalmed_graphs.groups import mediator_groups
from causalmed_graphs.nodes import (
    ROLES,
    CompetingEvent,
    Confounder,
    Exposure,
    MeasuredNode,
    Mediator,
    Node,
    Outcome,
    PostConfounder,
    Unmeasured,
    node_from_dict,
)

Kind = TypeVar("Kind", bound=Node)
#: The fields of a node that its name and its arrows do not give.
ATTRIBUTES = {key for kind in ROLES.values() for key in kind.model_fields} - {"name", "parents", "affects"}


class Graph:
    """Nodes and the arrows between them, checked to be a mediation study.

    Without `edges`, every measured node points at every later one, except within a group of mediators. A node
    may be given as the mapping that its `to_dict` returns.

    `dag` is the frozen networkx graph. There, each `<->` is a hidden node whose attribute `joins` holds the
    two ends. `hidden` names those nodes and the declared unmeasured ones; `order` names all the others,
    causes first.
    """

    def __init__(self, nodes: Iterable[Node | Mapping[str, object]], edges: Edges | None = None) -> None:
        named = checked_nodes(_as_nodes(nodes))
        self.edges = plain_edges(edges)
        arrows, shared = declared_arrows(named, self.edges)
        self.feedback = feedback_among(arrows, named)
        """The declared arrows that reach a repeated node only at its later visits. They are not in `dag`."""
        self.dag = _dag(named, [arrow for arrow in arrows if arrow not in self.feedback], shared)
        ArrowChecks(self.dag, named, drawn=edges is not None).run(self.feedback)
        self.moderation: Mapping[str, tuple[Pair, ...]] = {
            node.name: tuple(map(arrow_ends, node.moderates))
            for node in named.values()
            if isinstance(node, Confounder) and node.moderates is not None
        }
        """The arrows that each moderator changes, between declared nodes."""

        rank = {name: index for index, name in enumerate(by_role(named.values()))}
        ordered = list(nx.lexicographical_topological_sort(self.dag, key=lambda name: rank.get(name, -1)))
        self.order: tuple[str, ...] = tuple(name for name in ordered if name in rank)
        self.hidden: tuple[str, ...] = tuple(name for name in ordered if name not in rank)
        self.notes: tuple[str, ...] = ()
        """What was set aside, if the graph was read from dagitty or networkx."""
        self._regressors: dict[str, tuple[str, ...]] = {}
        self._sort_by_role(named)

    def _sort_by_role(self, named: Mapping[str, Node]) -> None:
        self._named, self.nodes = named, tuple(named.values())
        self.confounders = self._having(Confounder)
        self.exposures = self._having(Exposure)
        self.post_confounders = self._having(PostConfounder)
        self.groups = mediator_groups(self.nodes)
        """The mediators of each group, with the groups in time order. A lone mediator is under its own name."""
        mediators = {node.name: node for node in self._having(Mediator)}
        self.mediators = tuple(mediators[name] for members in self.groups.values() for name in members)
        self.competing_event = next(iter(self._having(CompetingEvent)), None)
        self.outcomes = self._having(Outcome)
        self.unmeasured = self._having(Unmeasured)
        self.measured = self._having(MeasuredNode)
        self.repeated = tuple(node for node in self.measured if node.visits)
        timed: list[Mediator | Outcome] = [*self.mediators, *self.outcomes]
        self.events = {node.name: node.event for node in timed if node.event is not None}
        """The status column of each node that is a time to an event."""

    @property
    def exposure(self) -> Exposure:
        """The exposure of a graph that asks one question, as those of `causalmed_graphs.pairs` do."""
        return self.exposures[0]

    @property
    def outcome(self) -> Outcome:
        """The outcome of a graph that asks one question."""
        return self.outcomes[0]

    @property
    def declared(self) -> "Graph":
        """The graph as the user gave it, in which a repeated node is one node."""
        return self

    def declared_name(self, name: str) -> str:
        """The name of the declared node of which this is a measurement."""
        return name

    def measurements(self, declared: str) -> tuple[str, ...]:
        """The nodes that stand for a declared one, earliest first."""
        return (declared,)

    def before(self, name: str) -> tuple[str, ...]:
        """The measured nodes that come before this one. A competing event ends follow-up, so it is never among them."""
        earlier = self.order[: self.order.index(name)]
        return tuple(each for each in earlier if self._named[each] is not self.competing_event)

    def with_nodes(self, *changed: Node) -> Self:
        """The same arrows, with these nodes in place of those that have their names."""
        graph = object.__new__(type(self))
        vars(graph).update(vars(self))
        graph._sort_by_role({**self._named, **{node.name: node for node in changed}})
        return graph

    def with_moderation(self, moderation: Mapping[str, tuple[Pair, ...]]) -> Self:
        """The same graph, with further moderators."""
        graph = self.with_nodes()
        graph.moderation = {**self.moderation, **moderation}
        return graph

    def __getitem__(self, name: str) -> Node:
        if name not in self._named:
            raise GraphError(f"The study has no node {name!r}. {suggest(name, self._named)}")
        return self._named[name]

    def __contains__(self, name: object) -> bool:
        return name in self._named

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return False
        return (self.nodes, self.dag.edges, self.feedback) == (other.nodes, other.dag.edges, other.feedback)

    def __hash__(self) -> int:
        return hash(tuple(self._named))

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...], dict[str, object]]:
        return type(self), (self.nodes, self.edges), {"notes": self.notes, "moderation": self.moderation}

    def __repr__(self) -> str:
        return f"Graph({list(self.nodes)!r}, edges={self.edges!r})"

    def parents(self, name: str) -> tuple[str, ...]:
        """The declared nodes with an arrow into `name`: measured ones in causal order, then unmeasured."""
        causes = self.dag.pred[self[name].name]
        return tuple(node for node in (*self.order, *self.hidden) if node in causes and node in self)

    def regressors(self, name: str) -> tuple[str, ...]:
        """The earlier measured variables that the graph does not separate from `name`, given the others.

        These are its neighbours in the moral graph of everything up to it, looking through hidden nodes.
        With no hidden nodes they are its parents. The mediators of a group may share hidden causes, so each
        has those before it by name, and their regressors.
        """
        if name not in self._regressors:
            if isinstance(self[name], Unmeasured):
                raise GraphError(f"{name!r} is unmeasured, so it has no regression.")
            dag, now = self._with_group_causes, self.order.index(name)
            found, pending = {name}, [name]
            while pending:
                node = pending.pop()
                for member in (node, *(child for child in dag.succ[node] if self._due[child] <= now)):
                    new = {member, *dag.pred[member]} - found
                    found |= new
                    pending += new.difference(self.order)
            if self.competing_event is not None:  # It ends follow-up, so no model is given it.
                found.discard(self.competing_event.name)
            self._regressors[name] = tuple(earlier for earlier in self.order[:now] if earlier in found)
        return self._regressors[name]

    def implied_independences(self) -> list[tuple[str, str, tuple[str, ...]]]:
        """Each `(x, y, given)` says that `x` is independent of the later `y`, given the regressors of `y`."""
        statements = []
        for index, later in enumerate(self.order):
            given = self.regressors(later)
            needed = set(given)
            statements += [(earlier, later, given) for earlier in self.order[:index] if earlier not in needed]
        return statements

    def to_dagitty(self) -> str:
        """The names, labels, roles and arrows as dagitty text. A role that dagitty lacks is a flag of the same name."""
        flags, names = {"confounder": "adjusted", "unmeasured": "latent"}, {}
        for node in self.nodes:
            written = {key: value for key, value in node.to_dict().items() if key in ("label", "group")}
            names[node.name] = {flags.get(node.role, node.role): "", **written}
        arrows = [(cause, effect) for cause, effect in self.dag.edges if cause in names]
        return dagitty.write(names, arrows, nx.get_node_attributes(self.dag, "joins").values())

    def to_networkx(self) -> nx.DiGraph:
        """A new networkx graph whose nodes carry their roles and fields. Arrows to later visits may form cycles."""
        graph, feedback = nx.DiGraph(self.dag), self.feedback
        if self.edges is None:
            causes = [node for node in self.measured if node.visits or node.role not in ("competing_event", "outcome")]
            effects = [node for node in self.repeated if node.parents is None]
            arrows = [(cause.name, effect.name) for cause in causes for effect in effects if cause is not effect]
            feedback |= feedback_among(arrows, self._named)
        graph.add_edges_from(sorted(feedback))
        nx.set_node_attributes(graph, "unmeasured", "role")
        for node in self.nodes:
            fields = {key: value for key, value in node.to_dict().items() if key in ATTRIBUTES}
            graph.add_node(node.name, role=node.role, **fields)
        return graph

    def _having(self, kind: type[Kind]) -> tuple[Kind, ...]:
        return tuple(node for node in self.nodes if isinstance(node, kind))

    @cached_property
    def _with_group_causes(self) -> nx.DiGraph:
        """The graph with a hidden cause of each group's mediators."""
        shared = [(members, name) for members in self.groups.values() if len(members) > 1 for name in members]
        return nx.compose(self.dag, nx.DiGraph(shared)) if shared else self.dag

    @cached_property
    def _due(self) -> dict[str, float]:
        """Each measured node's place in the order; for a hidden one, that of its first measured effect."""
        due: dict[str, float] = {name: index for index, name in enumerate(self.order)}
        for name in reversed(self.hidden):
            due[name] = min((due[child] for child in self.dag.succ[name]), default=math.inf)
        return due


def check_has_mediator(graph: Graph) -> None:
    """Refuse a graph that has only a total effect, where its parts are asked for."""
    if not graph.mediators:
        raise refusal(
            "The study has no mediator, so it takes no `split`, `draw` or disparity. Declare one with "
            "Mediator(name), or search among candidates with study.screen(data, candidates).",
            "nodes",
        )


def _as_nodes(entries: Iterable[Node | Mapping[str, object]]) -> Iterator[Node]:
    if isinstance(entries, str | Mapping | Node) or not isinstance(entries, Iterable):
        raise refusal(f"'nodes' must be a list of nodes, not {entries!r}.", "nodes")
    for index, entry in enumerate(entries):
        try:
            yield node_from_dict(entry) if isinstance(entry, Mapping) else entry
        except GraphError as error:
            raise refusal(str(error), "nodes", index, *getattr(error, "location", ())) from None


def _dag(nodes: Iterable[str], arrows: Iterable[Pair], shared: Iterable[Pair]) -> nx.DiGraph:
    dag = nx.DiGraph()
    dag.add_nodes_from(nodes)
    dag.add_edges_from(arrows)
    for ends in shared:
        cause = " <-> ".join(ends)
        while cause in dag:
            cause += "'"
        dag.add_node(cause, joins=ends)
        dag.add_edges_from((cause, end) for end in ends)
    return nx.freeze(dag)
