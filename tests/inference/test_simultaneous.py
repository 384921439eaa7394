"""Limits and p-values that allow for the number of rows, against Šidák's and against SciPy's normal integral."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causalmed as cm
from causalmed.results.simultaneous import simultaneous
from tests.inference.test_small_sample import sample

DATA = sample(400, 3)
LIMITS = ["conf_low", "conf_high"]


def study():
    return cm.Study(*cm.confounders("c", "g"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y", interaction=False))


def adjusted(result, rows=None):
    return simultaneous(result._analysis, rows)


@pytest.mark.parametrize("inference", ["auto", "sandwich", cm.Bootstrap(replicates=1000, seed=1)])
def test_independent_rows_have_sidaks_limits_of_their_own_kind(inference):
    options = {"by": "g", "inference": inference, "checks": False}
    result, rows = study().estimate(DATA, **options), [(group, "tnie") for group in range(3)]
    found, alone = adjusted(result, rows), study().estimate(DATA, level=0.95 ** (1 / 3), **options).table.loc[rows]
    np.testing.assert_allclose(found[LIMITS], alone[LIMITS], atol=0.01 * alone["std_error"].min())
    np.testing.assert_allclose(found["p_value"], 1 - (1 - result.table.loc[rows, "p_value"]) ** 3, rtol=0.01)


def test_correlated_rows_have_the_quantile_of_the_largest():
    result, rows = study().estimate(DATA, inference="sandwich", checks=False), ["pnde", "tnie", "te"]
    found = adjusted(result, rows)
    reach = (found["conf_high"] - found["estimate"]).to_numpy()
    normal = stats.multivariate_normal(cov=result.covariance.loc[rows, rows], allow_singular=True, seed=1)
    assert np.mean((np.abs(normal.rvs(400_000)) < reach).all(axis=1)) == pytest.approx(0.95, abs=0.0015)


def test_rows_that_are_the_same_count_once_after_imputation_and_saving(tmp_path):
    gaps = DATA.assign(m=DATA.m.mask(DATA.index % 5 == 0))
    study().estimate(gaps, missing=cm.Impute(imputations=5, seed=1), checks=False).save(tmp_path / "result.json")
    result = cm.Result.load(tmp_path / "result.json")
    pd.testing.assert_frame_equal(adjusted(result, ["pnie", "tnie"]), result.table.loc[["pnie", "tnie"]], rtol=1e-5)
    assert "pm" not in adjusted(result).index


def test_what_cannot_be_adjusted_is_refused():
    with pytest.raises(cm.OptionError, match="A proportion is too far from normal"):
        adjusted(study().estimate(DATA, checks=False), ["te", "pm"])
    few = study().estimate(DATA, by="g", inference=cm.Bootstrap(replicates=200, seed=1), checks=False)
    with pytest.raises(cm.OptionError, match="200 replicates are too few for that"):
        adjusted(few)


def test_two_outcomes_keep_the_limits_of_their_own_studies():
    data = DATA.assign(z=DATA.y + np.random.default_rng(1).normal(0, 1e-3, len(DATA)))
    both = cm.Study(cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y"), cm.Outcome("z"))
    result = both.estimate(data, checks=False)
    found = adjusted(result, "tnie")
    assert found.index.tolist() == [("y", "tnie"), ("z", "tnie")]
    np.testing.assert_allclose(found[LIMITS], result.table.loc[found.index, LIMITS], rtol=2e-3)


def test_few_clusters_need_more_replicates_as_their_limits_are_read_further_out():
    clustered = study().replace(design={"cluster": "k"})
    result = clustered.estimate(
        DATA.assign(k=DATA.index % 8), inference=cm.Bootstrap(replicates=400, seed=1), checks=False
    )
    with pytest.raises(cm.OptionError, match=r"read at 99\.\d+%, and 400 replicates are too few"):
        adjusted(result, ["pnde", "tnie", "te"])
