"""Backward derivatives against finite differences, in which one step is moved and the later ones are solved again."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import causalmed as cm
from causalmed.analysis.run import situation_for
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.regression import Dispersion
from causalmed.extend import Family, apply
from causalmed.inference import backward
from causalmed.inference.backward import gradients
from causalmed.models.families.catalogue import FAMILIES
from causalmed.options.analysis import Options
from causalmed.recommend.compilation import compile_plans
from causalmed_approaches.regression import Regression
from tests.cases import APPROACHES, base_case, survival

pytestmark = pytest.mark.filterwarnings("ignore::causalmed.CausalMedWarning")

ROWS = 300
NODES = {
    **{name: {"family": name} for name in ("linear", "logistic", "probit", "loglinear", "gamma", "lognormal")},
    **{name: {"family": name} for name in ("poisson", "quasipoisson", "negbin", "zip", "zinb", "fractional")},
    **{name: {"family": name} for name in ("ordinal", "multinomial")},
    "binomial": {"family": "binomial", "trials": "trials"},
    "two-part": {"family": "lognormal", "zero": "a"},
    "variance": {"family": "linear", "variance": "a"},
    "observed": {"family": "linear", "residuals": "observed"},
    "mixed linear": {"family": "linear", "random": ["1"]},
    "mixed logistic": {"family": "logistic", "random": ["1"]},
}


def simulated(kind, eta, rng):
    chance, mean, kept = special.expit(eta), np.exp(0.8 + eta / 2), rng.random(ROWS) > 0.3
    if kind in ("logistic", "probit", "loglinear", "mixed logistic"):
        return rng.binomial(1, chance / 3 if kind == "loglinear" else chance)
    if kind in ("poisson", "quasipoisson", "negbin", "zip", "zinb"):
        return rng.negative_binomial(3, 3 / (3 + mean)) * (kept if kind.startswith("z") else 1)
    if kind in ("gamma", "lognormal", "two-part"):
        return rng.gamma(9, mean / 9) * (kept if kind == "two-part" else 1)
    if kind in ("ordinal", "multinomial"):
        return np.digitize(rng.logistic(eta), [-0.5, 0.8])
    if kind == "binomial":
        return rng.binomial(6, chance)
    return rng.beta(6 * chance, 6 * (1 - chance)) if kind == "fractional" else rng.normal(eta)


@cache
def table(mediators, outcome):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"c": rng.normal(size=ROWS), "a": rng.integers(0, 2, ROWS), "g": np.arange(ROWS) % 30})
    data["trials"], data["stratum"] = 6 + np.arange(ROWS) % 3, np.arange(ROWS) % 2
    eta = 0.4 * data["a"] + 0.3 * data["c"] + rng.normal(0, 0.6, 30)[data["g"]]
    for k, kind in enumerate(mediators):
        data[f"m{k}"] = values = simulated(kind, eta.to_numpy(), rng)
        eta = eta + 0.2 * (values - values.mean()) / values.std()
    time = rng.exponential(np.exp(-eta))
    data["time"], data["event"] = np.minimum(time, 2).round(2) + 0.01, 1 * (time < 2)
    return data.assign(y=simulated(outcome, eta.to_numpy(), rng))


def program_of(study, data, **options):
    with np.errstate(all="ignore"):
        return compile_plans(situation_for(study, data, Options(**options))).program


def program_for(mediators, outcome, fields=None, confounders=("c",), **options):
    nodes = [cm.Mediator(f"m{k}", **NODES.get(kind, {"family": kind})) for k, kind in enumerate(mediators)]
    last = outcome if isinstance(outcome, cm.Outcome) else cm.Outcome("y", **NODES.get(outcome, {"family": outcome}))
    design = {"cluster": "g"} if "mixed" in f"{mediators}{outcome}" else {}
    study = cm.Study(
        *cm.confounders(*confounders), cm.Exposure("a"), *nodes, last.replace(**fields or {}), design=design
    )
    return program_of(study, table(tuple(mediators), outcome if isinstance(outcome, str) else "linear"), **options)


def assert_derivatives(program, tolerance=2e-4, step_size=1e-3):
    """Along a random direction of each step that is about one standard error long."""
    rng, exact, differenced = np.random.default_rng(0), [], []
    with np.errstate(all="ignore"):
        for step, gradient in gradients(program).items():
            direction = rng.normal(size=(1, len(gradient))) * backward._typical_changes(step)
            moves = step_size * np.vstack([direction, -direction])
            up, down = np.broadcast_to(program.means(State(perturbations={step: moves})), (2, gradient.shape[1]))
            exact.append(direction[0] @ gradient)
            differenced.append((up - down) / (2 * step_size))
    scale = np.abs(differenced).max(axis=1, keepdims=True) + 1e-3 * np.abs(differenced).max()
    np.testing.assert_allclose(exact / scale, differenced / scale, atol=tolerance)


@pytest.fixture
def differenced(monkeypatch):
    """The functions that could not be traced."""
    calls, original = [], backward._Sweep._by_differences

    def spy(self, function, *arguments):
        calls.append(function)
        return original(self, function, *arguments)

    monkeypatch.setattr(backward._Sweep, "_by_differences", spy)
    return calls


@pytest.mark.parametrize("kind", NODES)
@pytest.mark.sampled
def test_every_family_as_a_mediator(kind, differenced):
    assert_derivatives(program_for([kind], "logistic"))
    assert not differenced


@pytest.mark.parametrize("kind", [kind for kind in NODES if kind != "observed"])
@pytest.mark.sampled
def test_every_family_as_an_outcome(kind, differenced):
    assert_derivatives(program_for(["poisson", "linear"], kind))
    assert not differenced


@pytest.mark.parametrize("family", ["coxph", "aalen", "aft_weibull", "aft_exp"])
@pytest.mark.parametrize("options", [{"horizon": [0.5, 1]}, {"horizon": 1, "measure": "rmst"}, {}], ids=str)
@pytest.mark.sampled
def test_every_survival_family(family, options, differenced):
    strata = {"strata": ["stratum"]} if family in ("coxph", "aalen") else {}
    outcome = cm.Outcome("time", family=family, event="event", **strata)
    options = options or ({"horizon": 1} if family == "aalen" else {})
    assert_derivatives(program_for(["logistic", "linear"], outcome, confounders=("c", "stratum"), **options))
    assert not differenced


@pytest.mark.parametrize(
    ("approach", "measure"), [("regression", "risk"), ("weighting", "time_lost"), ("longitudinal", "risk")]
)
def test_a_competing_event(approach, measure, differenced):
    case = base_case(approach).changed(outcome=survival("coxph"), others=(cm.CompetingEvent("moved"),))
    assert_derivatives(program_of(case.study, case.data, **case.options | {"horizon": 24, "measure": measure}))
    assert not differenced


@pytest.mark.parametrize("approach", APPROACHES)
def test_every_approach(approach, differenced):
    case = base_case(approach).designed(weights="copies")
    if approach in ("gformula", "msm", "multiply_robust"):
        case = case.changed(others=(cm.PostConfounder("nausea"),))
    assert_derivatives(program_of(case.study, case.data, **case.options))
    assert not differenced


@pytest.mark.parametrize("approach", ["weighting", "iorw", "natural_effect", "msm"])
def test_weights_in_a_hazard_model(approach, differenced):
    case = base_case(approach).changed(outcome=survival("coxph")).asking(horizon=24)
    assert_derivatives(program_of(case.study, case.data, **case.options))
    assert not differenced


@pytest.mark.parametrize(
    "formula", ["a * m0 + m1 * c", "a + m0 * m1 + c", "a + I(m0^2) + m1 + c", "a + m0 + poly(m1, 3) + c"]
)
@pytest.mark.sampled
def test_curves_and_products(formula, differenced):
    assert_derivatives(program_for(["linear", "linear"], "logistic", {"formula": formula}), tolerance=2e-3)
    assert not differenced


@pytest.mark.parametrize("options", [{"draw": "marginal"}, {"at": "mean"}, {"at": {"c": 0.5}}], ids=str)
def test_other_populations(options, differenced):
    assert_derivatives(program_for(["linear", "logistic"], "logistic", approach="gformula", **options))
    assert not differenced


class Student(Family):
    """SciPy's distributions cannot be traced."""

    name, kind, link = "student", "continuous", "identity"

    def extras(self, levels):
        return ("log scale",)

    def log_density(self, y, theta):
        return stats.t.logpdf(y, 30, theta[0], np.exp(theta[1]))

    def quantile(self, probability, theta):
        return np.asarray(theta[0]) + special.stdtrit(30, probability) * np.exp(theta[1])

    def mean(self, theta):
        return np.array(theta[0])


