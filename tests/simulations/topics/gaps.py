"""Missing values: 5 imputations of 500 rows under each kind of outcome, a detection limit, and dropout."""

from dataclasses import replace

import numpy as np

import causalmed as cm
from tests.simulations import samples, worlds
from tests.simulations.settings import HORIZON, LINEAR, TWO_WAY, Setting, study
from tests.simulations.truth import Estimand

IMPUTE = cm.Impute(imputations=5, iterations=2)
LIMIT = 0


def _mediator_gaps(world, n, rng):
    """30% of the mediator is missing, twice as often where the outcome is high."""
    people = samples.at_random(world, n, rng)
    return people.assign(m=people.m.mask(rng.random(n) < 0.2 + 0.2 * (people.y > people.y.median())))


def _censored_with_gaps(world, n, rng):
    people = samples.censored(world, n, rng)
    return people.assign(m=people.m.mask(rng.random(n) < 0.15 + 0.1 * people.a + 0.15 * people.died))


def _undetected(world, n, rng):
    people = samples.at_random(world, n, rng)
    return people.assign(m=np.maximum(people.m, LIMIT))


def _high_mediators_leave(world, n, rng):
    people = samples.at_random(world, n, rng)
    return people.assign(y=people.y.mask(worlds.coin(rng, people.m - 1.5) > 0))


def _imputed(name, description, world, declared):
    analysis = {"missing": IMPUTE}
    return Setting(name, description, world, declared, Estimand(TWO_WAY), analysis, _mediator_gaps, 500, 300, 300)


_lognormal = worlds.LINEAR.but(y=lambda v, r: np.exp(worlds.normal(r, 0.2 * v.a + 0.6 * v.m + 0.3 * v.c1, 0.7)))
_curved = worlds.LINEAR.but(y=lambda v, r: worlds.normal(r, 0.2 * v.a + 0.6 * v.m**2 + 0.3 * v.c1))
_limited = LINEAR.study.replace(cm.Mediator("m", family="linear", control=1, detection_limit=LIMIT))
_leaving = replace(LINEAR, estimand=Estimand(TWO_WAY), sample=_high_mediators_leave, rerun=1000)

SETTINGS = [
    replace(
        _imputed(
            "imputation-linear", "linear Y; 25% of M and 10% of a confounder missing", worlds.LINEAR, LINEAR.study
        ),
        sample=samples.with_gaps,
    ),
    _imputed("imputation-logistic", "30% of M missing; logistic Y", worlds.LOGISTIC, study("linear", "logistic")),
    _imputed("imputation-poisson", "Poisson Y", worlds.COUNT, study("linear", "poisson")),
    _imputed("imputation-lognormal", "lognormal Y", _lognormal, study("linear", "lognormal")),
    _imputed(
        "imputation-square", "Y curved in M", _curved, study("linear", "linear", formula="a + m + I(m^2) + c1 + c2")
    ),
    replace(
        _imputed("imputation-cox", "Cox Y", worlds.SURVIVAL, study("linear", "coxph", event="died")),
        estimand=Estimand(TWO_WAY, measure=lambda time: time <= HORIZON),
        analysis={"horizon": HORIZON, "missing": IMPUTE},
        sample=_censored_with_gaps,
    ),
    replace(_imputed("detection-limit", "37% of M under its limit", worlds.LINEAR, _limited), sample=_undetected),
    _leaving.variant("dropout-regression", "28% leave before Y, by their M", missing="dropout"),
    _leaving.variant("dropout-weighting", "the same, by weighting", missing="dropout", approach="weighting"),
]
