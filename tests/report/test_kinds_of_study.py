"""What the views make of visits, doses, moderators, latent nodes, and several exposures and outcomes."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.colors import same_color

import causalmed as cm
from causalmed_graphs.dot import to_dot
from causalmed_graphs.graph import Graph
from tests.report.reading import Page
from tests.report.test_diagram import laid_out

AGE, TREATED, MARKER = cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker")
SCORE = cm.Outcome("score", interaction=False)


def flat(thing):
    return " ".join(str(thing).split())


def repeated(kind, name, count):
    return kind(name, visits=list(range(count)), columns=[f"{name}{t}" for t in range(count)])


def test_several_outcomes_each_read_as_their_own_study(data, tmp_path):
    both = cm.Study(AGE, TREATED, MARKER, SCORE, cm.Outcome("improved")).estimate(data, checks=False)
    both.save(tmp_path / "result.json")
    cm.Result.load(tmp_path / "result.json").report(tmp_path / "report.html")
    report = flat(Page((tmp_path / "report.html").read_text(encoding="utf-8")).text)
    for outcome in ("score", "improved"):
        alone = both.part(outcome=outcome)
        finding, cell = str(alone).split("\n\n")[0], re.search(r"\S+ \(\S+ to \S+\)", str(alone.summary("tnie")))[0]
        assert (
            flat(finding) in flat(both) and flat(finding) in report and f"E-values for treated on {outcome}" in report
        )
        assert cell in str(both.summary(across="outcome")) and cell in both.diagram().dot
        assert both.plot(outcome=outcome).get_xlabel() == alone.plot().get_xlabel()
    figure = both.plot(color="black", title="Mine")
    assert figure.get_suptitle() == "Mine" and figure.figure is figure
    for outcome, panel in zip(("score", "improved"), figure.axes, strict=True):
        assert outcome in panel.get_title() and all(same_color(line.get_color(), "black") for line in panel.lines[1:])
    assert "improved = 1" in str(both.describe())
    assert "For improved, effects were expressed as the odds ratio" in both.methods().paragraph
    assert pd.read_csv(io.StringIO(both.to_csv()))["scale"].nunique() == 2


def test_doses_are_a_curve_with_a_line_each(data):
    result = cm.Study(AGE, cm.Exposure("stress", active=[1, 2, 3], reference=0), MARKER, SCORE).estimate(
        data, checks=False
    )
    first, last = (result.table.estimate[dose, "te"] for dose in (1, 3))
    assert re.match(
        rf"Compared with 0, the total effect .* is \+{first:.2f} .* at 1 and \+{last:.2f} .* at 3\.", flat(result)
    )
    assert len(re.findall(r"^stress \d vs 0 ", str(result), re.M)) == 3 and (3, "pm") in result.summary().table.index


def test_a_moderated_finding_opens_with_the_change_and_gives_it_once(data):
    result = cm.Study(AGE, cm.Confounder("female"), TREATED, MARKER, SCORE).estimate(
        data, moderator="female", checks=False
    )
    change = result.table.estimate["1 vs 0", "tnie"]
    assert float(re.match(r"The indirect effect .*? differs by (\S+) ", flat(result))[1]) == pytest.approx(
        change, abs=0.006
    )
    assert len(re.findall("^For ", str(result), re.M)) == 3


def test_the_means_by_moderator_are_those_of_the_regressions(data):
    result = cm.Study(AGE, TREATED, MARKER, SCORE).estimate(data, moderator={"age": [40, 50, 60]}, checks=False)
    fit = smf.ols("marker ~ treated * age", data).fit()
    for treated, line in enumerate(result.plot("means", node="marker").lines):
        np.testing.assert_allclose(
            line.get_ydata(), fit.predict(pd.DataFrame({"treated": treated, "age": [40, 50, 60]})), rtol=1e-6
        )
    np.testing.assert_allclose(result.plot("means").lines[1].get_ydata(), result.means.estimate.xs("y11", level="mean"))


def test_a_moderator_points_at_its_arrow():
    dot = to_dot(Graph([cm.Confounder("age", moderates=["treated -> marker"]), TREATED, MARKER, SCORE]))
    (middle,) = re.findall(r"(\w+) \[[^]]*shape=point", dot)
    assert middle.startswith("treated") and "marker" in middle and re.search(rf"age_\d+ -> {middle} ", dot)


def test_only_a_latent_node_is_an_ellipse_and_its_items_come_on_request():
    study = cm.Study(cm.Exposure("a", items=["a1", "a2", "a3"]), cm.Mediator("m"), cm.Outcome("y", reliability=0.8))
    plain, full = (laid_out(study.diagram(**options).dot)[0] for options in ({}, {"items": True}))
    assert {name: shape["shape"] for name, shape in plain.items()} == {"a": "ellipse", "m": "box", "y": "ellipse"}
    assert [shape["lines"][1].startswith("latent") for shape in plain.values()] == [True, False, True]
    assert full.keys() - plain.keys() == {"a1", "a2", "a3"}


def test_ten_visits_run_from_left_to_right_and_fit_a_page():
    nodes = [repeated(kind, name, 10) for kind, name in ((cm.Exposure, "a"), (cm.Mediator, "m"), (cm.Outcome, "y"))]
    svg = cm.Study(AGE, *nodes).diagram().svg()
    places = re.findall(r'<text [^>]*\bx="([\d.]+)"[^>]*>(\d)</text>', svg)
    assert [time for _, time in sorted(places, key=lambda each: float(each[0]))] == [str(t // 3) for t in range(30)]
    assert float(re.search(r'width="([\d.]+)pt"', svg)[1]) < 10 * 72


def test_a_panel_has_its_effects_over_time_and_its_dropout_counted(tmp_path):
    rng, columns = np.random.default_rng(1), {}
    for t in range(3):
        columns[f"a{t}"] = rng.binomial(1, 0.5, 400).astype(float)
        columns[f"m{t}"] = rng.normal(columns[f"a{t}"])
        columns[f"y{t}"] = rng.normal(columns[f"m{t}"])
    data = pd.DataFrame(columns)
    data.loc[:49, ["a2", "m2", "y2"]] = np.nan
    nodes = [repeated(kind, name, 3) for kind, name in ((cm.Exposure, "a"), (cm.Mediator, "m"), (cm.Outcome, "y"))]
    result = cm.Study(*nodes).estimate(data, missing="dropout", lags=1, draw="history", checks=False)
    curve = next(line for line in result.plot().lines if "Total effect" in line.get_label())
    np.testing.assert_allclose(curve.get_xydata(), result.table.estimate.xs("te", level="effect").reset_index())
    text = result.methods().paragraph
    assert all(
        words in text
        for words in ("400 subjects, of whom 350 did not drop out", "own history", "up to 1 earlier visit.")
    )
    conditional = result.study.estimate(data, missing="dropout", checks=False)
    assert sum("Tchetgen EJ (2017)" in work for work in conditional.methods().references) == 1
    assert "Total effect *" in str(conditional.e_values()) and "(* randomised analogue)" in flat(
        conditional.e_values().to_markdown().replace("\\", "")
    )
    assert result.describe().table.loc[("m at 2", "", "All"), "missing"] == 50
    conditional.report(tmp_path / "report.html")
    report = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "Table 3. E-values at the last visit" in report.text and "Table 4" not in report.text
    assert report.within("td").count("Total effect *") == 1
    resampled = result.study.estimate(data.dropna(), inference=cm.Bootstrap(replicates=20, seed=1), checks=False)
    assert "resamples (Efron and Tibshirani 1993) of the subjects" in resampled.methods().paragraph


def test_the_measurement_table_follows_apa_style_and_claims_no_errors_that_were_not_computed(tmp_path):
    strain = cm.Mediator("strain", items=[f"strain{k}" for k in range(1, 5)])
    study = cm.Study(TREATED, strain, cm.Outcome("burnout_score", interaction=False))
    result = study.estimate(cm.datasets.load("scales"), inference="none", checks=False)
    result.report(tmp_path / "report.html", style="apa", sensitivity=False)
    text, scale = (
        flat(Page((tmp_path / "report.html").read_text(encoding="utf-8")).text),
        result.measurement.scales.iloc[0],
    )
    omega, low, high = (f"{scale[key]:.{n}f}"[1:] for key, n in (("omega", 2), ("rmsea_low", 3), ("rmsea_high", 3)))
    assert f"strain {omega} " in text and f"[{low}, {high}]" in text and "Note. McDonald's" in text
    assert "The standard errors count" not in text


def test_a_clustered_report_names_no_column_that_has_a_label(tmp_path):
    diary = cm.datasets.load("diary")
    diary = diary.assign(worry=diary.worry.mask(diary.index % 40 == 0))
    study = cm.Study(
        cm.Exposure("arm", label="Programme"),
        cm.Mediator("worry", label="Brooding"),
        cm.Outcome("sleep", label="Rest"),
        design={"cluster": "id"},
    )
    result = study.estimate(diary, variation="between", missing="drop", checks=False)
    result.report(tmp_path / "report.html")
    report = flat(Page((tmp_path / "report.html").read_text(encoding="utf-8")).text)
    assert "Between clusters: Programme" in report and "between clusters of id" in report
    assert not re.search(r"\b(arm|worry|sleep)\b|taken to be|imputed", report + str(result.regressions()))
    assert "Programme × Brooding (cluster mean)" in flat(result.regressions())
    assert "logistic" not in result.diagram().dot  # The exposure had no model.


@pytest.mark.parametrize(("column", "word"), [("Years", "year"), ("t", "time")])
def test_every_view_names_a_visit_alike(column, word):
    long = pd.wide_to_long(cm.datasets.load("waves"), ["smoke", "bp", "mood"], i="id", j=column).reset_index()
    visits = {"visits": [0, 2, 4], "time": column, "subject": "id"}
    study = cm.Study(
        cm.Exposure("smoke", **visits),
        cm.Mediator("bp", family="linear", **visits),
        cm.Outcome("mood", label="Mood", family="linear", interaction=False, **visits),
    )
    result = study.estimate(long, checks=False, inference="none")
    for view in (result.summary(), result.describe(), result.regressions(models="mood at 4")):
        assert f"Mood at {word} 4" in flat(view)
    assert "Each measurement was modelled on earlier ones" in flat(result.summary())
    assert f"at {word}s 0, 2 and 4" in result.methods().paragraph and result.plot().get_xlabel().lower() == word


def test_latent_nodes_are_explained_once_and_only_loadings_count_as_estimated():
    scales, outcome = cm.datasets.load("scales"), cm.Outcome("burnout_score", interaction=False)
    items = cm.Mediator("strain", label="Tension", items=["strain1", "strain2", "strain3", "strain4"])
    measured = cm.Study(TREATED, items, outcome).estimate(scales)
    known = cm.Study(TREATED, cm.Mediator("strain_score", reliability=0.8), outcome).estimate(scales, checks=False)
    assert flat(measured).count("checked") == 1 and "that hold Tension" in flat(measured)
    assert "estimation of the loadings" in measured.methods().paragraph and "loadings" not in known.methods().paragraph


def test_a_printed_result_has_no_unused_control_value_and_no_true_or_false(cohort):
    study = cm.Study(cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score", interaction=False))
    result = study.estimate(cohort.astype({"treated": bool}), checks=False)
    assert any(note.startswith("The control value of marker") for note in result.notes)
    assert "control value" not in flat(result) and "treated (yes vs no)" in flat(result)
