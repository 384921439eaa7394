"""A stranger's package adds an approach and a family, with no change to the core."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel

import causalmed as cm
from causalmed.extend import Advice, Approach
from causalmed.models.families.catalogue import FAMILIES
from causalmed.recommend.approach import APPROACHES
from tests.worlds import World, assert_recovers

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"


@pytest.fixture
def fresh_registries(monkeypatch):
    """Plug-ins are looked for again, and forgotten afterwards."""
    for registry in (APPROACHES, FAMILIES):
        _ = registry.plugins
        monkeypatch.delitem(vars(registry), "plugins")


@pytest.fixture(scope="module")
def site_packages(tmp_path_factory):
    target = tmp_path_factory.mktemp("site")
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, EXAMPLE], check=True)
    return target


@pytest.fixture
def installed(site_packages, fresh_registries, monkeypatch):
    monkeypatch.syspath_prepend(site_packages)


def test_an_installed_approach_is_recommended_compared_and_bootstrapped(installed):
    world = World("linear", ("linear",), ("logistic", "linear"))
    study, data = world.study(), world.data(3000)
    assert study.recommend(data).best == "rwr"
    assert "rwr" in World("logistic").study().recommend().excluded
    comparison = study.compare(data, checks=False)
    assert {"rwr", "gformula"} <= comparison.results.keys()
    resampled = study.estimate(data, checks=False, inference=cm.Bootstrap(replicates=400, seed=1))
    assert resampled.approach == "rwr"
    assert_recovers(resampled, {name: world.effects()[name] for name in ("pnde", "tnde", "pnie", "tnie", "te")})
    linear = comparison.results["rwr"].table
    np.testing.assert_allclose(resampled.table["std_error"][:6], linear["std_error"][:6], rtol=0.15)


def test_the_example_is_wodtke_and_zhous_estimator(installed):
    world = World("linear", ("linear",), ("linear",))
    data = world.data(500)
    centred = data.assign(c=data["c"] - data["c"].mean(), z=data["z"] - data["z"].mean())
    centred["residual"] = smf.ols("l0 ~ c + z + a", centred).fit().resid
    theta = smf.ols("m0 ~ c + z + a", centred).fit().params
    beta = smf.ols("y ~ c + z + a * m0 + residual", centred).fit().params
    effects = world.study().estimate(data, approach="rwr").table["estimate"]
    assert effects["pnde"] == pytest.approx(beta["a"] + beta["a:m0"] * theta["Intercept"])
    assert effects["tnie"] == pytest.approx(theta["a"] * (beta["m0"] + beta["a:m0"]))


def test_an_installed_family_serves_as_mediator_and_outcome(installed):
    def draw(c, i, j, rng):
        m = rng.beta(8 * (mean := expit(0.3 * c + j - 0.5)), 8 * (1 - mean))
        return m, rng.beta(12 * (mean := expit(0.2 * c + 0.4 * i + 2 * m - 1)), 12 * (1 - mean))

    data = World().data(600)
    data["m"], data["y"] = draw(data["c"], data["a"], data["a"], np.random.default_rng(1))
    study = cm.Study(
        cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m", family="beta"), cm.Outcome("y", family="beta")
    )
    many = np.random.default_rng(2).uniform(-1, 1, 200_000)
    y00, y10, y11 = (draw(many, *pair, np.random.default_rng(3))[1].mean() for pair in ((0, 0), (1, 0), (1, 1)))
    truth = {"pnde": y10 - y00, "tnie": y11 - y10, "te": y11 - y00}
    assert_recovers(result := study.estimate(data), truth)
    assert_recovers(study.estimate(data, approach="weighting", inference=cm.Bootstrap(replicates=60, seed=1)), truth)
    theirs = BetaModel.from_formula("m ~ c + a", data).fit(disp=False)
    np.testing.assert_allclose(result.models["m"].summary()["estimate"], theirs.params, atol=1e-4)
    np.testing.assert_allclose(result.models["m"].summary()["std_error"], theirs.bse, rtol=1e-3)


def test_a_plugin_that_cannot_be_loaded_leaves_the_others_working(fresh_registries, tmp_path, monkeypatch):
    (metadata := tmp_path / "broken-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[causalmed.approaches]\nabsent = nowhere:Thing\nodd = os:sep\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(cm.CausalMedWarning, match="plug-in '(absent|odd)'.*left out") as caught:
        assert World().study().recommend().best == "regression"
    assert len(caught) == 2


class Faulty(Approach):
    name = "faulty"

    def compile(self, plan):
        raise KeyError("a slip")


@pytest.mark.parametrize("method", ["objections", "compile"])
def test_a_plugin_that_fails_when_used_leaves_the_others_working(fresh_registries, method):
    cm.register_approach(type("Failing", (Faulty,), {method: Faulty.compile}))
    with pytest.warns(cm.CausalMedWarning, match="'faulty'.*a slip"):
        comparison = World().study().compare(World().data(300), inference="none", checks=False)
    assert "a slip" in comparison.excluded["faulty"]
    assert "regression" in comparison.results


def test_a_call_registers_an_approach_once(fresh_registries):
    eager = type("Eager", (Faulty,), {"advise": lambda self, situation: Advice(99, "It insists.")})
    cm.register_approach(eager)
    assert World().study().recommend().best == "faulty"
    with pytest.raises(cm.OptionError, match="replace=True"):
        cm.register_approach(eager)
