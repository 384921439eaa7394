"""Figures from lavaan, and from the definitions computed slowly."""

import pytest

import causalmed as cm
from tests.test_reference import cases


@pytest.mark.parametrize("case", cases("mediators"))
def test_several_mediators_and_moderators(case, shared):
    result = cm.Study.from_dict(case["study"]).estimate(shared(case["data"]), checks=False, **case["analysis"])
    rows = {" | ".join(map(str, row)) if isinstance(row, tuple) else row: row for row in result.table.index}
    pairs = [(result.table.loc[rows[name]], columns) for name, columns in case["expect"].items()]
    pairs += [(result.contrast(*each["rows"]), each) for each in case.get("contrasts", [])]
    for found, columns in pairs:
        for column in columns.keys() - {"rows"}:
            allowed = case["tolerance"][column] * max(abs(columns[column]), 1e-6 if column == "std_error" else 0.1)
            assert found[column] == pytest.approx(columns[column], rel=0, abs=allowed)
