"""The step that fits a scikit-learn estimator, to all of the rows or fold by fold."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.core.caching import cached_property
from causalmed.core.notices import note, warn
from causalmed.data.sample import Sample
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.regression import Fit, Values
from causalmed.engine.fits.specification import Specification
from causalmed.models.families.learners import Estimator, Learner
from causalmed.models.formulas.design import Design
from causalmed.models.table import Table
from causalmed_graphs.errors import FitError, OptionError

# A column that puts every row of a table in one fold. No variable can have this name.
_FOLD = ""


@dataclass(frozen=True, eq=False)
class Folds:
    count: int
    seed: int
    #: The fold of each row of the sample.
    of_row: Positions

    @classmethod
    def deal(cls, sample: Sample, count: int, seed: int, balanced: Sequence[str]) -> "Folds":
        """Whole clusters at random; or, with none, rows, with the categories in `balanced` spread evenly."""
        table, clusters = sample.table, sample.clusters
        units = table.size if clusters is None else int(clusters.max()) + 1
        if count > units:
            what = "rows" if clusters is None else "clusters"
            raise OptionError(f"There are only {units} {what} for {count} folds. Give a smaller `folds`.")
        order = np.random.default_rng(seed).permutation(units)
        if clusters is None and balanced:
            order = order[np.lexsort([table.columns[name][order] for name in reversed(balanced)])]
        of_unit = np.argsort(order) % count
        return cls(count, seed, of_unit if clusters is None else of_unit[clusters])


class LearnerFit(Fit):
    """A learner fitted to all of the rows, and again in each resample. Its solution has no parameters."""

    family: Learner
    _seed = 0

    def __init__(self, spec: Specification) -> None:
        from sklearn import get_config

        super().__init__(spec)
        self.model_based = False
        # scikit-learn's settings belong to one thread, so they travel with the fit to whichever worker runs it.
        self._settings = get_config() | {"enable_metadata_routing": False}
        self._what = what = f"the {self.family} model of {spec.name!r}"
        # A classifier learns a risk from two copies of each row, a 0 and a 1, which share the row's weight.
        self._fractional = self.family.classifies and spec.response is not None
        self._classes = 2 if self._fractional else self.levels
        self._predictions: dict[Hashable, list[Floats]] = {}
        self.objections = {
            "sandwich": f"{what} is a learner, which has no estimating equation",
            **dict.fromkeys(("delta", "simulation"), f"{what} is a learner, which has no coefficients to vary"),
        }
        if spec.offset is not None or spec.random is not None:
            raise OptionError(f"A learner takes no offset or random terms, but {what} would have them. Remove them.")
        needs = {
            "the design's weights": np.ptp(spec.table.weights[spec.table.weights > 0]) > 0,
            "this approach's weights": spec.weights is not None,
            "weights to learn a predicted risk": self._fractional,
        }
        if self.family.weight_keyword is None and (need := next((k for k, v in needs.items() if v), None)):
            raise OptionError(
                f"The {self.family} model of {spec.name!r} needs {need}, but cannot take sample_weight in all of "
                "its parts. Choose a learner that can, such as a random forest or gradient boosting."
            )

    @cached_property
    def estimators(self) -> list[Estimator]:
        """The fitted estimator; or, if it is cross-fitted, the one for each fold."""
        state = State()
        return [self._train(self.row_weights(state)[0], self.response(Scope(state, self.table))[0])]

    @cached_property
    def estimate(self) -> Floats:
        _ = self.estimators
        return np.empty((1, 0))

    def solve(self, state: State) -> Floats:
        return np.empty((len(self._in(state)), 0))

    def influence(self) -> None:
        return None

    def library_fit(self) -> object:
        return self.estimators[0]

    def theta(self, scope: Scope, values: Values) -> list[Floats]:
        fitted = self._in(scope.state)
        if fitted is not self.estimators or any(value.ndim for value in values.values()):
            return self._theta(fitted, scope.table, values)
        # Every derivative and resample asks again for the same few settings of the categories.
        key = (scope.table, *((name, float(value)) for name, value in values.items()))
        if key not in self._predictions:
            self._predictions[key] = self._theta(fitted, scope.table, values)
        return self._predictions[key]

    def bounded(self, chance: Floats, level: Floats, *, quietly: bool) -> Floats:
        """Each row's chance of a level, kept from 0 so that no stabilised weight passes √n (Ionides 2008)."""
        table = self.table
        shares = np.bincount(table.columns[self.spec.variable.name].astype(np.intp), table.weights, self.levels)
        most = np.sqrt(table.size)
        least = shares[level.astype(np.intp)] / shares.sum() / most
        if not quietly and (count := np.count_nonzero(chance < least)):
            warn(
                f"In {count:,} of {table.size:,} rows, {self._what} gives almost no chance to a level, "
                f"so their weights were capped at {most:.0f} times the usual. Use a smoother learner, as "
                "with a larger min_samples_leaf, or check the overlap."
            )
        return np.maximum(chance, least)

    def _in(self, state: State) -> list[Estimator]:
        """The estimator of each member of the state's batch; None where it cannot be fitted."""

        def refit(weights: Floats, response: Floats) -> Estimator:
            try:
                return self._train(weights, response)
            except FitError:
                return None

        def refit_all() -> list[Estimator]:
            weights, response = np.broadcast_arrays(self.row_weights(state), self.response(Scope(state, self.table)))
            return list(map(refit, weights, response))

        return state.keep((self, "fitted"), refit_all) if state.moves(self.lineage) else self.estimators

    def _theta(self, fitted: Sequence[object], table: Table, values: Values) -> list[Floats]:
        columns = {name: values[name] if name in values else table.columns[name] for name in self.inputs}
        batch, parts = self.parts(fitted, table)
        shape = np.broadcast_shapes(batch, *(column.shape for column in columns.values()))
        theta = np.full((max(self._classes, 1) if self.family.classifies else 1, *shape), np.nan)
        for estimator, part in zip(fitted, parts, strict=True):
            if estimator is not None and (chosen := np.broadcast_to(part, shape)).any():
                rows = {name: np.broadcast_to(column, shape)[chosen] for name, column in columns.items()}
                theta[:, chosen] = self._predict(estimator, self._features(rows, int(chosen.sum())))
        return list(theta)

    def parts(self, fitted: Sequence[object], table: Table) -> tuple[tuple[int, int], Sequence[Mask]]:
        """The cells of a (batch, rows) array that each estimator predicts, and the least shape that holds them."""
        return (len(fitted), 1), list(np.eye(len(fitted), dtype=bool)[:, :, None])

    @cached_property
    def _design(self) -> Design:
        return Design(self.spec.formula, self.table)

    @cached_property
    def _names(self) -> dict[str, int]:
        """The position of each design column, by a name that every library accepts. Learners add the intercept."""
        names: dict[str, int] = {}
        for position, label in enumerate(self._design.names):
            if self._design.columns[position] or len(self._design.names) == 1:
                name = label if label in self.inputs else re.sub(r"\W+", "_", label).strip("_")
                while name in names:
                    name += "_"
                names[name] = position
        return names

    def _features(self, columns: Values, size: int) -> pd.DataFrame:
        matrix = self._design.matrix(Table(columns, self.table.variables, np.ones(size), size))
        if not np.isfinite(matrix).all():
            raise FitError(f"A term of {self._what} is infinite or undefined, as the log of 0 is. Change its formula.")
        return pd.DataFrame(matrix[:, list(self._names.values())], columns=list(self._names))

    def _train(self, weights: Floats, response: Floats) -> Estimator:
        from sklearn import config_context

        if not (np.isfinite(weights).all() and np.isfinite(response).all()):
            raise FitError(f"The weights or response of {self._what} are undefined. Simplify the earlier models.")
        keyword, rows = self.family.weight_keyword, np.flatnonzero(weights)
        if keyword is None:
            # These weights can only be a resample's counts.
            rows = np.repeat(rows, np.rint(weights[rows] / self.table.weights[rows]).astype(np.intp))
        y, weights = response[rows], weights[rows]
        if self.spec.weights is not None:
            weights = weights / weights.mean()  # A penalty is relative to the total weight.
        if self._fractional:
            y, weights = np.repeat([0, 1], len(rows)), np.concatenate([weights * (1 - y), weights * y])
            rows, y, weights = np.tile(rows, 2)[weights > 0], y[weights > 0], weights[weights > 0]
        originals = None
        if self.family.cross_validates and len(np.unique(self.table.owners[rows])) < len(rows):
            note(f"The folds within {self._what} were changed, so that copies of a row stay on one side of each.")
            order = np.argsort(self.table.owners[rows], kind="stable")
            rows, y, weights, originals = rows[order], y[order], weights[order], self.table.owners[rows[order]]
        x = self._features({name: self.table.columns[name][rows] for name in self.inputs}, len(rows))
        arguments = {keyword: weights} if keyword and len(rows) and np.ptp(weights) > 0 else {}
        estimator = self.family.fresh(self._seed, originals)
        try:
            with config_context(**self._settings):
                estimator.fit(x, y.astype(np.intp) if self.family.classifies else y, **arguments)
        except Exception as error:
            raise self._failure("be fitted", error) from error
        return estimator

    def _predict(self, estimator: Estimator, x: pd.DataFrame) -> Floats:
        from sklearn import config_context

        try:
            with config_context(**self._settings):
                if not self.family.classifies:
                    return np.reshape(estimator.predict(x), (1, len(x)))
                chances = np.zeros((self._classes, len(x)))
                chances[estimator.classes_] = np.transpose(estimator.predict_proba(x))
        except Exception as error:
            raise self._failure("predict", error) from error
        return chances

    def _failure(self, action: str, error: Exception) -> FitError:
        return FitError(
            f"The {self.family} model of {self.spec.name!r} could not {action}. Check its settings against its "
            f"columns, {', '.join(self._names)}. It said: {error}"
        )


