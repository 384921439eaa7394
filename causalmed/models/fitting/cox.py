"""Cox's partial likelihood with row weights, and Efron's or Breslow's treatment of ties."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from causalmed.core.arrays import Floats, Positions
from causalmed.core.caching import cached_property
from causalmed.core.exponentials import exp
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.risk_sets import HazardEquations, RiskSets
from causalmed.models.matrices import Matrix

_MOST_ROWS_IN_SINGLE = 50_000


class _Events(NamedTuple):
    """The partial likelihood's terms. All but the first two are by event."""

    eta: Floats
    #: Each row's weight times its relative hazard.
    risk: Floats
    #: The event's weight; among tied events, their mean weight.
    weight: Floats
    #: How much of the tied events has left the risk set; None without ties.
    gone: Floats | None
    #: 1 / Σ risk over what remains.
    inverse: Floats


class CoxEquations(HazardEquations):
    def __init__(
        self,
        x: Matrix,
        y: FollowUp,
        offset: Floats | None,
        strata: Positions | None,
        *,
        efron: bool = True,
        owners: Positions | None = None,
    ) -> None:
        """Rows with the same one of `owners` are copies of one subject, and make no tie with each other."""
        super().__init__(x, RiskSets(y, strata))
        self.offset = offset
        self._shared_slots = len(self.sets.events) > len(self.sets.time)
        self._is_original = np.ones((len(self.sets.events), 1), dtype=bool)
        if owners is not None:
            self._is_original[:] = False
            self._is_original[np.unique(owners[self.sets.events], return_index=True)[1]] = True
        self._efron = efron and self._is_original.sum() > len(self.sets.time)

    @cached_property
    def _single_summing(self) -> sparse.csc_array:
        return self._summing.astype(np.float32)

    @cached_property
    def _summing_events(self) -> sparse.csc_array:
        return self.sets.summing_events(self._stored)

    def _events(self, params: Floats, weights: Floats) -> _Events:
        sets, slot = self.sets, self.sets.event_slot
        eta = self.x @ params.T
        if self.offset is not None:
            eta += self.offset[:, None]
        risk = np.multiply(weights.T, exp(eta), order="C")
        total = sets.moments(self._counting, risk)[:, 0]
        if self._shared_slots:
            total = total[slot]
        weight, gone = weights.T[sets.events], None
        if self._efron:
            # A row of weight 0 is not in the resample, and a row of weight 2 is still one event.
            present = ((weight > 0) & self._is_original).astype(float)
            tied = sets.by_slot @ present
            rank = np.cumsum(present, axis=0) - present - (np.cumsum(tied, axis=0) - tied)[slot]
            gone = present * rank / np.maximum(tied, 1)[slot]
            weight = present * ((sets.by_slot @ weight) / np.maximum(tied, 1))[slot]
            total -= gone * (sets.by_slot @ risk[sets.events])[slot]
        inverse = np.divide(1, total, out=np.zeros_like(total), where=weight > 0)
        return _Events(eta, risk, weight, gone, inverse)

    def _sums(self, terms: _Events, precision: type[np.floating] = np.float64) -> Floats:
        """The risk-weighted sums of the stored columns over what remains at each event, (events, columns, batch)."""
        risk, slot = terms.risk.astype(precision, copy=False), self.sets.event_slot
        sums = self.sets.moments(self._summing if precision is np.float64 else self._single_summing, risk)
        if self._shared_slots:
            sums = sums[slot]
        if terms.gone is not None:
            tied = (self._summing_events @ terms.risk).reshape(-1, *sums.shape[1:])[::-1].astype(precision)[slot]
            tied *= terms.gone.astype(precision)[:, None]
            sums -= tied
        return sums

    def _experienced(self, by_event: Floats, gone: Floats | None) -> Floats:
        """Each row's sum over the events for which it was at risk."""
        sets = self.sets
        total = sets.while_at_risk(sets.by_slot @ by_event if self._shared_slots else by_event)
        if gone is not None:
            total[sets.events] -= (sets.by_slot @ (by_event * gone))[sets.event_slot]
        return total

    def _among_tied(self, by_event: Floats, weight: Floats) -> Floats:
        """The weighted mean over the events of each event's slot."""
        by_slot: sparse.csr_array = self.sets.by_slot
        return ((by_slot @ (weight * by_event)) / np.maximum(by_slot @ weight, 1e-300))[self.sets.event_slot]

    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        return self._derivatives(params, weights, np.float64)

    def approximate_derivatives(
        self, params: Floats, weights: Floats, response: Floats | None
    ) -> tuple[Floats, Floats]:
        # A running sum in single precision keeps its digits only if it is short, and no row ever leaves it.
        is_safe = len(self.x) <= _MOST_ROWS_IN_SINGLE and not self.sets.first.any()
        return self._derivatives(params, weights, np.float32 if is_safe else np.float64)

    def _derivatives(self, params: Floats, weights: Floats, precision: type[np.floating]) -> tuple[Floats, Floats]:
        terms = self._events(params, weights)
        expected = self._experienced(terms.weight * terms.inverse, terms.gone)
        expected *= terms.risk
        gradient = self._event_total(weights) - expected.T @ self.x
        sums, factor = self._sums(terms, precision), (terms.inverse * np.sqrt(terms.weight)).astype(precision)
        sums *= factor[:, None]
        centre = np.ascontiguousarray(sums.reshape(-1, sums.shape[2]).T).reshape(-1, *sums.shape[:2])
        return gradient, self._gram(expected.T) - self._as_columns(self._as_columns(centre.mT @ centre).mT)

    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        terms, events = self._events(params, weights), self.sets.events
        log_inverse = np.log(np.where(terms.weight > 0, terms.inverse, 1))
        return (weights.T[events] * terms.eta[events] + terms.weight * log_inverse).sum(axis=0)

    def scores(self, params: Floats, weights: Floats) -> Floats:
        return self.scores_along(params, weights, np.eye(params.shape[1]))

    def scores_along(self, params: Floats, weights: Floats, directions: Floats) -> Floats:
        terms, events, x = self._events(params, weights), self.sets.events, self.x @ directions
        stored = self._as_columns(np.eye(self._stored.shape[1])) @ directions
        hazard, centre = terms.weight * terms.inverse, self._sums(terms)[..., 0] @ stored * terms.inverse
        expected = x * self._experienced(hazard, terms.gone) - self._experienced(hazard * centre, terms.gone)
        scores = -np.exp(terms.eta) * expected
        scores[events] += x[events] - self._among_tied(centre, terms.weight)
        return scores

    def baseline(self, params: Floats, weights: Floats, stratum: int, times: Floats) -> Floats:
        terms = self._events(params, weights)
        return self.sets.accumulate(self.sets.by_slot @ (terms.weight * terms.inverse), stratum, times).T

    def baseline_scores(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        terms = self._events(params, weights)
        shares = self.sets.shares(stratum, times, combination)[self.sets.event_slot]
        scores = -np.exp(terms.eta) * self._experienced(shares * terms.weight * terms.inverse**2, terms.gone)
        scores[self.sets.events] += shares * self._among_tied(terms.inverse, terms.weight)
        return scores

    def baseline_slopes(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        terms = self._events(params, weights)
        shares = self.sets.shares(stratum, times, combination)[self.sets.event_slot]
        stored = (shares * terms.weight * terms.inverse**2).T @ self._sums(terms)[..., 0]
        return -self._as_columns(stored).T
