"""Told how strong a confounder is, the analysis without it gives the effects of the analysis with it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy.special import expit

import causalmed as cm

C, A, M = cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m", family="linear")
Y = cm.Outcome("y", family="linear", interaction=False)
U = cm.Confounder("u")


@cache
def table(rows=600):
    """c and u are equally strong. The other columns are further mediators and outcomes."""
    rng = np.random.default_rng(4)
    c, u, spare = rng.normal(size=(3, rows))
    both = c + u
    a = rng.binomial(1, expit(0.4 * both))
    m = rng.normal(0.6 * a + 0.5 * both)
    eta = 0.2 * a + 0.4 * m + 0.5 * both
    second = rng.normal(0.4 * a + 0.7 * m - 0.4 * both)
    time, end = rng.exponential(np.exp(-0.6 * eta)), rng.exponential(2, rows)
    columns = {
        "y": rng.normal(eta),
        "second": second,
        "y2": rng.normal(eta + 0.3 * second),
        "binary": rng.binomial(1, expit(eta - 1)),
        "count": rng.poisson(np.exp(0.4 * eta)),
        "grade": np.digitize(eta + rng.logistic(size=rows), [-0.5, 1]),
        "time": np.minimum(time, end),
        "died": 1 * (time < end),
        "kind": np.array(list("pqr"))[np.digitize(m, [-0.3, 0.8])],
        "site": np.array(list("nse"))[np.digitize(c, [-0.5, 0.5])],
        "weight": rng.uniform(0.3, 3, rows),
    }
    return pd.DataFrame({"c": c, "u": u, "spare": spare, "a": a, "m": m, **columns})


def partial(data, name, given, other="u", weights=None):
    weights = np.ones(len(data)) if weights is None else weights
    residuals = [smf.wls(f"{each} ~ {given}", data, weights=weights).fit().resid for each in (name, other)]
    covariance = np.cov(residuals, aweights=weights)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def strength_of_u(data, outcome="y", **more):
    pairs = {"exposure": ("a", "c"), "mediator": ("m", "a + c"), "outcome": (outcome, "a + m + c")}
    return {role: partial(data, *pair, **more) for role, pair in pairs.items()}


def estimate(*nodes, data=None, design=None, edges=None, **options):
    study = cm.Study(*nodes, design=design, edges=edges)
    return study.estimate(table() if data is None else data, **{"checks": False, "inference": "none", **options})


def assert_same_effects(found, adjusted, column="estimate"):
    effects = found.table.index.unique("effect")
    np.testing.assert_allclose(found.table[column], adjusted.table.loc[effects, column], rtol=1e-6, atol=1e-10)


@pytest.fixture(scope="module")
def result():
    return estimate(C, A, M, Y, inference="delta")


def test_linear_models_are_adjusted_exactly_and_so_are_their_errors(result):
    found = result.omitted_confounder(**strength_of_u(table()))
    adjusted = estimate(C, U, A, M, Y, inference="delta")
    assert found.table.index.names == ["effect", "r_exposure", "r_mediator", "r_outcome"]
    assert found.table.columns.equals(result.table.columns)
    assert_same_effects(found, adjusted)
    assert_same_effects(found, adjusted, "std_error")


def test_weights_formulas_and_drawn_edges_are_kept():
    data, design = table(), {"weights": "weight"}
    nodes = (C, cm.Unmeasured("h", affects=["c", "a"]), A, M.replace(formula="a + c"), Y)
    edges = "c -> a -> m -> y; c -> m; c -> y; a -> y; c <-> a"
    without = estimate(*nodes, design=design, edges=edges, formulas={"y": "a + m + c"})
    found = without.omitted_confounder(**strength_of_u(data, weights=data["weight"]))
    assert_same_effects(found, estimate(C, U, A, M, Y, design=design))


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.sampled
def test_each_of_several_mediators_has_its_own_correlation(parallel):
    data, group = table(), "both" if parallel else None
    nodes = (A, M.replace(group=group), cm.Mediator("second", group=group), Y.replace(name="y2"))
    found = estimate(C, *nodes).omitted_confounder(
        exposure=partial(data, "a", "c"),
        mediator={
            "m": partial(data, "m", "a + c"),
            "second": partial(data, "second", "a + c" if parallel else "a + c + m"),
        },
        outcome=partial(data, "y2", "a + c + m + second"),
    )
    assert found.table.index.names == ["effect", "r_exposure", "r_m", "r_second", "r_outcome"]
    assert_same_effects(found, estimate(C, U, *nodes))


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        (cm.Outcome("binary", family="logistic"), {"scale": "additive"}),
        (cm.Outcome("binary", family="logistic"), {"scale": "additive", "approach": "weighting"}),
        (cm.Outcome("count", family="poisson"), {"scale": "additive"}),
        (cm.Outcome("grade", family="ordinal", at_least=2), {"scale": "additive"}),
        (cm.Outcome("time", family="coxph", event="died"), {"horizon": 1, "scale": "additive"}),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
@pytest.mark.sampled
def test_other_families_lose_most_of_the_bias(outcome, options):
    data, outcome = table(5000), outcome.replace(interaction=False)
    without, adjusted = (estimate(C, *u, A, M, outcome, data=data, **options) for u in ([], [U]))
    if outcome.event is None:
        strength = strength_of_u(data, outcome.name)
    else:
        ranked = data.sort_values("time")
        scores = ranked["died"] - np.cumsum(ranked["died"] / np.arange(len(data), 0, -1))
        strength = strength_of_u(data.assign(score=scores), "score")
    found = without.omitted_confounder(**strength, effects=["pnde", "tnie"]).table["estimate"].to_numpy()
    biased, right = (each.table.loc[["pnde", "tnie"], "estimate"].to_numpy() for each in (without, adjusted))
    assert np.abs(found - right).max() < 0.15 * np.abs(biased - right).max()


def test_a_total_effect_alone_is_confounded_through_the_exposure():
    data = table()
    found = estimate(C, A, Y).omitted_confounder(exposure=partial(data, "a", "c"), outcome=partial(data, "y", "a + c"))
    assert_same_effects(found, estimate(C, U, A, Y))
    assert "partial correlations of" in found.interpretation and "with a and y" in found.interpretation


def test_after_dropout_each_correlation_is_among_those_who_were_seen():
    data = table(5000).assign(y=lambda t: t["y"].mask(t["m"] + t["spare"] > 1.5))
    strength = strength_of_u(table(5000)) | {"outcome": partial(data.dropna(), "y", "a + m + c")}
    without, adjusted = (estimate(C, *u, A, M, Y, data=data, missing="dropout") for u in ([], [U]))
    found, right = without.omitted_confounder(**strength).table["estimate"], adjusted.table.loc["tnie", "estimate"]
    assert found["tnie"].item() == pytest.approx(right, abs=0.1 * (without.table.loc["tnie", "estimate"] - right))


@pytest.mark.parametrize("variation", ["within", "between"])
def test_in_clusters_the_correlations_are_those_of_the_variation(variation):
    data = table().assign(id=lambda t: t.index // 6)
    means = data[["a", "c", "m", "y", "u"]].groupby(data["id"]).transform("mean")
    if variation == "between":
        data = data.assign(a=means["a"], u=means["u"])
    part = means if variation == "between" else data[means.columns] - means
    nodes, how = (A.replace(family="linear", active=1, reference=0), M, Y), {"design": {"cluster": "id"}}
    without, adjusted = (estimate(C, *u, *nodes, data=data, variation=variation, **how) for u in ([], [U]))
    assert_same_effects(without.omitted_confounder(**strength_of_u(part)), adjusted)


@pytest.mark.slow
def test_a_matrix_of_moments_gives_what_its_rows_give():
    data, nodes = table()[["c", "a", "m", "y"]], (C, A.replace(family="linear", active=1, reference=0), M, Y)
    moments = cm.Moments(data.cov(), n=len(data))
    by_rows, by_moments = (
        estimate(*nodes, data=each).omitted_confounder(benchmark="c", times=1) for each in (data, moments)
    )
    np.testing.assert_allclose(by_moments.table["estimate"], by_rows.table["estimate"])


def test_several_outcomes_each_get_their_own_confounder(tmp_path):
    result = estimate(C, A, M, Y, Y.replace(name="y2"))
    found = result.omitted_confounder()
    assert found.table.index.names[:2] == found.robustness.index.names == ["effect", "outcome"]
    pd.testing.assert_frame_equal(
        found.table.xs("y2", level="outcome"), result.part(outcome="y2").omitted_confounder().table
    )
    result.save(tmp_path / "result.json")
    pd.testing.assert_frame_equal(cm.Result.load(tmp_path / "result.json").e_values().table, result.e_values().table)


@pytest.mark.slow
def test_a_benchmark_stands_for_a_confounder_just_like_it():
    data = table(8000)
    without, adjusted = (estimate(C, *u, A, M, Y, data=data) for u in ([], [U]))
    found = without.omitted_confounder(benchmark="c", times=1).table["estimate"]
    bias = (without.table - adjusted.table).loc["tnie", "estimate"]
    assert found["tnie"].item() == pytest.approx(adjusted.table.loc["tnie", "estimate"], abs=0.1 * bias)


def test_a_benchmark_explains_so_many_times_as_much_of_the_exposure():
    """Cinelli and Hazlett's bound: R² is k times the benchmark's f²."""
    found = estimate(C, cm.Confounder("spare"), A, M, Y).omitted_confounder(benchmark=["c", "spare"], times=[1, 2])
    r = partial(table(), "a", "spare", other="c")
    stated = found.table.xs(("tnie", "c")).index.get_level_values("r_exposure")
    np.testing.assert_allclose(stated, np.sqrt(np.array([1, 2]) * r**2 / (1 - r**2)), atol=5e-4)
    assert found.interpretation.startswith("A confounder twice as strong as c would leave a")


def test_a_category_is_a_benchmark_of_the_size_of_its_dummy():
    data = table().assign(c=lambda t: 1 * (t["c"] > 0))
    coded, named = (
        estimate(C, A, M, Y, data=each).omitted_confounder(benchmark="c", times=2).table["estimate"]
        for each in (data, data.assign(c=data["c"].map({0: "z", 1: "b"})))
    )
    np.testing.assert_allclose(coded, named, rtol=1e-8)
    sites = estimate(cm.Confounder("site"), A, M, Y)
    found = sites.omitted_confounder(benchmark="site", times=1).table["estimate"]
    assert 0 < found["tnie"].item() < 0.9 * sites.table.loc["tnie", "estimate"]


def test_a_benchmark_whose_signs_do_less_harm_is_also_reversed():
    data = table().assign(y=lambda t: t["y"] - 0.7 * t["c"])
    found = estimate(C, A, M, Y, data=data).omitted_confounder(benchmark="c", times=1)
    assert "With the opposite effect on y, it would leave" in found.interpretation


def test_the_robustness_value_is_cinelli_and_hazletts_for_the_mediators_coefficient(result):
    fit = smf.ols("y ~ a + m + c", table()).fit()
    f = fit.tvalues["m"] / np.sqrt(fit.df_resid)
    value, of_interval = result.omitted_confounder().robustness.loc["tnie"].iloc[1:]
    assert value**2 == pytest.approx((np.sqrt(f**4 + 4 * f**2) - f**2) / 2, abs=3e-4)
    at_the_limit = result.omitted_confounder(mediator=of_interval, outcome=of_interval).table
    assert at_the_limit.loc["tnie", "conf_low"].item() == pytest.approx(0, abs=1e-3)


def test_subgroups_and_imputations_each_get_the_stated_strength():
    data, groups = table().assign(g=lambda t: 1 * (t["spare"] > 0)), cm.Confounder("g")
    tables = [data, data.assign(c=data["c"] + 0.1 * data["spare"])]
    found = estimate(C, groups, A, M, Y, data=tables, by="g").omitted_confounder(exposure=0.2, effects="tnie")
    alone = [estimate(C, A, M, Y, data=each.query("g == 1")) for each in tables]
    expected = [
        each.omitted_confounder(exposure=0.2, effects="tnie").table.loc["tnie", "estimate"].item() for each in alone
    ]
    assert found.table.xs(("tnie", 1))["estimate"].item() == pytest.approx(np.mean(expected), rel=1e-8)


@pytest.mark.parametrize(
    "nodes",
    [
        (cm.Exposure("site", reference="n"), M, Y),
        (A, cm.Mediator("kind"), Y),
        (A, cm.Mediator("second"), cm.Outcome("kind", family="multinomial")),
    ],
    ids=["exposure", "mediator", "outcome"],
)
@pytest.mark.sampled
def test_unordered_categories_do_not_depend_on_their_order(nodes):
    found = []
    for order in (str.lower, lambda text: text.replace("p", "z").replace("e", "x")):
        data = table().assign(kind=lambda t, f=order: t["kind"].map(f), site=lambda t, f=order: t["site"].map(f))
        result = estimate(cm.Confounder("spare"), *nodes, data=data, scale="additive")
        found.append(np.sort(result.omitted_confounder(exposure=0.1, effects="tnie").table["estimate"]))
    np.testing.assert_allclose(*found, atol=2e-3)
    assert np.abs(found[0] - np.sort(result.table.query("effect == 'tnie'")["estimate"])).max() > 0.01


def test_the_plot_marks_the_benchmarks_and_the_line_of_no_effect(result):
    found = result.omitted_confounder(benchmark="c", times=[1, 2])
    ax = found.plot(Figure().subplots())
    assert {text.get_text().partition(":")[0] for text in ax.texts} >= {"1× c", "2× c"}
    value = found.robustness.loc["tnie", "robustness_value"]
    x, y = ax.collections[1].get_paths()[0].vertices.T
    assert np.interp(value, np.sort(x), y[np.argsort(x)]) == pytest.approx(value, abs=0.01)


def test_a_strength_that_cannot_exist_is_refused_with_the_largest_that_can(result):
    with pytest.raises(cm.OptionError, match="No confounder can be 50 times as strong as 'c'") as refusal:
        result.omitted_confounder(benchmark="c", times=50)
    most = float(str(refusal.value).rpartition(" ")[2].rstrip("."))
    strongest = result.omitted_confounder(benchmark="c", times=most).table
    assert strongest.index.get_level_values("r_outcome")[0] > 0.95

    parallel = estimate(C, A, *cm.parallel("m", "second"), Y)
    largest = np.sqrt((1 - partial(table(), "m", "a + c", other="second")) / 2)
    with pytest.raises(cm.OptionError, match=rf"largest that can exist are {int(1000 * largest) / 1000} with m, -"):
        parallel.omitted_confounder(mediator={"m": 0.7, "second": -0.7})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"outcome": 1}, "between -1 and 1"),
        ({"benchmark": "m"}, "'m' is not a confounder"),
        ({"benchmark": "c", "mediator": 0.2}, "gives all the correlations"),
        ({"times": 2}, "Name one as the `benchmark`"),
        ({"benchmark": "c", "times": -1}, "each above 0"),
        ({"mediator": {"c": 0.2}}, "'c', which is no mediator"),
        ({"mediator": np.arange(20) / 20, "outcome": np.arange(20) / 20}, "400 confounders"),
    ],
)
def test_faulty_arguments_are_refused(result, arguments, words):
    with pytest.raises(cm.OptionError, match=words):
        result.omitted_confounder(**arguments)


def test_a_total_disparity_is_no_causal_effect():
    result = estimate(C, A, M, Y, estimand="disparity")
    assert result.e_values().table.index.tolist() == ["rd", "sd"]
    with pytest.raises(cm.OptionError, match="total disparity has no E-value"):
        result.e_values(effects="te")
    with pytest.raises(cm.OptionError, match="does not assume that the exposure is unconfounded"):
        result.omitted_confounder(exposure=0.2)
    found = result.omitted_confounder(benchmark="c", times=1).table["estimate"]
    assert found["te"].item() == pytest.approx(result.table.loc["te", "estimate"])
