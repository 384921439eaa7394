"""Sparse and blockwise designs give the numbers of the plain dense ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import causalmed as cm
from causalmed.core import arrays
from causalmed.models.fitting import likelihood
from causalmed.models.formulas import design


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(0), 1500
    site, year, a = rng.integers(32, size=rows), rng.normal(2000, 3, rows), rng.binomial(1, 0.5, rows)
    base = rng.normal(0, 0.3, 32)[site] + 0.1 * (year - 2000)
    m = rng.normal(0.5 * a + base)
    eta = 0.3 * a + 0.4 * m + base
    columns = {
        "site": [f"s{each}" for each in site],
        "code": rng.integers(31, size=rows) * 10,
        "beds": rng.normal(size=32)[site],
        "linear": rng.normal(eta),
        "logistic": rng.binomial(1, expit(eta)),
        "ordinal": np.digitize(rng.logistic(eta), [0, 1]),
        "poisson": rng.poisson(np.exp(eta / 2)),
        "time": np.ceil(20 * rng.exponential(np.exp(-eta))) / 20,
        "died": rng.binomial(1, 0.7, rows),
        "weight": rng.uniform(0.5, 2, rows),
    }
    return pd.DataFrame({"year": year, "a": a, "m": m, **columns})


def study(outcome, *others, **settings):
    return cm.Study(*cm.confounders("year", "site", *others), cm.Exposure("a"), cm.Mediator("m"), outcome, **settings)


CASES = {
    "logistic": (study(cm.Outcome("logistic"), design={"weights": "weight"}), {}),
    "ordinal": (study(cm.Outcome("ordinal", family="ordinal", level=2)), {"inference": "delta"}),
    "offset": (study(cm.Outcome("poisson", family="poisson", offset="weight")), {"at": "mean"}),
    "variance": (study(cm.Outcome("linear", variance="a")), {"at": {"site": "s3"}}),
    "products": (study(cm.Outcome("linear", formula="a * site + m + year + I(year**2) + C(code)"), "code"), {}),
    "weibull": (study(cm.Outcome("time", family="aft_weibull", event="died")), {"inference": "delta"}),
    "cox": (study(cm.Outcome("time", family="coxph", event="died")), {"horizon": 1}),
    "aalen": (study(cm.Outcome("time", family="aalen", event="died")), {"horizon": 0.3}),
    "resamples": (study(cm.Outcome("logistic")), {"inference": cm.Bootstrap(replicates=3, seed=1)}),
    "imputed response": (study(cm.Outcome("linear")), {"approach": "natural_effect"}),
}


@pytest.mark.filterwarnings("ignore::causalmed.CausalMedWarning")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled
def test_every_form_of_the_design_gives_the_same_result(case, data, monkeypatch):
    declared, options = CASES[case]
    sparse = declared.estimate(data, checks=False, **options)
    monkeypatch.setattr(design, "MANY_LEVELS", 1000)
    dense = declared.estimate(data, checks=False, **options)
    monkeypatch.setattr(design, "MOST_CELLS", 10_000)
    monkeypatch.setattr(likelihood, "_MANY_ROWS", 1000)
    monkeypatch.setattr(arrays, "_BLOCK_ROWS", (400, 400))
    by_blocks = declared.estimate(data, checks=False, **options)
    for other in (sparse, by_blocks):
        assert_allclose(other.table["estimate"], dense.table["estimate"], rtol=1e-6, atol=1e-9)
        assert_allclose(other.table["std_error"], dense.table["std_error"], rtol=1e-4, atol=1e-9)
        for name, model in dense.models.items():
            assert_allclose(other.models[name].summary(), model.summary(), rtol=1e-4, atol=1e-7)


def test_a_property_of_the_sites_is_named_as_collinear_with_them(data):
    with pytest.raises(cm.DataError, match=r"'beds' is collinear with .*site"):
        study(cm.Outcome("linear"), "beds").estimate(data)


def test_an_undefined_column_beside_a_wide_one_is_named(data):
    with pytest.raises(cm.DataError, match=r"'log\(poisson\)' .* is infinite or undefined"):
        study(cm.Outcome("linear", formula="a + m + site + year + log(poisson)"), "poisson").estimate(data)


def test_long_codes_that_agree_to_six_digits_keep_a_coefficient_each(data):
    outcome = cm.Outcome("linear", formula="a + m + C(code)")
    declared = cm.Study(cm.Confounder("code"), cm.Exposure("a"), cm.Mediator("m"), outcome)
    short, long = (
        declared.estimate(data.assign(code=np.resize(codes, len(data))), checks=False).models["linear"].coefficients
        for codes in ([1, 2, 3], [1_000_000, 2_000_001, 2_000_002])
    )
    assert list(long.index[-2:]) == ["C(code)[2000001]", "C(code)[2000002]"]
    assert_allclose(long, short)
