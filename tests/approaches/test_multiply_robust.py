"""Multiply robust estimation, against simulated counterfactuals and a plain second implementation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

import causalmed as cm

pytestmark = pytest.mark.filterwarnings("ignore::causalmed.CausalMedWarning")
ROBUST = {"approach": "multiply_robust", "scale": "additive", "checks": False}


class World:
    """Every node depends on c², so a model without that term is wrong."""

    def __init__(self, rows, seed, *, m="linear", y="linear", post=False):
        self.rng, self.rows, self.families, self.post = np.random.default_rng(seed), rows, {"m": m, "y": y}, post
        self.c = self.rng.uniform(-1.7, 1.7, rows)
        self.bend = self.c**2 - 1

    def draw(self, family, eta):
        if family == "linear":
            return eta + self.rng.normal(size=self.rows)
        return (self.rng.random(self.rows) < expit(eta)).astype(float)

    def post_confounder(self, a):
        return self.draw("logistic", a - 0.5 + 0.3 * self.c + self.bend) if self.post else 0

    def mediator(self, a, z):
        return self.draw(self.families["m"], 0.7 * a + 0.5 * z + 0.3 * self.c + 0.8 * self.bend - 0.4)

    def outcome(self, a, z, m):
        return self.draw(self.families["y"], 0.5 * a + z + m + 0.5 * a * m + 0.3 * self.c + self.bend - 1)

    def data(self):
        a = self.draw("logistic", 0.3 * self.c + 0.8 * self.bend)
        m = self.mediator(a, z := self.post_confounder(a))
        return pd.DataFrame({"c": self.c, "a": a, "z": z, "m": m, "y": self.outcome(a, z, m)})

    def study(self, wrong=None):
        z = " + z" * self.post
        terms = {"a": "c", "z": "c + a", "m": f"c + a{z}", "y": f"c + a * m{z}"}
        formula = {name: text + " + I(c^2)" * (name != wrong) for name, text in terms.items()}
        return cm.Study(
            cm.Confounder("c"),
            cm.Exposure("a", formula=formula["a"]),
            *[cm.PostConfounder("z", formula=formula["z"])] * self.post,
            cm.Mediator("m", family=self.families["m"], formula=formula["m"]),
            cm.Outcome("y", family=self.families["y"], formula=formula["y"]),
        )


@cache
def truth(**kind):
    world = World(400_000, 0, **kind)
    z, y = world.post_confounder, {}
    for i in (0, 1):
        y |= {f"{i}{j}": world.outcome(i, z(i), world.mediator(j, z(j))).mean() for j in (0, 1)}
        y[f"{i}m"] = world.outcome(i, z(i), 0).mean()
        y[f"{i}"] = world.outcome(i, own := z(i), world.mediator(i, own)).mean()
    pairs = {"pnde": ("10", "00"), "tnde": ("11", "01"), "pnie": ("01", "00"), "tnie": ("11", "10")}
    pairs |= {"te": ("11", "00"), "cde": ("1m", "0m"), "ate": ("1", "0")}
    return pd.Series({name: y[first] - y[second] for name, (first, second) in pairs.items()})


def misses(result, kind):
    """How many standard errors each effect is from the truth."""
    return ((result.table["estimate"] - truth(**kind)) / result.table["std_error"]).dropna().abs()


KINDS = [
    {"m": m, "y": y, "post": post}
    for post in (False, True)
    for m in ("linear", "logistic")
    for y in ("linear", "logistic")
]
CASES = [(kind, wrong) for kind in (KINDS[k] for k in (0, 3, 4, 7)) for wrong in "amy" + "z" * kind["post"]]


@pytest.mark.parametrize(("kind", "wrong"), CASES, ids=str)
@pytest.mark.sampled
def test_it_stays_on_the_truth_where_another_approach_leaves_it(kind, wrong):
    world = World(15_000, 1, **kind)
    data, study = world.data(), world.study(wrong)
    assert misses(study.estimate(data, **ROBUST), kind).max() < 3
    # With an L, the g-formula uses no exposure model, and its other biases show clearly only in a linear outcome.
    if not kind["post"] or (wrong != "a" and kind["y"] == "linear"):
        other = study.estimate(data, **ROBUST | {"approach": "weighting" if wrong == "a" else "gformula"})
        assert misses(other, kind).max() > 4


@pytest.mark.parametrize(("kind", "wrong"), [(KINDS[0], "y"), (KINDS[2], "a")], ids=str)
@pytest.mark.slow
def test_standard_errors_match_the_spread_even_with_a_wrong_model(kind, wrong):
    worlds = (World(800, seed, **kind) for seed in range(60))
    tables = pd.concat([world.study(wrong).estimate(world.data(), **ROBUST).table for world in worlds])
    effects = tables.loc[["pnde", "tnie", "te"]].groupby("effect")
    # An SD from 60 data sets has a relative error of 9%.
    np.testing.assert_allclose(effects["std_error"].mean() / effects["estimate"].std(), 1, atol=0.2)


def test_it_matches_the_formula_written_out_with_weights_and_three_levels(cohort):
    nodes = cm.Confounder("age"), cm.Exposure("arm", active="high", reference="control"), cm.Mediator("marker")
    study = cm.Study(*nodes, cm.Outcome("score"), design={"weights": "weight"})
    result, w = study.estimate(cohort, **ROBUST), cohort["weight"]

    def chances(columns):
        model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(cohort[columns], cohort["arm"], w)
        return pd.DataFrame(model.predict_proba(cohort[columns]), columns=model.classes_)

    g, e = chances(["age"]), chances(["age", "marker"])
    mediator = smf.wls("marker ~ age + arm", cohort, weights=w).fit()
    outcome = smf.wls("score ~ age + arm * marker", cohort, weights=w).fit()
    b = outcome.predict(cohort.assign(arm="high"))
    v = outcome.predict(cohort.assign(arm="high", marker=mediator.predict(cohort.assign(arm="control"))))
    high, control = (w * (cohort["arm"] == level) / g["control"] for level in ("high", "control"))
    y10 = np.average(v, weights=w) + np.average(b - v, weights=control)
    y10 += np.average(cohort["score"] - b, weights=high * e["control"] / e["high"])
    assert result.means.loc["y10", "estimate"] == pytest.approx(y10, rel=1e-7)


def test_cross_fitted_learners_find_a_bend_that_no_formula_names():
    data = World(8000, 2).data()
    curved = make_pipeline(PolynomialFeatures(2, include_bias=False), LogisticRegression(max_iter=500))
    boosted = HistGradientBoostingRegressor(max_iter=40, max_depth=3, learning_rate=0.2)
    plain = cm.Study(cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y"))
    result = plain.replace(cm.Exposure("a", family=curved), cm.Outcome("y", family=boosted)).estimate(
        data, folds=3, checks=False
    )
    assert (result.details.approach, result.details.inference) == ("multiply_robust", "small_sample")
    assert misses(result, KINDS[0]).max() < 3
    assert misses(plain.estimate(data, checks=False), KINDS[0]).max() > 10


@pytest.mark.slow
def test_learners_with_a_post_exposure_confounder_and_a_binary_outcome():
    world, smooth = World(6000, 3, **KINDS[5]), make_pipeline(SplineTransformer(n_knots=3), LogisticRegression(C=100))
    study = world.study().replace(cm.PostConfounder("z", family=smooth), cm.Outcome("y", family=smooth))
    assert misses(study.estimate(world.data(), scale="additive", folds=2), KINDS[5]).max() < 3


class Forgetful(RegressorMixin, BaseEstimator):
    """Fails if it is asked about a clinic that it was fitted to."""

    def fit(self, x, y):
        self.seen_, self.mean_ = set(x["place"]), np.mean(y)
        return self

    def predict(self, x):
        assert self.seen_.isdisjoint(x["place"])
        return np.full(len(x), self.mean_)


def test_no_cluster_is_predicted_by_a_learner_that_saw_it(cohort):
    nodes = (
        cm.Confounder("place"),
        cm.Exposure("treated"),
        cm.Mediator("adherent"),
        cm.Outcome("score", family=Forgetful()),
    )
    data = cohort.assign(place=cohort["clinic"])
    assert cm.Study(*nodes, design={"cluster": "clinic"}).estimate(data).details.clusters == 50
    with pytest.raises(cm.FitError, match="could not predict"):
        cm.Study(*nodes).estimate(data)


@pytest.fixture
def study():
    return cm.Study(*cm.confounders("age", "site"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))


def test_copies_of_a_row_in_one_cluster_add_no_information(study, cohort):
    once, twice = cohort.assign(person=cohort.index), pd.concat([cohort.assign(person=cohort.index)] * 2)
    study = cm.Study(*study.replace(cm.Outcome("score", family=LinearRegression())).nodes, design={"cluster": "person"})
    pd.testing.assert_frame_equal(
        study.estimate(once, checks=False).table, study.estimate(twice, checks=False).table, rtol=1e-3
    )


@pytest.mark.slow
def test_cross_fitted_errors_agree_with_the_stacked_sandwich_and_the_bootstrap(study, cohort):
    rows = ["pnde", "tnie", "te"]
    stacked = study.estimate(cohort, **ROBUST).table.loc[rows, "std_error"]
    learned = study.replace(cm.Outcome("score", family=LinearRegression()))
    for inference in ("sandwich", cm.Bootstrap(replicates=400, seed=1)):
        np.testing.assert_allclose(
            learned.estimate(cohort, inference=inference, checks=False).table.loc[rows, "std_error"], stacked, 0.12
        )


def test_the_seed_sets_the_folds_and_the_options_repeat_the_result(study, cohort):
    study = study.replace(cm.Outcome("score", family=LinearRegression()))
    result = study.estimate(cohort, seed=4, checks=False)
    assert study.estimate(cohort, **result.options).table.equals(result.table)
    assert not study.estimate(cohort, seed=5, checks=False).table.equals(result.table)


def test_the_four_way_split_is_for_categorical_mediators(study, cohort):
    assert "cde" not in study.estimate(cohort, **ROBUST).table.index
    nodes = *study.nodes[:3], cm.Mediator("adherent"), cm.Mediator("diet"), study.nodes[-1]
    estimate = cm.Study(*nodes).estimate(cohort, **ROBUST).table["estimate"]
    assert estimate[["cde", "int_ref", "int_med", "pnie"]].sum() == pytest.approx(estimate["te"])


def test_each_auxiliary_model_takes_a_formula_and_a_learner(study, cohort):
    formulas = {"sequential regression": "treated * age + site", "exposure given mediators": "age * marker + site"}
    result = study.estimate(cohort, formulas=formulas, learners={"exposure given mediators": LogisticRegression()})
    assert result.models["exposure given mediators"].family == "LogisticRegression"
    assert "age:marker" in result.models["exposure given mediators"].formula
    assert "treated:age" in result.models["sequential regression [treated=1]"].coefficients


def test_the_exposure_given_mediators_borrows_their_terms_without_collinearity(study, cohort):
    mediator = cm.Mediator("marker", formula="treated * age + site + I(age^2)")
    study = study.replace(cm.Exposure("treated", formula="site + age + I(age * age)"), mediator)
    formula = study.estimate(cohort, **ROBUST).models["exposure given mediators"].formula
    assert formula == "site + age + I(age * age) + marker + marker:age"


def test_a_learner_that_gives_no_chance_is_capped_with_a_warning(study, cohort):
    result = study.replace(cm.Exposure("treated", family=KNeighborsClassifier(3))).estimate(cohort)
    assert np.isfinite(result.table["std_error"]).all()
    assert any("weights were capped" in text for text in result.warnings)


def test_it_is_offered_for_large_samples_and_comes_first_only_for_learners(study, cohort):
    advice = study.recommend(cohort)
    assert advice.best == "regression"
    assert "multiply_robust" in advice.eligible
    assert "500 rows" in study.recommend(cohort[:200]).reasons["multiply_robust"]
    assert any("only 200 rows" in text for text in study.estimate(cohort[:200], **ROBUST).warnings)
    assert study.replace(cm.Outcome("score", family=LinearRegression())).recommend(cohort).best == "multiply_robust"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, r"Bootstrap\(seed"),
        ({"inference": "delta", **ROBUST}, "not valid here"),
        ({"learners": {"score": LinearRegression()}}, "is its `family`"),
        ({"learners": LinearRegression()}, "Give a dict"),
        ({"learners": {"exposure given mediators": LinearRegression()}}, "needs a classifier"),
        ({"learners": {"sequential regression": LogisticRegression()}}, "needs a regressor"),
        ({"learners": {"sequential regression": LinearRegression()}, "folds": 1}, "from 2 to 100"),
    ],
)
def test_refusals(study, cohort, options, message):
    with pytest.raises(cm.OptionError, match=message):
        study.estimate(cohort, **options)


def test_a_continuous_post_exposure_confounder_is_refused(study, cohort):
    study = cm.Study(*study.nodes[:3], cm.PostConfounder("stress"), *study.nodes[3:])
    assert "binary or categorical" in study.recommend(cohort).reasons["multiply_robust"]
