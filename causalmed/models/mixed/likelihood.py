"""What the mixed models share: their parameters, the search for the maximum, and refits."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Mask, Positions, triangular
from causalmed.core.caching import cached_property
from causalmed.models.mixed.expansion import Expansion
from causalmed.models.mixed.minimise import Objective, jacobian, minimise, principal_errors, supported_errors
from causalmed.models.mixed.precision import cluster_grams
from causalmed_graphs.errors import FitError

# Given which resamples (B,), their coefficients (B, k) and factors F (B, q, q) of Σ = FF': the negative
# log-likelihood (B,) and its derivatives by the coefficients (B, k) and by Σ (B, q, q).
Criterion = Callable[[Positions, Floats, Floats], tuple[Floats, Floats, Floats]]

ZERO = 1e-4  # a standard deviation below this, in working units, is zero
CELLS = 60_000  # how many numbers an array of one batch may hold and stay in the processor's cache
MOST_EXPANDED = 40  # with more parameters than this, an expansion costs more than it saves

SEPARATED = (
    "The mixed model has no finite estimate: its terms predict some responses perfectly. "
    "Merge rare categories or remove the term that does."
)
NO_CONVERGENCE = (
    "The mixed model did not converge. Use fewer random terms, and check that no term predicts the response perfectly."
)


class Optimum(NamedTuple):
    """The full-data fit in working units."""

    axes: Floats  # the principal axes of Σ, largest variance first
    point: Floats  # the coefficients, then the lower triangle of L in Σ = axes L L' axes'
    value: float
    errors: Floats  # a square root of the covariance of `point`


class MixedLikelihood(ABC):
    """A model with linear predictor offset + xβ + zb, where b ~ N(0, Σ) varies by cluster.

    A parameter vector holds β, the lower triangle of a Cholesky factor of Σ, and any residual
    scales. The factor is unconstrained, so any vector gives a valid Σ. It is taken along the
    principal axes of the estimate, in whitened z: there a zero variance or a perfect correlation is
    just a trailing zero, which leaves the other entries determined. Read it with `random_covariance`.
    """

    _cells: int  # the size of the criterion's largest array, for one resample

    def __init__(self, x: Floats, z: Floats, y: Floats, cluster: Positions, offset: Floats | None = None) -> None:
        self._y = np.array(y, dtype=float)
        self._offset = np.zeros_like(self._y) if offset is None else np.array(offset, dtype=float)
        self._cluster = np.array(cluster, dtype=np.intp)
        self._sizes = np.bincount(self._cluster)
        if np.count_nonzero(self._sizes) < 2:
            raise FitError("Random effects need at least two clusters. Check the cluster column.")
        self._x, self._x_units = whitened(np.asarray(x, dtype=float), "fixed")
        self._z, self._z_units = whitened(np.asarray(z, dtype=float), "random")
        self._p, self._q = self._x.shape[1], self._z.shape[1]
        self._lower, self._entries = np.tril_indices(self._q), self._q * (self._q + 1) // 2
        self._diagonal = np.flatnonzero(np.equal(*self._lower)) - self._entries  # from the end of a point
        self._members = np.split(np.argsort(self._cluster, kind="stable"), np.cumsum(self._sizes)[:-1])
        self._everyone = np.ones((1, len(self._sizes)))
        check_random_terms(self._z, self._cluster)

    @cached_property
    def estimate(self) -> Floats:
        """The fitted parameters, (P,)."""
        point = self._optimum.point[None]
        estimate: Floats = self._parameters(point, self._everyone)[0]
        if np.isnan(estimate).any() or self._separated(point, self._everyone)[0]:
            raise FitError(SEPARATED)
        return estimate

    @property
    @abstractmethod
    def covariance(self) -> Floats:
        """The covariance of `estimate`, (P, P), variance parameters included."""

    @property
    def log_likelihood(self) -> float:
        """The maximum of the criterion."""
        return -self._optimum.value

    @property
    def singular(self) -> bool:
        """Whether a variance is estimated at zero, or a correlation at ±1."""
        return bool(self._optimum.point[-1] == 0)

    @property
    def library_fit(self) -> Any:
        """A library's own fit of this model, or None."""
        return None

    def random_covariance(self, params: Floats) -> Floats:
        """Σ in the units of z and y, (B, q, q), for parameters (B, P)."""
        entries = params[:, self._p : self._p + self._entries]
        factor = self._z_units @ self._factor(entries, self._optimum.axes)
        return factor @ factor.mT

    def influence(self) -> Floats:
        """The derivative of `estimate` in each cluster's count, (G, P)."""
        _, point, _, errors = self._optimum
        moves = -jacobian(self._cluster_values, point) @ errors @ errors.T
        return moves @ jacobian(lambda points: self._parameters(points, self._everyone), point).T

    def refit(self, counts: Floats) -> Floats:
        """Estimates (B, P) with cluster g taken counts[b, g] times, as distinct clusters; NaN if none."""
        counts = np.asarray(counts, dtype=float)
        full_rank = np.linalg.eigvalsh(np.tensordot(counts, self._cluster_grams, 1))[:, 0] > 1e-10 * len(self._x)
        usable = np.flatnonzero(full_rank & (counts.sum(axis=1) >= 2))
        points = np.full((len(counts), len(self._optimum.point)), np.nan)
        points[usable] = self._from_prediction(counts[usable])
        rest = usable[np.isnan(points[usable, 0])]
        for batch in self._batches(len(rest)):
            points[rest[batch]] = self._from_estimate(counts[rest[batch]])
        found = np.flatnonzero(~np.isnan(points[:, 0]))
        refits = np.full((len(counts), len(self.estimate)), np.nan)
        for batch in self._batches(len(found)):
            refits[found[batch]] = self._parameters(points[found[batch]], counts[found[batch]])
        return refits

    def _from_prediction(self, counts: Floats) -> Floats:
        """The minimisers that lie near the expansion's, and away from a zero variance. NaN for the others."""
        axes, point, _, errors = self._optimum
        points = np.full((len(counts), len(point)), np.nan)
        if self.singular or len(point) > MOST_EXPANDED:
            return points
        starts, metrics, trusted = self._expansion.predict(counts)
        if not len(rows := np.flatnonzero(trusted)):
            return points
        # The more clusters, the better the predicted Hessian, and the longer the last step that can be trusted.
        # What is left after it is about a thousandth of a standard error.
        last_step = min(0.05, (np.count_nonzero(self._sizes) / 400) ** 2)
        objective = self._objective(self._criterion(counts[rows], near=starts[rows]), axes)
        ends, values = minimise(objective, np.arange(len(rows)), starts[rows], metrics[rows], last_step**2)
        inside = (ends > np.linalg.norm(errors, axis=1))[:, self._diagonal].all(axis=1)
        near = np.linalg.norm(np.linalg.solve(errors, (ends - starts[rows]).T), axis=0) < 2
        settled = np.isfinite(values) & inside & near
        points[rows[settled]] = ends[settled]
        return points

    def _from_estimate(self, counts: Floats) -> Floats:
        """The minimisers, by a search that allows for zero variances and separation. NaN where there is none."""
        axes, point, _, errors = self._optimum
        # A zero on the factor's diagonal is stationary for every resample, so start a little way off it.
        start = point.copy()
        start[self._diagonal] = np.maximum(point, np.linalg.norm(errors, axis=1) / 2)[self._diagonal]
        starts = np.tile(start, (len(counts), 1))
        points, values = self._descend(self._criterion(counts), axes, starts, errors @ errors.T)
        if (found := np.isfinite(values)).any():
            found[found] = ~self._separated(points[found], counts[found])
        return np.where(found[:, None], points, np.nan)

    @cached_property
    def _cluster_grams(self) -> Floats:
        return np.array([self._x[rows].T @ self._x[rows] for rows in self._members])

    @cached_property
    def _expansion(self) -> Expansion:
        axes, point, _, errors = self._optimum

        def gradient(points: Floats) -> Floats:
            criterion = self._criterion(self._everyone.repeat(len(points), axis=0))
            return self._objective(criterion, axes)(np.arange(len(points)), points)[1]

        return Expansion(self._cluster_values, gradient, point, errors)

    def _cluster_values(self, points: Floats) -> Floats:
        return np.vstack([self._by_cluster(points[batch]) for batch in self._batches(len(points))])

    def _separated(self, points: Floats, counts: Floats) -> Mask:
        """Which of these resamples' minimisers are only on their way to infinity."""
        return np.zeros(len(points), dtype=bool)

    @abstractmethod
    def _criterion(self, counts: Floats, near: Floats | None = None) -> Criterion:
        """The criterion of the resamples `counts`, (B, G). Any working state belongs to it, not to self.

        `near` holds points that are known to be close to their minimisers.
        """

    @abstractmethod
    def _by_cluster(self, points: Floats) -> Floats:
        """The derivative of the full data's criterion in each cluster's count, (B, G)."""

    @abstractmethod
    def _starts(self) -> list[tuple[Floats, Floats]]:
        """Coefficients and Σ, in working units, from which to search."""

    @abstractmethod
    def _parameters(self, points: Floats, counts: Floats) -> Floats:
        """The parameter vectors that each resample's minimiser stands for."""

    @cached_property
    def _optimum(self) -> Optimum:
        starts = self._starts()
        criterion = self._criterion(self._everyone.repeat(len(starts), axis=0))
        axes = np.eye(self._q)
        points = np.array([[*first, *np.linalg.cholesky(sigma)[self._lower]] for first, sigma in starts])
        guess = principal_errors(self._objective(criterion, axes), points[0])
        points, values = self._descend(criterion, axes, points, guess @ guess.T)
        best = values.argmin()
        if not np.isfinite(values[best]):
            raise FitError(NO_CONVERGENCE)
        axes, deviations, _ = np.linalg.svd(self._factor(points[best, None], axes)[0])
        axes *= np.copysign(1, axes[np.abs(axes).argmax(axis=0), range(self._q)])  # their signs are arbitrary
        point = points[best]
        point[-self._entries :] = np.diag(np.where(deviations < ZERO, 0, deviations))[self._lower]
        errors = supported_errors(self._objective(criterion, axes), point, values[best])
        return Optimum(axes, point, float(values[best]), errors)

    def _descend(self, criterion: Criterion, axes: Floats, starts: Floats, metric: Floats) -> tuple[Floats, Floats]:
        """Minimise from each start, and go on from any stop that is only an artefact of the factor.

        At a true minimum the derivative by Σ is positive semidefinite. A negative eigenvalue is a
        direction in which more variance would fit better, though the factor's own gradient is zero.
        """
        objective = self._objective(criterion, axes)
        rows = np.arange(len(starts))
        points, values = minimise(objective, rows, starts, metric)
        for perturbation in (0.1, 1.0):
            factor = self._factor(points[rows], axes)
            slopes, directions = np.linalg.eigh(criterion(rows, points[rows, : -self._entries], factor)[2])
            stuck = (slopes[:, 0] < -0.01) | np.isinf(values[rows])
            if not stuck.any():
                break
            rows = rows[stuck]
            wider = axes.T @ np.concatenate([factor[stuck], perturbation * directions[stuck, :, :1]], axis=2)
            restarts = points[rows]
            restarts[:, -self._entries :] = triangular(wider.mT).mT[:, *self._lower]
            again, lower = minimise(objective, rows, restarts, metric)
            better = lower < values[rows]
            points[rows[better]], values[rows[better]] = again[better], lower[better]
        return points, values

    def _objective(self, criterion: Criterion, axes: Floats) -> Objective:
        """The criterion as a function of one vector: the coefficients, then the factor along `axes`."""

        def objective(rows: Positions, points: Floats) -> tuple[Floats, Floats]:
            values, gradients = np.empty(len(points)), np.empty_like(points)
            for batch in self._batches(len(points)):
                factor = self._factor(points[batch], axes)
                coefficients = points[batch, : -self._entries]
                values[batch], by_coefficients, by_sigma = criterion(rows[batch], coefficients, factor)
                by_factor = 2 * axes.T @ by_sigma @ factor
                gradients[batch] = np.hstack([by_coefficients, by_factor[:, *self._lower]])
            return values, gradients

        return objective

    def _factor(self, points: Floats, axes: Floats) -> Floats:
        """F in Σ = FF', from the entries that end each point."""
        triangle = np.zeros((len(points), self._q, self._q))
        triangle[:, *self._lower] = points[:, -self._entries :]
        return axes @ triangle

    def _batches(self, count: int) -> list[slice]:
        size = max(1, CELLS // self._cells)
        return [slice(first, first + size) for first in range(0, count, size)]


def check_random_terms(z: Floats, clusters: Positions) -> None:
    """Refuse a Σ that could change without changing zΣz' in any cluster."""
    lower, grams = np.tril_indices(z.shape[1]), cluster_grams(z, clusters)
    information = np.einsum("gik,gjl->ijkl", grams, grams)
    information = (information + information.swapaxes(2, 3))[lower][:, *lower]
    if np.linalg.matrix_rank(information, rtol=1e-12) < len(information):
        raise FitError(
            "The random effects cannot be told apart, as happens when a term with a random slope "
            "does not vary within clusters. Remove that term from `random`."
        )


def whitened(design: Floats, kind: str) -> tuple[Floats, Floats]:
    """Orthogonal columns of mean square one, and the matrix that gives them: design @ units."""
    root = triangular(design)
    if len(design) <= design.shape[1] or (np.abs(root.diagonal()) <= 1e-10 * np.linalg.norm(root, axis=0)).any():
        raise FitError(f"The {kind} terms of the mixed model are collinear. Remove one that the others imply.")
    units = np.linalg.inv(root) * np.sign(root.diagonal()) * np.sqrt(len(design))
    return design @ units, units
