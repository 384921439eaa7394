"""The mixed-model fitters against lme4, closed forms, and literal versions of their shortcuts."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.special import expit

from causalmed import datasets
from causalmed.models.mixed.laplace import LogisticMixed, PoissonMixed
from causalmed.models.mixed.reml import LinearMixed, Response, StackedMixed
from causalmed_graphs.errors import FitError

TESTS = Path(__file__).parents[2]
SCHOOLS = pd.read_csv(datasets.path("schools")).assign(**{"(Intercept)": 1.0})
CASES = json.loads((TESTS / "reference" / "multistate_and_mixed.json").read_text(encoding="utf-8"))
LME4 = {response: fit for case in CASES for response, fit in case.get("fits", {}).items()}
FITTERS = {"effort": LinearMixed, "mark": LinearMixed, "engaged": LogisticMixed, "passed": LogisticMixed}

each_family = pytest.mark.parametrize("response", ["effort", "engaged"])
each_fitter = pytest.mark.parametrize("fitter", [LinearMixed, LogisticMixed])


@cache
def school_arrays(response, schools=40):
    """x, z, y and cluster for the reference model of `response`, in the first few schools."""
    cluster = pd.factorize(SCHOOLS["school"])[0]
    rows, fit = SCHOOLS[cluster < schools], LME4[response]
    columns = (list(fit["fixed"]), list(fit["random_sd"]), response)
    return *(rows[names].to_numpy() for names in columns), cluster[cluster < schools]


@cache
def school_model(response, schools=40):
    return FITTERS[response](*school_arrays(response, schools))


def sigma(model, params=None):
    return model.random_covariance(np.atleast_2d(model.estimate if params is None else params))[0]


def errors(model):
    return np.sqrt(model.covariance.diagonal())


def simulated(fitter, seed, *, clusters, size, deviations):
    """Arrays with a random intercept and, given two deviations, a random slope."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), size)
    x = np.column_stack([np.ones(len(cluster)), rng.normal(size=len(cluster))])
    z = x[:, : len(deviations)]
    effects = rng.normal(0, deviations, (clusters, len(deviations)))
    eta = x @ [0.2, 0.6] + np.vecdot(z, effects[cluster])
    y = rng.normal(eta) if fitter is LinearMixed else rng.binomial(1, expit(eta))
    return x, z, y, cluster


@pytest.mark.parametrize("response", FITTERS)
def test_agrees_with_lme4(response):
    model, expected = school_model(response), LME4[response]
    deviations = np.sqrt(sigma(model).diagonal())
    tolerance = 2e-4 if FITTERS[response] is LinearMixed else 2e-3
    assert_allclose(model.estimate[: len(expected["fixed"])], [*expected["fixed"].values()], atol=tolerance)
    assert_allclose(deviations, [*expected["random_sd"].values()], atol=tolerance)
    assert_allclose(sigma(model)[0, 1] / deviations.prod(), expected["random_correlation"], atol=tolerance)
    assert_allclose(model.log_likelihood, expected["log_likelihood"], atol=10 * tolerance)
    assert not model.singular


@pytest.mark.parametrize("response", ["effort", "mark"])
def test_a_linear_model_comes_with_its_statsmodels_fit(response):
    model = school_model(response)
    fit = model.library_fit
    assert_allclose(fit.fe_params, model.estimate[: fit.k_fe], atol=1e-4)
    assert_allclose(fit.cov_re, sigma(model), atol=1e-3)
    assert_allclose(fit.bse_fe, errors(model)[: fit.k_fe], rtol=0.01)


