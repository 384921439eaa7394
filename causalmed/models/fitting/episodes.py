"""Follow-up cut into episodes at stated times, so that a hazard model's columns can differ between them."""

from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Array
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.newton import Equations
from causalmed.models.fitting.risk_sets import HazardEquations


class Episodes(NamedTuple):
    """One for each row and each period in which it is at risk. A period includes the time at which it ends."""

    row: Array
    period: Array
    follow_up: FollowUp


def cut(y: FollowUp, times: Array) -> Episodes:
    edges, entry = np.array([0, *times, np.inf]), np.zeros(len(y.time)) if y.entry is None else y.entry
    period, row = np.nonzero((y.time > edges[:-1, None]) & (entry < edges[1:, None]))
    start, stop = np.maximum(entry[row], edges[period]), np.minimum(y.time[row], edges[period + 1])
    return Episodes(row, period, FollowUp(stop, y.event[row] * (stop == y.time[row]), start))


class EpisodeEquations(Equations):
    """The equations of the episodes, with a weight and a score for each of the rows that they came from."""

    def __init__(self, equations: HazardEquations, row: Array) -> None:
        self._equations, self._row, self.quadratic = equations, row, equations.quadratic

    @property
    def start(self) -> Array:
        return self._equations.start

    def derivatives(self, params: Array, weights: Array, response: Array | None) -> tuple[Array, Array]:
        return self._equations.derivatives(params, weights[:, self._row], response)

    def objective(self, params: Array, weights: Array, response: Array | None) -> Array:
        return self._equations.objective(params, weights[:, self._row], response)

    def scores(self, params: Array, weights: Array) -> Array:
        return self._by_row(self._equations.scores(params, weights[:, self._row]))

    def baseline(self, params: Array, weights: Array, stratum: int, times: Array) -> Array:
        return self._equations.baseline(params, weights[:, self._row], stratum, times)

    def baseline_scores(self, params: Array, weights: Array, stratum: int, times: Array, combination: Array) -> Array:
        scores = self._equations.baseline_scores(params, weights[:, self._row], stratum, times, combination)
        return self._by_row(scores)

    def baseline_slopes(self, params: Array, weights: Array, stratum: int, times: Array, combination: Array) -> Array:
        return self._equations.baseline_slopes(params, weights[:, self._row], stratum, times, combination)

    def _by_row(self, values: Array) -> Array:
        return np.column_stack([np.bincount(self._row, column) for column in values.T])
