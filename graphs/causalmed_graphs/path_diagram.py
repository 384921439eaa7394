"""The path diagram that psychologists publish: straight arrows, each with its coefficient, and no confounders."""

import math
from collections.abc import Mapping, Sequence

from causalmed_graphs.dagitty import Pair
from causalmed_graphs.graph import Graph
from causalmed_graphs.styles import INK, NOTE_WIDTH, KeyLine, Style, is_latent, stack

# A place on the page is a complex number, in inches at the usual font size.
_STEP, _RISE = 3.0, 1.9
_PLACES_ON_AN_ARROW = (0.5, 0.42, 0.58, 0.34, 0.66, 0.27, 0.73)
# A label is wider than it is tall, so a gap above it counts for more than one beside it.
_FLATNESS, _ENOUGH_ROOM = 2.6, 1.1


def path_diagram(graph: Graph, labels: Mapping[Pair, str], key: Sequence[KeyLine], caption: str, style: Style) -> str:
    """The DOT text for these arrows, each with its label."""
    places = _places(graph, downwards=style.downwards)
    ids = {name: f"node_{index}" for index, name in enumerate(places)}
    page = style.page("paths")
    page.attr(layout="neato", splines="line", outputorder="edgesfirst")
    for name, place in places.items():
        look = style.look(graph[name].role) | {"shape": "box", "peripheries": "1", "margin": "0.16,0.14"}
        if is_latent(graph[name]):
            look |= {"shape": "ellipse", "margin": "0.06,0.1"}
        title = stack(style.text(graph[name].title, bold=True, width=16))
        page.node(ids[name], title, pos=style.position(place), **look)
    for index, (arrow, place) in enumerate(_label_places(list(labels), places).items()):
        page.edge(*map(ids.__getitem__, arrow), color=INK, penwidth="1.2")
        label = stack(style.text(labels[arrow], size=10, width=40))
        page.node(f"label_{index}", label, pos=style.position(place), shape="plain", fillcolor="white")
    page.attr(label=stack(["&nbsp;", *style.key(key), *style.small(caption, NOTE_WIDTH + 15)], "left"))
    return str(page.source)


def _places(graph: Graph, *, downwards: bool) -> dict[str, complex]:
    """The exposure and the outcome are on a line. Steps between them form an arch, and a group stands either side."""
    steps = [[node.name] for node in graph.post_confounders] + [list(members) for members in graph.groups.values()]
    width = _STEP * (len(steps) + 1) * (1 + 0.12 * max(len(steps) - 2, 0))
    places: dict[str, complex] = {}
    for across, ends in ((0.0, graph.exposures), (width, graph.outcomes)):
        places |= {node.name: complex(across, 1.1 * ((len(ends) - 1) / 2 - k)) for k, node in enumerate(ends)}
    for number, members in enumerate(steps, 1):
        along = number / (len(steps) + 1)
        rise = _RISE * math.sqrt(len(steps)) * math.sin(math.pi * along)
        above = (len(members) + 1) // 2
        heights = [*range(above, 0, -1), *range(-1, above - len(members) - 1, -1)]
        places |= {name: complex(width * along, rise * height) for name, height in zip(members, heights, strict=True)}
    if downwards:
        return {name: complex(1.5 * place.imag, -0.65 * place.real) for name, place in places.items()}
    return places


def _label_places(arrows: Sequence[Pair], places: Mapping[str, complex]) -> dict[Pair, complex]:
    """Each label is as near the middle of its arrow as the boxes, the other arrows and the earlier labels allow."""

    def along(arrow: Pair, share: float) -> complex:
        return places[arrow[0]] + share * (places[arrow[1]] - places[arrow[0]])

    found: dict[Pair, complex] = {}
    for arrow in arrows:
        lines = [along(other, step / 40) for other in arrows if other != arrow for step in range(41)]
        solids = [*places.values(), *found.values()]
        candidates = [along(arrow, share) for share in _PLACES_ON_AN_ARROW]
        rooms = [min(_room(place, solids) / 1.6, _room(place, lines), _ENOUGH_ROOM) for place in candidates]
        found[arrow] = candidates[rooms.index(max(rooms))]
    return found


def _room(place: complex, others: Sequence[complex]) -> float:
    gaps = (math.hypot((place - other).real, _FLATNESS * (place - other).imag) for other in others)
    return min(gaps, default=math.inf)
