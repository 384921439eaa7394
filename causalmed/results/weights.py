"""How far a set of derived weights can be trusted."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.notices import warn
from causalmed.display.blocks import Block, Facts, Text
from causalmed.display.displayed import Displayed
from causalmed.display.frames import frame_grid
from causalmed.display.numbers import number
from causalmed.display.words import capital
from causalmed.engine.compile.context import Weights
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State
from causalmed.models.table import Table
from causalmed_graphs.helpful import with_fields_in_help

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_SHOWN = 5
_LEAST_EFFECTIVE_SHARE, _LARGEST_WEIGHT, _WORST_BALANCE = 0.33, 20, 0.25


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

    def plot(self, kind: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the weights, or what they do.

        Args:
            kind: "balance" (the default, if there are covariates) or "weights", for their spread.
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """
        from causalmed.display.weight_plots import plot_weights

        return plot_weights(self, kind, ax)

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return weights_page(self)


def summarise_weights(name: str, weights: Weights, index: pd.Index) -> WeightSummary:
    table = weights.table
    raw, used = (
        np.broadcast_to(q.value(Scope(State(), table)), (1, table.size))[0] for q in (weights.raw, weights.used)
    )
    relative = used / np.average(used, weights=table.weights)
    combined = relative * table.weights
    top = np.argsort(-relative, kind="stable")[:_LARGEST_SHOWN]
    balance = {
        (variable, label): [_imbalance(column, table.columns[variable], each) for each in (table.weights, combined)]
        for variable, covariates in weights.balances.items()
        for covariate in covariates
        for label, column in _columns(table, covariate).items()
    }
    summary = WeightSummary(
        name,
        table.size,
        _effective_size(combined),
        pd.Series(relative[top], index[table.owners[top]].map(str).to_list()),
        tuple(np.percentile(relative, range(101)).tolist()),
        int(np.sum(raw != used)),
        pd.DataFrame(
            list(balance.values()),
            pd.MultiIndex.from_tuples(list(balance), names=["variable", "covariate"]),
            ["before", "after"],
            dtype=float,
        ),
    )
    _warn_of_positivity(summary, _effective_size(table.weights))
    return summary


def _effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _columns(table: Table, name: str) -> dict[str, Array]:
    levels, column = table.variables[name].levels or (), table.columns[name]
    if len(levels) <= 2:
        return {name: column}
    return {f"{name}[{level}]": (column == code).astype(float) for code, level in enumerate(levels)}


def _imbalance(covariate: Array, groups: Array, weights: Array) -> float:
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


def weights_page(summary: "WeightSummary") -> Iterator[Block]:
    yield Text(capital(summary.name), "heading")
    low, middle, high = (number(summary.percentiles[k]) for k in (1, 50, 99))
    largest = ", ".join(map(number, summary.largest))
    truncated = f"; {summary.truncated:,} truncated" if summary.truncated else ""
    yield Facts(
        [
            ("Size", f"effective sample size {summary.effective_size:,.0f} of {summary.rows:,} rows{truncated}"),
            ("Spread", f"median {middle}, 1st to 99th percentile {low} to {high}, at a mean of 1"),
            ("Largest", largest),
        ]
    )
    if len(summary.balance):
        yield Text("Standardised differences in each covariate between the levels of a variable", "small")
        yield frame_grid(summary.balance.rename(columns="{} weighting".format), ratios=False)
