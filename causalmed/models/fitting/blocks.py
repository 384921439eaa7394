"""A likelihood of very many rows, summed over blocks of them, so that no array has a cell for each row and column."""

from collections.abc import Iterator

import numpy as np

from causalmed.core.arrays import Array, among, row_blocks
from causalmed.models.fitting.likelihood import Likelihood
from causalmed.models.fitting.newton import Equations
from causalmed.models.matrices import BlockMatrix

# With fewer rows than this, a pass over all of them at once is as quick.
_MANY_ROWS = 2**18


def in_blocks(whole: Likelihood) -> Equations:
    """The same equations, by blocks if they have very many rows."""
    is_large = len(whole.x) > _MANY_ROWS or any(isinstance(matrix, BlockMatrix) for matrix in whole.matrices)
    return Blockwise(whole) if is_large else whole


class Blockwise(Equations):
    def __init__(self, whole: Likelihood) -> None:
        self.whole, self.quadratic = whole, whole.quadratic

    @property
    def start(self) -> Array:
        return self.whole.start

    def _parts(self) -> Iterator[tuple[slice, Likelihood]]:
        return ((rows, self.whole.part(rows)) for rows in row_blocks(*self.whole.x.shape))

    def derivatives(self, params: Array, weights: Array, response: Array | None) -> tuple[Array, Array]:
        found = (part.derivatives(params, weights[:, rows], _among(response, rows)) for rows, part in self._parts())
        gradient, information = next(found)
        for more_gradient, more_information in found:
            gradient, information = gradient + more_gradient, information + more_information
        return gradient, information

    def objective(self, params: Array, weights: Array, response: Array | None) -> Array:
        found = [part.objective(params, weights[:, rows], _among(response, rows)) for rows, part in self._parts()]
        return np.sum(found, axis=0)

    def expected_information(self, params: Array, weights: Array) -> Array:
        return np.asarray(sum(part.expected_information(params, weights[:, rows]) for rows, part in self._parts()))

    def scores(self, params: Array, weights: Array) -> Array:
        return self.scores_along(params, weights, np.eye(params.shape[1]))

    def scores_along(self, params: Array, weights: Array, directions: Array) -> Array:
        found = np.empty((len(self.whole.x), directions.shape[1]), order="F")
        for rows, part in self._parts():
            found[rows] = part.scores_along(params, weights[:, rows], directions)
        return found


def _among(response: Array | None, rows: slice) -> Array | None:
    return None if response is None else among(response, rows)
