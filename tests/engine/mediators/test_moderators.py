import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import causalmed as cm
from causalmed.engine.compile.moderation import quantiles
from causalmed.results.moderation import smoothed
from tests.engine.mediators.support import BASELINE, PANEL, both, coefficients, design, estimate, study, with_holes

PLAIN = "treated + sleep + age + female"


def test_the_effects_are_those_of_written_products_at_the_usual_percentiles():
    table = estimate(study("sleep"), moderator="age").table
    values = np.percentile(PANEL["age"], [16, 50, 84])
    low, middle, high = (f"{value:g}" for value in values)
    assert list(table.index.unique("moderator")[3:]) == [f"{middle} vs {low}", f"{high} vs {low}", "per unit"]
    np.testing.assert_allclose(table.index.unique("moderator")[:3].astype(float), values)
    mediator = cm.Mediator("sleep", family="linear", formula="treated * age + female")
    written = study(mediator, formula="treated * sleep + (treated + sleep) * age + female")
    first = table.index[0][0]
    pd.testing.assert_frame_equal(table.loc[first], estimate(written, at={"age": first}).table, rtol=1e-4)


def test_the_index_and_the_region_are_those_of_hayess_formulas():
    result = estimate(study("sleep", formula=PLAIN), moderator={"age": [40, 60]}, inference="delta")

    def fit(response, terms):
        x = design(PANEL, terms)
        found, squares = np.linalg.lstsq(x, PANEL[response], rcond=None)[:2]
        return found, squares / (len(x) - x.shape[1]) * np.linalg.inv(x.T @ x)

    (a, of_a), (b, of_b) = fit("sleep", [*BASELINE, "treated * age"]), fit("score", [*BASELINE, "sleep"])

    def product(weights):
        slope = weights @ a[3:]
        return slope * b[4], np.sqrt(b[4] ** 2 * weights @ of_a[3:, 3:] @ weights + slope**2 * of_b[4, 4])

    index = result.table.loc[("per unit", "tnie"), ["estimate", "std_error"]]
    assert index.tolist() == pytest.approx(product(np.array([0, 1])), rel=1e-3)
    edge = optimize.brentq(lambda age: np.divide(*product(np.array([1, age]))) - 1.959964, 10, 60)
    rows = result.moderator_curve.query("effect == 'tnie'")
    ((start, end),) = smoothed(rows, result.details.effects["tnie"]).regions(0)
    assert (start, end) == pytest.approx((edge, rows["moderator"].max()), abs=0.01)
    assert f"where age is above {edge:.1f}" in " ".join(result.notes)


def test_a_category_is_compared_level_by_level():
    data = PANEL.assign(age=pd.cut(PANEL["age"], [0, 45, 55, 200], labels=["young", "middle", "old"]))
    result = estimate(study(*both(), interaction=False), data, moderator="age")
    table = result.table["estimate"].xs("through[sleep]", level="effect")
    assert list(table.index) == ["young", "middle", "old", "middle vs young", "old vs young"]
    assert table["old vs young"] == pytest.approx(table["old"] - table["young"]) and result.moderator_curve is None


def test_subgroups_compare_the_index_too():
    table = estimate(study("sleep", formula=PLAIN), moderator={"age": [40, 60]}, by="female").table["estimate"]
    for value, rows in PANEL.groupby("female"):
        a = coefficients(rows, "sleep", ["age", "treated", "treated * age"])["treated * age"]
        b = coefficients(rows, "score", ["age", "treated", "sleep"])["sleep"]
        assert table[value, "per unit", "tnie"] == pytest.approx(a * b)
    difference = table[1, "per unit", "tnie"] - table[0, "per unit", "tnie"]
    assert table["1 vs 0", "per unit", "tnie"] == pytest.approx(difference)


def test_imputation_keeps_the_moderation_and_one_set_of_values():
    data, declared = with_holes("age", "sleep"), study("sleep", formula=PLAIN)
    found, whole = (
        estimate(declared, table, moderator="age", missing=cm.Impute(imputations=3, iterations=3, seed=1)).table
        for table in (data, PANEL)
    )
    row = ("per unit", "tnie")
    assert found.index.unique("moderator").size == 6
    assert abs(found.loc[row, "estimate"] - whole.loc[row, "estimate"]) < whole.loc[row, "std_error"]


def test_percentiles_follow_the_weights():
    table = estimate(study("sleep"), inference="none")._analysis._compilation.program.sample.table
    older = table.columns["age"] > 50
    weighted = type(table)(table.columns, table.variables, older * 2.0, table.size)
    assert quantiles([weighted], "age", [0.16]) == pytest.approx([np.percentile(table.columns["age"][older], 16)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moderator": "sleep"}, "must come before the exposure"),
        ({"moderator": "agee"}, "Did you mean 'age'"),
        ({"moderator": ["age", "female", "sleep"]}, "one confounder or two"),
        ({"moderator": {"age": 40}}, "two or more values"),
        ({"moderator": {"age": [40, 40.0]}}, "repeats a value"),
        ({"moderator": {"age": [40, "old"]}}, "not a number"),
        ({"moderator": "age", "at": {"age": 40}}, "also in `by` or `at`"),
        ({"moderator": "age", "approach": "weighting"}, "cannot take a moderator.*'regression'"),
        ({"by": "age"}, "moderator='age'"),
    ],
)
def test_a_moderator_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(cm.CausalMedError, match=message):
        estimate(study("sleep"), **options)


def test_a_saved_result_draws_the_band_and_the_region(tmp_path):
    result = estimate(study("sleep", outcome="improved"), moderator={"age": [40, 60]})
    result.save(tmp_path / "result.json")
    fresh, loaded = (
        each.plot(ax=Figure().add_subplot(), effects="tnie")
        for each in (result, cm.Result.load(tmp_path / "result.json"))
    )
    assert "where age is above" in loaded.get_legend().get_texts()[0].get_text()
    np.testing.assert_allclose(*(ax.collections[0].get_paths()[0].vertices for ax in (fresh, loaded)))
    # The curve is found apart from the table, and passes through its figures.
    curve = smoothed(result.moderator_curve.query("effect == 'tnie'"), result.details.effects["tnie"])
    found = [np.interp(40, curve.values, each) for each in curve[1:]]
    wanted = result.table.loc[(40, "tnie"), ["estimate", "conf_low", "conf_high"]]
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


def test_a_plot_needs_a_moderator():
    with pytest.raises(cm.OptionError, match="has no moderator"):
        estimate(study("sleep")).plot("moderator")


def test_a_rare_indicator_has_both_its_values_and_no_curve():
    result = estimate(study("sleep"), PANEL.assign(female=(PANEL.index % 10 == 0) * 1), moderator="female")
    assert list(result.table.index.unique("moderator")) == [0, 1, "1 vs 0", "per unit"]
    assert [label.get_text() for label in result.plot(ax=Figure().add_subplot()).get_xticklabels()] == ["0", "1"]
