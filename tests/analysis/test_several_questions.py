"""Several exposures, outcomes and moderators in one study, and a total effect alone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import causalmed as cm
from tests.simulated import figures, sample

QUIET = {"checks": False}
C, A, M, Y = cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y", interaction=False)
Z = cm.Outcome("z", interaction=False)


def table(seed=1, size=500):
    rng, data = sample(seed, size)
    time = rng.exponential(np.exp(-0.5 * data["m"]))
    return data.assign(
        b=rng.binomial(1, expit(data["c"])),
        w=rng.normal(size=size),
        z=rng.normal(0.8 * data["y"], 0.6),
        ill=rng.binomial(1, expit(data["y"])),
        time=np.minimum(time, 2),
        died=time < 2,
    )


DATA = table()


def test_each_outcome_has_its_single_studys_rows_and_its_own_scale():
    outcomes = {Y: {}, cm.Outcome("ill"): {}, cm.Outcome("time", family="coxph", event="died"): {"horizon": 1}}
    result = cm.Study(C, A, M, *outcomes).estimate(DATA, horizon=1, **QUIET)
    for outcome, options in outcomes.items():
        alone = cm.Study(C, A, M, outcome).estimate(DATA, **options, **QUIET)
        pd.testing.assert_frame_equal(result.table.loc[outcome.name], alone.table, check_index_type=False)
    assert list(result.models) == ["m", "y", "ill", "time"]
    with pytest.raises(cm.OptionError, match=r"difference and .* is a ratio"):
        result.contrast(("y", "tnie"), ("ill", "tnie"))


def test_an_identical_model_is_fitted_once():
    result = cm.Study(C, A, cm.Exposure("b"), M, Y, Z).estimate(DATA, **QUIET)
    fits = {part._compilation.program.context.fits["m"] for part in result._analysis._parts}
    assert len(fits) == 1 and result.table.index.names == ["exposure", "outcome", "effect"]


@pytest.mark.parametrize("design", [{}, {"cluster": "g"}])
def test_a_contrast_of_outcomes_is_the_effect_on_their_difference(design):
    data, options = DATA.assign(g=np.arange(500) // 5, gap=DATA["y"] - DATA["z"]), {"inference": "sandwich", **QUIET}
    found = cm.Study(C, A, M, Y, Z, design=design).estimate(data, **options).contrast(("y", "tnie"), ("z", "tnie"))
    expected = cm.Study(C, A, M, Y.replace(name="gap"), design=design).estimate(data, **options)
    np.testing.assert_allclose(found[["estimate", "std_error"]], figures(expected, "tnie")[0], rtol=1e-5)


def test_outcomes_with_different_gaps_keep_their_own_rows_and_still_covary():
    data = DATA.assign(y=DATA["y"].mask(DATA.index < 60), z=DATA["y"].mask(DATA.index >= 440)).set_axis([0] * 500)
    result = cm.Study(C, A, M, Y, Z).estimate(data, missing="drop", **QUIET)
    assert any("440 for y and 440 for z" in note for note in result.notes)
    covariance = result.covariance.loc[[("y", "te"), ("z", "te")], [("y", "te"), ("z", "te")]].to_numpy()
    assert covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) == pytest.approx(380 / 440, abs=0.05)


def test_the_pairs_share_their_imputations():
    data = DATA.assign(m=DATA["m"].mask(DATA.index < 150), z=DATA["y"] + DATA["w"] / 20)
    result = cm.Study(C, A, M, Y, Z).estimate(data, missing=cm.Impute(imputations=5, seed=1), **QUIET)
    assert (
        result.contrast(("y", "pnde"), ("z", "pnde"))["std_error"] < 0.1 * result.table.loc[("y", "pnde"), "std_error"]
    )


def test_an_exposure_that_another_affects_is_no_confounder_of_it():
    result = cm.Study(C, A, cm.Exposure("b", parents=["c", "a"]), M, Y).estimate(DATA, **QUIET)
    singles = {"a": (A, cm.PostConfounder("b")), "b": (cm.Confounder("a"), cm.Exposure("b"))}
    for name, nodes in singles.items():
        alone = cm.Study(C, *nodes, M, Y).estimate(DATA, **QUIET)
        np.testing.assert_allclose(figures(result.part(exposure=name)), figures(alone))


def test_several_questions_are_saved_whole(tmp_path):
    declared = cm.Study(C, A, M, Y, Z)
    declared.save(tmp_path / "study.yaml")
    result = cm.Study.load(tmp_path / "study.yaml").estimate(DATA, **QUIET)
    result.save(tmp_path / "result.json")
    loaded, rows = cm.Result.load(tmp_path / "result.json"), (("y", "te"), ("z", "te"))
    pd.testing.assert_series_equal(loaded.contrast(*rows), result.contrast(*rows))
    assert str(loaded) == str(result) and "tnie" in loaded.part(outcome="z").e_values().table.index
    assert declared.recommend(DATA).best == "regression" and "z" in declared.compile(DATA).regressions


@pytest.mark.parametrize("approach", ["regression", "gformula", "weighting", "msm", "multiply_robust"])
def test_a_total_effect_alone(approach):
    data = DATA.assign(c=DATA["b"])
    saturated = smf.ols("y ~ a * c", data).fit()
    expected = (saturated.predict(data.assign(a=1)) - saturated.predict(data.assign(a=0))).mean()
    formulas = {} if approach in ("weighting", "msm") else {"y": "a * c"}
    result = cm.Study(C, A, Y).estimate(data, approach=approach, formulas=formulas, **QUIET)
    assert result.table["estimate"].to_dict() == pytest.approx({"te": expected})


def test_quitting_smoking_in_nhefs():
    """Hernán and Robins, Causal Inference: What If, chapter 13."""
    from causaldata import nhefs

    numbers, codes = ("age", "smokeintensity", "smokeyrs", "wt71"), ("sex", "race", "education", "exercise", "active")
    formula = " + ".join(["qsmk + qsmk:smokeintensity", *codes, *(f"{name} + I({name}^2)" for name in numbers)])
    confounders = *cm.confounders(*numbers), *cm.confounders(*codes, categorical=True)
    declared = cm.Study(*confounders, cm.Exposure("qsmk"), cm.Outcome("wt82_71", formula=formula))
    result = declared.estimate(nhefs.load_pandas().data, missing="dropout", **QUIET)
    assert result.table.loc["te", "estimate"] == pytest.approx(3.5186, abs=5e-5)


def test_the_index_of_moderated_moderation():
    declared = cm.Study(cm.Confounder("w", moderates=["a -> m"]), C.replace(moderates="m->y"), A, M, Y)
    first, second = (smf.ols(text, DATA).fit().params for text in ("m ~ a * w + c", "y ~ a + w + m * c"))
    result = declared.estimate(DATA, moderator=["w", "c"], **QUIET)
    assert result.table.loc[("per unit", "per unit", "tnie"), "estimate"] == pytest.approx(first["a:w"] * second["m:c"])
    assert result.details.moderators == {"w": ["a -> m"], "c": ["m -> y"]}


def test_a_moderator_keeps_to_the_graph():
    result = cm.Study(C, A, M.replace(parents=["a"]), Y).estimate(DATA, moderator="c", **QUIET)
    assert list(result.models["m"].coefficients.index) == ["Intercept", "a"]


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: cm.Study(C.replace(moderates=["m -> a"]), A, M, Y), "not an arrow of the graph"),
        (lambda: cm.Study(C.replace(moderates=["a -> mm"]), A, M, Y), "no node 'mm'"),
        (lambda: cm.Study(C.replace(moderates=["a -> m"]), A, M.replace(parents=["a"]), Y), "Add the arrow c -> m"),
        (lambda: C.replace(moderates=["a, m"]), "must list arrows"),
        (lambda: cm.Study(A, M, Y, Z.replace(parents=["a", "m", "y"])), "do not enter each other's models"),
        (lambda: A.replace(per=1, active=2), "cannot go with 'active'"),
        (lambda: cm.Study(C, A.replace(per=1), M, Y).estimate(DATA), "`per` is for a number"),
        (lambda: cm.Study(C, A, M, Y, Z).estimate(DATA, **QUIET).part(), "Say which outcome"),
    ],
)
def test_refusals(declare, words):
    with pytest.raises(cm.CausalMedError, match=words):
        declare()


def test_a_refusal_names_the_pair_that_it_is_about():
    study = cm.Study(cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"), cm.Outcome("improved"))
    with pytest.raises(cm.OptionError, match=r"standardised.*For treated and improved"):
        study.estimate(cm.datasets.load("cohort"), scale="standardised")
