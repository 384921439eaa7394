"""How far a set of derived weights can be trusted: their spread, and the balance that they bring."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, effective_size
from causalmed.core.notices import warn
from causalmed.display.blocks import Block, Facts, Text
from causalmed.display.displayed import Displayed
from causalmed.display.figures import GREY, RULE, axes, entitle, label_ratios, literal
from causalmed.display.frames import frame_grid
from causalmed.display.numbers import number
from causalmed.display.styling import styled
from causalmed.display.words import capital, joined
from causalmed.engine.compile.context import Weights
from causalmed.engine.expressions.quantities import row_values
from causalmed.models.table import Table
from causalmed_graphs.errors import OptionError, check_choice
from causalmed_graphs.helpful import with_fields_in_help
from causalmed_graphs.styles import BLUE, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_SHOWN = 5
_LEAST_EFFECTIVE_SHARE, _LARGEST_WEIGHT, _WORST_BALANCE = 0.33, 20, 0.25
_MOST_COVARIATES, _CUSTOMARY_LIMIT = 40, 0.1


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False)
class WeightSummary(Displayed):
    """Weights as they were used, after any truncation, scaled to a mean of 1."""

    name: str
    """The name of the weights."""
    rows: int
    """How many rows have a weight."""
    effective_size: float
    """Kish's effective sample size, (Σw)² / Σw²."""
    largest: pd.Series
    """The largest weights, by the label of their row. The labels are neither shown nor saved."""
    percentiles: tuple[float, ...]
    """Percentiles 0, 1, ..., 100."""
    truncated: int
    """How many weights were truncated."""
    balance: pd.DataFrame
    """For each variable and covariate, the largest standardised difference between levels, before and after."""

    def plot(self, kind: Literal["balance", "weights"] | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the weights, or what they do.

        Args:
            kind: "balance" (the default, if there are covariates) or "weights", for their spread.
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """

        kinds = {"balance": _plot_balance, "weights": _plot_spread}
        kind = kind or ("balance" if len(self.balance) else "weights")
        check_choice(kind, kinds, f"Weights have no plot of the kind {kind!r}.")
        return styled(lambda: kinds[kind](self, ax), ax, {})

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        low, middle, high = (number(self.percentiles[k]) for k in (1, 50, 99))
        size = _size_in_words(self) + (f"; {self.truncated:,} truncated" if self.truncated else "")
        spread = f"median {middle}, 1st to 99th percentile {low} to {high}, at a mean of 1"
        yield Text(capital(self.name), "heading")
        yield Facts([("Size", size), ("Spread", spread), ("Largest", ", ".join(map(number, self.largest)))])
        if len(self.balance):
            yield Text("Standardised differences in each covariate between the levels of a variable", "small")
            yield frame_grid(self.balance.rename(columns="{} weighting".format), ratios=False)


def summarise_weights(name: str, weights: Weights, index: pd.Index) -> WeightSummary:
    table = weights.table
    raw, used = row_values(weights.raw, table), row_values(weights.used, table)
    relative = used / np.average(used, weights=table.weights)
    combined = relative * table.weights
    top = np.argsort(-relative, kind="stable")[:_LARGEST_SHOWN]
    balance = {
        (variable, label): [_imbalance(column, table.columns[variable], each) for each in (table.weights, combined)]
        for variable, covariates in weights.balances.items()
        for covariate in covariates
        for label, column in _columns(table, covariate).items()
    }
    balanced = pd.MultiIndex.from_tuples(list(balance), names=["variable", "covariate"])
    summary = WeightSummary(
        name=name,
        rows=table.size,
        effective_size=effective_size(combined),
        largest=pd.Series(relative[top], index[table.owners[top]].map(str).to_list()),
        percentiles=tuple(np.percentile(relative, range(101)).tolist()),
        truncated=int(np.sum(raw != used)),
        balance=pd.DataFrame(list(balance.values()), balanced, ["before", "after"], dtype=float),
    )
    _warn_of_positivity(summary, effective_size(table.weights))
    return summary


def _columns(table: Table, name: str) -> dict[str, Floats]:
    levels, column = table.variables[name].levels or (), table.columns[name]
    if len(levels) <= 2:
        return {name: column}
    return {f"{name}[{level}]": (column == code).astype(float) for code, level in enumerate(levels)}


def _imbalance(covariate: Floats, groups: Floats, weights: Floats) -> float:
    codes = groups.astype(np.intp)
    means = np.bincount(codes, weights * covariate) / np.bincount(codes, weights)
    within = covariate - (np.bincount(codes, covariate) / np.bincount(codes))[codes]
    return float((np.nanmax(means) - np.nanmin(means)) / (within.std() or 1))


def _warn_of_positivity(summary: WeightSummary, unweighted_size: float) -> None:
    signs = []
    if summary.effective_size < _LEAST_EFFECTIVE_SHARE * unweighted_size:
        signs.append(f"leave an effective sample size of {summary.effective_size:,.0f} from {summary.rows:,} rows")
    if (largest := summary.largest.iloc[0]) > _LARGEST_WEIGHT:
        signs.append(f"reach {largest:,.0f} times their mean")
    # Chance alone leaves differences of about 2 / sqrt(n).
    allowed = _WORST_BALANCE + 4 / np.sqrt(summary.effective_size)
    if len(summary.balance) and (worst := summary.balance["after"].max()) > allowed:
        variable, covariate = summary.balance.index[int(summary.balance["after"].argmax())]
        signs.append(f"leave {covariate} {worst:.2f} standard deviations apart between levels of {variable}")
    if signs:
        warn(
            f"Positivity is in doubt: the {summary.name} {', and '.join(signs)}. See result.weights, and consider "
            "truncate=0.01, other `formulas` for the weight models, or an approach without weights.",
            naming=summary.largest.index[summary.largest > _LARGEST_WEIGHT],
            noun="heaviest row",
        )


def _size_in_words(summary: WeightSummary) -> str:
    return f"effective sample size {summary.effective_size:,.0f} of {summary.rows:,} rows"


def _plot_spread(summary: WeightSummary, ax: "Axes | None") -> "Axes":
    ax = axes(ax, 3.4)
    ax.plot(range(101), summary.percentiles, color=BLUE)
    ax.plot(100, summary.percentiles[-1], "o", color=BLUE)
    ax.axhline(1, **RULE)
    if logarithmic := summary.percentiles[0] > 0:
        ax.set_yscale("log")
        label_ratios(ax.yaxis)
    ax.set_xlabel("Percentile of the rows")
    ax.set_ylabel(joined("\n", "Weight, relative to the mean", "(log scale)" if logarithmic else ""))
    entitle(ax, f"{capital(summary.name)}: {_size_in_words(summary)}")
    return ax


def _plot_balance(summary: WeightSummary, ax: "Axes | None") -> "Axes":
    balance = summary.balance
    if not len(balance):
        raise OptionError(f"The {summary.name} are not meant to balance any covariate. Use kind='weights'.")
    worst = balance.loc[balance.max(axis="columns").sort_values(ascending=False).index[:_MOST_COVARIATES]]
    variables = list(dict.fromkeys(balance.index.get_level_values("variable")))
    labels = [f"{covariate}, by {variable}" if len(variables) > 1 else covariate for variable, covariate in worst.index]
    ax, places = axes(ax, 1.7 + 0.2 * max(len(worst), 4)), np.arange(len(worst))
    ax.hlines(places, worst["before"], worst["after"], color=GREY, linewidth=0.6, zorder=1)
    ax.plot(worst["before"], places, "o", color=ORANGE, markerfacecolor="none", label="Before weighting", clip_on=False)
    ax.plot(worst["after"], places, "o", color=BLUE, label="After weighting", clip_on=False)
    ax.axvline(_CUSTOMARY_LIMIT, linestyle="--", label="Customary limit, 0.1", **RULE)
    ax.set_yticks(places, [literal(label) for label in labels], fontsize="small")
    ax.set(xlim=(0, None), ylim=(len(worst) - 0.4, -0.6))
    between = f" between levels of {variables[0]}" if len(variables) == 1 else ""
    ax.set_xlabel(literal(f"Absolute standardised difference{between}", 64))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    part = f"The {len(worst)} least balanced of {len(balance)}" if len(worst) < len(balance) else ""
    entitle(ax, f"Balance under the {summary.name}", part)
    return ax
