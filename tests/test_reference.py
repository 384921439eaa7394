"""Figures from R's packages, a SAS macro and the definitions computed slowly. Each case names its source."""

import json
from pathlib import Path

import pytest

import causalmed as cm

FILES = ("closed_form", "sas_macro", "regression", "approaches", "designs", "survival", "multistate_and_mixed")
FILES += ("families", "rules", "visits")


def cases(*names):
    found = (json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text()) for name in names)
    return [pytest.param(case, id=case["id"]) for each in found for case in each]


@pytest.mark.parametrize("case", cases("identification"))
def test_identification(case):
    assert set(cm.Study.from_dict(case["study"]).identify().identified) == set(case["identified"])


@pytest.mark.parametrize("case", cases(*FILES))
def test_estimates(case, shared):
    table = cm.Study.from_dict(case["study"]).estimate(shared(case["data"]), **case["analysis"], checks=False).table
    table.index = [" | ".join(map(str, row)) if isinstance(row, tuple) else row for row in table.index]
    for effect, columns in case["expect"].items():
        for column, expected in columns.items():
            size = max(abs(expected), 1e-6 if column == "std_error" else 0.1)
            allowed = case["tolerance"][column] * size
            assert table.loc[effect, column] == pytest.approx(expected, rel=0, abs=allowed), (effect, column)
