import io
import re

import openpyxl
import pandas as pd
import pytest

import causalmed as cm
from causalmed.report.text.answers import answers_of
from causalmed.result import analysis_of
from tests.report.conftest import AWKWARD
from tests.report.reading import Page


def test_csv_and_excel_keep_every_row_and_digit(survival, comparison, linear, tmp_path):
    for thing in (survival, comparison, linear.e_values()):
        expected = thing.table.reset_index()
        thing.to_excel(tmp_path / "table.xlsx")
        for found in (pd.read_csv(io.StringIO(thing.to_csv())), pd.read_excel(tmp_path / "table.xlsx")):
            pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-12, atol=0)


def test_a_row_of_a_spreadsheet_says_what_it_is(subgroups, analogues):
    labels = pd.read_csv(io.StringIO(subgroups.to_csv()), index_col=[0, 1])["label"]
    assert labels["1 vs 0", "te"] == "Total effect: ratio between subgroups"
    assert labels["1 vs 0", "pm"] == "Proportion mediated: difference between subgroups"
    assert "Total effect (randomised analogue),odds ratio" in analogues.to_csv()


def test_labels_stay_text_in_spreadsheets(awkward, tmp_path):
    subgroups = set(pd.read_csv(io.StringIO(awkward.to_csv()))["subgroup"])
    assert f"'{AWKWARD}" in subgroups and not any(each.startswith("=") for each in subgroups)
    awkward.to_excel(tmp_path / "table.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "table.xlsx") for row in sheet for cell in row]
    assert AWKWARD in [cell.value for cell in cells]
    assert "f" not in {cell.data_type for cell in cells}


def test_labels_stay_text_in_markdown(awkward):
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    page = Page(parser.render(awkward.to_markdown()))
    caption, *headings = page.within("strong")
    assert caption == f"Effect of treated (1 vs 0) on </p>$y$ through {AWKWARD}."
    assert f"For site = {AWKWARD}" in headings
    assert sum(tag == "tr" for tag, _ in page.tags) == 1 + len(headings) + sum(
        len(each.shown()) for each in answers_of(analysis_of(awkward))
    )


def test_labels_stay_text_in_latex(awkward, linear):
    escaped = r"=1+\$x\$ \textless{}b\textgreater{}{\ttfamily\char34}a\textbar{}b{\ttfamily\char34}"
    assert escaped + r"\textbackslash{}N \& c\_d{*}e{*}" in awkward.to_latex()
    for result, environment in [(awkward, "longtable"), (linear, "tabular")]:
        bare = re.sub(r"\\[&%$#_{}]", "", result.to_latex())
        assert rf"\begin{{{environment}}}" in bare and bare.count("{") == bare.count("}")
        assert {line.count("&") for line in bare.splitlines()} == {0, 4}
    assert linear.error_correlation([0.1]).to_latex().isascii()


def test_a_path_gets_what_would_be_returned(linear, tmp_path):
    for export in (linear.to_markdown, linear.to_latex, linear.to_csv):
        assert export(tmp_path / "table") is None
        assert (tmp_path / "table").read_text(encoding="utf-8") == export()
    with pytest.raises(cm.FileError, match=r"\.xlsx"):
        linear.to_excel(tmp_path / "table.xls")
