"""Moderators, splits, rules, populations and several outcomes, where one meets another."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import causalmed as cm

QUIET = {"checks": False, "inference": "none"}
C, W, A = cm.Confounder("c"), cm.Confounder("w"), cm.Exposure("a")
M, Y = cm.Mediator("m"), cm.Outcome("y", interaction=False)


def table(size=400):
    rng = np.random.default_rng(1)
    c, w, shared = rng.normal(size=size), rng.uniform(-1.5, 1.5, size), rng.normal(size=size)
    a = rng.binomial(1, expit(c))
    m, n = rng.normal(0.4 * a * (1 + w) + 0.5 * c + shared, 0.3), rng.normal(a + shared, 0.3)
    y, z = rng.normal(m * (1 + w + a), 0.3), rng.normal(m + n)
    group, site = rng.integers(2, size=size), rng.choice(["east", "north", "south"], size)
    return pd.DataFrame({"c": c, "w": w, "a": a, "m": m, "n": n, "y": y, "z": z, "group": group, "site": site})


DATA = table()


def slopes(text):
    return smf.ols(text, DATA).fit().params


def per_unit(study, effect, **options):
    return study.estimate(DATA, moderator={"w": [0, 1]}, **options, **QUIET).table.loc[("per unit", effect), "estimate"]


@pytest.mark.parametrize("nodes", [(W.replace(moderates=["a -> m"]), M), (W, M.replace(formula="c + a * w"))])
def test_a_product_in_one_parallel_mediator_does_not_leak_into_the_next(nodes):
    moderator, first = nodes
    mediators = cm.parallel(first, cm.Mediator("n", formula="c + w + a"))
    study = cm.Study(C, moderator, A, *mediators, cm.Outcome("z", formula="c + w + a + m + n"))
    expected = sum(slopes(f"{m} ~ c + a * w")["a:w"] * slopes("z ~ c + w + a + m + n")[m] for m in "mn")
    assert per_unit(study, "tnie") == pytest.approx(expected)


@pytest.mark.parametrize("arrow", ["a -> m", "m -> n"])
def test_the_effect_through_a_later_mediator_has_an_earlier_arrows_moderator(arrow):
    study = cm.Study(C, W.replace(moderates=[arrow]), A, M, cm.Mediator("n"), cm.Outcome("z", interaction=False))
    found = study.estimate(DATA, moderator={"w": [0, 1]}, split="through", **QUIET)
    assert "a:w" in found.plan.regressions["n marginal"]
    if arrow == "a -> m":
        expected = slopes("n ~ c + a * w")["a:w"] * slopes("z ~ c + w + a + m + n")["n"]
        assert found.table.loc[("per unit", "through[n]"), "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("approach", ["natural_effect", "iorw"])
def test_a_moderator_of_both_stages_curves_the_indirect_effect(approach):
    values, study = np.array([-1, 0, 1]), cm.Study(C, W, A, M, cm.Outcome("y"))
    found = study.estimate(table(40_000), moderator={"w": values.tolist()}, approach=approach, **QUIET)
    indirect = found.table.xs("tnie", level="effect")["estimate"].iloc[:3]
    np.testing.assert_allclose(indirect, 0.4 * (1 + values) * (2 + values), atol=0.08)


def test_a_moderator_of_one_outcome_leaves_the_other_alone():
    study = cm.Study(W.replace(moderates=["m -> y"]), A, M, Y, cm.Outcome("z", interaction=False))
    found = study.estimate(DATA, moderator={"w": [0, 1]}, **QUIET)
    assert found.table.loc[("z", "per unit", "tnie"), "estimate"] == pytest.approx(0, abs=1e-10)
    assert list(found.models) == ["m", "y", "z"]


def test_a_formula_is_kept_though_its_nodes_name_begins_with_another_outcomes():
    study = cm.Study(W, A, cm.Mediator("y before"), Y, cm.Outcome("z"))
    found = study.estimate(DATA.rename(columns={"m": "y before"}), formulas={"y before": "a * w"}, **QUIET)
    assert "a:w" in found.part(outcome="z").plan.regressions["y before"]


def one_and_two():
    labelled = DATA.assign(a=DATA["a"] + 1, group=DATA["group"] + 1)
    labelled.attrs["value_labels"] = {key: {1: "No", 2: "Yes"} for key in ["a", "group"]}
    return labelled


def test_true_is_yes_though_no_is_coded_1():
    study = cm.Study(C, A.replace(active=cm.Rule("c > 0"), reference=False), M, Y)
    pd.testing.assert_frame_equal(study.estimate(one_and_two(), **QUIET).table, study.estimate(DATA, **QUIET).table)


@pytest.mark.parametrize(
    ("active", "words"),
    [
        (cm.Rule("group & c > 0"), "needs group to be true or false"),
        (cm.Rule("1 * (c > 0)"), "gives 0.0, but the values"),
        (["Yes", 2], "repeat one value"),
    ],
)
def test_codes_of_1_and_2_are_not_misread(active, words):
    study = cm.Study(C, cm.Confounder("group"), A.replace(active=active, reference="No"), M, Y)
    with pytest.raises(cm.CausalMedError, match=words):
        study.estimate(one_and_two(), **QUIET)


def test_a_rule_for_a_number_cannot_give_text():
    with pytest.raises(cm.DataError, match="gives text"):
        cm.Study(cm.Confounder("site"), A, M.replace(control=cm.Rule("site")), Y).estimate(DATA, **QUIET)


def test_another_population_is_checked_subgroup_by_subgroup():
    study = cm.Study(*cm.confounders("group", "site"), A, M, Y)
    assert not study.estimate(DATA, by="group", population=DATA, **QUIET).warnings
    with pytest.raises(cm.OptionError, match="rows with site = south, but the data have none"):
        study.estimate(DATA.query("group == 0 or site != 'south'"), by="group", population=DATA, **QUIET)
    with pytest.raises(cm.OptionError, match="no rows in one of the subgroups"):
        weighted = study.replace(design={"weights": "weight"})
        weighted.estimate(DATA.assign(weight=1), by="group", population=DATA.assign(weight=DATA["group"]), **QUIET)


def test_another_population_needs_the_exposure_only_if_a_rule_reads_it():
    study = cm.Study(cm.Confounder("age"), A.replace(active=cm.Rule("age > 0"), reference=0), M, Y)
    data = DATA.assign(age=DATA["c"])
    found = study.estimate(data, population=data[["age"]], **QUIET)
    pd.testing.assert_frame_equal(found.table, study.estimate(data, **QUIET).table)
