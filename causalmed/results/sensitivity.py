"""What a sensitivity analysis returns."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import TYPE_CHECKING

import pandas as pd

from causalmed.display.blocks import NOT_IDENTIFIED, Block, Grid, Remarks, Text
from causalmed.display.conventions import APA, MEDICAL, Conventions
from causalmed.display.displayed import Tabulated
from causalmed.display.figures import axes, make_room
from causalmed.display.frames import frame_grid
from causalmed.display.styling import styled
from causalmed.estimands.effects import ANALOGUE
from causalmed.results.findings import Findings, pairs_of
from causalmed.results.rows import contrast_decimals, main_effects, repeated_effects, shown_effects, shown_labels
from causalmed.results.variables import level_titles
from causalmed_graphs.helpful import with_fields_in_help

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sensitivity(Tabulated):
    """How far the effects would move if an assumption failed: a table, a plot and a sentence."""

    title: str
    """The analysis's name."""
    table: pd.DataFrame
    """Its numbers. The index says which effect and which scenario a row is for. It can be empty."""
    interpretation: str
    """What it found, in words that a paper can quote."""
    notes: tuple[str, ...] = ()
    """What it assumed, converted or left out."""
    citations: tuple[str, ...] = ()
    """The works to cite for it."""
    robustness: pd.DataFrame | None = None
    """For an omitted confounder: the least equal strength that takes each effect, or its interval, to the null."""
    _draw: Callable[["Axes"], None]
    _source: str | None = None
    _labels: Mapping[str, str] = field(default_factory=dict)
    #: What heads the columns of the table's index.
    _titles: Mapping[str, str] = field(default_factory=dict)
    #: The effects of its table that only repeat others there.
    _repeated: frozenset[str] = frozenset()
    #: The result's own rounding, by whether it is in APA style.
    _decimals: Mapping[bool, int] = field(default_factory=dict)

    def plot(self, ax: "Axes | None" = None, **style: object) -> "Axes":
        """Draw the analysis.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
            **style: Matplotlib's usual arguments, as for `Result.plot`.

        Returns:
            The axes.
        """
        return styled(lambda: self._drawn(ax), ax, style)

    def _drawn(self, ax: "Axes | None") -> "Axes":
        is_new = ax is None
        self._draw(ax := axes(ax))
        if is_new:
            make_room(ax)
        if "identified" in self.table and (legend := ax.get_legend()):
            legend.set_title(NOT_IDENTIFIED)
            legend.get_title().set_fontweight("bold")
            legend.set_alignment("left")
        return ax

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        yield Text(self.title, "alert" if self.title.startswith(NOT_IDENTIFIED) else "title")
        yield Text(self.interpretation)
        for table in (self.table, self.robustness):
            if table is not None and len(table):
                yield sensitivity_grid(self, table, None if whole else _MOST_ROWS)
        yield Remarks("Note", self.notes)


def made_from(found: Sensitivity, result: Findings) -> Sensitivity:
    """The analysis, marked as one of this result."""
    held = set(found.table.index.unique("effect")) if "effect" in found.table.index.names else set()
    has_main = all(each.name in held for each in main_effects(shown_effects(result)).values())
    repeated, source = repeated_effects(result) if has_main else frozenset(), _fingerprint(result)
    decimals = {each is APA: contrast_decimals(result, each) for each in (MEDICAL, APA)}
    # A row keeps its bare name if it is a natural effect for one outcome, and a randomised analogue for another.
    said = [item for part in pairs_of(result).values() for item in part.details.labels.items()]
    disputed = {name for name, label in said if label != result.details.labels[name]}
    labels = {name: label for name, label in shown_labels(result).items() if name not in disputed}
    titles = level_titles(result)
    return replace(found, _source=source, _labels=labels, _titles=titles, _repeated=repeated, _decimals=decimals)


def is_from(found: Sensitivity, result: Findings) -> bool:
    """Whether the analysis was made from this result, or from a saved or repeated copy of it."""
    return found._source == _fingerprint(result)


def _fingerprint(result: Findings) -> str:
    graph = result.graph
    numbers = result.table[["estimate", "conf_low", "conf_high"]].to_csv(float_format="%.8g")
    arrows = [(name, graph[name].role, sorted(graph.parents(name))) for name in graph.order]
    return sha256(repr((arrows, result.approach, result.details.contrast, numbers)).encode()).hexdigest()


def sensitivity_grid(
    found: Sensitivity, table: pd.DataFrame, most: int | None = None, conventions: Conventions = MEDICAL
) -> Grid:
    """One of its tables, with the names and the rows that the result's own views have."""
    if "effect" in table.index.names:
        table, titles = table[~table.index.get_level_values("effect").isin(found._repeated)], dict(found._titles)
        starred = {name: label.replace(ANALOGUE, " *") for name, label in found._labels.items()}
        table = table.rename(index=starred, level="effect")
        if any(label.endswith("*") for label in table.index.unique("effect")):
            titles["effect"] = "effect (* randomised analogue)"
        table = table.rename_axis(index=[titles.get(name, name) for name in map(str, table.index.names)])
    return frame_grid(table, most, effect_decimals=found._decimals.get(conventions is APA))
