"""Proportions, learners, and the cases in which an approach's own working models are hardest to get right."""

from dataclasses import replace

from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import causalmed as cm
from tests.simulations import worlds
from tests.simulations.settings import LINEAR, LOGISTIC, TWO_WAY, Setting, bootstrap, study
from tests.simulations.truth import PEOPLE, Estimand


class Proportions(Estimand):
    """The proportion mediated, and the proportion eliminated."""

    def truth(self, world, people=PEOPLE):
        effects, null = Estimand.truth(self, world, people), int(self.scale != "additive")
        excess = effects["te"] - null
        shares = {"pm": (effects["te"] - effects["pnde"]) / excess}
        return shares if null else shares | {"pe": (effects["te"] - effects["cde"]) / excess}


# The total effect is about three standard errors from the null.
WEAK = worlds.LINEAR.but(y=lambda v, r: worlds.normal(r, 0.1 * v.a + 0.2 * v.m + 0.4 * v.c1 - 0.3 * v.c2))
UNEQUAL = worlds.ADDITIVE.but(m=lambda v, r: worlds.normal(r, 0.5 * v.a + 0.3 * v.c1 + 0.3 * v.c2, 1 + 0.5 * v.a))
CURVED = worlds.BINARY.but(y=lambda v, r: worlds.normal(r, 0.4 * v.a + 0.6 * v.m + 0.3 * v.m * v.c1 + 0.4 * v.c1**2))


def _quadratic(estimator):
    return make_pipeline(PolynomialFeatures(2, include_bias=False), estimator)


_weak = replace(LINEAR, world=WEAK, estimand=Proportions())
_unequal = study("linear", "linear", interaction=False)

SETTINGS = [
    replace(LINEAR, estimand=Proportions()).variant("proportions-linear", "linear M and Y"),
    replace(LOGISTIC, estimand=Proportions(scale="odds")).variant("proportions-odds", "linear M, logistic Y"),
    _weak.variant("proportions-weak", "total effect 3 standard errors from the null"),
    _weak.variant("proportions-weak-bootstrap", "the same, with the bootstrap", inference=bootstrap()),
    Setting(
        "multiply_robust-post",
        "logistic L and M, linear Y",
        worlds.POST_CONFOUNDED,
        study("logistic", "linear", cm.PostConfounder("l", family="logistic")),
        Estimand(("cde", "pnde", "tnie", "ate"), draw="conditional"),
        {"approach": "multiply_robust"},
    ),
    Setting(
        "multiply_robust-learners",
        "cross-fitted quadratic learners, curved Y",
        CURVED,
        study(LogisticRegression(), _quadratic(LinearRegression())),
        Estimand(TWO_WAY),
        {"approach": "multiply_robust", "folds": 3},
    ),
    Setting(
        "iorw-unequal",
        "the exposure changes M's variance, as declared",
        UNEQUAL,
        _unequal.replace(cm.Mediator("m", family="linear", variance="a")),
        Estimand(TWO_WAY),
        {"approach": "iorw"},
    ),
]
