"""Hazard models whose coefficients change at stated times, against lifelines and against the truth."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter

import causalmed as cm
from causalmed.extend import Family
from causalmed.models.families.catalogue import FAMILIES

CHANGE, HORIZON, OTHER_CAUSE = 2, 5, 0.05


def rates(a, m):
    """Before the change, and after it."""
    return 0.06 * np.exp(0.2 * a + 0.9 * m), 0.1 * np.exp(0.2 * a + 0 * m)


def cohort(rows, seed, *, competing=False):
    rng = np.random.default_rng(seed)
    c, a = rng.normal(size=rows), rng.integers(2, size=rows)
    m = rng.normal(0.8 * a)
    early, late = (rng.exponential(1 / rate) for rate in rates(a, m))
    event = np.where(early < CHANGE, early, CHANGE + late)
    other = rng.exponential(1 / OTHER_CAUSE, rows) if competing else np.full(rows, np.inf)
    times = np.column_stack([rng.uniform(3, 9, rows), event, other])
    return pd.DataFrame({"c": c, "a": a, "m": m, "y": times.min(axis=1), "status": times.argmin(axis=1)})


def declared(*others, **fields):
    outcome = cm.Outcome("y", **{"family": "coxph", "event": "status", "changes_at": {"m": [CHANGE]}, **fields})
    return cm.Study(cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), *others, outcome)


def truth(measure, other_cause=0.0):
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    times = (np.arange(1000)[:, None] + 0.5) * HORIZON / 1000

    def mean(i, j):
        early, late = rates(i, 0.8 * j + z)
        free = np.exp(-early * np.minimum(times, CHANGE) - late * np.maximum(times - CHANGE, 0) - other_cause * times)
        integrand = free if measure == "rmst" else free * np.where(times < CHANGE, early, late)
        return HORIZON * integrand.mean(axis=0) @ weights / weights.sum()

    return pd.Series({"pnde": mean(1, 0) - mean(0, 0), "tnie": mean(1, 1) - mean(1, 0)})


def estimate(study, data, **options):
    return study.estimate(data, **{"horizon": HORIZON, "scale": "additive", "checks": False, **options})


def assert_right(result, true):
    rows = result.table.loc[true.index]
    assert ((rows["estimate"] - true).abs() < 3 * rows["std_error"]).all()


def test_the_coefficients_are_those_of_lifelines_on_split_follow_up():
    data = cohort(600, 1).assign(y=lambda d: np.ceil(d.y * 4) / 4, entry=lambda d: (d.index % 3 == 0) * d.y / 2)
    early = data[data.entry < CHANGE].assign(
        status=lambda d: d.status * (d.y <= CHANGE), y=lambda d: d.y.clip(0, CHANGE)
    )
    late = data[data.y > CHANGE].assign(entry=lambda d: d.entry.clip(CHANGE))
    split = pd.concat([early.assign(late=0), late.assign(late=1)]).eval("am = a * m\nlm = late * m\nlam = late * am")
    columns = ["c", "a", "m", "am", "lm", "lam"]
    peer = CoxTimeVaryingFitter().fit(split[[*columns, "entry", "y", "status"]], "status", "entry", "y")
    model = estimate(declared(entry="entry"), data).models["y"]
    assert list(model.coefficients.index[-2:]) == ["change after 2: m", "change after 2: a:m"]
    assert model.coefficients.to_numpy() == pytest.approx(peer.params_.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
@pytest.mark.parametrize("approach", ["regression", "weighting", "natural_effect", "iorw"])
@pytest.mark.sampled
def test_risks_and_restricted_means_are_right(measure, approach):
    assert_right(estimate(declared(), cohort(8000, 2), measure=measure, approach=approach), truth(measure))


def test_a_cumulative_incidence_is_right():
    study = declared(cm.CompetingEvent("status", level=2))
    assert_right(estimate(study, cohort(8000, 3, competing=True)), truth("risk", OTHER_CAUSE))


@pytest.mark.parametrize(("family", "measure"), [("coxph", "risk"), ("coxph", "rmst"), ("aalen", "risk")])
@pytest.mark.sampled
def test_every_inference_gives_the_same_errors(family, measure):
    data, study = cohort(1000, 4), declared(family=family)
    sandwich, *others = (
        estimate(study, data, measure=measure, inference=inference).table.loc[["pnde", "tnie"], "std_error"].to_numpy()
        for inference in ("sandwich", "delta", cm.Bootstrap(replicates=200, seed=1))
    )
    for errors in others:
        assert errors == pytest.approx(sandwich, rel=0.15)


def test_a_landmark_leaves_the_times_on_the_outcomes_clock():
    data = cohort(1000, 5)
    restarted = data[data.y > 1].assign(y=lambda d: d.y - 1)
    expected = estimate(declared(changes_at={"m": 1}), restarted, horizon=HORIZON - 1).table["estimate"]
    assert estimate(declared(), data, landmark=1).table["estimate"].to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize(
    ("fields", "options", "words"),
    [
        ({}, {"horizon": None, "scale": None}, "no single hazard ratio"),
        ({"family": "aft_weibull"}, {}, "family='coxph'"),
        ({"changes_at": {"mm": 2}}, {}, "names 'mm'"),
        ({"changes_at": {"m": 730}}, {}, "only 0 events after 730"),
    ],
)
def test_what_cannot_change_is_refused(fields, options, words):
    with pytest.raises(cm.CausalMedError, match=words):
        estimate(declared(**fields), cohort(300, 6), **options)


class TimeOnly(Family):
    name, kind, link = "time only", "survival", "log"

    def start(self, y, levels):
        return [1.0]

    def log_density(self, y, theta):
        return -y.event * theta[0] - y.time * np.exp(-theta[0])


def test_a_family_without_risks_does_not_pass_its_mean_time_off_as_one(monkeypatch):
    monkeypatch.setitem(FAMILIES.plugins, TimeOnly.name, TimeOnly())
    with pytest.raises(cm.OptionError, match="gives only a mean time, and no risk by a `horizon`"):
        estimate(declared(family=TimeOnly.name, changes_at=None), cohort(300, 7))
