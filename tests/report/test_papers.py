"""What goes into a paper: the finding, the summary table, Table 1, the Word report and the diagrams."""

import re

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import causalmed as cm
from tests.report.conftest import AWKWARD, PRINTED, study
from tests.report.reading import Page


def flat(thing):
    return " ".join(str(thing).split())


def word_text(path):
    document = docx.Document(path)
    cells = (cell.text for table in document.tables for row in table.rows for cell in row.cells)
    return "\n".join([*(paragraph.text for paragraph in document.paragraphs), *cells])


def test_a_result_opens_with_its_finding_in_labels_and_units(data):
    nodes = (
        cm.Exposure("treated", label="the new drug"),
        cm.Mediator("marker", label="the blood marker"),
        cm.Outcome("months", family="coxph", event="died", label="death", unit="months"),
    )
    result = study(*nodes).estimate(data, horizon=24, scale="additive", checks=False)
    total, indirect = (100 * result.table.loc[name] for name in ("te", "tnie"))
    finding = (
        f"The new drug raises the 24-month risk of death by {total.estimate:.1f} percentage points (95% CI "
        f"{total.conf_low:.1f} to {total.conf_high:.1f}). Of this, {indirect.estimate:.1f} points"
    )
    assert flat(result).startswith(finding)
    assert finding in flat(Page(result._repr_html_()).text)


def test_decimals_line_up(linear):
    rows = [line for line in str(linear).splitlines() if line.split(" ")[0] in linear.table.index]
    assert len(rows) == len(PRINTED)
    assert len({re.search(r"\d\.", line).start() for line in rows}) == 1


def test_a_summary_has_the_same_cell_in_every_format(linear, tmp_path):
    summary, row = linear.summary(["tnie"], digits=3), linear.table.loc["tnie"]
    cell = f"{row.estimate:.3f} ({row.conf_low:.3f} to {row.conf_high:.3f})"
    summary.to_excel(tmp_path / "table.xlsx")
    summary.to_word(tmp_path / "table.docx")
    sheet = str(list(openpyxl.load_workbook(tmp_path / "table.xlsx").active.values))
    page = "".join(Page(summary.to_html()).within("td") + Page(summary.to_html()).within("span"))
    for text in (flat(summary), summary.to_markdown(), sheet, word_text(tmp_path / "table.docx")):
        assert cell in flat(text) and "Total natural indirect effect" in text
    assert f"{row.estimate:.3f}" in page and f"{row.conf_high:.3f}" in summary.to_latex()


def test_average_effects_are_the_means_of_the_pure_and_total_ones(linear, analogues, data):
    for result, scale in ((linear, lambda x: x), (analogues, np.log)):
        average = result.summary("average_indirect").table.iloc[0]
        assert scale(average["estimate"]) == pytest.approx(scale(result.table.estimate[["pnie", "tnie"]]).mean())
    linear = linear.study.estimate(data, inference="sandwich", checks=False)
    covariance = linear.covariance.loc[["pnie", "tnie"], ["pnie", "tnie"]].to_numpy()
    average = linear.summary("average_indirect").table.iloc[0]
    assert average["conf_high"] - average["estimate"] == pytest.approx(1.959964 * np.sqrt(covariance.sum()) / 2)


def test_results_and_subgroups_stand_side_by_side(linear, subgroups):
    header = next(line for line in str(cm.summary({"Main": linear, "Again": linear})).splitlines() if "Main" in line)
    assert "Again" in header
    line = next(line for line in str(subgroups.summary("te", 2, across="subgroup")).splitlines() if "Total e" in line)
    assert all(f"{subgroups.table.estimate[group, 'te']:.2f}" in line for group in (0, 1))


