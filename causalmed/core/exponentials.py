"""The exponential function, which is most of a replicate's arithmetic and is three times as quick in single precision.

Seven digits in each row leave a replicate right to about a millionth of its standard error. Estimates and their
derivatives always have full precision.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from causalmed.core.arrays import Floats

# Rounding errors average out only over many cells, and single precision overflows beyond e^88.
_FEWEST_CELLS, _LARGEST_EXPONENT = 4096, 30

_allowed: ContextVar[bool] = ContextVar("single precision", default=False)


@contextmanager
def single_precision(*, allowed: bool = True) -> Iterator[None]:
    """Let `exp` work to seven digits, in this thread."""
    token = _allowed.set(allowed)
    try:
        yield
    finally:
        _allowed.reset(token)


def shortened(exponent: Floats) -> Floats:
    """The exponent in single precision, if that is allowed and safe. Otherwise it is returned as it is."""
    if not (_allowed.get() and isinstance(exponent, np.ndarray) and exponent.size >= _FEWEST_CELLS):
        return exponent
    short = exponent.astype(np.float32)
    return short if short.min() > -_LARGEST_EXPONENT and short.max() < _LARGEST_EXPONENT else exponent


def exp(exponent: Floats) -> Floats:
    """A new array, in double precision however it was computed."""
    short = shortened(exponent)
    return np.exp(exponent) if short is exponent else np.exp(short, out=short).astype(float)