class CrossFit(LearnerFit):
    """Each row is predicted by a learner that did not see its fold (Chernozhukov and others 2018).

    The means must not depend on its errors to first order. So it is held still in derivatives and resamples.
    """

    def __init__(self, spec: Specification, folds: Folds) -> None:
        super().__init__(spec)
        self.folds, self._seed, self.needs = folds, folds.seed, ()
        self.objections = {method: why for method, why in self.objections.items() if method != "sandwich"}

    @cached_property
    def estimators(self) -> list[Estimator]:
        def without(fold: int) -> Estimator:
            # A response or weight from another learner must not have seen this fold either.
            scope = Scope(State(), self.table.with_columns({_FOLD: np.array([fold])}))
            weights = self.table.weights * (self.folds.of_row[self.table.owners] != fold)
            if self.spec.weights is not None:
                weights = weights * self.spec.weights.value(scope)[0]
            return self._train(weights, np.broadcast_to(self.response(scope), (1, self.table.size))[0])

        return [without(fold) for fold in range(self.folds.count)]

    def solve(self, state: State) -> Floats:
        return self.estimate

    def library_fit(self) -> object:
        return tuple(self.estimators)

    def _in(self, state: State) -> list[Estimator]:
        return self.estimators

    def parts(self, fitted: Sequence[object], table: Table) -> tuple[tuple[int, int], Sequence[Mask]]:
        of_row = table.columns.get(_FOLD, self.folds.of_row[table.owners])
        return (1, table.size), [of_row == fold for fold in range(len(fitted))]
