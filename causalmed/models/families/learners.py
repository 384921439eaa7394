"""A scikit-learn estimator as a node's family. It gives predictions, and has no coefficients or likelihood."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from inspect import Parameter, signature
from typing import Any, TypeAlias

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.models.families.base import Family, Kind, Theta
from causalmed_graphs.errors import GraphError

#: A scikit-learn estimator, or a part of one. That library has no types.
Estimator: TypeAlias = Any


class Learner(Family):
    """It holds the user's own estimator, which is only ever cloned."""

    def __init__(self, estimator: object) -> None:
        self.estimator, self.name = estimator, _name(estimator)

    @property
    def weight_keyword(self) -> str | None:
        """The argument of `fit` that takes row weights; None if they would not reach every model in it."""
        return _weight_keyword(self.estimator)

    @property
    def cross_validates(self) -> bool:
        """Whether any part of it has folds of its own, as a search has."""
        return bool(_with_folds(self.estimator))

    def fresh(self, seed: int, originals: Positions | None = None) -> Estimator:
        """An unfitted copy, in which every `random_state` that the user left open is the seed.

        `originals` says which rows, of those that it will be fitted to, are copies that its folds must keep together.
        """
        from sklearn.base import clone, is_classifier

        copy = clone(self.estimator)
        for part in _parts(copy):
            # Splitters such as KFold have the attribute too, but no parameters to set it by.
            if getattr(part, "random_state", seed) is None:
                part.random_state = seed
        if originals is not None:
            for part in _with_folds(copy):
                part.cv = CopiesTogether(part.cv, originals, classifies=is_classifier(part))
        return copy


class Regressor(Learner):
    """`theta` is the mean."""

    kind, link = "continuous", "identity"


class Classifier(Learner):
    """`theta` is the probability of each level."""

    kind: Kind = "categorical"
    link, classifies = "logit", True

    def with_levels(self, levels: int) -> Family:
        return BinaryClassifier(self.estimator) if levels == 2 else self

    def probabilities(self, theta: Theta) -> Sequence[Floats]:
        return theta

    def mean(self, theta: Theta) -> Floats:
        return theta[1]


class BinaryClassifier(Classifier):
    kind = "binary"


class CopiesTogether:
    """A scikit-learn splitter that deals the original rows into folds, and sends each copy with its original.

    A row that is tested beside its own copy rewards a learner for remembering it.
    """

    def __init__(self, cv: object, originals: Positions, *, classifies: bool) -> None:
        """`cv` is the learner's own setting. `originals` has the original of each row, with copies side by side."""
        self.cv, self.originals, self.classifies = cv, originals, classifies

    def split(self, x: object, y: object = None, groups: object = None) -> Iterator[tuple[Positions, Positions]]:
        from sklearn.model_selection import PredefinedSplit, check_cv

        originals = self._originals_of(x)
        present, first = np.unique(originals, return_index=True)
        response = None if y is None else np.asarray(y)[first]
        # Folds that the user wrote out name rows of the whole table. Others count only those that are present.
        is_written_out = isinstance(self.cv, Iterable | PredefinedSplit)
        for fold in check_cv(self.cv, response, classifier=self.classifies).split(present, response):
            train, test = (np.flatnonzero(np.isin(originals, k if is_written_out else present[k])) for k in fold)
            yield train, test

    def get_n_splits(self, x: object = None, y: object = None, groups: object = None) -> int:
        from sklearn.model_selection import check_cv

        return int(check_cv(self.cv).get_n_splits(None if x is None else np.unique(self._originals_of(x))))

    def _originals_of(self, x: object) -> Positions:
        rows = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
        if len(rows) == len(self.originals):
            return self.originals
        # Within another cross-validation only some rows arrive, and a copy is known by its likeness to the row before.
        return np.cumsum(np.append(False, (rows[1:] != rows[:-1]).any(axis=1)))


def learner_family(estimator: object, model: str) -> Learner:
    try:
        from sklearn.base import BaseEstimator, is_classifier, is_regressor
    except ImportError:
        raise GraphError(
            f"The family of {model!r} is not a name, so it needs scikit-learn: pip install 'causalmed[learners]'."
        ) from None
    if isinstance(estimator, BaseEstimator) and is_regressor(estimator):
        return Regressor(estimator)
    if not (isinstance(estimator, BaseEstimator) and is_classifier(estimator)):
        raise GraphError(
            f"The model of {model!r}, {estimator!r}, is not a scikit-learn regressor or classifier. Give an "
            "instance of one, such as RandomForestRegressor(), or a pipeline that ends in one."
        )
    if not hasattr(estimator, "predict_proba"):
        raise GraphError(
            f"The classifier of {model!r}, {_name(estimator)}, gives no probabilities. Choose one that has "
            "predict_proba, or wrap it in CalibratedClassifierCV."
        )
    return Classifier(estimator)


def _parts(value: object) -> Iterator[Estimator]:
    """All that an estimator holds at any depth, such as a pipeline's steps and the estimators in a search's grid."""
    if isinstance(value, type):
        return
    yield value
    if hasattr(value, "get_params"):
        value = value.get_params(deep=False)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        for part in value:
            yield from _parts(part)


def _with_folds(estimator: object) -> list[Estimator]:
    from sklearn.preprocessing import TargetEncoder

    # A target encoder takes only a number of folds, and "prefit" stands for none.
    parts = (part for part in _parts(estimator) if hasattr(part, "cv") and hasattr(part, "fit"))
    return [part for part in parts if not isinstance(part, TargetEncoder) and not isinstance(part.cv, str)]


def _name(estimator: object) -> str:
    from sklearn.pipeline import Pipeline

    return f"{_name(estimator[-1])} pipeline" if isinstance(estimator, Pipeline) else type(estimator).__name__


def _weight_keyword(estimator: Estimator) -> str | None:
    from sklearn.pipeline import Pipeline

    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return (keyword := _weight_keyword(last)) and f"{name}__{keyword}"
    arguments = signature(estimator.fit).parameters
    inner = {_weight_keyword(each) for each in _inner_models(estimator)}
    passes_on = any(each.kind is Parameter.VAR_KEYWORD for each in arguments.values())
    if "sample_weight" in arguments or (passes_on and inner):
        # A search hands on any keyword. Other wrappers hand on only this one, and some drop it if it does not fit.
        if hasattr(estimator, "refit") and len(inner) == 1:
            return inner.pop()
        return "sample_weight" if inner <= {"sample_weight"} else None
    return None


def _inner_models(estimator: Estimator) -> Iterator[Estimator]:
    for value in estimator.get_params(deep=False).values():
        named = [pair[-1] for pair in value if isinstance(pair, tuple) and pair] if isinstance(value, list) else []
        yield from (each for each in (value, *named) if hasattr(each, "fit") and hasattr(each, "predict"))
