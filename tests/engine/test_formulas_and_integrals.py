"""Counterfactual means against a slow, plain computation with statsmodels and brute-force sums."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulaic.transforms import TRANSFORMS
from scipy import stats

import causalmed as cm
from causalmed.models.formulas.expressions import Expression
from tests.worlds import World, assert_recovers


def study(mediator, outcome, *others):
    return cm.Study(*cm.confounders("age", "site"), cm.Exposure("treated"), *others, mediator, outcome)


def mean_over_marker(data, mediator, outcome, i, j):
    z = np.linspace(-6, 6, 241)
    rows = data.loc[data.index.repeat(len(z))].reset_index(drop=True)
    marker = mediator.predict(rows.assign(treated=j)) + np.tile(z, len(data)) * np.sqrt(mediator.scale)
    return np.average(
        outcome.predict(rows.assign(treated=i, marker=marker)), weights=np.tile(np.exp(-z * z / 2), len(data))
    )


@pytest.mark.parametrize(
    ("ours", "theirs", "tolerance"),
    [
        (
            "treated * marker + I(marker^2) + log(age) + site",
            "treated * marker + I(marker**2) + np.log(age) + site",
            1e-6,
        ),
        ("treated * marker * site + poly(age, 2)", "treated * marker * site + age + I(age**2)", 1e-6),
        ("treated * center(marker) + scale(age) + site", "treated * marker + age + site", 1e-6),
        (
            "treated + I(treated * marker * age) + marker + age + site",
            "treated + treated:marker:age + marker + age + site",
            1e-6,
        ),
        (
            "treated * cr(marker, df=3) + age + site",
            "treated * cr(marker, df=3, constraints='center') + age + site",
            1e-5,
        ),
        ("treated + marker + abs(marker - 2) + age + site", "treated + marker + abs(marker - 2) + age + site", 1e-4),
        ("treated * I(marker > 2) + age + site", "treated * I(marker > 2) + age + site", 5e-4),
    ],
)
@pytest.mark.sampled
def test_a_formula_is_recomputed_on_counterfactual_rows(cohort, ours, theirs, tolerance):
    """The tolerance is the plain grid's own error, which is larger where the integrand has a kink or a jump."""
    data = cohort.iloc[:400]
    declared = study(cm.Mediator("marker", formula="treated * age + site"), cm.Outcome("improved", formula=ours))
    means = declared.estimate(data, inference="none", checks=False).means["estimate"]
    mediator = smf.ols("marker ~ treated * age + site", data).fit()
    outcome = smf.glm(f"improved ~ {theirs}", data, family=sm.families.Binomial()).fit()
    assert means["y10"] == pytest.approx(mean_over_marker(data, mediator, outcome, 1, 0), abs=tolerance)
    held = outcome.predict(data.assign(treated=0, marker=data["marker"].mean())).mean()
    assert means["y0m"] == pytest.approx(held, abs=1e-7)


def test_a_jump_in_the_outcome_model_still_gives_the_mediators_uncertainty(cohort):
    declared = study(cm.Mediator("marker"), cm.Outcome("score", formula="treated + I(marker > 2) + age + site"))
    options = {"at": {"age": 50, "site": "north"}, "checks": False}
    linear = declared.estimate(cohort, **options).table["std_error"]
    resampled = declared.estimate(cohort, inference=cm.Bootstrap(replicates=600, seed=1), **options).table["std_error"]
    assert linear["tnie"] == pytest.approx(resampled["tnie"], rel=0.1)


@pytest.mark.parametrize("offset", ["log(months)", "log_months"])
def test_an_offset_is_kept_in_fits_and_predictions(cohort, offset):
    data = cohort.assign(log_months=np.log(cohort["months"]))
    declared = study(cm.Mediator("adherent", control=1), cm.Outcome("admissions", family="poisson", offset=offset))
    formula = "admissions ~ treated * adherent + age + site"
    fit = smf.glm(formula, data, family=sm.families.Poisson(), offset=data["log_months"]).fit()
    expected = fit.predict(data.assign(treated=1, adherent=1), offset=data["log_months"]).mean()
    assert declared.estimate(data, checks=False).means.loc["y1m", "estimate"] == pytest.approx(expected)


def test_a_marginal_draw_of_a_continuous_mediator_matches_the_sum_over_all_pairs(cohort):
    declared = study(cm.Mediator("marker"), cm.Outcome("admissions", family="poisson"))
    design = cm.Design(weights="weight")
    result = declared.replace(design=design).estimate(
        cohort, approach="gformula", draw="marginal", inference="none", checks=False
    )
    w = cohort["weight"] / cohort["weight"].mean()
    mediator = smf.wls("marker ~ treated + age + site", cohort, weights=w).fit()
    outcome = smf.glm(
        "admissions ~ treated * marker + age + site", cohort, family=sm.families.Poisson(), var_weights=w
    ).fit()
    slope = outcome.params["marker"] + outcome.params["treated:marker"]
    drawn = np.exp(slope * mediator.predict(cohort.assign(treated=0)) + slope**2 * mediator.scale / 2)
    expected = np.average(outcome.predict(cohort.assign(treated=1, marker=0)), weights=w) * np.average(drawn, weights=w)
    assert result.means.loc["y10", "estimate"] == pytest.approx(expected, rel=1e-4)


