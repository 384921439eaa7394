"""Conditional logistic regression, against a sum over every choice of the cases and against statsmodels."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import causalmed as cm
from causalmed.models.fitting import conditional
from causalmed.models.fitting.conditional import ConditionalEquations

MATCHED = cm.datasets.load("matched")


def study(*changed, confounders=("age", "female"), **design):
    nodes = cm.Exposure("treated"), cm.Mediator("sleep", control=1), cm.Outcome("case", interaction=False)
    return cm.Study(*cm.confounders(*confounders), *nodes, design={"matched": "set", **design}).replace(*changed)


@pytest.mark.parametrize("seed", range(3))
def test_the_recursion_equals_the_sum_over_every_choice_of_cases(seed, monkeypatch):
    monkeypatch.setattr(conditional, "_MOST_CELLS", 50)
    rng = np.random.default_rng(seed)
    sets = rng.permutation(np.repeat(np.arange(20), rng.integers(1, 9, 20)))
    x, y, offset = rng.normal(size=(len(sets), 3)), 1.0 * (rng.random(len(sets)) < 0.5), rng.normal(size=len(sets))
    params, set_weights = rng.normal(size=(3, 3)) * [[1], [3], [200]], rng.integers(0, 3, (3, 20)).astype(float)
    equations = ConditionalEquations(x, y, offset, sets)
    gradients, informations = equations.derivatives(params, set_weights[:, sets], None)
    objectives = equations.objective(params, set_weights[:, sets], None)
    for member, (beta, weights) in enumerate(zip(params, set_weights, strict=True)):
        objective, gradient, information = 0, 0, 0
        scores = equations.scores(beta[None], weights[sets][None])
        for number, weight in enumerate(weights):
            rows = np.flatnonzero(sets == number)
            choices = [list(choice) for choice in combinations(rows, int(y[rows].sum()))]
            sums = np.array([x[choice].sum(axis=0) for choice in choices])
            logs = sums @ beta + [offset[choice].sum() for choice in choices]
            chances = np.exp(logs - logsumexp(logs))
            score, centred = y[rows] @ x[rows] - chances @ sums, sums - chances @ sums
            np.testing.assert_allclose(scores[rows].sum(axis=0), score, atol=1e-9)
            objective += weight * (y[rows] @ (x[rows] @ beta + offset[rows]) - logsumexp(logs))
            gradient = gradient + weight * score
            information = information + weight * centred.T * chances @ centred
        assert objectives[member] == pytest.approx(objective)
        np.testing.assert_allclose(gradients[member], gradient, atol=1e-8)
        np.testing.assert_allclose(informations[member], information, atol=1e-8)


def test_large_sets_and_products_with_a_matching_variable_agree_with_statsmodels():
    data = MATCHED[:200].assign(set=lambda t: t["age"] // 4 * 2 + t["female"])
    outcome = cm.Outcome("case", formula="age + treated * female + sleep")
    result = study(outcome).estimate(data, inference="delta", at={"female": 1}, checks=False)
    model = result.models["case"]
    assert list(model.coefficients.index) == ["age", "treated", "sleep", "treated:female"]
    np.testing.assert_allclose(model.coefficients, model.library_fit.params, rtol=1e-5)
    among_women = np.array([0, 1, 0, 1])
    cde = result.table.loc["cde"]
    assert np.log(cde["estimate"]) == pytest.approx(among_women @ model.library_fit.params, rel=1e-5)
    variance = among_women @ model.library_fit.cov_params() @ among_women
    assert cde["std_error"] / cde["estimate"] == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_the_notes_name_the_matching_variables_and_count_the_incomplete_sets():
    complete = MATCHED[MATCHED.groupby("set")["case"].transform("nunique") == 2]
    first = complete["set"].unique()[:5]
    lost = complete["set"].isin(first[:3]) & (complete["case"] == 1) | complete["set"].isin(first[3:]) & (
        complete["case"] == 0
    )
    result = study().estimate(complete[~lost], checks=False)
    notes = " ".join(result.notes)
    assert "3 had no case and 2 had no control" in notes
    assert "matched on age, which" in notes
    without = study().estimate(complete[~complete["set"].isin(first)], checks=False)
    np.testing.assert_allclose(result.models["case"].coefficients, without.models["case"].coefficients)
    assert result.models["sleep"].rows == (complete[~lost]["case"] == 0).sum()
    assert result.details.degrees_of_freedom < result.details.clusters == complete["set"].nunique()
    assert any("Declare the matching" in text for text in study(confounders=()).estimate(MATCHED).notes)


def test_every_kind_of_inference_agrees():
    methods = ("sandwich", "delta", cm.Bootstrap(replicates=600, seed=1), cm.Simulation(seed=1))
    errors = [study().estimate(MATCHED, inference=m, checks=False).table["std_error"][:6] for m in methods]
    for each in errors[1:]:
        np.testing.assert_allclose(each, errors[0], rtol=0.15)


@pytest.mark.parametrize("whole_sets", [False, True])
def test_an_imputed_matching_variable_stays_the_same_throughout_each_set(whole_sets):
    lost = (MATCHED["case"] == 1) & (MATCHED["set"] % 4 == 0) | whole_sets & (MATCHED["set"] % 20 == 0)
    data = MATCHED.assign(age=MATCHED["age"].mask(lost))
    imputed = study().estimate(data, missing=cm.Impute(imputations=2, iterations=1, seed=1), checks=False)
    complete = study().estimate(MATCHED, checks=False)
    pd.testing.assert_series_equal(imputed.models["case"].coefficients, complete.models["case"].coefficients)


def test_a_sets_weight_is_that_many_copies_of_it():
    data = MATCHED.assign(copies=1 + MATCHED["set"] % 2)
    copied = pd.concat([data, data[data["copies"] == 2].assign(set=lambda t: -t["set"])])
    weighted, plain = study(weights="copies").estimate(data), study().estimate(copied)
    np.testing.assert_allclose(weighted.table["estimate"][:6], plain.table["estimate"][:6], rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "design", "message"),
    [
        (MATCHED.assign(set=MATCHED["set"].mask(MATCHED.index == 5)), {}, r"'set' are missing in 1 row \(5\)"),
        (MATCHED.assign(set=MATCHED.index), {}, "No matched set has both"),
        (MATCHED.assign(treated=MATCHED["set"] % 2), {}, "'treated' is the same throughout every matched set"),
        (MATCHED.assign(w=1 + (MATCHED.index == 1)), {"weights": "w"}, r"'w' must be the same throughout each matched"),
        (MATCHED, {"cluster": "age"}, "Remove `cluster`"),
        (MATCHED, {"case_control": {"prevalence": 0.1}}, "Remove `case_control`"),
        (MATCHED.assign(case=MATCHED["sleep"] ** 2), {}, "needs a binary outcome"),
    ],
)
def test_what_cannot_be_analysed_is_refused(data, design, message):
    with pytest.raises(cm.CausalMedError, match=message):
        study(**design).estimate(data, missing="drop")


def test_only_a_logistic_outcome_and_its_odds_are_offered():
    with pytest.raises(cm.OptionError, match="needs a logistic outcome"):
        study(cm.Outcome("case", family="probit"))
    with pytest.raises(cm.OptionError, match="scale='additive' does not suit"):
        study().estimate(MATCHED, scale="additive")
    assert set(study().recommend(MATCHED).eligible) == {"regression", "gformula"}
