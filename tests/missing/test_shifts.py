import numpy as np
import pytest
from scipy.special import expit, logit

import causalmed as cm
from tests.missing.test_compatibility import QUICK, completed
from tests.missing.worlds import WORLDS, hide, linear, people, study


def imputed_with_and_without(declared, table, name, amount):
    gone = table[name].isna()
    return (completed(declared, table, QUICK.replace(shift={name: each}))[0][name][gone] for each in (amount, 0))


@pytest.mark.parametrize(
    ("name", "family", "scale"),
    [("y", "linear", np.positive), ("m", "linear", np.positive), ("m", "lognormal", np.log)],
)
def test_each_imputed_measurement_moves_by_the_shift(name, family, scale):
    rng = np.random.default_rng(1)
    table = hide(people(rng, 300, rng.lognormal), rng, name)
    shifted, plain = imputed_with_and_without(study({"family": family}), table, name, -0.7)
    assert (scale(shifted) - scale(plain)).to_numpy() == pytest.approx(-0.7)


def test_a_repeated_nodes_shift_is_for_each_visit_that_has_none_of_its_own():
    rng = np.random.default_rng(6)
    world = WORLDS["missed visits"](rng, 300)
    table = hide(world.table, rng, "m1", "m2")
    shifted, plain = (
        completed(world.study, table, QUICK.replace(shift=each))[0] for each in ({"m": 1, "m at 1": 2}, {})
    )
    assert (shifted.m1 - plain.m1)[table.m1.isna()].to_numpy() == pytest.approx(2)
    assert (shifted.m2 - plain.m2)[table.m2.isna() & table.m1.notna()].mean() == pytest.approx(1, abs=0.4)


def test_a_binary_mediator_moves_in_its_log_odds():
    rng = np.random.default_rng(2)
    table = people(rng, 8000, lambda eta: rng.binomial(1, expit(0 * eta)), lambda t: rng.normal(t.a + t.m / 10))
    shifted, plain = imputed_with_and_without(study({"family": "logistic"}), hide(table, rng, "m", chance=0.5), "m", 1)
    assert logit(shifted.mean()) - logit(plain.mean()) == pytest.approx(1, abs=0.15)


def test_a_count_moves_on_the_log_scale():
    rng = np.random.default_rng(3)
    table = hide(people(rng, 2000, y=lambda t: rng.poisson(np.exp(linear(t) + 1))), rng, "y", chance=0.5)
    shifted, plain = imputed_with_and_without(study(y={"family": "poisson"}), table, "y", -0.5)
    assert np.log(shifted.mean() / plain.mean()) == pytest.approx(-0.5, abs=0.03)


def test_a_shift_that_can_move_nothing_is_refused():
    rng = np.random.default_rng(4)
    table = people(rng, 200).assign(c=rng.choice(list("xyz"), 200))
    for data, name, message in [
        (table, "y", "nothing to move"),
        (hide(table, rng, "m"), "y", "no missing value to shift. It may name 'm'"),
        (hide(table, rng, "c"), "c", "have no order"),
    ]:
        with pytest.raises(cm.OptionError, match=message):
            study().estimate(data, missing=QUICK.replace(shift={name: 1}))


@pytest.mark.filterwarnings("ignore:Up to .* of the information is missing")
def test_at_the_tipping_point_the_interval_reaches_the_null():
    rng = np.random.default_rng(5)
    table = people(rng, 600)
    table, how = hide(table, rng, "y", chance=0.05 + 0.3 * table.a), QUICK.replace(imputations=4)
    result = study().estimate(table, missing=how, checks=False)
    found = result.tipping_point(shifts=[-2, -1.5, -1])
    assert found.table.loc[("te", 0.0), "estimate"] == result.table.loc["te", "estimate"]
    point = found.table.loc["te", "tipping_point"].iloc[0]
    there = study().estimate(table, missing=how.replace(shift={"y": point}), checks=False).table.loc["te"]
    assert there.conf_low == pytest.approx(0, abs=0.05 * there.std_error)
    assert "the total effect would include 0 if the missing values of y were lower" in found.interpretation
    assert "The conclusion changes" in [text.get_text() for text in found.plot().get_legend().get_texts()]
    with pytest.raises(cm.OptionError, match="a node that has missing values: 'y'"):
        result.tipping_point("m")
    with pytest.raises(cm.OptionError, match="imputed no missing value"):
        study().estimate(table.dropna(), checks=False).tipping_point()
