"""The diagram of a study with visits: a row for each repeated node, with its visits from left to right."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx

from causalmed_graphs import styles
from causalmed_graphs.checks import role_in_words
from causalmed_graphs.dagitty import Pair
from causalmed_graphs.nodes import Node
from causalmed_graphs.paths import carriers
from causalmed_graphs.styles import Drawing, stack
from causalmed_graphs.timeline import Timeline, follows_one_mediator

# A place on the page is a complex number, in inches at the usual font size.
_WIDTH, _NARROWEST_VISIT, _WIDEST_VISIT, _ROW = 6.4, 0.72, 1.5, 0.8
_MOST_VISITS, _MOST_IN_FULL, _MOST_LISTED = 12, 5, 8
_BASELINE = "baseline"


@dataclass
class VisitsDrawing(Drawing):
    def __post_init__(self) -> None:
        self.timeline = timeline = Timeline(self.graph)
        # Where only a mediator repeats, a path names it as one node, for which its first visit stands.
        self.steps = [[next(iter(timeline.measurements(name)), name) for name in path] for path in self.paths]
        on_paths = {name for path in self.steps for name in path}
        ends = {*timeline.visits[: _MOST_VISITS - 2], *timeline.visits[-2:]}
        needed = ends | {each.time for name, each in timeline.when.items() if name in on_paths}
        self.visits = [time for time in timeline.visits if time in needed]
        self.step = min(max(_WIDTH / len(self.visits), _NARROWEST_VISIT), _WIDEST_VISIT)
        self.boxed = [node for node in self.graph.confounders if not node.visits and node.name not in on_paths]
        measured = {each.node.name: each.node for each in timeline.when.values() if each.node not in self.boxed}
        by_role = sorted(measured.values(), key=lambda node: list(styles.ROLE_COLOURS).index(node.role))
        self.rows: list[Node] = [*self.graph.unmeasured, *by_role]
        self.shapes = {node.name: _BASELINE for node in self.boxed}
        self.page = self.style.page("study")
        self.page.attr(layout="neato", splines="true", esep="+3", sep="+4")

    def source(self) -> str:
        for index, node in enumerate(self.rows):
            self.draw_row(index, node)
        self.draw_baseline()
        notes = ["A number is the time of a visit."]
        if hidden := len(self.timeline.visits) - len(self.visits):
            notes.append(f"{hidden} of the {len(self.timeline.visits)} visits are not drawn.")
        if self.draw_arrows(carriers(self.graph, {line.route for line in self.key})):
            notes.append("An arrow is left out where others already lead from its cause to its effect.")
        if self.boxed:
            notes.append("An arrow from the box applies to at least one of the confounders in it.")
        named = self.graph if follows_one_mediator(self.graph) else self.timeline
        self.page.attr(label=self.footer(named, [" ".join(notes)]))
        return str(self.page.source)

    def position(self, place: complex) -> str:
        return self.style.position(complex(-2.2 * place.imag, -place.real) if self.style.downwards else place)

    def draw_row(self, index: int, node: Node) -> None:
        """Each row stands a little to the right of the one above, so that every arrow runs forwards."""
        height, shift = -1j * _ROW * index, 0.55 * self.step * index / len(self.rows)
        family = self.families.get(node.name, getattr(node, "family", None))
        role = role_in_words(node.role).removeprefix("baseline ")
        lines = self.style.text(node.title, size=11, bold=True, width=18)
        lines += self.style.small(f"{role}, {family}" if isinstance(family, str) else role, 24)
        self.page.node(f"row_{index}", stack(lines), pos=self.position(height - 1.3), shape="plain", style="")
        look = self.style.look(node.role) | {"width": "0.36", "height": "0.32", "margin": "0.04,0.02"}
        times = {name: self.timeline.when[name].time for name in self.timeline.measurements(node.name)}
        for name, time in (times or {node.name: self.visits[0]}).items():
            if time in self.visits:
                self.shapes[name] = f"node_{len(self.shapes)}"
                label = stack(self.style.text(f"{time:g}", size=10)) if getattr(node, "visits", None) else ""
                place = self.position(height + shift + self.step * self.visits.index(time))
                self.page.node(self.shapes[name], label, pos=place, **look)

    def draw_baseline(self) -> None:
        if not self.boxed:
            return
        titles = [node.title for node in self.boxed]
        if len(titles) > _MOST_LISTED:
            titles[_MOST_LISTED - 1 :] = [f"and {len(titles) - _MOST_LISTED + 1} more"]
        lines = self.style.text("Baseline confounders", size=11, bold=True)
        lines += self.style.text(", ".join(titles), size=10, width=44)
        place = self.position(complex(-0.3, 0.75 + 0.09 * len(lines)))
        self.page.node(_BASELINE, stack(lines), pos=place, **self.style.look("confounder"))

    def draw_arrows(self, routes: Mapping[Pair, str]) -> bool:
        """The fewest that keep every path, and those on which the effects run. Tells whether any is left out."""
        dag, shapes = self.timeline.dag, self.shapes
        whole = nx.DiGraph((cause, effect) for cause, effect in dag.edges if cause in shapes and effect in shapes)
        on_paths = {frozenset(step) for path in self.steps for step in pairwise(path)}
        main = self.main_arrows()
        in_full = self.visits if len(self.visits) <= _MOST_IN_FULL else self.visits[:1]
        kept = {arrow for arrow in whole.edges if frozenset(arrow) in on_paths}
        kept.update(nx.transitive_reduction(whole).edges)
        for (cause, effect), carries in main.items():
            node, time = self.timeline.when[effect]
            if not carries or not node.visits or time in in_full:
                kept.add((cause, effect))
        drawn: set[Pair] = set()
        for arrow in (arrow for arrow in whole.edges if arrow in kept):
            route = routes.get((self.timeline.declared_name(arrow[0]), self.timeline.declared_name(arrow[1])))
            look = {"color": self.style.colour(route), "penwidth": "1.3"} if main.get(arrow) else {}
            if arrow[0] in self.timeline.hidden:
                look = {"color": styles.MUTED, "style": "dashed"}
            if frozenset(arrow) in on_paths:
                look |= {"color": self.style.colour("open path"), "penwidth": "2.5"}
            if (line := (shapes[arrow[0]], shapes[arrow[1]])) not in drawn and line[0] != line[1]:
                drawn.add(line)
                self.page.edge(*line, arrowsize="0.6", **look)
        for ends in nx.get_node_attributes(dag, "joins").values():
            # A two-headed arrow joins the first measurement that is drawn of either end.
            own = ([shapes[name] for name in self.timeline.measurements(end) if name in shapes] for end in ends)
            first = [each[0] for each in own if each]
            if len(set(first)) == 2:
                self.page.edge(*first, dir="both", style="dashed", arrowsize="0.6", color=styles.MUTED)
        return len(kept) < len(whole.edges)

    def main_arrows(self) -> dict[Pair, bool]:
        """Into each measurement from its own last value, and, as True, from the latest exposures and mediators."""
        when, arrows = self.timeline.when, {}
        carried = {"exposure": ("mediator", "competing_event", "outcome"), "mediator": ("outcome",)}
        latest: dict[str, str] = {}
        for name in (name for name in when if name in self.shapes):
            node = when[name].node
            for declared, cause in latest.items():
                carries = node.role in carried.get(when[cause].node.role, ())
                if self.timeline.dag.has_edge(cause, name) and (carries or declared == node.name):
                    arrows[cause, name] = carries
            latest[node.name] = name
        return arrows
