"""How the parts of a diagram look, and users' text as Graphviz markup that stays text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from textwrap import wrap
from typing import NamedTuple

from graphviz import Digraph

from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node
from causalmed_graphs.paths import path_text

INK, MUTED, FAINT = "#1a1a1a", "#555555", "#8c8c8c"
# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
ORANGE, SKY, GREEN = "#e69f00", "#56b4e9", "#009e73"
BLUE, VERMILION, PURPLE = "#0072b2", "#d55e00", "#cc79a7"
DARK_GREEN = "#007555"  # GREEN is too pale for small text.

PATH_COLOURS = {"direct": BLUE, "indirect": DARK_GREEN, "competing": "#8a6d00"}
ROLE_COLOURS = {
    "confounder": SKY,
    "exposure": BLUE,
    "post_confounder": "#7f93a8",
    "mediator": GREEN,
    "competing_event": "#b5aa1e",
    "outcome": ORANGE,
    "unmeasured": MUTED,
}
_SHAPES = {
    "confounder": {"shape": "note", "margin": "0.14,0.08"},
    "exposure": {"shape": "box", "margin": "0.16,0.12"},
    "post_confounder": {"shape": "box", "margin": "0.14,0.08", "style": "filled,rounded"},
    "mediator": {"shape": "ellipse", "margin": "0.04,0.04"},
    "competing_event": {"shape": "box", "margin": "0.14,0.1", "style": "filled,rounded", "peripheries": "2"},
    "outcome": {"shape": "box", "margin": "0.16,0.12", "peripheries": "2"},
    "unmeasured": {"shape": "ellipse", "margin": "0.04,0.04", "style": "filled,dashed", "fillcolor": "white"},
    "moderator": {"shape": "box", "margin": "0.14,0.08", "style": "filled,rounded"},
    "item": {"shape": "box", "margin": "0.06,0.02", "height": "0.22", "width": "0.3", "fillcolor": "white"},
    "start": {"shape": "circle", "margin": "0.04"},
}
FRAME = {"style": "rounded,filled", "color": "#f0f0f0", "labeljust": "c", "margin": "12"}
_USUAL_SIZE, NOTE_WIDTH = 12, 80
# Control characters but the line feed, lone surrogates, and the two code points that XML forbids.
_UNWRITABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class KeyLine(NamedTuple):
    """An effect in the key under a diagram. An effect belongs to whole paths, so none is written on an arrow."""

    name: str
    #: Empty for a heading.
    value: str = ""
    #: The route that gives it its colour.
    route: str | None = None
    #: The paths that it runs along, in words.
    paths: str = ""
    indented: bool = False


@dataclass(frozen=True)
class Style:
    """Colours are written as #rrggbb. `size` is the width and height, in inches, that the drawing is fitted to."""

    font: str = "Arial,Liberation Sans,Helvetica,sans-serif"
    font_size: float = _USUAL_SIZE
    grey: bool = False
    colours: Mapping[str, str] = field(default_factory=dict)
    downwards: bool = False
    size: tuple[float, float] | None = None
    #: Draw the items of each latent node.
    items: bool = False

    def colour(self, part: str | None) -> str:
        """Of a role, a route, or an "open path"."""
        usual = {**ROLE_COLOURS, **PATH_COLOURS, "open path": VERMILION, "start": MUTED, "moderator": PURPLE}
        return INK if self.grey or part not in usual else self.colours.get(part, usual[part])

    def look(self, role: str) -> dict[str, str]:
        tint = "white" if self.grey else _lightened(self.colour(role))
        return {"color": self.colour(role), "fillcolor": tint, **_SHAPES[role]}

    def page(self, name: str) -> Digraph:
        font = {"fontname": re.sub(r"[^\w ,.+-]", "", self.font), "fontsize": f"{self.font_size:g}", "fontcolor": INK}
        page = {
            "rankdir": "TB" if self.downwards else "LR",
            "bgcolor": "white",  # So that the drawing reads the same in light and dark themes.
            "pad": "0.2",
            "margin": "0",
            "nodesep": "0.35",
            "ranksep": "0.55",
            "newrank": "true",  # Or a node that comes between two in a frame would be put out of order.
            "compound": "true",
            "labeljust": "l",
        }
        if self.size is not None:
            page["size"] = f"{self.size[0]:g},{self.size[1]:g}!"
        nodes = {"style": "filled", "penwidth": "1.6", "margin": "0.1,0.05"}
        edges = {"color": FAINT, "arrowsize": "0.8"}
        return Digraph(name, graph_attr=font | page, node_attr=font | nodes, edge_attr=font | edges)

    def position(self, place: complex) -> str:
        """Pins a shape to a place on the page, which is in inches at the usual font size."""
        place *= self.font_size / _USUAL_SIZE
        return f"{place.real:.2f},{place.imag:.2f}!"

    def text(self, words: str, *, size: int = 12, colour: str = INK, bold: bool = False, width: int = 24) -> list[str]:
        """`words` as lines of markup, wrapped at `width` characters. `size` is for the usual font size."""
        parts = (line for part in writable(words).split("\n") for line in wrap(part, width, break_on_hyphens=False))
        # Graphviz would read \N or \G as a name of its own.
        lines = (escape(line).replace("\\", "\\\\") for line in parts)
        form, points = "<b>{}</b>" if bold else "{}", size * self.font_size / _USUAL_SIZE
        return [f'<font point-size="{points:.3g}" color="{colour}">{form.format(line)}</font>' for line in lines]

    def small(self, words: str, width: int = 30) -> list[str]:
        """Lines that explain something else."""
        return self.text(words, size=10, colour=MUTED, width=width)

    def key(self, lines: Sequence[KeyLine]) -> list[str]:
        """The effects in a table, as one line of a `stack`."""
        rows = []
        for line in lines:
            if not line.value:
                heading = "".join(self.text(line.name, size=11, width=200))
                rows.append(f'<td colspan="5" align="left">{heading}</td>')
                continue
            name = self.text(line.name, size=11, colour=self.colour(line.route), bold=not line.indented, width=42)
            cells = [_cell(name, "&nbsp;&nbsp;&nbsp;" if line.indented else "")]
            cells += [_cell(self.text(line.value, size=11, width=40)), _cell(self.small(line.paths, 38))]
            rows.append('<td width="8"></td>'.join(cells))
        return [_table(rows)] if rows else []


