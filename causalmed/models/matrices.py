"""Design matrices that are never held whole: those that are mostly zeros, and those with very many rows.

Each multiplies like an array, from either side, and becomes one if NumPy is given it for anything else.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from causalmed.core.arrays import Floats, Positions, row_blocks
from causalmed.core.caching import cached_property


class Operator(ABC):
    __array_priority__ = 100  # So that `array @ operator` comes here.
    ndim = 2
    shape: tuple[int, int]

    @abstractmethod
    def __matmul__(self, right: Floats) -> Floats: ...

    @abstractmethod
    def __rmatmul__(self, left: Floats) -> Floats: ...

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        return self @ np.eye(self.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "Operator":
        return _Transposed(self)

    def swapaxes(self, first: int, second: int) -> "Operator":
        return self.T

    def mean(self, axis: int) -> Floats:
        shares = np.broadcast_to(1 / self.shape[axis], self.shape[axis])
        return self @ shares if axis else shares @ self


class _Transposed(Operator):
    def __init__(self, original: Operator) -> None:
        self._original, self.shape = original, (original.shape[1], original.shape[0])

    def __matmul__(self, right: Floats) -> Floats:
        return self._original.__rmatmul__(np.asarray(right).T).T

    def __rmatmul__(self, left: Floats) -> Floats:
        return np.ascontiguousarray((self._original @ left.T).T)

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        return np.asarray(self._original).T

    @property
    def T(self) -> Operator:
        return self._original


class SparseMatrix(Operator):
    """[dense, indicators] @ basis. The indicators are the columns of categories with many levels."""

    def __init__(self, dense: Floats, indicators: sparse.csr_array, basis: Floats) -> None:
        self.dense, self.indicators, self.basis = dense, indicators, basis
        self.shape = (len(dense), basis.shape[1])

    def __matmul__(self, right: Floats) -> Floats:
        first, second = np.split(self.basis @ right, [self.dense.shape[1]])
        product = self.indicators @ second
        product += self.dense @ first
        return product

    def __rmatmul__(self, left: Floats) -> Floats:
        return np.concatenate([left @ self.dense, (self._by_level @ left.T).T], axis=-1) @ self.basis

    def __getitem__(self, rows: slice | Positions) -> "SparseMatrix":
        return SparseMatrix(self.dense[rows], self.indicators[rows], self.basis)

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        if (np.count_nonzero(self.basis, axis=0) != 1).any():
            return super().__array__()
        # Picking out columns is quicker than a product, and keeps an undefined value to its own.
        picked = np.abs(self.basis).argmax(axis=0)
        columns = np.vstack([self.dense.T, self._by_level.toarray(order="C")])[picked]
        columns *= self.basis.sum(axis=0)[:, None]
        return columns.T

    @cached_property
    def _by_level(self) -> sparse.csc_array:
        return self.indicators.T

    def times(self, matrix: Floats) -> "SparseMatrix":
        return SparseMatrix(self.dense, self.indicators, self.basis @ matrix)

    def gram(self, weights: Floats) -> Floats:
        """X'WX, for one weight a row."""
        weighted = self.dense * weights[:, None]
        cross, (products, pairs) = self._by_level @ weighted, self._pairs
        levels = np.zeros((len(cross), len(cross)))
        levels.flat[pairs] = products @ weights
        return self.basis.T @ np.block([[self.dense.T @ weighted, cross.T], [cross, levels]]) @ self.basis

    @cached_property
    def _pairs(self) -> tuple[sparse.csc_array, Positions]:
        """The products of the indicators that share a row, (pairs, rows), and each pair's cell in their Gram matrix."""
        matrix, counts = self.indicators, np.diff(self.indicators.indptr)
        rows = np.repeat(np.arange(len(counts)), counts**2)
        starts = np.concatenate([[0], np.cumsum(counts**2)])
        first, second = np.divmod(np.arange(len(rows)) - starts[rows], counts[rows]) + matrix.indptr[rows]
        cells = matrix.indices[first].astype(np.intp) * matrix.shape[1] + matrix.indices[second]
        occurs = np.bincount(cells, minlength=1) > 0
        position, pairs = np.cumsum(occurs) - 1, np.flatnonzero(occurs)
        entries = matrix.data[first] * matrix.data[second], position[cells], starts
        return sparse.csc_array(entries, (len(pairs), len(counts))), pairs


class BlockMatrix(Operator):
    """A matrix whose rows are built when they are needed, a block at a time."""

    def __init__(self, build: Callable[[slice], Floats], shape: tuple[int, int]) -> None:
        self._build, self.shape = build, shape

    def __getitem__(self, rows: slice) -> Floats:
        return self._build(rows)

    def __matmul__(self, right: Floats) -> Floats:
        product = np.empty((len(self), *right.shape[1:]), order="F")
        for rows in row_blocks(*self.shape):
            product[rows] = self[rows] @ right
        return product

    def __rmatmul__(self, left: Floats) -> Floats:
        return np.sum([left[..., rows] @ self[rows] for rows in row_blocks(*self.shape)], axis=0)


Matrix: TypeAlias = Floats | SparseMatrix | BlockMatrix


def times_by_column(x: Floats, matrix: Floats) -> Floats:
    """x @ matrix, with each column together in memory, as sums over the rows want it."""
    return (matrix.T @ x.T).T


def without_first_column(x: Matrix) -> Floats | SparseMatrix:
    if isinstance(x, SparseMatrix):
        return SparseMatrix(x.dense, x.indicators, x.basis[:, 1:])
    return np.asarray(x)[:, 1:]
