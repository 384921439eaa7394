"""The effects along time, a dose or a moderator, each with its band; and the means along a moderator."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from causalmed.display.figures import COLOURS, DASHES, MARKERS, PART_COLOURS, RULE, axes, label_ratios, literal
from causalmed.display.numbers import level
from causalmed.display.words import capital
from causalmed.estimands.effects import Effect
from causalmed.report.text.answers import Answer, matching, varying
from causalmed.results import variables
from causalmed.results.findings import Findings
from causalmed.results.moderation import Curve, smoothed, where_in_words
from causalmed_graphs import styles
from causalmed_graphs.errors import OptionError
from causalmed_graphs.timeline import clock_of


def draw_curves(result: Findings, along: Sequence[Answer], key: str, chosen: Sequence[str], ax: Axes | None) -> Axes:
    """`along` are in the order of their label `key`."""
    first = along[-1]
    shown = first.estimates[chosen[0]]
    ax, null = _axes_for(shown.effect, ax, 4.6), shown.effect.null
    for name, dashes, marker, other in zip(chosen, cycle(DASHES), cycle(MARKERS), cycle(PART_COLOURS)):
        e = first.estimates[name]
        found = [(float(answer.labels[key]), answer.estimates[name]) for answer in along if name in answer.estimates]
        points = [(place, each.value, each.low, each.high) for place, each in found]
        if key == "active" and e.effect.kind != "proportion":  # At the reference there is nothing to compare.
            points = sorted([*points, (float(result.details.reference), null, null, null)])
        x, value, low, high = zip(*points, strict=True)
        colour = other if e.effect.part_of else COLOURS[e.effect.route or ""]
        label, size = literal(e.marked(), 36), 4 if len(x) <= 15 else 0
        ax.plot(x, value, color=colour, linestyle=dashes, marker=marker, markersize=size, label=label)
        ax.fill_between(x, low, high, color=colour, alpha=0.14, linewidth=0)
    if shown.is_ratio:
        label_ratios(ax.yaxis)
    if key == "visit" and len(along) <= 15:
        ax.set_xticks([float(answer.labels[key]) for answer in along])
    ax.set_xlabel(literal(_curve_label(result, key), 80))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _axes_for(effect: Effect, ax: Axes | None, height: float) -> Axes:
    ax = axes(ax, height)
    ax.set_yscale("log" if effect.form == "ratio" else "linear")
    ax.axhline(effect.null, **RULE)
    return ax


def _curve_label(result: Findings, key: str) -> str:
    if key == "visit":
        return capital(clock_of(result.graph))
    if key == "horizon":
        return f"Time ({variables.time_unit(result) or result.outcome.title})"
    exposure = result.exposure
    label = f"{exposure.title} ({exposure.unit})" if exposure.unit else exposure.title
    return f"{label}, compared with {variables.values(result.details.reference)}"


def along_moderator(result: Findings, answers: Sequence[Answer]) -> tuple[str, list[Answer]]:
    """The first moderator that varies, by its key, and the answers at its values that are otherwise like the first."""
    if not (moderators := variables.moderators_of(result)):
        raise OptionError("This result has no moderator. Estimate with moderator=..., or use kind='forest'.")
    if (key := next((each for each in varying(answers) if each in moderators), None)) is None:
        raise OptionError(f"A plot along a moderator needs all its values. Leave out {next(iter(moderators))}=...")
    values = result.means.index.unique(key)
    return key, [answer for answer in matching(answers, answers[0].apart_from(key)) if answer.labels[key] in values]


def draw_along_moderator(
    result: Findings, answers: Sequence[Answer], key: str, names: Sequence[str], ax: Axes | None
) -> Axes:
    """`answers` differ only in the moderator's value. A number gets a curve through them, and a category points."""
    title = variables.moderators_of(result)[key].title
    values = [answer.labels[key] for answer in answers]
    effects = [result.details.effects[name] for name in names]
    ax, null = _axes_for(effects[0], ax, 5.2), effects[0].null
    colours = [COLOURS[effect.route or ""] for effect in effects]
    if len(set(colours)) < len(colours):
        colours = [styles.GREEN, styles.PURPLE, styles.ORANGE, styles.BLUE]
    looks, has_regions = zip(effects, cycle(colours), cycle(DASHES), cycle(MARKERS)), False
    for index, (effect, colour, dashes, marker) in enumerate(looks):
        estimates = [answer.estimates[effect.name] for answer in answers]
        label, rows = estimates[0].marked(), _curve_rows(result, answers[0], effect.name)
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
    legend = ax.legend(frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.14))
    if has_regions:
        legend.set_title("A line is thick where its interval excludes the null")
        legend.get_title().set_fontsize("small")
    return ax


def draw_means(result: Findings, answers: Sequence[Answer], key: str, means: pd.DataFrame, ax: Axes | None) -> Axes:
    """A line for either value of the exposure. `means` is laid out as a result's own are."""
    ax, exposure, held = axes(ax), result.exposure, set(means.index.unique("mean"))
    values, active = [each.labels[key] for each in answers], answers[0].labels.get("active", result.details.active[0])
    are_numbers = len(values) > 2 and not any(isinstance(value, str) for value in values)
    places = np.array(values, dtype=float) if are_numbers else np.arange(len(values), dtype=float)
    names = ("y0", "y1") if "y0" in held else ("y00", "y11")
    if not held.issuperset(names):
        raise OptionError(f"The {result.approach} approach has no such means here. Use kind='moderator'.")
    for k, (name, value) in enumerate(zip(names, (result.details.reference, active), strict=True)):
        rows = means.loc[[(*answer.labels.values(), name) for answer in answers]]
        colour, apart = (styles.MUTED, styles.BLUE)[k], places + (k - 0.5) * 0.02 * np.ptp(places)
        label = literal(f"{exposure.title} = {variables.setting(result, exposure, value)}", 36)
        ax.vlines(apart, rows["conf_low"], rows["conf_high"], color=colour)
        ax.plot(apart, rows["estimate"], color=colour, marker=MARKERS[k], linestyle=DASHES[1 - k], label=label)
    ax.set_xticks(places, [literal(level(value), 16) for value in values])
    ax.set_xlabel(literal(variables.moderators_of(result)[key].title, 80))
    ax.margins(x=0.12)
    ax.legend(frameon=False, fontsize="small")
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
