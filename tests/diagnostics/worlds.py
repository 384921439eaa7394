"""Studies whose ordinary declaration misses something, and studies whose models are right."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import causalmed as cm
from tests.simulations import samples, worlds
from tests.simulations.settings import study
from tests.simulations.truth import Estimand, World
from tests.simulations.worlds import ADDITIVE, coin, normal


class Case(NamedTuple):
    world: World
    study: cm.Study
    #: The node that a warning must name. None if no warning is due.
    blamed: str | None = None
    options: dict = {}
    sample: samples.Sampler = samples.at_random

    def table(self, rows, seed):
        return self.sample(self.world, rows, np.random.default_rng([rows, seed]))

    def truth(self):
        return pd.Series(Estimand(("pnde", "tnie")).truth(self.world, 1_000_000))


def analyse(study, data, **options):
    """The result, and the text of each ModelWarning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = study.estimate(data, **{"approach": "regression", "scale": "additive", **options})
    return result, [str(each.message) for each in caught if each.category is cm.ModelWarning]


def binary(intercept, slope):
    return lambda v, r: coin(r, intercept + 0.3 * v.a + slope * v.m + 0.2 * v.c1)


def skewed(v, r):
    return 0.8 * v.a + 0.2 * v.c1 + r.lognormal(0, 1.1, v.n) - 1.8


def count_mean(v):
    return np.exp(0.6 + 0.7 * v.a + 0.2 * v.c1)


LINEAR, LOGISTIC, COUNT = study("linear", "linear"), study("linear", "logistic"), study("poisson", "logistic")
SITES = ADDITIVE.but(
    c2=lambda v, r: r.integers(1, 6, v.n),
    a=lambda v, r: coin(r, -0.8 + 1.6 * (v.c2 % 2)),
    y=lambda v, r: normal(r, 0.5 * v.m + v.c2 % 2),
)

WRONG = {
    "A skewed mediator": Case(ADDITIVE.but(m=skewed, y=binary(0, 1)), LOGISTIC, "m"),
    "The exposure changes the mediator's spread": Case(
        ADDITIVE.but(m=lambda v, r: normal(r, 0.3 * v.c1, 1 + v.a), y=lambda v, r: normal(r, 0.5 * v.a + 0.5 * v.m**2)),
        study("linear", "linear", formula="a + m + I(m^2) + c1 + c2"),
        "m",
    ),
    "An overdispersed count": Case(
        ADDITIVE.but(m=lambda v, r: r.negative_binomial(0.6, 0.6 / (0.6 + count_mean(v))), y=binary(-1, 0.5)),
        COUNT,
        "m",
    ),
    "A count with too many zeros": Case(
        ADDITIVE.but(m=lambda v, r: (r.random(v.n) < 0.5) * r.poisson(2 * count_mean(v)), y=binary(-1, 0.5)), COUNT, "m"
    ),
    "A mediator that is half zeros": Case(
        ADDITIVE.but(
            m=lambda v, r: (r.random(v.n) < expit(v.a - 0.5)) * np.exp(normal(r, 0.5 * v.a, 1.5)), y=binary(-1.5, 1)
        ),
        LOGISTIC,
        "m",
    ),
    "The outcome follows the mediator's square": Case(
        ADDITIVE.but(m=lambda v, r: normal(r, v.a + 0.3 * v.c1), y=lambda v, r: normal(r, v.m**2 + v.c1)), LINEAR, "y"
    ),
    "A code taken for a number": Case(SITES, LINEAR, "c2"),
    "An interaction that is declared absent": Case(
        ADDITIVE.but(y=lambda v, r: normal(r, 0.4 * v.a + 0.2 * v.m + 0.7 * v.a * v.m + 0.4 * v.c1)),
        study("linear", "linear", interaction=False),
        "y",
    ),
}


def _in_clusters(world, n, rng):
    people = samples.at_random(world, n, rng).assign(cluster=np.arange(n) // 5)
    return people.assign(y=people.y + rng.normal(size=n)[people.cluster])


def diary(rng, people, days, trait=np.zeros_like, slopes=((0, 0), (0, 0))):
    """A trait raises the mediator, and adds this function of itself to the outcome. The two slopes may covary."""
    g = np.repeat(np.arange(people), days)
    c, a, u = rng.normal(size=g.size), rng.integers(2, size=g.size), rng.normal(size=people)[g]
    first, second = rng.multivariate_normal([0.5, 0.4], slopes, people)[g].T
    m = rng.normal(u + first * a + 0.3 * c)
    y = rng.normal(trait(u) + rng.normal(0, 0.5, people)[g] + 0.2 * a + second * m + 0.3 * c)
    return pd.DataFrame({"g": g, "c": c, "a": a, "m": m, "y": y})


RIGHT = {
    "Linear M and Y": Case(worlds.LINEAR, LINEAR),
    "Linear M, logistic Y": Case(worlds.LOGISTIC, LOGISTIC),
    "Poisson M, logistic Y": Case(ADDITIVE.but(m=lambda v, r: r.poisson(count_mean(v)), y=binary(-1, 0.3)), COUNT),
    "Linear M, Cox Y": Case(
        worlds.SURVIVAL, study("linear", "coxph", event="died"), None, {"horizon": 1.5}, samples.censored
    ),
    "The weighting approach": Case(worlds.LOGISTIC, LOGISTIC, None, {"approach": "weighting"}),
    "Sampling weights": Case(worlds.LINEAR, LINEAR.replace(design={"weights": "weight"}), None, {}, samples.survey),
    "Clusters of 5": Case(worlds.LINEAR, LINEAR.replace(design={"cluster": "cluster"}), None, {}, _in_clusters),
    "Diaries of 5 days": Case(
        worlds.LINEAR,
        cm.Study(cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y"), design={"cluster": "g"}),
        sample=lambda _, rows, rng: diary(rng, rows // 5, 5),
    ),
    "A lognormal mediator": Case(
        ADDITIVE.but(m=lambda v, r: r.lognormal(0.4 * v.a + 0.2 * v.c1, 1.2)), study("lognormal", "linear")
    ),
    "Skew that cannot matter": Case(ADDITIVE.but(m=skewed), LINEAR),
}
