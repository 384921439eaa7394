"""Estimates in rows, each with its interval drawn and written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from causalmed.display.figures import COLOURS, RULE, axes, label_ratios, literal
from causalmed.report.text.answers import Estimate
from causalmed_graphs.errors import OptionError

MOST_LINES = 120
_INCHES_A_LINE, _LABEL_WIDTH = 0.22, 40


class Line(NamedTuple):
    label: str
    #: None for a heading.
    estimate: Estimate | None = None
    #: What follows the numbers.
    remark: str = ""


def draw_forest(ax: Axes | None, lines: Sequence[Line], axis_label: str, *, bars: bool = False) -> Axes:
    if len(lines) > MOST_LINES:
        raise OptionError(
            f"The plot would have {len(lines):,} lines; the most is {MOST_LINES}. Choose some `effects`, or one "
            "question by the names in the table's index, such as horizon=24."
        )
    labels = [literal(line.label, _LABEL_WIDTH) for line in lines]
    heights = np.array([0.45 + 0.65 * (label.count("\n") + 1) for label in labels])
    gaps = np.array([0.4 if k > 0 and line.estimate is None else 0.0 for k, line in enumerate(lines)])
    places = np.cumsum(heights + gaps) - heights / 2
    ax = axes(ax, 1.5 + _INCHES_A_LINE * float(np.sum(heights + gaps)))
    ratios = any(line.estimate and line.estimate.is_ratio for line in lines)
    if ratios:
        ax.set_xscale("log")
    ax.axvline(float(ratios), **RULE)
    for y, (_, e, remark) in zip(places, lines, strict=True):
        if e is None:
            continue
        colour = COLOURS[e.effect.route or ""]
        if bars:
            ax.barh(y, e.value, 0.8, color=colour, alpha=0.35)
        beside, dashes = ax.get_yaxis_transform(), "-" if e.identified else ":"
        if e.unbounded:
            ax.plot([0, 1], [y, y], color=colour, linestyle=dashes, linewidth=0.8, transform=beside)
        else:
            ax.plot([e.low, e.high], [y, y], color=colour, linestyle=dashes, solid_capstyle="butt")
        marker = "D" if e.effect.route == "total" else "s" if e.effect.part_of else "o"
        face, size = colour if e.identified else "white", 4.5 if e.effect.part_of else 6
        ax.plot(e.value, y, marker, color=colour, markerfacecolor=face, markersize=size)
        ax.annotate(f"{e}{remark}", (1, y), (8, 0), beside, "offset points", va="center", fontsize="small")
    ax.set_yticks(places, labels)
    for tick, line in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("normal" if line.estimate else "bold")
    ax.set_ylim(places[-1] + heights[-1] / 2 + 0.1, -0.1)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_xlabel(literal(axis_label, 64))
    if ratios:
        label_ratios(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=5)
    return ax
