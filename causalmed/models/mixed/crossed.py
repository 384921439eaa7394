"""Mixed models with random effects for two cluster columns, crossed or nested (Bates, Mächler, Bolker and Walker 2015).

Each column's effects are b = Fu, with u standard normal. A linear model is fitted by REML, and the others by Laplace's
approximation. Both criteria are a penalised misfit at the likeliest u, plus half the log determinant of u's precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from causalmed.core.arrays import Floats, Positions, slices
from causalmed.core.caching import cached_property
from causalmed.core.limits import check_memory
from causalmed.models.families.base import Family
from causalmed.models.mixed.laplace import MOST_STEPS
from causalmed.models.mixed.likelihood import NO_CONVERGENCE, SEPARATED, ZERO, check_random_terms, whitened
from causalmed.models.mixed.minimise import minimise, principal_errors, supported_errors
from causalmed.models.mixed.precision import Precision
from causalmed.models.mixed.reml import Response, stacked
from causalmed_graphs.errors import FitError

_LARGEST_PREDICTOR = 30


class Grouping(NamedTuple):
    """One cluster column's part in a model."""

    #: Each row's cluster, numbered from 0.
    clusters: Positions
    #: The model's random columns times this are the ones that vary by these clusters.
    terms: Floats


class CrossedLikelihood(ABC):
    """A parameter vector holds β, the lower triangle of each grouping's F, and each linear equation's log σ."""

    library_fit = None

    def __init__(self, x: Floats, z: Floats, groupings: Sequence[Grouping]) -> None:
        self._x, self._x_units = whitened(x, "fixed")
        self._p = x.shape[1]
        counts = [int(each.clusters.max()) + 1 for each in groupings]
        cells = len(np.unique(groupings[0].clusters * counts[1] + groupings[1].clusters))
        if cells == min(counts):
            raise FitError("The two cluster columns make the same clusters. Remove one of them from the design.")
        self._nested = cells == max(counts)
        sizes = counts if self._nested else [n * each.terms.shape[1] for n, each in zip(counts, groupings, strict=True)]
        if not self._nested:
            remedy = "Give `random` terms for one column only, or none: the design alone gives two-way errors."
            check_memory(4 * sizes[0] * sizes[1], f"Crossing {counts[0]:,} clusters with {counts[1]:,}", remedy)
        # The larger grouping comes first, as that is the one that is eliminated.
        self._order = np.argsort(sizes)[::-1]
        self._clusters, self._z, self._z_units = [], [], []
        for clusters, terms in (groupings[k] for k in self._order):
            own, units = whitened(z @ terms, "random")
            check_random_terms(own, clusters)
            self._clusters.append(clusters)
            self._z.append(own)
            self._z_units.append(terms @ units)
        self._lower = [np.tril_indices(own.shape[1]) for own in self._z]
        self._places = slices(len(rows) for rows, _ in self._lower)
        self._entries = self._places[-1].stop

    @property
    @abstractmethod
    def estimate(self) -> Floats:
        """The fitted parameters, (P,)."""

    @property
    @abstractmethod
    def covariance(self) -> Floats:
        """The covariance of `estimate`, (P, P), variance parameters included."""

    @property
    def singular(self) -> bool:
        """Whether a variance is estimated at zero, or a correlation at ±1."""
        return any(linalg.svdvals(each[0])[-1] < ZERO for each in self._factors(self.estimate[None, self._p :]))

    def covariances(self, params: Floats) -> list[Floats]:
        """Each grouping's Σ over the model's random columns, (B, q, q), for parameters (B, P)."""
        factors = [units @ each for units, each in zip(self._z_units, self._factors(params[:, self._p :]), strict=True)]
        return [factors[k] @ factors[k].mT for k in np.argsort(self._order)]

    def random_covariance(self, params: Floats) -> Floats:
        """Their sum, which is all that a mean over the clusters of both columns depends on."""
        return np.sum(self.covariances(params), axis=0)

    @abstractmethod
    def _criterion(self, point: Floats) -> tuple[float, Floats]:
        """The negative log-likelihood, and its gradient."""

    @abstractmethod
    def _start(self, entries: Floats) -> Floats:
        """The point from which to search, with these entries of the factors."""

    @cached_property
    def _optimum(self) -> tuple[Floats, Floats]:
        """The point, and a square root of its covariance."""
        start = self._start(np.concatenate([0.5 * np.equal(*each) for each in self._lower]))
        guess = principal_errors(self._objective, start)
        (point,), (value,) = minimise(self._objective, np.zeros(1, np.intp), start[None], guess @ guess.T, 1e-9)
        if not np.isfinite(value):
            raise FitError(NO_CONVERGENCE)
        return point, supported_errors(self._objective, point, value)

    def _objective(self, _: Positions, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = np.full(len(points), np.inf), np.zeros_like(points)
        for index, point in enumerate(points):
            # A wild trial step may leave a precision that rounding has made singular.
            with suppress(ValueError):
                values[index], gradients[index] = self._criterion(point)
        return np.where(np.isfinite(values), values, np.inf), gradients

    def _factors(self, entries: Floats) -> list[Floats]:
        factors: list[Floats] = [np.zeros((len(entries), own.shape[1], own.shape[1])) for own in self._z]
        for factor, lower, own in zip(factors, self._lower, self._places, strict=True):
            factor[:, *lower] = entries[:, own]
        return factors

    def _loadings(self, entries: Floats) -> list[Floats]:
        return [own @ factor[0] for own, factor in zip(self._z, self._factors(entries[None]), strict=True)]

    def _by_row(self, effects: Sequence[Floats]) -> list[Floats]:
        """Each row's own clusters' effects, (rows, terms, ...)."""
        parts = zip(effects, self._z, self._clusters, strict=True)
        return [each.reshape(-1, own.shape[1], *each.shape[1:])[clusters] for each, own, clusters in parts]

    def _by_entries(self, by_loadings: Sequence[Floats]) -> Floats:
        """The derivative in the factors' entries, from that in each row's loadings."""
        parts = zip(self._z, by_loadings, self._lower, strict=True)
        return np.concatenate([(own.T @ slopes)[lower] for own, slopes, lower in parts])


class CrossedLinear(CrossedLikelihood):
    """One linear response, or several whose random effects may all covary. β has a closed form, given the rest."""

    def __init__(self, responses: Sequence[Response], groupings: Sequence[Sequence[Grouping]]) -> None:
        """`groupings` has those of each response."""
        (x, z, y), self.equations = stacked(responses)
        joined = [
            Grouping(np.concatenate([each.clusters for each in own]), linalg.block_diag(*(each.terms for each in own)))
            for own in zip(*groupings, strict=True)
        ]
        super().__init__(x, z, joined)
        if np.bincount(self._clusters[0]).max() <= len(responses):
            raise FitError(
                "Each cluster of one column has a single row, so its random effect cannot be told from the residual. "
                "Remove that column from `random`."
            )
        self._least_squares = self._x.T @ y / len(y)
        self._y = y - self._x @ self._least_squares
        self._equation = np.repeat(np.arange(len(responses)), [len(each.y) for each in responses])

    @cached_property
    def estimate(self) -> Floats:
        point, _ = self._optimum
        return np.append(self._x_units @ (self._least_squares + self._least_squares_at(point).beta), point)

    @cached_property
    def covariance(self) -> Floats:
        point, errors = self._optimum
        of_beta = self._x_units @ self._least_squares_at(point).bread @ self._x_units.T
        return np.asarray(linalg.block_diag(of_beta, errors @ errors.T))

    def residual_variance(self, params: Floats, equation: int = 0) -> Floats:
        """σ², (B,), for parameters (B, P)."""
        return np.exp(2 * params[:, equation - len(self.equations)]) * self.equations[equation].spread ** 2

    def _start(self, entries: Floats) -> Floats:
        return np.append(entries, np.full(len(self.equations), np.log(0.7)))

    def _least_squares_at(self, point: Floats) -> "_LeastSquares":
        weights, loadings = np.exp(-2 * point[self._entries :])[self._equation], self._loadings(point)
        precision = Precision(loadings, self._clusters, weights, nested=self._nested)
        columns = np.column_stack([self._x, self._y])
        effects = precision.regress(columns * weights[:, None])
        left = columns - precision.predict(effects)
        products = (left.T * weights) @ left + sum(each.T @ each for each in effects)
        bread = np.linalg.inv(products[:-1, :-1])
        return _LeastSquares(weights, loadings, precision, effects, left, bread, bread @ products[:-1, -1])

    def _criterion(self, point: Floats) -> tuple[float, Floats]:
        weights, loadings, precision, effects, left, bread, beta = self._least_squares_at(point)
        to_residual, own = np.append(-beta, 1), precision.own_solutions()
        residuals, u = left @ to_residual, [each @ to_residual for each in effects]
        misfit = weights @ residuals**2 + sum(each @ each for each in u) - np.log(weights).sum()
        value = (misfit + precision.log_det - np.linalg.slogdet(bread).logabsdet) / 2

        # REML's determinant counts each column of x as the misfit counts the residual.
        pulls = left @ (np.outer(to_residual, to_residual) + linalg.block_diag(bread, 0))
        by_loadings = [
            weights[:, None] * (solution - np.einsum("njc,nc->nj", each, pulls))
            for solution, each in zip(own, self._by_row(effects), strict=True)
        ]
        by_scale = 1 - weights * (np.vecdot(pulls, left) + sum(map(np.vecdot, loadings, own)))
        return float(value), np.append(self._by_entries(by_loadings), np.bincount(self._equation, by_scale))


class _LeastSquares(NamedTuple):
    """Generalised least squares at given variances."""

    weights: Floats
    loadings: list[Floats]
    precision: Precision
    #: The random effects that best predict each column of x, and y; and what they leave of those.
    effects: list[Floats]
    left: Floats
    bread: Floats
    beta: Floats


class CrossedLaplace(CrossedLikelihood):
    """A logistic or Poisson response. The search is over β and the factors together."""

    def __init__(
        self, family: Family, response: Response, offset: Floats | None, groupings: Sequence[Grouping]
    ) -> None:
        super().__init__(response.x, response.z, groupings)
        self._family, self._y = family, response.y
        self._offset = np.zeros(len(self._y)) if offset is None else offset
        #: The last modes, from which the next search starts.
        self._u = [np.zeros((c.max() + 1) * own.shape[1]) for c, own in zip(self._clusters, self._z, strict=True)]

    @cached_property
    def estimate(self) -> Floats:
        point, _ = self._optimum
        if np.ptp(self._x @ point[: self._p]) > _LARGEST_PREDICTOR:
            raise FitError(SEPARATED)
        return np.append(self._x_units @ point[: self._p], point[self._p :])

    @cached_property
    def covariance(self) -> Floats:
        root = linalg.block_diag(self._x_units, np.eye(self._entries)) @ self._optimum[1]
        return np.asarray(root @ root.T)

    def _start(self, entries: Floats) -> Floats:
        level = self._family.start(self._y, 2)[0] - self._offset.mean()
        return np.append(level * self._x.mean(axis=0), entries)

    def _derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        scores, information = self._family.derivatives(self._y[None], [eta[None]])
        return scores[0][0], information[0, 0][0]

    def _modes(self, fixed: Floats, loadings: Sequence[Floats]) -> tuple[Floats, Precision]:
        """The linear predictor at the likeliest random effects, and their precision, by Newton's method."""
        u = self._u
        eta = fixed + sum(map(np.vecdot, loadings, self._by_row(u)))
        for _ in range(MOST_STEPS):
            scores, weights = self._derivatives(eta)
            precision = Precision(loadings, self._clusters, weights, nested=self._nested)
            gradient = [design.T @ scores - each for design, each in zip(precision.designs, u, strict=True)]
            step = precision.solve(gradient)
            move = precision.predict(step)
            reach = np.abs(move).max()
            if max(reach, *(np.abs(each).max() for each in step)) < 1e-10:
                self._u = u
                return eta, precision
            # The curvature changes by at most a factor e over a move of 1, so such a step always climbs.
            length = 1 / max(reach, 1)
            eta, u = eta + length * move, [each + length * more for each, more in zip(u, step, strict=True)]
        raise ValueError("The modes were not found.")

    def _criterion(self, point: Floats) -> tuple[float, Floats]:
        loadings = self._loadings(point[self._p :])
        eta, precision = self._modes(self._offset + self._x @ point[: self._p], loadings)
        (scores, weights), own = self._derivatives(eta), precision.own_solutions()

        # The determinant moves with each row's weight, directly and through the modes.
        bend = (self._derivatives(eta + 1e-4)[1] - self._derivatives(eta - 1e-4)[1]) / 2e-4
        direct = bend * sum(map(np.vecdot, loadings, own)) / 2
        shift = precision.regress(direct)
        by_eta = direct - weights * precision.predict(shift) - scores
        by_loadings = [
            by_eta[:, None] * modes + scores[:, None] * shifted + weights[:, None] * solution
            for modes, shifted, solution in zip(self._by_row(self._u), self._by_row(shift), own, strict=True)
        ]
        log_likelihood = self._family.log_likelihood(self._y[None], [eta[None]]).sum()
        value = float(sum(each @ each for each in self._u) / 2 - log_likelihood) + precision.log_det / 2
        return value, np.append(by_eta @ self._x, self._by_entries(by_loadings))