@pytest.mark.parametrize("deviation", [0.8, 30, 3000])
def test_a_balanced_design_gives_the_analysis_of_variance(deviation):
    clusters, size = 12, 6
    _, z, y, cluster = simulated(LinearMixed, 1, clusters=clusters, size=size, deviations=[deviation])
    table = y.reshape(clusters, size)
    between, within = size * table.mean(axis=1).var(ddof=1), table.var(axis=1, ddof=1).mean()
    model = LinearMixed(z, z, y, cluster)
    assert_allclose(model.estimate[0], y.mean())
    assert_allclose(sigma(model), (between - within) / size, rtol=1e-4)
    assert_allclose(model.residual_variance(model.estimate[None]), within, rtol=1e-4)

    # Each mean square is a scaled χ², which gives the variance of both variance estimates.
    of_between, of_within = 2 * between**2 / (clusters - 1), 2 * within**2 / (len(y) - clusters)
    assert_allclose(errors(model)[0], np.sqrt(between / len(y)), rtol=1e-4)
    assert_allclose(2 * model.estimate[1] * errors(model)[1], np.sqrt(of_between + of_within) / size, 1e-3)
    assert_allclose(2 * within * errors(model)[2], np.sqrt(of_within), rtol=1e-3)


@each_family
@pytest.mark.parametrize("schools", [6, 15])
@pytest.mark.sampled
def test_cluster_counts_act_as_duplicated_clusters(response, schools):
    x, z, y, cluster = school_arrays(response, schools)
    model = school_model(response, schools)
    draws = np.random.default_rng(schools).integers(schools, size=(5, schools))
    refits = model.refit([np.bincount(drawn, minlength=schools) for drawn in draws])
    for drawn, refit in zip(draws, refits, strict=True):
        copies = [np.flatnonzero(cluster == school) for school in drawn]
        rows, renumbered = np.concatenate(copies), np.repeat(range(schools), [*map(len, copies)])
        literal = FITTERS[response](x[rows], z[rows], y[rows], renumbered)
        assert_allclose(refit[:3], literal.estimate[:3], atol=1e-4)
        assert_allclose(sigma(model, refit), sigma(literal), atol=1e-4)
        if response == "effort":
            assert_allclose(refit[-1], literal.estimate[-1], atol=1e-5)


@each_family
def test_counts_of_one_give_the_estimate_back(response):
    model = school_model(response)
    assert_allclose(model.refit(np.ones((1, 40)))[0], model.estimate, atol=1e-5)


@each_fitter
def test_a_resample_that_loses_a_term_has_no_estimate(fitter):
    x, z, y, cluster = simulated(fitter, 2, clusters=8, size=30, deviations=[0.8])
    model = fitter(np.column_stack([x, cluster == 0]), z, y, cluster)
    lost, kept = model.refit([[0, 2, 1, 1, 1, 1, 1, 1], [2, 0, 1, 1, 1, 1, 1, 1]])
    assert np.isnan(lost).all()
    assert np.isfinite(kept).all()


@each_fitter
@pytest.mark.parametrize("terms", [1, 2])
def test_five_identical_clusters_give_the_ordinary_regression(fitter, terms):
    import statsmodels.api as sm

    x, _, y, _ = simulated(fitter, 3, clusters=1, size=40, deviations=[0])
    x, y, cluster = np.tile(x, (5, 1)), np.tile(y, 5), np.repeat(range(5), 40)
    model = fitter(x, x[:, :terms], y, cluster)
    ordinary = sm.OLS(y, x).fit() if fitter is LinearMixed else sm.Logit(y, x).fit(disp=False)
    assert model.singular
    assert_array_equal(sigma(model), 0)
    assert_allclose(model.estimate[:2], ordinary.params, atol=1e-5)
    assert_allclose(errors(model)[:2], ordinary.bse, rtol=1e-4)


@each_fitter
@pytest.mark.parametrize("deviations", [[0], [0, 0]])
@pytest.mark.sampled
def test_five_clusters_with_no_true_variance_give_finite_results(fitter, deviations):
    resamples = np.random.default_rng(0).multinomial(5, [0.2] * 5, size=10)
    singular = 0
    for seed in range(8):
        model = fitter(*simulated(fitter, seed, clusters=5, size=40, deviations=deviations))
        assert np.isfinite(model.estimate).all()
        assert np.linalg.eigvalsh(model.covariance)[0] > 0
        assert errors(model).max() < 1
        assert np.isfinite(model.refit(resamples)).all()
        assert model.singular == (np.linalg.eigvalsh(sigma(model))[0] < 1e-12)
        singular += model.singular
    assert singular >= 3


