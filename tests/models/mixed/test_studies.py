"""Whole analyses with random effects: slopes that covary, Poisson counts, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import causalmed as cm
from tests.worlds import assert_recovers

COVARIANCE = "(covariance of m and m's a)"
CLUSTERED = {"cluster": "g"}


def slopes_data(covariance=0.2, clusters=150, size=12, seed=1):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    first, second = 0.4 + rng.multivariate_normal([0, 0], [[0.25, covariance], [covariance, 0.25]], clusters)[g].T
    c, a = rng.normal(size=g.size), rng.binomial(1, 0.5, g.size)
    m = rng.normal(0, 0.5, clusters)[g] + first * a + 0.3 * c + rng.normal(0, 0.6, g.size)
    y = rng.normal(0, 0.5, clusters)[g] + 0.2 * a + second * m + 0.3 * c + rng.normal(size=g.size)
    return pd.DataFrame({"g": g, "c": c, "a": a, "m": m, "y": y})


def slopes_study(*between, mediator="linear", outcome="linear", slope="m", **analysis):
    return cm.Study(
        cm.Confounder("c"),
        cm.Exposure("a", family="logistic"),
        cm.Mediator("m", family=mediator, random=["1", "a"]),
        *between,
        cm.Outcome("y", family=outcome, random=["1", slope], interaction=False),
        design=CLUSTERED,
        analysis=analysis,
    )


@pytest.fixture(scope="module")
def result():
    return slopes_study().estimate(slopes_data(), inference="delta")


def test_the_indirect_effect_counts_the_covariance_of_the_slopes(result):
    assert_recovers(result, {"pnde": 0.2, "tnie": 0.16 + 0.2, "te": 0.56})
    m, y = (result.models[name].coefficients for name in "my")
    assert result.table.loc["tnie", "estimate"] == pytest.approx(m["a"] * y["m"] + y[COVARIANCE])


@pytest.mark.parametrize("inference", ["sandwich", cm.Simulation(seed=1), cm.Bootstrap(replicates=200, seed=1)])
@pytest.mark.sampled
def test_every_inference_agrees_on_it(result, inference):
    other = slopes_study().estimate(slopes_data(), inference=inference, checks=False).table.loc[["pnde", "tnie", "te"]]
    assert_allclose(other["estimate"], result.table.loc[other.index, "estimate"])
    assert_allclose(other["std_error"], result.table.loc[other.index, "std_error"], rtol=0.2)


def test_the_units_of_the_mediator_change_no_effect(result):
    data = slopes_data()
    other = slopes_study().estimate(data.assign(m=1000 * data["m"] + 5000), inference="delta")
    columns = ["estimate", "std_error"]
    assert_allclose(other.table.loc["tnie", columns], result.table.loc["tnie", columns], rtol=1e-3)


def test_a_scenario_from_the_result_keeps_the_covariance(result):
    scenario = cm.Scenario.from_result(result)
    assert scenario.coefficients["y"][COVARIANCE] == pytest.approx(result.models["y"].coefficients[COVARIANCE])
    assert scenario.true_effects().loc["tnie", "truth"] == pytest.approx(result.table.loc["tnie", "estimate"], abs=2e-3)
    with pytest.raises(cm.OptionError, match="no joint distribution"):
        scenario.replace({"y": {COVARIANCE: 5}})


def random_terms(slope):
    return {"(variance of Intercept)": 0.3, f"(variance of {slope})": 0.25, f"(covariance of Intercept and {slope})": 0}


@pytest.mark.parametrize(("draw", "indirect"), [("conditional", 0.8 * (0.16 + 0.2)), ("marginal", 0.8 * 0.16)])
def test_the_covariance_passes_through_a_later_mediator_unless_the_draw_is_from_other_clusters(draw, indirect):
    study = slopes_study(cm.Mediator("k", family="linear"), slope="k", approach="gformula", draw=draw)
    plain = {"Intercept": 0, "c": 0.3, "(residual sd)": 0.6}
    coefficients = {
        "c": stats.norm(),
        "a": {0: 0.5, 1: 0.5},
        "m": plain | {"a": 0.4} | random_terms("a"),
        "k": plain | {"a": 0, "m": 0.8},
        "y": plain | {"a": 0.2, "m": 0, "k": 0.4, "(covariance of k and m's a)": 0.2} | random_terms("k"),
    }
    scenario = cm.Scenario(study, coefficients, cluster_size=12)
    assert scenario.true_effects().loc["tnie", "truth"] == pytest.approx(indirect, abs=3e-3)
    assert_recovers(
        study.estimate(scenario.simulate(2400, seed=1), inference="sandwich", checks=False),
        {"tnie": indirect, "te": 0.2 + indirect},
    )


@pytest.mark.parametrize("binary", ["m", "y"])
def test_other_families_warn_that_it_is_taken_as_zero(binary):
    data = slopes_data(clusters=40, size=25)
    study = slopes_study(**{"mediator" if binary == "m" else "outcome": "logistic"})
    with pytest.warns(cm.CausalMedWarning, match="'y' has a random slope on 'm'.*taken as zero"):
        study.estimate(data.assign(**{binary: 1 * (data[binary] > 0)}), inference="none")


def test_a_study_file_gives_the_same_numbers(result, tmp_path):
    slopes_study().save(tmp_path / "study.yaml")
    again = cm.Study.load(tmp_path / "study.yaml").estimate(slopes_data(), inference="delta")
    pd.testing.assert_frame_equal(again.table, result.table)


@pytest.mark.parametrize(("mediator", "outcome"), [("poisson", "logistic"), ("logistic", "poisson")])
def test_poisson_counts_are_averaged_over_the_clusters(mediator, outcome):
    study = cm.Study(
        cm.Exposure("a", family="logistic"),
        cm.Mediator("m", family=mediator, random=["1"], control=1),
        cm.Outcome("y", family=outcome, random=["1"], interaction=False),
        design=CLUSTERED,
        analysis={"scale": "additive"},
    )
    shared = {"Intercept": -0.3, "a": 0.6, "(variance of Intercept)": 0.5}
    scenario = cm.Scenario(study, {"a": {0: 0.5, 1: 0.5}, "m": shared, "y": shared | {"m": 0.4}}, cluster_size=20)
    found, effects = (
        study.estimate(scenario.simulate(2000, seed=2), inference="sandwich"),
        ["cde", "pnde", "tnie", "te"],
    )
    assert_recovers(found, scenario.true_effects().loc[effects, "truth"].to_dict())
    generated = cm.Scenario.from_result(found).true_effects()
    assert_allclose(found.table.loc[effects, "estimate"], generated.loc[effects, "truth"], rtol=5e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(1|teacher)", r"design=\{'cluster': \['g', 'teacher'\]\} and random=\{'g': \['1'\], 'teacher': \['1'\]\}"),
        ("(1|g) + (1|teacher)", "crossed or nested"),
        ("teacher", "crossed or nested"),
        ("(1|school/teacher)", "two cluster columns at most"),
        ("1|g", r"lists only the terms that vary.*design=\{'cluster': 'g'\}"),
        ("g", "lists only the terms that vary"),
    ],
)
def test_a_second_grouping_is_refused_with_what_would_work(term, message):
    with pytest.raises(cm.GraphError, match=message):
        cm.Study(cm.Exposure("a"), cm.Mediator("m", random=["1", term]), cm.Outcome("y"), design=CLUSTERED)


def test_a_zero_variance_is_not_blamed_on_few_clusters_when_there_are_many():
    data = pd.concat([slopes_data(clusters=1).assign(g=g) for g in range(60)])
    study = cm.Study(cm.Exposure("a"), cm.Mediator("m", random=["1"]), cm.Outcome("y"), design=CLUSTERED)
    assert any(
        re.search("estimated at zero.*may hardly differ", note) for note in study.estimate(data, inference="none").notes
    )
