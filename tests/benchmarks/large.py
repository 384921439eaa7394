"""Large studies of the kinds that people bring, on simulated data."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import causalmed as cm


def drawn(family, eta, rng):
    if family == "linear":
        return rng.normal(eta)
    if family == "logistic":
        return rng.binomial(1, expit(eta))
    if family == "ordinal":
        return np.digitize(rng.logistic(eta), [-1.5, -0.5, 0.5, 1.5])
    return rng.negative_binomial(2, 2 / (2 + np.exp(0.7 + eta)))


def job(rows, mediators, outcome="logistic", *, confounders=5, sites=0, clusters=0, missing_share=0, **options):
    """A call that estimates a study of this shape."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, confounders))).add_prefix("c")
    baseline = 0.4 * data.sum(axis=1).to_numpy() / np.sqrt(confounders)
    if sites:
        data["site"] = pd.Categorical(rng.integers(sites, size=rows).astype(str))
    nodes = [*cm.confounders(*data), cm.Exposure("a", family="logistic")]
    data["a"] = a = drawn("logistic", baseline, rng)
    data["cluster"] = cluster = rng.integers(clusters or 1, size=rows)
    random = ["1"] if clusters else []

    def cluster_effects():
        return rng.normal(0, 0.5, clusters)[cluster] if clusters else 0

    eta = 0.3 * a + baseline - 0.5 + cluster_effects()
    for number, family in enumerate(mediators):
        data[f"m{number}"] = m = drawn(family, 0.4 * a + baseline + cluster_effects(), rng)
        eta += 0.5 * (m - m.mean()) / m.std() / np.sqrt(len(mediators))
        nodes.append(cm.Mediator(f"m{number}", family=family, random=random))
    if outcome == "coxph":
        time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 4, rows)
        data = data.assign(y=np.minimum(time, end), died=(time < end).astype(int))
        nodes.append(cm.Outcome("y", family="coxph", event="died"))
    else:
        data["y"] = drawn(outcome, eta, rng)
        nodes.append(cm.Outcome("y", family=outcome, random=random))
    if missing_share:
        data[["c0", "m0"]] = data[["c0", "m0"]].mask(rng.random((rows, 2)) < missing_share)
    study = cm.Study(*nodes, design={"cluster": "cluster"} if clusters else None)
    return lambda: study.estimate(data, **options)


def over_visits(rows, visits, **options):
    """At each visit two confounders, the exposure and a mediator, each of which follows the one before."""
    rng = np.random.default_rng(1)
    baseline = pd.DataFrame(rng.normal(size=(rows, 5))).add_prefix("c")
    roles = {"k": cm.Confounder, "l": cm.Confounder, "a": cm.Exposure, "m": cm.Mediator}
    families = {"k": "logistic", "l": "linear", "a": "logistic", "m": "linear"}
    columns, latest = {}, np.zeros(rows)
    for visit in range(visits):
        for name, family in families.items():
            eta = 0.5 * latest + 0.3 * columns.get(f"{name}{visit - 1}", 0) + 0.2 * baseline["c0"].to_numpy() - 0.3
            columns[f"{name}{visit}"] = latest = drawn(family, eta, rng)
    data = baseline.join(pd.DataFrame(columns | {"y": drawn("logistic", 0.6 * latest, rng)}))
    times = list(range(visits))
    repeated = [
        role(name, family=families[name], visits=times, columns=[f"{name}{time}" for time in times])
        for name, role in roles.items()
    ]
    study = cm.Study(*cm.confounders(*baseline), *repeated, cm.Outcome("y", family="logistic"))
    return lambda: study.estimate(data, **options)


