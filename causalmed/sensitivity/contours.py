"""One effect over the strengths that an omitted confounder could have, with the benchmarks among them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import RectBivariateSpline

from causalmed.core.arrays import Floats
from causalmed.display.figures import literal
from causalmed.display.numbers import number, ratio
from causalmed.sensitivity.confounded import Candidate, ConfoundedRow
from causalmed.sensitivity.plots import label_axes, legend
from causalmed_graphs.styles import BLUE, INK, VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The effect is estimated at this many strengths along each axis, and interpolated between them.
_ANALYSES = 5


def draw(row: ConfoundedRow, label: str, marks: Sequence[Candidate], robustness: float, ax: "Axes") -> None:
    """The correlation with the row's nodes runs across. Several keep the proportions of the last mark."""
    analysis, nodes, effect = row.analysis, row.nodes, row.effect
    graph, outcome = analysis.context.graph, analysis.outcome
    last = {name: marks[-1].strength.get(name, 0.0) for name in nodes}
    lead = max(nodes, key=lambda name: abs(last[name]))
    pattern = {name: last[name] / last[lead] if last[lead] else 1.0 for name in nodes}
    # A stated correlation that is on neither axis is held, if all the marks share it.
    others = {name: [mark.strength[name] for mark in marks] for name in marks[0].strength.keys() - {*nodes, outcome}}
    held = {name: values[0] for name, values in others.items() if not np.ptp(values) and not marks[0].benchmark}

    def estimate(with_lead: float, with_outcome: float) -> float:
        return row.at({**held, **{name: share * with_lead for name, share in pattern.items()}, outcome: with_outcome})

    x, y = (np.array([mark.strength.get(name, 0.0) for mark in marks]) for name in (lead, outcome))
    if marks[0].benchmark:  # A benchmark may as well be counted downwards.
        x, y = np.abs(x), np.where(x < 0, -y, y)
    across = _grid(x, np.nan_to_num(robustness), analysis.most_times(pattern), towards=np.sign(x[-1]) or 1)
    widest = max(across, key=abs)
    harmful = min((1, -1), key=lambda sign: abs(estimate(widest, 0.01 * sign) - effect.null))
    up = _grid(y, np.nan_to_num(robustness), 1, towards=harmful)
    # A linear model's bias is straight in these two.
    surface = RectBivariateSpline(up, _odds(across), [[estimate(a, b) for a in across] for b in up])
    across, up = (np.linspace(each[0], each[-1], 80) for each in (across, up))
    _draw_lines(ax, across, up, surface(up, _odds(across)), effect.null, label)

    show = ratio if effect.form == "ratio" else number
    names = [f"{mark.times:g}× {graph[mark.benchmark].title}: " if mark.benchmark else "" for mark in marks]
    _draw_marks(ax, x, y, [name + show(row.at(mark.strength)) for name, mark in zip(names, marks, strict=True)])
    caption = f"Partial correlation with {graph[lead].title}{' (the others in proportion)' if nodes[1:] else ''}"
    if unheld := [graph[name].title for name in graph.order if name in others.keys() - held.keys()]:
        caption += f"\nThe lines have none with {' or '.join(unheld)}; each point has its own"
    label_axes(ax, caption, f"Partial correlation with {graph[outcome].title}")


def _grid(marked: Floats, robustness: float, most: float, towards: float) -> Floats:
    """From 0 to past the marks and the robustness value, and short of what cannot exist."""
    furthest = float(np.abs(marked).max())
    reach = max(min(max(1.4 * furthest, 1.2 * robustness, 0.4), 0.85 * most), min(furthest, 0.99 * most))
    signs = np.sign([0, towards, *marked])
    return np.linspace(reach * signs.min(), reach * signs.max(), _ANALYSES)


def _odds(correlation: Floats) -> Floats:
    return correlation / np.sqrt(1 - correlation**2)


def _draw_lines(ax: "Axes", across: Floats, up: Floats, values: Floats, null: float, label: str) -> None:
    lines = ax.contour(across, up, values, levels=8, colors=BLUE, linewidths=0.8, linestyles="solid")
    ax.clabel(lines, [level for level in lines.levels if not np.isclose(level, null)], fmt="%g", fontsize="small")
    handles, names = ax.plot([], [], color=BLUE, linewidth=0.8), [label]
    if values.min() < null < values.max():
        ax.contour(across, up, values, levels=[null], colors=VERMILION, linewidths=2, linestyles="solid")
        handles, names = [*handles, *ax.plot([], [], color=VERMILION, linewidth=2)], [*names, "No effect"]
    legend(ax, handles, names)


def _draw_marks(ax: "Axes", x: Floats, y: Floats, texts: Sequence[str]) -> None:
    """The strongest are labelled first, and a label that would cover another is left out."""
    ax.plot(x, y, "D", color=INK, markersize=4, clip_on=False, zorder=4)
    room, labelled = np.array([0.25 * np.ptp(ax.get_xlim()), 0.04 * np.ptp(ax.get_ylim())]), list[Floats]()
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
    for k in np.argsort(-np.hypot(x, y)):
        place = np.array([x[k], y[k]])
        if not any((np.abs(place - other) < room).all() for other in labelled):
            labelled.append(place)
            text = literal(texts[k])
            ax.annotate(text, (x[k], y[k]), (6, -3), textcoords="offset points", size="small", bbox=backing, zorder=5)
