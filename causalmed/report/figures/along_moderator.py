"""The effects along a moderator, each with its band and the region where that leaves the null."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from causalmed.display.figures import COLOURS, DASHES, MARKERS, RULE, axes, label_ratios, literal
from causalmed.display.numbers import level
from causalmed.report.tables.grids import marked
from causalmed.report.text.answers import Answer, matching
from causalmed.results.findings import Findings
from causalmed.results.moderation import Curve, smoothed, where_in_words
from causalmed_graphs import styles
from causalmed_graphs.errors import OptionError


def along_moderator(result: Findings, answers: Sequence[Answer]) -> list[Answer]:
    """The answers at the moderator's own values that are otherwise like the first."""
    if result.details.moderator is None:
        raise OptionError("This result has no moderator. Estimate with moderator=..., or use kind='forest'.")
    if len({answer.labels["moderator"] for answer in answers}) < 2:
        raise OptionError("A plot along the moderator needs all its values. Leave out moderator=...")
    others = {key: value for key, value in answers[0].labels.items() if key != "moderator"}
    values = result.means.index.unique("moderator")
    return [answer for answer in matching(answers, others) if answer.labels["moderator"] in values]


def draw_along_moderator(result: Findings, answers: Sequence[Answer], names: Sequence[str], ax: Axes | None) -> Axes:
    """`answers` differ only in the moderator's value. A number gets a curve through them, and a category points."""
    title = result.study.graph[str(result.details.moderator)].title
    values = [answer.labels["moderator"] for answer in answers]
    effects = [result.details.effects[name] for name in names]
    ax, null = axes(ax, 5.2), effects[0].null
    ax.set_yscale("log" if effects[0].form == "ratio" else "linear")
    ax.axhline(null, **RULE)
    colours = [COLOURS[effect.route or ""] for effect in effects]
    if len(set(colours)) < len(colours):
        colours = [styles.GREEN, styles.PURPLE, styles.ORANGE, styles.BLUE]
    looks, has_regions = zip(effects, cycle(colours), cycle(DASHES), cycle(MARKERS)), False
    for index, (effect, colour, dashes, marker) in enumerate(looks):
        estimates = [answer.estimates[effect.name] for answer in answers]
        label, rows = marked(estimates[0]), _curve_rows(result, answers[0], effect.name)
        if rows is None:
            places = np.arange(len(values)) + 0.12 * (index - (len(effects) - 1) / 2)
            ax.vlines(places, [e.low for e in estimates], [e.high for e in estimates], color=colour)
            ax.set_xticks(range(len(values)), [literal(level(value), 16) for value in values])
            ax.set_xlim(-0.5, len(values) - 0.5)
        else:
            places, curve = np.array(values, dtype=float), smoothed(rows, effect)
            _draw_curve(ax, curve, null, colour, dashes)
            if np.isfinite(curve.low).all():
                label += f": excludes the null {where_in_words(curve, null, title)}"
                has_regions = True
        points = [estimate.value for estimate in estimates]
        ax.plot(places, points, marker=marker, linestyle="none", color=colour, label=literal(label, 90))
    if effects[0].form == "ratio":
        label_ratios(ax.yaxis)
    ax.set_xlabel(literal(title, 80))
    ax.legend(
        title="A line is thick where its interval excludes the null" if has_regions else None,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
    )
    return ax


def _curve_rows(result: Findings, answer: Answer, name: str) -> pd.DataFrame | None:
    """One effect's rows of the curve for this answer's question; None if the result has none."""
    if (rows := result.moderator_curve) is None:
        return None
    for key, value in {**answer.labels, "effect": name}.items():
        if key != "moderator":
            rows = rows[rows[key] == value]
    return rows if len(rows) else None


def _draw_curve(ax: Axes, curve: Curve, null: float, colour: str, dashes: str) -> None:
    ax.plot(curve.values, curve.estimate, color=colour, linestyle=dashes, linewidth=1)
    ax.fill_between(curve.values, curve.low, curve.high, color=colour, alpha=0.14, linewidth=0)
    for start, end in curve.regions(null):
        inside = (start <= curve.values) & (curve.values <= end)
        ax.plot(curve.values[inside], curve.estimate[inside], color=colour, linestyle=dashes, linewidth=2.8)
        for edge in {start, end} - {curve.values[0], curve.values[-1]}:
            ax.axvline(edge, color=colour, linestyle=":", linewidth=1)
