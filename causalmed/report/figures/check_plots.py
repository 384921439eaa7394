"""The data beside each working model, for the checks that found the most."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from causalmed.diagnostics.natural_course import CHECK as COURSE
from causalmed.display.blocks import Picture
from causalmed.display.figures import GREY, add_fallback_fonts, axes, literal, picture
from causalmed.results.findings import Findings, pairs_of
from causalmed.results.variables import measured_graph, title
from causalmed_graphs import styles
from causalmed_graphs.errors import OptionError, check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS, _PANEL_INCHES = 3, (3.7, 3.2)


def plot_checks(result: Findings, node: str | None, ax: "Axes | None") -> "Figure":
    """A panel for each check that has points, the flagged ones first; on `ax`, only the first."""
    panels = _panels(result, node)
    if ax is None:
        _draw_all(ax := axes(None), result, panels)
    else:
        _draw(axes(ax), result, panels[0])
    add_fallback_fonts(ax.figure.figure)
    return ax.figure.figure


def course_pictures(result: Findings) -> Iterator[Picture]:
    panels = [] if result.check_points is None else _panels(result, None)
    if panels := [panel for panel in panels if panel["check"].iloc[0] == COURSE]:
        caption = (
            "The natural course. At each visit, the observed means and risks are beside those that the models give."
        )
        yield picture(lambda ax: _draw_all(ax, result, panels), caption)


def _draw_all(first: "Axes", result: Findings, panels: Sequence[pd.DataFrame]) -> None:
    """Divides the figure of these axes among the panels."""
    figure, rows = first.figure.figure, -(-len(panels) // _COLUMNS)
    places = figure.add_gridspec(rows, columns := -(-len(panels) // rows))
    first.set_subplotspec(places[0])
    for place, panel in enumerate(panels):
        _draw(axes(figure.add_subplot(places[place]) if place else first), result, panel)
    figure.set_size_inches(max(_PANEL_INCHES[0] * columns, 5), _PANEL_INCHES[1] * rows + 0.3)
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)


def _panels(result: Findings, node: str | None) -> list[pd.DataFrame]:
    if len(pairs_of(result)) > 1:
        raise OptionError("Each exposure and outcome has its own checks. Use result.part(...).plot_checks().")
    points = result.check_points
    if points is None:
        raise OptionError(
            "This result has no checks to draw. Estimate it again without checks=False; result.checks says why any "
            "check was not done."
        )
    if node is not None:
        check_choice(node, points["node"].unique(), f"There is no check of {node!r} to draw.")
        points = points[points["node"] == node]
    return [panel for _, panel in points.groupby(["node", "check"], sort=False)]


def _draw(ax: "Axes", result: Findings, panel: pd.DataFrame) -> None:
    first, checks, graph = panel.iloc[0], result.checks, measured_graph(result)
    verdict = checks[(checks["node"] == first["node"]) & (checks["check"] == first["check"])].iloc[0]
    colour = styles.VERMILION if verdict["flagged"] else styles.MUTED
    model: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1.2, "label": "The model"}
    if len(panel) > 1:
        ax.plot(panel["x"], panel["expected"], **model)
    else:
        ax.axhline(first["expected"], **model)
        ax.set_xticks([first["x"]], ["Direct estimate"])
    x, errors, label = panel["x"], 2 * panel["std_error"], "The data, ± 2 standard errors"
    ax.errorbar(x, panel["observed"], errors, fmt="o", color=colour, markersize=4, linewidth=1, label=label)
    if 1 < len(panel) <= 8 and not (x.round(6) % 1).any():
        ax.set_xticks(x.round())
    ax.set_xlabel(literal(title(graph, first["x_label"]), 40))
    ax.set_ylabel(literal(first["y_label"], 30))
    heading = f"{title(graph, first['node'])}: {first['check']}\n{_verdict(verdict)}"
    ax.set_title(literal(heading, 42), fontsize="medium")
    if verdict["flagged"]:
        ax.title.set_color(colour)


def _verdict(row: pd.Series) -> str:
    words = ["p < 0.001" if row["p_value"] < 0.001 else f"p = {row['p_value']:.2g}"]
    if pd.notna(row["shift"]):
        words.append(f"shift {row['shift']:,.1f} SE")
    if row["flagged"]:
        words.append("flagged")
    return ", ".join(words)
