import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.hazards import Baseline, RestrictedMeans
from causalmed.models.families.catalogue import _BUILT_IN
from causalmed.models.fitting import newton
from causalmed.models.fitting.gram import Gram
from tests.models.fitting.cases import CASES, RESPONSES, TERMS, fitted, reference, resamples, table


def refits(fit, counts):
    return np.column_stack(list(fit.parameters(State(counts).of(fit)).values()))


def errors(model):
    return np.sqrt(np.diag(model.covariance))


def test_every_family_has_a_case():
    assert {family.name for family in _BUILT_IN} == set(RESPONSES)


@pytest.mark.parametrize("case", CASES)
def test_the_full_fit_matches_the_reference(case):
    model, _ = fitted(case)
    params, covariance = reference(case, 1.0)
    assert_allclose((model.coefficients - params) / errors(model), 0, atol=1e-5)
    size = len(covariance)
    units = np.outer(errors(model), errors(model))[:size, :size]
    assert_allclose(model.covariance.iloc[:size, :size] / units, covariance / units, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled
def test_batched_refits_match_the_reference_on_each_resample(case):
    (model, fit), counts = fitted(case), resamples(20)
    for found, each in zip(refits(fit, counts), counts[:2], strict=False):
        assert_allclose((found - reference(case, each)[0]) / errors(model), 0, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_the_careful_solver_takes_over_when_the_quick_steps_run_out(case, monkeypatch):
    (model, fit), counts = fitted(case), resamples(20)
    quick = refits(fit, counts)
    monkeypatch.setattr(newton, "_QUICK_STEPS", 0)
    assert_allclose((refits(fit, counts) - quick) / errors(model), 0, atol=1e-4)


def test_only_the_replicate_that_defeats_newtons_method_is_solved_with_care(monkeypatch):
    (_, fit), counts, data = fitted("logistic"), resamples(3), table()
    # Weights this lopsided put the optimum so far off that full steps overshoot it.
    counts[1] = np.where((data["marker"] > data["marker"].median()) == data["improved"], 0.002, 1)
    careful, calls = newton.Solver._careful, []
    monkeypatch.setattr(newton.Solver, "_careful", lambda self, *a: calls.append(a[1]) or careful(self, *a))
    found = refits(fit, counts)
    assert_allclose(np.vstack(calls), counts[1:2])
    glm = sm.GLM(data["improved"], sm.add_constant(data[TERMS]), sm.families.Binomial(), var_weights=counts[1])
    assert_allclose(found[1], glm.fit(tol=1e-13).params, rtol=1e-6)


@pytest.mark.parametrize("case", ["linear", "logistic", "coxph"])
def test_a_resample_that_leaves_a_coefficient_undetermined_is_flagged(case):
    _, fit = fitted(case)
    counts = resamples(3)
    counts[1] *= table()["treated"].to_numpy()
    state = State(counts)
    state.of(fit)
    assert state.flat[fit].any(axis=1).tolist() == [False, True, False]


def steps_of(case):
    _, fit = fitted(case)
    steps = list(fit.distribution_steps)
    if case.split()[0] in ("coxph", "aalen"):
        steps += [Baseline(fit, np.array([7.0, 12.0, 31.0])), RestrictedMeans(fit, 0, 31)]
    return steps


@pytest.mark.parametrize("case", CASES)
def test_influence_is_the_derivative_in_the_row_weights(case):
    directions = np.random.default_rng(2).normal(size=(3, len(table())))
    for step in steps_of(case):
        # The steps that it needs are held still.
        up, down = (
            step.solve(State(1 + sign * 1e-3 * directions, _memo={need: need.estimate for need in step.needs}))
            for sign in (1, -1)
        )
        expected = (up - down) / 2e-3
        assert_allclose(directions @ step.influence(), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(("rows", "columns", "batch"), [(50, 4, 1), (50, 4, 9), (700, 200, 2), (40_000, 3, 2)])
def test_every_route_to_a_gram_matrix_agrees(rows, columns, batch):
    rng = np.random.default_rng(3)
    x, weights = rng.normal(size=(rows, columns)), rng.normal(size=(batch, rows))
    assert_allclose(Gram(x)(weights), [x.T @ (x * each[:, None]) for each in weights], atol=1e-9)
