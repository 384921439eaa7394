import json
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from causalmed.report.text.answers import answers_of
from causalmed.report.text.effect_sentences import Reader
from causalmed.result import analysis_of
from tests.report.conftest import AWKWARD, altered, study
from tests.report.reading import Page

MEASURE = """<script>addEventListener("load", () => {
  const wide = [...document.querySelectorAll("html, .cm-grid, pre")].filter(e => e.scrollWidth > e.clientWidth + 1);
  const style = getComputedStyle(document.body);
  document.title = JSON.stringify({
    images: [...document.images].map(image => image.naturalWidth), clipped: wide.length,
    colours: [style.color, style.backgroundColor], heading: document.querySelector("h1").textContent,
  });
});</script>"""


def report(result, folder, **options):
    result.report(folder / "report.html", **options)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def read(result, question=0):
    result = analysis_of(result)
    answer = answers_of(result)[question]
    return {e.name: Reader(result, answer).read(e) for e in answer.shown()}


def test_a_report_is_whole_and_self_contained(weighted, tmp_path):
    page = report(altered(weighted, warnings=("First doubt.", "Second doubt.")), tmp_path, appendix=True)
    paper, appendix = page.within("h2")[:5], page.within("h2")[5:]
    assert paper == ["The sample", "Effects", "What is in doubt", "Sensitivity analysis", "Methods"]
    assert [heading.removeprefix("Appendix: ") for heading in appendix] == [
        *("Every estimate", "What the estimates mean", "Assumptions", "Checks of the models", "Sensitivity analysis"),
        *("Variables and approach", "Weights", "Fitted models", "AGReMA checklist", "Study file"),
    ]
    assert all(f". {title}" in page.text for title in ("Model of treated", "Model of improved", "E-values"))
    for kind, in_paper in (("Table", ["1", "2", "3"]), ("Figure", ["1"])):
        numbers = re.findall(rf"{kind} (A?\d+)\. ", page.text)
        assert numbers == [*in_paper, *(f"A{k + 1}" for k in range(len(numbers) - len(in_paper)))]
    assert "First doubt." in page.text and "Second doubt." in page.text
    assert len(page.attributes("src")) == 6
    assert all(link.startswith(("data:", "#")) for link in page.attributes("src") + page.attributes("href"))
    assert not plt.get_fignums()


def test_the_study_file_reproduces_a_loaded_result(linear, data, tmp_path):
    result = linear.study.estimate(data, at={"age": 50}, inference=cm.Bootstrap(replicates=20), checks=False)
    result.save(tmp_path / "result.json")
    page = report(cm.Result.load(tmp_path / "result.json"), tmp_path, sensitivity=False, appendix=True)
    (tmp_path / "study.yaml").write_text(page.within("pre")[0], encoding="utf-8")
    pd.testing.assert_frame_equal(cm.Study.load(tmp_path / "study.yaml").estimate(data).table, result.table)


def test_a_report_says_that_it_is_not_identified(unidentified, tmp_path):
    page = report(unidentified, tmp_path, sensitivity=False)
    assert page.within("h1")[0].startswith("NOT IDENTIFIED") and page.within("title")[0].startswith("NOT IDENTIFIED")
    assert "No sensitivity analysis is reported" in page.text
    assert [name for name, words in read(unidentified).items() if "no causal reading" not in words] == ["te"]


def test_further_analyses_join_the_e_values(linear, tmp_path):
    correlation = linear.error_correlation([0, 0.3])
    page = report(linear, tmp_path, sensitivity=[correlation, linear.e_values()])
    assert page.within("h3").count("E-values") == 1 and correlation.title in page.within("h3")
    assert set(correlation.citations) <= set(page.within("li"))
    with pytest.raises(cm.OptionError, match="sensitivity"):
        linear.report(tmp_path / "other.html", sensitivity="e_values")
    with pytest.raises(cm.FileError, match=r"\.html"):
        linear.report(tmp_path / "other.pdf")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_a_study_with_a_learner_is_reported_as_python(linear, data, tmp_path):
    learner = pytest.importorskip("sklearn.linear_model").LinearRegression()
    result = linear.study.replace(cm.Outcome("score", family=learner)).estimate(data, inference="none", checks=False)
    result.save(tmp_path / "result.json")
    page = report(cm.Result.load(tmp_path / "result.json"), tmp_path, sensitivity=False, appendix=True)
    assert "It has no coefficients" in page.text and "LinearRegression()" in page.within("pre")[0]


