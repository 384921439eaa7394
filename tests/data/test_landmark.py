import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.missing.worlds import followed, hide, linear, people, study

COX = study(y={"family": "coxph", "event": "died"})


@pytest.fixture(scope="module")
def table():
    """The mediator is measured at time 2."""
    rng = np.random.default_rng(1)
    t = people(rng, 800, y=lambda t: rng.exponential(10 * np.exp(-linear(t))))
    return followed(t.assign(m=t.m.where(t.y > 2)), 9)


@pytest.mark.parametrize(
    ("family", "measure"), [("coxph", "risk"), ("coxph", "rmst"), ("aft_weibull", "risk"), ("aalen", "risk")]
)
@pytest.mark.sampled
def test_it_is_the_analysis_of_the_survivors_on_a_clock_that_starts_again(table, family, measure):
    declared, options = study(y={"family": family, "event": "died"}), {"measure": measure, "checks": False}
    found = declared.estimate(table, landmark=2, horizon=7, **options)
    by_hand = declared.estimate(table[table.y > 2].assign(y=lambda t: t.y - 2), horizon=5, **options)
    pd.testing.assert_frame_equal(found.table, by_hand.table)
    assert found.details.left_out == {"landmark": (table.y <= 2).sum()}
    # Nobody is censored before the landmark, so Kaplan and Meier's estimate is a share.
    shares = {f"a = {level}": share for level, share in (table.y > 2).groupby(table.a).mean().items()}
    assert found.details.landmark_survival == pytest.approx(shares)


def test_those_who_died_before_the_mediator_are_noticed_and_never_imputed(table):
    for missing in ("error", cm.Impute()):
        with pytest.raises(cm.DataError, match=r"whose follow-up ended by 2,.*Give landmark=2,"):
            COX.estimate(table, missing=missing)
    with pytest.raises(cm.DataError, match="Give landmark=2,"):
        COX.estimate(table, landmark=1)
    with pytest.warns(cm.CausalMedWarning, match="Give landmark=2,"):
        COX.estimate(table, missing="drop", checks=False)


def test_gaps_that_are_only_commoner_among_the_dead_get_no_such_advice(table):
    rng, survivors = np.random.default_rng(2), table.dropna()
    for _ in range(20):
        with pytest.raises(cm.DataError, match="There are missing values"):
            COX.estimate(hide(survivors, rng, "m", chance=0.1 + 0.4 * survivors.died))


@pytest.mark.parametrize(
    ("declared", "options", "message"),
    [
        (study(), {"landmark": 2}, "is for a time to an event"),
        (COX, {"landmark": 2, "horizon": 1}, "give horizon=3"),
        (COX, {"landmark": 10}, "landmark 10 is past the last follow-up"),
        (COX, {"landmark": 2, "horizon": 10}, "horizon 10 is past the last follow-up of 'y', which is 9"),
    ],
)
def test_a_landmark_that_cannot_be_used_is_refused(table, declared, options, message):
    with pytest.raises(cm.OptionError, match=message):
        declared.estimate(table, **options)
