"""A scenario's true effects, against closed forms and counterfactuals that are written out here."""

import numpy as np
import pytest
from scipy import special, stats

import causalmed as cm

EXPOSURE = cm.Exposure("a", family="logistic")
HALF = {0: 0.5, 1: 0.5}
M = {"Intercept": 1, "c": 0.5, "a": 0.8, "(residual sd)": 2}
Y = {"Intercept": -1, "c": 0.3, "a": 0.4, "m": 0.6, "a:m": 0.25, "(residual variance)": 1}


def linear(control=2):
    mediator = cm.Mediator("m", family="linear", control=control)
    study = cm.Study(cm.Confounder("c"), EXPOSURE, mediator, cm.Outcome("y", family="linear"))
    return cm.Scenario(study, {"c": stats.gamma(3), "a": HALF, "m": M, "y": Y})


def assert_truth(found, expected, within=2e-3):
    for effect, value in expected.items():
        assert found["truth"][effect] == pytest.approx(value, abs=within), effect


@pytest.mark.parametrize(("at", "c"), [(None, 3), ("mean", 3), ({"c": 5}, 5)])
def test_linear_closed_forms(at, c):
    found, m0 = linear().true_effects(at=at), 1 + 0.5 * c
    expected = {
        "cde": 0.4 + 0.25 * 2,
        "pnde": 0.4 + 0.25 * m0,
        "tnde": 0.4 + 0.25 * (m0 + 0.8),
        "pnie": 0.6 * 0.8,
        "tnie": 0.85 * 0.8,
        "int_ref": 0.25 * (m0 - 2),
        "int_med": 0.25 * 0.8,
        "pm": 0.68 / (1.08 + 0.25 * m0),
    }
    assert_truth(found, expected, 1e-4)
    for effect, value in expected.items():
        assert abs(found["truth"][effect] - value) <= 5 * found["simulation_error"][effect] + 1e-12


def test_an_omitted_control_is_the_population_mean():
    assert_truth(linear(None).true_effects(), {"cde": 0.4 + 0.25 * (1 + 1.5 + 0.4)}, 1e-4)


def test_paths_through_two_mediators_and_subgroups():
    study = cm.Study(
        cm.Confounder("g"),
        EXPOSURE,
        cm.Mediator("m1", family="linear", formula="a * g"),
        cm.Mediator("m2", family="linear", parents=["a", "m1"]),
        cm.Outcome("y", family="linear", interaction=False, parents=["a", "m1", "m2"]),
    )
    noise = {"Intercept": 0, "(residual sd)": 1}
    scenario = cm.Scenario(
        study,
        {
            "g": {"x": 0.75, "z": 0.25},
            "a": HALF,
            "m1": noise | {"a": 1, "g[z]": 3, "a:g[z]": 2},
            "m2": noise | {"a": 0.5, "m1": 0.2},
            "y": noise | {"a": 0.1, "m1": 0.3, "m2": 2},
        },
    )
    assert_truth(scenario.true_effects(), {"via[m1]": 1.5 * 0.7, "via[m2]": 1, "pnde": 0.1, "int_med": 0}, 1e-9)
    by_group = {("x", "tnie"): 1.7, ("z", "tnie"): 3.1, ("z vs x", "tnie"): 1.4}
    assert_truth(scenario.true_effects(by="g"), by_group, 1e-9)


@pytest.mark.parametrize("draw", ["conditional", "marginal"])
@pytest.mark.sampled
def test_randomised_analogues_against_direct_counterfactuals(draw):
    study = cm.Study(
        cm.Confounder("c"),
        EXPOSURE,
        cm.PostConfounder("l", family="logistic"),
        cm.Mediator("m", family="poisson", control=1),
        cm.Outcome("y", family="logistic", formula="c + a + l * m + c:m"),
    )
    scenario = cm.Scenario(
        study,
        {
            "c": stats.norm(),
            "a": {"Intercept": 0, "c": 1},
            "l": {"Intercept": -1, "c": 0.5, "a": 1.5},
            "m": {"Intercept": -0.5, "c": 0.5, "a": 0.4, "l": 1},
            "y": {"Intercept": -1, "c": 0.2, "a": 0.3, "l": 0.5, "m": -0.6, "l:m": 1, "c:m": 0.4},
        },
    )
    rng = np.random.default_rng(1)
    c = rng.normal(size=500_000)

    def post(a):
        return rng.random(len(c)) < special.expit(-1 + 0.5 * c + 1.5 * a)

    def mediator(a, side):
        return rng.poisson(np.exp(-0.5 + 0.5 * c + 0.4 * a + side))

    def risk(a, side, m):
        return special.expit(-1 + 0.2 * c + 0.3 * a + 0.5 * side + m * (side - 0.6 + 0.4 * c)).mean()

    drawn = [(rng.permutation if draw == "marginal" else np.asarray)(mediator(a, post(a))) for a in (0, 1)]
    y00, y10, y11 = (risk(i, post(i), drawn[j]) for i, j in [(0, 0), (1, 0), (1, 1)])
    y0, y1 = (risk(a, side := post(a), mediator(a, side)) for a in (0, 1))
    expected = {"pnde": y10 - y00, "tnie": y11 - y10, "ate": y1 - y0, "cde": risk(1, post(1), 1) - risk(0, post(0), 1)}
    assert_truth(scenario.true_effects(scale="additive", draw=draw), expected)
    odds_ratio = np.exp(special.logit(y11) - special.logit(y10))
    assert_truth(scenario.true_effects(draw=draw), {"tnie": odds_ratio}, 0.015)


