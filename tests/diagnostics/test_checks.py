"""A model that misses something is flagged, the advice mends it, and right models are left in peace."""

import re

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import causalmed as cm
from tests.cases import APPROACHES, base_case
from tests.diagnostics.worlds import LINEAR, RIGHT, SITES, WRONG, analyse
from tests.engine.test_changing_hazards import CHANGE, HORIZON, cohort
from tests.engine.test_changing_hazards import declared as declared_hazards
from tests.engine.test_changing_hazards import truth as true_effects
from tests.simulations import samples, worlds
from tests.simulations.settings import study
from tests.simulations.truth import Estimand
from tests.simulations.worlds import ADDITIVE, coin, normal

CURVED = WRONG["The outcome follows the mediator's square"]


def as_advised(declared, warnings):
    """The study and the options that a user would have after typing what the warnings say."""
    text, names = " ".join(warnings), {name: getattr(cm, name) for name in cm.__all__} | {"cm": cm}
    nodes = [eval(each, names) for each in re.findall(r"Declare '\w+' as (.*?\))\.(?: |$)", text)]
    options = [eval(f"dict({each})") for each in re.findall(r"Give estimate\(\) (.*?)\.(?: |$)", text)]
    assert nodes or options, text
    return declared.replace(*nodes), {key: value for each in options for key, value in each.items()}


def errors(result, truth):
    rows = result.table.loc[truth.index]
    return ((rows["estimate"] - truth) / rows["std_error"]).abs().to_numpy().max()


@pytest.mark.sampled
@pytest.mark.parametrize("name", WRONG)
def test_following_the_advice_gives_the_right_answer_and_ends_the_warning(name):
    case = WRONG[name]
    data, truth = case.table(20_000, 1), case.truth()
    result, said = analyse(case.study, data)
    assert errors(result, truth) > 3
    assert any(f"'{case.blamed}'" in text and "standard errors" in text for text in said)
    assert result.checks.query("flagged and node == @case.blamed")["shift"].min() >= 1
    assert result.study.nodes == case.study.nodes

    mended, said = analyse(as_advised(case.study, said)[0], data)
    assert errors(mended, truth) < 3
    assert not said


@pytest.mark.parametrize(
    ("name", "check", "advice"),
    [
        ("The exposure changes the mediator's spread", "variance", 'variance="a"'),
        ("An overdispersed count", "dispersion", 'family="negbin"'),
        ("An interaction that is declared absent", "products", 'as cm.Outcome("y", family="linear").'),
    ],
)
def test_a_fault_is_found_by_its_own_check(name, check, advice):
    result, (said,) = analyse(WRONG[name].study, WRONG[name].table(2500, 3))
    assert check in set(result.checks.query("flagged")["check"]) and advice in said


def test_odds_that_are_not_proportional_are_advised_a_multinomial_model():
    data = CURVED.table(1500, 2)
    data["y"] = np.digitize(np.random.default_rng(1).normal(data["m"], 1 + 2 * data["a"]), [-0.5, 0.7, 2])
    said = analyse(study("linear", "ordinal", level=3), data)[1]
    assert "odds to be proportional" in said[0] and 'family="multinomial"' in said[0]


@pytest.mark.sampled
@pytest.mark.parametrize("name", RIGHT)
def test_right_models_get_no_warning(name):
    case = RIGHT[name]
    found = [analyse(case.study, case.table(rows, 1), **case.options) for rows in (100, 1000, 5000)]
    assert not any(said for _, said in found)
    assert all(result.checks["p_value"].between(0, 1).any() for result, _ in found)


def test_skew_under_a_linear_outcome_is_seen_and_not_flagged():
    case = RIGHT["Skew that cannot matter"]
    row = analyse(case.study, case.table(5000, 1))[0].checks.query("check == 'distribution'").iloc[0]
    assert (row["p_value"] < 1e-6, row["shift"], row["flagged"]) == (True, 0, False)


def test_checks_change_no_number_and_can_be_left_out():
    data = CURVED.table(2000, 1)
    (checked, said), (unchecked, silence) = (analyse(LINEAR, data, checks=wanted) for wanted in (True, False))
    assert checked.table.equals(unchecked.table)
    assert said and not silence and unchecked.checks.empty
    assert list(checked.checks) == ["node", "check", "p_value", "shift", "flagged", "advice"]


