"""A competing event that is common: about 40% have it by the horizon."""

import numpy as np

import causalmed as cm
from tests.simulations import samples, worlds
from tests.simulations.settings import LINEAR, TWO_WAY, Setting
from tests.simulations.truth import Estimand, PathEffects

HORIZON = 2.5

ONCE = worlds.BINARY.but(
    y=lambda v, r: worlds.weibull(r, -2.2 + 0.3 * v.a + 0.7 * v.m + 0.3 * v.c1),
    d=lambda v, r: r.standard_exponential(v.n) / np.exp(-1.7 + 0.2 * v.a + 0.6 * v.m - 0.3 * v.c2),
    lost=lambda v, r: np.where(v.y < v.d, np.maximum(HORIZON - v.y, 0), 0),
)


def _first_time(v, r, log_hazard):
    """With a mediator that is measured again at time 1."""
    early, late = (r.standard_exponential(v.n) / np.exp(log_hazard(m)) for m in (v.m0, v.m1))
    return np.where(early < 1, early, 1 + late)


TWICE = worlds.BASELINE.but(
    **dict.fromkeys(("a_y", "a_m", "a_d"), lambda v, r: v.a),
    m0=lambda v, r: worlds.coin(r, -0.6 + 1.2 * v.a_m + 0.3 * v.c1),
    m1=lambda v, r: worlds.coin(r, -1 + v.m0 + v.a_m + 0.3 * v.c1),
    d=lambda v, r: _first_time(v, r, lambda m: -2 + 0.3 * v.a_d + 0.9 * m),
    y=lambda v, r: _first_time(v, r, lambda m: -2.3 + 0.3 * v.a_y + 0.7 * m + 0.3 * v.c1),
)


def _competing_around_illness(v, r):
    """Its hazard is constant before the illness at time m, and higher after it."""
    before = r.standard_exponential(v.n) / np.exp(-1.8 - 0.2 * v.a + 0.3 * v.c2)
    after = v.m + r.standard_exponential(v.n) / np.exp(-1.2 + 0.3 * v.a - 0.2 * v.c1)
    return np.where(before < v.m, before, after)


ILLNESS = worlds.ILLNESS_DEATH.but(d=_competing_around_illness, first=lambda v, r: (v.y < v.d) & (v.y <= HORIZON))


def observed(world, n, rng):
    """The status is 0 for censoring, 1 for the competing event and 2 for the outcome."""
    people = samples.at_random(world, n, rng)
    ends = np.array([rng.uniform(1, 8, n), people.d, people.y])
    people = people.assign(y=ends.min(axis=0), status=ends.argmin(axis=0))
    return people.assign(m1=people.m1.where(people.y > 1)) if "m1" in people else people


def observed_with_illness(world, n, rng):
    people = observed(world, n, rng)
    return people.assign(m=np.minimum(people.m, people.y), ill=people.m < people.y)


def _study(mediator):
    outcome = cm.Outcome("y", family="coxph", event="status", interaction=False)
    return cm.Study(*LINEAR.study.nodes[:3], mediator, cm.CompetingEvent("status", level=1), outcome)


_ORDINARY = _study(cm.Mediator("m", family="logistic", control=1))

SETTINGS = [
    Setting(
        "competing-incidence",
        "logistic M, cumulative incidence",
        ONCE,
        _ORDINARY,
        Estimand(TWO_WAY, outcome="lost", measure=lambda lost: lost > 0),
        {"horizon": HORIZON},
        observed,
    ),
    Setting(
        "competing-time-lost",
        "logistic M, time lost",
        ONCE,
        _ORDINARY,
        Estimand(TWO_WAY, outcome="lost"),
        {"horizon": HORIZON, "measure": "time_lost"},
        observed,
    ),
    Setting(
        "competing-multistate",
        "Cox M, cumulative incidence",
        ILLNESS,
        _study(cm.Mediator("m", family="coxph", event="ill")),
        Estimand(("rd", "sd", "te"), outcome="first"),
        {"horizon": HORIZON, "approach": "multistate"},
        observed_with_illness,
    ),
    Setting(
        "competing-longitudinal",
        "logistic M at 2 visits, cumulative incidence",
        TWICE,
        _study(cm.Mediator("m", family="logistic", visits=[0, 1], columns=["m0", "m1"])),
        PathEffects(summary=lambda people: worlds.incidence(people, HORIZON)),
        {"horizon": HORIZON, "approach": "longitudinal"},
        observed,
    ),
]
