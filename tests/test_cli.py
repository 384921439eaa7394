import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner

import causalmed as cm
from causalmed.cli import main

STUDY = """\
version: 1
nodes:
  - {name: age, role: confounder}
  - {name: treated, role: exposure, active: 1, reference: 0}
  - {name: stress, role: mediator, control: 0}
  - {name: score, role: outcome}
"""
UNCHECKED = STUDY + "analysis: {checks: false}\n"


@pytest.fixture
def table(cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = cohort[["age", "treated", "stress", "score", "months", "died", "marker"]].head(300)
    table.to_csv("clean.csv", index=False)
    return table


def call(command, text=STUDY):
    Path("study.yaml").write_text(text, encoding="utf-8")
    name, *options = command.split()
    return CliRunner().invoke(main, [name, "study.yaml", *options], catch_exceptions=False)


def effects(data, text=UNCHECKED):
    outcome = call(f"run --data {data} --json result.json", text)
    assert outcome.exit_code == 0, outcome.output
    return cm.Result.load("result.json").table


def test_it_runs_as_a_module():
    printed = subprocess.run([sys.executable, "-m", "causalmed", "--version"], capture_output=True, text=True)
    assert printed.stdout == f"causalmed {version('causalmed')}\n"


def test_check_identifies_and_recommends_with_or_without_data(table):
    alone, informed = call("check"), call("check --data clean.csv")
    for outcome in (alone, informed):
        assert outcome.exit_code == 0
        assert "A4 is implied by the graph" in outcome.stdout and "regression" in outcome.stdout
    assert "graph alone" in alone.stdout and "graph alone" not in informed.stdout


@pytest.mark.parametrize("command", ["check", "check --data clean.csv", "run --data clean.csv"])
def test_a_graph_that_identifies_nothing_fails(table, command):
    outcome = call(command, STUDY + "  - {name: u, role: unmeasured, affects: [treated, score]}\n")
    assert outcome.exit_code == 1
    assert "graph identifies no" in outcome.stderr


def test_run_prints_saves_and_reports(table):
    outcome = call("run --json result.json --report report.html", STUDY + "data: clean.csv\n")
    expected = cm.Study.load("study.yaml").estimate(table)
    assert outcome.stdout == f"{expected}\n"
    pd.testing.assert_frame_equal(cm.Result.load("result.json").table, expected.table)
    assert "<html" in Path("report.html").read_text(encoding="utf-8")


def test_each_warning_is_shown_once(table):
    messy = table.assign(age=table.age.mask(table.index < 5), treated=table.treated.map({0: "né", 1: "oui"}))
    messy.to_csv("holes.csv", index=False, encoding="cp1252")
    text = STUDY.replace("active: 1, reference: 0", "reference: né") + "analysis: {missing: drop}\n"
    for command in ("run", "check"):
        output = call(f"{command} --data holes.csv", text).output
        assert output.count("Windows-1252") == 1


@pytest.mark.parametrize(
    ("extra", "place"),
    [
        ("analysis:\n  level: 0.9\n  scale: log\n", "line 9, key 'scale'"),
        ("analysis:\n  level: 0.9\n  by: sex\n", "line 9, key 'by'"),
        ("analysis:\n  level: 0.9\n  approach: msm\n", "line 9, key 'approach'"),
        ("analysis:\n  level: 0.9\n  aproach: msm\n", "line 9, key 'aproach'"),
        ("analysis:\n  inference:\n    method: bootstrap\n    replicates: 1\n", "line 10, key 'replicates'"),
        ("analysis:\n  missing:\n    seed: 1\n    imputations: 1\n", "line 10, key 'imputations'"),
        ("design: {weights: age}\nanalysis:\n  inference: delta\n", "line 9, key 'inference'"),
        ("design:\n  case_control:\n    prevalence: 2\n", "line 9, key 'prevalence'"),
        ("design:\n  weights: age\n  cluster: score\n", "line 9, key 'cluster'"),
        ("design:\n  weights: age\n  cluster: clinic\n", "line 9, key 'cluster'"),
        ("design:\n  weights: stress2\n", "line 8, key 'weights'"),
        ("  - {name: income, role: confounder}\n", "line 7, key 'name'"),
        ("analysis:\n  missing:\n    auxiliary: [income]\n", "line 9, key 'auxiliary'"),
    ],
)
def test_an_error_gives_its_line_and_key(table, extra, place):
    outcome = call("run --data clean.csv", STUDY + extra)
    assert outcome.exit_code == 1
    assert outcome.stderr.startswith(f"Error: study.yaml, {place}: ")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run", "Give --data"),
        ("run --data claen.csv", "Did you mean 'clean.csv'?"),
        ("run --data clean.csv --json clean.csv", "would overwrite"),
        ("run --data clean.csv --json out --report out", "would overwrite"),
        ("run --data clean.csv --report nowhere/report.html", "no folder"),
    ],
)
def test_a_wrong_path_is_refused_before_any_work(table, command, message):
    outcome = call(command)
    assert (outcome.exit_code, outcome.stdout) == (1, "")
    assert message in outcome.stderr


def test_a_messy_file_gives_the_clean_result(table):
    text = table.rename(columns=lambda name: f" {name.upper()} ").to_csv(index=False, sep=";", decimal=",")
    Path("messy.csv").write_text(f"Cohort export\n\n{text}\n\n", encoding="utf-16", newline="\r\n")
    pd.testing.assert_frame_equal(effects("messy.csv"), effects("clean.csv"))


@pytest.mark.parametrize(("active", "reference"), [("yes", "no"), ("02", "01"), ("on", "off")])
@pytest.mark.sampled
def test_a_level_stays_as_it_was_typed(table, active, reference):
    table.assign(treated=table.treated.map({1: active, 0: reference})).to_csv("words.csv", index=False)
    text = UNCHECKED.replace("active: 1, reference: 0", f"active: {active}, reference: {reference}")
    expected = effects("clean.csv")
    pd.testing.assert_frame_equal(effects("words.csv", text), expected)
    assert cm.Result.load("result.json").details.reference == reference


@pytest.mark.parametrize("missing", ["drop", "{imputations: 2, iterations: 2, seed: 1, auxiliary: marker}"])
@pytest.mark.parametrize(("suffix", "contrast"), [("dta", "active: 1, reference: 0"), ("sav", "active: Drug")])
@pytest.mark.covering
def test_labelled_columns_give_the_clean_result(table, suffix, contrast, missing):
    table = table.assign(treated=table.treated.mask(table.index < 20), age=table.age.mask(table.index > 280))
    table.to_csv("clean.csv", index=False)
    labels = {"treated": {0: "Placebo", 1: "Drug"}, "died": {0: "Well", 1: "Dead"}}
    getattr(pyreadstat, f"write_{suffix}")(table, f"labelled.{suffix}", variable_value_labels=labels)
    text = STUDY.replace("score, role: outcome", "months, role: outcome, family: aft_weibull, event: died")
    text += f"analysis: {{missing: {missing}, checks: false}}\n"
    found = effects(f"labelled.{suffix}", text.replace("active: 1, reference: 0", contrast))
    pd.testing.assert_frame_equal(found, effects("clean.csv", text))
