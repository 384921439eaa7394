import re

import numpy as np
import pytest

import causalmed as cm
from tests.cases import APPROACHES, base_case
from tests.docs import generated, support


@pytest.mark.parametrize(("page", "name"), generated.PARTS)
def test_a_generated_part_is_current(page, name):
    assert generated.between(page, name)[1] == generated.PARTS[page, name](), "Run: python -m tests.docs.generated"


def test_the_readmes_diagram_is_the_quick_starts():
    saved = (generated.ROOT / "docs" / "images" / "quickstart.svg").read_text(encoding="utf-8")
    words = [sorted(re.findall(r">([^<>]+)</text>", svg)) for svg in (saved, generated.quickstart().diagram().svg())]
    assert words[0] == words[1] != []


@pytest.mark.covering
@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize("row", support.ROWS)
def test_each_cell_runs_if_it_is_marked_and_is_refused_if_not(row, approach):
    case = support.ROWS[row](base_case(approach))
    if (objection := support.objection(row, approach)) is None:
        result = case.estimate(checks=False)
        columns = ["estimate"] if result.details.inference == "none" else ["estimate", "std_error", "conf_low"]
        # A proportion of a total effect that may be null has an unbounded interval.
        effects = [result.details.forms[name] != "proportion" for name in result.table.index.get_level_values("effect")]
        assert np.isfinite(result.table.loc[effects, columns]).all(axis=None)
        assert np.isfinite(result.table["estimate"]).all()
    else:
        with pytest.raises(cm.CausalMedError, match=re.escape(objection)):
            case.estimate()
