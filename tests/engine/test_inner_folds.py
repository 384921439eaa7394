"""A learner's own cross-validation, and scikit-learn's settings, in the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import causalmed as cm

SEEN = []


class Witness(RegressorMixin, BaseEstimator):
    """It takes no weights, so a resample repeats its rows. It records whether it is scored on rows that it knows."""

    def __init__(self, setting=0):
        self.setting = setting

    def fit(self, x, y):
        self.known_ = set(y)
        return self

    def predict(self, x):
        return np.asarray(x).sum(axis=1)

    def score(self, x, y):
        SEEN.append((self.known_.isdisjoint(y), sklearn.get_config()["transform_output"]))
        return 0.0


def search(learner, cv):
    return GridSearchCV(learner, {}, cv=cv)


@pytest.mark.parametrize(
    "learner",
    [
        search(Witness(), KFold(3, shuffle=True)),
        search(Witness(), PredefinedSplit(np.arange(60) % 2)),
        make_pipeline(StandardScaler(), search(Witness(), 7)),
        search(make_pipeline(StandardScaler(), search(Witness(), KFold(2, shuffle=True))), 2),
    ],
)
@pytest.mark.sampled
def test_copies_stay_on_one_side_and_the_settings_reach_the_workers(learner):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.integers(2, size=60), "m": rng.normal(size=60), "y": rng.normal(size=60)})
    study = cm.Study(cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y", family=learner))
    SEEN.clear()
    with sklearn.config_context(transform_output="pandas"):
        result = study.estimate(data, approach="weighting", inference=cm.Bootstrap(replicates=9, seed=1, workers=2))
    assert len(SEEN) >= 20 and set(SEEN) == {(True, "pandas")}
    assert any("copies of a row stay on one side" in text for text in result.notes)
    assert len(result.replicates.dropna()) == 9
