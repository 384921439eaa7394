"""X'WX for a batch of weights."""

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.core.caching import cached_property
from causalmed.models.matrices import Matrix, SparseMatrix

_MOST_PRODUCTS = 2**23
# The cells of the design that stay in a core's cache while they are multiplied.
_STRETCH = 2**16
_WIDE = 24


class Gram:
    def __init__(self, x: Matrix) -> None:
        self.x = x
        rows, size = x.shape
        self._tabulated = isinstance(x, np.ndarray) and rows * size * (size + 1) // 2 <= _MOST_PRODUCTS

    @cached_property
    def _products(self) -> tuple[Floats, Positions]:
        """Every product of two columns, and where each cell of the matrix finds its own."""
        columns = np.asarray(self.x).T
        first, second = np.triu_indices(len(columns))
        position = np.empty((self.x.shape[1],) * 2, dtype=np.intp)
        position[first, second] = position[second, first] = np.arange(len(first))
        return (columns[first] * columns[second]).T, position

    @cached_property
    def _single_products(self) -> Floats:
        return self._products[0].astype(np.float32)

    def __call__(self, weights: Floats, *, single_precision: bool = False) -> Floats:
        """A `single_precision` result is good to seven digits, and takes half the time."""
        if len(weights) > 1 and self._tabulated:
            # The whole batch from one matrix product.
            products, position = self._products
            sums = weights.astype(np.float32) @ self._single_products if single_precision else weights @ products
            return sums[:, position]
        if single_precision and isinstance(self.x, np.ndarray) and self.x.shape[1] > _WIDE and weights.min() >= 0:
            return np.stack([self._of_resample(row) for row in weights])
        return np.stack([self._single(row) for row in weights])

    @cached_property
    def _single_rows(self) -> Floats:
        return np.ascontiguousarray(self.x, np.float32)

    def _of_resample(self, weights: Floats) -> Floats:
        """In single precision, and without the third of the rows that a resample leaves out."""
        scaled = self._single_rows[drawn := np.flatnonzero(weights)]
        scaled *= np.sqrt(weights[drawn], dtype=np.float32)[:, None]
        return np.asarray(scaled.T @ scaled, float)

    def _single(self, weights: Floats) -> Floats:
        if isinstance(self.x, SparseMatrix):
            return self.x.gram(weights)
        rows, size = self.x.shape
        total, length = np.zeros((size, size)), max(_STRETCH // max(size, 1), 1024)
        # A matrix times itself is half the work.
        halved = size > _WIDE and bool((weights >= 0).all())
        for start in range(0, rows, length):
            x, w = self.x[start : start + length], weights[start : start + length]
            if halved:
                scaled = x.T * np.sqrt(w)
                total += scaled @ scaled.T
            else:
                total += (x.T * w) @ x
        return total
