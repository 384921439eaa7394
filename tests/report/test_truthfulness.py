"""The prose of a result against what was done, over seeded studies that mix the features."""

import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from causalmed.report.text.footnotes import verdicts
from causalmed.results.findings import checks_table
from tests.report.conftest import altered
from tests.report.reading import Page


def flat(thing):
    return " ".join(str(thing).split())


def simulated(rng, rows=300, direct=0.4):
    c = rng.normal(size=rows)
    a = rng.binomial(1, 0.5, rows)
    m = rng.normal(0.8 * a + 0.3 * c)
    y = rng.normal(direct * a + 0.5 * m + 0.3 * c)
    return pd.DataFrame({"c": c, "idle": rng.normal(size=rows), "a": a, "m": m, "y": y, "school": np.arange(rows) % 50})


def simple(*more, design=None, **outcome):
    nodes = cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m", family="linear")
    return cm.Study(
        *nodes, cm.Outcome("y", **{"family": "linear", "interaction": False, **outcome}), *more, design=design
    )


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 24))])
def test_the_methods_say_what_was_done_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    data, design, options = simulated(rng), {}, {"checks": False}
    weighted, clustered, gappy, restricted, interacts, resampled = rng.random(6) < 0.5
    imputed, within = gappy and seed % 3 == 0, clustered and seed % 2 == 0
    kept = data["c"] > -1 if restricted else pd.Series(True, data.index)
    counts = {"outside the subset": (~kept).sum()}
    if weighted:
        data["w"], design["weights"] = (data.index >= 20) * 2.0, "w"
        data.loc[:19, "m"] = np.nan
        counts["with a sampling weight of 0"], kept = (kept & (data["w"] == 0)).sum(), kept & (data["w"] > 0)
    if gappy:
        data.loc[280:, "m"], options["missing"] = np.nan, cm.Impute(imputations=2, iterations=1) if imputed else "drop"
    if gappy and not imputed:
        counts["with missing values in m"], kept = (kept & data["m"].isna()).sum(), kept & data["m"].notna()
    design |= {"cluster": "school"} if clustered else {}
    options |= {"subset": "c > -1"} if restricted else {}
    options |= {"variation": "within"} if within else {}
    options |= {"inference": cm.Bootstrap(replicates=20, seed=1)} if resampled else {}
    with warnings.catch_warnings(action="ignore"):
        text = simple(design=design, interaction=bool(interacts)).estimate(data, **options).methods().paragraph

    claims = {
        "No values were missing": not (weighted or gappy or restricted),
        "We restricted the analysis to those with c > -1": restricted,
        "used the sampling weights": weighted,
        "in 50 clusters": clustered,
        "within clusters of school": within,
        "anything that varied within a cluster": within,
        "Rubin's rules": imputed,
        "20 bootstrap resamples": resampled,
        "sandwich": not resampled,
        "product term for a by m": interacts,
        "no exposure-mediator interaction": not interacts,
        "controlled direct effect": interacts,
        "We tested the models": False,
        "E-value": False,
        "AGReMA": False,
    }
    assert {words: words in text for words in claims} == claims
    assert re.search(rf"(included|left) {kept.sum()} observations", text)
    said = {why: int(count) for count, why in re.findall(rf"(\d+) ({'|'.join(counts)})", text)}
    assert said == {why: count for why, count in counts.items() if count}


