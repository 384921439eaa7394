"""Values that are set by a rule, whom the effects are averaged over, and effects per unit."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import causalmed as cm
from tests.simulated import figures, sample, study

QUIET = {"checks": False}
DATA = sample(1, 400)[1]
DOSED = DATA.assign(a=DATA["a"] + np.random.default_rng(2).normal(5, 2, 400))


def total_effect(data, active, reference, population=None):
    """By plain predictions, which in these linear models need only the mediator's mean."""
    mediator, outcome = smf.ols("m ~ a + c", data).fit(), smf.ols("y ~ a * m + c", data).fit()
    rows = data if population is None else population

    def mean(rule):
        exposed = rows.assign(a=rule(rows))
        return outcome.predict(exposed.assign(m=mediator.predict(exposed))).mean()

    return mean(active) - mean(reference)


@pytest.mark.parametrize(
    ("data", "text", "rule"),
    [
        (DOSED, "maximum(a - 1, 3)", lambda d: np.maximum(d["a"] - 1, 3)),
        (DATA, "c > -1 & c < 1", lambda d: d["c"].between(-1, 1) * 1),
        (DATA, "a == 1 | c > 0", lambda d: ((d["a"] == 1) | (d["c"] > 0)) * 1),
    ],
)
def test_a_rule_against_the_world_as_it_is(data, text, rule):
    result = study(a={"active": cm.Rule(text), "reference": cm.Rule("a")}).estimate(data, **QUIET)
    assert result.table.loc["te", "estimate"] == pytest.approx(total_effect(data, rule, lambda d: d["a"]))
    assert not result.warnings


def test_a_rule_gives_the_words_of_a_category():
    worded = DATA.assign(a=np.where(DATA["a"], "yes", "no"))
    found = study(a={"active": cm.Rule("c > 0"), "reference": cm.Rule("a")}).estimate(worded, **QUIET)
    expected = total_effect(DATA, lambda d: (d["c"] > 0) * 1, lambda d: d["a"])
    assert found.table.loc["te", "estimate"] == pytest.approx(expected)


def test_holding_a_mediator_as_it_would_be_leaves_the_total_effect():
    result = study(m={"control": cm.Rule("m")}).estimate(DATA, **QUIET)
    np.testing.assert_allclose(figures(result, "cde"), figures(result, "te"))


def test_a_rule_that_leaves_the_data_behind_is_warned_of():
    result = study(a={"active": cm.Rule("a + 6"), "reference": cm.Rule("a")}).estimate(DOSED, **QUIET)
    assert "people like them never had" in result.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("m > 0", "reads 'm', which comes later"),
        ("cc > 0", "not a measured node. Did you mean 'c'"),
        ("__import__('os').getcwd()", "which a formula may not"),
        ("scale(c) > 0", "depends on the whole sample"),
        ("a + 1", "gives 2.0, but the values of 'a' are 0 and 1"),
    ],
)
def test_a_faulty_rule_is_refused(text, words):
    with pytest.raises(cm.CausalMedError, match=words):
        study(a={"active": cm.Rule(text), "reference": 0}).estimate(DATA)


def test_a_population_is_a_condition_or_another_table():
    chosen, everyone = DATA[DATA["a"] == 1], (lambda d: 1, lambda d: 0)
    inside, outside = (study().estimate(DATA, population=each, **QUIET) for each in ("a == 1", chosen.assign(id=1)))
    for result in (inside, outside):
        assert result.table.loc["te", "estimate"] == pytest.approx(total_effect(DATA, *everyone, chosen))
        assert result.details.population_rows == len(chosen) and result.details.rows == len(DATA)
    assert list(outside.options["population"]) == ["c"]


def test_another_table_is_fixed_in_every_resample():
    other = DATA[["c"]].head(3) + 0.5
    methods = "sandwich", cm.Bootstrap(replicates=300, seed=1)
    sandwich, bootstrap = (study().estimate(DATA, population=other, inference=each, **QUIET) for each in methods)
    np.testing.assert_allclose(*(each.means["std_error"] for each in (sandwich, bootstrap)), rtol=0.15)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"population": "m > 0"}, "'m', which the exposure may affect"),
        ({"population": "c > 99"}, "has no rows"),
        ({"population": {"age": [1.0]}}, "no column 'c'"),
        ({"population": 3}, "give a condition"),
        ({"population": "c > 0", "approach": "weighting"}, "another `population`. Use"),
    ],
)
def test_a_faulty_population_is_refused(options, words):
    with pytest.raises(cm.CausalMedError, match=words):
        study().estimate(DATA, **options)


@pytest.mark.parametrize("per", [2, "sd"])
def test_per_is_the_product_of_coefficients_times_that_much(per):
    slope = smf.ols("m ~ a + c", DOSED).fit().params["a"] * smf.ols("y ~ a + m + c", DOSED).fit().params["m"]
    amount = DOSED["a"].std() if per == "sd" else per
    result = study(a={"per": per}, y={"interaction": False}).estimate(DOSED, **QUIET)
    assert (result.table.loc["tnie", "estimate"], result.details.per) == pytest.approx((slope * amount, amount))


def test_a_population_is_chosen_by_the_first_visit_and_never_by_a_later_one():
    waves = cm.datasets.load("waves").head(400)
    smoke = cm.Exposure("smoke", visits=[0, 2], columns=["smoke0", "smoke2"])
    study = cm.Study(cm.Confounder("age"), smoke, cm.Mediator("bp2", family="linear"), cm.Outcome("frail"))

    def total(population):
        return study.estimate(waves, population=population, inference="none", checks=False).table.loc["te", "estimate"]

    assert total("smoke0 == 1") == total("smoke == 1") == pytest.approx(total(waves.query("smoke0 == 1")[["age"]]))
    with pytest.raises(cm.OptionError, match="'smoke2', which the exposure may affect"):
        total("smoke2 == 1")


def test_a_rule_that_gives_some_rows_no_number_is_refused():
    dose = cm.Exposure("dose", family="linear", active=cm.Rule("log(dose - 100)"), reference=cm.Rule("dose"))
    with pytest.raises(cm.DataError, match="is undefined in 1,000 of the rows"):
        cm.Study(dose, cm.Mediator("marker"), cm.Outcome("score")).estimate(cm.datasets.load("cohort"))