@pytest.mark.parametrize("weighted", [False, True])
def test_table_1_has_means_missing_counts_and_standardised_differences(linear, data, weighted):
    gaps = data.assign(age=data["age"].mask(data.index < 7))
    text = str(linear.study.replace(design={"weights": "weight"} if weighted else None).describe(gaps, digits=2))
    moments = []
    for _, group in gaps.dropna(subset="age").groupby("treated"):
        weights = group["weight"] if weighted else None
        mean = np.average(group["age"], weights=weights)
        moments.append((mean, np.average((group["age"] - mean) ** 2, weights=weights)))
    (first, first_variance), (second, second_variance) = moments
    age = next(line for line in text.splitlines() if line.startswith("age"))
    assert f"{first:.2f} (" in age and f"{second:.2f} (" in age
    difference = (second - first) / np.sqrt((first_variance + second_variance) / 2)
    assert float(age.split()[-1]) == pytest.approx(difference, abs=0.006)
    assert "Missing" in text and age.split()[-2] == "7"


def test_users_text_stays_text_in_a_word_report(awkward, tmp_path):
    awkward.report(tmp_path / "report.docx", sensitivity=False)
    text = word_text(tmp_path / "report.docx")
    assert AWKWARD in text and "</p>$y$" in text and awkward.methods().paragraph in text


@pytest.mark.slow
def test_the_word_report_is_whole_and_users_text_stays_text(awkward, tmp_path):
    awkward.report(tmp_path / "report.docx", appendix=True)
    text = word_text(tmp_path / "report.docx")
    parts = [AWKWARD, "</p>$y$", "Flow of rows", "Table 1", "Checks of the models", "E-values", "only the author"]
    assert [part for part in parts if part not in text] == []
    assert awkward.methods().paragraph in text
    assert len(docx.Document(tmp_path / "report.docx").inline_shapes) >= 3


def test_another_results_sensitivity_analysis_is_refused(linear, subgroups, tmp_path):
    with pytest.raises(cm.OptionError, match="another result"):
        linear.report(tmp_path / "report.html", sensitivity=subgroups.e_values())


def test_the_path_diagram_has_the_regression_coefficients(data):
    nodes = cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score", interaction=False)
    dot = cm.Study(*nodes).estimate(data, checks=False).diagram("coefficients").dot
    first, second = (smf.ols(each, data).fit().params for each in ("marker ~ treated", "score ~ treated + marker"))
    for name, value in (("a", first["treated"]), ("b", second["marker"]), ("c′", second["treated"])):
        assert f"{name} = {value:.2f}" in dot


def test_a_diagram_takes_a_font_greys_a_direction_and_a_size(linear):
    svg = linear.diagram(font="DejaVu Serif", colours="grey", direction="down", size=3).svg()
    assert "DejaVu Serif" in svg
    assert all(r == g == b for r, g, b in re.findall(r'"#(\w\w)(\w\w)(\w\w)"', svg))
    width, height = map(float, re.search(r'width="([\d.]+)pt" height="([\d.]+)pt"', svg).groups())
    assert width == pytest.approx(3 * 72, abs=2) and height > 0.7 * width


def test_an_assumption_is_implied_by_the_graph(linear):
    verdict = linear.study.identify()
    for text in (str(verdict), verdict._repr_html_()):
        assert text.count("implied by the graph") == 4 and "✓" not in text


def test_plots_take_matplotlibs_arguments(linear):
    ax = linear.plot(figsize=(4, 3), title="Mine", xlim=(-1, 5), color="black")
    assert (tuple(ax.figure.get_size_inches()), ax.get_title(), ax.get_xlim()) == ((4, 3), "Mine", (-1, 5))


@pytest.mark.slow
def test_the_required_size_is_marked_on_the_power_curve(linear):
    weak = cm.Scenario.from_result(linear)
    power = weak.power("tnie", rows=[30, 60, 120], simulations=40, seed=1, workers=1)
    lines = [line.get_xydata() for line in power.plot().lines]
    (mark,) = (points[0] for points in lines if len(points) == 1)
    curve = max(lines, key=len)
    assert np.interp(mark[0], *curve.T) == pytest.approx(mark[1], abs=0.005)


def test_a_loaded_result_has_the_same_table_1_and_e_values(linear, tmp_path):
    linear.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json")
    assert str(loaded.describe()) == str(linear.describe()) and str(loaded) == str(linear)
    pd.testing.assert_frame_equal(loaded.e_values().table, linear.e_values().table)
