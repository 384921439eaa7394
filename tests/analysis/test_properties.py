"""What must hold of any analysis, on seeded random studies."""

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.worlds import World

APPROACHES = ("regression", "weighting", "iorw", "natural_effect", "msm", "gformula")
OUTCOMES = ("linear", "logistic", "poisson", "gamma", "ordinal", "aft_weibull")


def random_analysis(seed):
    rng = np.random.default_rng(seed)
    approach, outcome = APPROACHES[seed % 6], str(rng.choice(OUTCOMES))
    kinds = ["logistic", "multinomial", *(["linear", "gamma"] * (approach != "msm"))]
    mediators = tuple(map(str, rng.choice(kinds, rng.integers(1, 3))))
    world = World(outcome, mediators, ("logistic",) * (approach in ("msm", "gformula")))
    scales = ["additive", "ratio", *["odds"] * (outcome in ("logistic", "ordinal"))]
    return (
        world.study(),
        world.data(600, seed),
        {"approach": approach, "scale": str(rng.choice(scales)), "checks": False},
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_parts_sum_to_the_total(seed):
    study, data, options = random_analysis(seed)
    e = study.estimate(data, inference="none", **options).table["estimate"]
    additive = options["scale"] == "additive"
    whole = np.sum if additive else np.prod
    assert whole(e[["pnde", "tnie"]]) == pytest.approx(e["te"])
    if "cde" in e:
        assert whole(e[["tnde", "pnie"]]) == pytest.approx(e["te"])
        parts = e[[("" if additive else "er_") + part for part in ("cde", "int_ref", "int_med", "pnie")]]
        assert parts.sum() == pytest.approx(e["te"] - (not additive))
        assert e.filter(regex="prop_(cde|int_|pnie)").sum() == pytest.approx(1)
        assert e["pe"] == pytest.approx(1 - e["prop_cde"])
    if len(via := e.filter(like="via[")):
        assert whole(via) == pytest.approx(e["tnie"])


@pytest.mark.parametrize("seed", [seed for seed in range(24) if APPROACHES[seed % 6] != "iorw"])
def test_swapping_the_contrast_mirrors_the_effects(seed):
    study, data, options = random_analysis(seed)
    swapped = study.replace(study.graph.exposure.replace(active=0, reference=1))
    one, other = (each.estimate(data, inference="none", **options).table["estimate"] for each in (study, swapped))
    mirror = -other if options["scale"] == "additive" else 1 / other
    for name, partner in {"te": "te", "cde": "cde", "pnde": "tnde", "pnie": "tnie"}.items():
        assert one[name] == pytest.approx(mirror[partner], rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("seed", range(18))
def test_row_order_and_units_change_nothing(seed):
    study, data, options = random_analysis(seed)
    other = data.sample(frac=1, random_state=seed).assign(c=lambda t: t["c"] * 1e9 + 3e10, z=lambda t: t["z"] * 1e-9)
    rescaled = [node for node in study.graph.mediators if node.family in ("linear", "gamma")]
    for node in rescaled:
        other[node.name] *= 1e-7
    changed = study.replace(*(node.replace(control=1e-7) for node in rescaled)).estimate(other, **options).table
    plain = study.estimate(data, **options).table
    np.testing.assert_allclose(changed["estimate"], plain["estimate"], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(changed["std_error"], plain["std_error"], rtol=2e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("inference", ["sandwich", "delta", {"method": "bootstrap", "replicates": 50, "seed": 1}])
def test_the_outcomes_unit_scales_the_effects(unit, inference):
    world = World("linear", ("linear",))
    data = world.data(500)
    plain, scaled = (world.study().estimate(data.assign(y=data["y"] * k), inference=inference).table for k in (1, unit))
    columns = ["estimate", "std_error", "conf_low"]
    np.testing.assert_allclose(scaled.loc[:"int_med", columns] / unit, plain.loc[:"int_med", columns], rtol=1e-5)
    np.testing.assert_allclose(scaled.loc["pm"], plain.loc["pm"], rtol=1e-4)


def random_linear_graph(rng):
    """Nodes, weighted arrows, and each node's role. u0 and u1 are hidden."""
    post = ["l"] * int(rng.random() < 0.4)
    mediators = ["m0", "m1"][: rng.integers(1, 3)]
    order = ["u0", "u1", "c0", "c1", "a", *post, *mediators, "y"]
    needed = {("a", name) for name in (*post, *mediators)} | {(name, "y") for name in mediators}
    arrows = {
        (cause, effect): rng.uniform(0.5, 1) * rng.choice([-1, 1])
        for k, cause in enumerate(order)
        for effect in order[max(k + 1, 2) :]
        if (cause, effect) in needed or rng.random() < (0.22 if cause[0] == "u" else 0.6)
    }
    return order, arrows, post, mediators


def path_sum(order, arrows, start, without=()):
    """The total of the products along directed paths from `start` to y that avoid some nodes."""
    reach = {start: 1.0}
    for name in order[order.index(start) + 1 :]:
        reach[name] = 0 if name in without else sum(w * arrows.get((cause, name), 0) for cause, w in reach.items())
    return reach["y"]


def data_with_exact_covariance(order, arrows, rng):
    """The noises are exactly uncorrelated, so a consistent linear estimator gives the truth exactly."""
    noise = np.linalg.qr(np.column_stack([np.ones(60), rng.normal(size=(60, len(order)))]))[0][:, 1:]
    columns = {}
    for name, own in zip(order, noise.T, strict=True):
        columns[name] = 8 * own + sum(arrows.get((cause, name), 0) * values for cause, values in columns.items())
    return pd.DataFrame(columns).drop(columns=["u0", "u1"])


@pytest.mark.parametrize("graphs", [40, pytest.param(200, marks=pytest.mark.slow)])
def test_whatever_is_identified_is_estimated_at_its_true_value(graphs):
    seen, biased = set(), 0
    for seed in range(graphs):
        rng = np.random.default_rng(seed)
        order, arrows, post, mediators = random_linear_graph(rng)
        study = cm.Study(
            *(cm.Unmeasured(name) for name in ("u0", "u1") if any(cause == name for cause, _ in arrows)),
            *cm.confounders("c0", "c1"),
            cm.Exposure("a", family="linear", active=1, reference=0),
            *(cm.PostConfounder(name, family="linear") for name in post),
            *(cm.Mediator(name, family="linear") for name in mediators),
            cm.Outcome("y", family="linear", interaction=False),
            edges=list(arrows),
        )
        total, direct = path_sum(order, arrows, "a"), path_sum(order, arrows, "a", mediators)
        truth = dict.fromkeys(["cde", "pnde", "tnde"], direct) | dict.fromkeys(["pnie", "tnie"], total - direct)
        truth |= {"te": total, "ate": total}
        truth |= {f"via[{name}]": arrows["a", name] * path_sum(order, arrows, name) for name in mediators}
        data = data_with_exact_covariance(order, arrows, rng)
        table = study.estimate(data, inference="none", allow_unidentified=True, checks=False).table
        for name in table.index.intersection(list(truth)):
            right = table.loc[name, "estimate"] == pytest.approx(truth[name], abs=1e-7)
            if "identified" not in table or table.loc[name, "identified"]:
                assert right, (seed, name)
                seen.add((name, bool(post), len(study.identify().identified)))
            else:
                biased += not right
    assert {("te", False, 1), ("ate", True, 1), ("tnie", True, 3), ("via[m1]", False, 4)} <= seen
    assert biased > graphs / 2
