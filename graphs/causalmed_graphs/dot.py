"""A study's diagram, in the DOT language of Graphviz."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
from graphviz import Digraph

from causalmed_graphs import styles
from causalmed_graphs.checks import role_in_words
from causalmed_graphs.dagitty import Pair
from causalmed_graphs.errors import OptionError
from causalmed_graphs.fields import arrow_ends
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node
from causalmed_graphs.paths import carriers
from causalmed_graphs.styles import Drawing, KeyLine, Style, columns, is_latent, stack
from causalmed_graphs.visits_diagram import VisitsDrawing

_MOST_APART = 4  # More confounders than this share a box, even if their arrows differ.
_MOST_LISTED = 60


def to_dot(
    graph: Graph,
    *,
    families: Mapping[str, object] | None = None,
    key: Sequence[KeyLine] = (),
    highlight: Iterable[Sequence[str] | None] = (),
    caption: str | None = None,
    style: Style | None = None,
    moderators: Mapping[str, Sequence[str]] | None = None,
) -> str:
    """The diagram of `graph`, in causal order.

    `families` gives, by node, a family to show in place of the declared one. `key` lists effects under the
    drawing, whose arrows then take the colours of their routes. `highlight` holds open paths, as
    `Assumption.path` gives them. `moderators` gives the arrows that each one changes, in place of those declared.
    """
    paths = list(dict.fromkeys(tuple(path) for path in highlight if path))
    if graph.repeated:
        return VisitsDrawing(graph, families or {}, key, paths, caption, style or Style()).source()
    declared = {node.name: node.moderates for node in graph.confounders if node.moderates}
    drawing = _OneVisitDrawing(graph, families or {}, key, paths, caption, style or Style())
    return drawing.source({**declared, **(moderators or {})})


class _End(NamedTuple):
    """Where an arrow meets a variable: at a shape, or at the frame round that shape."""

    shape: str
    frame: str | None = None


class _Frame(NamedTuple):
    """Variables drawn together, so that an arrow to or from each of them is drawn once."""

    members: Sequence[str]
    head: _End
    tail: _End


@dataclass
class _OneVisitDrawing(Drawing):
    def __post_init__(self) -> None:
        graph = self.graph
        self.open = {self.arrow(*step) for path in self.paths for step in pairwise(path)}
        self.on_open_path = {name for path in self.paths for name in path}
        self.multistate = len(graph.mediators) == 1 and graph.mediators[0].event is not None
        self.carriers = carriers(graph, {line.route for line in self.key})
        self.notes: list[str] = []
        self.frames: list[_Frame] = []
        # A name may hold anything, so shapes go by a plain version of it.
        self.ids = {name: f"{re.sub('[^A-Za-z0-9]+', '_', name)[:40]}_{index}" for index, name in enumerate(graph.dag)}
        self.places = {name: _End(shape) for name, shape in self.ids.items()}
        self.page = self.style.page("study")

    def arrow(self, one: str, other: str) -> Pair:
        for arrow in ((one, other), (other, one)):
            if self.graph.dag.has_edge(*arrow):
                return arrow
        raise OptionError(f"No arrow joins {one!r} and {other!r}. Highlight a path of this study's graph.")

    def source(self, moderators: Mapping[str, Sequence[str]]) -> str:
        graph = self.graph
        self.draw_confounders()
        self.draw_nodes(self.page, [*graph.exposures, *graph.post_confounders, *graph.unmeasured])
        if self.multistate:
            self.draw_states()
        else:
            self.draw_mediators()
            self.draw_nodes(self.page, graph.outcomes)
        self.draw_nodes(self.page, [graph.competing_event] if graph.competing_event else [])
        self.draw_arrows({name: set(map(arrow_ends, arrows)) for name, arrows in moderators.items() if arrows})
        self.draw_shared_causes()
        if self.style.items:
            self.draw_items()
        # Set last, so that the frames do not inherit it.
        if footer := self.footer(graph, self.notes):
            self.page.attr(label=footer)
        return str(self.page.source)

    def draw_nodes(self, page: Digraph, nodes: Iterable[Node]) -> None:
        for node in nodes:
            role = role_in_words(node.role).removeprefix("baseline ").replace("exposure ", "exposure\n")
            look = self.style.look(node.role)
            # Where a study has latent nodes, they alone are ellipses, as in a structural equation model.
            if is_latent(node):
                role, look = f"latent {role}", look | {"shape": "ellipse", "margin": "0.04,0.04", "style": "filled"}
            elif node.role == "mediator" and any(map(is_latent, self.graph.nodes)):
                look |= {"shape": "box", "margin": "0.16,0.12"}
            lines = self.style.text(node.title, bold=True, width=20)
            lines += self.style.small(role) + self.style.small(self.family(node))
            page.node(self.ids[node.name], stack(lines), **look)

    def draw_items(self) -> None:
        for node in self.graph.measured:
            for index, item in enumerate(node.items or ()):
                shape = f"{self.ids[node.name]}_item_{index}"
                look = self.style.look("item") | {"color": self.style.colour(node.role), "penwidth": "1"}
                self.page.node(shape, stack(self.style.text(item, size=9)), **look)
                # The items of what comes first stand before it, out of the way of the paths.
                if node.role in ("confounder", "exposure"):
                    self.page.edge(shape, self.ids[node.name], dir="back", arrowsize="0.5")
                else:
                    self.page.edge(self.ids[node.name], shape, arrowsize="0.5")

    def draw_confounders(self) -> None:
        nodes = [node for node in self.graph.confounders if node.name not in self.on_open_path and not is_latent(node)]
        dag, names = self.graph.dag, {node.name for node in nodes}
        ties = {(frozenset(dag.pred[name]) - names, frozenset(dag.succ[name]) - names) for name in names}
        if len(nodes) < 2 or (len(ties) > 1 and len(nodes) <= _MOST_APART):
            self.draw_nodes(self.page, self.graph.confounders)
            return
        self.draw_nodes(self.page, (node for node in self.graph.confounders if node.name not in names))
        entries = [
            self.style.text(f"{node.title} ({family})" if (family := self.family(node)) else node.title, size=10)
            for node in nodes
        ]
        if len(entries) > _MOST_LISTED:
            entries[_MOST_LISTED - 1 :] = [self.style.small(f"and {len(entries) - _MOST_LISTED + 1} more")]
        more = "more " if len(nodes) < len(self.graph.confounders) else ""
        heading = self.style.text(f"{len(nodes)} {more}confounders", bold=True)
        listed = columns(entries, min(3, math.ceil(len(entries) / 13)))
        self.page.node("confounders", stack([*heading, listed]), **self.style.look("confounder"))
        for name in names:
            self.places[name] = _End("confounders")
        if len(ties) > 1:
            self.notes.append("An arrow at the box of confounders applies to at least one of them.")
        if self.graph.edges is not None and dag.subgraph(names).number_of_edges():
            self.notes.append("Arrows among the confounders in the box are not drawn.")

    def draw_mediators(self) -> None:
        """Each group of parallel mediators has a frame. Where there is none, all the mediators share one."""
        graph = self.graph
        has_groups = len(graph.groups) < len(graph.mediators)
        nodes = {node.name: node for node in graph.mediators}
        for index, (name, members) in enumerate(graph.groups.items() if has_groups else [("", tuple(nodes))]):
            with self.page.subgraph(name=f"{'cluster_' if len(members) > 1 else ''}mediators_{index}") as group:
                self.draw_nodes(group, map(nodes.__getitem__, members))
                if len(members) < 2:
                    continue
                group.attr(**styles.FRAME)
                ends = (members[0], members[-1])
                if has_groups:
                    is_named = name != " + ".join(members)
                    group.attr(label=stack(self.style.small(f"{name} (parallel)" if is_named else "parallel")))
                    ends = (members[len(members) // 2],) * 2
                head, tail = self.places[ends[0]].shape, self.places[ends[1]].shape
                self.frames.append(_Frame(members, _End(head, group.name), _End(tail, group.name)))
        if self.frames and (graph.confounders or any(len(frame.members) > _MOST_APART for frame in self.frames)):
            self.notes.append("An arrow at a shaded area applies to every mediator in it.")
        if has_groups:
            self.notes.append("Parallel mediators have no order, and may share unmeasured causes.")

    def draw_states(self) -> None:
        """A mediator that is an event is a state, which may or may not come between start and outcome."""
        with self.page.subgraph(name="cluster_states") as group:
            group.attr(label=stack(self.style.small("States, and the transitions between them", 99)), **styles.FRAME)
            group.node("start", stack(self.style.text("Start", bold=True)), **self.style.look("start"))
            self.draw_nodes(group, [*self.graph.mediators, self.graph.outcome])
        states = [self.graph.mediators[0].name, self.graph.outcome.name]
        self.frames = [_Frame(states, _End("start", group.name), _End(self.ids[states[-1]], group.name))]
        self.notes.append("An arrow into the shaded area acts on every transition.")

    def draw_arrows(self, moderated: Mapping[str, set[Pair]]) -> None:
        """One line may stand for several of the graph's arrows."""
        lines = self.transitions() if self.multistate else {}
        transitions = set(lines)
        for cause, effect in (arrow for arrow in self.graph.dag.edges if arrow[0] in self.graph):
            tail, head = self.ends(cause, effect)
            if tail != head:
                lines.setdefault((tail, head), []).append((cause, effect))
        causal = {name for name in self.graph.order if self.graph[name].role != "confounder"}
        for (tail, head), arrows in lines.items():
            look = {"ltail": tail.frame, "lhead": head.frame}
            if (tail, head) in transitions or any(cause in causal for cause, _ in arrows):
                look |= {"color": styles.INK, "penwidth": "1.3", "weight": "4"}
            elif any(cause in self.graph.hidden for cause, _ in arrows):
                look |= {"color": styles.MUTED, "style": "dashed"}
            if (tail, head) in transitions:
                look |= {"arrowhead": "vee", "penwidth": "2"}
            # The arrow into the states carries every effect, and the transitions tell them apart.
            if head.frame != "cluster_states" and (carried := sorted(self.carriers.keys() & arrows)):
                look |= {"color": self.style.colour(self.carriers[carried[0]]), "penwidth": "2"}
            if self.open.intersection(arrows):
                look |= {"color": self.style.colour("open path"), "penwidth": "3"}
            self.draw_line(tail, head, look, [name for name, own in moderated.items() if own & {*arrows}])
        self.keep_in_order({(tail.shape, head.shape) for tail, head in lines})
        if moderated:
            self.notes.append("An arrow onto an arrow changes that arrow's strength.")

    def draw_line(self, tail: _End, head: _End, look: Mapping[str, str | None], moderators: Sequence[str]) -> None:
        """An arrow that is moderated has a point in its middle, at which each moderator's arrow ends."""
        if not moderators:
            self.page.edge(tail.shape, head.shape, **look)
            return
        middle, colour = f"{tail.shape}_to_{head.shape}", self.style.colour("moderator")
        self.page.node(middle, "", shape="point", width="0.06", color=look.get("color") or styles.INK)
        self.page.edge(tail.shape, middle, **{**look, "lhead": None, "arrowhead": "none"})
        self.page.edge(middle, head.shape, **{**look, "ltail": None})
        for name in moderators:
            # One that is listed in the box of confounders is drawn again, with only the arrows that it moderates.
            if self.places[name].shape != self.ids[name]:
                lines = [*self.style.text(self.graph[name].title, bold=True, width=20), *self.style.small("moderator")]
                self.page.node(self.ids[name], stack(lines), **self.style.look("moderator"))
            self.page.edge(self.ids[name], middle, color=colour, penwidth="1.6", weight="1")

    def keep_in_order(self, drawn: set[Pair]) -> None:
        """Add unseen arrows wherever those drawn would let a variable stray from its place in time."""
        graph = self.graph
        placed = nx.DiGraph(sorted(drawn))
        baseline = [(node.name, each.name) for node in graph.confounders for each in graph.exposures]
        mediating = [(each.name, node.name) for node in graph.mediators for each in graph.exposures]
        mediating += [(node.name, each.name) for node in reversed(graph.mediators) for each in graph.outcomes]
        for earlier, later in [*baseline, *mediating]:
            tail, head = self.places[earlier].shape, self.places[later].shape
            placed.add_nodes_from([tail, head])
            if not nx.has_path(placed, tail, head):
                placed.add_edge(tail, head)
                self.page.edge(tail, head, style="invis", weight="0")

    def transitions(self) -> dict[tuple[_End, _End], list[Pair]]:
        """The exposure acts indirectly in the transition to the mediator, and directly in the other two."""
        graph = self.graph
        exposure, mediator, outcome = graph.exposure.name, graph.mediators[0].name, graph.outcome.name
        if self.carriers:
            self.carriers[mediator, outcome] = "direct"
        return {
            (_End("start"), self.places[mediator]): [(exposure, mediator)],
            (_End("start"), self.places[outcome]): [(exposure, outcome)],
            (self.places[mediator], self.places[outcome]): [],
        }

    def ends(self, cause: str, effect: str) -> tuple[_End, _End]:
        tail, head = self.places[cause], self.places[effect]
        for frame in self.frames:
            if effect in frame.members and self.merges([(cause, member) for member in frame.members]):
                head = frame.head
            if cause in frame.members and self.merges([(member, effect) for member in frame.members]):
                tail = frame.tail
        return tail, head

    def merges(self, arrows: Sequence[Pair]) -> bool:
        """Whether all of `arrows` exist, and can be one line. A few mediators keep their own causal paths."""
        exist = all(self.graph.dag.has_edge(*arrow) and arrow not in self.open for arrow in arrows)
        adjusts = all(self.graph[cause].role == "confounder" for cause, _ in arrows)
        return exist and (adjusts or self.multistate or len(arrows) > _MOST_APART)

    def draw_shared_causes(self) -> None:
        mediators = {self.places[node.name] for node in self.graph.mediators}
        rank = {name: index for index, name in enumerate(self.graph.order)}
        order = list(nx.lexicographical_topological_sort(self.graph.dag, lambda name: rank.get(name, -1)))
        drawn: dict[tuple[_End, _End], bool] = {}
        for name, ends in nx.get_node_attributes(self.graph.dag, "joins").items():
            first, last = sorted(ends, key=order.index)
            line = self.places[first], self.places[last]
            drawn[line] = drawn.get(line, False) or name in self.on_open_path
        for (tail, head), is_open in drawn.items():
            look = {"color": self.style.colour("open path"), "penwidth": "3"} if is_open else {"color": styles.MUTED}
            look |= {"dir": "both", "style": "dashed", "minlen": "2"}
            if {tail, head} <= mediators:  # They may stand side by side.
                look["constraint"] = "false"
            self.page.edge(tail.shape, head.shape, ltail=tail.frame, lhead=head.frame, **look)
        if drawn:
            self.notes.append("A dashed arrow with two heads marks an unmeasured common cause.")

    def family(self, node: Node) -> str:
        family = self.families.get(node.name, getattr(node, "family", None))
        return "" if family is None else family if isinstance(family, str) else type(family).__name__
