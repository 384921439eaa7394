"""Learners on nodes. An unpenalised linear learner must give what the same family gives by name."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import causalmed as cm

pytestmark = pytest.mark.filterwarnings("ignore::causalmed.CausalMedWarning")
LOGISTIC = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
WEIGHTED = {"weights": "weight"}


def study(a=None, m=None, y=None, *, post=(), mediator="adherent", outcome="score", design=None):
    nodes = cm.Exposure("treated", family=a), *post, cm.Mediator(mediator, family=m), cm.Outcome(outcome, family=y)
    return cm.Study(*cm.confounders("age", "site"), *nodes, design=design)


def assert_same(learned, named, data, **options):
    options = {"inference": "none", "scale": "additive", "checks": False, **options}
    pd.testing.assert_frame_equal(*(each.estimate(data, **options).means for each in (learned, named)), rtol=1e-5)


@pytest.mark.parametrize("approach", ["regression", "weighting", "iorw", "natural_effect", "msm", "gformula"])
@pytest.mark.parametrize(("outcome", "y"), [("score", LinearRegression()), ("improved", LOGISTIC)])
@pytest.mark.covering
def test_every_approach_with_weights_and_in_resamples(cohort, approach, outcome, y):
    same = {"outcome": outcome, "design": WEIGHTED}
    learned = study(LOGISTIC, LOGISTIC, make_pipeline(StandardScaler(), y), **same)
    assert_same(learned, study(**same), cohort, approach=approach, inference=cm.Bootstrap(replicates=3, seed=1))


def test_several_levels_and_a_post_exposure_confounder(cohort):
    same = {"mediator": "diet", "outcome": "housing"}
    learned = study(m=LOGISTIC, y=LOGISTIC, post=[cm.PostConfounder("nausea", family=LOGISTIC)], **same)
    assert_same(learned, study(post=[cm.PostConfounder("nausea")], **same), cohort, approach="gformula")


@pytest.mark.parametrize("options", [{}, {"by": "site", "at": {"age": 50}}])
@pytest.mark.sampled
def test_a_learner_is_integrated_over_a_normal_mediator(cohort, options):
    same = {"mediator": "marker", "outcome": "improved"}
    assert_same(study(y=LOGISTIC, **same), study(**same), cohort, approach="regression", **options)


class Unweighted(LinearRegression):
    def fit(self, x, y):
        return super().fit(x, y)


def test_a_learner_without_weights_is_given_a_resample_as_repeated_rows(cohort):
    assert_same(
        study(y=Unweighted()), study(), cohort, approach="regression", inference=cm.Bootstrap(replicates=3, seed=1)
    )


@pytest.mark.parametrize(
    "y",
    [
        GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1e-9]}, cv=2),
        VotingRegressor([("one", LinearRegression()), ("two", Ridge(1e-9))]),
        make_pipeline(StandardScaler(), make_pipeline(StandardScaler(), LinearRegression())),
    ],
)
def test_weights_reach_a_learner_inside_others(cohort, y):
    assert_same(study(y=y, design=WEIGHTED), study(design=WEIGHTED), cohort, approach="regression")


@pytest.mark.parametrize(
    ("declared", "approach"),
    [
        (study(y=KNeighborsRegressor(), design=WEIGHTED), "regression"),
        (study(y=KNeighborsRegressor()), "iorw"),
        (study(CalibratedClassifierCV(make_pipeline(StandardScaler(), LinearSVC())), design=WEIGHTED), "weighting"),
    ],
)
def test_weights_that_would_be_dropped_are_refused(cohort, declared, approach):
    with pytest.raises(cm.OptionError, match="cannot take sample_weight"):
        declared.estimate(cohort, approach=approach)


def test_the_estimator_is_untouched_and_a_seed_repeats_the_result(cohort):
    forest = make_pipeline(RandomForestRegressor(3))
    before, options = pickle.dumps(forest), {"approach": "weighting", "inference": cm.Bootstrap(replicates=3, seed=1)}
    result = study(y=forest).estimate(cohort, **options)
    assert result.table.equals(study(y=forest).estimate(cohort, **options).table)
    assert pickle.dumps(forest) == before
    assert any("predictions as they are" in text for text in result.warnings)


def test_the_result_keeps_the_fitted_estimator(cohort):
    model = study(y=LinearRegression()).estimate(cohort, approach="regression", inference="none").models["score"]
    named = study().estimate(cohort).models["score"].coefficients
    assert model.coefficients.empty
    assert model.summary().empty
    assert list(model.library_fit.feature_names_in_[:3]) == ["age", "site_north", "site_south"]
    np.testing.assert_allclose(model.library_fit.coef_, named.iloc[1:])


def test_an_exposure_with_no_causes_can_have_a_learner(cohort):
    learned, named = (
        study().replace(cm.Exposure("treated", family=a, parents=[])) for a in (LogisticRegression(tol=1e-10), None)
    )
    assert_same(learned, named, cohort, approach="weighting")


@pytest.mark.parametrize("method", ["sandwich", "delta", "simulation"])
def test_invalid_inference_is_refused_with_the_reason(cohort, method):
    with pytest.raises(cm.OptionError, match=r"LinearRegression model of 'score' is a learner.*'bootstrap'"):
        study(y=LinearRegression()).estimate(cohort, approach="regression", inference=method)


def test_a_regressor_cannot_be_drawn_from(cohort):
    advice = study(m=LinearRegression(), mediator="marker").recommend(cohort)
    assert set(advice.eligible) == {"multiply_robust", "weighting", "iorw", "natural_effect"}
    assert "a regressor gives only a mean" in advice.reasons["regression"]
    exposure = cm.Exposure("dose", family=LinearRegression(), active=2, reference=1)
    advice = cm.Study(exposure, cm.Mediator("marker"), cm.Outcome("score")).recommend(cohort)
    assert "a regressor gives only a mean" in advice.reasons["natural_effect"]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"family": KMeans()}, "not a scikit-learn regressor or classifier"),
        ({"family": LinearSVC()}, "gives no probabilities"),
        ({"family": LinearRegression(), "offset": "age"}, "offset"),
        ({"family": LinearRegression(), "event": "died"}, "takes no `event`"),
        ({"family": LinearRegression(), "random": ["1"]}, "`random`"),
    ],
)
def test_a_declaration_that_cannot_work_is_refused(fields, message):
    with pytest.raises(cm.GraphError, match=message):
        study().replace(cm.Outcome("score", **fields))


def test_a_failure_names_the_model_and_average_rows_are_refused(cohort):
    with pytest.raises(cm.FitError, match=r"Ridge model of 'score' could not be fitted.*alpha"):
        study(y=Ridge(alpha=-1)).estimate(cohort)
    with pytest.raises(cm.OptionError, match="at='mean' with a learner"):
        study(y=Ridge()).estimate(cohort, at="mean")


def test_scikit_learn_is_not_loaded_until_it_is_used():
    code = "import sys, causalmed.extend, causalmed.study; assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_seed_reaches_the_estimators_in_a_search_grid():
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import Pipeline
    from sklearn.tree import ExtraTreeRegressor

    from causalmed.models.families.learners import learner_family

    trees = [ExtraTreeRegressor(), ExtraTreeRegressor(random_state=5)]
    grid = [{"model": trees}, {"model": (Pipeline([("tree", ExtraTreeRegressor())]),)}]
    family = learner_family(GridSearchCV(Pipeline([("model", ExtraTreeRegressor())]), grid, cv=2), "y")
    first, second = family.fresh(7).param_grid
    assert [tree.random_state for tree in (*first["model"], second["model"][0][-1])] == [7, 5, 7]
    assert trees[0].random_state is None
    x = np.random.default_rng(0).normal(size=(60, 3))
    np.testing.assert_array_equal(*(family.fresh(7).fit(x, x.sum(axis=1)).predict(x + 0.1) for _ in range(2)))
