"""Skewed, bounded and zero-inflated nodes recover simulated truth in every role, and work with the other features."""

import numpy as np
import pytest
from scipy import stats

import causalmed as cm
from causalmed.models.families.catalogue import family_named
from tests.models.families import worlds
from tests.models.families.worlds import KINDS
from tests.simulations.truth import Estimand

EFFECTS = ("pnde", "tnie", "te")
QUICK = {"scale": "additive", "checks": False}
ROLES = {
    "mediator": (worlds.as_mediator, Estimand(EFFECTS)),
    "post-exposure confounder": (worlds.as_post_confounder, Estimand(EFFECTS, draw="conditional")),
    "outcome": (worlds.as_outcome, Estimand(EFFECTS, outcome="value")),
}


def slow_but(*quick):
    return [pytest.param(kind, marks=() if kind in quick else pytest.mark.slow) for kind in KINDS]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.sampled
def test_the_truth_is_recovered(role, kind):
    make, estimand = ROLES[role]
    world, study = make(kind)
    table = study.estimate(worlds.table(world, 6000), draw=estimand.draw, **QUICK).table
    for effect, truth in estimand.truth(world, 200_000).items():
        assert abs(table.loc[effect, "estimate"] - truth) < 3.5 * table.loc[effect, "std_error"], effect


@pytest.mark.parametrize("kind", slow_but("observed-variance", "fractional"))
def test_every_kind_of_inference_gives_about_the_same_errors(kind):
    world, study = worlds.as_mediator(kind)
    data = worlds.table(world, 600)
    methods = ["sandwich", "delta", cm.Bootstrap(replicates=150, seed=1), cm.Simulation(replicates=150, seed=1)]
    first, *others = (study.estimate(data, inference=each, **QUICK).table.loc["tnie", "std_error"] for each in methods)
    np.testing.assert_allclose(others, first, rtol=0.25)


@pytest.mark.parametrize("kind", slow_but("two-part-observed", "fractional"))
def test_imputation_simulation_and_study_files(kind, tmp_path):
    world, study = worlds.as_mediator(kind)
    study.save(tmp_path / "study.yaml")
    assert cm.Study.load(tmp_path / "study.yaml").nodes == study.nodes

    data = worlds.table(world, 1000)
    result = study.estimate(data, **QUICK)
    estimate, error = result.table.loc["tnie", ["estimate", "std_error"]]
    gaps = data.assign(m=data["m"].mask(np.random.default_rng(1).random(1000) < 0.15))
    imputed = study.estimate(gaps, missing=cm.Impute(imputations=3, iterations=2, seed=1), **QUICK)
    assert imputed.table.loc["tnie", "estimate"] == pytest.approx(estimate, abs=1.5 * error)

    again = study.estimate(cm.Scenario.from_result(result).simulate(8000, seed=1), **QUICK).table
    assert again.loc["tnie", "estimate"] == pytest.approx(estimate, abs=3.5 * again.loc["tnie", "std_error"])


@pytest.mark.parametrize("fits", [1, 3])
def test_the_long_tail_of_a_count_has_its_exact_quantiles(fits):
    rng = np.random.default_rng(1)
    ranks, eta, log_alpha = rng.random((fits, 5000)), rng.normal(size=(fits, 5000)), rng.normal(0, 0.2, (fits, 1))
    size = np.exp(-log_alpha)
    expected = stats.nbinom.ppf(ranks, size, size / (size + np.exp(eta)))
    np.testing.assert_array_equal(family_named("negbin").quantile(ranks, [eta, log_alpha]), expected)
