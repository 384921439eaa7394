"""The family from which a column is drawn, where it declares none, or one that is no whole distribution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.models.families.base import Family, Theta
from causalmed.models.families.binary import Loglinear
from causalmed.models.families.catalogue import family_named
from causalmed.models.families.continuous import JointGamma
from causalmed.models.families.shares import Binomial, BinomialShare, Fractional
from causalmed.models.families.zeros import TwoPart
from causalmed.models.variables import Variable

# A number with no family and no more values than this is a score, which takes only those values.
FEW_VALUES = 20
# Drawing a count takes a step for each unit of it.
_LARGEST_COUNT = 1000


class _CappedLoglinear(Loglinear):
    """A fitted risk may be above 1."""

    def probabilities(self, theta: Theta) -> Sequence[Floats]:
        return super().probabilities([np.minimum(theta[0], -1e-3)])


class _FractionalWithEnds(Fractional):
    """A beta distribution has no density at 0 or 1, where the quasi-likelihood stands in."""

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return np.where((y > 0) & (y < 1), super().log_density(y, theta), self.log_likelihood(y, theta) / theta[1])


def drawn_as(variable: Variable, values: Floats, *, as_categories: bool = False) -> Variable:
    """The variable with the family to draw it from. A number that takes only its known values has them as levels."""
    family, levels = variable.family, variable.levels
    if family is not None and family.estimator is None:
        return replace(variable, family=_whole(family, values))
    if levels is None and family is None:
        distinct = np.unique(values[~np.isnan(values)])
        levels = tuple(distinct.tolist()) if as_categories or len(distinct) <= FEW_VALUES else None
    if levels is None:
        return replace(variable, family=family_named("linear"))
    unordered = as_categories or variable.levels is not None
    name = "logistic" if len(levels) == 2 else "multinomial" if unordered else "ordinal"
    return replace(variable, levels=levels, family=family_named(name))


def _whole(family: Family, values: Floats) -> Family:
    match family:
        case Loglinear():
            return _CappedLoglinear()
        case Fractional():
            return _FractionalWithEnds()
        case BinomialShare():
            return Binomial(*family.known)
    if family.kind == "count" and family.link == "log" and np.nanmax(values) > _LARGEST_COUNT:
        return TwoPart(JointGamma()) if (values == 0).any() else JointGamma()
    return family
