"""Several causes of leaving, and a mediator that was followed beyond the outcome."""

import numpy as np
import pandas as pd
import pytest

import causalmed as cm

WORDS = {0: "Lost to follow-up", 1: "transplant", 2: "other death", 3: "liver death"}


@pytest.fixture(scope="module")
def leavers():
    rng = np.random.default_rng(1)
    a = rng.integers(2, size=3000)
    times = rng.exponential(1 / np.column_stack([0.12 * 1.5**a, np.full(3000, 0.04), 0.06 * 2.0**a]))
    status = np.where(times.min(axis=1) < 7, times.argmin(axis=1) + 1, 0)
    columns = {"time": times.min(axis=1).clip(max=7), "status": status, "event": status == 3}
    return pd.DataFrame({"a": a, "m": rng.integers(2, size=3000), **columns})


def estimate(data, level, event="status", **options):
    nodes = cm.CompetingEvent("status", level=level), cm.Outcome("time", family="coxph", event=event)
    return cm.Study(cm.Exposure("a"), cm.Mediator("m"), *nodes).estimate(data, horizon=5, checks=False, **options)


def test_several_causes_compete(leavers):
    result = estimate(leavers, [1, 2])
    # No one is censored before the horizon, so the incidence is a share.
    shares = (leavers["event"] & (leavers["time"] <= 5)).groupby(leavers["a"]).mean()
    np.testing.assert_allclose(result.means["estimate"][["y00", "y11"]], shares, atol=0.006)
    in_words = estimate(leavers.assign(status=leavers["status"].map(WORDS)), ["transplant", "other death"])
    for same in (estimate(leavers, [2, 1], "event"), in_words):
        pd.testing.assert_frame_equal(same.table, result.table)
        assert not same.warnings


def test_a_cumulative_incidence_has_odds(leavers):
    result = estimate(leavers, [1, 2], scale="odds")
    odds = result.means["estimate"] / (1 - result.means["estimate"])
    assert result.table.loc["te", "estimate"] == pytest.approx(odds["y11"] / odds["y00"])


def test_a_cause_that_would_count_as_censoring_is_named(leavers):
    (text,) = estimate(leavers, 2, "event").warnings
    assert f"'status' is 1 in {(leavers['status'] == 1).sum():,} rows" in text and "level=[2, 1]" in text


@pytest.mark.parametrize(("level", "advice"), [(2, r"level=\[2, 1\]"), (None, r"level=\[2, 3\]")])
def test_a_refusal_advises_listing_the_causes(leavers, level, advice):
    with pytest.raises(cm.DataError, match=advice):
        estimate(leavers, level)


@pytest.mark.parametrize("coding", [{True: 1, False: 0}, {True: "yes", False: "no"}])
def test_a_mediator_that_outlasts_the_outcome_can_be_censored_there(coding):
    rng = np.random.default_rng(2)
    onset, time = rng.exponential(2, 300), rng.exponential(3, 300)
    data = pd.DataFrame({"a": rng.integers(2, size=300), "time": time.clip(max=5), "had": time < 5})
    followed = data.assign(onset=onset.clip(max=5), ill=pd.Series(onset < 5).map(coding))
    by_hand = data.assign(onset=np.minimum(onset, data["time"]), ill=onset < data["time"])

    def study(**fields):
        mediator = cm.Mediator("onset", family="coxph", event="ill", **fields)
        return cm.Study(cm.Exposure("a"), mediator, cm.Outcome("time", family="coxph", event="had"))

    with pytest.raises(cm.DataError, match="censor_at_outcome=True"):
        study().estimate(followed, horizon=3)
    result = study(censor_at_outcome=True).estimate(followed, horizon=3, checks=False)
    pd.testing.assert_frame_equal(result.table, study().estimate(by_hand, horizon=3, checks=False).table)
    assert any(f"leaves out {np.sum((time < onset) & (onset < 5))} later events" in text for text in result.notes)
    assert str(study(censor_at_outcome=True).describe(followed)) == str(study().describe(by_hand))


@pytest.mark.parametrize("coding", [{True: 1, False: 0}, {True: "relapsed", False: "censored"}])
def test_a_blank_time_without_the_mediators_event_is_the_outcomes_time(coding):
    rng = np.random.default_rng(3)
    onset, time = rng.exponential(2, 200), rng.exponential(3, 200)
    data = pd.DataFrame({"a": rng.integers(2, size=200), "time": time, "had": 1, "ill": onset < time})
    mediator = cm.Mediator("onset", family="coxph", event="ill")
    study = cm.Study(cm.Exposure("a"), mediator, cm.Outcome("time", family="coxph", event="had"))
    blank = data.assign(onset=np.where(data["ill"], onset, np.nan), ill=data["ill"].map(coding))
    found, by_hand = (
        study.estimate(each, horizon=3, missing="drop", inference="none", checks=False)
        for each in (blank, data.assign(onset=np.minimum(onset, time)))
    )
    assert found.details.rows == 200
    pd.testing.assert_frame_equal(found.table, by_hand.table)
