"""Piles, outlying rows, copies and imputed values: what the checks make of a table's values."""

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.diagnostics.test_checks import as_advised
from tests.diagnostics.worlds import analyse


def study(c=None, m=None, y=None, **design):
    mediator, outcome = cm.Mediator("m", **{"family": "linear", **(m or {})}), cm.Outcome("y", **(y or {}))
    return cm.Study(cm.Confounder("c", **(c or {})), cm.Exposure("a"), mediator, outcome, design=design or None)


def table(rows, seed, mediator=lambda rng, mean: rng.normal(mean), curve=0.0):
    rng = np.random.default_rng(seed)
    c, a = rng.normal(size=rows), rng.integers(2, size=rows)
    m = mediator(rng, 0.8 * a + 0.3 * c)
    return pd.DataFrame({"c": c, "a": a, "m": m, "y": rng.normal(0.2 * a + 0.5 * m + curve * m**2 + 0.3 * c)})


def skewed(rng, mean):
    return rng.lognormal(mean / 2, 0.9)


@pytest.mark.parametrize("name", ["c", "m", "y"])
def test_a_pile_at_the_least_value_is_told_of_a_detection_limit(name):
    data = table(2000, 1)
    (said,) = analyse(study(), data.assign(**{name: data[name].clip(-0.25)}))[1]
    assert f"'{name}' is -0.25, its least value" in said and "detection_limit=-0.25" in said


def test_true_zeros_are_offered_a_two_part_family_which_ends_the_warning():
    data = table(2000, 2, lambda rng, mean: (rng.normal(mean) > 0) * rng.lognormal(mean))
    said = analyse(study(), data)[1]
    assert "detection_limit=0" in said[0] and 'family="lognormal", zero=' in said[0]
    assert not analyse(as_advised(study(), said)[0], data)[1]


def test_a_confounder_with_true_zeros_gets_only_a_note():
    data = table(2000, 3).assign(c=lambda d: d.c.clip(0))
    result, said = analyse(study(), data.assign(y=data.y - 0.3 * table(2000, 3).c.clip(None, 0)))
    assert not said and any("detection_limit" in text for text in result.notes)


def test_rounding_makes_no_pile():
    data = table(2000, 4, lambda rng, mean: rng.exponential(10 + 2 * mean).round())
    assert not analyse(study(), data)[0].checks["check"].str.contains("pile").any()


@pytest.mark.parametrize(("name", "factor"), [("m", 10), ("y", 100), ("w", 1000)])
def test_a_few_rows_that_decide_the_effect_are_named_and_not_kept(name, factor):
    data = (
        table(1000, 5, lambda rng, mean: rng.normal(5 + mean))
        .assign(w=np.linspace(1, 2, 1000))
        .rename(index="id{}".format)
    )
    declared, wrong = study(weights="w"), data.copy()
    wrong.loc[["id17", "id905"], name] *= factor
    result, (said,) = analyse(declared, wrong)
    assert f"'{name}'" in said and "'id17' and 'id905'" in said
    assert "id905" not in " ".join([*result.warnings, *result.notes, *result.checks["advice"]])
    without = analyse(declared, data.drop(["id17", "id905"]))[0].table["estimate"]
    effect, after = said.split(" moves ")[1].split()[0], float(said.split(" to ")[1].split(". ")[0])
    assert after == pytest.approx(without[effect], rel=0.01)


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(15))
def test_a_skewed_column_has_no_outlying_rows(seed):
    data = table(300, seed, lambda rng, mean: rng.lognormal(mean / 2, 1.6))
    assert not analyse(study(m={"family": "lognormal"}), data)[1]


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(6))
def test_a_curve_in_the_tail_of_a_skewed_mediator_is_found(seed):
    checks = analyse(study(m={"family": "lognormal"}), table(200, seed, skewed, curve=0.3))[0].checks
    assert checks.query("node == 'y' and check == 'curves'")["p_value"].item() < 0.001


def test_people_who_are_alike_are_not_copies_and_repeated_rows_are():
    declared = cm.Study(cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y"))
    alike = table(2000, 6, lambda rng, mean: (rng.normal(mean) > 1) * rng.lognormal(mean)).assign(y=lambda d: d.y > 1)
    copied = pd.concat([table(300, 7)] * 3, ignore_index=True)
    noted = ["exact copies" in " ".join(analyse(declared, data)[0].notes) for data in (alike, copied)]
    assert noted == [False, True]


def test_the_checks_do_not_depend_on_the_imputed_values():
    data = table(1500, 8, curve=0.4)
    data["m"] = data["m"].mask(np.random.default_rng(0).random(1500) < 0.3)
    first, second = (analyse(study(), data, missing=cm.Impute(imputations=2, seed=seed))[0].checks for seed in (1, 2))
    complete = analyse(study(), data.dropna())[0].checks
    curves = [checks.query("node == 'y' and check == 'curves'").iloc[0] for checks in (first, second, complete)]
    assert all(row["flagged"] and row["p_value"] == curves[0]["p_value"] for row in curves)


def test_gaps_that_follow_the_outcome_make_no_fault():
    data = table(6000, 9)
    data["m"] = data["m"].mask((data["y"] > 0.8) & (np.random.default_rng(0).random(6000) < 0.99))
    assert analyse(study(), data.dropna())[0].checks["p_value"].min() < 0.05
    assert analyse(study(), data, missing=cm.Impute(imputations=2, seed=1))[0].checks["p_value"].min() > 0.05