@dataclass
class Drawing:
    """What a study's diagram shows. The arguments of `to_dot` say what each is."""

    graph: Graph
    families: Mapping[str, object]
    key: Sequence[KeyLine]
    paths: Sequence[Sequence[str]]
    caption: str | None
    style: Style

    def footer(self, named: Graph, notes: Iterable[str]) -> str:
        """The effects, each open path, the caption and the notes. `named` has the nodes that the paths name."""
        style, lines = self.style, self.style.key(self.key)
        for path in self.paths:
            route = path_text(named.dag, path, lambda name: named[name].title, "← → ↔")
            lines += style.text(f"Open path: {route}", size=11, colour=style.colour("open path"), width=NOTE_WIDTH)
        lines += style.text(self.caption or "", size=11, width=NOTE_WIDTH)
        lines += [line for note in notes for line in style.small(note, 99)]
        return stack(["&nbsp;", *lines], "left") if lines else ""


def is_latent(node: Node) -> bool:
    return bool(getattr(node, "items", None)) or (getattr(node, "reliability", None) or 1) < 1


def _lightened(colour: str) -> str:
    channels = (int(colour[start : start + 2], 16) for start in (1, 3, 5))
    return "#" + "".join(f"{round(255 - 0.16 * (255 - channel)):02x}" for channel in channels)


def stack(lines: Sequence[str], align: str = "center") -> str:
    """A label whose lines stand one above another."""
    rows = [f'<td align="{align}">{line}</td>' for line in lines]
    return f"<{_table(rows)}>" if lines else ""


def columns(entries: Sequence[Sequence[str]], count: int) -> str:
    """One line of a `stack`, that holds `entries` in `count` columns, to be read downwards."""
    height, cells = -(-len(entries) // count), [f'{_cell(entry)}<td width="6"></td>' for entry in entries]
    return _table(["".join(cells[row::height]) for row in range(height)])


def _table(rows: Sequence[str]) -> str:
    return f'<table border="0" cellspacing="0" cellpadding="1">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def _cell(lines: Sequence[str], indent: str = "") -> str:
    return f'<td align="left" balign="left" valign="top">{"<br/>".join(indent + line for line in lines)}</td>'


def writable(words: str) -> str:
    """With a space for each character that a file cannot hold."""
    return _UNWRITABLE.sub(" ", words)
