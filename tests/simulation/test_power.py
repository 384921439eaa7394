"""Power, against the analytic power of a difference in means."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import causalmed as cm
from causalmed.simulation.sizes import required_size

STUDY = cm.Study(
    cm.Exposure("a"),
    cm.Mediator("m", family="linear", control=0),
    cm.Outcome("y", family="linear", interaction=False),
)
# The total effect is 0.5, and y has variance 1 in each arm.
TRIAL = {
    "a": {0: 0.5, 1: 0.5},
    "m": {"Intercept": 0, "a": 0.5, "(residual sd)": 1},
    "y": {"Intercept": 0, "a": 0.2, "m": 0.6, "(residual sd)": 0.8},
}
QUIET = {"seed": 1, "workers": 1, "progress": False}


def analytic(rows):
    return stats.norm.cdf(0.5 * np.sqrt(rows) / 2 - stats.norm.ppf(0.975))


@pytest.fixture(scope="module")
def scenario():
    return cm.Scenario(STUDY, TRIAL)


@pytest.mark.slow
def test_power_and_the_size_needed_match_the_two_sample_formula(scenario):
    power = scenario.power("te", simulations=70, inference="delta", **QUIET)
    table = power.table
    assert (abs(table["power"] - analytic(table.index.to_numpy())) < 3 * table["simulation_error"]).all()
    assert power.required.low < 4 * (1.96 + 0.8416) ** 2 / 0.5**2 < power.required.high
    assert power.truth == pytest.approx(0.5)
    assert not table["failed"].any()


def test_the_sizes_tried_the_display_and_the_plot(scenario):
    power = scenario.power("te", simulations=10, inference="delta", **QUIET)
    assert power.truth == pytest.approx(0.5)
    assert power.table.index[2] == pytest.approx(4 * (1.96 + 0.8416) ** 2 / 0.5**2, abs=10)
    assert f"Rows for 80% power: {power.required.rows}" in str(power)
    ax = Figure().subplots()
    assert power.plot(ax) is ax
    assert list(ax.lines[0].get_ydata()) == list(power.table["power"])
    with pytest.raises(cm.OptionError, match="one matplotlib Axes"):
        power.plot([ax])


@pytest.mark.slow
def test_a_null_total_effect_is_detected_one_time_in_twenty(scenario):
    null = scenario.replace({"y": {"a": -0.3}})
    power = null.power("te", rows=200, simulations=200, inference="delta", **QUIET)
    assert stats.binomtest(round(200 * power.table["power"][200]), 200, 0.05).pvalue > 0.01
    assert power.required == (None, None, None)
    assert "below the target even at 200 rows" in " ".join(power.warnings)
    with pytest.raises(cm.OptionError, match="Give `rows`"):
        null.power("te", **QUIET)


@pytest.mark.slow
def test_workers_do_not_change_the_result(scenario):
    options = {"rows": [60, 120], "simulations": 11, "inference": cm.Bootstrap(replicates=20), "seed": 5}
    pd.testing.assert_frame_equal(*(scenario.power("tnie", workers=n, **options).table for n in (1, 2)))


def test_failed_analyses_are_counted_as_misses():
    rare = cm.Scenario(STUDY, TRIAL | {"a": {0: 0.97, 1: 0.03}}).replace({"y": {"a": 50}})
    with pytest.warns(cm.CausalMedWarning, match="analyses failed"):
        power = rare.power("te", rows=[20], simulations=60, **QUIET)
    row = power.table.loc[20]
    assert stats.binomtest(int(row["failed"]), 60, 0.97**20).pvalue > 0.01
    assert row["power"] == pytest.approx(1 - row["failed"] / 60)


def test_a_ratio_is_tested_against_one_and_a_row_is_named_in_full():
    study = STUDY.replace(cm.Outcome("y", family="coxph", event="died", interaction=False))
    scenario = cm.Scenario(study, TRIAL | {"y": {"a": 0, "m": 0, "(baseline hazard)": 0.2}}, censoring=5)
    options = {"rows": 150, "simulations": 20, "horizon": [1, 2], "inference": "delta", **QUIET}
    power = scenario.power((2, "te"), **options)
    assert power.truth == 1
    assert power.table["power"][150] <= 0.2
    with pytest.raises(cm.OptionError, match=r"as in \(1, 'te'\)"):
        scenario.power("te", **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effect": "nie"}, "no effect 'nie'. Did you mean"),
        ({"inference": "none"}, "needs intervals"),
        ({"target": 80}, "target=80"),
        ({"rows": [100.5]}, "rows="),
        ({"scale": "odds"}, "does not suit"),
    ],
)
def test_faulty_arguments_are_errors_not_failures(scenario, arguments, message):
    with pytest.raises(cm.OptionError, match=message):
        scenario.power(**{"effect": "te", "rows": [100], **arguments})


@pytest.mark.slow
def test_the_interval_of_the_size_needed_covers():
    rng, sizes = np.random.default_rng(0), np.array([50, 80, 130, 180, 250])
    found = [required_size(sizes, rng.binomial(300, analytic(sizes)), 300, 0.8)[0] for _ in range(20)]
    assert sum(each.low <= 125.6 <= each.high for each in found) >= 17
    assert np.mean([each.rows for each in found]) == pytest.approx(125.6, rel=0.04)


def test_sizes_that_say_little_give_no_false_precision():
    sizes = np.array([50, 5000])
    required, remark = required_size(sizes, np.array([420, 1000]), 1000, 0.8)
    assert (required.low, required.high) == (50, 5000)
    assert "rough guess" in remark
    required, remark = required_size(sizes, np.array([950, 1000]), 1000, 0.8)
    assert required.rows is None
    assert "Try smaller" in remark
