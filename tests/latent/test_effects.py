"""Effects through latent nodes: against lavaan, simulated truth, a slow likelihood and the jackknife."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

import causalmed as cm
from causalmed.engine.expressions.steps import State
from causalmed.inference.linearisation import influence_on_means
from causalmed.options.analysis import Options
from causalmed.recommend.compilation import compile_plans, situation_of
from tests.latent.questionnaires import answered, asking, burnout, by_items, scale, with_reliability
from tests.simulations import samples, worlds
from tests.simulations.settings import HORIZON, Setting, study
from tests.simulations.truth import Estimand
from tests.test_reference import cases

pytestmark = pytest.mark.filterwarnings("error::causalmed.CausalMedWarning")

EFFECTS = Estimand(("pnde", "tnie"))
STRONG = worlds.LINEAR.but(m=lambda v, r: worlds.normal(r, v.a + 0.8 * v.c1))
CURVED = STRONG.but(y=lambda v, r: worlds.normal(r, 0.2 * v.a + 0.3 * v.m + 0.3 * v.m**2 + 0.6 * v.c1))
RISK = STRONG.but(y=lambda v, r: worlds.coin(r, -1 + 0.2 * v.a + v.m + 0.8 * v.c1))
COUNT = STRONG.but(y=lambda v, r: r.poisson(np.exp(2 + 0.2 * v.a + 0.5 * v.m)))
DOSE = STRONG.but(a=lambda v, r: worlds.normal(r, 0.5 * v.c1))
TIME = STRONG.but(y=lambda v, r: worlds.weibull(r, -1.5 + 0.2 * v.a + 0.8 * v.m))


def latent(world, declared, *names, sample=samples.at_random, estimand=EFFECTS, **analysis):
    return Setting("", "", world, by_items(declared, *names), estimand, analysis, asking(*names, sample=sample))


_linear, _logistic = study("linear", "linear"), study("linear", "logistic", interaction=False)
_dose = _linear.replace(cm.Exposure("a", family="linear", active=1, reference=0))
KINDS = {
    "product": latent(STRONG, _linear, "m"),
    "all latent, with a product": latent(DOSE, _dose, "c1", "a", "m", "y"),
    "curve": latent(CURVED, study("linear", "linear", formula="a + m + I(m**2) + c1 + c2"), "m"),
    "binary outcome": latent(RISK, _logistic, "m"),
    "confounder, binary outcome": latent(RISK, _logistic, "c1"),
    "confounder, binary mediator": latent(worlds.BINARY, study("logistic", "logistic"), "c1"),
    "large counts": latent(COUNT, study("linear", "poisson", interaction=False), "m"),
    "Cox": latent(
        TIME,
        study("linear", "coxph", event="died", interaction=False),
        "m",
        sample=samples.censored,
        estimand=replace(EFFECTS, measure=lambda time: time <= HORIZON),
        horizon=HORIZON,
    ),
    "reliability": Setting(
        "", "", RISK, _logistic.replace(cm.Mediator("m", reliability=0.7)), EFFECTS, sample=with_reliability("m", 0.7)
    ),
}


@pytest.mark.parametrize("case", cases("latent"))
def test_linear_models_equal_lavaan(case):
    warnings.filterwarnings("ignore", "The reference value 0 is outside")
    table = cm.Study.from_dict(case["study"]).estimate(cm.datasets.load("scales"), **case["analysis"]).table
    for effect, columns in case["expect"].items():
        allowed = case["tolerance"]["estimate"] * max(abs(columns["estimate"]), 0.1)
        assert table.loc[effect, "estimate"] == pytest.approx(columns["estimate"], abs=allowed)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled
def test_the_true_effects_are_found(kind):
    setting = replace(KINDS[kind], rows=4000)
    table = setting.estimate(np.random.default_rng(1)).table
    for effect, truth in setting.estimand.truth(setting.world, 200_000).items():
        assert abs(table.loc[effect, "estimate"] - truth) < 3 * table.loc[effect, "std_error"], effect


@pytest.mark.parametrize("kind", KINDS)
def test_the_sandwich_counts_all_that_moves_when_rows_are_reweighted(kind):
    setting, rng = KINDS[kind], np.random.default_rng(2)
    options = Options(approach="regression", scale="additive", **setting.analysis)
    data, declared = setting.sample(setting.world, 400, rng), setting.study
    program = compile_plans(situation_of(declared.graph, declared.design, options, data)).program
    moves = 0.05 * rng.standard_normal((3, len(data)))
    moved = (program.means(State(1 + moves)) - program.means(State(1 - moves))) / 2
    np.testing.assert_allclose(moves @ influence_on_means(program), moved, atol=0.02 * np.abs(moved).max())


def test_a_binary_outcome_is_fitted_by_its_likelihood_with_the_mediator_integrated_out():
    data = with_reliability("m", 0.7)(RISK, 300, np.random.default_rng(3))
    declared = cm.Study(cm.Exposure("a"), cm.Mediator("m", reliability=0.7), cm.Outcome("y", interaction=False))
    models = declared.estimate(data, checks=False).models
    intercept, slope, variance = models["m"].coefficients
    a, score, y = (data[name].to_numpy()[:, None] for name in "amy")
    m = np.linspace(-8, 9, 150)
    prior = stats.norm.pdf(m, intercept + slope * a, np.sqrt(variance)) * stats.norm.pdf(
        score, m, np.sqrt(0.3 * score.var())
    )

    def deviance(beta):
        return -np.log(np.sum(prior * special.expit((2 * y - 1) * (beta[0] + beta[1] * a + beta[2] * m)), axis=1)).sum()

    np.testing.assert_allclose(models["y"].coefficients, optimize.minimize(deviance, np.zeros(3)).x, atol=2e-3)
    assert models["y"].rows == 300


def test_a_coefficients_error_counts_the_measurement_model():
    data = cm.datasets.load("scales")
    result = burnout().estimate(data, inference="sandwich", checks=False)
    # Without a product, the direct effect is the exposure's coefficient.
    error = result.models["burnout_score"].summary().loc["treated", "std_error"]
    assert error == pytest.approx(result.table.loc["pnde", "std_error"], rel=1e-3)


@pytest.mark.parametrize("kind", ["product", "binary outcome"])
@pytest.mark.sampled
def test_the_bootstrap_agrees_with_the_sandwich(kind):
    setting = replace(KINDS[kind], rows=500)
    resampled = setting.variant("", "", inference=cm.Bootstrap(replicates=300, workers=1))
    errors = [each.estimate(np.random.default_rng(4)).table.loc["tnie", "std_error"] for each in (setting, resampled)]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


def test_an_outcome_that_is_missing_by_its_items_is_imputed_rightly():
    setting, rng = KINDS["product"], np.random.default_rng(7)
    data = setting.sample(setting.world, 4000, rng)
    warnings.filterwarnings("ignore", ".*of the information is missing")
    gapped = data.assign(y=data.y.mask(rng.random(4000) < 0.7 * (data.m_1 > 0.5)))
    imputed = setting.study.estimate(gapped, missing=cm.Impute(imputations=10, seed=1), checks=False).table.loc["tnie"]
    assert abs(imputed.estimate - 0.75) < 3 * imputed.std_error


def test_whole_weights_are_copies_of_rows():
    rng = np.random.default_rng(5)
    data = answered(samples.at_random(RISK, 300, rng), ["m"], rng).assign(w=rng.integers(1, 4, 300))
    declared, options = by_items(_logistic, "m"), {"inference": "none", "checks": False}
    weighted = declared.replace(design={"weights": "w"}).estimate(data, **options)
    copied = declared.estimate(data.loc[data.index.repeat(data.w)].reset_index(), **options)
    # They differ by the degrees of freedom of the mediator's variance.
    assert weighted.table.estimate["tnie"] == pytest.approx(copied.table.estimate["tnie"], rel=0.01)


def test_standardised_effects_are_in_latent_standard_deviations():
    data = cm.datasets.load("scales")
    declared = cm.Study(cm.Exposure("treated"), scale(cm.Mediator, "strain"), scale(cm.Outcome, "burnout"))
    raw, standardised = (declared.estimate(data, scale=each, checks=False) for each in ("additive", "standardised"))
    first = raw.measurement.table.loc[("burnout", "burnout1")]
    sd = data.burnout1.std() * first.standardised
    assert raw.measurement.scales.sd["burnout"] == pytest.approx(sd, rel=1e-5)
    assert standardised.table.estimate["tnie"] == pytest.approx(raw.table.estimate["tnie"] / sd, rel=1e-5)


def test_a_models_r_squared_is_that_of_the_latent_values():
    declared = cm.Study(cm.Exposure("treated"), scale(cm.Mediator, "strain"), cm.Outcome("burnout_score"))
    data = cm.datasets.load("scales")
    result = declared.estimate(data, checks=False)
    explained = result.models["strain"].coefficients["treated"] ** 2 * data.treated.var()
    expected = explained / result.measurement.scales.sd["strain"] ** 2
    assert result.models["strain"].statistics["R²"] == pytest.approx(expected, rel=1e-4)


def test_a_latent_moderator_changes_the_effects_by_its_true_slope():
    world = STRONG.but(m=lambda v, r: worlds.normal(r, v.a + 0.6 * v.a * v.c1), y=worlds.ADDITIVE.equations["y"])
    data = asking("c1", "m")(world, 4000, np.random.default_rng(6))
    declared = by_items(study("linear", "linear", interaction=False), "c1", "m")
    table = declared.estimate(data, moderator={"c1": [-1, 1]}, checks=False).table.xs("tnie", level="effect")
    assert (abs(table.estimate[:2] - [0.2, 0.8]) < 3 * table.std_error[:2]).all()


def test_a_reliability_of_one_changes_nothing():
    data = cm.datasets.load("scales").rename(columns={"strain_score": "strain"})
    plain, perfect = (burnout(cm.Mediator("strain", **fields)).estimate(data) for fields in ({}, {"reliability": 1}))
    assert perfect.table.equals(plain.table)
    assert perfect.measurement is None
