"""Scenarios with latent nodes, clusters, visits and rules: their samples, their truth, and what they refuse."""

import numpy as np
import pandas as pd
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
    table = scenario.study.estimate(
        scenario.simulate(rows, seed=1), inference="sandwich", checks=False, **options
    ).table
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


def clustered(**fields):
    """Within clusters the mediator's slope is 0.6, and between them it is 0.6 + 0.8."""
    study = cm.Study(C, A, M.replace(random=["1"]), Y, design={"cluster": "id"})
    coefficients = {
        "a": {0: 0.5, 1: 0.5},
        "m": PLAIN["m"] | {"(variance of Intercept)": 0.5},
        "y": PLAIN["y"] | {"mean of m": 0.8},
    }
    return cm.Scenario(study, PLAIN | coefficients, cluster_size=8, **fields)


@pytest.mark.parametrize(("variation", "level", "indirect"), [("within", (), 0.3), ("between", ["a"], 0.7)])
def test_slopes_differ_within_and_between_clusters(variation, level, indirect):
    scenario = clustered(cluster_level=level)
    truth = scenario.true_effects(variation=variation)["truth"]
    assert truth[["pnde", "tnie"]].tolist() == pytest.approx([0.2, indirect])
    data = scenario.simulate(4000, seed=1)
    result = scenario.study.estimate(data, variation=variation, inference="sandwich", checks=False)
    assert result.table.loc["tnie", "estimate"] == pytest.approx(
        indirect, abs=3 * result.table.loc["tnie", "std_error"]
    )
    fitted = cm.Scenario.from_result(result).true_effects()["truth"]
    np.testing.assert_allclose(fitted[["pnde", "tnie"]], result.table.loc[["pnde", "tnie"], "estimate"], rtol=1e-6)


def test_a_blend_of_slopes_has_no_true_effect():
    with pytest.raises(cm.OptionError, match="differ within and between clusters"):
        clustered().true_effects()
    with pytest.raises(cm.OptionError, match="has no effect within"):
        clustered(cluster_level="a").true_effects(variation="within")


def repeated(kind, name, long=False, **fields):
    layout = {"time": "wave", "subject": "id"} if long else {"columns": [f"{name}{t}" for t in range(2)]}
    return kind(name, visits=[0, 1], **layout, **fields)


def cohort(outcome=Y, long=False, exposure=None, y=None, **more):
    nodes = [
        repeated(cm.Confounder, "l", long, family="linear"),
        repeated(cm.Exposure, "a", long, family="logistic", **exposure or {}),
        repeated(cm.Mediator, "m", long, family="linear"),
    ]
    coefficients = {
        "c": stats.norm(),
        "l": {"Intercept": 0, "c": 0.2, "lag(l)": 0.5, "a": -0.4, "m": 0.3, SD: 0.8},
        "a": {"Intercept": -0.4, "lag(a)": 1, "l": -0.5},
        "m": {"Intercept": 0, "a": 0.5, "lag(m)": 0.4, "l": 0.3, SD: 0.7},
        "y": y or {"Intercept": 0, "cumsum(a)": 0.2, "m": 0.5, "l": 0.4, SD: 1},
    }
    return cm.Scenario(cm.Study(C, *nodes, outcome), coefficients, **more)


@pytest.mark.parametrize(
    ("draw", "direct"), [("conditional", 0.4 - 0.16), ("marginal", 0.4 - 0.16), ("history", 0.4 - 0.16 - 0.06)]
)
def test_over_visits_the_true_effects_are_the_sums_along_the_paths(draw, direct):
    """On its own history, a0 -> l1 -> m1 -> y is direct."""
    total = 0.4 + 0.4 * (-0.4 + 0.5 * 0.3) + 0.5 * (0.5 + 0.5 * 0.4 + 0.3 * (-0.4 + 0.5 * 0.3))
    truth = cohort().true_effects(draw=draw)["truth"]
    assert truth[["pnde", "tnie", "ate"]].tolist() == pytest.approx([direct, total - direct, total], abs=1e-9)


def test_a_long_table_holds_the_same_sample_and_its_scenario_repeats_its_result():
    wide, long = (cohort(long=each) for each in (False, True))
    results = [each.study.estimate(each.simulate(1500, seed=1), checks=False) for each in (wide, long)]
    np.testing.assert_allclose(*(each.table["estimate"] for each in results), atol=1e-9)
    fitted = cm.Scenario.from_result(results[1])
    assert fitted.true_effects().loc["tnie", "truth"] == pytest.approx(results[1].table.loc["tnie", "estimate"])
    assert fitted.simulate(50, seed=1).groupby("id").size().tolist() == [2] * 50
    power = wide.replace({"m": {"a": 0.8}}).power("tnie", rows=400, simulations=10, seed=1, draw="history")
    assert power.truth == pytest.approx(0.8 * (0.5 + 0.2 + 0.12 + 0.045)) and power.table["power"].item() == 1


def test_a_rule_a_repeated_outcome_and_a_population_are_recovered():
    rule = {"active": cm.Rule("l < 0.5"), "reference": cm.Rule("a")}
    y = {"Intercept": 0, "a": 0.3, "m": 0.5, "a:m": 0.3, "lag(y)": 0.3, SD: 0.5}
    scenario = cohort(repeated(cm.Outcome, "y", family="linear"), exposure=rule, y=y)
    assert_recovered(scenario, 1500, population="a == 0")


def test_a_hazard_follows_the_latest_visit():
    y = {"a": 0.3, "m": 0.6, "l": 0.2, "(baseline hazard)": 0.3}
    scenario = cohort(cm.Outcome("y", family="coxph", event="d", interaction=False), y=y, censoring=2.5)
    data = scenario.simulate(5000, seed=2)
    assert data["m1"].isna().equals(data["y"] <= 1)
    result = scenario.study.estimate(data, approach="gformula", horizon=2, scale="additive", checks=False)
    errors = (result.table["estimate"] - scenario.true_effects(horizon=2, scale="additive")["truth"]).dropna()
    assert (errors.abs() < 3.5 * result.table["std_error"][errors.index])[["pnde", "tnie"]].all()
    fitted = cm.Scenario.from_result(result)
    assert fitted.true_effects().loc["tnie", "truth"] == pytest.approx(result.table.loc["tnie", "estimate"], rel=0.01)
    assert fitted.simulate(20_000, seed=1)["d"].mean() == pytest.approx(data["d"].mean(), abs=0.015)


def test_a_total_effect_alone_per_standard_deviation_and_in_another_population():
    study = cm.Study(C, cm.Exposure("a", family="linear", per="sd"), Y.replace(formula="a * c"))
    y = {"Intercept": 0, "c": 0.5, "a": 0.2, "a:c": 0.1, SD: 1}
    scenario = cm.Scenario(study, {"c": stats.norm(), "a": stats.norm(10, 3), "y": y})
    assert scenario.true_effects()["truth"].to_dict() == pytest.approx({"te": 0.6}, rel=1e-3)
    others = pd.DataFrame({"c": [1.0, 2.0]})
    assert scenario.true_effects(population=others)["truth"].item() == pytest.approx(3 * 0.35, rel=1e-3)


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (cm.Study(C, A, M, cm.Outcome("y", family="coxph", event="d", changes_at={"m": [2]})), "`changes_at`"),
    ],
)
def test_what_cannot_be_generated_is_refused_by_name(study, words):
    with pytest.raises(cm.OptionError, match=f"cannot generate .*{words}"):
        cm.Scenario(study, PLAIN)
