"""Orthonormal design columns, so that no fit depends on units or origins. Collinearity shows up here."""

from collections.abc import Sequence
from typing import TypeVar, cast

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from causalmed.core.arrays import Floats, row_blocks, triangular
from causalmed.models.matrices import BlockMatrix, Matrix, SparseMatrix, times_by_column
from causalmed_graphs.errors import DataError, listing

M = TypeVar("M", Floats, Matrix)

# While every column keeps this share of its length apart from the earlier ones, Cholesky's factor of x'x is as good
# as a QR decomposition, at a fraction of the time.
_WELL_APART = 1e-3


def whiten(x: M, names: Sequence[str], model: str) -> tuple[M, Floats]:
    """Columns z with z'z = n·I, and the T with z = xT. An intercept stays the first column."""
    rows, size = x.shape
    if rows <= size:
        raise DataError(
            f"The model {model!r} has {size} coefficients but only {rows} rows. Simplify it, or use more data."
        )
    if isinstance(x, SparseMatrix):
        # Whatever stands in the way, the whole matrix either gets round it or names it.
        return _whiten_sparse(x, names) or whiten(np.asarray(x), names, model)
    return cast(tuple[M, Floats], _whiten_dense(x, names, model))


def _whiten_dense(x: Floats | BlockMatrix, names: Sequence[str], model: str) -> tuple[Floats | BlockMatrix, Floats]:
    (rows, size), blocks = x.shape, row_blocks(*x.shape)
    means = x.mean(axis=0)
    if not np.isfinite(means).all():
        column = int(np.argmin(np.isfinite(means)))
        count = sum(np.sum(~np.isfinite(x[block][:, column])) for block in blocks)
        raise DataError(
            f"{names[column]!r} in the model {model!r} is infinite or undefined in {count} "
            "rows, as the log of 0 would be. Change the formula or those values."
        )
    shift = np.append(0, means[1:]) if names[0] == "Intercept" else np.zeros(size)
    centring = np.eye(size)
    centring[0] -= shift
    triangle = _cholesky(np.sum([each.T @ each for each in (x[block] - shift for block in blocks)], axis=0))
    if triangle is None:
        triangle = triangular(np.vstack([triangular(x[block] - shift) for block in blocks]))
    _check_rank(triangle, np.abs(shift) * np.sqrt(rows), names, model)
    inverse = solve_triangular(triangle, np.eye(size), check_finite=False) * np.sqrt(rows)

    def whitened(block: slice) -> Floats:
        return times_by_column(x[block] - shift, inverse)

    return BlockMatrix(whitened, x.shape) if isinstance(x, BlockMatrix) else whitened(slice(None)), centring @ inverse


def _whiten_sparse(x: SparseMatrix, names: Sequence[str]) -> tuple[SparseMatrix, Floats] | None:
    """The dense columns are whitened first, which leaves a well-conditioned problem unless some are collinear."""
    dense = x.dense
    first: Floats = np.zeros((0, 0))
    if width := dense.shape[1]:
        try:
            dense, first = whiten(dense, [names[place] for place in x.basis[:width].argmax(axis=1)], "")
        except DataError:
            return None
    size = x.shape[1]
    partly = SparseMatrix(dense, x.indicators, np.eye(size))
    if (triangle := _cholesky(partly.gram(np.ones(len(x))))) is None:
        return None
    inverse = solve_triangular(triangle, np.eye(size)) * np.sqrt(len(x))
    # The basis of a design's own matrix only puts its columns in order.
    return partly.times(inverse), x.basis.T @ block_diag(first, np.eye(size - width)) @ inverse


def _cholesky(gram: Floats) -> Floats | None:
    """The upper triangle R with R'R = gram; None if rounding would show in it."""
    try:
        triangle = np.linalg.cholesky(gram, upper=True)
    except np.linalg.LinAlgError:
        return None
    return triangle if (triangle.diagonal() > _WELL_APART * np.sqrt(gram.diagonal())).all() else None


def _check_rank(triangle: Floats, removed: Floats, names: Sequence[str], model: str) -> None:
    """`removed` is the length that centring took from each column."""
    lengths = np.linalg.norm(triangle, axis=0)
    for column, name in enumerate(names):
        if lengths[column] <= 1e-13 * removed[column]:
            raise DataError(
                f"{name!r} is constant in the rows of the model {model!r}, so it has no coefficient. Remove it, "
                "merge categories that never occur together, or set interaction=False if it is an interaction."
            )
        if abs(triangle[column, column]) < 1e-8 * lengths[column]:
            shares = solve_triangular(triangle[:column, :column], triangle[:column, column]) * lengths[:column]
            partners = [names[int(k)] for k in np.flatnonzero(np.abs(shares) > 1e-6 * lengths[column])]
            raise DataError(
                f"{name!r} is collinear with {listing(partners)} in the model {model!r}: the data cannot tell "
                "their effects apart. Remove one of them, merge categories that never occur together, or set "
                "interaction=False if it is an interaction."
            )
