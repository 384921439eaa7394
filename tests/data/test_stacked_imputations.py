import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.missing.worlds import people, study

RNG = np.random.default_rng(1)
WHOLE = people(RNG, 200)
LOST = RNG.random(200) < 0.1
TABLES = [WHOLE.assign(m=WHOLE.m.mask(LOST, RNG.normal(WHOLE.m, 0.1))) for _ in range(5)]
ORIGINAL = WHOLE.assign(m=WHOLE.m.mask(LOST))


def stacked(name, tables=TABLES, original=()):
    return pd.concat([each.assign(**{name: k}) for k, each in enumerate([*original, *tables], 1 - len(original))])


@pytest.mark.parametrize("original", [[ORIGINAL], []])
@pytest.mark.sampled
def test_a_stack_gives_what_its_list_gives(original):
    by_subject = stacked(".imp", original=original).sort_index(kind="stable")
    found = study().estimate(by_subject, imputations=".imp", checks=False)
    pd.testing.assert_frame_equal(found.table, study().estimate(TABLES, checks=False).table)
    assert (found.details.rows, found.details.imputations, found.describe().groups[0]) == (200, 5, "All")


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "copy"])
def test_a_stack_is_noticed_under_any_name(name):
    with pytest.warns(cm.CausalMedWarning, match=f"5 imputed copies.*imputations='{name}'"):
        study().estimate(stacked(name), checks=False)


def test_a_stack_is_noticed_in_a_file_before_its_originals_gaps(tmp_path):
    stacked("Imputation_", original=[ORIGINAL]).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(cm.DataError, match="imputations='Imputation_'"):
        study().estimate(tmp_path / "t.csv")


def test_waves_of_equal_size_are_no_stack():
    waves = stacked("wave", [people(RNG, 200).assign(c=WHOLE.c, a=WHOLE.a) for _ in range(3)])
    assert not study().estimate(waves, checks=False).warnings


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (stacked("k", [each[LOST] for each in TABLES], [ORIGINAL]), {}, "mi convert flong"),
        (stacked("k", TABLES[:1]), {}, "does not number two or more"),
        (stacked("k", [TABLES[0], ORIGINAL]), {}, "table 2 of 2 still has missing values"),
        (stacked("k"), {"missing": "drop"}, "already imputed"),
        (TABLES, {}, "For a list, leave it out"),
        (ORIGINAL, {"imputations": 20}, r"give missing=Impute\(imputations=20\)"),
    ],
)
def test_what_is_no_stack_is_refused(data, options, message):
    with pytest.raises(cm.CausalMedError, match=message):
        study().estimate(data, **{"imputations": "k", **options})