@each_family
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 2000)])
def test_the_units_of_a_term_change_nothing(response, scale, shift):
    x, z, y, cluster = school_arrays(response, 15)
    units = np.array([[1, shift, 0], [0, scale, 0], [0, 0, 1 / scale]])
    model, other = school_model(response, 15), FITTERS[response](x @ units, z @ units[:2, :2], y, cluster)
    assert_allclose(units @ other.estimate[:3], model.estimate[:3], atol=1e-5)
    assert_allclose(units[:2, :2] @ sigma(other) @ units[:2, :2].T, sigma(model), atol=1e-5)
    assert_allclose(units @ other.covariance[:3, :3] @ units.T, model.covariance[:3, :3], atol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e7)])
def test_the_units_of_a_linear_response_change_nothing(scale, shift):
    x, z, y, cluster = school_arrays("effort", 15)
    model, other = school_model("effort", 15), LinearMixed(x, z, scale * y + shift, cluster)
    assert_allclose((other.estimate[:3] - [shift, 0, 0]) / scale, model.estimate[:3], atol=1e-5)
    assert_allclose(sigma(other) / scale**2, sigma(model), atol=1e-5)
    assert_allclose(errors(other)[:-1] / scale, errors(model)[:-1], rtol=1e-4)


@each_family
def test_an_offset_moves_its_own_coefficient(response):
    x, z, y, cluster = school_arrays(response, 15)
    model, other = school_model(response, 15), FITTERS[response](x, z, y, cluster, offset=0.7 * x[:, 2])
    assert_allclose(other.estimate[:3], model.estimate[:3] - [0, 0, 0.7], atol=1e-5)
    assert_allclose(sigma(other), sigma(model), atol=1e-5)


@each_family
def test_the_order_of_rows_and_gaps_in_cluster_numbers_change_nothing(response):
    x, z, y, cluster = school_arrays(response, 15)
    order = np.random.default_rng(4).permutation(len(y))
    other = FITTERS[response](x[order], z[order], y[order], 2 * cluster[order])
    assert_allclose(other.estimate, school_model(response, 15).estimate, atol=1e-5)


@each_fitter
def test_designs_that_determine_no_fit_are_refused(fitter):
    x, z, y, cluster = simulated(fitter, 5, clusters=8, size=10, deviations=[0.5])
    with pytest.raises(FitError, match="at least two clusters"):
        fitter(x, z, y, 0 * cluster)
    with pytest.raises(FitError, match=r"fixed terms .* are collinear"):
        fitter(x[:, [0, 1, 1]], z, y, cluster)
    with pytest.raises(FitError, match="does not vary within clusters"):
        fitter(x, np.column_stack([z, cluster % 2]), y, cluster)


def test_responses_that_determine_no_fit_are_refused():
    x, z, y, cluster = simulated(LinearMixed, 6, clusters=8, size=10, deviations=[0.5])
    with pytest.raises(FitError, match="no residual variation"):
        LinearMixed(x, z, cluster, cluster)
    with pytest.raises(FitError, match="zeros and ones"):
        LogisticMixed(x, z, y, cluster)
    with pytest.raises(FitError, match="perfectly"):
        _ = LogisticMixed(x, z, x[:, 1] > 0, cluster).estimate


def count_arrays(clusters=30):
    x, z, _, cluster = simulated(LinearMixed, 7, clusters=clusters, size=8, deviations=[0.5, 0.3])
    rng = np.random.default_rng(7)
    eta = x @ [0.7, 0.4] + np.vecdot(z, rng.normal(0, [0.6, 0.4], (clusters, 2))[cluster])
    return x, z, rng.poisson(np.exp(eta)), cluster


