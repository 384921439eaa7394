"""Follow-up cut into episodes at stated times, so that a hazard model's columns can differ between them."""

from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.newton import Equations
from causalmed.models.fitting.risk_sets import HazardEquations


class Episodes(NamedTuple):
    """One for each row and each period in which it is at risk. A period includes the time at which it ends."""

    row: Positions
    period: Positions
    follow_up: FollowUp


def cut(y: FollowUp, times: Floats) -> Episodes:
    edges, entry = np.array([0, *times, np.inf]), y.start
    period, row = np.nonzero((y.time > edges[:-1, None]) & (entry < edges[1:, None]))
    start, stop = np.maximum(entry[row], edges[period]), np.minimum(y.time[row], edges[period + 1])
    return Episodes(row, period, FollowUp(stop, y.event[row] * (stop == y.time[row]), start))


class EpisodeEquations(Equations):
    """The equations of the episodes, with a weight and a score for each of the rows that they came from."""

    def __init__(self, equations: HazardEquations, row: Positions) -> None:
        self._equations, self._row, self.quadratic = equations, row, equations.quadratic

    @property
    def start(self) -> Floats:
        return self._equations.start

    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        return self._equations.derivatives(params, weights[:, self._row], response)

    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        return self._equations.objective(params, weights[:, self._row], response)

    def scores(self, params: Floats, weights: Floats) -> Floats:
        return self._by_row(self._equations.scores(params, weights[:, self._row]))

    def baseline(self, params: Floats, weights: Floats, stratum: int, times: Floats) -> Floats:
        return self._equations.baseline(params, weights[:, self._row], stratum, times)

    def baseline_scores(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        scores = self._equations.baseline_scores(params, weights[:, self._row], stratum, times, combination)
        return self._by_row(scores)

    def baseline_slopes(
        self, params: Floats, weights: Floats, stratum: int, times: Floats, combination: Floats
    ) -> Floats:
        return self._equations.baseline_slopes(params, weights[:, self._row], stratum, times, combination)

    def _by_row(self, values: Floats) -> Floats:
        return np.column_stack([np.bincount(self._row, column) for column in values.T])
