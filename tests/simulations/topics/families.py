"""The families for skewed, bounded and zero-inflated values, as mediators of a logistic outcome and as outcomes."""

from tests.models.families import worlds
from tests.simulations.settings import TWO_WAY, Setting
from tests.simulations.truth import Estimand

MEDIATORS = ("lognormal", "variance", "observed", "two-part-lognormal", "two-part-gamma", "fractional", "binomial")
MEDIATORS += ("zip", "zinb")
OUTCOMES = ("lognormal", "two-part-gamma", "fractional", "binomial", "zip")

SETTINGS = [
    Setting(f"mediator-{kind}", "logistic Y", *worlds.as_mediator(kind), Estimand(TWO_WAY)) for kind in MEDIATORS
] + [
    Setting(f"outcome-{kind}", "linear M", *worlds.as_outcome(kind), Estimand(TWO_WAY, outcome="value"))
    for kind in OUTCOMES
]
