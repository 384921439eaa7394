import numpy as np
import pandas as pd
import pytest

import causalmed as cm

EFFECTS = ["cde", "pnde", "tnde", "pnie", "tnie", "te"]


def test_the_figures_of_the_mediation_package(shared):
    study = cm.Study(
        *cm.confounders("econ_hard", "sex", "age"),
        cm.Exposure("treat"),
        cm.Mediator("job_seek", family="linear"),
        cm.Outcome("depress2", family="linear", interaction=False),
    )
    table = study.estimate(shared("jobs.csv")).error_correlation([-0.5, 0, 0.5]).table
    np.testing.assert_allclose(table.loc["tnie"].estimate, [0.01623, -0.01574, -0.04772], atol=5.1e-6)


def world(mediator, outcome, interaction, rho, size=12_000):
    """Data with correlated errors, and the effects in the same people's counterfactuals."""
    rng = np.random.default_rng(2)
    c, first, other = rng.standard_normal((3, size))
    second = rho * first + np.sqrt(1 - rho**2) * other

    def m(a):
        return 2 * (0.8 * a + 0.4 * c + first) if mediator == "linear" else 1.0 * (a + 0.4 * c - 0.5 + first > 0)

    def y(a, value):
        eta = -0.4 + 0.3 * a + 0.25 * value + 0.2 * interaction * a * value - 0.3 * c
        return eta + 1.5 * second if outcome == "linear" else 1.0 * (eta + second > 0)

    a = 1.0 * (c + 2 * rng.standard_normal(size) > 0)
    (y00, y01), (y10, y11) = [[y(i, m(j)).mean() for j in (0, 1)] for i in (0, 1)]
    truth = [y(1, 1).mean() - y(0, 1).mean(), y10 - y00, y11 - y01, y01 - y00, y11 - y10, y11 - y00]
    study = cm.Study(
        cm.Confounder("c"),
        cm.Exposure("a"),
        cm.Mediator("m", family=mediator, control=1),
        cm.Outcome("y", family=outcome, interaction=interaction),
    )
    return study, pd.DataFrame({"c": c, "a": a, "m": m(a), "y": y(a, m(a))}), np.array(truth)


@pytest.mark.parametrize(("interaction", "rho"), [(False, 0.6), (True, -0.5)])
@pytest.mark.parametrize("families", [("linear", "linear"), ("linear", "probit"), ("probit", "linear")])
def test_the_true_correlation_recovers_the_truth(families, interaction, rho):
    study, data, truth = world(*families, interaction, rho)
    result = study.estimate(data, scale="additive")
    table = result.error_correlation(rho, effects=EFFECTS).table
    assert (np.abs(table.estimate - truth) < 3 * table.std_error).all()
    assert abs(result.table.estimate["tnie"] - truth[4]) > 10 * result.table.std_error["tnie"]


def cohort_study(mediator="marker", outcome="score", families=("linear", "linear"), **fields):
    return cm.Study(
        *cm.confounders("age", "female"),
        cm.Exposure("treated"),
        cm.Mediator(mediator, family=families[0]),
        cm.Outcome(outcome, family=families[1], **fields),
    )


def test_the_effect_vanishes_at_the_correlation_of_the_residuals(cohort):
    x = np.column_stack([np.ones(len(cohort)), cohort[["age", "female", "treated"]]])
    both = cohort[["marker", "score"]].to_numpy()
    expected = np.corrcoef((both - x @ np.linalg.lstsq(x, both)[0]).T)[0, 1]
    found = cohort_study(interaction=False).estimate(cohort).error_correlation(0)
    assert found.table.rho_at_null["tnie", 0] == pytest.approx(expected)
    assert f"{expected:.3f}" in found.interpretation


@pytest.mark.parametrize(
    "study",
    [cohort_study("marker", "improved", ("linear", "probit")), cohort_study("adherent", "score", ("probit", "linear"))],
)
def test_the_reported_root_is_one(cohort, study):
    result = study.estimate(cohort, inference="none")
    for effect, root in result.error_correlation(0, effects=["pnie", "tnie"]).table.rho_at_null.droplevel(1).items():
        at_root = result.error_correlation(root, effects=effect).table.estimate.item()
        assert at_root == pytest.approx(float(result.scale == "ratio"), abs=1e-6)


def test_the_errors_agree_with_a_bootstrap_of_the_closed_form(cohort):
    rng, rho, draws = np.random.default_rng(3), 0.7, []
    values = cohort.assign(one=1)[["one", "age", "female", "treated", "marker", "score"]].to_numpy(float)
    for _ in range(1000):
        rows = values[rng.integers(0, len(values), len(values))]
        (mediator, (first,)), (outcome, (second,)) = (np.linalg.lstsq(rows[:, :k], rows[:, k])[:2] for k in (4, 5))
        draws.append(mediator[3] * (outcome[4] - rho * np.sqrt(second / first / (1 - rho**2))))
    table = cohort_study(interaction=False).estimate(cohort).error_correlation(rho).table
    assert table.std_error["tnie", rho] == pytest.approx(np.std(draws), rel=0.07)


@pytest.mark.parametrize(
    ("study", "options", "rho", "words"),
    [
        (cohort_study(), {}, 1, "between -1 and 1"),
        (cohort_study(), {}, "big", "numbers"),
        (cohort_study(), {"approach": "weighting"}, 0, "approach='regression'"),
        (cohort_study("marker", "improved", ("linear", "logistic")), {}, 0, "'probit'"),
        (cohort_study("adherent", "improved", ("probit", "probit")), {}, 0, "e_values"),
        (cohort_study("marker", "improved", ("linear", "probit"), formula="treated + marker"), {}, 0, "every term"),
    ],
)
def test_refusals_name_what_would_work(cohort, study, options, rho, words):
    with pytest.raises(cm.OptionError, match=words):
        study.estimate(cohort, inference="none", **options).error_correlation(rho)


@pytest.mark.parametrize("fields", [{"variance": "treated"}, {"residuals": "observed"}])
@pytest.mark.parametrize("name", ["marker", "score"])
def test_linear_models_whose_errors_are_not_normal_with_one_variance_are_refused(cohort, name, fields):
    nodes = [cm.Exposure("treated"), cm.Mediator("marker", family="linear"), cm.Outcome("score", family="linear")]
    study = cm.Study(*(node.replace(**fields) if node.name == name else node for node in nodes))
    with pytest.raises(cm.OptionError, match="normal errors of one variance"):
        study.estimate(cohort.head(200), checks=False, inference="none").error_correlation(0.3)
