"""Consoles, fonts and libraries that are not those of the machine on which the library was written."""

import contextlib
import io
import sys
import warnings

import openpyxl
import pytest

import causalmed as cm
from causalmed.display import figures
from tests.report.reading import Page


def labelled(linear, data, label):
    return linear.study.replace(cm.Mediator("marker", label=label)).estimate(data, checks=False)


def test_everything_prints_to_a_windows_code_page(linear, data):
    result = labelled(linear, data, "血圧 ≥ é")
    with contextlib.redirect_stdout(console := io.TextIOWrapper(io.BytesIO(), "cp1252")):
        print(result, result.error_correlation([0, 0.3]), result.regressions(), flush=True)
    printed = console.buffer.getvalue().decode("cp1252")
    assert "?? >= é" in printed and "rho" in printed


def test_a_character_that_no_file_can_hold_becomes_a_space(linear, data, tmp_path):
    result = labelled(linear, data, "a\uffffb\x07c")
    for suffix in ("xlsx", "docx", "tex", "md", "html", "txt"):
        result.summary().save(tmp_path / f"table.{suffix}")
    assert "a b c" in openpyxl.load_workbook(tmp_path / "table.xlsx")["Notes"]["A1"].value
    assert all(
        "a b c" in (tmp_path / f"table.{end}").read_text(encoding="utf-8") for end in ("tex", "md", "html", "txt")
    )
    assert "a b c" in result.diagram().svg()


def warnings_of_drawing(result):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.plot().figure.savefig(io.BytesIO())
    return [str(each.message) for each in caught]


def test_a_plot_falls_back_on_a_font_that_has_the_characters(linear, data):
    # Of the fonts that come with matplotlib, the usual one lacks this letter and STIX has it.
    assert warnings_of_drawing(labelled(linear, data, "\N{MATHEMATICAL SCRIPT CAPITAL A}")) == []


def test_a_plot_warns_once_if_no_font_has_them(linear, data, monkeypatch):
    monkeypatch.setattr(figures, "_search", lambda lacking: ((), lacking))
    (said,) = warnings_of_drawing(labelled(linear, data, "収縮期血圧"))
    assert said.startswith("No installed font has")


def test_without_pygraphviz_a_diagram_says_what_to_install_and_the_report_is_written(linear, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    with pytest.raises(cm.FileError, match="pip install -U pygraphviz"):
        linear.diagram().svg()
    assert "pygraphviz" in repr(linear.diagram()) and "pygraphviz" in Page(linear.study._repr_html_()).text
    linear.report(tmp_path / "report.docx")
    linear.report(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    assert "pip install -U pygraphviz" in text and linear.methods().paragraph in text