def crossed(rows, items):
    """Every person answers every item, and both have random intercepts."""
    rng = np.random.default_rng(1)
    person, item = np.divmod(np.arange(rows), items)

    def noise():
        return rng.normal(rng.normal(0, 0.5, rows // items)[person] + rng.normal(0, 0.5, items)[item])

    data = pd.DataFrame({"person": person, "item": item, "a": rng.integers(2, size=rows)})
    data["m"] = 0.5 * data["a"] + noise()
    data["y"] = 0.4 * data["m"] + noise()
    both = {"person": ["1"], "item": ["1"]}
    nodes = cm.Exposure("a"), cm.Mediator("m", random=both), cm.Outcome("y", random=both)
    return lambda: cm.Study(*nodes, design={"cluster": list(both)}).estimate(data)


def misfitted(rows, fault):
    """A study whose checks find a "floor" in the mediator, or "hazards" that are not proportional."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"c": rng.normal(size=rows)})
    data["a"] = drawn("logistic", 0.5 * data["c"], rng)
    data["m"] = m = rng.normal(0.8 * data["a"] + 0.3 * data["c"])
    nodes = cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m")
    if fault == "floor":
        data = data.assign(m=np.maximum(m, 0), y=rng.normal(0.2 * data["a"] + 0.5 * m + 0.3 * data["c"]))
        return lambda: cm.Study(*nodes, cm.Outcome("y")).estimate(data)
    early = rng.exponential(np.exp(2.8 - 0.2 * data["a"] - 0.9 * m))
    time, end = np.where(early < 2, early, 2 + rng.exponential(10, rows)), rng.uniform(4, 10, rows)
    data = data.assign(y=np.minimum(time, end), died=time < end)
    return lambda: cm.Study(*nodes, cm.Outcome("y", family="coxph", event="died")).estimate(data, horizon=6)


#: By description, what makes the call, given the rows that stand beside it.
STUDIES = {
    "8 binary mediators": (5000, partial(job, mediators=["logistic"] * 8)),
    "4 ordinal mediators of 5 levels": (5000, partial(job, mediators=["ordinal"] * 4)),
    "20 linear mediators": (5000, partial(job, mediators=["linear"] * 20)),
    "50 linear mediators, linear outcome": (2000, partial(job, mediators=["linear"] * 50, outcome="linear")),
    "2 negative binomial mediators": (5000, partial(job, mediators=["negbin"] * 2)),
    "Cox outcome at 20 horizons": (
        5000,
        partial(job, mediators=["linear"], outcome="coxph", horizon=[k / 10 for k in range(1, 21)]),
    ),
    "A confounder of 200 sites": (50_000, partial(job, mediators=["linear"], sites=200)),
    "20 imputations": (
        10_000,
        partial(job, mediators=["linear"], missing_share=0.2, missing=cm.Impute(imputations=20)),
    ),
    "Mixed logistic models, 100 clusters": (6000, partial(job, mediators=["logistic"], clusters=100)),
    "300 people crossed with 200 items": (60_000, partial(crossed, items=200)),
    "A registry: 40 confounders, 3 mediators, Cox outcome": (
        100_000,
        partial(job, mediators=["linear", "logistic", "ordinal"], outcome="coxph", confounders=40, horizon=1),
    ),
    "The checks mend a mediator with a floor": (20_000, partial(misfitted, fault="floor")),
    "The checks mend hazards that are not proportional": (20_000, partial(misfitted, fault="hazards")),
    "4 nodes at 3 visits": (5000, partial(over_visits, visits=3)),
    "4 nodes at 10 visits, `lags=2`": (5000, partial(over_visits, visits=10, lags=2)),
    "4 nodes at 30 visits, `lags=2`": (20_000, partial(over_visits, visits=30, lags=2)),
}


def screening(outcome, candidates):
    """A call that screens these candidates, for an outcome of this family."""
    rng, rows = np.random.default_rng(2), len(candidates)
    data = pd.DataFrame(rng.normal(size=(rows, 5))).add_prefix("c")
    confounders = cm.confounders(*data)
    data = data.assign(a=rng.integers(2, size=rows), died=rng.integers(2, size=rows))
    data["y"] = rng.integers(2, size=rows) if outcome == "logistic" else rng.exponential(size=rows)
    node = cm.Outcome("y", family=outcome, event="died" if outcome == "coxph" else None)
    return lambda: cm.Study(*confounders, cm.Exposure("a"), node).screen(data, candidates)
