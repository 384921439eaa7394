import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import causalmed as cm


@pytest.fixture(scope="module")
def result(shared):
    nodes = (cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score", interaction=False))
    return cm.Study(*cm.confounders("age", "female"), *nodes).estimate(shared("cohort.csv"), checks=False)


def test_the_figures_of_cmaverse(result):
    table = result.measurement_error("age", error_sd=4, method="calibration").table
    np.testing.assert_allclose(table.estimate[["pnde", "tnie"]], [0.9612, 0.9536, 1.0828, 1.0539], atol=5e-5)


def linear_world(size, seed=4):
    """Direct effect 0.5 and indirect effect 0.8, for an exposure from 0 to 1."""
    rng = np.random.default_rng(seed)
    c = rng.standard_normal(size)
    a = 0.7 * c + rng.standard_normal(size)
    m = a + c + rng.standard_normal(size)
    data = pd.DataFrame({"c": c, "a": a, "m": m, "y": 0.5 * a + 0.8 * m + c + rng.standard_normal(size)})
    return (
        cm.Study(
            cm.Confounder("c"),
            cm.Exposure("a", active=1, reference=0),
            cm.Mediator("m"),
            cm.Outcome("y", interaction=False),
        ),
        data,
        rng,
    )


@pytest.mark.parametrize("variable", ["c", "a", "m"])
@pytest.mark.parametrize(("error_sd", "how"), [(0.6, {}), (0.3, {"method": "simex", "simulations": 2, "seed": 4})])
@pytest.mark.sampled
def test_a_correction_removes_the_bias(variable, error_sd, how):
    """SIMEX has the data's own seed, which must do no harm."""
    study, data, rng = linear_world(40_000)
    data[variable] += error_sd * rng.standard_normal(len(data))
    found = (
        study.estimate(data, checks=False)
        .measurement_error(variable, error_sd=error_sd, effects=["pnde", "tnie"], **how)
        .table
    )
    before, after = (np.abs(t.estimate - [0.5, 0.8]) / t.std_error for _, t in found.groupby("error_sd"))
    assert before.max() > 6
    assert after.max() < 3


@pytest.mark.parametrize(("variable", "slope", "precision"), [("c", 0.2, 2.49), ("m", 0.4, 1)])
@pytest.mark.sampled
def test_calibration_corrects_the_variances_that_a_nonlinear_mean_depends_on(variable, slope, precision):
    study, data, rng = linear_world(60_000)
    data["y"] = rng.poisson(np.exp(0.2 * data.a + 0.4 * data.m + 0.2 * data.c))
    data[variable] += 0.7 * rng.standard_normal(len(data))
    result = study.replace(cm.Outcome("y", family="poisson", interaction=False)).estimate(
        data, scale="additive", checks=False
    )
    row = result.measurement_error(variable, error_sd=0.7).table.loc["te", 0.7]
    truth = (np.exp(0.6) - 1) * np.exp((0.4**2 + 0.6**2) / 2)
    # Under a log link the true predictor's variance about its calibrated value stays in the intercept, exactly so.
    expected = truth * np.exp(slope**2 / (precision + 1 / 0.7**2) / 2)
    assert abs(row.estimate - expected) < 3 * row.std_error < 0.04 * truth


def test_calibration_errors_count_the_calibration():
    """Against a bootstrap of the method of moments, which calibration equals in linear models."""
    study, data, rng = linear_world(2000)
    data["m"] += 1.2 * rng.standard_normal(len(data))
    values, draws = data.to_numpy(), []
    for _ in range(1000):
        s = np.cov(values[rng.integers(0, len(values), len(values))].T) - np.diag([0, 0, 1.2**2, 0])
        draws.append(np.linalg.solve(s[:2, :2], s[:2, 2])[1] * np.linalg.solve(s[:3, :3], s[:3, 3])[2])
    row = study.estimate(data, checks=False).measurement_error("m", error_sd=1.2).table.loc["tnie", 1.2]
    assert row.std_error == pytest.approx(np.std(draws), rel=0.08)


@pytest.mark.slow
def test_simex_errors_approach_those_of_calibration_for_a_small_error():
    study, data, _ = linear_world(2000)
    result = study.estimate(data, checks=False)
    exact, simulated = (
        result.measurement_error("m", error_sd=0.25, **how).table
        for how in ({}, {"method": "simex", "simulations": 20, "seed": 1})
    )
    np.testing.assert_allclose(simulated.std_error, exact.std_error, rtol=0.03)


@pytest.mark.parametrize("variable", ["c", "a", "m"])
@pytest.mark.sampled
def test_mc_simex_removes_the_bias(variable):
    rng, size = np.random.default_rng(5), 40_000
    c = rng.random(size) < 0.5
    a = rng.random(size) < expit(2 * c - 1)
    m = rng.random(size) < expit(2 * a + c - 1.5)
    data = pd.DataFrame({"c": c, "a": a, "m": m}).astype(int).assign(y=a + 2.0 * m + 2 * c + rng.standard_normal(size))
    truth = [1, (expit([0.5, 1.5]) - expit([-1.5, -0.5])).sum()]
    wrong = rng.random(size) < np.where(data[variable], 0.06, 0.02)
    data[variable] = np.where(data[variable] != wrong, "high", "low")
    matrix = {"low": {"high": 0.02, "low": 0.98}, "high": {"high": 0.94, "low": 0.06}}
    exposure = cm.Exposure("a", reference="low" if variable == "a" else 0)
    study = cm.Study(cm.Confounder("c"), exposure, cm.Mediator("m"), cm.Outcome("y", interaction=False))
    found = (
        study.estimate(data, checks=False)
        .measurement_error(variable, misclassification=matrix, simulations=2, seed=1)
        .table
    )
    before, after = (np.abs(t.estimate - truth) / t.std_error for _, t in found.loc[["pnde", "tnie"]].groupby("matrix"))
    assert before.max() > 6
    assert after.max() < 3


GOOD = {0: {0: 0.9, 1: 0.1}, 1: {0: 0.2, 1: 0.8}}


def test_a_seed_repeats_and_a_matrix_can_come_in_any_order(result):
    def run(matrix, seed):
        return result.measurement_error("female", misclassification=matrix, simulations=2, seed=seed).table

    frame = pd.DataFrame([[0.2, 0.8], [0.9, 0.1]], index=["1", "0"], columns=[0, 1])
    pd.testing.assert_frame_equal(run(GOOD, 1), run(frame, 1))
    assert not run(GOOD, 1).equals(run(GOOD, 2))
    perfect = run([GOOD, {0: {0: 1}, 1: {1: 1}}], 1)
    np.testing.assert_allclose(perfect.xs(2, level="matrix"), perfect.xs(0, level="matrix"))


def test_a_matrix_with_no_square_root_is_applied_whole(cohort):
    study = cm.Study(cm.Exposure("treated"), cm.Mediator("diet"), cm.Outcome("score"))
    low, middle, high = cohort.diet.unique()
    banded = {low: {low: 0.9, middle: 0.1}, middle: {low: 0.1, middle: 0.8, high: 0.1}, high: {middle: 0.1, high: 0.9}}
    found = study.estimate(cohort, checks=False).measurement_error(
        "diet", misclassification=banded, simulations=2, seed=1
    )
    assert "no square root" in found.notes[0]
    assert found.table.notna().all(axis=None)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([[0.9, 0.1], [0.2, 0.8]], "labelled by level"),
        (np.eye(2), "labelled by level"),
        (pd.DataFrame(GOOD), "transposed"),
        ({0: GOOD[0]}, "no row for the true level 1"),
        ({**GOOD, 2: GOOD[0]}, "true level 2"),
        ({**GOOD, "1": GOOD[1]}, "repeats"),
        ({0: {0: 0.9, "maybe": 0.1}, 1: GOOD[1]}, "recorded level 'maybe'"),
        ({0: {0: 90, 1: 10}, 1: GOOD[1]}, "not a probability"),
        ({0: {0: None, 1: 0.1}, 1: GOOD[1]}, "not a probability"),
        ({0: {0: 0.9, 1: 0.05}, 1: GOOD[1]}, "sum to 0.95"),
        ({0: GOOD[1], 1: GOOD[0]}, "no better than chance"),
        ({0: GOOD[0], 1: GOOD[0]}, "no better than chance"),
    ],
)
def test_an_unusable_matrix_is_explained(result, matrix, words):
    with pytest.raises(cm.OptionError, match=words):
        result.measurement_error("treated", misclassification=matrix)


