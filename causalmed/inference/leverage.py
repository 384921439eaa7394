"""How far each sampling unit pulls a fit towards itself, and so hides its own error (Bell and McCaffrey 2002).

With a fit's information scaled to be the identity, a unit's part of it is a matrix L, whose eigenvalues are its
leverages. Its score falls short of its error by the factor √(1 - L). HC2 undoes that for rows, and CR2 for clusters.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Positions, row_blocks
from causalmed.engine.expressions.steps import Step
from causalmed.engine.fits.mixed import MixedFit
from causalmed.engine.fits.regression import Regression
from causalmed.engine.latent.corrected import CorrectedFit
from causalmed.models.fitting.conditional import ConditionalEquations
from causalmed.models.fitting.gram import Gram
from causalmed.models.fitting.likelihood import Likelihood
from causalmed.models.fitting.risk_sets import HazardEquations
from causalmed.models.fitting.whitening import whiten
from causalmed.models.matrices import BlockMatrix, Matrix
from causalmed.models.table import Table

# A unit with less leverage would move a standard error by under a part in 2,000. So a large sample costs little.
_NEGLIGIBLE = 1e-3
# The residuals of two units are correlated to speak of only among the few with most leverage.
_MOST_CORRELATED, _LEAST_CORRELATED = 100, 0.005
_MOST_CELLS = 2**24
_WITH_COLUMNS = Likelihood, HazardEquations, ConditionalEquations


class Predictor(NamedTuple):
    """The columns of one linear predictor."""

    table: Table
    x: Matrix
    weights: Floats
    #: What each row says of its predictor, apart from its weight.
    information: Floats | float = 1.0


def predictors_of(step: Step) -> Iterator[Predictor]:
    """A step's linear predictors, whose coefficients begin its solution in turn."""
    if isinstance(step, MixedFit):
        yield Predictor(step.table, step.columns()[0], step.table.weights)
    if isinstance(step, CorrectedFit):
        whitened, _ = whiten(step.columns()[0], step.design.names, step.spec.name)
        yield Predictor(step.table, whitened, step.table.weights)
    if not isinstance(step, Regression):
        return
    equations, weights = step.solver.equations, step.solver.weights[0]
    if isinstance(equations, Likelihood) and not equations.quadratic:
        information = equations.family.expected_information(equations.y, step.fitted())
        for k, x in enumerate(equations.matrices):
            yield Predictor(step.table, x, weights, np.fmax(np.ravel(information[k, k]), 0))
    elif isinstance(equations, _WITH_COLUMNS) and len(equations.x) == len(weights):
        yield Predictor(step.table, equations.x, weights)


