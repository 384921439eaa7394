"""Cox and Aalen fits, and the steps that estimate their baseline hazards."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.core.caching import cached_property
from causalmed.core.tracing import untraced
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import Specification
from causalmed.models.families.base import FollowUp, Theta
from causalmed.models.families.survival import Semiparametric
from causalmed.models.fitting.aalen import AalenEquations
from causalmed.models.fitting.cox import CoxEquations
from causalmed.models.fitting.episodes import EpisodeEquations
from causalmed.models.fitting.risk_sets import HazardEquations
from causalmed.models.fitting.whitening import whiten
from causalmed.models.formulas.terms import Formula
from causalmed.models.matrices import Matrix, without_first_column
from causalmed.models.table import Table
from causalmed_graphs.errors import DataError, OptionError, listing


class HazardFit(Regression):
    """The design keeps an intercept, which only centres the linear predictor."""

    family: Semiparametric
    #: The times at which its coefficients change. They part the follow-up into periods.
    change_times: Floats = np.zeros(0)

    def __init__(self, spec: Specification) -> None:
        terms = spec.formula.where(lambda variables: variables - set(spec.strata)).terms
        super().__init__(replace(spec, formula=Formula(tuple(dict.fromkeys([(), *terms])))))
        if spec.offset is not None and not self.family.hazard_ratios:
            raise OptionError(f"The {self.family} model {spec.name!r} takes no offset. Remove it, or use coxph.")

    def _equations(self) -> HazardEquations | EpisodeEquations:
        x = self.design.compact(self.table)
        if (events := int(self.follow_up.event.sum())) < x.shape[1]:
            raise DataError(
                f"The model {self.spec.name!r} has {x.shape[1] - 1} coefficients but only {events} events. "
                "Use fewer terms, or more data."
            )
        z, basis = whiten(x, self.design.names, self.spec.name)
        self._basis = basis[:, 1:]
        return self._hazard_equations(without_first_column(z), self.follow_up, slice(None))

    def _hazard_equations(self, z: Matrix, y: FollowUp, rows: Positions | slice) -> HazardEquations:
        """The equations of these of the table's rows."""
        strata = self.stratum(self.table)[rows] if self.spec.strata else None
        offset, owners = self.offset(), self.table.rows
        offset = None if offset is None else offset[rows]
        owners = None if owners is None else owners[rows]
        if self.family.hazard_ratios:
            return CoxEquations(z, y, offset, strata, efron=self.spec.efron, owners=owners)
        return AalenEquations(z, y, strata)

    @property
    def equations(self) -> HazardEquations | EpisodeEquations:
        assert isinstance(self.solver.equations, HazardEquations | EpisodeEquations)
        return self.solver.equations

    def parameters(self, solution: Floats) -> Mapping[str, Floats]:
        centring = {f"{prefix}Intercept" for prefix in self.prefixes}
        return {name: value for name, value in super().parameters(solution).items() if name not in centring}

    def edges(self, start: float, end: float) -> Floats:
        """These two times, and those between them at which a coefficient changes."""
        return np.array([start, *(time for time in self.change_times if start < time < end), end], dtype=float)

    def period(self, time: float) -> int:
        """The period that runs on from this time."""
        return int(np.searchsorted(self.change_times, time, side="right"))

    def predictor(self, theta: Theta, time: float) -> Floats:
        """The linear predictor from just after this time."""
        return reduce(np.add, theta[: self.period(time) + 1])

    @cached_property
    def strata(self) -> dict[tuple[float, ...], int]:
        """The number of each combination of the strata's values."""
        if not self.spec.strata:
            return {(): 0}
        found = np.unique(np.column_stack([self.table.columns[name] for name in self.spec.strata]), axis=0)
        return {tuple(row): number for number, row in enumerate(found.tolist())}

    def stratum(self, table: Table) -> Positions:
        """Each row's stratum."""
        if not self.spec.strata:
            return np.zeros(1, dtype=np.intp)
        return table.cached((self, "strata"), lambda: self._find_strata(table))

    def _find_strata(self, table: Table) -> Positions:
        columns = np.broadcast_arrays(*(table.columns[name] for name in self.spec.strata))
        found, position = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        if any(tuple(row) not in self.strata for row in found.tolist()):
            raise OptionError(f"`at` asks for a stratum of {listing(self.spec.strata)} that no row is in.")
        return np.array([self.strata[tuple(row)] for row in found.tolist()])[position.ravel()]


