"""The default inference, against the textbook's matrices and against draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import causalmed as cm
from causalmed.inference.intervals import Skew
from causalmed.inference.skew import skewed_limits

FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


def sample(rows, clusters=8, seed=0):
    rng = np.random.default_rng(seed)
    g = np.append(np.arange(clusters), rng.choice(clusters, rows - clusters, p=rng.dirichlet(np.full(clusters, 8))))
    c, a = rng.normal(size=rows), rng.integers(2, size=rows)
    m = rng.normal(0.7 * a + 0.3 * c + rng.normal(0, 0.3, clusters)[g])
    y = rng.normal(0.2 * a + 0.4 * m + 0.3 * c + rng.normal(0, 0.3, clusters)[g])
    return pd.DataFrame({"g": g, "c": c, "a": a, "m": m, "y": y, "w": rng.uniform(0.5, 2, rows)})


def study(family="linear", **design):
    outcome = cm.Outcome("y", family=family, interaction=False)
    return cm.Study(cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), outcome, design=design or None)


def bell_mccaffrey(x, y, groups, column):
    """A coefficient's CR2 error and degrees of freedom, from the whole hat matrix."""
    bread = np.linalg.inv(x.T @ x)
    residualiser = np.eye(len(x)) - x @ bread @ x.T
    weights = np.zeros((len(x), groups.max() + 1))
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        values, vectors = np.linalg.eigh(residualiser[np.ix_(own, own)])
        kept = vectors[:, values > 1e-8]
        weights[own, group] = kept / np.sqrt(values[values > 1e-8]) @ kept.T @ x[own] @ bread[column]
    spread = np.linalg.eigvalsh(weights.T @ residualiser @ weights)
    return np.linalg.norm(y @ residualiser @ weights), spread.sum() ** 2 / np.sum(spread**2)


@pytest.mark.parametrize(("rows", "clusters"), [(25, None), (90, 8), (45, 20)])
def test_a_direct_effect_has_bell_and_mccaffreys_error_and_limits(rows, clusters):
    data = sample(rows, clusters or 8)
    result = study(**{"cluster": "g"} if clusters else {}).estimate(data, checks=False)
    x = np.column_stack([np.ones(rows), data[["a", "m", "c"]]])
    error, freedom = bell_mccaffrey(x, data.y.to_numpy(), data.g.to_numpy() if clusters else np.arange(rows), 1)
    found = result.table.loc["pnde"]
    assert result.details.inference == "small_sample"
    assert found.std_error == pytest.approx(error, rel=1e-6)
    assert [found.conf_low, found.conf_high] == pytest.approx(stats.t.interval(0.95, freedom, found.estimate, error))
    if clusters:
        assert result.models["y"].summary().loc["a"].tolist() == pytest.approx(found[FIGURES].tolist(), rel=1e-5)