def test_sobol_points_agree_with_the_grid_within_their_reported_error(cohort, monkeypatch):
    declared = cm.Study(
        *cm.confounders("age", "site"),
        cm.Exposure("treated"),
        cm.PostConfounder("stress"),
        cm.Mediator("adherent"),
        cm.Mediator("marker"),
        cm.Outcome("improved"),
    )
    grid = declared.estimate(cohort, checks=False)
    monkeypatch.setattr("causalmed.engine.integration.tuning._LARGEST_GRID", 0)
    sobol = declared.estimate(cohort, checks=False)
    assert grid.details.integration_error is None
    assert sobol.details.integration_error < 1e-4
    np.testing.assert_allclose(
        sobol.means["estimate"], grid.means["estimate"], atol=4 * sobol.details.integration_error
    )
    np.testing.assert_allclose(sobol.table["std_error"][:6], grid.table["std_error"][:6], rtol=0.002)


def test_a_gamma_mediator_uses_its_maximum_likelihood_shape(cohort):
    declared = study(cm.Mediator("score", family="gamma"), cm.Outcome("improved", interaction=False))
    result = declared.estimate(cohort, inference="none", checks=False)
    mean = smf.glm("score ~ treated + age + site", cohort, family=sm.families.Gamma(sm.families.links.Log())).fit().mu
    shape = result.models["score"].dispersion["shape"]
    likelihood = [
        stats.gamma.logpdf(cohort["score"], k, scale=mean / k).sum() for k in shape * np.array([0.999, 1, 1.001])
    ]
    assert np.argmax(likelihood) == 1


@pytest.mark.parametrize(
    "formula", ["age + treated + treated:marker", "0 + treated + marker + age", "marker + treated:site"]
)
def test_a_formula_spans_what_statsmodels_does(cohort, formula):
    result = study(cm.Mediator("marker", control=2), cm.Outcome("score", formula=formula)).estimate(
        cohort, checks=False
    )
    fit = smf.ols(f"score ~ {formula}", cohort).fit()
    assert len(result.models["score"].coefficients) == len(fit.params)
    assert result.means.loc["y0m", "estimate"] == pytest.approx(fit.predict(cohort.assign(treated=0, marker=2)).mean())


@pytest.mark.parametrize("approach", ["iorw", "natural_effect"])
def test_a_model_without_the_mediator_keeps_the_declared_modifiers(approach):
    rng = np.random.default_rng(1)
    g, a = rng.integers(0, 2, (2, 20_000))
    m = a * (0.2 + 0.6 * g) + rng.normal(size=20_000)
    data = pd.DataFrame({"g": g, "a": a, "m": m, "y": a * (1 + 2 * g) + m + rng.normal(size=20_000)})
    nodes = cm.Confounder("g"), cm.Exposure("a"), cm.Mediator("m", formula="a * g")
    result = cm.Study(*nodes, cm.Outcome("y", formula="a * g + m")).estimate(
        data, approach=approach, at={"g": 1}, checks=False
    )
    assert_recovers(result, {"pnde": 3, "tnie": 0.8, "te": 3.8})


def test_a_natural_effect_model_keeps_the_exposures_curve():
    rng = np.random.default_rng(1)
    dose = rng.normal(size=5000)
    m = dose + rng.normal(size=5000)
    data = pd.DataFrame({"a dose": dose, "m": m, "y": dose**2 + m + rng.normal(size=5000)})
    outcome = cm.Outcome("y", formula="`a dose` + I(`a dose`^2) + m")
    declared = cm.Study(cm.Exposure("a dose", active=2, reference=0), cm.Mediator("m"), outcome)
    assert_recovers(declared.estimate(data, approach="natural_effect", checks=False), {"pnde": 4, "tnie": 2, "te": 6})


@pytest.mark.parametrize("family", ["gamma", "poisson", "quasipoisson", "negbin"])
def test_a_closed_form_under_a_log_link_equals_the_sum(family):
    world = World("poisson", (family,))
    closed = world.study().estimate(world.data(300), inference="none", checks=False)
    summed = world.study().replace(cm.Outcome("y", family="poisson", formula="c + z + a * I(m0)"))
    np.testing.assert_allclose(
        closed.means["estimate"],
        summed.estimate(world.data(300), inference="none", checks=False).means["estimate"],
        rtol=1e-6,
    )


def test_an_infinite_mean_is_refused():
    rng = np.random.default_rng(1)
    a = rng.integers(0, 2, 2000)
    m = rng.exponential(1 + a)
    data = pd.DataFrame({"a": a, "m": m, "y": np.exp(0.7 * m) * rng.gamma(9, 1 / 9, 2000)})
    with pytest.raises(cm.FitError, match="long tail"):
        cm.Study(cm.Exposure("a"), cm.Mediator("m", family="gamma"), cm.Outcome("y", family="gamma")).estimate(data)


@pytest.mark.parametrize("settings", ["df=2", "df=8", "knots=[40, 60]", "df=4, lower_bound=30, upper_bound=70"])
def test_a_natural_spline_is_formulaics_within_its_knots_and_beyond(cohort, settings):
    expression, ages = Expression(f"cr(age, {settings})"), cohort["age"].to_numpy()
    state, given = {}, eval(f"dict({settings}, constraints='center')")
    for values in (ages, ages, np.linspace(-200, 300, 101)):
        expected = list(TRANSFORMS["cr"](values, _state=state, **given).values())
        np.testing.assert_allclose(expression({"age": values}), expected, atol=1e-11)


def test_quantiles_may_be_a_numpy_integer(cohort):
    declared = cm.Study(cm.Exposure("dose", active=2, reference=1), cm.Mediator("marker"), cm.Outcome("score"))
    options = {"approach": "natural_effect", "inference": "none", "checks": False}
    plain, numpys = (declared.estimate(cohort, quantiles=each, **options).table for each in (3, np.int64(3)))
    assert numpys.equals(plain)
