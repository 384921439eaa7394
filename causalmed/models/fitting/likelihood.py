"""The equations of any family that has a likelihood."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy

import numpy as np

from causalmed.core.arrays import Floats, among, row_blocks, slices
from causalmed.core.caching import cached_property
from causalmed.models.families.base import Family, FollowUp
from causalmed.models.fitting.gram import Gram
from causalmed.models.fitting.newton import Equations
from causalmed.models.matrices import BlockMatrix, Matrix

# With fewer rows than this, a pass over all of them at once is as quick as one by blocks.
_MANY_ROWS = 2**18


class Likelihood(Equations):
    """The parameters are each linear predictor's coefficients, and then the family's extras."""

    def __init__(
        self,
        family: Family,
        x: Matrix,
        y: Floats | FollowUp,
        offset: Floats | None,
        levels: int,
        submodels: Sequence[Matrix] = (),
        known: Sequence[Floats] = (),
    ) -> None:
        """`submodels` are the columns of each later linear predictor, which are otherwise `x` too.

        The offset belongs to the first linear predictor. `known` holds the values of the family's known parameters.
        """
        self.family = family.for_fit(y, x.shape[1])
        self.x, self.y, self.offset, self.levels, self.known = x, y, offset, levels, known
        self.quadratic = family.normal
        self._predictors = family.predictors(levels)
        #: Each linear predictor's columns.
        self.matrices = [x, *submodels] if submodels else [x] * self._predictors
        self._grams = _grams(self.matrices)
        widths = [matrix.shape[1] for matrix in self.matrices] + [1] * len(family.extras(levels))
        self._places = slices(widths)
        self._is_long = len(x) > _MANY_ROWS or any(isinstance(matrix, BlockMatrix) for matrix in self.matrices)

    @cached_property
    def start(self) -> Floats:
        guess = list(self.family.start(self.y, self.levels))
        if self.offset is not None:
            guess[0] -= self.offset.mean()
        # The columns are orthonormal, so their means project a constant onto them.
        coefficients = [value * matrix.mean(axis=0) for value, matrix in zip(guess, self.matrices, strict=False)]
        return np.concatenate([*coefficients, guess[self._predictors :]])[None]

    def _parts(self) -> Iterator[tuple[slice, "Likelihood"]]:
        """The terms of all rows, or of very many a block at a time, so that no array is as large as the design."""
        if self._is_long:
            yield from ((rows, self._part(rows)) for rows in row_blocks(*self.x.shape))
        else:
            yield slice(None), self

    def _part(self, rows: slice) -> "Likelihood":
        part, taken = copy(self), {gram: gram.x[rows] for gram in set(self._grams)}
        part.matrices = [taken[gram] for gram in self._grams]
        part.x, part._grams = part.matrices[0], _grams(part.matrices)
        part.known = [among(each, rows) for each in self.known]
        part.offset = None if self.offset is None else self.offset[rows]
        if isinstance(y := self.y, FollowUp):
            part.y = FollowUp(y.time[rows], y.event[rows], None if y.entry is None else y.entry[rows])
        else:
            part.y = among(y, rows)
        return part

    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        gradient, information = np.zeros(()), np.zeros(())
        for rows, part in self._parts():
            y, own = part.y if response is None else among(response, rows), weights[:, rows]
            scores, curvatures = self.family.derivatives(y, part._theta(params))
            gradient = gradient + np.hstack([part._total(j, own * score) for j, score in enumerate(scores)])
            information = information + part._assemble(curvatures, own)
        return gradient, information

    def approximate_derivatives(
        self, params: Floats, weights: Floats, response: Floats | None
    ) -> tuple[Floats, Floats]:
        if len(self._places) > 1 or self._is_long:
            return self.derivatives(params, weights, response)
        (score,), information = self.family.derivatives(self.y if response is None else response, self._theta(params))
        return (weights * score) @ self.x, self._grams[0](weights * information[0, 0], single_precision=True)

    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        total = np.zeros(())
        for rows, part in self._parts():
            y, own = part.y if response is None else among(response, rows), weights[:, rows]
            total = total + np.where(own > 0, own * self.family.log_likelihood(y, part._theta(params)), 0).sum(axis=1)
        return total

    def scores(self, params: Floats, weights: Floats) -> Floats:
        whole = np.empty((len(self.x), self._places[-1].stop))
        for rows, part in self._parts():
            for j, score in enumerate(self.family.derivatives(part.y, part._theta(params)).scores):
                np.multiply(score.T, part.matrices[j] if j < self._predictors else 1, out=whole[rows, self._places[j]])
        return whole

    def scores_along(self, params: Floats, weights: Floats, directions: Floats) -> Floats:
        total = np.zeros((directions.shape[1], len(self.x)))
        for rows, part in self._parts():
            for j, score in enumerate(self.family.derivatives(part.y, part._theta(params)).scores):
                along = directions[self._places[j]].T
                total[:, rows] += score * (along @ part.matrices[j].T if j < self._predictors else along)
        return total.T

    def expected_information(self, params: Floats, weights: Floats) -> Floats:
        total = np.zeros(())
        for rows, part in self._parts():
            curvatures = self.family.expected_information(part.y, part._theta(params))
            total = total + part._assemble(curvatures, weights[:, rows])[0]
        return total

    def _theta(self, params: Floats) -> list[Floats]:
        theta = [params[:, place] for place in self._places]
        for j, matrix in enumerate(self.matrices):
            theta[j] = theta[j] @ matrix.T
        if self.offset is not None:
            theta[0] += self.offset
        return [*theta, *self.known]

    def _total(self, j: int, rows: Floats) -> Floats:
        return rows @ self.matrices[j] if j < self._predictors else rows.sum(axis=1, keepdims=True)

    def _block(self, j: int, k: int, rows: Floats) -> Floats:
        """The information between the parameters of two entries of theta, (batch, width of j, width of k)."""
        if k >= self._predictors:
            return self._total(j, rows)[..., None]
        first, second = self.matrices[j], self.matrices[k]
        if first is second:
            return self._grams[j](rows)
        return np.stack([first.T @ (second * each[:, None]) for each in rows])

    def _assemble(self, information: Mapping[tuple[int, int], Floats], weights: Floats) -> Floats:
        blocks = {(j, k): self._block(j, k, weights * rows) for (j, k), rows in information.items()}
        if len(self._places) == 1:
            return blocks[0, 0]
        size = self._places[-1].stop
        whole = np.zeros((max(map(len, blocks.values())), size, size))
        for (j, k), block in blocks.items():
            whole[:, self._places[j], self._places[k]] = block
            whole[:, self._places[k], self._places[j]] = block.mT
        return whole


def _grams(matrices: Sequence[Matrix]) -> list[Gram]:
    """One for each linear predictor. Those that have the same columns share it."""
    distinct = {id(matrix): Gram(matrix) for matrix in matrices}
    return [distinct[id(matrix)] for matrix in matrices]