def test_a_term_for_each_cluster_leaves_the_correction_defined():
    data = sample(90).assign(site=lambda d: d.g.astype(str))
    nodes = cm.confounders("c", "site"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y", interaction=False)
    result = cm.Study(*nodes[0], *nodes[1:], design={"cluster": "g"}).estimate(data, checks=False)
    x = np.column_stack([data[["a", "m", "c"]], np.eye(8)[data.g]])
    error, freedom = bell_mccaffrey(x, data.y.to_numpy(), data.g.to_numpy(), 0)
    found = result.table.loc["pnde"]
    assert found.conf_high - found.estimate == pytest.approx(stats.t.ppf(0.975, freedom) * error, rel=1e-6)


def test_weighted_rows_have_hc2_errors():
    data = sample(40)
    want = smf.wls("y ~ a + m + c", data, weights=data.w).fit(cov_type="HC2").bse["a"]
    assert study(weights="w").estimate(data, checks=False).table.loc["pnde", "std_error"] == pytest.approx(want)


def test_a_logistic_model_has_the_leverages_of_its_last_iteration():
    data = sample(80).assign(y=lambda d: (d.y > 0.3).astype(int), row=np.arange(80))
    fit = smf.logit("y ~ a + m + c", data).fit(disp=False)
    risk, x = fit.predict(), fit.model.exog
    leverage = risk * (1 - risk) * np.einsum("ij,jk,ik->i", x, fit.cov_params(), x)
    influence = x @ fit.cov_params().to_numpy() * ((data.y.to_numpy() - risk) / np.sqrt(1 - leverage))[:, None]
    model = study("logistic", cluster="row").estimate(data, checks=False).models["y"].summary()
    assert model.loc[fit.params.index, "std_error"].tolist() == pytest.approx(
        np.linalg.norm(influence, axis=0), rel=1e-5
    )


@pytest.mark.parametrize("inference", ["auto", "sandwich"])
def test_a_linear_models_coefficients_have_the_limits_of_least_squares(inference):
    data = sample(20)
    found = study().estimate(data, inference=inference, checks=False).models["y"].summary()
    want = smf.ols("y ~ a + m + c", data).fit()
    found = found.loc[want.params.index]
    np.testing.assert_allclose(found[["conf_low", "conf_high"]], want.conf_int(), rtol=1e-6)
    np.testing.assert_allclose(found["p_value"], want.pvalues, rtol=1e-6)


@pytest.mark.parametrize("rows", [60, 3000])
def test_an_indirect_effect_has_the_quantiles_of_a_product(rows):
    data = sample(rows).assign(y=lambda d: d.y - 0.35 * d.m * (rows > 60))
    result = study().estimate(data, checks=False)
    first, second = (smf.ols(each, data).fit(cov_type="HC2") for each in ("m ~ a + c", "y ~ a + m + c"))
    rng, freedom = np.random.default_rng(1), result.details.degrees_of_freedom
    x, y = rng.normal(size=(2, 10**6)) / np.sqrt(rng.chisquare(freedom, 10**6) / freedom)
    draws = (first.params["a"] + first.bse["a"] * x) * (second.params["m"] + second.bse["m"] * y)
    found = result.table.loc["tnie"]
    limits = np.quantile(draws, [0.025, 0.975])
    assert [found.conf_low, found.conf_high] == pytest.approx(limits, abs=0.1 * found.std_error)
    assert found.conf_high - found.estimate > 1.01 * (found.estimate - found.conf_low)


@pytest.mark.parametrize("freedom", [1.5, 6, 1000])
@pytest.mark.parametrize(("a", "b"), [(2.2, 2.5), (0.3, -1), (-4, 2), (0.01, 0.02)])
@pytest.mark.sampled
def test_the_integral_agrees_with_draws(a, b, freedom):
    rng, error = np.random.default_rng(2), np.hypot(a, b)
    x, y = rng.normal(size=(2, 400_000)) / np.sqrt(rng.chisquare(freedom, 400_000) / freedom)
    draws = (a + x) * (b + y)
    skew = Skew(*np.array([[max(abs(a), abs(b))], [min(abs(a), abs(b))], [np.sign(a * b)]]) / error)
    low, high, p_value = skewed_limits(np.array([a * b]), np.array([error]), 0.95, np.array([freedom]), skew)
    assert [np.mean(draws < low), np.mean(draws > high)] == pytest.approx([0.025, 0.025], abs=0.0015)
    assert p_value[0] == pytest.approx(2 * min(np.mean(draws < 0), np.mean(draws > 0)), rel=0.05)


@pytest.mark.parametrize("design", [{}, {"cluster": "g", "weights": "w"}])
@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_an_interval_reaches_the_null_at_the_level_of_its_p_value(design, family):
    data = sample(90, 12).assign(y=lambda d: d.y if family == "linear" else (d.y > 0.3).astype(int))
    declared = study(family, **design)
    result = declared.estimate(data, checks=False)
    for effect in ("tnie", "te"):
        level = 1 - result.table.loc[effect, "p_value"]
        again = declared.estimate(data, checks=False, level=level).table.loc[effect]
        assert again.conf_low == pytest.approx(float(result.details.forms[effect] == "ratio"), abs=1e-6)


def test_it_tends_to_the_sandwich():
    data = sample(50_000)
    ours, plain = (study().estimate(data, inference=each, checks=False).table for each in ("auto", "sandwich"))
    for column in ("conf_low", "conf_high"):
        assert ((ours[column] - plain[column]).abs() <= 0.05 * plain["std_error"]).all()


def test_a_rare_exposure_has_few_degrees_of_freedom_in_a_large_sample():
    data = sample(20_000).assign(a=lambda d: (d.index < 5).astype(int))
    assert study().estimate(data, checks=False).details.degrees_of_freedom == pytest.approx(4, abs=0.05)


def test_ten_exposed_rows_are_too_few_only_for_the_plain_sandwich():
    data = sample(300).assign(a=lambda d: (d.index < 10).astype(int))
    assert not any("Only 10 rows" in text for text in study().estimate(data, checks=False).warnings)
    with pytest.warns(cm.CausalMedWarning, match="Only 10 rows have a = 1"):
        study().estimate(data, inference="sandwich", checks=False)


def test_contrasts_and_tests_take_the_rows_degrees_of_freedom(tmp_path):
    study(cluster="g").estimate(sample(90), checks=False).save(tmp_path / "result.json")
    result = cm.Result.load(tmp_path / "result.json")
    assert result.test("pnde")["p_value"] == pytest.approx(result.table.loc["pnde", "p_value"])
    found = result.contrast("pnde", "tnie")
    assert (found.conf_high - found.estimate) / found.std_error > stats.t.ppf(0.975, 7)


@pytest.mark.parametrize("inference", ["auto", "sandwich", cm.Bootstrap(replicates=200, seed=1)])
def test_a_few_exposed_clusters_are_named_and_not_kept(inference):
    data = sample(400, 40).assign(a=lambda d: d.g.isin([3, 7]).astype(int), g=lambda d: "class " + d.g.astype(str))
    with pytest.warns(cm.CausalMedWarning) as seen:
        result = study(cluster="g").estimate(data, inference=inference, checks=False)
    (text,) = [str(each.message) for each in seen if "Only 2 of the 40 clusters of g have a = 1" in str(each.message)]
    assert "'class 3' and 'class 7'" in text
    assert "class 3" not in str(result.warnings)


def test_a_cluster_with_most_of_the_leverage_is_named():
    data = sample(400, 40).assign(m=lambda d: d.m * np.where(d.g == 5, 30, 1))
    with pytest.warns(cm.CausalMedWarning, match=r"One cluster of g has \d+% of the leverage.*The cluster is 5\."):
        study(cluster="g").estimate(data.assign(m=data.m + 20 * data.a * (data.g != 5)), checks=False)


def test_ten_clusters_raise_no_warning_unless_the_plain_sandwich_is_asked_for():
    data = sample(200, 10)
    assert not study(cluster="g").estimate(data, checks=False).warnings
    with pytest.warns(cm.CausalMedWarning, match="only 10 clusters of g.*inference='small_sample'"):
        study(cluster="g").estimate(data, inference="sandwich", checks=False)


@pytest.mark.parametrize("approach", ["weighting", "natural_effect", "iorw"])
def test_a_product_that_is_in_the_rows_is_skewed_as_that_of_two_coefficients_is(approach):
    data = sample(150, seed=3)
    rows = [study().estimate(data, approach=each, checks=False).table.loc["tnie"] for each in (approach, "regression")]
    found, want = ((row.conf_high + row.conf_low - 2 * row.estimate) / row.std_error for row in rows)
    assert found == pytest.approx(want, rel=0.3)


def test_a_horizons_limits_are_the_same_among_others(cohort):
    outcome = cm.Outcome("months", family="coxph", event="died")
    declared = cm.Study(cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker"), outcome)
    alone, several = (declared.estimate(cohort[:200], horizon=each, checks=False).table for each in (30, [10, 30]))
    np.testing.assert_allclose(several.loc[(30, "tnie")], alone.loc["tnie"], rtol=1e-4)


def test_the_order_of_the_rows_does_not_matter():
    data = sample(300).assign(y=lambda d: (d.y > 0.3).astype(int))
    first, second = (study("logistic").estimate(each, checks=False).table for each in (data, data.sort_values("c")))
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)