@pytest.mark.parametrize(
    ("variable", "arguments", "words"),
    [
        ("score", {"error_sd": 1}, "none of these"),
        ("age", {}, "either"),
        ("age", {"error_sd": -1}, "at least 0"),
        ("age", {"error_sd": 0}, "nothing to correct"),
        ("age", {"error_sd": 50}, "more than the data allow"),
        ("age", {"error_sd": 1, "method": "simexx"}, "no method"),
        ("age", {"error_sd": 1, "seed": 1}, "method='simex'"),
        ("age", {"error_sd": 1, "method": "simex", "simulations": 1}, "at least 2"),
        ("age", {"misclassification": GOOD}, "Give `error_sd`"),
        ("female", {"error_sd": 0.1}, "Give `misclassification`"),
        ("female", {"misclassification": GOOD, "method": "calibration"}, "method='simex'"),
    ],
)
def test_refusals_name_what_would_work(result, variable, arguments, words):
    with pytest.raises(cm.OptionError, match=words):
        result.measurement_error(variable, **arguments)


def test_what_belongs_to_either_kind_of_cluster_has_one_error_there():
    study, data, rng = linear_world(400)
    data = data.assign(school=data.index // 10, room=data.index // 5, c=rng.standard_normal(80)[data.index // 5])
    results = (
        study.replace(design={"cluster": list(each)}).estimate(data, checks=False, inference="none")
        for each in [("school", "room"), ("room", "school")]
    )
    first, second = (
        each.measurement_error("c", error_sd=0.5, method="simex", simulations=2, seed=1) for each in results
    )
    pd.testing.assert_frame_equal(first.table, second.table)
    assert any("same throughout each cluster" in note for note in first.notes)


def test_an_error_larger_than_the_residual_is_refused(result):
    residual = np.sqrt(result.models["marker"].dispersion["residual variance"])
    with pytest.raises(cm.OptionError, match="given the other predictors"):
        result.measurement_error("marker", error_sd=1.02 * residual)
