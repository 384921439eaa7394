import numpy as np
import pandas as pd
import pytest

import causalmed as cm


def study(outcome, **fields):
    nodes = (cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome(outcome, **fields))
    return cm.Study(*cm.confounders("age", "female"), *nodes)


def bias_factor(e_value):
    """What a confounder with this risk ratio on both sides can explain: the inverse of the E-value."""
    return e_value**2 / (2 * e_value - 1)


def hazard_to_risk(h):
    return (1 - 0.5 ** np.sqrt(h)) / (1 - 0.5 ** np.sqrt(1 / h))


SURVIVAL = {"family": "coxph", "event": "died"}


@pytest.mark.parametrize(
    ("outcome", "fields", "options", "convert", "words"),
    [
        ("improved", {}, {"scale": "ratio"}, np.positive, ""),
        ("improved", {}, {}, np.sqrt, "square root"),
        ("stroke", {}, {"rare": True}, np.positive, "rare outcome"),
        ("admissions", {"family": "poisson"}, {}, np.positive, "rate ratio"),
        ("months", SURVIVAL, {}, hazard_to_risk, "0.5^"),
        ("months", SURVIVAL, {"horizon": [12, 24]}, np.positive, ""),
        ("months", SURVIVAL, {"horizon": 24, "measure": "rmst"}, np.positive, "restricted mean"),
        ("months", {"family": "aft_weibull", "event": "died"}, {}, np.positive, "mean times"),
        ("score", {"family": "gamma"}, {"scale": "ratio"}, np.positive, "ratio of means"),
    ],
)
def test_an_e_value_is_just_enough_to_explain_the_ratio(cohort, outcome, fields, options, convert, words):
    result = study(outcome, **fields).estimate(cohort, **options)
    found = result.e_values()
    estimate, low, high = convert(result.table.loc[found.table.index, ["estimate", "conf_low", "conf_high"]]).T.values
    np.testing.assert_allclose(bias_factor(found.table.e_value), np.maximum(estimate, 1 / estimate))
    nearest = np.where(low > 1, low, np.where(high < 1, 1 / high, 1))
    np.testing.assert_allclose(bias_factor(found.table.e_value_interval), nearest)
    assert words in " ".join(found.notes)
    assert set(found.table.index.unique("effect")) == {"cde", "pnde", "tnde", "pnie", "tnie", "te"}


def test_a_difference_in_means_is_standardised(cohort):
    result = study("score").estimate(cohort)
    found = result.e_values(effects="te")
    assert found.table.risk_ratio["te"] == pytest.approx(
        np.exp(0.91 * result.table.estimate["te"] / cohort.score.std())
    )
    assert "0.91" in found.notes[0]


def test_a_ratio_of_means_is_standardised_when_the_outcome_can_be_negative(cohort):
    model, data = study("score"), cohort.assign(score=cohort.score - 9)
    ratios, differences = (model.estimate(data, scale=scale).e_values() for scale in ("ratio", "additive"))
    np.testing.assert_allclose(ratios.table.e_value, differences.table.e_value)


def test_a_risk_difference_has_the_e_values_of_its_risk_ratio(cohort):
    differences, ratios = (study("improved").estimate(cohort, scale=scale) for scale in ("additive", "ratio"))
    found = differences.e_values()
    np.testing.assert_allclose(found.table.e_value_interval, ratios.e_values().table.e_value_interval)
    assert found.table.estimate["te"] == differences.table.estimate["te"]
    assert "estimated again as a risk ratio" in found.notes[0]


def test_rare_overrides_the_conversion_and_is_refused_where_it_has_no_part(cohort):
    table = study("improved").estimate(cohort).e_values(rare=True).table
    np.testing.assert_allclose(table.risk_ratio, table.estimate)
    with pytest.raises(cm.OptionError, match="odds ratio or hazard ratio"):
        study("score").estimate(cohort).e_values(rare=True)


def test_comparisons_of_subgroups_and_proportions_have_none(cohort):
    result = study("improved").estimate(cohort, by="female", inference="none")
    table = result.e_values().table
    assert list(table.index.unique("subgroup")) == [0, 1]
    assert table.e_value_interval.isna().all()
    with pytest.raises(cm.OptionError, match="Choose among"):
        result.e_values(effects="pm")


def test_bounds_move_each_effect_towards_1_and_meet_it_at_the_e_value(cohort):
    protective = study("improved").replace(cm.Exposure("treated", active=0, reference=1))
    for model, sign in ((study("improved"), 1), (protective, -1)):
        result = model.estimate(cohort, scale="ratio")
        row = result.bounding_factors(2, 3).table.loc["pnde", 2, 3]
        assert row.bounding_factor == 1.5
        assert row.conf_low == pytest.approx(result.table.conf_low["pnde"] / 1.5**sign)
        enough = result.e_values().table.e_value["tnie"]
        assert result.bounding_factors(enough, enough).table.loc["tnie"].estimate.item() == pytest.approx(1)


