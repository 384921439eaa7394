"""How a latent value is measured: by the items of one factor, or by one column whose reliability is known.

Either way each row has a score, which is the latent value plus an error of a known variance.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, weighted_mean
from causalmed.core.caching import cached_property
from causalmed.models.fitting.newton import Equations, Solver

# An item's error variance stays above this share of its variance, so that a resample may reach the edge and stop.
_LEAST_ERROR = 1e-4


class Scores(NamedTuple):
    """Each row's score and the variance of its error, (batch, rows)."""

    values: Floats
    errors: Floats


class Scale(ABC):
    """A measurement model. Its parameters are (batch, parameters)."""

    @property
    @abstractmethod
    def estimate(self) -> Floats: ...

    @property
    @abstractmethod
    def influence(self) -> Floats:
        """Of each row on the estimate, (rows, parameters)."""

    @abstractmethod
    def refit(self, weights: Floats) -> Floats: ...

    @abstractmethod
    def scores(self, params: Floats) -> Scores: ...

    @abstractmethod
    def variance(self, params: Floats) -> Floats:
        """That of the latent value, (batch, 1)."""

    @cached_property
    def fitted(self) -> Scores:
        return self.scores(self.estimate)

    @property
    def sd(self) -> float:
        """The latent standard deviation, with n - 1 as a column's has it."""
        rows = self.fitted.values.size
        return float(np.sqrt(self.variance(self.estimate).item() * rows / (rows - 1)))


class KnownReliability(Scale):
    """The score is the column. The one parameter is its variance."""

    def __init__(self, column: Floats, weights: Floats, reliability: float) -> None:
        self.reliability, self._column, self._weights = reliability, column[None], weights[None]

    def _squares(self, weights: Floats) -> Floats:
        return np.square(self._column - weighted_mean(self._column, weights))

    @cached_property
    def estimate(self) -> Floats:
        return self.refit(self._weights)

    @cached_property
    def influence(self) -> Floats:
        return np.transpose((self._squares(self._weights) - self.estimate) * self._weights / self._weights.sum())

    def refit(self, weights: Floats) -> Floats:
        return weighted_mean(self._squares(weights), weights)

    def scores(self, params: Floats) -> Scores:
        return Scores(self._column, (1 - self.reliability) * params * np.ones_like(self._column))

    def variance(self, params: Floats) -> Floats:
        return self.reliability * params


