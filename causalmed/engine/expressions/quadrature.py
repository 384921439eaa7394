"""Weighted sums and polynomial interpolation, with their derivatives. Nodes lie along an array's first axis."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.tracing import record, untraced

#: How many numbers one array of nodes by rows may hold.
MOST_CELLS = 2**18


def with_axes(stacked: Floats, count: int) -> Floats:
    """With axes of length 1 after the first, to make `count` in all."""
    if stacked.ndim >= count:
        return stacked
    return stacked.reshape(len(stacked), *(1,) * (count - stacked.ndim), *stacked.shape[1:])


def stack(arrays: Sequence[Floats]) -> Floats:
    """Arrays that broadcast against each other, along a new first axis."""
    shapes = {np.shape(array) for array in arrays}
    return np.stack(arrays if len(shapes) == 1 else np.broadcast_arrays(*arrays))


def weighted_sum(weights: Floats, values: Floats) -> Floats:
    """Σ weights × values over the first axis of each."""
    weights = with_axes(weights, values.ndim)
    w, v = untraced(weights), untraced(values)
    if w.size == len(w) == len(v):
        total = (w.ravel() @ v.reshape(len(v), -1)).reshape(v.shape[1:])
    else:
        total = np.einsum("j...,j...->...", w, v)
    return record(total, (weights, lambda gradient: gradient * v), (values, lambda gradient: gradient * w))


def chebyshev_polynomials(x: Floats, count: int) -> Floats:
    """The first `count` of them at x, which is (..., points) and within ±1. The result is (..., count, points)."""
    plain = untraced(x)
    values = np.empty((count, *plain.shape))
    values[0], values[1], twice = 1, plain, 2 * plain
    for k in range(2, count):
        np.multiply(twice, values[k - 1], out=values[k])
        values[k] -= values[k - 2]
    values = np.moveaxis(values, 0, -2)
    return record(values, (x, lambda g: np.einsum("...kr,...kr->...r", g, _differentiation(count) @ values)))


@cache
def chebyshev_nodes(count: int) -> tuple[Floats, Floats]:
    """The nodes, and the matrix that takes a function's values there to its Chebyshev coefficients."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    transform = np.cos(np.outer(angles, np.arange(count))) * 2 / count
    transform[:, 0] /= 2
    return np.cos(angles), transform


@cache
def _differentiation(count: int) -> Floats:
    """Each polynomial's derivative, in terms of the polynomials."""
    degree, lower = np.ogrid[:count, :count]
    return np.where((lower < degree) & ((degree - lower) % 2 == 1), np.where(lower == 0, 1.0, 2.0) * degree, 0)
