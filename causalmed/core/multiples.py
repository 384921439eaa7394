"""A sum of many long arrays, each times one number, as a linear predictor over a long history is."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from causalmed.core.arrays import Array
from causalmed.core.tracing import record, untraced

_LONG = 2**12


def is_long(array: Array) -> bool:
    """Whether it holds enough numbers for `sum_of_multiples` to be the quicker way."""
    return array.ndim >= 2 and array.size >= _LONG and untraced(array).dtype == np.float64


def sum_of_multiples(terms: Sequence[tuple[Array, Array]]) -> Array:
    """Σ number × array, with no array in between, and as one operation for derivatives."""
    plain = [(untraced(number).item(), untraced(array)) for number, array in terms]
    total = np.multiply(*plain[0], order="C")
    flat = total.reshape(-1)
    for number, array in plain[1:]:
        blas.daxpy(array.reshape(-1), flat, a=number)
    ways_back = []
    for (traced_number, traced_array), (number, array) in zip(terms, plain, strict=True):
        ways_back.append((traced_array, lambda gradient, number=number: gradient * number))
        ways_back.append((traced_number, lambda gradient, array=array: _dot(gradient, array)))
    return record(total, *ways_back)


def _dot(gradient: Array, array: Array) -> Array:
    return np.reshape(np.vdot(gradient, array), (1, 1))