class OneFactor(Scale):
    """The latent value has the origin and the unit of the first item. Its score is Bartlett's."""

    def __init__(self, answers: Floats, weights: Floats) -> None:
        """`answers` are (items, rows), with NaN for one that was skipped."""
        self.answers, self.weights = answers, weights
        self._means, self._sds = np.nanmean(answers, axis=1), np.nanstd(answers, axis=1)
        self._likelihood = _FactorLikelihood((answers - self._means[:, None]) / self._sds[:, None])
        self._solver = Solver(self._likelihood, weights[None])

    @cached_property
    def estimate(self) -> Floats:
        return self._solver.full_fit.params

    @cached_property
    def influence(self) -> Floats:
        return self._solver.influence(np.eye(self.estimate.shape[1]))

    def refit(self, weights: Floats) -> Floats:
        return self._solver.refit(weights).params

    def items(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """The items' intercepts, loadings and error variances in their own units, for a factor of variance 1."""
        intercepts, loadings, precisions = (each[..., 0] for each in _unpacked(params))
        signs = np.sign(loadings[:, :1])
        return self._means + self._sds * intercepts, self._sds * loadings * signs, self._sds**2 / precisions

    def scores(self, params: Floats) -> Scores:
        intercepts, loadings, _ = _unpacked(params)
        precision, total = self._likelihood.evidence(params)
        origin, unit = self._means[0] + self._sds[0] * intercepts[:, 0], self._sds[0] * loadings[:, 0]
        return Scores(origin + unit * total / precision, unit**2 / precision)

    def variance(self, params: Floats) -> Floats:
        first = len(self.answers)
        return np.square(self._sds[0] * params[:, first : first + 1])


def leading_component(standardised: Floats) -> Floats:
    """The loadings of the items' first principal component, with the first of them positive."""
    filled = np.nan_to_num(standardised)
    values, vectors = np.linalg.eigh(filled @ filled.T / filled.shape[1])
    return np.asarray(vectors[:, -1] * np.copysign(np.sqrt(values[-1]), vectors[0, -1]))


def _unpacked(params: Floats) -> tuple[Floats, Floats, Floats]:
    """The intercepts ν, the loadings λ and the errors' precisions h, each (batch, items, 1)."""
    intercepts, loadings, logits = np.split(params[..., None], 3, axis=1)
    return intercepts, loadings, special.expit(logits) / _LEAST_ERROR


class _FactorLikelihood(Equations):
    """The likelihood of the answers that each row gave, where an item is ν + λ·factor + a normal error.

    The factor is standard normal. Given a row it has the variance u = 1 / (1 + Σhλ²) and the mean m = u·Σhλ(x - ν).
    The information is what it would be if the factor were seen, less what is lost (Louis 1982).
    """

    def __init__(self, answers: Floats) -> None:
        self._answered, self._answers = np.isfinite(answers).astype(float), np.nan_to_num(answers)

    @cached_property
    def start(self) -> Floats:
        loadings = 0.85 * leading_component(self._answers)
        return np.hstack([0 * loadings, loadings, special.logit(_LEAST_ERROR / (1 - loadings**2))])[None]

    def evidence(self, params: Floats) -> tuple[Floats, Floats]:
        """Σhλ² and Σhλ(x - ν) over each row's answers, (batch, rows)."""
        intercepts, loadings, precisions = (each[..., 0] for each in _unpacked(params))
        slopes = precisions * loadings
        return (slopes * loadings) @ self._answered, slopes @ self._answers - (slopes * intercepts) @ self._answered

    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        (intercepts, _, precisions), (precision, total) = _unpacked(params), self.evidence(params)
        items = self._answered * (np.log(precisions) - precisions * (self._answers - intercepts) ** 2)
        return np.asarray(np.vecdot(items.sum(axis=1) - np.log1p(precision) + total**2 / (1 + precision), weights) / 2)

    def _given_rows(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """The factor's mean and variance, (batch, 1, rows), and the items' expected errors, (batch, items, rows)."""
        (intercepts, loadings, _), (precision, total) = _unpacked(params), self.evidence(params)
        variance = 1 / (1 + precision[:, None])
        mean = total[:, None] * variance
        return mean, variance, self._answered * (self._answers - intercepts - loadings * mean)

    def scores(self, params: Floats, weights: Floats) -> Floats:
        _, loadings, h = _unpacked(params)
        mean, variance, error = self._given_rows(params)
        by_loading = h * (error * mean - self._answered * loadings * variance)
        by_precision = (self._answered * (1 / h - loadings**2 * variance) - error**2) / 2
        return np.hstack([h * error, by_loading, by_precision * h * (1 - h * _LEAST_ERROR)])[0].T

    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        _, loadings, h = _unpacked(params)
        mean, variance, error = self._given_rows(params)
        w, answered, slope = weights[:, None], self._answered, h * (1 - h * _LEAST_ERROR)

        def total(rows: Floats, by: Floats) -> Floats:
            return rows @ by.mT

        count, unsure = total(answered, w), total(answered, w * variance)
        by_intercept, by_loading = total(error, w), total(error, w * mean) - loadings * unsure
        by_precision = (count / h - loadings**2 * unsure - total(error**2, w)) / 2
        gradient = np.hstack([h * by_intercept, h * by_loading, slope * by_precision])[..., 0]

        first, second = h * total(answered, w * mean), h * (total(answered, w * mean**2) + unsure)
        third = slope * (slope * count / (2 * h**2) - (1 - 2 * h * _LEAST_ERROR) * by_precision)
        blocks = [
            [h * count, first, -slope * by_intercept],
            [first, second, -slope * by_loading],
            [-slope * by_intercept, -slope * by_loading, third],
        ]
        seen = np.block([[each * np.eye(len(answered)) for each in row] for row in blocks])
        # The slopes of a row's scores in the factor, and in its square.
        linear = np.hstack(
            [-h * loadings * answered, h * (error - loadings * mean * answered), slope * loadings * error]
        )
        square = np.hstack([0 * h, 2 * h * loadings, slope * loadings**2]) * np.tile(answered, (3, 1))
        return gradient, seen - total(linear, linear * (w * variance)) - total(square, square * (w * variance**2 / 2))
