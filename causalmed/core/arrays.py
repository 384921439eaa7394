"""The shape of the engine's arrays.

A row quantity is (batch, rows) and a parameter vector is (batch, parameters), where the batch runs over
resamples or parameter draws. Either axis has length 1 when nothing varies along it.
"""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: Numbers in either precision, since resamples may be worked in single.
Floats: TypeAlias = NDArray[np.floating]
#: Positions of rows or columns, or the codes of levels.
Positions: TypeAlias = NDArray[np.integer]
Mask: TypeAlias = NDArray[np.bool_]
#: An array of any of these kinds, or of a user's own values.
Array: TypeAlias = NDArray[Any]

# The cells of one (batch, rows) array: enough to outweigh the interpreter, and few enough to stay in the cache.
_BLOCK_CELLS = 2**17
# The fewest and the most rows in a block of a matrix.
_BLOCK_ROWS = 2**12, 2**15


def block_size(rows: int) -> int:
    """How many members of a batch to solve together."""
    return min(max(_BLOCK_CELLS // rows, 1), 250)


def weighted_mean(values: Floats, weights: Floats) -> Floats:
    """The mean over rows, as (batch, 1)."""
    if values.shape[-1] == 1:
        return values
    total = np.vecdot(values, weights)[..., None]
    return total / weights.sum(axis=-1, keepdims=True)


def effective_size(weights: Floats) -> float:
    """Kish's: how many equally weighted rows would give a mean as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def members(batch: Floats, chosen: Positions) -> Floats:
    """Some members of a batch. What the whole batch shares is returned as it is."""
    return batch if len(batch) in (1, len(chosen)) else batch[chosen]


def among(values: Floats, rows: slice) -> Floats:
    """Some rows of a row quantity. What all rows share is returned as it is."""
    return values if values.shape[-1] == 1 else values[..., rows]


def slices(lengths: Iterable[int]) -> list[slice]:
    """Where each of some parts stands when they are laid end to end."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def triangular(matrices: Floats) -> Floats:
    """R of each matrix's QR decomposition."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def narrowest_factors(matrix: Floats) -> tuple[Floats, Floats]:
    """The matrix as left @ right, through whichever are fewer: its rows or its columns that are not all 0."""
    rows, columns = matrix.any(axis=1), matrix.any(axis=0)
    if rows.sum() < columns.sum():
        return np.eye(matrix.shape[0])[:, rows], matrix[rows]
    return matrix[:, columns], np.eye(matrix.shape[1])[columns]


def square_root(covariance: Floats, negligible: float = 1e-12) -> Floats:
    """Rows d_k with covariance = Σ d_k d_k', leaving out directions that do not vary."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    varies = values > negligible
    return (vectors[:, varies] * np.sqrt(values[varies])).T * scale


def row_blocks(rows: int, columns: int) -> list[slice]:
    """Stretches of a matrix's rows that stay in the cache while they are worked on."""
    length = int(np.clip(2 * _BLOCK_CELLS // max(columns, 1), *_BLOCK_ROWS))
    return [slice(start, min(start + length, rows)) for start in range(0, rows, length)]


def of_length_one(columns: Floats) -> Floats:
    """Each column over its length. A column of zeros stays so."""
    return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
