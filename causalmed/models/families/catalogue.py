"""The families that a node may name."""

from causalmed.core.arguments import guided
from causalmed.core.registry import Registry
from causalmed.models.families.base import Family
from causalmed.models.families.binary import Logistic, Loglinear, Probit
from causalmed.models.families.categorical import Multinomial, Ordinal
from causalmed.models.families.continuous import Gamma, Linear, Lognormal
from causalmed.models.families.counts import NegativeBinomial, Poisson, Quasipoisson
from causalmed.models.families.learners import learner_family
from causalmed.models.families.shares import Binomial, Fractional
from causalmed.models.families.survival import Aalen, Cox, Exponential, Weibull
from causalmed.models.families.variants import as_declared, implied_family
from causalmed.models.families.zeros import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from causalmed_graphs.errors import GraphError, suggest
from causalmed_graphs.nodes import ModelledNode, Node

_BUILT_IN = (
    *(Linear, Logistic, Probit, Loglinear, Poisson, Quasipoisson, NegativeBinomial, Gamma),
    *(Lognormal, Fractional, Binomial, ZeroInflatedPoisson, ZeroInflatedNegativeBinomial),
    *(Multinomial, Ordinal, Cox, Exponential, Weibull, Aalen),
)
# What other software calls them.
_OTHER_NAMES = {"gaussian": "linear", "normal": "linear", "binary": "logistic"}

FAMILIES: Registry[Family] = Registry("causalmed.families", Family, lambda: (make() for make in _BUILT_IN))


def family_named(name: str, node: str = "") -> Family:
    name = name if name in FAMILIES.plugins else name.strip().casefold()
    if name not in FAMILIES.plugins:
        owner = f" of {node!r}" if node else ""
        nearest = suggest(_OTHER_NAMES.get(name, name), FAMILIES.plugins)
        raise GraphError(f"The family {name!r}{owner} is unknown. {nearest}")
    return FAMILIES.plugins[name]


def family_of(node: Node) -> Family | None:
    """The family that a node declares, in the variant that its other fields call for."""
    if not isinstance(node, ModelledNode):
        name = getattr(node, "family", None)
        return None if name is None else family_named(name, node.name)
    declared = implied_family(node) if node.family is None else node.family
    if declared is None:
        return None
    if isinstance(declared, str):
        return as_declared(family_named(declared, node.name), node)
    if node.offset:
        raise GraphError(f"{node.name!r} has an `offset`, which a learner cannot take. Declare it as a confounder.")
    return as_declared(learner_family(declared, node.name), node)


def mean_family(family: Family) -> Family:
    """A family with the same link whose fit needs only a mean, and so takes fractional responses."""
    if (family.kind == "binary" and family.estimator is None) or type(family) is Gamma:
        return family
    if family.mean_needs_shape and family.link == "log":
        return family_named("quasipoisson")
    return family_named({"identity": "linear", "log": "poisson", "logit": "logistic", "probit": "probit"}[family.link])


@guided
def register_family(family: Family | type[Family], *, replace: bool = False) -> None:
    """Make a family available by its name for the rest of this process.

    Args:
        family: A subclass of `causalmed.extend.Family`, or an instance of one.
        replace: Whether it may take the name of a family that is already registered.
    """
    FAMILIES.register(family, replace=replace)
