"""A competing event with mediators measured once, against a plain sum over event times and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import causalmed as cm

HORIZON = 4


def simulate(size, seed=1, a=None, a_in_mediator=None):
    """The event's hazard rises with time and the competing one falls, so their baselines are not in step."""
    rng = np.random.default_rng(seed)
    x, site, chance = rng.normal(size=size), rng.integers(2, size=size), rng.random(size)
    a = 1 * (chance < expit(x)) if a is None else np.full(size, a)
    m = 1 * (rng.logistic(size=size) < 1.5 * (a if a_in_mediator is None else a_in_mediator) - 0.7 + 0.3 * x)
    event = 5 * (rng.exponential(size=size) / np.exp(0.3 * a + 0.8 * m + 0.3 * x + 0.4 * site)) ** 0.5
    competing = 12 * (rng.exponential(size=size) / np.exp(0.2 * a + 0.6 * m - 0.3 * x)) ** 1.5
    time = np.minimum(np.minimum(event, competing), rng.uniform(4.1, 9, size))
    status = np.select([time == event, time == competing], [1, 2])
    return pd.DataFrame({"x": x, "site": site, "a": a, "m": m, "time": time, "status": status})


def study(*others, competing=None, **outcome):
    return cm.Study(
        *cm.confounders("x", "site"),
        cm.Exposure("a"),
        cm.Mediator("m"),
        *others,
        cm.CompetingEvent("status", **{"level": 2, **(competing or {})}),
        cm.Outcome("time", **{"family": "coxph", "event": "status", "interaction": False, **outcome}),
    )


def plain_y10(data, time_lost):
    """Two statsmodels fits, their Breslow baselines, and a sum over every event time."""
    x, time = data[["x", "site", "a", "m"]].to_numpy(float), data["time"].to_numpy()
    times = np.sort(time[(data["status"] > 0) & (time <= HORIZON)])
    betas = [sm.PHReg(time, x, (data["status"] == cause).to_numpy()).fit().params for cause in (1, 2)]
    jumps = [
        np.isin(times, time[data["status"] == cause]) / ((time >= times[:, None]) @ np.exp(x @ beta))
        for cause, beta in zip((1, 2), betas, strict=True)
    ]
    terms = sm.add_constant(data[["x", "site", "a"]])
    chance, total = sm.Logit(data["m"], terms).fit(disp=0).predict(terms.assign(a=0)), 0
    for m, share in ((0, 1 - chance), (1, chance)):
        row = np.column_stack([x[:, :2], np.ones(len(x)), np.full(len(x), m)])
        own, other = (np.outer(np.exp(row @ beta), jump) for beta, jump in zip(betas, jumps, strict=True))
        first = np.exp(own + other - np.cumsum(own + other, axis=1)) * -np.expm1(-own)
        total += share * (first @ (HORIZON - times) if time_lost else first.sum(axis=1))
    return total.mean()


@pytest.mark.parametrize("measure", ["risk", "time_lost"])
def test_the_means_are_the_sum_over_every_event_time(measure):
    data = simulate(600)
    found = (
        study()
        .estimate(data, horizon=HORIZON, measure=measure, inference="none", checks=False)
        .means.loc["y10", "estimate"]
    )
    assert found == pytest.approx(plain_y10(data, measure == "time_lost"), rel=2e-4)


@pytest.mark.parametrize(("approach", "measure"), [("regression", "risk"), ("weighting", "rmst"), ("gformula", "risk")])
@pytest.mark.sampled
def test_it_recovers_the_truth_with_delayed_entry_and_strata(approach, measure):
    def mean(i, j):
        world = simulate(200_000, 2, i, j)
        lost = (world["status"] == 1) * (HORIZON - world["time"]).clip(0)
        return (lost > 0).mean() if measure == "risk" else lost.mean()

    data = simulate(12_000)
    # Entry is delayed for so few that those who enter still stand for the population.
    data["entered"] = np.where(data.index % 20 == 0, 0.2, 0)
    declared = study(entry="entered", strata="site")
    table = declared.estimate(
        data[data["time"] > data["entered"]],
        approach=approach,
        horizon=HORIZON,
        measure=measure,
        scale="additive",
        checks=False,
    ).table.loc[["pnde", "tnie"]]
    truth = np.diff([mean(0, 0), mean(1, 0), mean(1, 1)])
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all() and (table["p_value"] < 0.01).all()


@pytest.mark.parametrize("measure", ["risk", "time_lost"])
@pytest.mark.sampled
def test_the_sandwich_agrees_with_the_bootstrap(measure):
    data, options = simulate(400), {"horizon": HORIZON, "measure": measure, "scale": "additive", "checks": False}
    sandwich = study().estimate(data, **options).means["std_error"]
    resampled = study().estimate(data, inference=cm.Bootstrap(replicates=400, seed=1), **options).means["std_error"]
    np.testing.assert_allclose(sandwich, resampled, rtol=0.12)


def test_the_competing_event_has_the_outcomes_terms_unless_it_has_its_own():
    data, options = simulate(400), {"horizon": HORIZON, "inference": "none", "checks": False}
    models = study(formula="a * m + I(x^2) + x + site", interaction=True).estimate(data, **options).models
    assert models["status"].formula == models["time"].formula
    own = study(competing={"formula": "a + m + x"}).estimate(data, **options).models["status"]
    assert own.coefficients.index.tolist() == ["a", "m", "x"]


def test_a_hidden_cause_of_the_mediator_and_the_competing_event_confounds():
    assert study(cm.Unmeasured("u", affects=["m", "status"])).identify().identified == ("total",)
    assert "natural" in study(cm.Unmeasured("u", affects=["time", "status"])).identify().identified


def test_it_goes_with_imputation_subgroups_and_several_horizons():
    data = simulate(600)
    options = {"by": "site", "horizon": [2, HORIZON], "inference": "none", "checks": False}
    gaps = data.assign(m=data["m"].mask(data.index % 25 == 0))
    imputed = study().estimate(gaps, missing=cm.Impute(imputations=2, iterations=2, seed=1), **options)
    np.testing.assert_allclose(
        imputed.means["estimate"], study().estimate(data, **options).means["estimate"], atol=0.03
    )


@pytest.mark.parametrize(
    ("declared", "options", "message"),
    [
        (study(), {}, "Give a `horizon`"),
        (study(family="aft_weibull"), {"horizon": 2}, "each event has a Cox model"),
        (study(competing={"family": "logistic"}), {"horizon": 2}, "family='coxph'"),
        (study(), {"horizon": 2, "approach": "iorw"}, "cannot take a competing event"),
        (study(), {"horizon": 20}, "past the last follow-up"),
        (cm.Study(*study().nodes[:4], study().nodes[-1]), {"horizon": 2}, r"CompetingEvent\('status', level=2\)"),
        (cm.Study(*study().nodes[:4], study().nodes[-1]), {"horizon": 2, "measure": "time_lost"}, "CompetingEvent"),
    ],
)
def test_refusals(declared, options, message):
    with pytest.raises(cm.CausalMedError, match=message):
        declared.estimate(simulate(300), **options)
