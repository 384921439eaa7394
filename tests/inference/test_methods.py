"""Each kind of inference against an independent computation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import causalmed as cm
from causalmed.inference import intervals
from tests.worlds import HORIZON, World

APPROACHES = ("regression", "weighting", "iorw", "natural_effect", "msm", "gformula")


def linear_study(**design):
    return cm.Study(
        cm.Confounder("age"),
        cm.Exposure("treated"),
        cm.Mediator("marker"),
        cm.Outcome("score", interaction=False),
        design=design,
    )


def test_the_delta_method_is_sobels_formula(cohort):
    a, b = (smf.ols(f, cohort).fit() for f in ("marker ~ treated + age", "score ~ treated + marker + age"))
    sobel = np.hypot(a.params["treated"] * b.bse["marker"], b.params["marker"] * a.bse["treated"])
    table = linear_study().estimate(cohort, inference="delta", checks=False).table
    assert table.loc["tnie", "std_error"] == pytest.approx(sobel, rel=1e-4)
    assert table.loc["pnde", "std_error"] == pytest.approx(b.bse["treated"], rel=1e-6)


def test_the_sandwich_is_the_robust_error_of_the_total_regression(cohort):
    model = smf.ols("score ~ treated + age", cohort)
    plain = linear_study().estimate(cohort, inference="sandwich", checks=False).table.loc["te"]
    assert plain["std_error"] == pytest.approx(model.fit(cov_type="HC0").bse["treated"], rel=1e-4)
    clustered = linear_study(cluster="clinic").estimate(cohort, inference="sandwich", checks=False).table.loc["te"]
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": cohort["clinic"], "use_correction": False}, use_t=True)
    assert clustered["std_error"] == pytest.approx(fit.bse["treated"], rel=1e-4)
    assert clustered["conf_low"] == pytest.approx(fit.conf_int().loc["treated", 0], rel=1e-4)


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize(
    ("outcome", "measure"), [("negbin", None), pytest.param("coxph", "rmst", marks=pytest.mark.slow), ("aalen", "risk")]
)
@pytest.mark.sampled
def test_the_sandwich_is_the_infinitesimal_jackknife_of_the_whole_analysis(approach, outcome, measure):
    world = World(outcome, ("logistic",) if approach == "msm" else ("linear",))
    data = world.data(240).assign(group=np.arange(240) % 6, w=1.0)
    options = {"approach": approach, "scale": "additive", "measure": measure, "horizon": measure and HORIZON}
    study = world.study(weights="w", cluster="group")

    def effects(group, change):
        moved = data.assign(w=1 + change * (data["group"] == group))
        return study.estimate(moved, inference="none", checks=False, **options).table["estimate"]

    influence = np.array([(effects(group, 1e-3) - effects(group, -1e-3)) / 2e-3 for group in range(6)])
    errors = study.estimate(data, inference="sandwich", checks=False, **options).table["std_error"]
    np.testing.assert_allclose(errors, np.linalg.norm(influence, axis=0), rtol=3e-3)


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.sampled
def test_the_bootstrap_agrees_with_the_sandwich(approach):
    world = World("logistic", ("ordinal",))
    study, data = world.study(), world.data(1500)
    linear, resampled = (
        study.estimate(data, approach=approach, scale="additive", inference=method, checks=False).table.loc[
            ["pnde", "tnie", "te"]
        ]
        for method in ("sandwich", cm.Bootstrap(replicates=500, seed=2))
    )
    pd.testing.assert_series_equal(linear["estimate"], resampled["estimate"])
    np.testing.assert_allclose(resampled["std_error"], linear["std_error"], rtol=0.12)


@pytest.mark.parametrize(("outcome", "horizon"), [("logistic", None), ("coxph", HORIZON)])
def test_parameter_draws_agree_with_the_delta_method(outcome, horizon):
    world = World(outcome, ("gamma",))
    study, data = world.study(), world.data(1000)
    linear, drawn = (
        study.estimate(data, scale="additive", horizon=horizon, at="mean", inference=method, checks=False).table[
            "std_error"
        ][:6]
        for method in ("delta", cm.Simulation(replicates=1500, seed=2))
    )
    np.testing.assert_allclose(drawn, linear, rtol=0.1)


@pytest.mark.parametrize("kind", ["percentile", "basic", "bca"])
def test_intervals_match_scipys(kind):
    sample = np.random.default_rng(1).exponential(size=40) - 1
    theirs = stats.bootstrap([sample], np.mean, n_resamples=20_000, method=kind, rng=1)
    influence = sample - sample.mean()
    skew = np.sum(influence**3) / (6 * np.sum(influence**2) ** 1.5)
    replicates, centre = theirs.bootstrap_distribution[:, None], np.array([sample.mean()])
    ours = intervals.from_replicates(centre, replicates, kind, 0.95, skew)
    ranks = np.searchsorted(
        np.sort(2 * centre - replicates if kind == "basic" else replicates, axis=None),
        [[*ours.low, *ours.high], theirs.confidence_interval],
    )
    # The two take a quantile of n values at different ranks, (n + 1)p and (n - 1)p + 1, which are within 1.
    assert np.abs(ranks[0] - ranks[1]).max() <= 1
    at_its_p_value = intervals.from_replicates(centre, replicates, kind, 1 - ours.p_value[0], skew)
    assert at_its_p_value.low[0] == pytest.approx(0, abs=2e-3)


def test_bca_takes_its_acceleration_from_the_influence_function(cohort):
    data = cohort.iloc[:150].assign(score=lambda t: np.exp(t["score"] / 2))
    result = linear_study().estimate(
        data, inference=cm.Bootstrap(replicates=2000, interval="bca", seed=1), checks=False
    )
    fit = smf.ols("score ~ treated + age", data).fit()
    influence = np.linalg.pinv(fit.model.exog)[1] * fit.resid.to_numpy()
    skew = np.sum(influence**3) / (6 * np.sum(influence**2) ** 1.5)
    draws = result.replicates["te"]
    bias = stats.norm.ppf(np.mean(draws < fit.params["treated"]))
    z = bias + stats.norm.ppf([0.025, 0.975])
    expected = np.quantile(draws, stats.norm.cdf(bias + z / (1 - skew * z)), method="weibull")
    np.testing.assert_allclose(result.table.loc["te", ["conf_low", "conf_high"]], expected, rtol=1e-4)


def test_a_cluster_bootstraps_normal_interval_is_students(cohort):
    method = cm.Bootstrap(replicates=200, interval="normal", seed=1)
    row = (
        linear_study(cluster="group").estimate(cohort.assign(group=cohort.index % 8), inference=method).table.loc["te"]
    )
    error = row["std_error"] * np.sqrt(8 / 7)
    assert row["conf_high"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, 7) * error)
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(row["estimate"] / error, 7))


def test_a_ratios_interval_is_formed_on_the_log_scale(cohort):
    row = linear_study().estimate(cohort, scale="ratio", level=0.9, inference="sandwich").table.loc["te"]
    reach = stats.norm.ppf(0.95) * row["std_error"] / row["estimate"]
    assert [row["conf_low"], row["conf_high"]] == pytest.approx(row["estimate"] * np.exp([-reach, reach]))


@pytest.mark.parametrize("method", ["bootstrap", "simulation"])
def test_a_seed_reproduces_a_result_and_one_is_always_kept(cohort, method):
    first = linear_study().estimate(cohort, inference={"method": method, "replicates": 200})
    again = linear_study().estimate(cohort, **first.options)
    other = linear_study().estimate(cohort, inference={"method": method, "replicates": 200})
    pd.testing.assert_frame_equal(first.table, again.table, check_exact=True)
    assert not first.table.equals(other.table)


def test_a_level_absent_from_a_resample_costs_nothing_unless_it_is_asked_about(cohort):
    data = cohort.iloc[:200].assign(site=lambda t: t["site"].where(t.index > 1, "island"))
    study = cm.Study(cm.Confounder("site"), cm.Exposure("treated"), cm.Mediator("adherent"), cm.Outcome("score"))
    method = cm.Bootstrap(replicates=400, seed=1)
    assert study.estimate(data, inference=method, checks=False).details.failed_replicates == 0
    with pytest.warns(cm.CausalMedWarning, match="of 400 replicates failed"):
        result = study.estimate(data, inference=method, at={"site": "island"}, checks=False)
    assert result.details.failed_replicates == pytest.approx(400 * np.exp(-2), abs=25)
    assert len(result.replicates) == 400 - result.details.failed_replicates


def test_too_few_replicates_and_too_few_clusters_are_warned_of(cohort):
    result = linear_study(cluster="site").estimate(cohort, inference=cm.Bootstrap(replicates=50, seed=1))
    assert any("50 replicates are too few" in text for text in result.warnings)
    assert any("only 3 clusters of site" in text for text in result.warnings)


@pytest.mark.parametrize("inference", ["sandwich", "delta", {"method": "bootstrap", "replicates": 200, "seed": 1}])
def test_an_interaction_that_the_model_omits_is_exactly_zero(cohort, inference):
    row = linear_study().estimate(cohort, inference=inference, checks=False).table.loc["int_med"]
    assert row.iloc[:4].tolist() == [0, 0, 0, 0]
    assert np.isnan(row["p_value"])


def test_a_huge_effect_does_not_make_the_others_zero(cohort):
    study = linear_study().replace(cm.Mediator("marker", control=1e12), cm.Outcome("score"))
    natural = ["pnde", "tnie", "int_med"]
    usual = study.replace(cm.Mediator("marker")).estimate(cohort, checks=False).table.loc[natural]
    pd.testing.assert_frame_equal(study.estimate(cohort, checks=False).table.loc[natural], usual)


@pytest.mark.parametrize("method", ["delta", "simulation"])
@pytest.mark.parametrize(
    ("design", "approach"),
    [({"weights": "weight"}, "regression"), ({"cluster": "clinic"}, "regression"), ({}, "weighting")],
)
def test_a_models_own_covariance_is_refused_where_it_does_not_hold(cohort, method, design, approach):
    with pytest.raises(cm.OptionError, match=r"not valid here.*Use 'small_sample', 'sandwich', 'bootstrap'"):
        linear_study(**design).estimate(cohort, approach=approach, inference=method)