class Leverage:
    """The units that have leverage in one predictor, each with the principal axes of its L.

    Args:
        predictor: The columns and their weights.
        unit_of_row: The unit of each row of the sample; None if the rows are the units.
    """

    def __init__(self, predictor: Predictor, unit_of_row: Positions | None) -> None:
        self._x, weights = predictor.x, np.abs(predictor.weights)
        self._information, self.coefficients = weights * predictor.information, predictor.x.shape[1]
        values, vectors = np.linalg.eigh(Gram(self._x)(self._information[None])[0])
        determined = values > 1e-10 * values[-1]
        self._whitening = vectors[:, determined] / np.sqrt(values[determined])
        self._root = vectors[:, determined] * np.sqrt(values[determined])

        owners = predictor.table.rows
        if unit_of_row is not None:
            owners = unit_of_row if owners is None else unit_of_row[owners]
        rows, self.units, sizes = _by_unit(self._row_leverages(), owners)
        self._axes = np.vstack([np.empty((0, determined.sum())), *self._principal_axes(rows, sizes)])
        self._counts = np.minimum(sizes, determined.sum())
        self._starts = np.cumsum(self._counts) - self._counts
        self._leverages = np.vecdot(self._axes, self._axes)
        # At a leverage of 1 there is no residual left to scale.
        self._inflation = np.where(self._leverages < 1 - 1e-8, np.maximum(1 - self._leverages, 1e-8) ** -0.5, 0)
        self.is_scalar = self.coefficients == 1 or len(rows) == len(self.units)
        """Whether a unit's influence is only scaled, so that `correct` can take its influence on anything."""
        first = np.cumsum(sizes) - sizes
        squares, totals = (np.add.reduceat(each, first) for each in (weights[rows] ** 2, weights[rows]))
        self._relative_weights = squares / totals * (weights.sum() / (weights @ weights))
        del self._x, self._information  # They are as long as the table.

    def correct(self, influence: Floats) -> None:
        """Undo the leverage, in place, in every unit's influence on the coefficients, (units, coefficients)."""
        if self.is_scalar:
            influence[self.units] *= self._inflation[:, None]
            return
        scores = np.repeat(influence[self.units] @ self._root, self._counts, axis=0)
        lacking = np.vecdot(self._axes, scores) * (self._inflation - 1) / np.maximum(self._leverages, 1e-12)
        influence[self.units] += np.add.reduceat(self._axes * lacking[:, None], self._starts) @ self._whitening.T

    def shares(self, gradient: Floats) -> tuple[Floats, Floats]:
        """How the variance of some functions of the coefficients is spread, if the rows' errors are alike.

        Args:
            gradient: The functions' derivatives, (coefficients, functions).

        Returns:
            Each of `units`' share of each variance, (units, functions); and the sum over pairs of units of the squared
            covariance of their corrected influences, relative to the squared variance, (functions,).
        """
        direction = self._whitening.T @ gradient
        along = self._axes @ (direction / np.maximum(np.linalg.norm(direction, axis=0), 1e-300))
        plain = along**2 if self.is_scalar else np.add.reduceat(along**2, self._starts)
        total = self._relative_weights @ plain + np.maximum(1 - plain.sum(axis=0), 0)
        plain *= self._relative_weights[:, None]
        plain /= total
        return plain, self._between_units(along) / total**2

    def _between_units(self, along: Floats) -> Floats:
        by_unit = np.add.reduceat(self._leverages, self._starts)
        chosen = np.argsort(-by_unit)[: min(_MOST_CORRELATED, np.count_nonzero(by_unit > _LEAST_CORRELATED))]
        if self.is_scalar:
            # Each unit pulls along one axis, so the angles between the units are the same for every function.
            overlaps = (self._axes[chosen] @ self._axes[chosen].T) ** 2
            np.fill_diagonal(overlaps, 0)
            sizes = along[chosen] ** 2 * (self._inflation**2 * self._relative_weights)[chosen, None]
            return np.sum(sizes * (overlaps @ sizes), axis=0)
        pulls = np.empty((along.shape[1], len(chosen), self._axes.shape[1]))
        for place, unit in enumerate(chosen):
            own = slice(self._starts[unit], self._starts[unit] + self._counts[unit])
            pulls[:, place] = along[own].T * self._inflation[own] @ self._axes[own]
        pulls *= np.sqrt(self._relative_weights[chosen, None])
        products = pulls @ pulls.mT if len(chosen) < pulls.shape[2] else pulls.mT @ pulls
        return np.maximum(np.sum(products**2, axis=(1, 2)) - np.sum(np.vecdot(pulls, pulls) ** 2, axis=1), 0)

    def _row_leverages(self) -> Floats:
        whitened = (self._x[block] @ self._whitening for block in row_blocks(*self._x.shape))
        return self._information * np.concatenate([np.einsum("ij,ij->i", each, each) for each in whitened])

    def _principal_axes(self, rows: Positions, sizes: Positions) -> Iterator[Floats]:
        """Orthogonal rows whose outer products sum to each unit's L. Units of one size are taken together."""
        ends = np.append(0, np.cumsum(sizes))
        passes = np.flatnonzero(np.diff(ends[:-1] * self._x.shape[1] // _MOST_CELLS, prepend=-1))
        for first, last in pairwise([*passes, len(sizes)]):
            z = self._whitened_rows(rows[ends[first] : ends[last]])
            for size, count in zip(*np.unique(sizes[first:last], return_counts=True), strict=True):
                same, z = z[: size * count].reshape(count, size, -1), z[size * count :]
                if size > same.shape[2]:
                    values, vectors = np.linalg.eigh(same.mT @ same)
                    same = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT
                elif size > 1:
                    same = np.linalg.eigh(same @ same.mT)[1].mT @ same
                yield same.reshape(-1, same.shape[2])

    def _whitened_rows(self, rows: Positions) -> Floats:
        if isinstance(self._x, BlockMatrix):
            order = np.argsort(rows, kind="stable")
            blocks = row_blocks(*self._x.shape)
            by_block = np.split(order, np.searchsorted(rows[order], [block.stop for block in blocks[:-1]]))
            found = np.empty((len(rows), self._whitening.shape[1]))
            for block, own in zip(blocks, by_block, strict=True):
                if len(own):
                    found[own] = self._x[block][rows[own] - block.start] @ self._whitening
        else:
            found = self._x[rows] @ self._whitening
        found *= np.sqrt(self._information[rows, None])
        return found


def _by_unit(leverages: Floats, owners: Positions | None) -> tuple[Positions, Positions, Positions]:
    """The rows of the units that have leverage, unit by unit from the smallest; those units; and their sizes."""
    if owners is None:
        rows = np.flatnonzero(leverages > _NEGLIGIBLE)
        return rows, rows, np.ones(len(rows), dtype=np.intp)
    sizes, matters = np.bincount(owners), np.bincount(owners, leverages) > _NEGLIGIBLE
    units, rows = np.flatnonzero(matters), np.flatnonzero(matters[owners])
    units = units[np.argsort(sizes[units], kind="stable")]
    return rows[np.lexsort((owners[rows], sizes[owners[rows]]))], units, sizes[units]