@pytest.mark.sampled
@pytest.mark.parametrize("approach", APPROACHES)
def test_every_approach_is_checked(approach):
    checks = base_case(approach).estimate().checks
    assert checks["p_value"].notna().any()
    assert not checks["advice"].str.contains("Error").any()


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("design", "options"),
    [({"weights": "w"}, {}), ({"cluster": "g"}, {}), (None, {"missing": cm.Impute(imputations=3, seed=1)})],
)
def test_a_fault_is_found_with_weights_clusters_and_imputation(design, options):
    rng, data = np.random.default_rng(1), CURVED.table(3000, 1)
    data = data.assign(w=rng.uniform(0.5, 3, 3000), g=np.arange(3000) // 10)
    if options:
        data["c1"] = data["c1"].mask(rng.random(3000) < 0.15)
    declared = LINEAR.replace(design=design)
    said = analyse(declared, data, **options)[1]
    assert not analyse(as_advised(declared, said)[0], data, **options)[1]


@pytest.mark.sampled
@pytest.mark.parametrize("approach", ["weighting", "gformula", "natural_effect", "iorw"])
def test_a_code_is_found_by_other_approaches(approach):
    data = samples.at_random(SITES, 5000, np.random.default_rng(1))
    said = analyse(LINEAR, data, approach=approach)[1]
    assert any("categorical=True" in text for text in said)


def test_weights_that_miss_a_curve_are_mended_as_advised():
    world = ADDITIVE.but(
        a=lambda v, r: coin(r, -0.5 + 0.5 * v.c1**2), y=lambda v, r: normal(r, 0.4 * v.a + 0.5 * v.m + 0.6 * v.c1**2)
    )
    data = samples.at_random(world, 5000, np.random.default_rng(1))
    declared = study("linear", "linear", formula="a * m + c1 + I(c1^2) + c2")
    declared, options = as_advised(declared, analyse(declared, data, approach="weighting")[1])
    result, said = analyse(declared, data, **{"approach": "weighting", **options})
    assert not said
    assert result.table.loc["te", "estimate"] == pytest.approx(0.65, abs=3 * result.table.loc["te", "std_error"])


def test_hazards_that_are_not_proportional_are_flagged():
    world = worlds.SURVIVAL.but(y=lambda v, r: (r.standard_exponential(v.n) / np.exp(0.4 * v.m)) ** (1.5 - v.a))
    data = samples.censored(world, 4000, np.random.default_rng(1))
    result, said = analyse(study("linear", "coxph", event="died"), data, horizon=0.6)
    assert said and result.checks.query("check == 'proportional hazards'")["flagged"].all()


@pytest.mark.parametrize("horizon", [pytest.param(HORIZON, marks=pytest.mark.slow), None])
def test_a_mediator_that_acts_only_early_is_given_a_time_of_change(horizon):
    data, declared = cohort(4000, 1), declared_hazards(changes_at=None)
    said = analyse(declared, data, horizon=horizon, scale=None)[1]
    declared, options = as_advised(declared, said)
    assert declared.graph["y"].changes_at == {"m": (CHANGE,)} and declared.graph["y"].formula is None
    assert ("horizon" in options) == (horizon is None)
    result, said = analyse(declared, data, horizon=HORIZON)
    assert not said and errors(result, true_effects("risk")) < 3


@pytest.mark.slow
def test_unequal_variances_under_odds_ratio_weights_are_flagged_and_mended():
    world = ADDITIVE.but(m=lambda v, r: normal(r, 0.8 * v.a + 0.3 * v.c1, 1 - 0.4 * v.a))
    data, declared = samples.at_random(world, 20_000, np.random.default_rng(1)), LINEAR
    declared, options = as_advised(declared, analyse(declared, data, approach="iorw")[1])
    result, said = analyse(declared, data, **{"approach": "iorw", **options})
    truth = Estimand(("tnie",)).truth(world, 400_000)["tnie"]
    assert not said
    assert result.table.loc["tnie", "estimate"] == pytest.approx(truth, abs=3 * result.table.loc["tnie", "std_error"])


def test_a_learner_is_said_to_be_unchecked():
    checks = analyse(study("linear", LinearRegression()), CURVED.table(500, 1), approach="multiply_robust")[0].checks
    assert checks.query("node == 'y'")["advice"].str.contains("learner").any()


def test_checks_are_saved_reported_and_drawn(tmp_path):
    result, said = analyse(LINEAR, CURVED.table(2000, 1))
    result.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json")
    assert loaded.checks.equals(result.checks)
    assert set(said) <= set(loaded.warnings)
    loaded.report(tmp_path / "report.html")
    assert "misses a curve" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "flagged" in loaded.plot_checks().axes[0].get_title()


@pytest.mark.sampled
@pytest.mark.parametrize(
    "options",
    [
        {"moderator": "c1"},
        {"moderator": "c2", "approach": "iorw"},
        {"at": {"c1": 1}},
        {"by": "c2"},
        {"subset": "c1 > 0"},
        {"estimand": "disparity"},
        {"scale": "standardised"},
        {"approach": "gformula", "draw": "marginal"},
    ],
    ids=str,
)
def test_other_questions_of_right_models_get_no_warning(options):
    data = samples.at_random(ADDITIVE, 10_000, np.random.default_rng(1))
    result, said = analyse(LINEAR, data, **options)
    assert not said and result.checks["p_value"].notna().all()
