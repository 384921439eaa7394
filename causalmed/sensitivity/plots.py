"""The figures of the sensitivity analyses. Each draws on the axes that it is given, and uses no global state."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.display.figures import DASHES, MARKERS, RULE, label_ratios, literal
from causalmed.display.numbers import ratio, stated_percent
from causalmed.display.words import capital
from causalmed.estimands.effects import is_additive
from causalmed.results.details import Details
from causalmed.results.rows import compares_questions, keys_of
from causalmed.sensitivity.rows import row_labels
from causalmed_graphs.styles import BLUE, GREEN, INK, ORANGE, PURPLE, SKY, VERMILION

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
_MOST_LABELLED_CELLS = 100


def curves(result: Analysis, table: pd.DataFrame, axis: str, *, every_effect: bool) -> Callable[["Axes"], None]:
    """What draws each effect against the last level of the index. A comparison of two questions is no effect."""
    table = table[~compares_questions(replace(result, table=table))]
    return partial(_draw_curves, table, row_labels(result, keys_of(table)), result.details, axis, every_effect)


def _draw_curves(
    table: pd.DataFrame, labels: list[str], details: Details, axis: str, every_effect: bool, ax: "Axes"
) -> None:
    """Only those on the first's scale are drawn."""
    names = list(table.index.unique("effect"))
    records = [details.effects[name] for name in names]
    main = [e.name for e in records if e.main and e.kind == "contrast" and e.route != "total"]
    names = names if every_effect else main or names
    form, scenario = details.forms[names[0]], str(table.index.names[-1])
    series: dict[str, list[int]] = {}
    for position, name in enumerate(table.index.get_level_values("effect")):
        if name in names and details.forms[name] == form:
            series.setdefault(labels[position], []).append(position)
    null, handles = float(form == "ratio"), []
    looks = zip(series.values(), cycle(_COLOURS), cycle(DASHES), cycle(MARKERS))
    for k, (positions, colour, dashes, marker) in enumerate(looks):
        rows = table.iloc[positions]
        x, y = rows.index.get_level_values(scenario).to_numpy(float), rows["estimate"].to_numpy()
        if scenario == "matrix" or len(x) == 1:
            x = x + (scenario == "matrix") * 0.4 * (k - (len(series) - 1) / 2) / len(series)
            ax.vlines(x, rows["conf_low"], rows["conf_high"], color=colour)
            handles += ax.plot(x, y, marker, color=colour)
        else:
            ax.fill_between(x, rows["conf_low"], rows["conf_high"], color=colour, alpha=0.15, linewidth=0)
            handles += ax.plot(x, y, dashes, color=colour, marker="o" if len(x) < 10 else "", markersize=4)
        if "rho_at_null" in rows and x[0] <= (root := rows["rho_at_null"].iloc[0]) <= x[-1]:
            ax.plot(root, null, "o", color=colour, markerfacecolor="white", zorder=4)
    ax.axhline(null, **RULE)
    if scenario in ("rho", "shift"):
        ax.axvline(0, linestyle=":", **RULE)
    if scenario == "matrix":
        count = len(table.index.unique(scenario))
        ax.set_xticks(
            range(count), ["As recorded", *(f"Matrix {k}" if count > 2 else "Corrected" for k in range(1, count))]
        )
        ax.set_xlim(-0.5, count - 0.5)
    if form == "ratio":
        ax.set_yscale("log")
        label_ratios(ax.yaxis)
    excess = form == "difference" and not is_additive(details.scale)
    measure = "Proportion" if form == "proportion" else "Excess ratio" if excess else capital(details.contrast)
    interval = f" ({stated_percent(details.level)} interval)" if details.inference != "none" else ""
    entries = list(series)
    if scenario == "shift":
        drawn = [details.forms[name] == form for name in table.index.get_level_values("effect")]
        if len(points := table.loc[drawn, "tipping_point"].dropna().unique()):
            handles += ax.plot(points, np.full(len(points), null), "D", color=INK, mfc="white", zorder=4)
            entries.append("The conclusion changes")
    legend(ax, handles, entries)
    label_axes(ax, axis, measure + interval)