class Baseline(Step):
    """The cumulative baseline hazard at some times, (batch, strata × times)."""

    def __init__(self, fit: HazardFit, times: Floats) -> None:
        self.fit, self.times, self.needs, self.model_based = fit, times, (fit,), fit.model_based
        self.row_columns = fit.spec.strata

    def _hazards(self, state: State) -> list[Floats]:
        params, weights = state.of(self.fit), self.fit.row_weights(state)
        size = max(len(params), len(weights))
        params, weights = (np.broadcast_to(a, (size, a.shape[1])) for a in (params, weights))
        return [self.fit.equations.baseline(params, weights, s, self.times) for s in self.fit.strata.values()]

    def _summary(self, hazard: Floats) -> Floats:
        return hazard

    def _slopes(self, hazard: Floats) -> Floats:
        """The derivative of one `_summary` in the hazard, (times, parameters)."""
        return np.eye(len(self.times))

    def solve(self, state: State) -> Floats:
        return np.hstack([self._summary(hazard) for hazard in self._hazards(state)])

    def at(self, scope: Scope, position: int) -> Floats:
        """One of its values, for each row's stratum."""
        solution = scope.state.of(self)
        return solution.reshape(len(solution), len(self.fit.strata), -1)[:, self.fit.stratum(scope.table), position]

    @cached_property
    def _fitted_hazards(self) -> list[Floats]:
        return self._hazards(State())

    def _combinations(self, gradient: Floats) -> Iterator[tuple[int, Floats]]:
        """Each stratum, with the derivative of `solution @ gradient` in its hazard, (times, columns)."""
        for stratum, own in enumerate(np.split(gradient, len(self.fit.strata))):
            yield stratum, self._slopes(self._fitted_hazards[stratum]) @ own

    def slopes_in_weights(self, gradient: Floats) -> Floats:
        """The derivative of `solution @ gradient` in the weight of each of the fit's rows, (rows, columns)."""
        if gradient.shape[1] > len(gradient):
            return self.slopes_in_weights(np.eye(len(gradient))) @ gradient
        fit = self.fit
        scores = partial(fit.equations.baseline_scores, fit.estimate, fit.solver.weights)
        return reduce(np.add, (scores(stratum, self.times, each) for stratum, each in self._combinations(gradient)))

    def slopes_in_fit(self, gradient: Floats) -> Floats:
        """The derivative of `solution @ gradient` in the fit's parameters, (parameters, columns)."""
        if gradient.shape[1] > len(gradient):
            return self.slopes_in_fit(np.eye(len(gradient))) @ gradient
        fit = self.fit
        slopes = partial(fit.equations.baseline_slopes, fit.estimate, fit.solver.weights)
        return reduce(np.add, (slopes(stratum, self.times, each) for stratum, each in self._combinations(gradient)))

    def influence(self) -> Floats:
        return self.influence_on(np.eye(self.estimate.shape[1]))

    def influence_on(self, gradient: Floats) -> Floats:
        return self.fit.table.collect(self.slopes_in_weights(gradient) * self.fit.solver.weights.T)


class Gains(Baseline):
    """What the baseline gains from each of some times to the next. At time 0 it needs no estimate."""

    def __init__(self, fit: HazardFit, edges: Floats) -> None:
        super().__init__(fit, edges[edges > 0])
        self.edges = edges

    def by_row(self, scope: Scope) -> list[Floats]:
        def compute() -> list[Floats]:
            values = [self.at(scope, k) for k in range(len(self.times))]
            gains: list[Floats] = [later - earlier for earlier, later in pairwise(values)]
            return gains if self.edges[0] > 0 else [values[0], *gains]

        return scope.state.keep((self, scope.table), compute)

    def hazards(self, theta: Theta, scope: Scope) -> Iterator[Floats]:
        """Each row's cumulative hazard in each stretch. No coefficient may change within one."""
        for (start, end), gain in zip(pairwise(self.edges), self.by_row(scope), strict=True):
            yield self.fit.family.with_baseline(gain, self.fit.predictor(theta, start), end - start)


class RestrictedMeans(Baseline):
    """The mean time survived in one period by those who start it, tabulated by linear predictor for rows to look up."""

    _REACH, _SPACING = 14, 0.125

    def __init__(self, fit: HazardFit, start: float, end: float) -> None:
        # A Cox baseline only steps at the events. An additive one also slopes between them.
        smooth = np.linspace(start, end, 2 if fit.family.hazard_ratios else 1000)
        cuts = np.union1d(fit.follow_up.event_times(start, end), smooth)
        super().__init__(fit, np.append(start, (cuts[1:] + cuts[:-1]) / 2))
        self.start, self._widths = start, np.diff(cuts)

    @cached_property
    def _grid(self) -> Floats:
        steps = np.arange(-self._REACH, self._REACH + self._SPACING, self._SPACING)
        if self.fit.family.hazard_differences:
            return steps / self._widths.sum()
        return steps - np.log(max(1e-12, *(float(np.ptp(hazard)) for hazard in self._fitted_hazards)))

    def _survival(self, hazard: Floats, eta: Floats) -> Floats:
        return np.exp(-self.fit.family.with_baseline(hazard[:, 1:] - hazard[:, :1], eta, self.times[1:] - self.start))

    def _summary(self, hazard: Floats) -> Floats:
        return np.column_stack([self._survival(hazard, eta) @ self._widths for eta in self._grid])

    def _slopes(self, hazard: Floats) -> Floats:
        eta, family = self._grid[:, None], self.fit.family
        slopes = (-self._survival(hazard, eta) * family.with_baseline(np.ones(1), eta, 0) * self._widths).T
        return np.vstack([-slopes.sum(axis=0), slopes])

    def look_up(self, state: State, eta: Floats, stratum: Positions) -> Floats:
        """Cubic interpolation in the table."""
        table, grid = state.of(self), self._grid
        position = np.clip((eta - grid[0]) / (grid[1] - grid[0]), 1, len(grid) - 3)
        cell = np.nan_to_num(untraced(position), nan=1).astype(np.intp)
        t = position - cell  # A failed fit stays NaN.
        cell = cell + stratum * len(grid) + np.arange(len(table))[:, None] * table.shape[1]
        before, left, right, after = (table.ravel()[cell + k] for k in (-1, 0, 1, 2))
        bend = (2 - t) * (before - 2 * left + right) + (1 + t) * (left - 2 * right + after)
        return left + t * (right - left) - t * (1 - t) * bend / 6
