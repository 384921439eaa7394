"""Studies whose models are declared rightly, and from whose tables some values can be hidden."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import causalmed as cm


class World(NamedTuple):
    study: cm.Study
    table: pd.DataFrame
    hidden: str = "m"
    options: dict = {}


def study(m=None, y=None, *others, **rest):
    mediator, outcome = cm.Mediator("m", **{"family": "linear"} | (m or {})), {"family": "linear"} | (y or {})
    return cm.Study(cm.Confounder("c"), cm.Exposure("a"), mediator, cm.Outcome("y", **outcome), *others, **rest)


def people(rng, size, m=None, y=None):
    c = rng.normal(size=size)
    t = pd.DataFrame({"c": c, "a": rng.binomial(1, expit(c / 2))})
    t["m"] = (m or rng.normal)(0.8 * t.a + 0.3 * t.c)
    t["y"] = (y or (lambda t: rng.normal(linear(t))))(t)
    return t


def linear(t):
    return 0.2 * t.a + 0.6 * t.m + 0.3 * t.c


def hide(table, rng, *names, chance=0.15):
    return table.assign(**{name: table[name].mask(rng.random(len(table)) < chance) for name in names})


def followed(table, end):
    return table.assign(died=table.y < end, y=np.minimum(table.y, end))


def _outcome(family: str, draw: Callable, hidden="m", **fields):
    def make(rng, size):
        table = people(rng, size, y=lambda t: draw(rng, linear(t)))
        return World(study(y={"family": family, **fields}), table, hidden, {"scale": "additive"})

    return make


def _mediator(family: str, draw: Callable, slope=0.6, **fields):
    def make(rng, size):
        table = people(rng, size, lambda eta: draw(rng, eta), lambda t: rng.normal(0.2 * t.a + slope * t.m + 0.3 * t.c))
        return World(study({"family": family, **fields}), table)

    return make


def _survival(family: str, time: Callable, hidden="m", horizon=1, **fields):
    def make(rng, size):
        table = followed(people(rng, size, y=lambda t: time(rng, t)), rng.uniform(0.5, 4, size))
        declared = study(y={"family": family, "event": "died", **fields})
        return World(declared, table, hidden, {"horizon": horizon, "scale": "additive"})

    return make


def _proportional(rng, t):
    return rng.exponential(2 * np.exp(-linear(t)))


def _early_only(rng, t):
    early = rng.exponential(2 * np.exp(-1.5 * linear(t)))
    return np.where(early < 0.5, early, 0.5 + rng.exponential(2 * np.exp(-0.3 * t.a - 0.45 * t.c)))


def _strata_and_late_entry(rng, size):
    g = rng.binomial(1, 0.5, size)
    t = people(rng, size, y=lambda t: _proportional(rng, t) ** (1 + g)).assign(g=g, entered=rng.uniform(0, 0.1, size))
    fields = {"family": "coxph", "event": "died", "strata": ["g"], "entry": "entered"}
    return World(study(None, fields, cm.Confounder("g")), followed(t[t.y > t.entered], 3), "m g")


def _competing(rng, size):
    t = people(rng, size, y=lambda t: _proportional(rng, t))
    other = rng.exponential(3 * np.exp(0.8 * t.m))
    t = followed(t, np.minimum(other, 3))
    t["other"] = t.y == other
    declared = study(None, {"family": "coxph", "event": "died"}, cm.CompetingEvent("other"))
    return World(declared, t, options={"horizon": 2, "scale": "additive"})


def _event_mediator(rng, size):
    t = people(rng, size)
    onset, before = (rng.exponential(2 * np.exp(-0.5 * t.a - 0.8 * t.c)) for _ in range(2))
    t["y"] = np.where(onset < before, onset + rng.exponential(0.7 * np.exp(-0.5 * t.a - 0.8 * t.c)), before)
    t = followed(t, 3)
    t = t.assign(m=np.minimum(onset, t.y), ill=onset < t.y)
    declared = study({"family": "coxph", "event": "ill"}, {"family": "coxph", "event": "died"})
    return World(declared, t, "c", {"horizon": 2})


def _curve(rng, size):
    table = people(rng, size, y=lambda t: rng.normal(0.2 * t.a + 0.6 * t.m**2 + 0.3 * t.c))
    return World(study(y={"formula": "a * m + I(m^2) + c"}), table)


def _moderator(hidden):
    def make(rng, size):
        table = people(rng, size, y=lambda t: rng.normal(linear(t) + 0.5 * t.c * t.m))
        return World(study(), table, hidden, {"moderator": {"c": [-1, 1]}})

    return make


def _subgroups(hidden):
    def make(rng, size):
        g = rng.binomial(1, 0.5, size)
        table = people(rng, size, y=lambda t: rng.normal(linear(t) + g * t.m, 1 + g)).assign(g=g)
        return World(study(None, None, cm.Confounder("g")), table, hidden, {"by": "g"})

    return make


def _random_slopes(rng, size):
    school = np.arange(size) // 25
    slope, level, other = rng.normal(0, 0.5, (3, school[-1] + 1))[:, school]
    t = people(rng, size).assign(school=school)
    t["m"] += level + slope * t.a
    t["y"] = rng.normal(linear(t) + other + (0.8 * slope + 0.3 * rng.permutation(slope[::25])[school]) * t.m)
    fields = {"random": ["1", "a"]}, {"random": ["1", "m"], "interaction": False}
    return World(study(*fields, design={"cluster": "school"}), t)


def _shared_by_clusters(rng, size):
    school = np.arange(size) // 5
    shared = rng.normal(size=school[-1] + 1)[school]
    table = people(rng, size, lambda eta: rng.normal(eta + shared), lambda t: rng.normal(linear(t) + shared))
    return World(study(design={"cluster": "school"}), table.assign(school=school))


def _sampled(design):
    def make(rng, size):
        t = people(rng, 40 * size, y=lambda t: rng.binomial(1, expit(linear(t) - 5)))
        kept = pd.concat([t[t.y == 1][: size // 2], t[t.y == 0][: size // 2]])
        kept["w"] = np.where(kept.y, t.y.sum() / kept.y.sum(), (1 - t.y).sum() / (1 - kept.y).sum())
        return World(study(y={"family": "logistic"}, design=design), kept)

    return make


def _nearly_fixed(rng, size):
    return World(study(), people(rng, size, y=lambda t: rng.normal(linear(t), 0.05)))


def _visits(rng, size, count=3):
    t, m, a = pd.DataFrame({"c": rng.normal(size=size)}), np.zeros(size), 0
    for visit in range(count):
        t[f"a{visit}"] = a = rng.binomial(1, expit(a - 0.5 * m - 0.3))
        t[f"m{visit}"] = m = rng.normal(0.5 * m + 0.6 * a + 0.3 * t.c)
    when = {"visits": list(range(count))}
    a, m = ({"columns": [f"{name}{visit}" for visit in range(count)], **when} for name in "am")
    return t, [cm.Confounder("c"), cm.Exposure("a", **a), cm.Mediator("m", family="linear", **m)]


def _missed_visits(rng, size):
    t, nodes = _visits(rng, size)
    t["y"] = rng.poisson(np.exp(0.2 * t.a2 + 0.3 * t.m1 + 0.3 * t.m2))
    return World(cm.Study(*nodes, cm.Outcome("y", family="poisson")), t, "m1 a2 m2", {"scale": "additive"})


def _deaths_between_visits(family):
    def make(rng, size):
        t, nodes = _visits(rng, size)
        waits = [rng.exponential(6 * np.exp(-0.2 * t[f"a{k}"] - 0.8 * t[f"m{k}"])) for k in range(3)]
        t["y"] = np.min([np.where(wait < 1, k + wait, np.inf) for k, wait in enumerate(waits)], axis=0)
        t = followed(t, 3)
        t = t.assign(**{f"{name}{k}": t[f"{name}{k}"].where(t.y > k) for name in "am" for k in (1, 2)})
        declared = cm.Study(*nodes, cm.Outcome("y", family=family, event="died"))
        return World(declared, t, "m0 m1 a1 m2", {"horizon": 2.9, "scale": "additive"})

    return make


def _two_outcomes(rng, size):
    t = people(rng, size)
    t["z"] = rng.normal(t.y, 0.3)
    return World(study(None, None, cm.Outcome("z", family="linear")), t)


def _two_exposures(rng, size):
    t = people(rng, size, y=lambda t: rng.normal(linear(t) + t.a * t.m)).assign(b=rng.binomial(1, 0.5, size))
    t["y"] -= t.b * t.m
    return World(study(None, None, cm.Exposure("b")), t)


def _crossed(rng, size):
    t = people(rng, size).assign(person=np.arange(size) // 40, word=np.arange(size) % 40)
    t["m"] += (shared := rng.normal(size=size)[t.person] + rng.normal(size=40)[t.word])
    t["y"] += 0.6 * shared + rng.normal(size=size)[t.person] + rng.normal(size=40)[t.word]
    random = {"random": {"person": ["1"], "word": ["1"]}}
    return World(study(random, random, design={"cluster": ["person", "word"]}), t)


WORLDS = {
    "two outcomes": _two_outcomes,
    "two exposures": _two_exposures,
    "crossed clusters": _crossed,
    "missed visits": _missed_visits,
    "deaths between visits": _deaths_between_visits("coxph"),
    "exponential deaths between visits": _deaths_between_visits("aft_exp"),
    "logistic outcome": _outcome("logistic", lambda r, eta: r.binomial(1, expit(2 * eta))),
    "loglinear outcome": _outcome("loglinear", lambda r, eta: r.binomial(1, np.minimum(np.exp(eta - 2.5), 1))),
    "ordinal outcome": _outcome("ordinal", lambda r, eta: np.digitize(r.logistic(2 * eta), [-1, 1, 3])),
    "poisson outcome": _outcome("poisson", lambda r, eta: r.poisson(np.exp(eta + 2))),
    "large counts": _outcome("negbin", lambda r, eta: r.poisson(r.gamma(4, np.exp(eta + 6)))),
    "zip outcome": _outcome("zip", lambda r, eta: r.poisson(np.exp(eta)) * (r.random(len(eta)) < 0.7)),
    "gamma outcome": _outcome("gamma", lambda r, eta: r.gamma(3, np.exp(eta))),
    "lognormal outcome": _outcome("lognormal", lambda r, eta: r.lognormal(eta)),
    "fractional outcome": _outcome("fractional", lambda r, eta: r.binomial(8, expit(eta)) / 8),
    "binomial outcome": _outcome("binomial", lambda r, eta: r.binomial(8, expit(eta)), "m y", trials=8),
    "confounder and exposure": _outcome("poisson", lambda r, eta: r.poisson(np.exp(eta)), "c a"),
    "probit mediator": _mediator("probit", lambda r, eta: 1 * (r.normal(eta) > 0), 1.5),
    "multinomial mediator": _mediator("multinomial", lambda r, eta: np.argmax(r.gumbel([0 * eta, eta, 2 * eta]), 0)),
    "negbin mediator": _mediator("negbin", lambda r, eta: r.poisson(r.gamma(2, np.exp(eta) / 2))),
    "two-part mediator": _mediator(
        "gamma", lambda r, eta: r.gamma(2, np.exp(eta) / 2) * r.binomial(1, expit(eta)), zero="a + c"
    ),
    "skewed residuals": _mediator("linear", lambda r, eta: eta + r.exponential(size=len(eta)), residuals="observed"),
    "unequal variances": _mediator("linear", lambda r, eta: r.normal(eta, np.exp(eta / 2)), variance="a + c"),
    "cox": _survival("coxph", _proportional),
    "weibull": _survival("aft_weibull", lambda r, t: r.weibull(2, len(t)) * np.exp(-linear(t))),
    "aalen": _survival("aalen", lambda r, t: r.exponential(1 / np.maximum(1 + 0.2 * t.a + 0.3 * t.m, 0.01))),
    "changing coefficient": _survival("coxph", _early_only, changes_at={"m": [0.5]}),
    "strata and late entry": _strata_and_late_entry,
    "competing event": _competing,
    "event mediator": _event_mediator,
    "curve": _curve,
    "moderated mediator": _moderator("m"),
    "moderator": _moderator("c"),
    "within subgroups": _subgroups("m"),
    "subgroup": _subgroups("g"),
    "random slopes": _random_slopes,
    "shared by clusters": _shared_by_clusters,
    "weights": _sampled({"weights": "w"}),
    "prevalence": _sampled({"case_control": {"prevalence": 0.011}}),
    "rare outcome": _sampled({"case_control": {"rare": True}}),
    "nearly fixed by the outcome": _nearly_fixed,
}