def test_bounds_hold_under_a_simulated_confounder():
    rng, size = np.random.default_rng(1), 40_000
    a, u = rng.integers(0, 2, (2, size))
    chance = np.array([[0.2, 0.6], [0.5, 0.9]])  # Of the mediator, by exposure and confounder.
    m = rng.random(size) < chance[a, u]
    data = pd.DataFrame({"a": a, "m": m, "y": rng.random(size) < 0.1 * 1.5**a * 3**u})
    result = cm.Study(cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y")).estimate(data, scale="ratio")
    given = [each / each.sum(axis=1, keepdims=True) for each in (chance, 1 - chance)]
    bounds = result.bounding_factors(3, max((each[1] / each[0]).max() for each in given)).table
    assert result.table.conf_low["tnie"] > 1 >= bounds.loc["tnie"].estimate.item()


def test_bounds_refuse_what_they_do_not_cover(cohort):
    with pytest.raises(cm.OptionError, match="at least 1"):
        study("improved").estimate(cohort).bounding_factors(0.5)
    with pytest.raises(cm.OptionError, match="randomised analogues"):
        study("score").estimate(cohort, approach="gformula", draw="marginal", inference="none").bounding_factors()


@pytest.mark.parametrize(("heavy", "convert"), [(0, np.positive), (1, hazard_to_risk)])
def test_rarity_is_judged_in_the_weighted_population(cohort, heavy, convert):
    # Deaths are common in the rows and rare in the population, or the other way about.
    deaths = cohort[cohort.died == 1]
    rows = pd.concat([cohort[cohort.died == 0], deaths.head(30) if heavy else deaths])
    rows = rows.assign(w=np.where(rows.died == heavy, 30.0, 1.0))
    share = np.average(rows.died, weights=rows.w)
    assert (share <= 0.15) != (rows.died.mean() <= 0.15)

    result = study("months", **SURVIVAL).replace(design={"weights": "w"}).estimate(rows)
    found = result.e_values()
    assert found.table.risk_ratio["te"] == pytest.approx(convert(result.table.estimate["te"]))
    assert f"{share:.1%}" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (study("score"), {"missing": cm.Impute(imputations=2)}),
        (study("centred"), {"scale": "ratio"}),
        (study("improved"), {"scale": "additive", "by": "female", "inference": cm.Bootstrap(replicates=20)}),
        (study("months", **SURVIVAL).replace(design={"weights": "weight"}), {}),
    ],
)
@pytest.mark.sampled
def test_a_loaded_result_has_the_same_e_values_without_the_data(cohort, tmp_path, model, options):
    data = cohort.head(300).assign(centred=cohort.score - 9)
    if "missing" in options:
        data.loc[:9, "marker"] = np.nan
    fresh = model.estimate(data, **options)
    fresh.save(tmp_path / "first.json")
    cm.Result.load(tmp_path / "first.json").save(tmp_path / "second.json")
    loaded = cm.Result.load(tmp_path / "second.json")
    pd.testing.assert_frame_equal(loaded.e_values().table, fresh.e_values(data=data).table)
    assert str(loaded.e_values()) == str(fresh.e_values())
    assert str(loaded.bounding_factors()) == str(fresh.bounding_factors())


def test_an_interval_that_holds_the_null_needs_no_confounder(cohort):
    noise = np.random.default_rng(0).normal(size=len(cohort))
    found = study("score").estimate(cohort.assign(score=noise)).e_values(effects="te")
    assert found.table.e_value_interval["te"] == 1
    assert "already includes no effect" in found.interpretation
    assert "a weaker one could not" not in found.interpretation


def test_a_common_outcome_is_not_taken_for_rare_under_weights(cohort):
    result = study("improved").replace(design={"weights": "weight"}).estimate(cohort, rare=True, checks=False)
    found, share = result.e_values(), np.average(cohort["improved"], weights=cohort["weight"])
    assert f"{share:.1%} of the weighted rows" in " ".join(found.notes)
    np.testing.assert_allclose(found.table["risk_ratio"], np.sqrt(found.table["estimate"]))


def test_an_odds_ratio_of_cumulative_incidence_is_converted_like_any_other(cohort):
    table = cohort.head(400).assign(left=lambda rows: (rows["died"] == 0) & (rows.index % 2 == 0))
    nodes = cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("months", **SURVIVAL), cm.CompetingEvent("left")
    result = cm.Study(*nodes).estimate(table, horizon=24, scale="odds", checks=False)
    common, rare = result.e_values().table, result.e_values(rare=True).table
    np.testing.assert_allclose(common["risk_ratio"], np.sqrt(rare["risk_ratio"]))
