import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import causalmed as cm


def study(**design):
    return cm.Study(
        *cm.confounders("age", "site"),
        cm.Exposure("treated", parents=["age"]),
        cm.Mediator("marker", parents=["treated", "age"]),
        cm.Outcome("score", parents=["marker", "age", "site"], interaction=False),
        design=design,
    )


def test_the_tests_are_those_of_statsmodels(cohort):
    table = study().estimate(cohort).independence_tests().table
    assert list(table.index) == [("site", "treated"), ("site", "marker"), ("treated", "score")]
    linear = smf.ols("marker ~ treated + age + site", cohort).fit().wald_test_terms(scalar=True).table.loc["site"]
    assert table.loc["site", "marker"].p_value == pytest.approx(linear.pvalue)
    logistic = smf.logit("treated ~ age + site", cohort).fit(disp=0).wald_test_terms(scalar=True).table.loc["site"]
    assert 2 * table.loc["site", "treated"].statistic == pytest.approx(logistic.statistic, rel=1e-6)
    assert table.p_adjusted.min() == pytest.approx(3 * table.p_value.min())


def test_weights_and_clusters_enter_the_tests(cohort):
    row = study(weights="weight", cluster="clinic").estimate(cohort).independence_tests().table.loc["treated", "score"]
    count = cohort.clinic.nunique()
    fit = smf.wls("score ~ marker + age + site + treated", cohort, weights=cohort.weight).fit(
        cov_type="cluster", cov_kwds={"groups": cohort.clinic, "use_correction": False}
    )
    assert row.statistic == pytest.approx(fit.tvalues["treated"] ** 2 * (count - 1) / count)
    assert row.p_value == pytest.approx(stats.f.sf(row.statistic, 1, count - 1))


@pytest.mark.parametrize(("slope", "words"), [(0, "are consistent"), (0.3, "contradict the one")])
def test_a_missing_arrow_is_found(slope, words):
    rng = np.random.default_rng(6)
    a = rng.integers(0, 2, 2000)
    m = a + rng.standard_normal(2000)
    data = pd.DataFrame({"a": a, "m": m, "y": m + slope * a + rng.standard_normal(2000)})
    chain = cm.Study(cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y"), edges="a -> m -> y")
    assert words in chain.estimate(data).independence_tests().interpretation


def test_imputations_widen_a_test_as_rubin_says(cohort):
    rng = np.random.default_rng(7)
    tables = [
        cohort.assign(score=cohort.score + (cohort.index < 200) * rng.normal(0, 2, len(cohort))) for _ in range(5)
    ]
    fits = [smf.ols("score ~ marker + age + site + treated", table).fit() for table in tables]
    slopes, variances = np.array([(fit.params["treated"], fit.bse["treated"] ** 2) for fit in fits]).T
    row = study().estimate(tables).independence_tests().table.loc["treated", "score"]
    assert row.statistic == pytest.approx(slopes.mean() ** 2 / (variances.mean() + 1.2 * slopes.var(ddof=1)))


def test_a_category_of_many_levels_is_tested_whole(cohort):
    nodes = (cm.Exposure("treated"), cm.Mediator("diet", parents=["treated"]), cm.Outcome("score"))
    table = cm.Study(cm.Confounder("site"), *nodes).estimate(cohort).independence_tests().table
    assert table.df.tolist() == [4]


def test_a_complete_graph_implies_none(cohort):
    result = cm.Study(cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score")).estimate(cohort)
    found = result.independence_tests()
    assert found.table.empty
    assert "no independence to test" in str(found)


@pytest.mark.parametrize(
    ("fields", "freedom"), [({"family": "zip"}, 2), ({"family": "zip", "zero": "1"}, 1), ({"variance": "a"}, 1)]
)
def test_a_node_with_a_second_model_is_tested_in_each_that_takes_the_term(fields, freedom):
    rng = np.random.default_rng(8)
    c, a = rng.standard_normal(500), rng.integers(0, 2, 500)
    m = rng.poisson(np.exp(1 + 0.5 * c + 0.3 * a)) * (rng.random(500) > 0.3)
    data = pd.DataFrame({"c": c, "a": a, "m": m, "y": m + rng.standard_normal(500)})
    declared = cm.Study(
        cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m", parents=["a"], **fields), cm.Outcome("y")
    )
    row = declared.estimate(data, inference="none", checks=False).independence_tests().table.loc["c", "m"]
    assert row["df"] == freedom
    assert row["p_value"] < 1e-10


def test_a_curve_in_the_option_formulas_is_not_taken_for_a_missing_arrow():
    rng = np.random.default_rng(9)
    c, a = rng.standard_normal(500), rng.integers(0, 2, 500)
    data = pd.DataFrame({"c": c, "z": rng.normal(c**2), "a": a, "m": rng.normal(a + c**2), "y": rng.normal(c)})
    mediator, curve = cm.Mediator("m", parents=["a", "c"]), "a + c + I(c^2)"
    declared = cm.Study(*cm.confounders("c", "z"), cm.Exposure("a"), mediator, cm.Outcome("y"))
    by_option = declared.estimate(data, formulas={"m": curve}, checks=False).independence_tests().table
    by_field = declared.replace(mediator.replace(formula=curve)).estimate(data, checks=False).independence_tests().table
    pd.testing.assert_frame_equal(by_option, by_field)
    assert by_option.loc[("z", "m"), "p_value"] > 0.01
