"""Gauss-Jacobi rules for beta distributions whose mean differs from row to row."""

import numpy as np
from numpy.polynomial import chebyshev

from causalmed.core.arrays import Floats
from causalmed.models.families.base import expit


def beta_rule(size: int, log_odds: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, each (size, *log_odds.shape), for betas of mean expit(log_odds) and a + b = precision.

    A rule costs an eigendecomposition, but is smooth in the log odds. So with many rows, it is worked out at a few
    Chebyshev points and interpolated.
    """
    finite = log_odds[np.isfinite(log_odds)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    degree = 12 + int(4 * (high - low))
    if log_odds.shape[-1] < 4 * degree or low == high:
        return _gauss_jacobi(size, log_odds, precision)
    middle, half = (high + low) / 2, (high - low) / 2
    points = chebyshev.chebpts1(degree + 1)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, degree))
    polynomials = chebyshev.chebvander((log_odds - middle) / half, degree)
    # (2 × size, batch, points), and then (..., batch, 2 × size, rows).
    tabulated = np.concatenate(_gauss_jacobi(size, middle + half * points[None], precision))
    values = np.moveaxis((tabulated @ to_coefficients.T).swapaxes(0, 1) @ polynomials.mT, -2, 0)
    return np.clip(values[:size], 1e-300, 1 - 1e-16), values[size:]


def _gauss_jacobi(size: int, log_odds: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """By Golub and Welsch's method, from the continued fraction of the beta distribution's moments."""
    a, total = (each[..., None] for each in np.broadcast_arrays(precision * expit(log_odds), precision))
    k = np.arange(1, size)
    odd = np.concatenate([a / total, (a + k) * (total + k - 1) / ((total + 2 * k - 1) * (total + 2 * k))], axis=-1)
    even = k * (total - a + k - 1) / ((total + 2 * k - 2) * (total + 2 * k - 1))
    matrix = np.zeros((*a.shape[:-1], size, size))
    matrix[..., np.arange(size), np.arange(size)] = odd
    matrix[..., k, k] += even
    matrix[..., k, k - 1] = np.sqrt(odd[..., :-1] * even)
    failed = ~np.isfinite(matrix).all(axis=(-2, -1))
    matrix[failed] = 0
    nodes, vectors = np.linalg.eigh(matrix)
    nodes[failed] = np.nan
    return np.moveaxis(nodes, -1, 0), np.moveaxis(vectors[..., 0, :] ** 2, -1, 0)
