"""Sums over risk sets, with delayed entry and strata, in linear time after one sort.

Arrays here are (rows or slots, ..., batch), which is the layout that sparse products want.
"""

from abc import abstractmethod
from math import isqrt

import numpy as np
from scipy import sparse

from causalmed.core.arrays import Floats, Positions
from causalmed.core.caching import cached_property
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.gram import Gram
from causalmed.models.fitting.newton import Equations
from causalmed.models.matrices import Matrix, SparseMatrix


class RiskSets:
    """A slot is one time in one stratum. A row is at risk in the slots from `first` up to, not including, `stop`."""

    def __init__(self, y: FollowUp, strata: Positions | None = None, *, every_time: bool = False) -> None:
        """Slots are at the event times, or with `every_time` wherever a risk set changes."""
        rows = len(y.time)
        times, rank = np.unique(np.concatenate([y.start, y.time]), return_inverse=True)
        stratum = np.zeros(rows, dtype=np.intp) if strata is None else strata.astype(np.intp)
        enters, leaves = rank.reshape(2, rows) + stratum * len(times)
        keys = np.unique(np.concatenate([enters, leaves]) if every_time else leaves[y.event > 0])
        self.stratum, self.time = keys // len(times), times[keys % len(times)]
        self.first, self.stop = (np.searchsorted(keys, key, side="right") for key in (enters, leaves))

        events = np.flatnonzero(y.event)
        #: The rows with an event, in the order of their slots.
        self.events = events[np.argsort(self.stop[events], kind="stable")]
        self.event_slot = self.stop[self.events] - 1
        #: Sums a value of each event within its slot.
        self.by_slot = _indicator(self.event_slot, len(keys))

    def summing(self, x: sparse.csr_array) -> sparse.csc_array:
        """The operator that `moments` applies to get the sums of these columns."""
        # Walking back in time, a row joins at its last slot and goes before its first.
        joining = self._placed(x, self.stop)
        return joining - self._placed(x, self.first) if self.first.any() else joining

    def summing_events(self, x: sparse.csr_array) -> sparse.csc_array:
        """The operator that sums these columns over each slot's events, with the last slot first."""
        ends = np.zeros_like(self.stop)
        ends[self.events] = self.stop[self.events]
        return self._placed(x, ends)

    def _placed(self, x: sparse.csr_array, ends: Positions) -> sparse.csc_array:
        """Puts each row's entries in the slot before its one of `ends`, if there is such a slot."""
        (rows, columns), slots, counts = x.shape, len(self.time), np.diff(x.indptr)
        places = np.repeat((slots - np.maximum(ends, 1)) * columns, counts) + x.indices
        return sparse.csc_array((x.data * np.repeat(ends > 0, counts), places, x.indptr), (slots * columns, rows))

    def moments(self, summing: sparse.csc_array, values: Floats) -> Floats:
        """Σ value·x over each risk set, (slots, columns, batch)."""
        return _running_sum((summing @ values).reshape(len(self.time), -1, values.shape[1]))[::-1]

    def while_at_risk(self, values: Floats) -> Floats:
        """Each row's sum of the values of the slots in which it is at risk."""
        running = np.zeros((len(values) + 1, *values.shape[1:]))
        running[1:] = values
        _running_sum(running)
        return running[self.stop] - running[self.first] if self.first.any() else running[self.stop]

    def hazard(self, weights: Floats) -> Floats:
        """Each slot's events over those at risk: the steps of the Nelson-Aalen and Kaplan-Meier estimates."""
        joining, leaving = (np.bincount(slot, weights, len(self.time) + 1) for slot in (self.first, self.stop))
        return self.by_slot @ weights[self.events] / np.cumsum(joining - leaving)[:-1]

    def reached(self, stratum: int, times: Floats) -> tuple[int, Positions]:
        """A stratum's first slot, and for each time the slot after the last one that is not later."""
        begin, end = np.searchsorted(self.stratum, [stratum, stratum + 1])
        return int(begin), begin + np.searchsorted(self.time[begin:end], times, side="right")

    def accumulate(self, increments: Floats, stratum: int, times: Floats) -> Floats:
        """A stratum's increments summed up to each time, (times, batch)."""
        begin, stops = self.reached(stratum, times)
        running = np.cumsum(increments[begin : stops.max()], axis=0)
        return np.vstack([np.zeros((1, increments.shape[1])), running])[stops - begin]

    def shares(self, stratum: int, times: Floats, combination: Floats) -> Floats:
        """How much each slot's increment counts in `accumulate(...)' @ combination`, (slots, columns)."""
        begin, stops = self.reached(stratum, times)
        ends = (_indicator(stops, len(self.time) + 1) @ combination)[1:]
        ends[:begin] = 0
        shares = np.cumsum(ends[::-1], axis=0)[::-1]
        shares[:begin] = 0
        return shares


def _running_sum(values: Floats) -> Floats:
    """The cumulative sum down the first axis, in place. NumPy's own adds one number at a time."""
    length = isqrt(len(values))
    if values[0].size < 16:
        return np.cumsum(values, axis=0, out=values)
    # First within stretches of that length, all at once; then each stretch gets the total before it.
    for k in range(1, length):
        later = values[k::length]
        later += values[k - 1 :: length][: len(later)]
    for start in range(length, len(values), length):
        values[start : start + length] += values[start - 1]
    return values


def _every_cell(x: Floats) -> sparse.csr_array:
    """A dense matrix in sparse form, without a search for its zeros."""
    rows, columns = x.shape
    return sparse.csr_array((x.ravel(), np.tile(np.arange(columns), rows), columns * np.arange(rows + 1)), x.shape)


def _indicator(index: Positions, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(size, len(index)))


class HazardEquations(Equations):
    """Equations over risk sets, which leave the baseline hazard free and can estimate it afterwards."""

    def __init__(self, x: Matrix, sets: RiskSets) -> None:
        self.x, self.sets = x if isinstance(x, SparseMatrix) else np.asarray(x), sets
        self._gram = Gram(self.x)

    @cached_property
    def _stored(self) -> sparse.csr_array:
        """The columns that are summed over the risk sets: those of x, unless it is a sparse matrix."""
        if isinstance(self.x, SparseMatrix):
            return sparse.hstack([_every_cell(self.x.dense), self.x.indicators], "csr")
        return _every_cell(self.x)

    @cached_property
    def _summing(self) -> sparse.csc_array:
        return self.sets.summing(self._stored)

    def _as_columns(self, stored: Floats) -> Floats:
        """From values of the stored columns, along the last axis, to values of the columns of x."""
        return stored @ self.x.basis if isinstance(self.x, SparseMatrix) else stored

    @cached_property
    def _counting(self) -> sparse.csc_array:
        return self.sets.summing(_every_cell(np.ones((len(self.x), 1))))

    def _event_total(self, weights: Floats) -> Floats:
        """Σ weight·x over the events, (batch, columns)."""
        return weights[:, self.sets.events] @ self._at_events

    @cached_property
    def _at_events(self) -> Floats | SparseMatrix:
        return self.x[self.sets.events]

    @property
    def start(self) -> Floats:
        return np.zeros((1, self.x.shape[1]))

    @abstractmethod
    def baseline(self, params: Floats, weights: Floats, stratum: int, times: Floats) -> Floats:
        """The cumulative baseline hazard, (batch, times)."""

    @abstractmethod
    def baseline_scores(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        """The derivative of one fit's `baseline @ combination` in each row's weight, (rows, columns)."""

    @abstractmethod
    def baseline_slopes(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        """The derivative of one fit's `baseline @ combination` in its parameters, (parameters, columns)."""
