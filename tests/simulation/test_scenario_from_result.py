"""A scenario from a result: its truth is the estimate, which the engine reaches by other means."""

import numpy as np
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter

import causalmed as cm

BASE = (*cm.confounders("age", "site"), cm.Exposure("treated"))
MARKER, SCORE = cm.Mediator("marker"), cm.Outcome("score")


def cox(**fields):
    return cm.Outcome("months", family="coxph", event="died", **fields)


def assert_truth_is_estimate(result):
    truth = cm.Scenario.from_result(result).true_effects()
    assert truth.index.equals(result.table.index)
    assert (abs(truth["truth"] - result.table["estimate"]) <= 0.05 * result.table["std_error"] + 1e-9).all()


@pytest.mark.parametrize(
    ("nodes", "options"),
    [
        ([MARKER, cm.Outcome("score", formula="treated * marker + site + bs(age, df=4)")], {"at": "mean"}),
        ([cm.Mediator("diet"), cm.Mediator("adherent"), cm.Outcome("housing")], {}),
        ([cm.PostConfounder("nausea"), MARKER, cm.Outcome("improved")], {}),
        ([MARKER, cm.Outcome("admissions", family="poisson", offset="log(months)")], {"at": {"age": 60}}),
        ([MARKER, cox()], {}),
        ([MARKER, cox(strata=["site"])], {"horizon": [12, 30]}),
        ([MARKER, cox()], {"horizon": 30, "measure": "rmst"}),
    ],
)
@pytest.mark.sampled
def test_the_truth_is_the_estimate(cohort, nodes, options):
    assert_truth_is_estimate(cm.Study(*BASE, *nodes).estimate(cohort, **options))


def test_sampling_weights_go_with_their_rows(cohort):
    weighted = cohort.assign(weight=np.where(cohort["age"] > 55, 5.0, 1.0))
    result = cm.Study(*BASE, MARKER, SCORE, design={"weights": "weight"}).estimate(weighted)
    assert_truth_is_estimate(result)
    table = cm.Scenario.from_result(result).simulate(500, seed=1)
    assert ((table["weight"] > 1) == (table["age"] > 55)).all()


def test_mixed_models_and_whole_clusters(schools):
    study = cm.Study(
        cm.Confounder("baseline"),
        cm.Exposure("support"),
        cm.Mediator("effort", random=["1"]),
        cm.Outcome("mark", random=["1"]),
        design={"cluster": "school"},
    )
    result = study.estimate(schools.assign(support=schools["school"] % 2), inference="delta")
    assert_truth_is_estimate(result)
    table = cm.Scenario.from_result(result).simulate(1234, seed=1)
    assert len(table) == 1234
    assert (table.groupby("school")["support"].nunique() == 1).all()


def test_models_that_the_approach_did_not_fit_are_fitted(cohort):
    study = cm.Study(*BASE, MARKER, SCORE)
    scenario = cm.Scenario.from_result(study.estimate(cohort, approach="weighting"))
    expected = study.estimate(cohort).models["marker"].coefficients
    assert [scenario.coefficients["marker"][term] for term in expected.index] == pytest.approx(list(expected))
    assert scenario.study.analysis["approach"] == "weighting"


def test_a_cox_scenario_repeats_the_hazard_ratios_the_survival_and_the_censoring(cohort):
    scenario = cm.Scenario.from_result(cm.Study(*BASE, MARKER, cox(interaction=False)).estimate(cohort))
    table = scenario.simulate(6000, seed=1)
    fit = CoxPHFitter().fit(table, "months", "died", formula="age + site + treated + marker")
    for term in ("age", "treated", "marker"):
        assert abs(fit.params_[term] - scenario.coefficients["months"][term]) < 4 * fit.standard_errors_[term]
    for status in (1, 0):
        curves = [KaplanMeierFitter().fit(each["months"], each["died"] == status) for each in (table, cohort)]
        assert np.allclose(*(curve.predict([10, 30, 50]) for curve in curves), atol=0.03)
    with pytest.raises(cm.OptionError, match="past the last follow-up"):
        scenario.true_effects(horizon=500)


def test_what_a_scenario_would_lose_is_said(cohort):
    study = cm.Study(*BASE, MARKER, SCORE)
    with pytest.raises(cm.OptionError, match="separate models for each site"):
        cm.Scenario.from_result(study.estimate(cohort, by="site"))
    clustered = study.replace(design={"cluster": "clinic"}).estimate(cohort)
    with pytest.warns(cm.CausalMedWarning, match="power may be too high"):
        cm.Scenario.from_result(clustered)
    additive = cm.Study(*BASE, MARKER, cm.Outcome("months", family="aalen", event="died"))
    with pytest.raises(cm.OptionError, match="can be negative"):
        cm.Scenario.from_result(additive.estimate(cohort, horizon=30))
