"""Two cluster columns, against lme4's figures and against criteria that are written with whole matrices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import causalmed as cm

TRIALS = pd.read_csv(Path(__file__).parents[2] / "reference" / "trials.csv")
BOTH = {"g": ["1"], "h": ["1"]}


def sample(nested=False, family="linear", seed=0):
    rng, rows = np.random.default_rng(seed), 360
    g = rng.integers(24, size=rows)
    h = g // 3 if nested else rng.integers(8, size=rows)
    a, slopes = rng.integers(2, size=rows), rng.normal(0, 0.5, 24)[g]

    def intercepts():
        return rng.normal(0, 0.7, 24)[g] + rng.normal(0, 0.7, 8)[h]

    m = rng.normal((0.5 + slopes) * a + intercepts())
    eta = (0.2 + rng.normal(0, 0.7, 8)[h]) * a + (0.3 + slopes * (family == "linear")) * m + intercepts()
    y = {
        "linear": rng.normal(eta),
        "logistic": rng.binomial(1, special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
    }
    return pd.DataFrame({"g": g, "h": h, "a": a, "m": m, "y": y[family]})


def study(m=(), y=(), family="linear", cluster=("g", "h")):
    nodes = cm.Mediator("m", random=m), cm.Outcome("y", family=family, random=y, interaction=False)
    return cm.Study(cm.Exposure("a"), *nodes, design={"cluster": list(cluster)})


def random_covariance(data, values):
    """Of the rows' random parts, where each column has an intercept and perhaps a slope of a."""
    total = 0
    for column in "gh":
        z = np.column_stack([np.ones(len(data)), data.a])
        between = values.get(f"(covariance of Intercept and a by {column})", 0)
        variances = (values.get(f"(variance of {term} by {column})", 0) for term in ("Intercept", "a"))
        sigma = np.diag(list(variances)) + between * (1 - np.eye(2))
        total = total + z @ sigma @ z.T * np.equal.outer(*[data[column].to_numpy()] * 2)
    return total


def assert_is_least(criterion, values, names):
    for name in names:
        up, down = (criterion({**values, name: values[name] + step}) - criterion(values) for step in (1e-3, -1e-3))
        assert up > 0 and down > 0 and abs(up - down) < 0.05 * (up + down), name


@pytest.mark.parametrize(
    ("random", "inference", "want"),
    [
        ((), "sandwich", [[0.315051893, 0.108194838], [0.27158368, 0.099473053]]),
        ({"person": ["1"], "word": ["1"]}, "auto", [[0.315316912, 0.122935045], [0.281283579, 0.094245928]]),
    ],
)
def test_people_by_words_agree_with_r(random, inference, want):
    data = TRIALS.rename(columns={"primed": "a", "fluency": "m", "liking": "y"})
    result = study(random, random, cluster=("person", "word")).estimate(data, inference=inference, checks=False)
    found = result.table.loc[["pnde", "tnie"]]
    np.testing.assert_allclose(found["estimate"], np.array(want)[:, 0], rtol=1e-4)
    np.testing.assert_allclose(found["std_error"], np.array(want)[:, 1], rtol=0.04)
    assert result.details.cluster_counts == {name: data[name].nunique() for name in ("person", "word")}
    assert result.details.degrees_of_freedom == min(result.details.cluster_counts.values()) - 1


@pytest.mark.parametrize("nested", [False, True])
def test_a_linear_model_has_the_least_restricted_deviance(nested):
    data = sample(nested)
    model = study({"g": ["1", "a"], "h": ["1"]}, BOTH).estimate(data, checks=False).models["m"]
    values, x = model.coefficients.to_dict(), np.column_stack([np.ones(len(data)), data.a])

    def fit(values):
        precision = np.linalg.inv(random_covariance(data, values) + values["(residual variance)"] * np.eye(len(data)))
        bread = np.linalg.inv(x.T @ precision @ x)
        beta = bread @ x.T @ precision @ data.m
        left = data.m - x @ beta
        return left @ precision @ left - np.linalg.slogdet(precision)[1] - np.linalg.slogdet(bread)[1], beta, bread

    assert_is_least(lambda values: fit(values)[0], values, [name for name in values if name.startswith("(")])
    np.testing.assert_allclose(model.coefficients[:2], fit(values)[1], rtol=1e-6)
    np.testing.assert_allclose(model.covariance.iloc[:2, :2], fit(values)[2], rtol=1e-6)


