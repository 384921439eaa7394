"""The family from which a column is drawn, where it declares none, or one that is no whole distribution."""

from dataclasses import replace

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.models.families.catalogue import family_named
from causalmed.models.families.variants import for_imputation
from causalmed.models.variables import Variable

# A number with no family and no more values than this is a score, which takes only those values.
FEW_VALUES = 20


def drawn_as(variable: Variable, values: Floats, *, as_categories: bool = False) -> Variable:
    """The variable with the family to draw it from. A number that takes only its known values has them as levels."""
    family, levels = variable.family, variable.levels
    if family is not None and family.estimator is None:
        return replace(variable, family=for_imputation(family, values))
    if levels is None and family is None:
        distinct = np.unique(values[~np.isnan(values)])
        levels = tuple(distinct.tolist()) if as_categories or len(distinct) <= FEW_VALUES else None
    if levels is None:
        return replace(variable, family=family_named("linear"))
    unordered = as_categories or variable.levels is not None
    name = "logistic" if len(levels) == 2 else "multinomial" if unordered else "ordinal"
    return replace(variable, levels=levels, family=family_named(name))
