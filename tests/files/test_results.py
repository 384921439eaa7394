import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from causalmed.files.plain import from_plain, to_plain

SAMPLE = Path(__file__).parent / "result_version_1.json"
STUDY = cm.Study(
    *cm.confounders("age", "female"),
    cm.Exposure("treated", label="Traité <b>"),
    cm.Mediator("adherent"),
    cm.Outcome("score"),
)


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif is_dataclass(expected):
        for field in fields(expected):
            if not field.name.startswith("_"):
                assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    else:
        assert repr(found) == repr(expected)


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


@pytest.mark.parametrize(
    ("study", "options"),
    [
        (STUDY, {"inference": "none", "at": {"age": 50.5}}),
        (STUDY, {"approach": "weighting", "by": "female", "inference": cm.Bootstrap(replicates=20)}),
        (STUDY.replace(cm.Mediator("adherent", control=[0, 1]), design={"cluster": "clinic"}), {}),
        (STUDY.replace(cm.Mediator("adherent"), cm.Outcome("score", interaction=False)), {"inference": "delta"}),
        (
            cm.Study(*STUDY.nodes, cm.Unmeasured("u", affects=["adherent", "score"])),
            {"allow_unidentified": True},
        ),
        (
            cm.Study(cm.Exposure("arm", reference="low"), cm.Mediator("marker"), cm.Outcome("housing")),
            {"missing": cm.Impute(imputations=2, iterations=1), "inference": "sandwich", "checks": False},
        ),
        (
            cm.Study(*STUDY.nodes[:-1], cm.Outcome("months", family="coxph", event="died")),
            {"horizon": [12, 24.5], "checks": False},
        ),
    ],
)
def test_a_result_loads_back_whole(cohort, tmp_path, study, options):
    table = cohort.assign(marker=cohort.marker.mask(cohort.index < 30)).head(400)
    result, path = study.estimate(table, **options), tmp_path / "result.json"
    result.save(path)
    json.loads(path.read_text(encoding="utf-8"), parse_constant=refuse_constant)
    loaded = cm.Result.load(path)
    assert_same(loaded, result)
    assert loaded.study == study and str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.study.estimate(table, **loaded.options).table, result.table)


def test_awkward_values_survive():
    index = pd.MultiIndex.from_arrays([["01", 1, 2.5], [True, False, True]], names=["level", None])
    value = {"$kind": "table", 1: pd.DataFrame({"x": [np.nan, np.inf, 0.1 + 0.2], "y": [1, 2, 3]}, index)}
    assert_same(from_plain(json.loads(json.dumps(to_plain(value), allow_nan=False))), value)


def test_a_file_of_version_1_still_loads(cohort):
    result = cm.Result.load(SAMPLE)
    again = result.study.estimate(cohort.head(300), **result.options)
    assert result.table.estimate.tolist() == pytest.approx(again.table.estimate.tolist())
    assert "Effect of" in str(result)


def test_a_file_of_version_2_still_loads(cohort):
    result = cm.Result.load(SAMPLE.with_name("result_version_2.json"))
    again = result.study.estimate(cohort.head(300), **result.options)
    np.testing.assert_allclose(result.covariance, again.covariance, rtol=1e-4, atol=1e-10)
    np.testing.assert_allclose(result.checks["p_value"], again.checks["p_value"], rtol=1e-2)
    assert str(result.describe()) == str(again.describe()) and str(result.e_values()) == str(again.e_values())


def test_a_file_of_version_3_still_loads():
    result = cm.Result.load(SAMPLE.with_name("result_version_3.json"))
    again = result.study.estimate(cm.datasets.load("scales").head(300), **result.options)
    np.testing.assert_allclose(result.table["estimate"], again.table["estimate"], rtol=1e-4, atol=1e-8)
    np.testing.assert_allclose(result.covariance, again.covariance, rtol=1e-3, atol=1e-8)
    assert str(result.measurement) == str(again.measurement)
    assert str(result.part(outcome="burnout2").describe()) == str(again.part(outcome="burnout2").describe())


def test_a_learner_is_saved_by_name_but_is_no_study_file(cohort, tmp_path):
    linear_model = pytest.importorskip("sklearn.linear_model")
    study = STUDY.replace(cm.Outcome("score", family=linear_model.Ridge(alpha=2)))
    with pytest.raises(cm.FileError, match="cannot hold the estimator Ridge"):
        study.save(tmp_path / "study.yaml")
    result = study.estimate(cohort, inference="none", checks=False)
    result.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json")
    assert_same(loaded.table, result.table)
    assert str(loaded) == str(result)
    with pytest.raises(cm.CausalMedError, match=r"Ridge\(alpha=2\), saved by name only"):
        loaded.study.estimate(cohort, inference="none")


def edited(tmp_path, edit):
    content = json.loads(SAMPLE.read_text(encoding="utf-8"))
    edit(content)
    (path := tmp_path / "edited.json").write_text(json.dumps(content))
    return path


def test_a_field_with_a_default_may_be_absent_and_an_unknown_one_is_warned_of(tmp_path):
    assert cm.Result.load(edited(tmp_path, lambda c: c["details"].pop("imputations"))).details.imputations is None
    with pytest.warns(cm.CausalMedWarning, match="result.details.novelty"):
        cm.Result.load(edited(tmp_path, lambda content: content["details"].update(novelty=1)))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda content: content.update(version=4), "needs a later causalmed"),
        (lambda content: content.pop("format"), "not a result"),
        (lambda content: content.pop("means"), "lacks 'result.means'"),
        (lambda content: content["details"].update(rows="many"), "result.details.rows holds a value of the wrong"),
        (lambda content: content["details"]["labels"].pop("te"), "lacks 'te'"),
        (lambda content: content["table"]["data"][0]["values"].pop(), "is damaged"),
        (lambda content: content["table"]["data"][0].update(values=[]), "is damaged"),
        (lambda content: content["table"]["index"]["codes"][0].__setitem__(0, 99), "is damaged"),
        (lambda content: content["table"].update({"$kind": "module"}), "no kind of value"),
        (lambda content: content["study"]["nodes"].pop(), "is damaged: .*outcome"),
        (lambda content: content["study"]["nodes"][-1].update(formula="print(age)"), "is damaged: .*print"),
    ],
)
def test_a_later_or_damaged_file_is_refused(tmp_path, edit, message):
    with pytest.raises(cm.FileError, match=message):
        cm.Result.load(edited(tmp_path, edit))


@pytest.mark.parametrize("text", ["", SAMPLE.read_text(encoding="utf-8")[:2000], '{"version": 1, "version": 1}'])
def test_broken_json_is_refused(tmp_path, text):
    (path := tmp_path / "result.json").write_text(text)
    with pytest.raises(cm.FileError, match="not valid JSON"):
        cm.Result.load(path)