@pytest.mark.parametrize("outcome", ["logistic", "student"])
def test_a_family_with_no_derivative_is_differenced_elementwise(outcome, monkeypatch, differenced):
    monkeypatch.setitem(FAMILIES.plugins, "student", Student())
    assert_derivatives(program_for(["student"], outcome))
    assert not differenced


def test_a_function_with_no_derivative_is_differenced_elementwise(monkeypatch, differenced):
    plain = Regression.compile

    def bent(self, plan):
        risk = plan.fit(plan.outcome).predict({plan.exposure: 1})
        return {**plain(self, plan), "y1m": apply(stats.norm.cdf, plan.average(apply(stats.norm.cdf, risk)))}

    monkeypatch.setattr(Regression, "compile", bent)
    assert_derivatives(program_for(["linear"], "logistic"))
    assert not differenced


def test_a_step_with_no_derivative_is_differenced_alone(monkeypatch, differenced):
    plain = Dispersion.solve
    monkeypatch.setattr(Dispersion, "solve", lambda self, state: np.array(plain(self, state)))
    assert_derivatives(program_for(["quasipoisson"], "logistic"))
    assert [type(function.__self__) for function in differenced] == [Dispersion]


def test_a_prediction_with_no_derivative_is_differenced(monkeypatch, differenced):
    plain = backward.Regression.theta
    monkeypatch.setattr(backward.Regression, "theta", lambda *given: [np.array(each) for each in plain(*given)])
    assert_derivatives(program_for(["logistic", "gamma"], "logistic"))
    assert differenced
