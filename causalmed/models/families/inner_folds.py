"""A learner's own cross-validation, when the rows that it is fitted to hold copies of one another."""

from collections.abc import Iterable, Iterator

import numpy as np

from causalmed.core.arrays import Positions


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
