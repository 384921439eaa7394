"""Scenarios with latent nodes, clusters, visits and rules: their samples, their truth, and what they refuse."""

import numpy as np
import pytest
from scipy import stats

import causalmed as cm

C, A = cm.Confounder("c"), cm.Exposure("a", family="logistic")
M, Y = cm.Mediator("m", family="linear"), cm.Outcome("y", family="linear", interaction=False)
SD = "(residual sd)"
PLAIN = {
    "c": stats.norm(),
    "a": {"Intercept": 0, "c": 0.8},
    "m": {"Intercept": 1, "c": 0.4, "a": 0.5, SD: 1},
    "y": {"Intercept": 0, "c": 0.5, "a": 0.2, "m": 0.6, SD: 1},
}
ITEMS = {
    "q1": {"Intercept": 0, "m": 1, SD: 0.8},
    "q2": {"Intercept": 2, "m": 0.7, SD: 0.6},
    "q3": {"Intercept": 5, "m": -1.2, SD: 1},
}


def assert_recovered(scenario, rows, effects=("pnde", "tnie"), **options):
    table = scenario.study.estimate(scenario.simulate(rows, seed=1), checks=False, **options).table
    found = table.join(scenario.true_effects(**options)).query("effect in @effects")
    assert len(found) and (abs(found["estimate"] - found["truth"]) < 3.5 * found["std_error"]).all(), found


@pytest.fixture(scope="module")
def latent():
    return cm.Scenario(cm.Study(C.replace(reliability=0.7), A, cm.Mediator("m", items=list(ITEMS)), Y), PLAIN | ITEMS)


def test_a_latent_node_is_seen_only_through_its_items_or_with_its_error(latent):
    table = latent.simulate(40_000, seed=1)
    assert set(table) == {"c", "a", "y", *ITEMS}
    assert table["c"].var() == pytest.approx(1 / 0.7, rel=0.03)
    assert table["q3"].cov(table["y"]) / table["q1"].cov(table["y"]) == pytest.approx(-1.2, rel=0.03)
    assert latent.true_effects().loc["tnie", "truth"] == pytest.approx(0.3)
    assert_recovered(latent, 20_000)


def test_a_result_with_latent_nodes_is_repeated_by_its_scenario(latent):
    data = latent.simulate(3000, seed=2)
    result = latent.study.estimate(data, checks=False)
    fitted = cm.Scenario.from_result(result)
    assert fitted.true_effects().loc["tnie", "truth"] == pytest.approx(result.table.loc["tnie", "estimate"])
    again = fitted.simulate(60_000, seed=1)[data.columns]
    np.testing.assert_allclose(again.cov(), data.cov(), atol=0.05)
    np.testing.assert_allclose(again.mean(), data.mean(), atol=0.03)
    assert fitted.power("tnie", rows=600, simulations=10, seed=1).table["power"].item() >= 0.9


def test_the_first_item_sets_the_units(latent):
    with pytest.raises(cm.OptionError, match="in the units of its first item"):
        cm.Scenario(latent.study, PLAIN | ITEMS | {"q1": ITEMS["q2"]})
    with pytest.raises(cm.OptionError, match="model of 'q1' needs a value for 'Intercept', 'm'"):
        cm.Scenario(latent.study, PLAIN)


def test_values_stop_at_a_detection_limit():
    table = cm.Scenario(cm.Study(C, A, M.replace(detection_limit=0.5), Y), PLAIN).simulate(500, seed=1)
    whole = cm.Scenario(cm.Study(C, A, M, Y), PLAIN).simulate(500, seed=1)
    assert table.equals(whole.assign(m=whole["m"].clip(lower=0.5)))


def test_power_in_a_subset_is_not_given_everyones_truth():
    power = cm.Scenario(cm.Study(C, A, M, Y), PLAIN).power("tnie", rows=300, simulations=10, seed=1, subset="c > 1.3")
    assert np.isnan(power.truth) and power.table["power"].item() < 0.8


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (cm.Study(C, A, M, cm.Outcome("y", family="coxph", event="d", changes_at={"m": [2]})), "`changes_at`"),
    ],
)
def test_what_cannot_be_generated_is_refused_by_name(study, words):
    with pytest.raises(cm.OptionError, match=f"cannot generate .*{words}"):
        cm.Scenario(study, PLAIN)
