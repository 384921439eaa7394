"""What `Study.screen` returns."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

import pandas as pd

from causalmed.core.notices import warn
from causalmed.display.blocks import Block, Facts, Remarks, Row, Text, numbers_grid
from causalmed.display.displayed import Tabulated
from causalmed.display.numbers import number, percent, stated_percent
from causalmed.display.styling import styled
from causalmed.display.words import counted
from causalmed.models.families.catalogue import family_named
from causalmed.options.declaration import Declaration
from causalmed.screening.candidates import Candidates
from causalmed.screening.discoveries import CompositeNull, inflation
from causalmed.screening.plots import quantile_plot, volcano_plot
from causalmed_graphs import dagitty
from causalmed_graphs.errors import OptionError, check_choice, suggest
from causalmed_graphs.helpful import with_fields_in_help
from causalmed_graphs.nodes import Mediator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AnyStudy = TypeVar("AnyStudy", bound=Declaration)

_FEWEST_SHOWN, _MOST_SHOWN = 5, 20
#: What α × β is, by the link of the outcome's model.
_SCALES = {"identity": "difference in means", "logit": "log odds ratio", "log": "log hazard ratio"}


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Screen(Tabulated, Generic[AnyStudy]):
    """The evidence that each candidate is a mediator, and the candidates to follow up."""

    table: pd.DataFrame
    """A row for each candidate, in the order given. `alpha` is the exposure's effect on it and `beta` its coefficient
    in the outcome's model, with `p_exposure` and `p_outcome`. `estimate` is their product, with its `std_error`.
    `p_value` is the larger p-value, and `q_value` the false discovery rate. `problem` says why a row has no figures."""
    rate: float
    """The false discovery rate at which candidates are chosen."""
    rows: int
    """How many rows were analysed."""
    outcome_family: str
    """The family of the outcome's model, which sets the scale of `beta` and `estimate`."""
    warnings: tuple[str, ...]
    """What puts the numbers in doubt, and which candidates could not be tested."""
    notes: tuple[str, ...]
    """What was inferred or chosen for the user."""
    _study: AnyStudy
    _frame: pd.DataFrame
    _candidates: Candidates

    @property
    def chosen(self) -> list[Hashable]:
        """The candidates whose `q_value` is at most the rate, strongest first."""
        return list(self.table["p_value"][self.table["q_value"] <= self.rate].sort_values(kind="stable").index)

    @property
    def inflation(self) -> dict[str, float]:
        """The genomic inflation factor of the tests for the "exposure" and the "outcome". It is 1 if all are null."""
        return {name: inflation(self._tested[f"p_{name}"].to_numpy()) for name in ("exposure", "outcome")}

    def study(self, mediators: Sequence[Hashable] | None = None) -> AnyStudy:
        """The study with some candidates as parallel linear mediators, for effects that allow for each other.

        Args:
            mediators: Which candidates. By default, those that were chosen.

        Returns:
            A study to estimate on `data()`, or better on new rows: on the rows that chose the mediators, the
            effects are too large and the intervals too narrow. A warning says so.
        """
        old, names = self._study, [self._column(each) for each in self._named(mediators)]
        warn(
            "These mediators were chosen for their associations in the screened rows. On those rows their effects "
            "will be too large, and their intervals too narrow. Confirm them on new rows, or on a held-out half."
        )
        graph, edges = old.graph, old.graph.edges
        kept = [node for node in graph.nodes if node is not graph.outcome and not isinstance(node, Mediator)]
        causes = [node.name for node in (*graph.confounders, graph.exposure)]
        if isinstance(edges, str):
            sketch = dagitty.read(edges)
            edges = [*map(list, sketch.arrows), *([one, "<->", other] for one, other in sketch.shared)]
        if edges is not None:
            edges = [*edges, *([cause, name] for name in names for cause in causes)]
            edges += [[name, graph.outcome.name] for name in names]
        changes: dict[str, object] = {"interaction": False} if graph.outcome.formula is None else {}
        if graph.outcome.parents is not None:
            changes["parents"] = [*graph.outcome.parents, *names]
        if graph.outcome.formula is not None:
            changes["formula"] = " + ".join([graph.outcome.formula, *(f"`{name}`" for name in names)])
        group = "screened" if len(names) > 1 else None
        added = [Mediator(name, family="linear", group=group) for name in names]
        nodes = [*kept, *added, graph.outcome.replace(**changes)]
        return type(old)(*nodes, edges=edges, design=old.design, analysis=old.analysis)

    def data(self, mediators: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The screened data, with a column for each of these candidates.

        Args:
            mediators: Which candidates. By default, those that were chosen.

        Returns:
            A table for `study()`. An array's column 17 is called "candidate 17".
        """
        named, candidates = self._named(mediators), self._candidates
        values = candidates.values(candidates.positions[candidates.names.get_indexer(pd.Index(named))])
        added = pd.DataFrame(values, self._frame.index, [self._column(each) for each in named])
        table = pd.concat([self._frame.drop(columns=added.columns, errors="ignore"), added], axis="columns")
        table.attrs = self._frame.attrs
        return table

    def plot(
        self, kind: Literal["volcano", "quantile"] = "volcano", ax: "Axes | None" = None, **style: object
    ) -> "Axes":
        """Draw the screen.

        Args:
            kind: "volcano" sets each candidate's p-value against its estimate. "quantile" sets the p-values against
                those that the null candidates alone would give.
            ax: Where to draw. By default, on a new figure.
            **style: Arguments of matplotlib's `scatter` for the points, such as `s` or `alpha`.

        Returns:
            The axes.
        """
        plots = {"volcano": volcano_plot, "quantile": quantile_plot}
        check_choice(kind, plots, f"A screen has no plot of the kind {kind!r}.")
        return styled(lambda: plots[kind](self._tested, self.rate, self._scale, ax, style), ax, {})

    @property
    def _tested(self) -> pd.DataFrame:
        return self.table[self.table["problem"] == ""]

    @property
    def _scale(self) -> str:
        return _SCALES[family_named(self.outcome_family).link]

    def _column(self, candidate: Hashable) -> str:
        return candidate if isinstance(candidate, str) else f"candidate {candidate}"

    def _named(self, mediators: Sequence[Hashable] | None) -> list[Hashable]:
        named = self.chosen if mediators is None else [mediators] if isinstance(mediators, str) else list(mediators)
        if not named:
            raise OptionError(
                f"No candidate is chosen at a false discovery rate of {stated_percent(self.rate)}. Name the "
                "candidates that you want, or screen with a higher `rate`."
            )
        for name in named:
            if name not in self.table.index:
                raise OptionError(f"{name!r} is not one of the candidates. {suggest(name, self.chosen)}")
        return list(named)

    def _page(self, *, whole: bool = False) -> Iterator[Block]:
        graph, tested, found = self._study.graph, self._tested, len(self.chosen)
        yield Text(f"Screen for mediators between {graph.exposure.title} and {graph.outcome.title}", "title")
        yield Text(
            f"At a false discovery rate of {stated_percent(self.rate)}, {found:,} of "
            f"{counted(len(tested), 'candidate')} {'is' if found == 1 else 'are'} chosen."
        )
        yield Remarks("Warning", self.warnings)
        shares = CompositeNull(tested["p_exposure"].to_numpy(), tested["p_outcome"].to_numpy()).shares
        yield Facts(
            [
                ("Rows", f"{self.rows:,}"),
                ("Estimate", f"α × β for each candidate alone, as a {self._scale}"),
                ("Nulls", ", ".join(f"{kind} {percent(share)}" for kind, share in shares.items())),
                ("Inflation", ", ".join(f"{name} {factor:.2f}" for name, factor in self.inflation.items())),
            ]
        )
        count = max(found, _FEWEST_SHOWN)
        strongest = tested.nsmallest(count if whole else min(count, _MOST_SHOWN), "p_value")
        rows = [
            Row([str(name), number(estimate), number(error), *(f"{p:.2g}" for p in p_values)])
            for name, estimate, error, *p_values in strongest.loc[:, "estimate":"q_value"].itertuples(name=None)
        ]
        yield numbers_grid(["Candidate", "Estimate", "SE", "p, exposure", "p, outcome", "p", "q"], rows)
        yield Text(f"These are the {len(rows):,} strongest. The table has every candidate.", "small")
        yield Remarks("Note", self.notes)
