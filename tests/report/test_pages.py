import math
import re
import subprocess
import sys

import numpy as np
import pytest

import causalmed as cm
from causalmed.display.numbers import decimals_for, level, number, p_value, percent, ratio
from tests.report.conftest import AWKWARD, PRINTED, altered
from tests.report.reading import Page

RESULTS = ["linear", "subgroups", "weighted", "analogues", "survival", "unidentified", "awkward"]


def words(thing):
    return " ".join(str(thing).split())


def test_rounding_keeps_three_digits_and_the_side_of_the_null():
    for value in [sign * 1.2345 * 10.0**power for sign in (1, -1) for power in range(-14, 14)]:
        assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5e-3, abs=0)
    for power in range(1, 15):
        assert float(ratio(1 - 10.0**-power)) < 1 < float(ratio(1 + 10.0**-power))
    assert [number(x) for x in (0, -0.0, math.nan, 99.96, 1234.5)] == ["0", "0", "", "100", "1,234"]
    assert [p_value(p) for p in (0, 0.0004, 0.0499, 0.0501, math.nan)] == ["<0.001", "<0.001", "<0.050", "0.050", ""]
    assert [percent(share) for share in (0.00004, 0.996)] == ["0.004%", "99.6%"]
    assert [level(value) for value in (12345.0, 0.25, 1 / 3, "low")] == ["12345", "0.25", "0.3333", "low"]


def test_limits_are_told_apart_from_a_precise_estimate(linear):
    assert decimals_for([(1.0, 1.0, math.nan)]) == 2
    table = linear.table.copy()
    table.loc["te"] = [1003.21, 0.05, 1003.11, 1003.31, 1e-30]
    assert "1,003.2 (95% CI 1,003.1 to 1,003.3)" in words(altered(linear, table=table))


@pytest.mark.parametrize("name", [*RESULTS, "comparison"])
def test_text_fits_100_columns_and_describes_before_it_counts(name, request):
    text = str(request.getfixturevalue(name))
    assert max(map(len, text.splitlines())) <= 100
    places = [text.index(part) for part in ("Effect of", "  Effects", "  Rows", "  Design", "  Method", "Estimate")]
    assert places == sorted(places)


def test_every_row_shows_its_own_numbers(linear):
    lines = {line.split()[0]: line.split() for line in str(linear).splitlines() if line}
    for name, row in linear.table.loc[PRINTED].iterrows():
        estimate, error, low, _, high, _ = lines[name][-6:]
        assert list(map(float, [estimate, error, low, high])) == pytest.approx(list(row[:4]), abs=0.005)


def test_the_kind_scale_and_unit_are_said(linear, analogues, survival, subgroups):
    assert "Natural effects, difference in means (in units of score), averaged over 1,000 rows" in words(linear)
    assert "Randomised analogues (conditional draw), odds ratio" in words(analogues)
    assert "Total effect *" in words(analogues) and "Average total effect *" not in words(analogues)
    assert "risk difference for the event (died) by 36, 12 and 24 months" in words(survival)
    assert "For female = 1 vs 0 (ratio of ratios)" in words(subgroups)
    assert "Proportion mediated (difference)" in words(subgroups)


def test_the_rows_and_the_design_are_said(linear, data):
    gaps = data.assign(marker=data["marker"].mask(np.arange(len(data)) < 70))
    study = linear.study.replace(design={"weights": "weight", "cluster": "clinic"})
    text = words(study.estimate(gaps, missing="drop", checks=False))
    assert "930 used of 1,000; 70 dropped for missing values in marker (70)" in text
    assert f"Sampling weights in weight; {gaps.dropna()['clinic'].nunique()} clusters by clinic" in text
    pooled = linear.study.estimate(gaps, missing=cm.Impute(imputations=2, iterations=1, seed=1), checks=False)
    assert "missing values of marker (70) imputed; 2 imputations pooled by Rubin's rules" in words(pooled)
    assert "95% CI" not in str(linear.study.estimate(data, inference="none", checks=False))


def test_absent_rows_are_explained(confounded, data, comparison, analogues):
    text = words(confounded.estimate(data, checks=False))
    assert "Total effect only" in text and "Natural" not in text
    assert "Not identified, so not shown: cde. A2 fails: the path marker <- U -> score is open." in text
    assert "iorw approach gives no controlled effect" in words(comparison.results["iorw"])
    assert "The split by mediator needs a study with no post-exposure confounder" in words(analogues)


def test_what_is_not_identified_is_marked_wherever_it_is_shown(unidentified, linear, confounded, data):
    def outputs(result):
        texts = [str(result), result._repr_html_(), result.to_markdown(), result.to_latex(), result.to_csv()]
        return [*texts, result.plot().get_title()]

    def more(result):
        return [result.diagram().dot, result.plot("decomposition").get_title()]

    compared = confounded.compare(data.head(300), allow_unidentified=True, checks=False)
    assert all("NOT IDENTIFIED" in each for each in outputs(unidentified) + more(unidentified) + outputs(compared))
    assert not any("NOT IDENTIFIED" in each for each in outputs(linear) + more(linear))
    marked = [cell for cell in Page(unidentified._repr_html_()).within("td") if "NOT IDENTIFIED" in cell]
    assert len(marked) == (~unidentified.table["identified"][PRINTED]).sum() + (~unidentified.means["identified"]).sum()


def test_everything_has_a_notebook_view(linear, weighted, comparison, data):
    study = linear.study
    power = cm.Scenario.from_result(linear).power("tnie", rows=[60], simulations=10, seed=1, workers=1)
    views = [
        (study, "The assumed causal graph"),
        (study.recommend(data), "Recommended approach: regression"),
        (study.compile(data), "Plan of the regression approach"),
        (linear, "Total natural indirect effect"),
        (comparison, "msm (analogue, marginal draw)"),
        (linear.models["marker"], "site[north]"),
        (weighted.weights["exposure weights"], "effective sample size"),
        (linear.e_values(), "E-value"),
        (power, "Power to detect"),
    ]
    for thing, expected in views:
        page = Page(thing._repr_html_())
        assert expected in page.text
        assert {"tex2jax_ignore", "mathjax_ignore"} <= set(page.attributes("class")[0].split())
    assert Page(study._repr_html_()).attributes("src")[0].startswith("data:image/svg+xml")


def test_labels_stay_text_in_html(awkward):
    for thing in (awkward, awkward.study, awkward.plan):
        page = Page(thing._repr_html_())
        assert AWKWARD in page.text
        assert sum(tag == "b" for tag, _ in page.tags) == len(getattr(thing, "warnings", ()))


@pytest.mark.parametrize(("horizon", "choice"), [(36, {}), (24, {"horizon": 24})])
def test_a_diagram_holds_one_questions_effects(survival, horizon, choice):
    dot = survival.diagram(**choice).dot
    text = " ".join(re.sub("<[^>]*>", " ", dot.partition("Total effect")[2]).split())
    assert f"{horizon} months" in text
    for name in ("te", "pnde", "tnie"):
        assert "{:.3f} ({:.3f} to {:.3f})".format(*survival.table.loc[horizon, name].iloc[[0, 2, 3]]) in text


def test_printing_a_result_loads_no_drawing_library():
    program = (
        "import sys, causalmed.study;assert not {'matplotlib', 'jinja2', 'openpyxl', 'pygraphviz'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