def test_readings_suit_the_kind_and_the_scale(linear, analogues, survival, subgroups):
    assert read(linear)["pnde"].startswith(
        "Changing treated from 0 to 1, with marker kept at the value it would take under treated = 0, "
        f"raises the mean of score by {linear.table.estimate['pnde']:.2f} (95% CI"
    )
    assert "marker at 2 for everyone" in read(linear)["cde"]
    assert "treated kept at 0" in read(linear)["pnie"] and "treated kept at 1" in read(linear)["tnie"]
    assert "cannot be read as a share" in read(linear)["prop_int_ref"]
    assert "random draw" in read(analogues)["tnie"] and "multiplies the odds of improved" in read(analogues)["tnie"]
    assert "at random" in read(analogues)["te"] and "random" not in read(analogues)["ate"]
    points = 100 * survival.table.estimate[12, "te"]
    assert f"12-month risk of the event (died) by {points:.1f} percentage points" in read(survival, 1)["te"]
    assert "the ratio in" in read(subgroups, 2)["te"] and "the difference in" in read(subgroups, 2)["pm"]


def test_event_histories_have_their_own_readings_and_paths(data):
    relapse = np.random.default_rng(1).exponential(40, len(data))
    data = data.assign(relapse=np.minimum(relapse, data["months"]), relapsed=(relapse < data["months"]).astype(int))
    nodes = cm.Mediator("relapse", family="coxph", event="relapsed"), cm.Outcome("months", family="coxph", event="died")
    states = study(cm.Exposure("treated"), *nodes).estimate(data, horizon=24, inference="none", checks=False)
    assert "hazard of relapse kept" in read(states)["rd"] and "staying free of the event" in read(states)["sd"]

    visits = cm.Mediator("pressure", family="linear", visits=[0, 12], columns=["marker", "stress"])
    repeated = study(cm.Exposure("treated"), visits, cm.Outcome("months", family="aalen", event="died"))
    usual, other = (
        repeated.estimate(data, time_unit="months", inference="none", checks=False, **per)
        for per in ({}, {"per": 1000})
    )
    assert usual.table.estimate["te"] == pytest.approx(100 * other.table.estimate["te"])
    assert (
        "per 100,000 person-years" in read(usual)["de"] and str(other).count("difference per 1,000 person-years ") == 1
    )
    for result, indirect in [(states, "sd"), (other, "iem")]:
        assert result.details.labels[indirect] in result.diagram().dot


def test_the_methods_fit_the_analysis_and_cite_each_reference(weighted, analogues):
    for result in (weighted, analogues):
        methods = result.methods()
        works = [re.match(r"(\S+) .*?\((\d{4})\)", work).groups() for work in methods.references]
        assert all(re.search(f"{author}[^;()]* {year}", methods.paragraph) for author, year in works)
        assert {year for _, year in works} == set(re.findall(r" (\d{4})[;)]", methods.paragraph))
        assert not re.search(r"\b(pnde|tnie|gformula|coxph|logistic\()", methods.paragraph)
        assert all(node.name in methods.paragraph for node in result.study.nodes)
        assert ("no mediator-outcome confounder affected" in methods.paragraph) == (result is weighted)


@pytest.mark.slow
def test_the_page_in_a_browser(awkward, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    awkward.report(path := tmp_path / "report.html", sensitivity=False, appendix=True)
    path.write_text(path.read_text(encoding="utf-8").replace("</body>", f"{MEASURE}</body>"), encoding="utf-8")
    for scheme, dark in [(0, True), (1, False)]:
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
        flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--blink-settings=preferredColorScheme={scheme}"]
        run = subprocess.run([browser, *flags, path.as_uri()], capture_output=True, check=True, timeout=120)
        seen = json.loads(Page(run.stdout.decode()).within("title")[0])
        assert seen["heading"].endswith(f"on </p>$y$ through {AWKWARD}")
        assert len(seen["images"]) == 3 and min(seen["images"]) > 300
        assert seen["clipped"] == 0
        ink, paper = (int(re.findall(r"\d+", colour)[0]) for colour in seen["colours"])
        assert (ink - paper if dark else paper - ink) > 150
