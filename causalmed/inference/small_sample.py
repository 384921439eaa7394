"""The sandwich, corrected for leverage, with Satterthwaite's degrees of freedom for each thing that it is asked about.

The variance is a sum over sampling units. Where a few of them carry most of it, it is itself uncertain, and the
degrees of freedom are few. For a coefficient of a linear model they are those of Bell and McCaffrey (2002).
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Positions, narrowest_factors, row_blocks, slices
from causalmed.core.progress import counted
from causalmed.engine.expressions.quantities import Average
from causalmed.engine.expressions.steps import State, Step
from causalmed.inference.backward import Gradients
from causalmed.inference.leverage import Leverage, Predictor, predictors_of
from causalmed.inference.units import Units, joint_root

_MOST_CELLS = 2**25


class Variances(NamedTuple):
    """What is known of the variance of each of some functions of the estimates."""

    freedom: Floats
    #: The part that is owed to each fitted model's coefficients.
    by_fit: dict[Step, Floats]
    #: The sum of those parts and of all others, as if they were independent.
    of_parts: Floats
    #: For each cluster column, the largest share of it that one unit holds, and that unit.
    largest: list[tuple[Floats, Positions]]


@dataclass(frozen=True)
class _Source:
    """A part of the estimates' errors that has one pattern of leverage: a linear predictor, or some averages."""

    leverage: Leverage
    #: The covariance of some combinations of its parameters, and the estimates' derivatives in those.
    covariance: Floats
    onward: Floats
    #: For a linear predictor, its fit and the estimates' derivatives in its coefficients.
    fit: Step | None = None
    gradient: Floats | None = None

    def variance(self, functions: Floats) -> Floats:
        slopes = self.onward @ functions
        return np.maximum(np.sum(slopes * (self.covariance @ slopes), axis=0), 0)


class CorrectedSandwich:
    """The covariance of some estimates, given their derivatives in each step's solution, (parameters, estimates)."""

    def __init__(self, gradients: Gradients, units: Units) -> None:
        self._units, self._ways = units, [_OneWay(gradients, way) for way in units.ways]
        self.covariances = [way.covariance for way in self._ways]
        """By each of the design's ways. `joint_root` makes one of them."""

    def variances(self, functions: Floats) -> Variances:
        """`functions` holds the derivatives of some functions in the estimates, (estimates, functions)."""
        found = [way.variances(functions) for way in self._ways[:2]]
        if len(found) == 1:
            return found[0]
        # What two crossed columns share is taken off the variance, but not off its uncertainty.
        whole = np.sum(joint_root(self.covariances, functions, floored=True) ** 2, axis=0)
        own = [np.sum(functions * (each @ functions), axis=0) for each in self.covariances[:2]]
        spread = sum(variance**2 / each.freedom for variance, each in zip(own, found, strict=True))
        freedom = np.clip(np.nan_to_num(whole**2 / spread, nan=np.inf), 1, self._units.freedom)
        by_fit: dict[Step, Floats] = {fit: part + found[1].by_fit[fit] for fit, part in found[0].by_fit.items()}
        return Variances(freedom, by_fit, found[0].of_parts + found[1].of_parts, found[0].largest + found[1].largest)


