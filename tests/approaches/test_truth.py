"""Each classical approach recovers directly generated counterfactuals, for every kind of node that it takes."""

import pytest

from tests.worlds import HORIZON, NODE_FAMILIES, SURVIVAL, World, assert_recovers

APPROACHES = ("regression", "weighting", "iorw", "natural_effect", "msm", "gformula")
ROWS = 20_000


def check(world, approach, scale="additive", measure=None, rows=ROWS, **options):
    if measure:
        options |= {"horizon": HORIZON, "measure": measure}
    result = world.study().estimate(world.data(rows), approach=approach, scale=scale, checks=False, **options)
    assert_recovers(result, world.expected(result, measure))
    return result


@pytest.mark.covering
@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize("family", NODE_FAMILIES)
@pytest.mark.sampled
def test_every_outcome_family(family, approach):
    check(World(family), approach, "odds" if family == "logistic" else "additive" if family == "linear" else "ratio")


@pytest.mark.covering
@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize(("measure", "scale"), [("risk", "ratio"), ("rmst", "additive")])
@pytest.mark.parametrize("family", SURVIVAL)
@pytest.mark.sampled
def test_every_survival_family_at_a_horizon(family, measure, scale, approach):
    check(World(family, ("ordinal",)), approach, scale, measure, rows=12_000)


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize("family", ["aft_exp", "aft_weibull"])
@pytest.mark.covering
def test_mean_survival_time(family, approach):
    check(World(family), approach, "ratio")


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.slow
def test_hazard_ratios_of_a_rare_event_are_its_risk_ratios(approach):
    world = World("coxph", ("ordinal",))
    data = world.data(150_000)
    data = data.assign(event=data["event"] * (data["y"] < 0.1), y=data["y"].clip(upper=0.1))
    rare = world.study().estimate(data, approach=approach, inference="none", checks=False).table["estimate"]
    exact = (
        world.study().estimate(data, approach="gformula", horizon=0.1, inference="none", checks=False).table["estimate"]
    )
    for effect in ("pnde", "tnie", "te"):
        assert rare[effect] == pytest.approx(exact[effect], rel=0.03)


@pytest.mark.covering
@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize("family", NODE_FAMILIES)
@pytest.mark.sampled
def test_every_mediator_family(family, approach):
    world = World("logistic", (family,))
    if approach in world.study().recommend().eligible:
        check(world, approach, rows=100_000 if family == "loglinear" else ROWS)
    else:
        assert approach == "msm"


@pytest.mark.parametrize("family", NODE_FAMILIES)
@pytest.mark.parametrize(("approach", "draw"), [("gformula", "conditional"), ("gformula", "marginal"), ("msm", None)])
@pytest.mark.sampled
@pytest.mark.covering
def test_every_post_confounder_family(family, approach, draw):
    result = check(World("linear", ("logistic",), (family,)), approach, draw=draw, rows=4000)
    assert result.details.kind == "interventional"


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.covering
def test_several_mediators_and_a_multi_level_exposure(approach):
    mediators = ("logistic", "multinomial") if approach == "msm" else ("logistic", "linear", "multinomial")
    result = check(World("poisson", mediators, exposure="multinomial"), approach, "ratio")
    assert ("via[m1]" in result.table.index) == (approach in ("regression", "gformula"))


@pytest.mark.parametrize("approach", ["regression", "natural_effect", "gformula"])
@pytest.mark.parametrize(("family", "measure"), [("linear", None), ("negbin", None), ("coxph", "risk")])
@pytest.mark.covering
def test_a_continuous_exposure(family, measure, approach):
    check(World(family, ("linear",), exposure="linear"), approach, measure=measure)


@pytest.mark.parametrize("draw", ["conditional", "marginal"])
@pytest.mark.sampled
def test_several_post_confounders_and_a_continuous_mediator(draw):
    check(World("logistic", ("linear",), ("logistic", "linear")), "gformula", draw=draw, rows=6000)


@pytest.mark.slow
def test_marginal_structural_models_with_several_post_confounders():
    check(World("logistic", ("logistic", "ordinal"), ("logistic", "linear")), "msm")


@pytest.mark.slow
def test_ten_mediators_of_mixed_families_use_sobol_points():
    world = World("logistic", ("linear", "logistic") * 5, ("logistic",))
    result = check(world, "gformula", rows=3000)
    assert 0 < result.details.integration_error < 0.02 * result.means["std_error"].min()


@pytest.mark.slow
def test_ten_linear_mediators_need_no_sobol_points():
    result = check(World("logistic", ("linear",) * 10), "regression", rows=3000)
    assert result.details.integration_error is None


def test_a_chain_of_linear_mediators_needs_no_sobol_points():
    world = World("logistic", ("linear",) * 10)
    result = world.study().estimate(world.data(300), inference="none", checks=False)
    assert result.details.integration_error is None
