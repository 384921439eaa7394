"""The likelihood of a follow-up, under a hazard that may change with visits, with other events and with time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import isqrt
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.core.caching import cached_property
from causalmed.engine.fits.formulas import joined
from causalmed.engine.fits.periods import changes_at
from causalmed.engine.fits.specification import Specification
from causalmed.missing.column_model import ColumnModel, Moved, RandomTerms, Subgroup
from causalmed.models.families.base import FollowUp
from causalmed.models.families.survival import Semiparametric
from causalmed.models.fitting.aalen import AalenEquations
from causalmed.models.fitting.cox import CoxEquations
from causalmed.models.fitting.newton import Equations
from causalmed.models.fitting.risk_sets import HazardEquations
from causalmed.models.formulas.history import History, histories, readings_among
from causalmed.models.formulas.terms import Factor, Formula, variables_of
from causalmed.models.matrices import Matrix, without_first_column
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline

_ENTRY, _MOST_PIECES = "(entry)", 50
# An additive hazard can fall below 0. An event's hazard is held above this share of the baseline's mean.
_LEAST_ADDITIVE_HAZARD = 0.05


class Period(NamedTuple):
    """A stretch of follow-up in which nothing that the hazard depends on changes. Its ends may differ by row."""

    start: Floats | float = 0.0
    end: Floats | float = np.inf
    #: The variables that say which period it is, such as whether a mediator's event has happened.
    fixed: Mapping[str, float] = {}
    #: What the hazard reads of the repeated nodes in it.
    history: History = History()


class FollowUpModel(ColumnModel):
    """A model of a time to an event, in which each row is a record for each period."""

    def __init__(
        self, spec: Specification, periods: Sequence[Period], rows: Mask, subgroup: Subgroup | None, random: RandomTerms
    ) -> None:
        self._periods = periods
        self._entries = np.zeros(spec.table.size) if spec.entry is None else spec.table.columns[spec.entry]
        self.has_late_entries = bool(np.ptp(self._entries))
        super().__init__(replace(spec, entry=_ENTRY), rows, subgroup, random if spec.family.link == "log" else ())
        self._throughout = self.holds - {*periods[0].fixed, *map(str, periods[0].history.sources)}
        self.holds = self._throughout.union(*(period.history.measurements for period in periods))

    def likelihood_along(self, table: Table, moved: Moved) -> Callable[[Floats], Floats]:
        """Moved values are a survivor's, so their likelihood counts the time before the row's own entry too."""
        return self._along(table, moved, self._entries.min() if moved else self._entries[table.owners])

    def hazard_before_entry(self, table: Table) -> Floats:
        """Each row's cumulative hazard from the earliest entry to its own."""
        own, earliest = (self._along(table, {}, each)(np.zeros(())) for each in (self._entries, self._entries.min()))
        return np.nan_to_num(own - earliest).ravel()

    def _along(self, table: Table, moved: Moved, entered: Floats) -> Callable[[Floats], Floats]:
        """It leaves out any period on which the moved columns have no bearing."""
        along = []
        for period in self._periods:
            if not moved or not moved.keys().isdisjoint(self._throughout | period.history.measurements):
                current = period.history.values({**table.columns, **moved})
                changed = {name: values for name, values in current.items() if values.ndim > 1}
                along.append(super().likelihood_along(self._records(table, period, entered), {**moved, **changed}))
        return lambda added: sum((each(added) for each in along), np.zeros(()))

    def _records(self, table: Table, period: Period, entered: Floats) -> Table:
        """The rows within one period. Those that were not followed in it, or had dropped out, have no time."""
        columns, event = table.columns, self.spec.event
        assert event is not None
        start, end = (np.broadcast_to(each, table.sample_size)[table.owners] for each in (period.start, period.end))
        entry, time = np.maximum(start, entered), np.minimum(columns[self.name], end)
        current: dict[str, Floats | float] = {**period.history.values(columns), **period.fixed}
        changed = {name: np.broadcast_to(values, table.size) for name, values in current.items()}
        changed[self.name] = np.where((time > entry) & ~np.isnan(sum(changed.values())), time, np.nan)
        return table.with_columns({**changed, _ENTRY: entry, event: columns[event] * (columns[self.name] <= end)})

    def _fitted(self, table: Table) -> Table:
        """It counts each row from its own entry, and so needs no weights for that."""
        parts = [ColumnModel._fitted(self, self._records(table, period, self._entries)) for period in self._periods]
        needed = {self.name, _ENTRY, *self.spec.columns, *self.spec.strata, *(self._subgroup or ())[:1]}
        return replace(
            parts[0],
            columns={name: np.concatenate([part.columns[name] for part in parts]) for name in needed},
            weights=np.concatenate([self.spec.table.weights[part.owners] for part in parts]),
            rows=np.concatenate([part.owners for part in parts]),
        )