@pytest.mark.parametrize(("family", "nested"), [("logistic", False), ("poisson", False), ("poisson", True)])
@pytest.mark.sampled
def test_other_families_have_the_least_laplace_deviance(family, nested):
    data = sample(nested, family)
    random = {"g": ["1"], "h": ["1", "a"] if family == "poisson" and not nested else ["1"]}
    values = study(BOTH, random, family).estimate(data, checks=False).models["y"].coefficients.to_dict()

    def deviance(values):
        spreads, axes = np.linalg.eigh(random_covariance(data, values))
        z = axes[:, spreads > 1e-9] * np.sqrt(spreads[spreads > 1e-9])
        fixed, u = (values["Intercept"] + values["a"] * data.a + values["m"] * data.m).to_numpy(), np.zeros(z.shape[1])
        for _ in range(60):
            mean = special.expit(fixed + z @ u) if family == "logistic" else np.exp(fixed + z @ u)
            precision = z.T * (mean * (1 - mean * (family == "logistic"))) @ z + np.eye(len(u))
            step = np.linalg.solve(precision, z.T @ (data.y.to_numpy() - mean) - u)
            if np.abs(step).max() < 1e-12:
                break
            u += step / max(np.abs(z @ step).max(), 1)
        chances = (stats.bernoulli if family == "logistic" else stats.poisson).logpmf(data.y, mean)
        return u @ u + np.linalg.slogdet(precision)[1] - 2 * chances.sum()

    assert_is_least(deviance, values, values)


def test_the_covariance_of_two_slopes_counts_in_the_indirect_effect():
    data = sample()
    result = study({"g": ["1", "a"], "h": ["1"]}, {"g": ["1", "m"], "h": ["1"]}).estimate(data, checks=False)
    first, second = (result.models[name].coefficients for name in "my")
    between = second["(covariance of m and m's a)"]
    assert between == pytest.approx(0.25, abs=0.15)
    assert result.table.loc["tnie", "estimate"] == pytest.approx(first["a"] * second["m"] + between, rel=1e-5)


def test_terms_for_one_column_of_two_are_that_columns_model():
    data, random = sample(), {"h": ["1"]}
    alone = study(["1"], ["1"], cluster=["h"]).estimate(data, inference="delta", checks=False)
    pd.testing.assert_frame_equal(study(random, random).estimate(data, checks=False).table, alone.table)


def test_two_way_errors_are_those_of_statsmodels():
    data = sample()
    options = {"groups": data[["g", "h"]].to_numpy(), "use_correction": False}
    want = smf.ols("y ~ a + m", data).fit(cov_type="cluster", cov_kwds=options).bse
    plain, corrected = (study().estimate(data, inference=each, checks=False) for each in ("sandwich", "auto"))
    assert plain.table.loc["pnde", "std_error"] == pytest.approx(want["a"], rel=0.01)
    assert 1 < corrected.table.loc["pnde", "std_error"] / want["a"] < 1.2
    assert corrected.details.degrees_of_freedom <= plain.details.degrees_of_freedom == 7


@pytest.mark.parametrize("inference", ["auto", cm.Bootstrap(replicates=50, seed=1)])
@pytest.mark.parametrize("order", ["gh", "hg"])
def test_nested_columns_have_the_errors_of_the_outer(order, inference):
    data = sample(nested=True)
    both, outer = (study(cluster=each).estimate(data, inference=inference, checks=False) for each in (order, "h"))
    pd.testing.assert_frame_equal(both.table, outer.table)
    assert both.details.outer_cluster == "h"


def test_it_is_saved_and_opened(tmp_path):
    result = study(BOTH, BOTH).estimate(sample())
    result.save(tmp_path / "result.json")
    assert cm.Result.load(tmp_path / "result.json").study == result.study


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: study(cluster="ghi"), "one column, or two different ones"),
        (lambda: study(cluster="gg"), "one column, or two different ones"),
        (lambda: study(["1"]), r"must say which cluster column.*random=\{'g': \['1'\], 'h': \['1'\]\}"),
        (lambda: study(BOTH, cluster="g"), "has terms for 'h', but the design's cluster is 'g'"),
        (lambda: cm.Design(cluster=["g", "h"], strata="s"), "primary sampling units alone"),
        (lambda: study().estimate(sample(), inference="bootstrap"), "'g' and 'h' are crossed.*Use 'small_sample'"),
        (lambda: study(BOTH, BOTH).estimate(sample(True), inference="bootstrap"), "two cluster columns.*Use 'delta'"),
        (lambda: study(BOTH).estimate(sample()), "`random` terms to every model or to none"),
        (lambda: study().estimate(sample().assign(h=1)), "'h' has one value"),
        (lambda: study(BOTH, BOTH).estimate(sample().assign(h=lambda d: d.g + 1)), "make the same clusters"),
        (lambda: study(BOTH, BOTH).estimate(sample().assign(g=range(360))), "has a single row"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(cm.CausalMedError, match=message):
        call()
