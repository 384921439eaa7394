"""Sampling weights, clusters, case-control sampling, delayed entry, strata and random effects remove their bias."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy import stats
from scipy.special import expit

import causalmed as cm
from tests.worlds import HORIZON, World, assert_recovers

APPROACHES = ("regression", "weighting", "iorw", "natural_effect", "msm", "gformula")


def off_by(result, truth, effect="te"):
    return abs(result.table.loc[effect, "estimate"] - truth[effect]) / result.table.loc[effect, "std_error"]


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.sampled
def test_sampling_weights(approach):
    world = World()
    data = world.data(40_000)
    chance = expit(2 * (data["y"] - 3.5) * (data["a"] - 0.5) - 0.5)
    data = data.assign(w=1 / chance)[np.random.default_rng(2).random(len(data)) < chance]
    assert off_by(world.study().estimate(data, approach=approach, checks=False), world.effects()) > 10
    result = world.study(weights="w").estimate(data, approach=approach, checks=False)
    assert_recovers(result, world.expected(result))


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.sampled
def test_a_whole_weight_is_that_many_copies_of_the_row(approach):
    world = World("logistic")
    data = world.data(500).assign(w=np.arange(500) % 4)
    weighted = world.study(weights="w").estimate(data, approach=approach, inference="none", checks=False)
    copied = world.study().estimate(
        data.loc[data.index.repeat(data["w"])], approach=approach, inference="none", checks=False
    )
    np.testing.assert_allclose(weighted.table["estimate"], copied.table["estimate"], rtol=1e-6)


@pytest.mark.parametrize("value", [-1, np.nan])
def test_bad_weights_are_refused_by_name(value):
    data = World().data(100).assign(w=1.0)
    data.loc[7, "w"] = value
    with pytest.raises(cm.DataError, match=r"weights 'w' are (negative|missing) in 1 row \(7\)"):
        World().study(weights="w").estimate(data, missing="drop")


@pytest.mark.parametrize("inference", ["small_sample", "sandwich", cm.Bootstrap(replicates=800, seed=1)])
def test_copies_within_a_cluster_add_no_information(inference):
    world = World()
    data = world.data(300).assign(id=range(300))
    once = (
        world.study()
        .estimate(data, inference=inference if isinstance(inference, str) else "sandwich", checks=False)
        .table["std_error"][:6]
    )
    thrice = (
        world.study(cluster="id")
        .estimate(pd.concat([data] * 3), inference=inference, checks=False)
        .table["std_error"][:6]
    )
    np.testing.assert_allclose(thrice, once, rtol=1e-3 if isinstance(inference, str) else 0.1)


def case_control(data, seed=1):
    return pd.concat([data[data["y"] == 1], data[data["y"] == 0].sample(int(data["y"].sum()), random_state=seed)])


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.sampled
def test_case_control_with_a_known_prevalence(approach):
    world = World("loglinear", ("ordinal",))
    population = world.data(50_000)
    study = world.study(case_control={"prevalence": population["y"].mean()})
    result = study.estimate(case_control(population), approach=approach, scale="additive", checks=False)
    assert_recovers(result, world.expected(result))
    assert (
        off_by(
            world.study().estimate(case_control(population), approach=approach, scale="additive", checks=False),
            world.effects(),
        )
        > 4
    )


@pytest.mark.parametrize("approach", ["regression", "iorw", "msm", "gformula"])
@pytest.mark.sampled
def test_case_control_with_a_rare_outcome(approach):
    rng, rows = np.random.default_rng(1), 600_000
    c, u = rng.normal(size=rows), rng.random(rows)
    a = rng.random(rows) < expit(0.3 * c)

    def risk(i, j):
        return expit(-5.5 + 0.3 * i + (u < expit(1.5 * j - 0.7)) + 0.2 * c)

    data = pd.DataFrame({"c": c, "a": a, "m": u < expit(1.5 * a - 0.7), "y": 1 * (rng.random(rows) < risk(a, a))})
    nodes = cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y")
    study = cm.Study(*nodes, design={"case_control": {"rare": True}})
    y00, y10, y11 = (risk(*pair).mean() for pair in ((0, 0), (1, 0), (1, 1)))
    assert_recovers(
        study.estimate(case_control(data), approach=approach, checks=False),
        {"pnde": y10 / y00, "tnie": y11 / y10, "te": y11 / y00},
    )
    with pytest.raises(cm.OptionError, match="prevalence"):
        study.estimate(case_control(data), approach=approach, scale="additive", checks=False)


def test_the_case_control_bootstrap_keeps_the_numbers_of_cases_and_controls():
    world = World("logistic")
    study, data = world.study(case_control={"prevalence": 0.05}), world.data(800)
    linear, resampled = (
        study.estimate(data, inference=m, checks=False).means for m in ("sandwich", cm.Bootstrap(seed=1))
    )
    np.testing.assert_allclose(resampled["std_error"][:4], linear["std_error"][:4], rtol=0.1)


@pytest.mark.parametrize("family", ["coxph", "aft_weibull", "aalen"])
@pytest.mark.parametrize("approach", ["regression", "iorw"])
@pytest.mark.sampled
def test_delayed_entry(family, approach):
    world = World(family, ("ordinal",))
    data = world.data(20_000)
    # Entry is early enough that those who enter still stand for everyone.
    data["entry"] = np.random.default_rng(2).uniform(-0.2, 0.45, len(data)).clip(0)
    data = data[data["y"] > data["entry"]]
    study = world.study()
    options = {"approach": approach, "horizon": HORIZON, "scale": "additive", "inference": "sandwich", "checks": False}
    result = study.replace(study.graph.outcome.replace(entry="entry")).estimate(data, **options)
    truth, means = world.means("risk")["y11"], result.means.loc["y11"]
    assert abs(means["estimate"] - truth) < 4 * means["std_error"]
    assert abs(study.estimate(data, **options).means.loc["y11", "estimate"] - truth) > 4 * means["std_error"]


@pytest.mark.parametrize("strata_is_confounder", [True, False])
def test_stratified_risks_match_lifelines(cohort, strata_is_confounder):
    data = cohort.assign(months=cohort["months"] + np.arange(1000) * 1e-6, both=cohort["treated"] * cohort["adherent"])
    study = cm.Study(
        *cm.confounders("age", *["site"] * strata_is_confounder),
        cm.Exposure("treated"),
        cm.Mediator("adherent", control=1),
        cm.Outcome("months", family="coxph", event="died", strata="site"),
    )
    columns = ["age", "site", "treated", "adherent", "both", "months", "died"]
    fit = CoxPHFitter().fit(data[columns], "months", "died", strata="site")
    rows = data.assign(treated=1, adherent=1, both=1)
    baseline = fit.baseline_cumulative_hazard_.ffill().loc[:30].iloc[-1]
    expected = np.mean(1 - np.exp(-baseline[data["site"]].to_numpy() * fit.predict_partial_hazard(rows).sort_index()))
    assert study.estimate(data, horizon=30, checks=False).means.loc["y1m", "estimate"] == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize(("horizon", "message"), [(1e4, "past the last follow-up"), (1e-4, "No event")])
def test_a_horizon_outside_the_follow_up_is_refused(horizon, message):
    with pytest.raises(cm.OptionError, match=message):
        World("coxph").study().estimate(World("coxph").data(300), horizon=horizon)


def test_hazard_ratios_of_a_common_event_point_to_a_horizon():
    with pytest.warns(cm.CausalMedWarning, match="only for a rare event.*`horizon`"):
        World("coxph").study().estimate(World("coxph").data(300))


def clustered_world(family, clusters, size, seed, spread=1.0):
    """Data, and a function that gives the true mean y_ij over new clusters."""
    rng = np.random.default_rng(seed)

    def draw(c, cluster, i, j, rng):
        u = spread * rng.normal(size=(5, cluster.max() + 1))[:, cluster]
        noise = rng.normal(size=(2, len(c))) if family == "linear" else rng.logistic(size=(2, len(c)))
        observe = (lambda v: v) if family == "linear" else (lambda v: 1.0 * (v > 0))
        m = observe(0.3 * c - 0.5 + 0.8 * u[0] + (1.5 + 0.3 * u[0] + 0.5 * u[1]) * j + noise[0])
        return m, observe(0.3 * c - 1 + 0.8 * u[2] + (0.5 + 0.5 * u[3]) * i + (1.2 + 0.6 * u[4]) * m + noise[1])

    cluster = np.repeat(np.arange(clusters), size)
    c, a = rng.normal(size=len(cluster)), rng.integers(0, 2, len(cluster))
    m, y = draw(c, cluster, a, a, rng)
    many = rng.normal(size=400_000)
    data = pd.DataFrame({"c": c, "a": a, "m": m, "y": y, "cluster": cluster})
    return data, lambda i, j: draw(many, np.arange(len(many)), i, j, np.random.default_rng(0))[1].mean()


def mixed_study(family):
    return cm.Study(
        cm.Confounder("c"),
        cm.Exposure("a"),
        cm.Mediator("m", family=family, random=["1", "a"]),
        cm.Outcome("y", family=family, random=["1", "a", "m"], interaction=False),
        design={"cluster": "cluster"},
    )


@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.slow
def test_mixed_models_recover_the_truth(family):
    data, mean = clustered_world(family, 120, 50, seed=1)
    result = mixed_study(family).estimate(data, scale="additive", inference="delta", checks=False)
    y00, y10, y11 = mean(0, 0), mean(1, 0), mean(1, 1)
    assert_recovers(result, {"pnde": y10 - y00, "tnie": y11 - y10, "te": y11 - y00})


def test_mixed_models_default_to_a_cluster_bootstrap_that_agrees_with_the_delta_method():
    data, _ = clustered_world("linear", 60, 20, seed=2)
    study, methods = mixed_study("linear"), (cm.Bootstrap(replicates=200, seed=1, workers=1), "delta")
    intercepts = study.replace(cm.Mediator("m", random=["1"]), cm.Outcome("y", random=["1"]))
    assert intercepts.estimate(data, checks=False).details.inference == "bootstrap"
    resampled, linear = (study.estimate(data, inference=each, checks=False) for each in methods)
    np.testing.assert_allclose(resampled.table["std_error"][:6], linear.table["std_error"][:6], rtol=0.2)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_a_variance_at_zero_gives_a_finite_result_and_a_note(family):
    data, _ = clustered_world(family, 5, 100, seed=3, spread=0)
    result = mixed_study(family).estimate(data, inference="delta", checks=False)
    assert np.isfinite(result.table.loc[["pnde", "tnie", "te"]]).all(axis=None)
    assert any("estimated at zero" in text for text in result.notes)
    assert result.details.degrees_of_freedom == 4


def stratified(formula=None):
    outcome = cm.Outcome("months", family="coxph", event="died", strata="site", formula=formula)
    return cm.Study(*cm.confounders("age", "site"), cm.Exposure("treated"), cm.Mediator("marker"), outcome)


def test_a_stratum_keeps_its_interaction_with_the_exposure(cohort):
    fit = CoxPHFitter().fit(
        cohort[cohort["site"] != "south"].assign(north=lambda t: t["treated"] * (t["site"] == "north"))[
            ["age", "marker", "treated", "north", "site", "months", "died"]
        ],
        *("months", "died"),
        strata="site",
    )
    study = stratified("age + marker + treated * site")
    found = study.estimate(cohort[cohort["site"] != "south"], at={"site": "north"}, checks=False).table.loc[
        "cde", "estimate"
    ]
    assert np.log(found) == pytest.approx(fit.params_[["treated", "north"]].sum(), abs=1e-3)


def test_stratified_hazard_ratios_do_not_depend_on_a_stratums_origin(cohort):
    study = stratified().replace(cm.Mediator("marker", formula="treated + age + site"))
    moved = cohort.assign(age=cohort["age"] + 100 * (cohort["site"] == "north"))
    np.testing.assert_allclose(*(study.estimate(t, checks=False).table["estimate"] for t in (cohort, moved)), rtol=1e-6)


def test_a_natural_effect_models_copies_keep_efrons_ties():
    world = World("coxph")
    data = world.data(4000).assign(y=lambda t: np.ceil(t["y"] * 2) / 2)
    ours, direct = (
        world.study().estimate(data, approach=name, horizon=2, checks=False).means for name in ("ne", "regression")
    )
    np.testing.assert_allclose(ours["estimate"], direct["estimate"], rtol=0.01)


def test_a_late_first_entry_is_noted():
    world = World("coxph")
    data = world.data(500).assign(entry=0.3).query("y > entry")
    result = world.study().replace(world.study().graph.outcome.replace(entry="entry")).estimate(data, horizon=1)
    assert "Nobody is observed before 0.3" in " ".join(result.notes)


def test_rows_of_weight_zero_do_not_extend_the_follow_up():
    data = World("coxph").data(500).assign(w=lambda t: 1.0 * (t["y"] < 1))
    with pytest.raises(cm.OptionError, match="past the last follow-up"):
        World("coxph").study(weights="w").estimate(data, horizon=2)


def test_a_prevalence_weights_unequal_numbers_of_cases_and_controls(cohort):
    nodes = cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("improved")
    share = cohort["improved"].mean()
    weights = np.where(cohort["improved"], 0.05 / share, 0.95 / (1 - share))
    known = cm.Study(*nodes, design={"case_control": {"prevalence": 0.05}}).estimate(cohort, checks=False)
    by_hand = cm.Study(*nodes, design={"weights": "w"}).estimate(cohort.assign(w=weights), checks=False)
    np.testing.assert_allclose(known.table["estimate"], by_hand.table["estimate"], rtol=1e-6)


def test_a_bootstrap_of_few_clusters_is_widened_to_students_limits(cohort):
    nodes = cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score")
    method = cm.Bootstrap(replicates=200, interval="normal", seed=1)
    result = cm.Study(*nodes, design={"cluster": "g"}).estimate(cohort.assign(g=cohort.index % 10), inference=method)
    row = result.table.loc["tnie"]
    reach = np.sqrt(10 / 9) * stats.t.ppf(0.975, 9) * row["std_error"]
    assert row["conf_high"] - row["estimate"] == pytest.approx(reach)
