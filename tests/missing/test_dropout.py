"""People who leave, who enter late, or whose censoring follows the mediator."""

import numpy as np
import pytest
from scipy.special import expit

import causalmed as cm
from tests.simulated import errors_off, figures, natural_effects, sample, study

TRUTH = {"pnde": 0.2, "tnie": 0.4}
COX = {"family": "coxph", "event": "died"}
AT_FIVE = {"horizon": 5, "scale": "additive", "checks": False}


def leaving(seed, size):
    """The exposed leave more before the mediator, and those with a high mediator before the outcome."""
    rng, data = sample(seed, size)
    first = rng.random(size) < expit(-2.5 + data["a"] + 0.5 * data["c"])
    second = first | (rng.random(size) < expit(data["m"] - 1.5))
    return data.assign(m=data["m"].mask(first), y=data["y"].mask(second))


def hazard(a, m, c):
    return 0.1 * np.exp(0.2 * a + 0.7 * m + 0.2 * c)


RISKS = natural_effects(lambda a, m, c: -np.expm1(-5 * hazard(a, m, c)))


@pytest.mark.parametrize(
    "approach", ["regression", "gformula", "weighting", "iorw", "natural_effect", "multiply_robust"]
)
@pytest.mark.sampled
def test_every_approach_is_right_when_leaving_follows_the_mediator(approach):
    result = study().estimate(leaving(1, 20_000), missing="dropout", approach=approach, checks=False)
    assert errors_off(result, TRUTH) < 3
    assert result.details.rows == 20_000 > result.details.seen["m"] > result.details.seen["y"]


def test_a_marginal_structural_model_is_right_too():
    rng, data = sample(2, 20_000)
    m = rng.binomial(1, 0.3 + 0.4 * data["a"])
    y = rng.normal(0.2 * data["a"] + m + data["c"])
    data = data.assign(m=m, y=np.where(rng.random(len(m)) < expit(m + data["c"] - 1.5), np.nan, y))
    result = study(m={"family": "logistic"}).estimate(data, missing="dropout", approach="msm", checks=False)
    assert errors_off(result, TRUTH) < 3


def test_the_errors_count_the_model_of_staying():
    options = {"missing": "dropout", "approach": "weighting", "checks": False}
    methods = "sandwich", cm.Bootstrap(replicates=400, seed=1)
    sandwich, bootstrap = (study().estimate(leaving(3, 1500), inference=each, **options) for each in methods)
    assert {"staying to m", "staying to y"} <= sandwich.models.keys()
    np.testing.assert_allclose(figures(sandwich, "te", "tnie"), figures(bootstrap, "te", "tnie"), rtol=0.12)


def test_dropping_the_rows_advises_dropout_only_if_leaving_follows_what_was_measured():
    assert "missing='dropout'" in study().estimate(leaving(4, 2000), missing="drop", checks=False).warnings[0]
    by_site = cm.Study(cm.Confounder("site"), *study().nodes)
    within = by_site.estimate(leaving(4, 2000).assign(site=[0, 1] * 1000), subset="site == 1", missing="drop")
    assert "missing='dropout'" in within.warnings[0]
    rng, data = sample(4, 2000)
    by_chance = data.assign(y=data["y"].mask(rng.random(2000) < 0.3))
    assert not study().estimate(by_chance, missing="drop", checks=False).warnings


@pytest.mark.parametrize(
    ("column", "words"), [("m", r"1 row \(7\) have 'y' after a gap in 'm'.*Impute"), ("c", "needs 'c' for everyone")]
)
def test_other_gaps_are_refused(column, words):
    data = sample(5, 200)[1]
    with pytest.raises(cm.DataError, match=words):
        study().estimate(data.assign(**{column: data[column].mask(data.index == 7)}), missing="dropout")


def late_entries(seed, size, earliest=0.0):
    rng, data = sample(seed, size)
    time = rng.exponential(1 / hazard(data["a"], data["m"], data["c"])) + earliest
    entry = earliest + rng.uniform(0, 5, size) * (rng.random(size) < 0.85)
    return data.assign(y=np.minimum(time, entry + 6), died=time < entry + 6, entry=entry)[time > entry]


@pytest.mark.parametrize(
    ("family", "approach"), [("coxph", "regression"), ("aft_weibull", "regression"), ("coxph", "weighting")]
)
@pytest.mark.sampled
def test_those_who_entered_late_stand_for_those_who_could_not(family, approach):
    declared = study(y={**COX, "family": family, "entry": "entry"})
    assert errors_off(declared.estimate(late_entries(6, 20_000), approach=approach, **AT_FIVE), RISKS) < 3


@pytest.mark.parametrize("family", ["coxph", "aft_exp"])
def test_when_all_enter_late_the_effects_are_for_those_alive_at_the_first_entry(family):
    declared = study(y={**COX, "family": family, "entry": "entry"})
    result = declared.estimate(late_entries(7, 10_000, earliest=50), **AT_FIVE | {"horizon": 55})
    assert errors_off(result, RISKS) < 3
    assert not result.warnings


@pytest.mark.parametrize("family", ["coxph", "aft_weibull"])
def test_a_late_entrants_imputed_mediator_is_one_that_a_survivor_could_have(family):
    declared, data = study(y={**COX, "family": family, "entry": "entry"}), late_entries(9, 5000)
    holed = data.assign(m=data["m"].mask((data["entry"] > 2) & (data.index % 3 > 0)))
    whole = declared.estimate(data, inference="sandwich", **AT_FIVE).means
    imputed = declared.estimate(holed, missing=cm.Impute(imputations=3, seed=1), inference="none", **AT_FIVE).means
    assert ((imputed["estimate"] - whole["estimate"]).abs() < 2 * whole["std_error"]).all()


def test_entry_weights_go_with_each_inference():
    declared, data = study(y={**COX, "entry": "entry"}), late_entries(8, 1500)
    methods = "sandwich", "delta", cm.Bootstrap(replicates=150, seed=1)
    first, *others = (figures(declared.estimate(data, inference=each, at={"c": 0}, **AT_FIVE)) for each in methods)
    np.testing.assert_allclose(others, [first, first], rtol=0.25)


@pytest.mark.parametrize(("slope", "warned"), [(1, True), (0, False)])
def test_censoring_that_follows_the_mediator_is_warned_of_where_it_is_left_out(slope, warned):
    rng, data = sample(9, 3000)
    time = rng.exponential(1 / hazard(data["a"], data["m"], data["c"]))
    lost = np.minimum(rng.exponential(1 / (0.08 * np.exp(slope * data["m"]))), 8)
    data = data.assign(y=np.minimum(time, lost), died=time < lost)
    for approach, leaves_out in (("iorw", True), ("regression", False)):
        warnings = study(y=COX).estimate(data, approach=approach, inference="none", **AT_FIVE).warnings
        assert any("censoring of 'y' depends on 'm'" in text for text in warnings) == (warned and leaves_out)
