"""Covariances, contrasts and joint tests, against rows that the table already has and against plain formulas."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import causalmed as cm

METHODS = {
    "small_sample": {},
    "sandwich": {"inference": "sandwich"},
    "delta": {"inference": "delta"},
    "bootstrap": {"inference": cm.Bootstrap(replicates=200, seed=1)},
    "basic": {"inference": cm.Bootstrap(replicates=200, seed=1, interval="basic")},
    "simulation": {"inference": cm.Simulation(replicates=200, seed=1)},
    "imputed": {"missing": cm.Impute(imputations=4, iterations=2, seed=1)},
}


def study(outcome="score", family="linear", **design):
    return cm.Study(
        *cm.confounders("age", "female"),
        cm.Exposure("treated", family="logistic"),
        cm.Mediator("marker", family="linear"),
        cm.Outcome(outcome, family=family),
        design=design,
    )


def estimate(declared, table, method, **options):
    if method == "imputed":
        table = table.assign(marker=table["marker"].mask(table.index % 5 == 0))
    return declared.estimate(table, checks=False, **METHODS[method], **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("outcome", "family"), [("score", "linear"), ("improved", "logistic")])
@pytest.mark.sampled
def test_a_contrast_gives_the_row_that_the_table_has_for_it(cohort, method, outcome, family):
    result = estimate(study(outcome, family), cohort, method, by="female")
    table = result.table
    np.testing.assert_allclose(result.contrast((1, "te"), (1, "pnde")), table.loc[(1, "tnie")], rtol=1e-5)
    np.testing.assert_allclose(result.contrast((1, "tnie"), (0, "tnie")), table.loc[("1 vs 0", "tnie")], rtol=1e-5)
    low, high = result.contrast((1, "pnde"), (1, "te"))[["conf_low", "conf_high"]]
    turned = [1 / high, 1 / low] if family == "logistic" else [-high, -low]
    np.testing.assert_allclose(turned, table.loc[(1, "tnie"), ["conf_low", "conf_high"]], rtol=1e-5)
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), table["std_error"], rtol=1e-9)


@pytest.mark.parametrize("method", ["small_sample", "sandwich", "bootstrap", "imputed"])
def test_a_contrast_follows_the_clusters(cohort, method):
    result = estimate(study(cluster="clinic", weights="weight"), cohort, method)
    np.testing.assert_allclose(result.contrast("te", "pnde"), result.table.loc["tnie"], rtol=1e-5)


@pytest.mark.parametrize("method", ["small_sample", "sandwich", "imputed"])
@pytest.mark.parametrize("design", [{}, {"cluster": "clinic"}])
def test_the_test_of_one_row_is_its_own(cohort, method, design):
    result = estimate(study("improved", "logistic", **design), cohort, method)
    assert result.test("tnie")["p_value"] == pytest.approx(result.table.loc["tnie", "p_value"], rel=1e-6)


def test_an_imputed_rows_test_has_the_degrees_of_freedom_of_rubins_rules(cohort):
    result = estimate(study(), cohort, "imputed", inference="sandwich")
    found = result.test("pnde")["p_value"]
    assert found == pytest.approx(result.table.loc["pnde", "p_value"], rel=1e-6, abs=0)


@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
def test_a_joint_test_is_walds_and_counts_no_row_twice(cohort, method):
    result, rows = estimate(study(), cohort, method), ["pnde", "int_med"]
    values = result.table.loc[rows, "estimate"]
    statistic = values @ np.linalg.solve(result.covariance.loc[rows, rows], values)
    assert result.test(rows).tolist() == pytest.approx([statistic, 2, stats.chi2.sf(statistic, 2)])
    assert result.test(["pnde", "tnie", "te"]).tolist() == pytest.approx(result.test(["pnde", "tnie"]).tolist())


@pytest.mark.slow
def test_the_sandwich_covariance_is_that_of_the_bootstrap(cohort):
    rows = ["pnde", "tnie", "cde"]
    linear = study().estimate(cohort, checks=False).covariance.loc[rows, rows]
    resampled = (
        study().estimate(cohort, inference=cm.Bootstrap(replicates=4000, seed=1), checks=False).replicates[rows].cov()
    )
    scale = np.sqrt(np.outer(np.diag(linear), np.diag(linear)))
    np.testing.assert_allclose(linear / scale, resampled / scale, atol=0.08)


@pytest.mark.parametrize("method", ["small_sample", "sandwich", "bootstrap", "imputed"])
@pytest.mark.sampled
def test_a_saved_result_compares_as_the_fresh_one_did(cohort, method, tmp_path):
    result = estimate(study(), cohort, method)
    result.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json")
    np.testing.assert_allclose(loaded.covariance, result.covariance, rtol=1e-10)
    np.testing.assert_allclose(loaded.contrast("tnie", "pnde"), result.contrast("tnie", "pnde"), rtol=1e-10)
    np.testing.assert_allclose(loaded.test(["tnie", "pnde"]), result.test(["tnie", "pnde"]), rtol=1e-10)


def test_what_cannot_be_compared_is_refused_with_the_reason(cohort):
    result = study().estimate(cohort, checks=False)
    for call, message in [
        (lambda: result.contrast("tnie", "pm"), "one kind"),
        (lambda: result.contrast("tnie", "tnie"), "two different rows"),
        (lambda: result.contrast("tnie", "pnd"), "Did you mean 'pnde'"),
        (lambda: result.test([]), "at least one row"),
        (lambda: study().estimate(cohort, by="female", checks=False).contrast("tnie", "pnde"), r"as in \(0, 'tnie'\)"),
        (lambda: study().estimate(cohort, inference="none", checks=False).covariance, "inference was 'none'"),
        (lambda: cm.Result.load(Path(__file__).parents[1] / "files/result_version_1.json").test("te"), "version 1"),
    ]:
        with pytest.raises(cm.OptionError, match=message):
            call()


def with_total_effect(cohort, z):
    """The cohort with its total effect moved to z standard errors."""
    total = study().estimate(cohort, checks=False).table.loc["te"]
    return cohort.assign(score=cohort["score"] + (z * total["std_error"] - total["estimate"]) * cohort["treated"])


def test_fiellers_limits_are_where_the_part_differs_from_that_share_of_the_whole(cohort):
    result, rows = study().estimate(with_total_effect(cohort, 3), inference="sandwich", checks=False), ["tnie", "te"]
    for limit in result.table.loc["pm", ["conf_low", "conf_high"]]:
        weights = np.array([1, -limit])
        error = np.sqrt(weights @ result.covariance.loc[rows, rows] @ weights)
        assert abs(weights @ result.table.loc[rows, "estimate"]) / error == pytest.approx(1.959964, rel=1e-5)


@pytest.mark.parametrize("method", ["small_sample", "sandwich", "bootstrap", "imputed"])
@pytest.mark.sampled
def test_a_proportion_of_a_null_total_effect_is_unbounded(cohort, method):
    result = estimate(study(), with_total_effect(cohort, 0.1), method)
    assert result.table.loc["pm", ["conf_low", "conf_high"]].tolist() == [-np.inf, np.inf]
    assert np.isnan(result.table.loc["pm", "std_error"]) == (method == "bootstrap")
    assert result.details.fieller


def test_the_bootstrap_gives_fiellers_limits_too(cohort):
    table = with_total_effect(cohort, 4)
    linear = study().estimate(table, checks=False).table.loc["pm"]
    resampled = study().estimate(table, inference=cm.Bootstrap(replicates=3000, seed=1), checks=False).table.loc["pm"]
    np.testing.assert_allclose(resampled[:4], linear[:4], rtol=0.08)


def with_replicate_weights(table, count=24):
    counts = np.random.default_rng(1).exponential(size=(count, len(table)))
    design = {"weights": "one", "replicates": {"columns": "rw*", "method": "bootstrap"}}
    return table.assign(one=1.0, **{f"rw{k}": each for k, each in enumerate(counts)}), design


def test_under_replicate_weights_a_proportions_p_value_tests_its_part(cohort):
    table, design = with_replicate_weights(with_total_effect(cohort.head(300), 3))
    result = study(**design).estimate(table, checks=False)
    assert result.details.fieller
    assert result.table.loc["pm", "p_value"] == pytest.approx(result.table.loc["tnie", "p_value"], rel=1e-6)
    assert result.test("pm")["p_value"] == result.table.loc["pm", "p_value"]


@pytest.mark.parametrize("method", ["small_sample", "sandwich", "imputed"])
def test_under_crossed_clusters_a_contrast_is_still_the_tables_row(cohort, method):
    table = cohort.head(300).assign(first=np.arange(300) % 11, second=np.arange(300) % 13)
    result = estimate(study(cluster=["first", "second"]), table, method)
    np.testing.assert_allclose(result.contrast("te", "pnde"), result.table.loc["tnie"], rtol=1e-9)
    assert result.test(["pnde", "tnie", "te"])["df"] == 2


@pytest.mark.parametrize("method", ["small_sample", "bootstrap"])
def test_rows_that_the_models_make_equal_differ_by_exactly_nothing(cohort, method):
    nodes = cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker")
    result = estimate(cm.Study(*nodes, cm.Outcome("admissions", family="poisson", interaction=False)), cohort, method)
    np.testing.assert_array_equal(result.contrast("tnde", "pnde"), [1, 0, 1, 1, np.nan])


def test_a_test_does_not_take_curvature_or_too_few_clusters_for_evidence(cohort):
    resampled = estimate(study("improved", "logistic"), cohort.head(400), "bootstrap")
    with pytest.warns(cm.CausalMedWarning, match="ratios together with excess ratios"):
        resampled.test(["pnie", "er_pnie"])
    with pytest.warns(cm.CausalMedWarning, match="Test the effects alone"):
        estimate(study(), cohort, "sandwich").test(["pnde", "tnie", "pm"])
    few = estimate(study(cluster="third"), cohort.assign(third=cohort.index % 3), "sandwich")
    with pytest.raises(cm.OptionError, match="2 degrees of freedom are too few to test 3 rows"):
        few.test(["pnde", "pnie", "int_med"])


def two_outcomes(second, **design):
    nodes = cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score")
    return cm.Study(*nodes, second, design=design)


@pytest.mark.parametrize("method", ["small_sample", "delta", "bootstrap", "imputed"])
def test_each_of_several_outcomes_keeps_its_own_covariance_and_tests(cohort, method):
    table = cohort.head(300)
    table = table.assign(again=table["score"] + np.random.default_rng(1).normal(0, 0.05 * table["score"].std(), 300))
    result = estimate(two_outcomes(cm.Outcome("again")), table, method)
    part, rows = result.part(outcome="again"), [("again", "pnde"), ("again", "tnie")]
    np.testing.assert_allclose(result.covariance.loc["again", "again"], part.covariance, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(result.test(rows), part.test(["pnde", "tnie"]))
    np.testing.assert_allclose(result.test(["pnde", "tnie", "te"]), result.test(["pnde", "tnie"]), rtol=1e-5)
    assert result.contrast(("score", "te"), ("again", "te"))["std_error"] < 0.1 * part.table.loc["te", "std_error"]


def test_an_outcome_that_alone_is_imputed_is_compared_by_rubins_rules(cohort, tmp_path):
    table = cohort.head(200).assign(low=lambda rows: rows["score"] + rows["dose"])
    declared = two_outcomes(cm.Outcome("low", detection_limit=float(table["low"].median())))
    estimate(declared, table, "sandwich").save(tmp_path / "result.json")
    result = cm.Result.load(tmp_path / "result.json")
    assert result.test([("score", "te")])["p_value"] == pytest.approx(result.table.loc[("score", "te"), "p_value"])
    found = result.contrast(("low", "te"), ("score", "te"))
    assert found["missing_information"] > 0.05
    assert (found["conf_high"] - found["estimate"]) / found["std_error"] > stats.t.ppf(0.975, 190)


def test_a_sensitivity_analysis_does_not_bound_a_proportion_that_the_result_leaves_unbounded(cohort):
    result = study().estimate(with_total_effect(cohort.head(40), 1.95), checks=False)
    found = result.error_correlation([0], effects="pm").table
    assert found["conf_low"].item() == result.table.loc["pm", "conf_low"] == -np.inf
