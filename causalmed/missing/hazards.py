"""The likelihood of a follow-up under a hazard whose baseline is left free, as in Cox's and Aalen's models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import isqrt
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.fits.specification import Specification
from causalmed.missing.column_model import ColumnModel, Moved, Subgroup
from causalmed.models.families.base import FollowUp
from causalmed.models.families.survival import Semiparametric
from causalmed.models.fitting.aalen import AalenEquations
from causalmed.models.fitting.cox import CoxEquations
from causalmed.models.fitting.newton import Equations
from causalmed.models.fitting.risk_sets import HazardEquations
from causalmed.models.formulas.terms import Formula
from causalmed.models.matrices import Matrix, without_first_column
from causalmed.models.table import Table

_ENTRY, _MOST_PIECES = "(entry)", 50
# An additive hazard can fall below 0. An event's hazard is held above this share of the baseline's mean.
_LEAST_ADDITIVE_HAZARD = 0.05


class Period(NamedTuple):
    """A stretch of follow-up in which nothing that the hazard depends on changes. Its ends may differ by row."""

    start: Array | float = 0.0
    end: Array | float = np.inf
    #: For each variable that changes over time: the column that holds its value in this period, or that value.
    sources: Mapping[str, str | float] = {}


class HazardModel(ColumnModel):
    """Each row is a record for each period. The baseline is taken to be constant between some of the event times."""

    family: Semiparametric

    def __init__(
        self,
        spec: Specification,
        periods: Sequence[Period],
        rows: Array,
        subgroup: Subgroup | None = None,
        random: Sequence[tuple[Array, Formula]] = (),
    ) -> None:
        self._periods, self._first_entry = periods, spec.entry
        columns, name = spec.table.columns, spec.variable.name
        assert spec.event is not None
        self._strata = {each: np.unique(columns[each]) for each in spec.strata}
        times = columns[name][columns[spec.event] > 0]
        pieces = min(1 + isqrt(len(times) // len(np.unique(self._stratum(columns)))), _MOST_PIECES)
        ends = np.quantile(times, np.linspace(0, 1, pieces + 1)[1:], method="inverted_cdf")
        self._knots = np.unique([0, *ends, np.nanmax(columns[name])])
        self._least_hazard = _LEAST_ADDITIVE_HAZARD * len(times) / np.nansum(columns[name])
        super().__init__(replace(spec, entry=_ENTRY), rows, subgroup, random if spec.family.hazard_ratios else ())
        sources = {each for period in periods for each in period.sources.values() if isinstance(each, str)}
        self.holds = (self.holds - periods[0].sources.keys()) | sources

    def likelihood_along(self, table: Table, moved: Moved) -> Callable[[Array], Array]:
        along, periods = [], self._periods
        if len(periods) > 1 and moved.keys().isdisjoint(self.spec.inputs.union(self._strata, self._subgroup or ())):
            periods = [each for each in periods if not moved.keys().isdisjoint(each.sources.values())] or periods
        for period in periods:
            in_period = {name: moved[source] for name, source in period.sources.items() if source in moved}
            along.append(super().likelihood_along(self._records(table, period), {**moved, **in_period}))
        return lambda added: sum((each(added) for each in along), np.zeros(()))

    def _records(self, table: Table, period: Period) -> Table:
        """The rows within one period. Those that were not followed in it have no time."""
        columns, event = table.columns, self.spec.event
        assert event is not None
        start, end = (np.broadcast_to(each, table.sample_size)[table.owners] for each in period[:2])
        entry = start if self._first_entry is None else np.maximum(start, columns[self._first_entry])
        time = np.minimum(columns[self.name], end)
        changed = {
            name: columns[source] if isinstance(source, str) else np.full(table.size, source)
            for name, source in period.sources.items()
        }
        changed[self.name] = np.where(time > entry, time, np.nan)
        return table.with_columns({**changed, _ENTRY: entry, event: columns[event] * (columns[self.name] <= end)})

    def _fitted(self, table: Table) -> Table:
        parts = [ColumnModel._fitted(self, self._records(table, period)) for period in self._periods]
        needed = {self.name, _ENTRY, *self.spec.columns, *self._strata, *(self._subgroup or ())[:1]}
        return replace(
            parts[0],
            columns={name: np.concatenate([part.columns[name] for part in parts]) for name in needed},
            weights=np.concatenate([part.weights for part in parts]),
            rows=np.concatenate([part.owners for part in parts]),
        )

    def _stratum(self, columns: Mapping[str, Array]) -> Array:
        number = np.zeros(1, dtype=np.intp)
        for name, values in self._strata.items():
            number = number * len(values) + np.searchsorted(values, columns[name])
        return number

    def _equations(self, table: Table, columns: Sequence[Matrix], offset: Array) -> Equations:
        x, follow_up = without_first_column(columns[0]), self._response(table.columns)
        strata = np.broadcast_to(self._stratum(table.columns), table.size)
        if self.family.hazard_ratios:
            return CoxEquations(x, follow_up, offset, strata, efron=False)
        return AalenEquations(x, follow_up, strata)

    def _take_parameters(self, drawn: Array, equations: Equations, table: Table, rng: np.random.Generator) -> None:
        assert isinstance(equations, HazardEquations)
        self._coefficients, self._extras, self._dispersion = [self._bases[self._designs[0]][:, 1:] @ drawn[0]], [], []
        self._baseline = np.zeros((np.prod([1, *map(len, self._strata.values())]), len(self._knots)))
        for stratum in np.unique(self._stratum(table.columns)):
            self._baseline[stratum] = equations.baseline(drawn, table.weights[None], stratum, self._knots)[0]

    def _log_density(self, response: FollowUp, theta: Sequence[Array], columns: Mapping[str, Array]) -> Array:
        stratum, knots = self._stratum(columns), self._knots
        rates = np.diff(self._baseline) / np.diff(knots)

        def baseline(time: Array) -> tuple[Array, Array]:
            """The baseline hazard, and its integral."""
            piece = np.clip(np.searchsorted(knots, time) - 1, 0, len(knots) - 2)
            return rates[stratum, piece], self._baseline[stratum, piece] + rates[stratum, piece] * (time - knots[piece])

        assert response.entry is not None
        (rate, accrued), (_, before) = baseline(response.time), baseline(response.entry)
        least = 1e-300 if self.family.hazard_ratios else self._least_hazard
        hazard = np.maximum(self.family.with_baseline(rate, theta[0], 1), least)
        exposure = self.family.with_baseline(accrued - before, theta[0], response.time - response.entry)
        return response.event * np.log(hazard) - exposure
