"""Additive hazards with constant effects (Lin and Ying 1994), with row weights."""

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.risk_sets import HazardEquations, RiskSets
from causalmed.models.matrices import Matrix


class AalenEquations(HazardEquations):
    """Σ weight ∫ (x - x̄(t)) {dN - x'β dt} = 0, where x̄(t) is the mean of the risk set."""

    quadratic = True

    def __init__(self, x: Matrix, y: FollowUp, strata: Positions | None) -> None:
        super().__init__(x, RiskSets(y, strata, every_time=True))
        self._duration = y.time - y.start
        opens_stratum = np.diff(self.sets.stratum, prepend=-1) > 0
        #: The time from the slot before, throughout which the risk set is this slot's.
        self._width = np.where(opens_stratum, 0, np.diff(self.sets.time, prepend=0))[:, None]

    def _risk_sets(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """By slot: 1 / the weight at risk, the columns' means, and the weight of the events."""
        columns = np.ascontiguousarray(weights.T)
        total, sums = (self.sets.moments(each, columns) for each in (self._counting, self._summing))
        # An empty risk set sums to rounding error, not to 0.
        occupied = total[:, 0] > 1e-11 * columns.sum(axis=0)
        inverse = occupied / np.where(occupied, total[:, 0], 1)
        centre = self._as_columns(sums.transpose(2, 0, 1)).T * inverse
        return inverse, centre, self.sets.by_slot @ columns[self.sets.events]

    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        inverse, centre, events = self._risk_sets(weights)
        observed = self._event_total(weights) - (centre * events).sum(axis=1).T
        spread = (centre * np.sqrt(self._width / np.where(inverse > 0, inverse, np.inf))).transpose(2, 0, 1).copy()
        information = self._gram(weights * self._duration) - spread @ spread.mT
        return observed - (information @ params[..., None])[..., 0], information

    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        gradient, information = self.derivatives(params, weights, response)
        return np.vecdot(params, gradient + (information @ params[..., None])[..., 0] / 2)

    def _increments(self, params: Floats, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """By slot: 1 / the weight at risk, the columns' means, the baseline's jump, and its slope before."""
        inverse, centre, events = self._risk_sets(weights)
        return inverse, centre, events * inverse, -(centre * params.T[:, None]).sum(axis=0)

    def _martingale(self, params: Floats, jump: Floats, slope: Floats, at_jump: Floats, over_slot: Floats) -> Floats:
        """Each row's ∫ f dM, given f at each slot's time and its integral over the slot."""
        sets = self.sets
        total = -sets.while_at_risk(at_jump * jump + over_slot * slope)
        total -= (self.x @ params.T) * sets.while_at_risk(over_slot)
        total[sets.events] += at_jump[sets.event_slot]
        return total

    def scores(self, params: Floats, weights: Floats) -> Floats:
        _, centres, jump, slope = self._increments(params, weights)
        centre = centres[..., 0].T
        residual = self._martingale(params, jump, slope, np.ones_like(jump), self._width)
        return np.asarray(self.x) * residual - self._martingale(params, jump, slope, centre, centre * self._width)

    def _unfinished(self, stratum: int, times: Floats) -> tuple[Positions, Floats]:
        """The slot in which each time falls, and how far into it."""
        begin, stops = self.sets.reached(stratum, times)
        slot = np.minimum(stops, len(self._width) - 1)
        inside = (stops > begin) & (stops == slot) & (self.sets.stratum[slot] == stratum)
        return slot, np.where(inside, times - self.sets.time[stops - 1], 0)[:, None]

    def baseline(self, params: Floats, weights: Floats, stratum: int, times: Floats) -> Floats:
        _, _, jump, slope = self._increments(params, weights)
        slot, elapsed = self._unfinished(stratum, times)
        return (self.sets.accumulate(jump + slope * self._width, stratum, times) + elapsed * slope[slot]).T

    def _shares(self, stratum: int, times: Floats, combination: Floats) -> tuple[Floats, Floats]:
        """How much each slot's jump, and its slope, counts in `baseline @ combination`."""
        of_jumps = self.sets.shares(stratum, times, combination)
        slot, elapsed = self._unfinished(stratum, times)
        of_slopes = of_jumps * self._width
        np.add.at(of_slopes, slot, elapsed * combination)
        return of_jumps, of_slopes

    def baseline_scores(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        inverse, _, jump, slope = self._increments(params, weights)
        of_jumps, of_slopes = self._shares(stratum, times, combination)
        return self._martingale(params, jump, slope, of_jumps * inverse, of_slopes * inverse)

    def baseline_slopes(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        _, centres, _ = self._risk_sets(weights)
        return -centres[..., 0] @ self._shares(stratum, times, combination)[1]
