"""What an analysis found. With several exposures or outcomes, it holds what each pair's single study found."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pandas as pd

from causalmed.options.declaration import Declaration
from causalmed.results.details import Details
from causalmed.results.measurement import Measurement
from causalmed.results.models import FittedModel
from causalmed.results.plan import CompiledPlan
from causalmed.results.weights import WeightSummary
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Exposure, Outcome

_CHECKS = {"node": "str", "check": "str", "p_value": "float", "shift": "float", "flagged": "bool", "advice": "str"}
Found = TypeVar("Found", bound="Findings")
#: The levels that come first in the table's index. It has one only if the study has several of that role.
PAIR_LEVELS = ("exposure", "outcome")


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Each root R has a column for each row of the table. R'R is a covariance, with ratios on the log scale."""

    #: Of the sampling covariance; after imputation, of its mean over the tables.
    within: pd.DataFrame
    #: Of what imputation adds to it.
    between: pd.DataFrame | None = None
    #: The degrees of freedom of one complete table, where the limits are Student's.
    freedom: float | None = None
    #: Those of each row, where each has its own.
    row_freedom: Sequence[float] | None = None
    #: The three parts of each row's `Skew`, where its limits may be those of a product.
    skew: pd.DataFrame | None = None

    def freedom_of(self, rows: Sequence[int]) -> float:
        """The degrees of freedom of one complete table for some rows together: those of the row with least."""
        if self.row_freedom is None:
            return self.freedom or math.inf
        varying = [self.row_freedom[row] for row in rows if self.within.iloc[:, row].any()]
        return min(varying, default=self.freedom or math.inf)


def checks_table(rows: Iterable[tuple[str, str, float, float, bool, str]] = ()) -> pd.DataFrame:
    """A row for each check of each model. One that could not be done has no p-value, and its advice says why."""
    return pd.DataFrame(list(rows), columns=list(_CHECKS)).astype(_CHECKS)


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioInputs:
    """All that turns a result's effects into risk ratios, besides the result itself. No row of the data is in it."""

    outcome_sd: float | None = None
    """The standard deviation of a measured outcome whose differences are to be standardised."""
    event_share: float | None = None
    """The weighted share of the rows that have the event."""
    rescaled: pd.DataFrame | None = None
    """The effects and their limits on another scale, where the result's own cannot be converted."""
    contrast: str = ""
    """What the rescaled effects are, such as "risk ratio"."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    refusal: str = ""
    """Why these could not be computed when the result was saved."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Findings:
    """The plain data of a result: all that is shown, and all that is saved. `Result` documents each part."""

    study: Declaration
    options: Mapping[str, Any]
    table: pd.DataFrame
    means: pd.DataFrame
    models: Mapping[str, FittedModel]
    weights: Mapping[str, WeightSummary]
    plan: CompiledPlan
    details: Details
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    replicates: pd.DataFrame | None = None
    moderator_curve: pd.DataFrame | None = None
    versions: Mapping[str, str]
    checks: pd.DataFrame = field(default_factory=checks_table)
    check_points: pd.DataFrame | None = None
    measurement: Measurement | None = None
    #: With several exposures or outcomes, each pair's own result. `details` then speaks of the first.
    _parts: tuple["Findings", ...] = field(default=(), metadata={"saved": True})
    _uncertainty: Uncertainty | None = field(default=None, metadata={"saved": True})

    @property
    def graph(self) -> Graph:
        return self.study.graph

    @property
    def exposure(self) -> Exposure:
        """That of the question at hand. A study of several is shown pair by pair, so each view meets only one."""
        return self.graph.exposure

    @property
    def outcome(self) -> Outcome:
        return self.graph.outcome

    @property
    def approach(self) -> str:
        return self.details.approach

    @property
    def scale(self) -> str:
        return self.details.scale

    @property
    def identified(self) -> bool:
        return "identified" not in self.table


def residual_freedom(result: Findings) -> int:
    """The degrees of freedom of one complete table: those of the model with the least."""
    rows = result.details.rows
    return max(min((min(m.rows, rows) - len(m.coefficients) for m in result.models.values()), default=rows - 1), 1)


def pairs_of(result: Found) -> Mapping[tuple[str, str], Found]:
    """By exposure and outcome, what its single study gives. A study of one pair gives itself."""
    parts: tuple[Found, ...] = result._parts or (result,)  # type: ignore[assignment]
    return {(part.exposure.name, part.outcome.name): part for part in parts}


def pair_of(result: Found, exposure: str | None = None, outcome: str | None = None) -> Found:
    """The result of one pair. A name may be left out where the study has only one of that role."""
    parts, wanted = pairs_of(result), []
    for level, name, names in zip(PAIR_LEVELS, (exposure, outcome), zip(*parts, strict=True), strict=True):
        choices = list(dict.fromkeys(names))
        if name not in choices and (name is not None or len(choices) > 1):
            raise OptionError(f"Say which {level} is meant, with {level}={listing(choices, 'or')}.")
        wanted.append(name or choices[0])
    return parts[wanted[0], wanted[1]]


def part_of_row(result: Found, position: int) -> tuple[Found, Hashable]:
    """The single study's result that holds a row of the table, and the row's label there."""
    for part in pairs_of(result).values():
        if position < len(part.table):
            return part, part.table.index[position]
        position -= len(part.table)
    raise IndexError(position)
