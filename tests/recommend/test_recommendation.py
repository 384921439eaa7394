import re

import numpy as np
import pytest

import causalmed as cm
from tests.analysis.features import case_with
from tests.worlds import World

CLASSICAL = {"regression", "weighting", "iorw", "natural_effect", "msm", "gformula"}


@pytest.mark.parametrize(
    ("world", "best", "excluded", "cause"),
    [
        (World(), "regression", set(), ""),
        (World(post=("linear",)), "gformula", CLASSICAL - {"msm", "gformula"}, "post-exposure confounders (l0)"),
        (World(exposure="linear"), "regression", {"weighting", "iorw", "msm"}, "a continuous exposure (a)"),
        (World(mediators=("logistic", "gamma")), "regression", {"msm"}, "count mediators (m1)"),
    ],
)
def test_the_graph_alone_gives_a_choice_and_every_reason(world, best, excluded, cause):
    verdict = world.study().recommend()
    assert verdict.best == best
    assert CLASSICAL - set(verdict.eligible) == excluded
    assert all(cause in verdict.reasons[name] for name in excluded)
    assert all(verdict.reasons[name] for name in CLASSICAL)


@pytest.mark.parametrize(
    ("exposure", "options", "reason"),
    [
        ({"active": cm.Rule("c > 0"), "reference": 0}, {}, "It cannot take values that are set by a rule (a)."),
        ({}, {"population": "c > 0"}, "It cannot take effects in another `population`."),
        ({}, {"approach": "gformula"}, "The study has a mediator measured at several visits (m)."),
    ],
)
def test_longitudinal_is_judged_by_the_repeated_mediator_and_not_its_timeline(exposure, options, reason):
    mediator = cm.Mediator("m", visits=[0, 1], columns=["m0", "m1"])
    nodes = cm.Confounder("c"), cm.Exposure("a", **exposure), mediator, cm.Outcome("y", family="coxph", event="died")
    verdict = cm.Study(*nodes).recommend(horizon=2, **options)
    assert verdict.reasons["longitudinal"].startswith(reason) and "gformula" in verdict.eligible


def test_data_add_overlap_events_and_censoring():
    data = World("coxph").data(2000)
    assert "censored" in " ".join(World("coxph").study().recommend(data).notes)
    assert "rare event" in " ".join(World("coxph").study().recommend(data).notes)
    assert "Few events" in " ".join(World("coxph").study().recommend(data[:60]).notes)
    assert "common" in " ".join(World("logistic").study().recommend(World("logistic").data(500)).notes)

    data = World().data(2000)
    assert "overlap" not in str(World().study().recommend(data))
    data["a"] = 1 * (8 * data["c"] + np.random.default_rng(5).logistic(size=2000) > 0)
    verdict = World().study().recommend(data)
    assert "Poor overlap" in " ".join(verdict.notes)
    assert "poor overlap" in verdict.reasons["weighting"]


def test_auto_takes_the_first_choice_and_says_so():
    world = World(post=("logistic",))
    result = world.study().estimate(world.data(300))
    assert result.approach == "gformula"
    assert "first recommendation" in result._repr_html_()


def test_an_ineligible_approach_gives_the_reason_the_nodes_and_what_would_work():
    world = World(post=("logistic",))
    with pytest.raises(
        cm.OptionError, match=r"'regression' is not eligible.*post-exposure confounders \(l0\).*'gformula'"
    ):
        world.study().estimate(world.data(300), approach="rb")


def test_a_comparison_names_a_change_that_works_for_every_pair(cohort):
    study = cm.Study(cm.Exposure("treated"), cm.Exposure("dose", per=1), cm.Mediator("marker"), cm.Outcome("score"))
    with pytest.raises(cm.OptionError, match=r"analysis\. Without `truncate`, 'regression', 'gformula' or 'natural_e"):
        study.compare(cohort, truncate=0.01)
    with pytest.raises(cm.OptionError, match=r"Or leave out `split`. \(For treated and score"):
        study.compile(cohort, approach="weighting", split="through")


