"""A study with visits, unrolled: one ordinary node for each measurement, in time order.

A role says what a node is for, and no longer when it comes. What is measured before the first exposure is the
baseline, and is a confounder. A confounder that is measured after it is a post-exposure confounder.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import networkx as nx

from causalmed_graphs.arrows import side_by_side
from causalmed_graphs.dagitty import MAX_NODES, Pair
from causalmed_graphs.fields import refusal
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import ROLES, Confounder, MeasuredNode, Node, Outcome, PostConfounder, in_role

_ONCE = {"visits": None, "columns": None, "time": None, "subject": None, "parents": None}
_CLOCKS = ("hour", "day", "week", "month", "year", "age", "grade", "wave", "session", "visit")


class Measurement(NamedTuple):
    """A declared node at one time."""

    node: MeasuredNode
    time: float

    @property
    def name(self) -> str:
        """What it is called on the timeline, and in the table of one row for each subject."""
        return f"{self.node.name} at {self.time:.12g}" if self.node.visits else self.node.name


def measurement_names(node: MeasuredNode) -> list[str]:
    """What a repeated node is called at each of its visits."""
    return [Measurement(node, time).name for time in node.visits or ()]


def clock_of(graph: Graph) -> str:
    """The word before a visit's time, as in "month 12". It is "time" unless a long table's column says more."""
    columns = (str(node.time).casefold().removesuffix("s") for node in graph.declared.repeated)
    return next((name for name in columns if name in _CLOCKS), "time")


def follows_one_mediator(graph: Graph) -> bool:
    """Whether all that repeats is a mediator before a time to an event, which some approaches take as one node."""
    return bool(graph.repeated) and graph.repeated == graph.mediators[:1] and graph.outcome.event is not None


class Timeline(Graph):
    """The graph of every measurement.

    Args:
        declared: A graph with some repeated nodes.
        lags: How many earlier visits of each repeated node a model sees. By default, all of them.
    """

    def __init__(self, declared: Graph, lags: int | None = None) -> None:
        self._declared, self.lags = declared, lags
        self.visits = tuple(sorted({time for node in declared.repeated for time in node.visits or ()}))
        """The times at which anything is measured."""
        self.when = _in_time_order(declared, self.visits)
        """The declared node and the time of each measured node."""
        self.order, self.hidden = tuple(self.when), declared.hidden
        self.edges, self.feedback, self.notes = None, frozenset(), declared.notes
        self.moderation = declared.moderation
        self.dag = _dag(declared, self.when)
        self._regressors = {}
        self._sort_by_role({node.name: node for node in (*_nodes(self.when, clock_of(declared)), *declared.unmeasured)})

    @property
    def outcome(self) -> Outcome:
        """The outcome at its last visit. `exposure` is the exposure at its first."""
        return self.outcomes[-1]

    @property
    def declared(self) -> Graph:
        return self._declared

    def declared_name(self, name: str) -> str:
        return self.when[name].node.name if name in self.when else name

    def measurements(self, declared: str) -> tuple[str, ...]:
        return tuple(name for name, each in self.when.items() if each.node.name == declared)

    def with_lags(self, lags: int) -> Self:
        """The same timeline, in which each model sees this many earlier visits."""
        shortened = self.with_nodes()
        shortened.lags = lags
        return shortened

    def regressors(self, name: str) -> tuple[str, ...]:
        """Of each repeated node, those at the same visit and at the latest `lags` earlier ones."""
        causes = super().regressors(name)
        if self.lags is None:
            return causes
        now, too_early = self.when[name].time, set[str]()
        for node in self._declared.repeated:
            past = [Measurement(node, time).name for time in node.visits or () if time < now]
            too_early.update(past[: max(len(past) - self.lags, 0)])
        return tuple(cause for cause in causes if cause not in too_early)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...], dict[str, object]]:
        return type(self), (self._declared, self.lags), vars(self)


def _in_time_order(graph: Graph, visits: tuple[float, ...]) -> dict[str, Measurement]:
    """By time; within a visit by role; and within a role as declared, with what is measured once first."""
    roles = list(ROLES)

    def times(node: MeasuredNode) -> tuple[float, ...]:
        return tuple(node.visits or [visits[-1] if node.role in ("competing_event", "outcome") else visits[0]])

    def place(each: Measurement) -> tuple[float, int, bool, int]:
        return each.time, roles.index(each.node.role), bool(each.node.visits), graph.order.index(each.node.name)

    found = sorted((Measurement(node, time) for node in graph.measured for time in times(node)), key=place)
    if len(found) > MAX_NODES:
        raise refusal(f"The visits make {len(found):,} measurements; the most is {MAX_NODES:,}. Use fewer.", "nodes")
    for each in found:
        if each.node.visits and each.name in graph:
            raise refusal(f"{each.name!r} is both a node and a visit of {each.node.name!r}. Rename the node.", "nodes")
    return {each.name: each for each in found}


def _nodes(when: Mapping[str, Measurement], clock: str) -> Iterator[Node]:
    exposed, measured = False, set[str]()
    for name, (node, time) in when.items():
        exposed = exposed or node.role == "exposure"
        kind = Confounder if not exposed else PostConfounder if node.role == "confounder" else type(node)
        changes: dict[str, object] = {**_ONCE, "name": name}
        if node.visits and node.label:
            changes["label"] = f"{node.label} at {clock} {time:.12g}"
        if exposed and (group := getattr(node, "group", None)):
            changes["group"] = f"{group} at {time:.12g}"
        if exposed:
            measured.add(node.name)
        yield in_role(node, kind, **changes)
    for node, _ in when.values():
        if node.role in ("mediator", "outcome") and node.name not in measured:
            raise refusal(
                f"The {node.role} {node.name!r} is measured only before the first exposure. Give it a later visit, as "
                "in visits=[...] with `columns`, or declare it a Confounder.",
                "nodes",
            )


def _dag(graph: Graph, when: Mapping[str, Measurement]) -> nx.DiGraph:
    def points_at(cause: Measurement, effect: Measurement) -> bool:
        arrow = cause.node.name, effect.node.name
        if cause.node is effect.node or graph.dag.has_edge(*arrow) or arrow in graph.feedback:
            return True
        by_default = graph.edges is None and effect.node.parents is None
        return by_default and not (cause.time == effect.time and side_by_side(cause.node, effect.node))

    dag, measured = nx.DiGraph(), list(when.items())
    dag.add_nodes_from(when)
    dag.add_nodes_from((name, graph.dag.nodes[name]) for name in graph.hidden)
    for index, (name, effect) in enumerate(measured):
        dag.add_edges_from((earlier, name) for earlier, cause in measured[:index] if points_at(cause, effect))
    dag.add_edges_from(_hidden_arrows(graph, when))
    return nx.freeze(dag)


def _hidden_arrows(graph: Graph, when: Mapping[str, Measurement]) -> Iterator[Pair]:
    """A hidden node follows the first measurement of its causes, and reaches every later one of its effects."""
    names = list(when)
    first = {when[name].node.name: name for name in reversed(names)}
    for hidden in graph.hidden:
        yield from ((first.get(cause, cause), hidden) for cause in graph.dag.pred[hidden])
        causes = [names.index(first[name]) for name in nx.ancestors(graph.dag, hidden) if name in first]
        later = names[max(causes, default=-1) + 1 :]
        yield from ((hidden, name) for name in later if graph.dag.has_edge(hidden, when[name].node.name))