def test_a_confounder_that_no_model_holds_was_not_adjusted_for():
    nodes = *cm.confounders("c", "idle"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y")
    study = cm.Study(*nodes, edges="c -> a; c -> m; c -> y; a -> m -> y; a -> y; idle -> c")
    result = study.estimate(simulated(np.random.default_rng(1)), checks=False)
    assert "We adjusted for c." in result.methods().paragraph and "Adjusted for c." in flat(result.summary())


def test_only_the_analyses_that_were_run_are_claimed(linear):
    assert "E-values" in linear.methods(sensitivity=linear.e_values()).paragraph
    assert "E-values" not in linear.methods(sensitivity=linear.error_correlation([0, 0.3])).paragraph


@pytest.mark.parametrize(("shift", "is_harmless"), [(0.4, True), (np.nan, False), (2.5, False)])
def test_a_misfit_matters_little_only_if_its_shift_is_known_to_be_small(linear, shift, is_harmless):

    checks = checks_table([("marker", "curves", 0.001, shift, False, "")])
    assert ("matters little" in verdicts(checks)[0]) == is_harmless
    assert ("and found none." in altered(linear, checks=checks).methods().paragraph) == is_harmless


@pytest.mark.parametrize(("direct", "reason"), [(-0.4, "may be nil"), (-1.5, "differ in sign")])
def test_a_proportion_that_means_nothing_is_left_out_with_no_warning(direct, reason):
    with warnings.catch_warnings(action="error"):
        result = simple().estimate(simulated(np.random.default_rng(1), direct=direct))
    assert "pm" in result.table.index and "pm" in result.to_csv()
    for shown in (str(result), str(result.summary()), result.diagram().dot, result.to_markdown()):
        assert "Proportion mediated" not in shown and "unbounded" not in shown
    assert reason in flat(result) and "means little" in flat(result.summary("pm"))


def test_the_simplest_result_fits_a_screen_and_has_each_effect_once():
    result = simple().estimate(simulated(np.random.default_rng(1)))
    assert len(str(result).splitlines()) <= 25 and len(result.table) == 15
    assert re.findall(r"^(pnde|tnde|pnie|tnie|cde|te|pm) ", str(result), re.M) == ["pnde", "tnie", "te", "pm"]
    assert {"Pure natural direct effect", "Total natural direct effect"} <= set(result.summary("all").table["label"])


@pytest.mark.sampled
@pytest.mark.parametrize(("scale", "style"), [(1, None), (0.2, None), (40, None), (0.2, "apa")])
def test_every_view_has_the_same_figure_and_name(scale, style, tmp_path):
    data = simulated(np.random.default_rng(2))
    result = simple().estimate(data.assign(y=scale * data["y"]), checks=False)
    line = next(line for line in str(result.summary(style=style)).splitlines() if line.startswith("Indirect effect"))
    value, *_, low, high = re.findall(r"\d+\.\d+", line)[: 4 if style else 3]
    assert float(value) == pytest.approx(result.table.estimate["tnie"], abs=0.51 * 10 ** -len(value.partition(".")[2]))
    result.report(tmp_path / "report.html", style=style)
    report = flat(Page((tmp_path / "report.html").read_text(encoding="utf-8")).text)
    assert report.count(value) >= 3 and f"{value} {f'[{low}, {high}]' if style else f'({low} to {high})'}" in report
    assert f"Indirect effect {value} {low} {high}" in report  # Among the E-values.
    if style is None:
        ax, cell = result.plot(), f"{value} ({low} to {high})"
        assert cell in flat(result) and cell in result.diagram().dot and cell in [text.get_text() for text in ax.texts]
        assert re.search(rf"Indirect effect {value} \S+ {low} to {high}", flat(result))
        assert "Indirect effect" in [tick.get_text() for tick in ax.get_yticklabels()]


@pytest.mark.parametrize("interval", ["percentile", "basic", "bca"])
def test_a_bootstrap_p_value_at_its_floor_is_a_bound(interval):
    method = cm.Bootstrap(replicates=199, seed=1, interval=interval)
    with warnings.catch_warnings(action="ignore"):
        result = simple().estimate(simulated(np.random.default_rng(1), direct=0.0), inference=method, checks=False)
    lines = {line.split()[0]: line.split()[-1] for line in str(result.summary(p_values=True)).splitlines() if line}
    assert lines["Indirect"].startswith("<") and float(lines["Indirect"][1:]) >= result.table.p_value["tnie"] - 1e-12
    assert float(lines["Direct"]) == pytest.approx(result.table.p_value["pnde"], abs=5e-4)
    average = str(result.summary("average_indirect", p_values=True))
    assert re.search(r"^Average natural indirect effect .* <0\.\d+$", average, re.M)


def test_participants_are_named_in_the_warning_and_in_nothing_that_is_kept(tmp_path):
    rng = np.random.default_rng(1)
    people = simulated(rng).assign(id=[f"NHS{k:05}" for k in range(300)], y=rng.exponential(6, 300), died=1)
    visits = [people.assign(t=t, c=people["c"] + t, m=rng.normal(people["a"]))[people["y"] > t] for t in (0, 2)]
    study = simple(family="coxph", event="died").replace(
        cm.Mediator("m", family="linear", visits=[0, 2], time="t", subject="id")
    )
    with pytest.warns(cm.CausalMedWarning, match="NHS0"):
        result = study.estimate(pd.concat(visits, ignore_index=True), horizon=5, checks=False)
    result.save(tmp_path / "result.json")
    result.report(tmp_path / "report.html")
    kept = [str(result), result.to_latex(), *(path.read_text(encoding="utf-8") for path in tmp_path.iterdir())]
    assert result.warnings and not any("NHS0" in text for text in kept)


def test_the_rows_with_the_largest_weights_are_neither_shown_nor_saved(tmp_path):
    data = simulated(np.random.default_rng(1)).rename(index="NHS{:05}".format)
    result = simple(interaction=True).estimate(data, approach="weighting", checks=False)
    result.save(tmp_path / "result.json")
    assert all(each.largest.index.str.startswith("NHS0").all() for each in result.weights.values())
    assert "NHS0" not in (tmp_path / "result.json").read_text(encoding="utf-8") + str(list(result.weights.values()))


def test_no_warning_or_note_has_row_labels_in_its_text():
    def called(node):
        return isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2]

    sources = {path: path.read_text(encoding="utf-8") for path in Path(cm.__file__).parent.rglob("*.py")}
    notices = [
        (path.name, node)
        for path, source in sources.items()
        if "in_rows(" in source
        for node in ast.walk(ast.parse(source))
        if called(node) in ("warn", "note")
    ]
    assert notices and not [name for name, node in notices if "in_rows" in map(called, ast.walk(node))]


def test_what_holds_for_one_outcome_is_not_said_of_another(cohort, tmp_path):
    plain = cm.Outcome("stress", parents=["treated", "marker"])
    nodes = cm.Exposure("treated"), cm.PostConfounder("nausea"), cm.Mediator("marker"), plain, cm.Outcome("score")
    table = str(cm.Study(*nodes).estimate(cohort, checks=False).e_values()).partition("Estimate")[2]
    assert "tnie" in table and "Total natural indirect effect" not in table

    hidden = cm.Unmeasured("u", affects=["marker", "score"])
    study = cm.Study(cm.Exposure("treated"), cm.Mediator("marker"), hidden, cm.Outcome("stress"), cm.Outcome("score"))
    study.estimate(cohort, checks=False).report(tmp_path / "report.html", sensitivity=False)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "For score, not identified, so not shown" in text and "Not identified, so not shown" not in text


def test_a_moderator_may_be_named_as_an_argument_of_the_diagram_is(cohort):
    study = cm.Study(
        *cm.confounders("size", "female"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score")
    )
    result = study.estimate(cohort.assign(size=cohort["age"]), moderator=["size", "female"], checks=False)
    assert 'size="5,' in result.diagram(size=5).dot