@pytest.mark.parametrize(
    ("features", "approach", "remedy"),
    [
        (["dropout", "matched"], "regression", "give missing=Impute"),
        (["matched", "visits"], "gformula", "give the prevalence"),
        (["rules"], "multistate", r"nearest approach is 'multistate'.*do without values that are set by a rule"),
    ],
)
def test_a_refusal_does_not_advise_leaving_out_what_is_needed(features, approach, remedy):
    with pytest.raises(cm.OptionError, match=remedy) as refusal:
        case_with(features, approach).estimate()
    assert not re.search("(Without|Leave out) `(missing|rare)`", str(refusal.value))


def test_a_comparison_names_each_outcomes_own_estimand(cohort):
    outcomes = cm.Outcome("score"), cm.Outcome("stress", parents=["treated", "marker"])
    nodes = cm.Exposure("treated"), cm.PostConfounder("nausea"), cm.Mediator("marker"), *outcomes
    found = cm.Study(*nodes).compare(cohort.head(300), checks=False, inference="none").table["estimand"]
    assert found["gformula", "score", "tnie"] == "interventional, conditional draw"
    assert found["gformula", "stress", "tnie"] == "natural"


def test_a_comparison_draws_a_proportion_that_is_asked_for(cohort):
    from matplotlib.figure import Figure

    noise = cohort.head(80).assign(score=np.random.default_rng(1).normal(size=80))
    found = cm.Study(cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score")).compare(noise, checks=False)
    assert "(pm)" not in found.to_text()
    assert "(pm)" in found.plot(Figure().subplots(), effects="pm").get_yticklabels()[0].get_text()


def test_a_comparison_holds_each_approach_and_says_where_estimands_differ():
    study, data = World().study(), World().data(400)
    comparison = study.compare(data, checks=False, formulas={"total effect": "a * c + z"})
    assert comparison.results.keys() >= CLASSICAL
    alone = study.estimate(data, approach="iorw", checks=False, formulas={"total effect": "a * c + z"})
    assert comparison.table.loc[("iorw", "te"), "estimate"] == alone.table.loc["te", "estimate"]
    assert comparison.table.loc[("msm", "tnie"), "estimand"] == "interventional, marginal draw"
    assert "estimands differ" in comparison.notes[0]


def poor_overlap():
    data = World().data(3000)
    return data.assign(a=1 * (5 * data["c"] + np.random.default_rng(5).logistic(size=3000) > 0))


@pytest.mark.parametrize("approach", ["weighting", "iorw", "msm"])
def test_weights_are_diagnosed_and_can_be_truncated(approach):
    study, data = World().study(), poor_overlap()
    plain, truncated = (study.estimate(data, approach=approach, truncate=tail, checks=False) for tail in (None, 0.02))
    assert any("Positivity is in doubt" in text for text in plain.warnings)
    for before, after in zip(plain.weights.values(), truncated.weights.values(), strict=True):
        assert after.effective_size > before.effective_size
        assert after.truncated == pytest.approx(120, abs=2)
        assert before.balance.loc[("a", "c"), "after"] < before.balance.loc[("a", "c"), "before"] / 4


def test_the_weights_summary_matches_a_plain_computation():
    import statsmodels.formula.api as smf

    data = poor_overlap()
    risk = smf.logit("a ~ c + I(c**3) + z", data).fit(disp=False).predict()
    weights = np.where(data["a"], data["a"].mean() / risk, (1 - data["a"].mean()) / (1 - risk))
    result = World().study().estimate(data, approach="weighting", checks=False, formulas={"a": "c + I(c^3) + z"})
    summary = result.weights["exposure weights"]
    assert summary.effective_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert summary.largest.iloc[0] == pytest.approx(weights.max() / weights.mean())
    assert summary.largest.index[0] == str(weights.argmax())