class _OneWay:
    def __init__(self, gradients: Gradients, units: Units) -> None:
        self._units = units
        self._sources: list[_Source] = []
        count = next(iter(gradients.values())).shape[1]
        self._total: Floats = np.zeros((units.size, count), order="F")
        averages: dict[Hashable, Gradients] = {}
        predictors: list[tuple[Step, slice, Leverage]] = []
        for step, gradient in gradients.items():
            rest, leverages = gradient.copy(), self._leverages(step, predictors_of(step)) if gradient.any() else []
            for own, leverage in zip(slices(each.coefficients for each in leverages), leverages, strict=True):
                predictors.append((step, own, leverage))
                rest[own] = 0
            # Parameters that are not coefficients are like averages.
            if rest.any():
                averages.setdefault(_rows_of(step, units), {})[step] = rest
        for alike in averages.values():
            self._add_averages(alike)
        for step, own, leverage in counted(predictors, "Standard errors", even_pace=False):
            self._add_predictor(step, gradients[step], own, leverage)
        self.covariance = self._covariance(self._total)
        del self._total

    def _add_predictor(self, step: Step, gradient: Floats, own: slice, leverage: Leverage) -> None:
        if not gradient[own].any():
            return
        directions, onward = np.eye(len(gradient))[:, own], gradient[own]
        if leverage.is_scalar:  # Otherwise the correction needs the influence on every coefficient.
            within, onward = narrowest_factors(onward)
            directions = directions @ within
        if (influence := self._influence(step, directions)) is not None:
            self._sources.append(_Source(leverage, self._add(influence, leverage, onward), onward, step, gradient[own]))

    def _add_averages(self, alike: Gradients) -> None:
        """Averages over the same rows are taken together, since most of their errors cancel in an effect."""
        used = np.flatnonzero(np.any([gradient.any(axis=0) for gradient in alike.values()], axis=0))
        influence = np.zeros((self._units.size, len(used)), order="F")
        for step, gradient in alike.items():
            directions, onward = narrowest_factors(gradient[:, used])
            if (part := self._influence(step, directions)) is not None:
                _add_product(influence, part, onward)
        if influence.any():
            step = next(iter(alike))
            (leverage,) = self._leverages(_rows_of(step, self._units), _as_predictor(step, self._units))
            onward = np.eye(self._total.shape[1])[used]
            self._sources.append(_Source(leverage, self._add(influence, leverage, onward), onward))

    def _leverages(self, key: Hashable, predictors: Iterator[Predictor]) -> list[Leverage]:
        """They are kept, since a model's own table of coefficients needs them again."""
        units = self._units
        return units.table.cached(
            (Leverage, key, units.column), lambda: [Leverage(each, units.unit_of_row) for each in predictors]
        )

    def _influence(self, step: Step, directions: Floats) -> Floats | None:
        """Each unit's, (units, directions). The rows of a very long table take a few directions at a time."""
        units, found = self._units, []
        at_once = directions.shape[1] if units.unit_of_row is None else max(_MOST_CELLS // units.table.size, 1)
        for start in range(0, directions.shape[1], at_once):
            if (influence := step.influence_on(directions[:, start : start + at_once])) is None:
                return None
            found.append(units.sums(influence))
        return found[0] if len(found) == 1 else np.hstack(found)

    def _add(self, influence: Floats, leverage: Leverage, onward: Floats) -> Floats:
        """Correct an influence, and add it to the estimates'. Returns its own covariance."""
        if len(leverage.units):
            leverage.correct(influence)
        if not self._sources and np.array_equal(onward, np.eye(self._total.shape[1])):
            self._total = influence  # A very long table has no room for a copy.
        else:
            _add_product(self._total, influence, onward)
        return self._covariance(influence)

    def _covariance(self, sums: Floats) -> Floats:
        root = self._units.spread(sums)
        # A survey's variance has already made up for centring the units, as the leverage does again.
        return root.T @ root * (1 - 1 / self._units.count if self._units.errors == "design-based" else 1)

    def variances(self, functions: Floats) -> Variances:
        parts = [source.variance(functions) for source in self._sources]
        of_parts = sum(parts, np.zeros(functions.shape[1]))
        by_fit: dict[Step, Floats] = {}
        for source, part in zip(self._sources, parts, strict=True):
            if source.fit is not None:
                by_fit[source.fit] = by_fit.get(source.fit, 0) + part
        units = np.unique(np.concatenate([[0], *(source.leverage.units for source in self._sources)]))
        shares, between = np.zeros((len(units), len(of_parts))), np.zeros(len(of_parts))
        for source, part in zip(self._sources, parts, strict=True):
            if len(source.leverage.units):
                gradient = np.ones((1, len(part))) if source.gradient is None else source.gradient @ functions
                own, pairs = source.leverage.shares(gradient)
                weight = part / np.where(of_parts > 0, of_parts, 1)
                shares[np.searchsorted(units, source.leverage.units)] += weight * own
                between += weight * np.sqrt(pairs)
        freedom = self._freedom(np.sum(shares**2, axis=0) + between**2)
        return Variances(freedom, by_fit, of_parts, [(shares.max(axis=0), units[shares.argmax(axis=0)])])

    def _freedom(self, concentration: Floats) -> Floats:
        """From the squared shares of the variance. Strata and replicate weights take their own degrees as well."""
        most = min(self._units.freedom, self._units.size - 1)
        return np.clip(1 / (np.maximum(concentration, 1e-300) + (1 / most - 1 / (self._units.size - 1))), 1, most)


def _rows_of(step: Step, units: Units) -> Hashable:
    """Equal for steps that average the same rows with the same weights. Most of them average the whole sample."""
    if not isinstance(step, Average) or (step.weights is None and step.table.weights is units.table.weights):
        return None
    return step.table, step.weights and step.weights.key


def _as_predictor(step: Step, units: Units) -> Iterator[Predictor]:
    """An average is a regression on a constant."""
    table = step.table if isinstance(step, Average) else units.table
    weights = step.row_weights(State())[0] if isinstance(step, Average) and step.weights else table.weights
    yield Predictor(table, np.broadcast_to(1.0, (table.size, 1)), weights)


def _add_product(total: Floats, left: Floats, right: Floats) -> None:
    """total += left @ right, with no second array of the total's size."""
    used = np.flatnonzero(right.any(axis=0))
    columns = slice(used[0], used[-1] + 1)
    for rows in row_blocks(*total.shape):
        total[rows, columns] += (right[:, columns].T @ left[rows].T).T