class HazardModel(FollowUpModel):
    """Cox's model or Aalen's. The baseline is taken to be constant between some of the event times."""

    family: Semiparametric

    @cached_property
    def _strata(self) -> dict[str, Floats]:
        return {name: np.unique(self.spec.table.columns[name]) for name in self.spec.strata}

    @cached_property
    def _knots(self) -> Floats:
        columns = self.spec.table.columns
        assert self.spec.event is not None
        times = columns[self.name][columns[self.spec.event] > 0]
        pieces = min(1 + isqrt(len(times) // len(np.unique(self._stratum(columns)))), _MOST_PIECES)
        ends = np.quantile(times, np.linspace(0, 1, pieces + 1)[1:], method="inverted_cdf")
        first_entry = self._fitted(self.spec.table).columns[_ENTRY].min()
        return np.unique([first_entry, *ends, np.nanmax(columns[self.name])])

    def _stratum(self, columns: Mapping[str, Floats]) -> Positions:
        number = np.zeros(1, dtype=np.intp)
        for name, values in self._strata.items():
            number = number * len(values) + np.searchsorted(values, columns[name])
        return number

    def _equations(self, table: Table, columns: Sequence[Matrix], offset: Floats) -> Equations:
        x, follow_up = without_first_column(columns[0]), self._response(table.columns)
        strata = np.broadcast_to(self._stratum(table.columns), table.size)
        if self.family.hazard_ratios:
            return CoxEquations(x, follow_up, offset, strata, efron=False)
        return AalenEquations(x, follow_up, strata)

    def _take_parameters(self, drawn: Floats, equations: Equations, table: Table, rng: np.random.Generator) -> None:
        assert isinstance(equations, HazardEquations)
        self._coefficients, self._extras, self._dispersion = [self._bases[self._designs[0]][:, 1:] @ drawn[0]], [], []
        self._baseline = np.zeros((np.prod([1, *map(len, self._strata.values())]), len(self._knots)))
        for stratum in np.unique(self._stratum(table.columns)):
            self._baseline[stratum] = equations.baseline(drawn, table.weights[None], stratum, self._knots)[0]

    def _log_density(self, response: FollowUp, theta: Sequence[Floats], columns: Mapping[str, Floats]) -> Floats:
        stratum, knots = self._stratum(columns), self._knots
        rates = np.diff(self._baseline) / np.diff(knots)

        def baseline(time: Floats) -> tuple[Floats, Floats]:
            """The baseline hazard, and its integral."""
            piece = np.clip(np.searchsorted(knots, time) - 1, 0, len(knots) - 2)
            return rates[stratum, piece], self._baseline[stratum, piece] + rates[stratum, piece] * (time - knots[piece])

        assert response.entry is not None
        (rate, accrued), (_, before) = baseline(response.time), baseline(response.entry)
        least = 1e-300 if self.family.hazard_ratios else _LEAST_ADDITIVE_HAZARD * np.median(np.abs(rates))
        hazard = np.maximum(self.family.with_baseline(rate, theta[0], 1), least)
        exposure = self.family.with_baseline(accrued - before, theta[0], response.time - response.entry)
        return response.event * np.log(hazard) - exposure


def over_periods(spec: Specification, graph: Graph, options: Options) -> tuple[Specification, list[Period]]:
    """Follow-up is cut at each visit, where a mediator's event happens, and where a coefficient changes."""
    periods, formula, columns = [Period()], spec.formula, spec.table.columns
    if isinstance(graph, Timeline):
        intervals = histories(graph, spec.variable.name, readings_among(spec.inputs, graph))
        periods = [Period(each.start, each.end, history=each) for each in intervals]
        spec = replace(spec, table=spec.table.with_columns({}, intervals[-1].variables(spec.table.variables)))
    cuts: dict[str, Floats | float] = {
        name: np.where(columns[event] > 0, columns[name], np.inf)
        for name, event in graph.events.items()
        if name in spec.inputs
    }
    for name, times in changes_at(graph, spec.name, spec.inputs, options.landmark or 0).items():
        changing = [term for term in spec.formula.terms if name in variables_of(term)]
        for time in times:
            cuts[after := f"(after {time})"] = time
            formula = joined(formula, Formula(tuple((*term, Factor(after)) for term in changing)))
    for name, cut in cuts.items():
        earlier = [each._replace(end=np.minimum(each.end, cut), fixed={**each.fixed, name: 0}) for each in periods]
        later = [each._replace(start=np.maximum(each.start, cut), fixed={**each.fixed, name: 1}) for each in periods]
        periods = [period for period in (*earlier, *later) if np.any(period.start < period.end)]
    return replace(spec, formula=formula), periods