def test_a_hidden_confounder_biases_the_estimate_but_not_the_truth():
    study = cm.Study(
        EXPOSURE,
        cm.Mediator("m", family="linear"),
        cm.Outcome("y", family="linear", interaction=False),
        cm.Unmeasured("u", affects=["m", "y"]),
    )
    shared = {"Intercept": 0, "u": 1, "(residual sd)": 1}
    scenario = cm.Scenario(study, {"a": HALF, "m": shared | {"a": 1}, "y": shared | {"a": 0.3, "m": 0.2}})
    assert_truth(scenario.true_effects(), {"tnie": 0.2, "pnde": 0.3}, 1e-9)
    table = scenario.simulate(20_000, seed=1)
    assert list(table) == ["a", "m", "y"]
    # The slope of m takes up cov(u, m) / var(m) = 1/2.
    assert study.estimate(table, allow_unidentified=True).table["estimate"]["tnie"] == pytest.approx(0.7, abs=0.04)


def test_a_hidden_cause_of_a_confounder_rules_out_at():
    nodes = [cm.Confounder("c"), EXPOSURE, cm.Mediator("m", family="linear"), cm.Outcome("y", family="linear")]
    study = cm.Study(*nodes, cm.Unmeasured("u", affects=["c", "y"]))
    c = {"Intercept": 0, "u": 1, "(residual sd)": 1}
    scenario = cm.Scenario(study, {"c": c, "a": HALF, "m": M, "y": Y | {"u": 1}})
    assert_truth(scenario.true_effects(), {"pnde": 0.65})
    with pytest.raises(cm.OptionError, match="The hidden 'u'"):
        scenario.true_effects(at={"c": 1})


@pytest.mark.parametrize(
    ("family", "terms", "rate"),
    [
        ("coxph", {"(baseline hazard)": 0.1}, lambda eta: 0.1 * np.exp(eta)),
        ("aalen", {"(baseline hazard)": 0.1}, lambda eta: 0.1 + eta),
        ("aft_exp", {"Intercept": 2}, lambda eta: np.exp(-2 - eta)),
    ],
)
def test_risks_and_restricted_means_of_constant_hazards(family, terms, rate):
    outcome = cm.Outcome("t", family=family, event="died", interaction=False)
    study = cm.Study(EXPOSURE, cm.Mediator("m", family="logistic"), outcome)
    given = {"a": HALF, "m": {"Intercept": 0, "a": np.log(3)}, "t": terms | {"a": 0.2, "m": 0.5}}
    scenario = cm.Scenario(study, given, censoring=4)
    rates = rate(np.array([0.2, 0.7]))
    risks = 1 - np.exp(-3 * rates)
    assert_truth(scenario.true_effects(horizon=3, scale="additive"), {"tnie": 0.25 * np.diff(risks)[0]}, 1e-4)
    found = scenario.true_effects(horizon=3, measure="rmst", scale="additive")
    assert_truth(found, {"tnie": 0.25 * np.diff(risks / rates)[0]}, 1e-4)
    table = scenario.simulate(40_000, seed=2).query("a == 1 and m == 1")
    assert table["t"].max() == 4
    assert table["died"].mean() == pytest.approx(1 - np.exp(-4 * rates[1]), abs=0.015)


def test_random_effects_are_integrated_out():
    study = cm.Study(
        EXPOSURE,
        cm.Mediator("m", family="logistic", random=["1", "a"]),
        cm.Outcome("y", family="linear", interaction=False),
        design={"cluster": "school"},
    )
    random = {"(variance of Intercept)": 1, "(variance of a)": 2, "(covariance of Intercept and a)": 0.5}
    given = {
        "a": HALF,
        "m": {"Intercept": -1, "a": 2} | random,
        "y": {"Intercept": 0, "a": 0, "m": 1, "(residual sd)": 1},
    }
    exposed, unexposed = (stats.norm(mean, sd).expect(special.expit) for mean, sd in [(1, 2), (-1, 1)])
    assert_truth(cm.Scenario(study, given, cluster_size=10).true_effects(), {"tnie": exposed - unexposed})
