"""Pooled results against Rubin's rules worked by hand from each table's own analysis."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causalmed as cm
from causalmed.analysis.completed_tables import NoticesByTable
from causalmed.core.notices import warn
from causalmed.inference.rubin import rubin


def study(outcome="score", family="linear", control=0, design=None, **analysis):
    return cm.Study(
        *cm.confounders("age", "female"),
        cm.Exposure("treated", family="logistic"),
        cm.Mediator("marker", family="linear", control=control),
        cm.Outcome(outcome, family=family),
        design=design,
        analysis={"checks": False, **analysis},
    )


@pytest.fixture
def tables(cohort):
    rng, few = np.random.default_rng(1), cohort.head(400)
    return [few.assign(marker=few.marker + rng.normal(size=400) * (few.index < 120)) for _ in range(4)]


def by_hand(estimates, errors, complete):
    count, mean = len(estimates), np.mean(estimates)
    between = (1 + 1 / count) * np.var(estimates, ddof=1)
    total = np.mean(np.square(errors)) + between
    old = (count - 1) * (total / between) ** 2
    observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
    freedom = old * observed / (old + observed)
    reach = stats.t.ppf(0.975, freedom) * total**0.5
    return mean, total**0.5, mean - reach, mean + reach, 2 * stats.t.sf(abs(mean) / total**0.5, freedom)


def test_a_large_sample_gives_rubins_own_freedom_and_missing_information():
    pooled = rubin(np.array([[1.0], [2.0], [3.0]]), np.full((3, 1), 4.0), 1e12)
    # Between 1, so the relative increase in variance is (4/3) / 4.
    assert pooled.variance == pytest.approx(16 / 3)
    assert pooled.freedom == pytest.approx(2 * (1 + 3) ** 2)
    assert pooled.missing == pytest.approx((1 / 3 + 2 / 35) / (4 / 3))


@pytest.mark.parametrize(("design", "complete"), [(None, 400 - 6), ({"cluster": "clinic"}, None)])
def test_differences_means_and_coefficients(tables, design, complete):
    declared = study(design=design, inference="sandwich")
    complete = complete or tables[0].clinic.nunique() - 1
    pooled, each = declared.estimate(tables), [declared.estimate(table) for table in tables]
    for pick in (
        lambda result: result.table.loc["tnie"],
        lambda result: result.table.loc["int_ref"],
        lambda result: result.means.loc["y10"],
        lambda result: result.models["score"].summary().loc["treated:marker"],
    ):
        rows, found = pd.DataFrame(map(pick, each)), pick(pooled).iloc[:5]
        assert found.tolist() == pytest.approx(by_hand(rows.estimate, rows.std_error, complete)[: len(found)])
    assert pooled.details.imputations == 4
    assert pooled.models["score"].library_fit is None
    assert 0.05 < pooled.table.missing_information["tnie"] < 1
    assert pooled.table.missing_information["te"] < 0.01


def test_ratios_and_their_subgroup_comparisons_pool_on_the_log_scale(tables):
    declared = study("improved", "logistic", inference="sandwich")
    pooled, each = declared.estimate(tables, by="female"), [declared.estimate(t, by="female") for t in tables]
    complete = tables[0].female.value_counts().min() - 5
    for key in [(0, "tnie"), ("1 vs 0", "pnde")]:
        rows, found = pd.DataFrame([result.table.loc[key] for result in each]), pooled.table.loc[key]
        mean, error, low, high, p_value = by_hand(np.log(rows.estimate), rows.std_error / rows.estimate, complete)
        assert found.iloc[:5].tolist() == pytest.approx(
            [np.exp(mean), error * np.exp(mean), *np.exp([low, high]), p_value]
        )
    share = pooled.table.estimate.xs("pm", level="effect")
    assert share["1 vs 0"] == pytest.approx(share.iloc[1] - share.iloc[0])


def test_a_proportion_is_that_of_the_pooled_parts_with_their_covariance(tables):
    pooled = study().estimate(tables).table
    (direct, indirect, total), variance = pooled.estimate[["pnde", "tnie", "te"]], pooled.std_error**2
    assert pooled.estimate["pm"] == pytest.approx(indirect / total)
    covariance = (variance["te"] - variance["pnde"] - variance["tnie"]) / 2
    expected = indirect**2 * variance["pnde"] + direct**2 * variance["tnie"] - 2 * direct * indirect * covariance
    assert pooled.std_error["pm"] == pytest.approx(expected**0.5 / total**2, rel=1e-5)

    ratios = study("improved", "logistic").estimate(tables, approach="iorw").table.estimate
    assert ratios["pm"] == pytest.approx((ratios["te"] - ratios["pnde"]) / (ratios["te"] - 1))


@pytest.mark.parametrize("method", ["bootstrap", "simulation"])
@pytest.mark.sampled
def test_replicates_give_variances_and_are_repeatable(tables, method):
    pooled = study().estimate(tables, inference={"method": method, "replicates": 200, "seed": 3})
    assert pooled.details.interval == "normal"
    assert any("not percentiles" in note for note in pooled.notes)
    assert pooled.table.std_error.tolist() == pytest.approx(study().estimate(tables).table.std_error.tolist(), rel=0.15)
    pd.testing.assert_frame_equal(study().estimate(tables, **pooled.options).table, pooled.table)
    with pytest.raises(cm.OptionError, match="no 'basic' interval"):
        study().estimate(tables, inference={"method": method, "interval": "basic"})


def test_each_table_has_its_own_resamples(tables):
    def error(count):
        inference = cm.Bootstrap(replicates=20, seed=1)
        return study().estimate([tables[0]] * count, inference=inference).table.std_error["te"]

    assert error(2) != pytest.approx(error(3))


def test_no_inference_gives_estimates_alone(tables):
    table = study().estimate(tables, inference="none").table
    assert table.estimate.tolist() == pytest.approx(study().estimate(tables).table.estimate.tolist())
    assert table.drop(columns="estimate").isna().all(axis=None)


def test_an_effect_that_the_model_rules_out_stays_exact(tables):
    table = study().replace(cm.Outcome("score", family="linear", interaction=False)).estimate(tables).table
    assert (table.loc[["int_med", "prop_int"], ["estimate", "std_error", "conf_low", "conf_high"]] == 0).all(axis=None)


def test_the_default_control_value_is_shared(tables):
    mean = np.mean([table.marker.mean() for table in tables])
    inferred = study(control=None).estimate(tables)
    assert inferred.details.control["marker"] == pytest.approx([mean])
    assert inferred.study == study(control=None)
    pd.testing.assert_frame_equal(inferred.table, study(control=mean).estimate(tables).table)


def test_a_remark_is_made_once_for_all_tables():
    by_table = NoticesByTable(3)
    for index in (0, 2):
        with by_table.table(index):
            warn(f"The largest weight is {index + 40}.", cm.ModelWarning)
    with pytest.warns(cm.ModelWarning, match=r"weight is 40\. \(In 2 of the 3 imputed tables") as raised:
        by_table.pass_on()
    assert len(raised) == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.head(399), "table 2 of 4 has 399 rows"),
        (lambda table: table.drop(columns="age"), "table 2 of 4: The data have no column 'age'"),
        (lambda table: table.assign(age=table.age.mask(table.index < 3)), r"still has missing values: age \(3\)"),
        (lambda table: table.assign(treated=table.treated + 1), "'treated' holds 1 and 2 in imputed table 2"),
        (lambda table: table.assign(age=1), "In imputed table 2 of 4: The column 'age' is constant"),
    ],
)
def test_tables_that_do_not_match_are_refused(tables, spoil, message):
    with pytest.raises(cm.DataError, match=message):
        study().estimate([tables[0], spoil(tables[1]), *tables[2:]])


def test_a_list_is_not_imputed_again_and_needs_tables_that_differ(tables):
    with pytest.raises(cm.OptionError, match="already imputed"):
        study().estimate(tables, missing="impute")
    with pytest.raises(cm.DataError, match="at least two"):
        study().estimate(tables[:1])
    with pytest.warns(cm.CausalMedWarning, match="the same in every column"):
        study().estimate([tables[0]] * 2)


def test_the_loadings_of_items_that_were_imputed_elsewhere_are_pooled():
    rng, items = np.random.default_rng(3), ["m1", "m2", "m3", "m4"]
    a = rng.integers(0, 2, 200)
    m = a + rng.standard_normal(200)
    data = pd.DataFrame({"a": a, "y": rng.normal(m), **{item: rng.normal(m) for item in items}})
    tables = [data.assign(m2=data["m2"].mask(data.index < 80, rng.normal(m))) for _ in range(3)]
    declared = cm.Study(cm.Exposure("a"), cm.Mediator("m", items=items), cm.Outcome("y"))
    pooled, *each = (
        declared.estimate(given, inference="none", checks=False).measurement for given in (tables, *tables)
    )
    loadings, errors = np.array([one.table.loc[("m", "m2"), ["loading", "std_error"]] for one in each]).T
    row = pooled.table.loc["m", "m2"]
    assert row["loading"] == pytest.approx(loadings.mean())
    assert row["std_error"] ** 2 == pytest.approx(np.mean(errors**2) + 4 / 3 * loadings.var(ddof=1))
    assert pooled.scales["omega"].item() == pytest.approx(np.mean([one.scales["omega"] for one in each]))
    assert "4 items" in pooled.methods
