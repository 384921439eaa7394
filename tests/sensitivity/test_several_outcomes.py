"""The parts of a result with several outcomes are analysed again from what the whole was analysed from."""

import numpy as np
import pytest

import causalmed as cm

EXPOSURE, OUTCOMES = cm.Exposure("treated", family="linear", active=1, reference=0), ("score", "marker")
STUDY = cm.Study(cm.Confounder("age"), EXPOSURE, *map(cm.Outcome, OUTCOMES))


def test_a_correction_starts_from_the_imputations_that_the_outcomes_shared(cohort, tmp_path):
    data = cohort.head(200).assign(score=lambda t: t["score"].mask(t.index % 3 == 0))
    how, formulas = cm.Impute(imputations=2, iterations=2, seed=1), {"marker": "treated + age + I(age^2)"}
    data["age"] = data["age"].mask(data.index % 7 == 0)  # The other outcome's formula bears on its imputations.
    result = STUDY.estimate(data, missing=how, formulas=formulas, checks=False)
    result.save(tmp_path / "result.json")
    for each, given in ((result, None), (cm.Result.load(tmp_path / "result.json"), data)):
        found = each.measurement_error("age", error_sd=1, data=given).table.xs(0, level="error_sd")
        np.testing.assert_allclose(found["estimate"], result.table["estimate"])


def test_outcomes_covary_between_more_imputations_than_a_table_has_rows(cohort):
    """Each table moves the two outcomes oppositely, so imputation adds nothing to the variance of their sum."""
    data, rng = cohort.head(100), np.random.default_rng(0)
    moves = [step * data["treated"] for step in rng.normal(size=8)]
    tables = [data.assign(score=data["score"] + move, marker=data["marker"] - move) for move in moves]
    pooled, one = (STUDY.estimate(each, inference="sandwich", checks=False) for each in (tables, data))
    total = np.ones(2)
    assert total @ pooled.covariance.to_numpy() @ total == pytest.approx(total @ one.covariance.to_numpy() @ total)


def test_no_part_takes_the_rows_that_stood_in_for_a_matrix_as_data(cohort, tmp_path):
    moments = cm.Moments(cohort[["age", "treated", *OUTCOMES]].cov(), n=len(cohort))
    result = STUDY.estimate(moments)
    with pytest.raises(cm.OptionError, match="from Moments has no rows"):
        cm.Scenario.from_result(result.part(outcome="score"))
    result.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json")
    np.testing.assert_allclose(loaded.e_values(data=moments).table["e_value"], result.e_values().table["e_value"])
