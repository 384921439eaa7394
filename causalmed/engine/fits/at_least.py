"""An ordinal outcome's chance of reaching a level."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.expressions.quantities import Computed, Quantity, Scope
from causalmed.engine.fits.targets import Target
from causalmed.models.families.base import Family, Theta


@dataclass(frozen=True)
class AtLeast(Target):
    """The probability of the level with this code, or of a higher one."""

    family: Family
    code: int
    template = "P[{} reaches its level{}]"
    ceiling = 1.0

    def __call__(self, theta: Theta, scope: Scope) -> Array:
        return reduce(np.add, self.family.probabilities(theta)[self.code :])


def reaches(codes: Quantity, code: float) -> Quantity:
    """1 in the rows that are at this level or a higher one, and 0 elsewhere."""
    return Computed(_at_least, (codes, code), "[{} ≥ {}]")


def _at_least(codes: Array, code: Array) -> Array:
    return np.asarray(codes >= code, dtype=float)