def test_a_poisson_fit_maximises_a_plain_laplace_approximation():
    x, z, y, cluster = count_arrays(12)

    def log_likelihood(beta, covariance):
        total, precision = 0, np.linalg.inv(covariance)
        for rows in (cluster == g for g in range(12)):
            b = np.zeros(2)
            for _ in range(30):
                mean = np.exp(x[rows] @ beta + z[rows] @ b)
                curvature = z[rows].T * mean @ z[rows] + precision
                b += np.linalg.solve(curvature, z[rows].T @ (y[rows] - mean) - precision @ b)
            total += stats.poisson.logpmf(y[rows], mean).sum() - b @ precision @ b / 2
            total -= np.log(np.linalg.det(covariance @ curvature)) / 2
        return total

    model = PoissonMixed(x, z, y, cluster)
    assert_allclose(model.log_likelihood, log_likelihood(model.estimate[:2], sigma(model)))
    for step in 1e-4 * np.eye(5):
        ahead, behind = (log_likelihood(p[:2], sigma(model, p)) for p in (model.estimate + step, model.estimate - step))
        assert abs(ahead - behind) / 2e-4 < 1e-3


def stacked_arrays(clusters=25):
    x, z, m, cluster = simulated(LinearMixed, 8, clusters=clusters, size=9, deviations=[0.9, 0.7])
    rng = np.random.default_rng(9)
    later = np.column_stack([x, m])
    effects = rng.normal(0, [1.5, 0.8], (clusters, 2))[cluster]
    y = 30 * rng.normal(later @ [0, 0.2, 0.5] + np.vecdot(later[:, ::2], effects))
    return [Response(x, z, m), Response(later, later[:, ::2], y)], cluster


def test_a_stacked_fit_maximises_the_restricted_likelihood_written_in_full():
    responses, cluster = stacked_arrays()
    model = StackedMixed(responses, cluster)
    x, z = (linalg.block_diag(*(each[k] for each in responses)) for k in (0, 1))
    y, both = np.concatenate([each.y for each in responses]), np.tile(cluster, 2)

    def restricted(params):
        residual = np.repeat([model.residual_variance(params[None], k)[0] for k in (0, 1)], len(cluster))
        v = z @ sigma(model, params) @ z.T * (both[:, None] == both) + np.diag(residual)
        root = linalg.cho_factor(v)
        weighted = linalg.cho_solve(root, x).T
        beta = np.linalg.solve(weighted @ x, weighted @ y)
        misfit = (y - x @ beta) @ linalg.cho_solve(root, y - x @ beta)
        return beta, 2 * np.log(root[0].diagonal()).sum() + np.linalg.slogdet(weighted @ x).logabsdet + misfit

    assert_allclose(model.estimate[:5], restricted(model.estimate)[0])
    for step in np.diag(1e-3 * errors(model))[5:]:
        assert abs(restricted(model.estimate + step)[1] - restricted(model.estimate - step)[1]) / 2e-3 < 1e-3


MODELS = {
    "linear": lambda: school_model("effort"),
    "logistic": lambda: school_model("engaged"),
    "poisson": lambda: PoissonMixed(*count_arrays()),
    "stacked": lambda: StackedMixed(*stacked_arrays()),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_clusters_influence_is_the_derivative_of_a_refit(kind):
    model = MODELS[kind]()
    influence = model.influence()
    moves = 0.02 * np.eye(len(influence))[:4]
    slopes = (model.refit(1 + moves) - model.refit(1 - moves)) / 0.04
    assert_allclose(influence[:4] / errors(model), slopes / errors(model), atol=2e-3)


@pytest.mark.parametrize("fitter", [LinearMixed, LogisticMixed])
def test_refits_with_many_clusters_are_exact_to_a_small_part_of_a_standard_error(fitter):
    x, z, y, cluster = simulated(fitter, 10, clusters=100, size=20, deviations=[0.8])
    model, draws = fitter(x, z, y, cluster), np.random.default_rng(0).integers(100, size=(6, 100))
    for drawn, refit in zip(draws, model.refit([np.bincount(each, minlength=100) for each in draws]), strict=True):
        rows = (20 * drawn[:, None] + np.arange(20)).ravel()
        assert_allclose((refit - fitter(x[rows], z[rows], y[rows], cluster).estimate) / errors(model), 0, atol=5e-3)