def e_values(table: pd.DataFrame, labels: list[str], ax: "Axes") -> None:
    y = np.arange(len(table))
    ax.hlines(y, table["e_value_interval"].fillna(table["e_value"]), table["e_value"], color=BLUE)
    handles = ax.plot(table["e_value"], y, "o", color=BLUE, zorder=3)
    if table["e_value_interval"].notna().any():
        handles += ax.plot(table["e_value_interval"], y, "o", color=BLUE, markerfacecolor="white")
    ax.axvline(1, **RULE)
    ax.set_xscale("log")
    label_ratios(ax.xaxis)
    _label_rows(ax, labels)
    legend(ax, handles, ["For the estimate", "For the interval"][: len(handles)])
    label_axes(ax, "E-value")


def bounds(table: pd.DataFrame, observed: float, label: str, ax: "Axes") -> None:
    """One effect's grid, shaded by whether the estimate, or its interval, has reached 1."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    up, across = (sorted(set(table.index.get_level_values(name))) for name in ("rr_outcome", "rr_exposure"))
    sign, nearer = (1, "conf_low") if observed >= 1 else (-1, "conf_high")
    estimate = table["estimate"].to_numpy().reshape(len(up), -1)
    limit = table[nearer].fillna(table["estimate"]).to_numpy().reshape(len(up), -1)
    state = np.sum(sign * np.log([estimate, limit]) <= 0, axis=0)
    shades = {"Effect remains": SKY, "Interval reaches 1": "#EEEEEE", "Could be explained away": ORANGE}
    edges = (np.arange(len(values) + 1) - 0.5 for values in (across, up))
    ax.pcolormesh(*edges, state, cmap=ListedColormap(list(shades.values())), vmin=0, vmax=2, edgecolors="white")
    for (row, column), value in np.ndenumerate(estimate) if estimate.size <= _MOST_LABELLED_CELLS else ():
        ax.text(column, row, ratio(value), ha="center", va="center")
    for axis, values in ((ax.xaxis, across), (ax.yaxis, up)):
        shown = range(0, len(values), 1 + (len(values) - 1) // 10)
        axis.set_ticks(shown, [f"{values[k]:.3g}" for k in shown])
    legend(ax, [Patch(color=colour) for colour in shades.values()], list(shades), columns=3)
    caption = f"{label}: bounds on a risk ratio of {ratio(observed)}"
    label_axes(ax, f"Exposure-confounder risk ratio, given the mediator\n\n{caption}", "Confounder-outcome risk ratio")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def independence_tests(table: pd.DataFrame, alpha: float, ax: "Axes") -> None:
    tested = table[table["p_adjusted"].notna()]
    if tested.empty:
        ax.text(0.5, 0.5, "There is no independence to test.", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    floor = min(1e-4, alpha / 10)
    p, y = tested["p_adjusted"].to_numpy(), np.arange(len(tested))
    handles, names = [ax.axvline(alpha, linestyle="--", **RULE)], [f"p = {alpha:.3g}"]
    for name, chosen, colour, marker in (
        ("Consistent", p >= alpha, BLUE, "o"),
        ("Contradicted", p < alpha, VERMILION, "D"),
    ):
        if chosen.any():
            handles += ax.plot(np.maximum(p[chosen], floor), y[chosen], marker, color=colour)
            names.append(name)
    ax.set_xscale("log")
    ticks = [10.0**-k for k in range(4) if 10.0**-k > floor]
    ax.set_xticks([*ticks, floor], [*(f"{tick:g}" for tick in ticks), f"≤{floor:g}"])
    ax.minorticks_off()
    ax.set_xlim(floor / 1.5, 1.5)
    _label_rows(ax, [f"{first} and {second}" for first, second in tested.index])
    legend(ax, handles, names, columns=3)
    label_axes(ax, "Adjusted p-value for independence")


def _label_rows(ax: "Axes", labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), list(map(literal, labels)))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def legend(ax: "Axes", handles: Sequence["Artist"], labels: list[str], columns: int = 2) -> None:
    """Above the axes, where it hides nothing."""
    looks = {"fontsize": "small", "columnspacing": 1.2, "frameon": False, "borderaxespad": 0.2}
    columns = columns if max(map(len, labels)) <= 32 else 1
    ax.legend(handles, list(map(literal, labels)), loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **looks)


def label_axes(ax: "Axes", across: str, up: str = "") -> None:
    ax.set(xlabel=literal(across), ylabel=literal(up, 45))
