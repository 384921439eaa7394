import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causalmed as cm
from tests.models.fitting.cases import CASES, RESPONSES, TERMS, analysis, fitted, table

pytestmark = pytest.mark.filterwarnings("ignore::causalmed.CausalMedWarning")

OFFSETS = ["linear offset", "coxph offset entry strata", "aft_weibull offset entry"]


def assert_same_coefficients(model):
    fit = model.library_fit
    params = fit.params_ if hasattr(fit, "params_") else fit.params
    if isinstance(params, pd.DataFrame):
        names = [name for name in model.coefficients.index if name.split(": ")[1] in TERMS]
        found = params.loc[TERMS].to_numpy().T.ravel()
    elif isinstance(params, pd.Series):
        names, found = TERMS, params.droplevel(list(range(params.index.nlevels - 1)))[TERMS]
    else:
        names, found = fit.model.exog_names, params
    assert_allclose((found - model.coefficients[names]) / model.summary()["std_error"][names], 0, atol=2e-3)


@pytest.mark.parametrize("case", [*CASES, *OFFSETS])
@pytest.mark.sampled
def test_the_library_fits_the_same_model(case):
    model, _ = fitted(case)
    if model.family == "aalen":
        assert model.library_fit is None
    else:
        assert_same_coefficients(model)


@pytest.mark.parametrize("case", [*RESPONSES, "coxph entry strata", "coxph offset"])
@pytest.mark.sampled
def test_the_library_gets_the_weights_or_is_left_out(case):
    data = table().assign(weight=lambda data: data["weight"].mask(data.index % 10 == 0, 0))
    model = analysis(case, data, cm.Design(weights="weight")).models[RESPONSES[case.split()[0]]]
    if case in ("aalen", "multinomial", "ordinal", "zip", "zinb", "coxph offset"):
        assert model.library_fit is None
    else:
        assert_same_coefficients(model)


def test_residuals_have_the_users_row_labels():
    assert fitted("linear")[0].library_fit.resid.index.equals(table().index)


def test_derived_weights_and_imputed_responses_reach_the_library(cohort):
    study = cm.Study(cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("adherent"), cm.Outcome("improved"))
    for approach in ("msm", "natural_effect"):
        for model in study.estimate(cohort, approach=approach, inference="none", checks=False).models.values():
            assert_allclose(model.library_fit.params, model.coefficients, atol=1e-7)


def test_a_linear_mixed_model_has_named_terms(schools):
    study = cm.Study(
        cm.Exposure("support", active=1, reference=0),
        cm.Mediator("effort", random="1"),
        cm.Outcome("mark", random="1"),
        design=cm.Design(cluster="school"),
    )
    model = study.estimate(schools, inference="none", checks=False).models["mark"]
    terms = [term for term in model.coefficients.index if not term.startswith("(")]
    assert_allclose(model.library_fit.fe_params, model.coefficients[terms], atol=1e-4)
    assert all(term in str(model.library_fit.summary()) for term in terms)


def test_a_model_pickles_without_its_data():
    model, _ = fitted("aft_exp")
    assert model.library_fit is not None
    copy = pickle.loads(pickle.dumps(model))
    assert copy.library_fit is None
    assert np.array_equal(copy.coefficients, model.coefficients)
