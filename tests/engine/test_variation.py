"""Effects within clusters and between them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import causalmed as cm
from tests.simulated import errors_off, figures, study
from tests.test_reference import cases
from tests.test_reference import test_estimates as agrees_with_reference

BY_G = {"cluster": "g"}


def diary(seed, people, days=5):
    """A stable trait u raises the mediator and lowers the outcome."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(people), days)
    c, a, u = rng.normal(size=g.size), rng.binomial(1, 0.5, g.size), rng.normal(size=people)[g]
    m = rng.normal(u + 0.5 * a + 0.3 * c)
    return rng, pd.DataFrame({"g": g, "c": c, "a": a, "u": u, "m": m, "y": rng.normal(0.2 * a + 0.4 * m - 0.8 * u)})


@pytest.mark.parametrize("case", cases("levels")[:4])
def test_reference(case, shared):
    agrees_with_reference(case, shared)


@pytest.mark.parametrize("weights", [None, "w"])
def test_within_equals_a_term_for_each_cluster(weights):
    rng, data = diary(1, 40)
    data = data.assign(w=rng.uniform(1, 3, len(data)) if weights else 1.0).sample(frac=0.8, random_state=1)
    first, second = (
        smf.wls(f"{text} + c + C(g)", data, weights=data["w"]).fit().params for text in ("m ~ a", "y ~ a * m")
    )
    result = study(design={**BY_G, "weights": weights}).estimate(data, variation="within", checks=False)
    assert result.table.loc["tnie", "estimate"] == pytest.approx(first["a"] * (second["m"] + second["a:m"]))
    assert result.details.variation == "within"


def test_between_clusters_a_mean_counts_those_who_dropped_out_after_it_was_measured():
    rng, data = diary(2, 100)
    data = data.assign(a=data["g"] % 2, y=data["y"].mask(rng.random(len(data)) < 0.4))
    means = data.groupby("g")[["c", "m"]].transform("mean")
    expected = smf.ols("y ~ a + c + m + all_c + all_m", data.join(means.add_prefix("all_"))).fit().params
    declared = study(y={"interaction": False}, design=BY_G)
    result = declared.estimate(data, variation="between", missing="dropout", checks=False)
    assert result.models["y"].coefficients["mean of m"] == pytest.approx(expected["all_m"])
    assert result.table.loc["pnde", "estimate"] == pytest.approx(expected["a"])


def test_two_conditions_equal_montoya_and_hayes():
    data = cm.datasets.load("pairs")
    wide = data.pivot(index="id", columns="condition")
    gaps = pd.DataFrame({name: wide[name][1] - wide[name][0] for name in ("risk", "buy")})
    level = wide["risk"].mean(axis=1)
    slope = smf.ols("buy ~ risk + level", gaps.assign(level=level - level.mean())).fit().params["risk"]
    nodes = cm.Exposure("condition"), cm.Mediator("risk"), cm.Outcome("buy")
    table = cm.Study(*nodes, design={"cluster": "id"}).estimate(data, variation="within", checks=False).table
    assert table.loc[["pnie", "tnie"], "estimate"].mean() == pytest.approx(gaps["risk"].mean() * slope)


def test_within_with_a_curved_outcome_keeps_each_draw_at_its_clusters_level():
    rng, data = diary(2, 2500, days=8)

    def risk(a, m):
        return expit(0.2 * a + m - 1.5 * data["u"]).mean()

    data["y"] = rng.binomial(1, expit(0.2 * data["a"] + data["m"] - 1.5 * data["u"]))
    unexposed = data["m"] - 0.5 * data["a"]
    truth = {"pnde": risk(1, unexposed) - risk(0, unexposed), "tnie": risk(1, unexposed + 0.5) - risk(1, unexposed)}
    declared = study(y={"family": "logistic"}, design=BY_G)
    assert errors_off(declared.estimate(data, variation="within", scale="additive", checks=False), truth) < 3


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_between_moves_the_clusters_mean_too(family):
    rng, g = np.random.default_rng(3), np.repeat(np.arange(400), 12)
    c, a = rng.normal(size=g.size), rng.binomial(1, 0.5, 400)[g]
    unexposed = rng.normal(rng.normal(0, 0.6, 400)[g] + 0.3 * c)

    def mean(a, m):
        eta = 0.2 * a + (0.2 + 0.2 * a) * m + 0.9 * (np.bincount(g, m) / 12)[g] - 0.5
        return eta if family == "linear" else expit(eta)

    m = unexposed + 0.6 * a
    y = rng.normal(mean(a, m)) if family == "linear" else rng.binomial(1, mean(a, m))
    data = pd.DataFrame({"g": g, "c": c, "a": a, "m": m, "y": y})
    y00, y10, y11, y0m, y1m = (
        mean(i, value).mean()
        for i, value in [(0, unexposed), (1, unexposed), (1, unexposed + 0.6), (0, 0 * m + 1), (1, 0 * m + 1)]
    )
    result = study(m={"control": 1}, y={"family": family}, design=BY_G).estimate(
        data, variation="between", scale="additive", checks=False
    )
    assert errors_off(result, {"pnde": y10 - y00, "tnie": y11 - y10, "cde": y1m - y0m}) < 3
    assert result.means.loc["y1m", "estimate"] == pytest.approx(y1m, abs=0.06)


def test_the_bootstrap_agrees_with_the_sandwich():
    rng, data = diary(4, 150)
    data["y"] = rng.binomial(1, expit(data["y"]))
    declared, options = study(y={"family": "logistic"}, design=BY_G), {"variation": "within", "checks": False}
    methods = "sandwich", cm.Bootstrap(replicates=300, seed=1)
    sandwich, bootstrap = (declared.estimate(data, scale="additive", inference=each, **options) for each in methods)
    np.testing.assert_allclose(figures(sandwich), figures(bootstrap), rtol=0.15)


@pytest.mark.parametrize(
    ("change", "design", "options", "words"),
    [
        ({"a": lambda d: d["g"] % 2}, BY_G, {"variation": "within"}, "'a' is the same throughout.*'between'"),
        ({}, BY_G, {"variation": "between"}, "'a' varies within.*'within'"),
        ({"m": lambda d: d["u"]}, BY_G, {"variation": "within"}, "'m' is the same throughout"),
        ({}, {}, {"variation": "within"}, "`variation` needs clusters"),
        ({}, BY_G, {"variation": "within", "approach": "iorw"}, "within or between clusters. Use 'regression'"),
    ],
)
def test_refusals(change, design, options, words):
    with pytest.raises(cm.OptionError, match=words):
        study(design=design).estimate(diary(5, 30)[1].assign(**change), **options)
