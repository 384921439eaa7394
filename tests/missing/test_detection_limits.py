import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.missing.test_compatibility import QUICK, completed
from tests.missing.worlds import hide, people, study


@pytest.mark.parametrize(
    ("name", "family", "limit"),
    [("m", "linear", 0), ("m", "lognormal", 1), ("m", "gamma", 1), ("y", "linear", 0), ("c", None, -0.3)],
)
@pytest.mark.sampled
def test_undetected_values_are_drawn_as_they_were_distributed(name, family, limit):
    rng = np.random.default_rng(1)
    draw = {"lognormal": rng.lognormal, "gamma": lambda eta: rng.gamma(2, np.exp(eta) / 2)}.get(family)
    table = people(rng, 4000, draw)
    declared = study({"family": family} if name == "m" else None)
    declared = declared.replace(declared.graph[name].replace(detection_limit=limit))
    below = table[name] <= limit
    recorded = table.assign(**{name: table[name].mask(below, min(limit, 0))})
    for filled in completed(declared, recorded, QUICK.replace(iterations=6)):
        assert filled[name][~below].equals(table[name][~below])
        assert (filled[name][below] <= limit).all()
        quartiles = [each[name][below].quantile([0.25, 0.5, 0.75]).to_numpy() for each in (filled, table)]
        assert quartiles[0] == pytest.approx(quartiles[1], abs=0.2 * table[name][below].std())


def test_it_reads_a_laboratorys_text(tmp_path):
    table, declared = people(np.random.default_rng(2), 200), study({"detection_limit": -0.5})
    table.assign(m=table.m.astype(object).mask(table.m <= -0.5, "<-0.5")).to_csv(tmp_path / "t.csv", index=False)
    from_text, from_numbers = (completed(declared, each)[0] for each in (tmp_path / "t.csv", table))
    pd.testing.assert_frame_equal(from_text, from_numbers, rtol=1e-4)


def test_table_one_says_what_stands_for_an_undetected_value():
    described = study({"detection_limit": -0.5}).describe(people(np.random.default_rng(2), 50))
    assert "For m, a value under the detection limit is taken to be at it." in described.notes


@pytest.mark.parametrize("missing", ["drop", "dropout"])
def test_other_gaps_are_left_to_missing(missing, monkeypatch):
    monkeypatch.setattr("causalmed.missing.chain._UNDER_LIMITS", QUICK)
    rng = np.random.default_rng(3)
    table, declared = hide(people(rng, 200), rng, "y"), study({"detection_limit": -0.5})
    with pytest.raises(cm.DataError, match="There are missing values"):
        declared.estimate(table)
    details = declared.estimate(table, missing=missing, checks=False, inference="sandwich").details
    assert (details.rows, details.imputations) == (table.y.count() if missing == "drop" else 200, 2)
    assert details.below_limit == {"m": ((table.dropna() if missing == "drop" else table).m <= -0.5).sum()}


def test_a_limit_that_cannot_be_right_is_refused():
    table = people(np.random.default_rng(4), 100)
    for fields, data, message in [
        ({"detection_limit": 50}, table, "hardly any values above"),
        ({"detection_limit": 0, "family": "poisson"}, table, "is for a continuous measurement"),
        (
            {"detection_limit": 0},
            table.assign(m=table.m.astype(object).mask(table.m < 1, "<1")),
            "highest of the limits",
        ),
        ({"detection_limit": 0}, [table, table], "already imputed"),
    ]:
        with pytest.raises(cm.CausalMedError, match=message):
            study(fields).estimate(data)
