"""The exact conditional likelihood of matched sets, with any number of cases and controls in each.

Given that k of a set's n rows are cases, the chance that they are the observed ones is exp(Σ η over the cases) / B,
where B sums the same over every choice of k rows. B follows a recursion over the rows (Gail, Lubin and Rubinstein
1981), which is run here in logs, forward and backward, so that a set costs n·k steps and not n choose k.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Positions, members
from causalmed.models.fitting.newton import Equations

# The log of a sum with no terms. It is finite, so that the difference of two is not NaN.
_EMPTY = -1e30
# How many numbers the recursion's table may hold at once.
_MOST_CELLS = 2**21


class _Sets(NamedTuple):
    """The sets that have one size and one number of cases."""

    rows: Positions
    """(set size, sets)."""
    sign: float
    """-1 where the controls are fewer, and so are chosen in place of the cases, which gives the same likelihood."""
    chosen: int


class ConditionalEquations(Equations):
    """A set's weight is that of its rows. A set with no case or no control has no part.

    Args:
        x: The design columns, centred within each set.
        y: 1 for a case and 0 for a control.
        offset: Any offset to the log odds.
        sets: Each row's set, numbered from 0.
    """

    def __init__(self, x: Floats, y: Floats, offset: Floats | None, sets: Positions) -> None:
        self.x, self.y, self.offset = x, y, offset
        sizes, cases = np.bincount(sets), np.bincount(sets, y).astype(np.intp)
        order, starts = np.argsort(sets, kind="stable"), np.cumsum(sizes) - sizes
        self._groups = []
        for size, count in np.unique(np.column_stack([sizes, cases]), axis=0).tolist():
            if 0 < count < size:
                rows = order[starts[(sizes == size) & (cases == count)] + np.arange(size)[:, None]]
                self._groups.append(_Sets(rows, 1.0 if 2 * count <= size else -1.0, min(count, size - count)))

    @property
    def start(self) -> Floats:
        return np.zeros((1, self.x.shape[1]))

    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        total = np.zeros(max(len(params), len(weights)))
        for batch, sets, eta, weight in self._blocks(params, weights):
            observed = np.sum(eta * self._is_chosen(sets)[:, None], axis=0)
            total[batch] += np.sum(weight * (observed - _log_sums(eta, sets.chosen)[0, sets.chosen]), axis=1)
        return total

    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        size, width = max(len(params), len(weights)), self.x.shape[1]
        gradient, information = np.zeros((size, width)), np.zeros((size, width, width))
        for batch, sets, eta, weight in self._blocks(params, weights):
            x = sets.sign * self.x[sets.rows]
            observed = np.einsum("is,isp->sp", self._is_chosen(sets), x)
            expected, second = np.zeros((*eta.shape[1:], width)), np.zeros((len(weight), width, width))
            for own, (chance, earlier) in zip(x, _moments(eta, x, sets.chosen), strict=True):
                expected = expected + chance[..., None] * own
                # Half of the row's own square, and its product with each row before it. The transpose is the rest.
                second += own.T @ (weight[..., None] * (chance[..., None] * own / 2 + earlier))
            gradient[batch] += np.sum(weight[..., None] * (observed - expected), axis=1)
            information[batch] += second + second.mT - (weight[..., None] * expected).mT @ expected
        return gradient, information

    def scores(self, params: Floats, weights: Floats) -> Floats:
        return self.residuals(params)[:, None] * self.x

    def residuals(self, params: Floats) -> Floats:
        """Each row's outcome less its chance of being a case, given the number of cases in its set."""
        residuals = np.zeros(len(self.y))
        for _, sets, eta, _ in self._blocks(params, np.ones((1, len(self.y)))):
            chances = [chance[0] for chance, _ in _moments(eta, np.zeros((*sets.rows.shape, 0)), sets.chosen)]
            residuals[sets.rows] = sets.sign * (self._is_chosen(sets) - np.array(chances))
        return residuals

    def _is_chosen(self, sets: _Sets) -> Floats:
        return self.y[sets.rows] if sets.sign > 0 else 1 - self.y[sets.rows]

    def _blocks(self, params: Floats, weights: Floats) -> Iterator[tuple[Positions, _Sets, Floats, Floats]]:
        """Some members of the batch and some sets, with their log odds (set size, batch, sets) and their weights."""
        size = max(len(params), len(weights))
        eta = params @ self.x.T if self.offset is None else params @ self.x.T + self.offset
        for sets in self._groups:
            most = max(_MOST_CELLS // (sets.rows.size * (sets.chosen + 1)), 1)
            for batch in np.array_split(np.arange(size), -(-size // most)):
                own = sets.sign * members(eta, batch)[:, sets.rows].swapaxes(0, 1)
                weight = members(weights, batch)[:, sets.rows[0]]
                yield batch, sets, own, np.broadcast_to(weight, (len(batch), weight.shape[1]))


def _log_sums(eta: Floats, chosen: int) -> Floats:
    """At [i, j], the log of the sum of exp(Σ η) over the choices of j rows from row i on."""
    table = np.full((len(eta) + 1, chosen + 1, *eta.shape[1:]), _EMPTY)
    table[:, 0] = 0
    for row in reversed(range(len(eta))):
        table[row, 1:] = np.logaddexp(table[row + 1, 1:], eta[row] + table[row + 1, :-1])
    return table


def _moments(eta: Floats, x: Floats, chosen: int) -> Iterator[tuple[Floats, Floats]]:
    """For each row in turn, with Y for being chosen: E[Y], and E[Y Σ Y'x'] over the rows before it."""
    later = _log_sums(eta, chosen)
    # By the number j chosen among the rows so far: the log sum over those choices, and their mean Σ x.
    log_sum = np.full((chosen, *eta.shape[1:]), _EMPTY)
    log_sum[0] = 0
    mean = np.zeros((*log_sum.shape, x.shape[2]))
    for row in range(len(eta)):
        joint = np.exp(log_sum + eta[row] + later[row + 1, chosen - 1 :: -1] - later[0, chosen])
        yield joint.sum(axis=0), np.einsum("jbs,jbsp->bsp", joint, mean)
        with_row = log_sum[:-1] + eta[row]
        log_sum[1:] = np.logaddexp(log_sum[1:], with_row)
        mean[1:] += np.exp(with_row - log_sum[1:])[..., None] * (mean[:-1] + x[row] - mean[1:])
