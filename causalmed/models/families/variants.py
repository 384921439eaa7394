"""How a family changes with a node's `variance`, `residuals`, `zero`, `trials` and levels, and for imputation."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.models.families.base import Family, Theta
from causalmed.models.families.binary import Loglinear
from causalmed.models.families.continuous import Gamma, JointGamma, Linear, Lognormal, LogVariance
from causalmed.models.families.errors import NormalErrors
from causalmed.models.families.learners import Classifier
from causalmed.models.families.shares import Binomial, BinomialShare, Fractional
from causalmed.models.families.zeros import TwoPart
from causalmed_graphs.errors import GraphError
from causalmed_graphs.nodes import ModelledNode, Outcome

#: The submodels whose formula is a field of the node, and the families that have each.
SUBMODEL_FIELDS = {"variance": "'linear' or 'lognormal'", "zero": "'zip', 'zinb', 'lognormal' or 'gamma'"}
# Drawing a count takes a step for each unit of it.
_LARGEST_COUNT = 1000


def implied_family(node: ModelledNode) -> str | None:
    """The family that the fields of a node with no `family` call for."""
    if node.zero is not None:
        raise GraphError(f"{node.name!r} has `zero` terms, so it needs a family: {SUBMODEL_FIELDS['zero']}.")
    if node.trials is not None:
        return "binomial"
    if isinstance(node, Outcome) and node.at_least is not None:
        return "ordinal"
    return "linear" if node.variance is not None or node.residuals == "observed" else None


def as_declared(family: Family, node: ModelledNode) -> Family:
    """The variant of the family that has all the parts that the node declares."""
    varies, observed = node.variance is not None, node.residuals == "observed"
    if (varies or observed) and type(family) in (Linear, Lognormal):
        variant = LogVariance if type(family) is Linear else Lognormal
        family = variant(varies=varies, observed=observed)
    if node.zero is not None and type(family) in (Gamma, Lognormal):
        family = TwoPart(JointGamma() if type(family) is Gamma else family)
    has = f"{node.name!r} has the family {family}"
    for field, families in SUBMODEL_FIELDS.items():
        if getattr(node, field) is not None and field not in family.submodels:
            raise GraphError(f"{has}, which takes no `{field}`. Remove it, or use {families}.")
    if observed and not family.observed_residuals:
        raise GraphError(f"{has}, which takes no `residuals`. Remove it, or use {SUBMODEL_FIELDS['variance']}.")
    if type(family) is not Binomial:
        if node.trials is not None:
            raise GraphError(f"{has}, which takes no `trials`. Remove it, or use 'binomial'.")
        return family
    if node.trials is None:
        raise GraphError(
            f"{has}, so it needs `trials`: a column or a number. For a node with two values, use 'logistic'."
        )
    return BinomialShare(node.trials) if isinstance(node, Outcome) else Binomial(node.trials)


def with_errors(family: Family, errors: NormalErrors) -> Family:
    """A copy of a family that has observed residuals, which draws from these errors."""
    bound = copy(family)
    if isinstance(bound, TwoPart):
        bound.rest = with_errors(bound.rest, errors)
    elif isinstance(bound, LogVariance):
        bound.errors = errors
    return bound


def with_levels(family: Family, levels: int) -> Family:
    """The family of a node with so many levels. Only they show a classifier to be binary."""
    return family.with_levels(levels) if isinstance(family, Classifier) else family


class _CappedLoglinear(Loglinear):
    """A fitted risk may be above 1."""

    def probabilities(self, theta: Theta) -> Sequence[Floats]:
        return super().probabilities([np.minimum(theta[0], -1e-3)])


class _FractionalWithEnds(Fractional):
    """A beta distribution has no density at 0 or 1, where the quasi-likelihood stands in."""

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return np.where((y > 0) & (y < 1), super().log_density(y, theta), self.log_likelihood(y, theta) / theta[1])


def for_imputation(family: Family, values: Floats) -> Family:
    """The whole distribution from which to draw the unseen values of a node that has these."""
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
