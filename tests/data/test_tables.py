"""Tables as people have them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import causalmed as cm

NAMES = {"age": "age", "site": "site", "treated": "treated", "marker": "marker", "improved": "improved"}


def study(names=NAMES, **changes):
    nodes = {
        "age": cm.Confounder(names["age"]),
        "site": cm.Confounder(names["site"]),
        "treated": cm.Exposure(names["treated"]),
        "marker": cm.Mediator(names["marker"], control=1.5),
        "improved": cm.Outcome(names["improved"]),
    }
    return cm.Study(*(node.replace(**changes.get(key, {})) for key, node in nodes.items()))


@cache
def plain_result(approach="auto"):
    return study().estimate(cm.datasets.load("cohort"), approach=approach, checks=False)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("approach", ["regression", "iorw", "natural_effect"])
@pytest.mark.parametrize(
    "names",
    [
        ["âge (années)", "study site", "class", "lambda", "a:b ~ `c`"],
        ["x", "x x", "xx", "xx_star", "Intercept"],
        ["Intercept", "C", "I", "log", "{0}"],
        ["1", "2", "3", "4", "5"],
    ],
)
@pytest.mark.covering
def test_any_column_name_works(cohort, names, approach):
    names = dict(zip(NAMES, names, strict=True))
    result = study(names).estimate(cohort.rename(columns=names), approach=approach)
    plain = plain_result(approach)
    assert_same(result, plain)
    assert [len(m.coefficients) for m in result.models.values()] == [len(m.coefficients) for m in plain.models.values()]


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(object),
        lambda t: t.astype({"treated": "Sparse[int]"}),
        lambda t: t.astype({"treated": bool, "improved": "boolean", "site": "category"}),
        lambda t: t.astype({"treated": "category", "improved": "float32", "age": str}),
        lambda t: t.assign(site=pd.Categorical(t["site"], ["west", "south", "north", "east"])),
        lambda t: t.assign(treated=np.where(t["treated"], "Yes", "No"), improved=np.where(t["improved"], "y", "n")),
        lambda t: t.set_axis(["same"] * len(t)),
        lambda t: t.set_index(["clinic", "arm"]),
        lambda t: t.assign(unused=np.nan),
        lambda t: pytest.importorskip("polars").from_pandas(t),
        lambda t: pytest.importorskip("pyarrow").Table.from_pandas(t),
    ],
)
def test_any_type_of_column_or_index_works(cohort, change):
    assert_same(study().estimate(change(cohort), checks=False), plain_result())


def test_the_table_is_never_modified(cohort):
    cohort.loc[3, "site"], cohort.loc[5, "age"] = " ", np.nan
    before = cohort.copy(deep=True)
    assert study().estimate(cohort, missing="drop").details.missing == {"age": 1, "site": 1}
    pd.testing.assert_frame_equal(cohort, before)


def test_the_level_that_counts_is_the_one_named(cohort):
    text = cohort.assign(improved=np.where(cohort["improved"], "better", "worse"))
    assert_same(study(improved={"level": "better"}).estimate(text, checks=False), plain_result())
    flipped = study(improved={"level": 0}).estimate(cohort, checks=False).table.loc["te", "estimate"]
    assert flipped == pytest.approx(1 / plain_result().table.loc["te", "estimate"])


def put(column, value, rows=(4,)):
    def change(table):
        table = table.astype({column: object})
        table.loc[list(rows), column] = value
        return table.infer_objects()

    return change


@pytest.mark.parametrize(
    ("change", "nodes", "message"),
    [
        (lambda t: t.rename(columns={"age": "Age"}), {}, "no column 'age'.*Did you mean 'Age'"),
        (lambda t: t.set_index("age"), {}, "'age'.*reset_index"),
        (lambda t: pd.concat([t, t[["age"]]], axis=1), {}, "2 columns called 'age'"),
        (lambda t: t.iloc[:0], {}, "no rows"),
        (lambda t: t.iloc[:6], {}, "only 6 rows|constant"),
        (lambda t: t.to_numpy(), {}, "must be a pandas"),
        (put("age", np.nan, (4, 9)), {}, r"2 of 1,000 rows: age \(2\).*missing='drop'"),
        (put("marker", np.inf), {}, r"'marker' is infinite in 1 row \(4\)"),
        (put("age", "unknown"), {}, r"'age' must be numeric, but holds 'unknown' in 1 row \(4\)"),
        (put("treated", "?"), {}, r"'treated' must be numeric, but holds '\?'"),
        (lambda t: t.assign(age=t["age"] + 1e12), {}, "'age' varies by only.*Subtract"),
        (lambda t: t.assign(age=50), {}, "'age' is constant"),
        (lambda t: t.assign(age=2.0 * t["treated"]), {}, "'treated' is collinear with 'age'"),
        (lambda t: t.assign(age=pd.Timestamp(2020, 1, 1) + pd.to_timedelta(t["age"], "D")), {}, "'age' holds datetime"),
        (lambda t: t.assign(site=[f"p{k}" for k in t.index]), {}, "'site'.*identifier"),
        (put("improved", 2), {"improved": {"family": "logistic"}}, "'improved'.*needs two values"),
        (lambda t: t, {"marker": {"family": "gamma"}}, "'marker'.*greater than 0"),
        (lambda t: t, {"marker": {"family": "poisson"}}, "'marker'.*whole numbers"),
        (lambda t: t.assign(marker=t["visits"]), {}, "'marker' has no family"),
        (lambda t: t.assign(marker=t["diet"]), {"marker": {"family": "ordinal"}}, "'marker'.*`levels`"),
        (lambda t: t.assign(marker=t["diet"]), {}, "control value 1.5 is not in the column 'marker'"),
        (lambda t: t, {"treated": {"active": 2, "reference": 0}}, "active value 2 is not in the column 'treated'"),
        (lambda t: t.assign(treated=t["dose"]), {}, "Say which values of 'treated'"),
        (lambda t: t.assign(treated=t["treated"] + 1), {}, "Say which values of 'treated'"),
        (lambda t: t.assign(improved=t["improved"] + 1), {}, "Say which one counts"),
        (lambda t: t, {"improved": {"formula": "treated + log(marker) + age + site"}}, "log.marker.*undefined"),
    ],
)
def test_a_fault_is_refused_by_name(cohort, change, nodes, message):
    with pytest.raises(cm.DataError, match=message):
        study(**nodes).estimate(change(cohort))


@pytest.mark.parametrize(
    ("change", "nodes", "message"),
    [
        (lambda t: t, {"marker": {"control": 150}}, "control value 150 is outside the range of 'marker'"),
        (lambda t: t.assign(treated=t["treated"] * (t["site"] != "east")), {}, "Poor overlap"),
        (lambda t: t, {"improved": {"family": "loglinear", "offset": "weight"}}, r"offset='log\(weight\)'"),
        (put("site", "ea st"), {}, "'site' is 'ea st' in a single row"),
        (put("site", "North", range(30)), {}, "both 'North' and 'north'"),
        (lambda t: t.assign(improved=t["improved"] * (t["site"] != "south")), {}, r"Separation.*site\[south\]"),
        (lambda t: t, {"improved": {"formula": "treated * marker + age"}}, "leaves out 'site'"),
    ],
)
def test_a_doubt_is_warned_of_and_kept(cohort, change, nodes, message):
    with pytest.warns(cm.CausalMedWarning) as caught:
        result = study(**nodes).estimate(change(cohort), scale="additive", checks=False)
    assert [str(each.message) for each in caught] == list(result.warnings)
    assert pd.Series(result.warnings).str.contains(message).any()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("outcome", [lambda t: t["improved"] * t["treated"], lambda t: 1 * (t["marker"] > 1.5)])
def test_separation_that_reaches_the_effects_is_refused(cohort, outcome):
    with pytest.raises(cm.FitError, match=r"(?s)(?=.*'improved')(?=.*separation)"):
        study().estimate(cohort.assign(improved=outcome))


def test_a_loglinear_mediator_with_risks_above_one_is_refused(cohort):
    data = cohort.assign(marker=1 * (cohort["age"] + 8 * cohort["marker"] > 52))
    with pytest.raises(cm.FitError, match=r"loglinear model 'marker'.*above 1"):
        study(marker={"family": "loglinear", "control": 1}).estimate(data)


def test_what_was_inferred_is_said(cohort):
    result = study(marker={"control": None}).estimate(cohort)
    assert result.details.families == {"treated": "logistic", "marker": "linear", "improved": "logistic"}
    assert result.details.control == {"marker": [pytest.approx(cohort["marker"].mean())]}
    assert sum("was taken to be" in text for text in result.notes) == 5
