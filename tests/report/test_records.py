"""An effect and a measure describe themselves, and a result keeps what they say."""

import json
import pickle
from dataclasses import replace

import pytest

import causalmed as cm
from causalmed.extend import Effect, Measure

STUDY = cm.Study(*cm.confounders("age", "female"), cm.Exposure("treated"), cm.Mediator("adherent"), cm.Outcome("score"))


@pytest.mark.parametrize("scale", ["additive", "ratio"])
def test_a_file_without_records_gets_those_of_a_fresh_result(cohort, tmp_path, scale):
    study = STUDY.replace(cm.Outcome("score", family="linear"))
    result = study.estimate(cohort.assign(score=cohort.score + 100), inference="none", scale=scale)
    result.save(path := tmp_path / "result.json")
    assert cm.Result.load(path).details.effects == result.details.effects
    assert pickle.loads(pickle.dumps(result)).details.effects == result.details.effects

    content = json.loads(path.read_text())
    del content["details"]["effects"], content["details"]["measured"]
    path.write_text(json.dumps(content))
    old = cm.Result.load(path).details
    assert old.effects == {name: replace(each, uses=()) for name, each in result.details.effects.items()}
    assert old.measured == result.details.measured


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Effect("x", "X", sum, reading="{exposure.title}"), "Braces can hold"),
        (lambda: Effect("x", "X", sum, reading="{exposure"), "unmatched brace"),
        (lambda: Effect("x", "X", sum, "odds"), "form='odds'"),
        (lambda: Measure("median", {"log": "log median"}), "needs `contrasts`"),
        (lambda: Measure("median", {"ratio": "ratio of medians"}, scale="additive"), "has no scale"),
    ],
)
def test_a_faulty_record_is_refused_where_it_is_made(make, message):
    with pytest.raises(cm.OptionError, match=message):
        make()


def test_a_report_refuses_the_analysis_of_another_result(cohort, tmp_path):
    result, other = (STUDY.estimate(rows, checks=False) for rows in (cohort, cohort.head(400)))
    with pytest.raises(cm.OptionError, match="another result"):
        result.report(tmp_path / "report.html", sensitivity=other.e_values())
    assert not (tmp_path / "report.html").exists()
