"""A mediator that is an event, with a competing event: against simulated lives and a plain sum over every time."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import causalmed as cm

HORIZON = 2.5


def lives(rng, x, j, i):
    """The mediator's time under exposure j, and the time and cause of leaving under exposure i."""

    def wait(rate):
        return rng.exponential(size=len(x)) / rate

    onset = wait(0.4 * np.exp(0.8 * j + 0.3 * x))
    # The outcome's hazard rises with time, so the two baselines are not in step.
    early = np.array([wait(0.06 * np.exp(0.4 * i + 0.2 * x)) ** 0.5, wait(0.15 * np.exp(-0.3 * i + 0.4 * x))])
    outcome_after = (onset**2 + wait(0.3 * np.exp(0.3 * i + 0.2 * x - 0.2 * onset.clip(max=20)))) ** 0.5
    late = np.array([outcome_after, onset + wait(0.25 * np.exp(0.5 * i - 0.2 * x))])
    times = np.where(onset < early.min(axis=0), late, early)
    return onset, times.min(axis=0), times.argmin(axis=0) + 1


def simulate(size, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    a = rng.binomial(1, 1 / (1 + np.exp(-x)))
    onset, time, cause = lives(rng, x, a, a)
    end = np.minimum(time, rng.uniform(1, 6, size))
    columns = {"onset": np.minimum(onset, end), "ill": 1 * (onset < end), "time": end, "status": cause * (time == end)}
    return pd.DataFrame({"x": x, "site": rng.integers(2, size=size), "a": a, **columns})


def truth(x):
    """F(0, 0), F(1, 0) and F(1, 1)."""
    worlds = (lives(np.random.default_rng(2), x, j, i) for i, j in [(0, 0), (1, 0), (1, 1)])
    return np.array([np.mean((time <= HORIZON) & (cause == 1)) for _, time, cause in worlds])


def study(**outcome):
    return cm.Study(
        cm.Confounder("x"),
        cm.Exposure("a"),
        cm.Mediator("onset", family="coxph", event="ill"),
        cm.CompetingEvent("status", level=2),
        cm.Outcome("time", family="coxph", event="status", interaction=False, **outcome),
    )


def test_recovers_simulated_lives_without_a_warning():
    result = study().estimate(simulate(5000), horizon=HORIZON)
    f00, f10, f11 = truth(np.random.default_rng(3).normal(size=400_000))
    found = result.table.loc[["rd", "sd", "te"]]
    assert (np.abs(found["estimate"] - [f10 - f00, f11 - f10, f11 - f00]) < 3 * found["std_error"]).all()
    assert found["std_error"].max() < 0.02 and not result.warnings
    assert "cumulative incidence" in str(result)


@pytest.mark.parametrize("without", [None, "outcome before", "competing after"])
@pytest.mark.sampled
def test_matches_a_plain_sum_over_every_event_time(without):
    data = simulate(600)
    absent = {"outcome before": "ill == 0 and status == 1", "competing after": "ill == 1 and status == 2"}
    data = data.assign(status=data["status"].mask(data.eval(absent.get(without, "ill < 0")), 0))
    ill, times = data[data["ill"] == 1], np.unique(data[["onset", "time"]])
    times = times[times <= HORIZON]

    def cox(rows, time, event, columns, entry=0.0):
        if not event.any():
            return lambda row: np.zeros(len(times))
        x, time, entry = rows[columns].to_numpy(), time.to_numpy(), np.broadcast_to(entry, len(rows)) + 1e-9
        beta = PHReg(time, x, event.to_numpy(), entry=entry, ties="breslow").fit().params
        at_risk = ((time >= times[:, None]) & (entry < times[:, None])) @ np.exp(x @ beta)
        return lambda row: np.isin(times, time[event]) / np.maximum(at_risk, 1e-9) * np.exp(beta @ row)

    to_mediator = cox(data, data["onset"], data["ill"] == 1, ["x", "a"])
    before = [cox(data, data["onset"], data.eval(f"ill == 0 and status == {k}"), ["x", "a"]) for k in (1, 2)]
    after = [cox(ill, ill["time"], ill["status"] == k, ["x", "a", "onset"], ill["onset"]) for k in (1, 2)]

    def first(own, *others):
        """The chance, at each time, that this event happens then and is the first."""
        total = own + sum(others)
        return np.exp(total - np.cumsum(total)) * -np.expm1(-own)

    def incidence(i, j):
        onset, outcome, competing = to_mediator([1, j]), *(hazard([1, i]) for hazard in before)
        later = [first(*(hazard([1, i, u]) * (times > u) for hazard in after)).sum() for u in times]
        return first(outcome, onset, competing).sum() + first(onset, outcome, competing) @ later

    result = study().estimate(data, horizon=HORIZON, at={"x": 1}, inference="none", checks=False)
    np.testing.assert_allclose(result.means["estimate"], [incidence(0, 0), incidence(1, 0), incidence(1, 1)], atol=2e-4)
    assert any("taken to be 0" in text for text in result.notes) == (without is not None)


@pytest.mark.slow
def test_the_sandwich_agrees_with_the_bootstrap_within_strata_and_on_odds():
    data, options = simulate(600), {"horizon": HORIZON, "scale": "odds", "checks": False}
    methods = ("sandwich", cm.Bootstrap(replicates=300, seed=1))
    results = [study(strata=["site"]).estimate(data, inference=method, **options) for method in methods]
    np.testing.assert_allclose(*(result.table["std_error"] for result in results), rtol=0.15)
    odds = results[0].means["estimate"] / (1 - results[0].means["estimate"])
    assert results[0].table.loc["te", "estimate"] == pytest.approx(odds["f11"] / odds["f00"])


def test_the_time_lost_is_refused():
    with pytest.raises(cm.OptionError, match="cumulative incidence at the horizon: leave `measure` out"):
        study().estimate(simulate(200), horizon=HORIZON, measure="time_lost")


def test_each_of_several_active_levels_gets_what_it_would_alone():
    data, options = simulate(400).eval("a = a * (1 + site)"), {"horizon": HORIZON, "inference": "none", "checks": False}
    both, alone = (
        study().replace(cm.Exposure("a", family="multinomial", active=active, reference=0)).estimate(data, **options)
        for active in ([1, 2], 2)
    )
    np.testing.assert_allclose(both.table.loc[2, "estimate"], alone.table["estimate"])
