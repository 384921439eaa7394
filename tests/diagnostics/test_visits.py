"""With visits, the advice is in the nodes that were declared, and the natural course is set beside the data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import causalmed as cm
from causalmed.diagnostics.natural_course import natural_course
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.terms import earlier_visits
from causalmed.options.analysis import Options
from tests.diagnostics.test_checks import as_advised
from tests.diagnostics.worlds import analyse

VISITS = [0, 1, 2]
OPTIONS = {"approach": "gformula", "draw": "history"}


def study(*last, m=None):
    def repeated(kind, name, **fields):
        return kind(name, visits=VISITS, columns=[f"{name}{t}" for t in VISITS], **fields)

    nodes = cm.Confounder("c"), repeated(cm.Exposure, "a"), repeated(cm.Mediator, "m", **(m or {}))
    return cm.Study(*nodes, *(last or [cm.Outcome("y")]))


def cohort(rows, seed, outcome=lambda d: 0.2 * d.a2 + 0.5 * d.m2, follows=lambda m, a: 0.5 * m):
    rng = np.random.default_rng(seed)
    data, m, a = pd.DataFrame({"c": rng.normal(size=rows)}), np.zeros(rows), np.zeros(rows)
    for t in VISITS:
        a = data[f"a{t}"] = 1 * (rng.random(rows) < expit(a - 0.5 + 0.3 * m))
        m = data[f"m{t}"] = rng.normal(follows(m, a) + 0.8 * a + 0.2 * data["c"])
    return data.assign(y=rng.normal(outcome(data)))


def followed(data, seed, log_hazard):
    """With a time to death, which ends the visits. Those with a high mediator are also lost sooner."""
    rng, end, died = np.random.default_rng(seed), np.full(len(data), 3.0), np.zeros(len(data), dtype=bool)
    for t in VISITS:
        lost, death = rng.exponential([np.exp(2 - 0.7 * data[f"m{t}"]), np.exp(2 - log_hazard(data, t))])
        now = (end == 3) & (np.minimum(lost, death) < 1)
        end[now], died[now] = t + np.minimum(lost, death)[now], (death < lost)[now]
    seen = {f"{name}{t}": data[f"{name}{t}"].where(end > t) for name in "am" for t in VISITS}
    return data.assign(**seen, y=end, died=died)


def follow(declared, data, **options):
    """The advice, which must end the warning."""
    said = analyse(declared, data, **OPTIONS, **options)[1]
    declared, advised = as_advised(declared, said)
    assert not analyse(declared, data, **OPTIONS, **{**options, **advised})[1]
    return " ".join(said)


def fitted(declared, data, **options):
    """What one check needs, without the search for remedies."""
    result = declared.estimate(data, checks=False, inference="none", **OPTIONS, **options)
    return Refit(declared, Options.of(result.options), result._analysis._compilation)


def test_an_earlier_visit_that_lags_leaves_out_is_advised_more_lags():
    said = follow(study(), cohort(2000, 1, lambda d: 0.8 * d.m0 + 0.2 * d.m2), lags=1)
    assert "leaves out 'm at 0'" in said and "lags=2" in said


def test_an_earlier_visit_that_a_formula_leaves_out_is_advised_a_lag():
    declared = study(cm.Outcome("y", formula="c + cumsum(a) + m"))
    assert "cumsum(a) + m + lag(m, 2)" in follow(declared, cohort(2000, 2, lambda d: 0.8 * d.m0 + 0.2 * d.m2))


def lagging_hazard():
    data = followed(cohort(3000, 3), 3, lambda d, t: 0.8 * d[f"m{t - 1}"] if t else 0 * d.c)
    return study(cm.Outcome("y", family="coxph", event="died")), data


def test_an_earlier_visit_that_a_hazard_leaves_out_is_found():
    (found,) = earlier_visits(fitted(*lagging_hazard(), horizon=2.9).models["y"])
    assert found.p_value < 1e-6 and found.fault == "leaves out the visit before of 'm', which predicts it"


@pytest.mark.slow
def test_an_earlier_visit_that_a_hazard_leaves_out_is_advised_a_lag():
    assert "lag(m)" in follow(*lagging_hazard(), horizon=2.9)


def test_a_product_at_every_visit_is_one_change_to_the_declared_node():
    said = follow(study(), cohort(3000, 4, follows=lambda m, a: a * m), lags=1)
    assert said.count("Declare") == 1 and "a:lag(m)" in said


def test_a_curve_in_an_earlier_visit_keeps_the_rest_of_the_history():
    said = follow(study(), cohort(1000, 4, lambda d: d.m1**2))
    assert "I(lag(m)^2)" in said and "lag(a, 2):lag(m, 2)" in said


@pytest.mark.parametrize("kind", ["complete", "dropout", "deaths"])
def test_the_natural_course_of_right_models_is_that_of_everyone(kind):
    data = everyone = cohort(4000, 5)
    declared, options = study(), {}
    if kind == "dropout":
        leaves = np.random.default_rng(5).random(4000) < expit(data["m1"] - 1.5)
        data, options = (
            data.assign(**{name: data[name].mask(leaves) for name in ("a2", "m2", "y")}),
            {"missing": "dropout"},
        )
    if kind == "deaths":
        declared, options = study(cm.Outcome("y", family="coxph", event="died")), {"horizon": 2.9}
        data = followed(data, 5, lambda d, t: 0.3 * d[f"a{t}"] + 0 * d.c)
    result, said = analyse(declared, data, **OPTIONS, **options)
    assert not said and (result.checks.query("check == 'natural course'")["p_value"] > 0.05).all()
    points = result.check_points.query("check == 'natural course'")
    truth = everyone[["m0", "m1", "m2"]].mean().to_numpy()
    if kind == "deaths":
        hazards = np.exp(0.3 * everyone[["a0", "a1", "a2"]].to_numpy() - 2) * [1, 1, 0.9]
        truth = -np.expm1(-hazards.cumsum(axis=1)).mean(axis=0)
    shown = points[points["node"] == ("y" if kind == "deaths" else "m")]
    assert (np.abs(shown[["observed", "expected"]].T - truth) < 3 * shown["std_error"].to_numpy()).all(axis=None)


def straying():
    data = cohort(1500, 6).assign(m2=lambda d: np.exp(d.m2), y=lambda d: d.y + 10 * (d.m2 < 1))
    return study(cm.Outcome("y", formula="c + a + I(m < 1)")), data


def test_a_natural_course_that_strays_is_seen():
    (found,) = (each for each in natural_course(fitted(*straying())) if each.node == "y")
    assert found.p_value < 0.025 and "was observed" in found.fault


@pytest.mark.slow
def test_a_natural_course_that_strays_is_listed_and_not_flagged():
    checks = analyse(*straying(), **OPTIONS)[0].checks
    row = checks.query("check == 'natural course' and node == 'y'").iloc[0]
    assert row["p_value"] < 0.05 and "was observed" in row["advice"] and not row["flagged"]
