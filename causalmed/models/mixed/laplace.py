"""Logistic and Poisson mixed models, by maximum likelihood with the Laplace approximation."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.core.caching import cached_property
from causalmed.models.mixed.likelihood import Criterion, MixedLikelihood
from causalmed.models.mixed.minimise import jacobian
from causalmed.models.mixed.precision import by_cluster_columns
from causalmed_graphs.errors import FitError

MOST_STEPS = 60
# How far a row's linear predictor may be from its value at the mode: in the full fit, and in a predicted refit.
_EXACT, _NEAR = 1e-10, 2e-5


class Modes(NamedTuple):
    """Each cluster's most probable random effects b = Fu. Arrays over rows are (n, B), others (B, G, ...)."""

    u: Floats
    eta: Floats  # the linear predictor
    mean: Floats
    weight: Floats  # the response's variance
    score: Floats  # z'(y - mean)
    information: Floats  # z' weight z
    precision: Floats  # of u: I + F' information F
    found: Mask


class LaplaceMixed(MixedLikelihood):
    """link(E y) = offset + xβ + zb, for a family's canonical link.

    With Σ = FF', b = Fu and W the response's variances, a cluster's log-likelihood is approximated by
    log p(y | u) - u'u/2 - log|I + F'z'WzF|/2 at the u that maximises the first two terms.
    """

    def __init__(self, x: Floats, z: Floats, y: Floats, cluster: Positions, offset: Floats | None = None) -> None:
        super().__init__(x, z, y, cluster, offset)
        self._check_response()
        self._cells = len(self._y)
        squares = (self._z[:, :, None] * self._z[:, None, :]).reshape(len(self._z), -1)
        self._z_rows, self._zz_rows = (by_cluster_columns(each, self._cluster) for each in (self._z, squares))
        # Each of these sums its columns, times a vector, within each cluster.
        self._sums = by_cluster_columns(np.ones((len(self._y), 1)), self._cluster).T
        self._z_sums, self._zz_sums = self._z_rows.T, self._zz_rows.T
        self._observed_score = self._to_clusters(self._z_sums, self._y[:, None])
        self._reach = np.zeros((len(self._sizes), self._q))
        np.maximum.at(self._reach, self._cluster, np.abs(self._z))

    @abstractmethod
    def _check_response(self) -> None: ...

    @abstractmethod
    def _working_response(self) -> Floats:
        """A rough value of each row's linear predictor, to start from."""

    @abstractmethod
    def _moments(self, eta: Floats) -> tuple[Floats, Floats]:
        """The response's mean and variance."""

    @abstractmethod
    def _third_cumulant(self, modes: Modes) -> Floats:
        """The derivative of the variance in the linear predictor."""

    @abstractmethod
    def _misfit(self, modes: Modes) -> Floats:
        """Each row's negative log-likelihood."""

    @cached_property
    def covariance(self) -> Floats:
        """The inverse Hessian of the Laplace criterion."""
        root = linalg.block_diag(self._x_units, np.eye(self._entries)) @ self._optimum.errors
        return np.asarray(root @ root.T)

    def _starts(self) -> list[tuple[Floats, Floats]]:
        return [(self._x.T @ (self._working_response() - self._offset) / len(self._y), 0.25 * np.eye(self._q))]

    def _criterion(self, counts: Floats, near: Floats | None = None) -> Criterion:
        # The search for the modes resumes where it last ended.
        last = np.zeros((*counts.shape, self._q, 1)) if near is None else self._predicted_modes(near)

        def criterion(rows: Positions, beta: Floats, factor: Floats) -> tuple[Floats, Floats, Floats]:
            modes = self._modes(beta, factor, last[rows], _EXACT if near is None else _NEAR)
            last[rows[modes.found]] = modes.u[modes.found]
            value = np.where(modes.found, np.vecdot(counts[rows], self._values(modes)), np.inf)
            return value, *self._derivatives(modes, factor, counts[rows])

        return criterion

    def _by_cluster(self, points: Floats) -> Floats:
        return self._values(self._modes_at(points))

    def _parameters(self, points: Floats, counts: Floats) -> Floats:
        return np.hstack([points[:, : self._p] @ self._x_units.T, points[:, self._p :]])

    def _separated(self, points: Floats, counts: Floats) -> Mask:
        # Under separation the gradient fades only because the information does, and β has further to go.
        modes = self._modes_at(points)
        gradients, _ = self._derivatives(modes, self._factor(points, self._optimum.axes), counts)
        separated = []
        for gradient, weight in zip(gradients, counts[:, self._cluster] * modes.weight.T, strict=True):
            information, directions = np.linalg.eigh(self._x.T * weight @ self._x)
            faded = information[0] < 1e-9 * len(weight)
            separated.append(faded or np.abs(gradient @ directions / information).max() > 1e-3)
        return np.array(separated)

    def _modes_at(self, points: Floats) -> Modes:
        start = np.zeros((len(points), len(self._sizes), self._q, 1))
        return self._modes(points[:, : self._p], self._factor(points, self._optimum.axes), start, _EXACT)

    @cached_property
    def _mode_line(self) -> tuple[Floats, Floats]:
        """The modes at the estimate, and their derivatives in the point."""

        def modes(points: Floats) -> Floats:
            found = [self._modes_at(points[batch]).u for batch in self._batches(len(points))]
            return np.vstack(found).reshape(len(points), -1)

        return modes(self._optimum.point[None]), jacobian(modes, self._optimum.point)

    def _predicted_modes(self, points: Floats) -> Floats:
        centre, slopes = self._mode_line
        return np.reshape(centre + (points - self._optimum.point) @ slopes.T, (len(points), -1, self._q, 1))

    def _modes(self, beta: Floats, factor: Floats, u: Floats, tolerance: float) -> Modes:
        """Newton's method from `u`, in every cluster at once."""
        q, factor = self._q, factor[:, None]
        fixed = self._x @ beta.T
        if self._offset.any():
            fixed += self._offset[:, None]
        for _ in range(MOST_STEPS):
            eta = self._to_rows(self._z_rows, factor @ u)
            eta += fixed
            mean, weight = self._moments(eta)
            score = self._observed_score - self._to_clusters(self._z_sums, mean)
            information = self._to_clusters(self._zz_sums, weight)
            precision = np.eye(q) + factor.mT @ information @ factor
            step = _inverse(precision) @ (factor.mT @ score - u)
            shift = np.vecdot(np.abs(factor @ step)[..., 0], self._reach)  # no row's eta moves further
            if (settled := shift < tolerance).all():
                break
            # A weight changes by at most a factor of exp(shift), so a step of this length always improves.
            length = np.where(shift < 1.5, 1, np.log1p(shift) / np.maximum(shift, 1.5))
            u = u + np.where(settled, 0, length)[..., None, None] * step
        return Modes(u, eta, mean, weight, score, information, precision, settled.all(axis=1))

    def _values(self, modes: Modes) -> Floats:
        """Each cluster's negative log-likelihood, (B, G)."""
        penalty = (modes.u**2).sum(axis=(2, 3)) + np.linalg.slogdet(modes.precision).logabsdet
        return np.asarray((self._sums @ self._misfit(modes)).T + penalty / 2)

    def _derivatives(self, modes: Modes, factor: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """Of the negative log-likelihood, by β and by Σ."""
        score, information, factor = modes.score, modes.information, factor[:, None]
        # The determinant depends on each row's eta through its weight, and eta on the modes, which move too.
        posterior = factor @ _inverse(modes.precision) @ factor.mT
        by_eta = self._to_rows(self._zz_rows, posterior / 2)
        by_eta *= self._third_cumulant(modes)
        by_modes = self._to_clusters(self._z_sums, by_eta)
        by_eta -= modes.weight * self._to_rows(self._z_rows, posterior @ by_modes)
        by_eta += modes.mean
        by_eta -= self._y[:, None]
        by_eta *= counts.T.take(self._cluster, axis=0)
        shrinkage = np.eye(self._q) - information @ posterior
        by_sigma = shrinkage @ (information / 2 + by_modes @ score.mT) - score @ score.mT / 2
        by_sigma = np.einsum("bg,bgij->bij", counts, by_sigma)
        return by_eta.T @ self._x, (by_sigma + by_sigma.mT) / 2

    def _to_clusters(self, sums: sparse.csc_array, rows: Floats) -> Floats:
        """From (n, B) to (B, G, q, 1) or (B, G, q, q)."""
        return np.ascontiguousarray((sums @ rows).T).reshape(rows.shape[1], len(self._sizes), self._q, -1)

    def _to_rows(self, design: sparse.csr_array, clusters: Floats) -> Floats:
        """From (B, G, q, 1) or (B, G, q, q) to (n, B)."""
        return np.asarray(design @ clusters.reshape(len(clusters), -1).T)


class LogisticMixed(LaplaceMixed):
    def _check_response(self) -> None:
        if set(np.unique(self._y)) != {0, 1}:
            raise FitError("A logistic mixed model needs a response of zeros and ones, with some of each.")

    def _working_response(self) -> Floats:
        share = self._y.mean()
        return np.asarray(special.logit(share) + (self._y - share) / (share * (1 - share)))

    def _moments(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = np.negative(eta)
        with np.errstate(over="ignore"):
            np.exp(mean, out=mean)
        mean += 1
        np.reciprocal(mean, out=mean)
        weight = 1 - mean
        weight *= mean
        return mean, weight

    def _third_cumulant(self, modes: Modes) -> Floats:
        return modes.weight * (1 - 2 * modes.mean)

    def _misfit(self, modes: Modes) -> Floats:
        # The chance of the likelier value is at least a half, so its log is always accurate.
        misfit = np.maximum(modes.eta, 0)
        misfit -= np.log(np.maximum(modes.mean, 1 - modes.mean))
        misfit -= self._y[:, None] * modes.eta
        return misfit


class PoissonMixed(LaplaceMixed):
    def _check_response(self) -> None:
        if not self._y.any():
            raise FitError("A Poisson mixed model needs some counts above zero.")

    def _working_response(self) -> Floats:
        return np.log(self._y + min(self._y.mean(), 0.5))

    def _moments(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(np.minimum(eta, 30))  # A wild trial step must leave the precision invertible.
        return mean, mean

    def _third_cumulant(self, modes: Modes) -> Floats:
        return modes.mean

    def _misfit(self, modes: Modes) -> Floats:
        # Measured from the saturated model, so that large counts do not cancel to rounding error.
        log_y, saturated = self._saturated
        return modes.mean - self._y[:, None] - self._y[:, None] * (modes.eta - log_y) + saturated

    @cached_property
    def _saturated(self) -> tuple[Floats, Floats]:
        """Each count's log, and its negative log-likelihood when it is its own mean."""
        y = self._y[:, None]
        log_y = np.log(np.maximum(y, 1))
        return log_y, y - y * log_y + special.gammaln(y + 1)


def _inverse(matrices: Floats) -> Floats:
    return 1 / matrices if matrices.shape[-1] == 1 else np.asarray(np.linalg.inv(matrices))
