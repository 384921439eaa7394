"""Table 1: each variable of a study, by exposure."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import floor, isfinite, log10

import pandas as pd

from causalmed.display.blocks import Block, Row, Text, numbers_grid
from causalmed.display.conventions import Conventions, StyleName, conventions_of
from causalmed.display.displayed import PaperTable
from causalmed.display.numbers import rounded
from causalmed.display.words import joined
from causalmed_graphs.helpful import with_fields_in_help

_STATISTICS = {"count": "n", "mean": "mean (SD)", "median": "median (IQR)", "share": "n (%)"}


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Description(PaperTable):
    """Table 1 of a paper. Print it, or write it with `save` or a `to_` method."""

    table: pd.DataFrame
    """A row for each `variable`, `level` and `group`; the first group is all the rows. `n` counts the rows that have
    a value, and `missing` those that do not. A number has its `mean`, `sd`, `median`, `q1` and `q3`, and a level its
    `count` and `share`. `standardised_difference` compares each group with the reference group. `label` and
    `statistic` say how the row is shown."""
    groups: tuple[str, ...]
    """The columns of the table as it is shown: all the rows, the reference group, and then the others."""
    caption: str
    """Its title."""
    notes: tuple[str, ...]
    """What the numbers are, and how the design was allowed for."""
    digits: int | None = None
    """The decimals of means and medians. By default they follow each variable's spread."""
    group_notes: tuple[str, ...] = ()
    """How the groups were formed and compared."""
    correlations: pd.DataFrame | None = None
    """A numbered row for each variable, with its `label`, `mean` and `sd`, and a column of Pearson's correlations
    with each of up to twelve earlier ones. Each uses the rows that have both values."""
    style: StyleName = None
    """With "apa" it shows the means, standard deviations and correlations of all the rows."""

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return description_page(self, conventions_of(self.style))


def description_page(description: Description, conventions: Conventions) -> Iterator[Block]:
    if conventions.correlates and description.correlations is not None:
        return _correlated(description, description.correlations, conventions)
    return _by_group(description, conventions)


def _correlated(description: Description, correlations: pd.DataFrame, conventions: Conventions) -> Iterator[Block]:
    overall, rows = description.table.iloc[:: len(description.groups)], []
    sizes = [f"{each.label}: {each.count:,.0f}." for each in overall[overall["statistic"] == "count"].itertuples()]
    decimals, columns = 2 if description.digits is None else description.digits, correlations.columns[3:]
    for number, line in zip(correlations.index, correlations.itertuples(index=False), strict=True):
        label, mean, sd, *values = line
        below = [rounded(r, decimals) if int(name) < number else "" for name, r in zip(columns, values, strict=True)]
        moments = [rounded(mean, decimals), rounded(sd, decimals)]
        rows.append(Row([f"{number}. {label}", *moments, *map(conventions.bounded, below)]))
    yield Text("Means, standard deviations and correlations", "caption")
    yield numbers_grid(["Variable", "M", "SD", *columns], rows)
    coding = ["A level is coded 1, and the others 0."] if (overall["statistic"] == "share").any() else []
    yield from conventions.notes([*sizes, *coding, *description.notes])


def _by_group(description: Description, conventions: Conventions) -> Iterator[Block]:
    table, width = description.table, len(description.groups)
    has_missing = bool(table["missing"].any())
    header = ["Variable", *description.groups, *(["Missing"] if has_missing else []), "Std. diff."]
    rows, variable = [], None
    for start in range(0, len(table), width):
        lines = table.iloc[start : start + width]
        (name, level, _), first = lines.index[0], lines.iloc[0]
        title = f"{first['label']}, {_STATISTICS[first['statistic']]}"
        missing = [f"{first['missing']:,}" if first["statistic"] != "count" else ""] if has_missing else []
        numbers = [_cell(line, _decimals(first, description.digits)) for _, line in lines.iterrows()]
        if not level:
            rows.append(Row([title, *numbers, *missing, _largest_difference(lines)]))
        else:
            if name != variable:
                rows.append(Row([title, *("" for _ in numbers), *missing, ""]))
            rows.append(Row([level, *numbers, *("" for _ in missing), _largest_difference(lines)], indented=True))
        variable = name
    yield Text(description.caption, "caption")
    yield numbers_grid(header, rows)
    quartiles = ["IQR: the lower and upper quartiles."] if (table["statistic"] == "median").any() else []
    yield from conventions.notes([*description.group_notes, *description.notes, *quartiles])


def _decimals(overall: pd.Series, digits: int | None) -> int:
    """Two digits of the standard deviation, and one decimal unless that is in the hundreds."""
    if digits is not None:
        return digits
    spread = overall["sd"] if isfinite(overall["sd"]) and overall["sd"] > 0 else 1.0
    return 0 if spread >= 100 else max(1 - floor(log10(spread)), 1)


def _cell(line: pd.Series, decimals: int) -> str:
    def shown(name: str) -> str:
        return rounded(line[name], decimals)

    match line["statistic"]:
        case "count":
            return rounded(line["count"], 0)
        case _ if not line["n"]:
            return ""
        case "share":
            return f"{rounded(line['count'], 0)} ({rounded(100 * line['share'], 1)})"
        case "median":
            return f"{shown('median')} ({shown('q1')} to {shown('q3')})"
    return joined(" ", shown("mean"), f"({shown('sd')})" if shown("sd") else "")


def _largest_difference(lines: pd.DataFrame) -> str:
    differences = lines["standardised_difference"].dropna()
    return rounded(max(differences, key=abs), 2) if len(differences) else ""
