"""The volcano plot and the quantile plot of a screen."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.display.figures import GREY, RULE, axes, entitle, literal
from causalmed.display.numbers import stated_percent
from causalmed.screening.discoveries import CompositeNull
from causalmed_graphs.errors import OptionError
from causalmed_graphs.styles import VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 5
# More points than this are drawn as a picture, to keep a vector file small.
_MOST_VECTOR_POINTS = 5000


def volcano_plot(
    table: pd.DataFrame, rate: float, scale: str, ax: "Axes | None", style: Mapping[str, object]
) -> "Axes":
    ax, table = axes(ax), table.sort_values("p_value")
    x, y = table["estimate"].to_numpy(), _minus_log(table["p_value"].to_numpy())
    chosen = _draw_points(ax, x, y, table, rate, style)
    ax.axvline(0, **RULE)
    placed: list[tuple[float, float]] = []
    for name, across, up in zip(table.index[: min(chosen, _MOST_NAMED)], x, y, strict=False):
        if all(abs(up - b) > 0.04 * y.max() or abs(across - a) > 0.2 * np.ptp(x) for a, b in placed):
            side, offset = ("right", (-5, 0)) if across > 0 else ("left", (5, 0))
            text = literal(str(name), 30)
            ax.annotate(text, (across, up), offset, textcoords="offset points", ha=side, va="center", size="small")
            placed.append((across, up))
    ax.set(xlabel=f"Indirect effect, α × β ({scale})", ylabel="-log₁₀ of the larger p-value")
    entitle(ax, "Each candidate's indirect effect, and the evidence for it")
    return ax


def quantile_plot(table: pd.DataFrame, rate: float, _: str, ax: "Axes | None", style: Mapping[str, object]) -> "Axes":
    ax, table = axes(ax), table.sort_values("p_value")
    expected = _minus_log(CompositeNull(table["p_exposure"].to_numpy(), table["p_outcome"].to_numpy()).quantiles())
    _draw_points(ax, expected, _minus_log(table["p_value"].to_numpy()), table, rate, style)
    ax.plot([0, expected.max()], [0, expected.max()], **RULE)
    ax.set(xlabel="Expected -log₁₀ p, from the three kinds of null", ylabel="Observed -log₁₀ of the larger p-value")
    entitle(ax, "The p-values against those of null candidates")
    return ax


def _minus_log(p_values: Floats) -> Floats:
    return -np.log10(np.maximum(p_values, 1e-300))


def _draw_points(
    ax: "Axes", x: Floats, y: Floats, table: pd.DataFrame, rate: float, style: Mapping[str, object]
) -> int:
    """Returns how many are chosen."""
    chosen = (table["q_value"] <= rate).to_numpy()
    groups = [
        (~chosen, {"color": GREY, "s": 8, "label": "Not chosen"}),
        (chosen, {"color": VERMILION, "s": 20, "marker": "D", "label": f"Chosen, q ≤ {stated_percent(rate)}"}),
    ]
    for among, own in groups:
        settings = {"linewidths": 0, "rasterized": among.sum() > _MOST_VECTOR_POINTS, **own, **style}
        try:
            ax.scatter(x[among], y[among], **settings)
        except (AttributeError, TypeError, ValueError) as error:
            raise OptionError(f"matplotlib's scatter cannot take these arguments: {error}") from None
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return int(chosen.sum())
