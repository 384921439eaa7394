"""The linear mixed model, of one response or several, by restricted maximum likelihood (REML)."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from causalmed.core.arrays import Floats, Positions, slices, triangular
from causalmed.core.caching import cached_property
from causalmed.models.mixed.likelihood import Criterion, MixedLikelihood
from causalmed.models.mixed.minimise import jacobian
from causalmed_graphs.errors import FitError

LARGEST = 1e6  # beyond this many residual standard deviations, the residual is lost in rounding


class Response(NamedTuple):
    """One model's arrays. `y` is net of any offset."""

    x: Floats
    z: Floats
    y: Floats


class Equation(NamedTuple):
    """Where one response stands in a stacked model: its rows, and its columns of x and of z."""

    rows: slice
    fixed: slice
    random: slice
    #: What the whole equation was divided by.
    spread: float = 1.0


class Profile(NamedTuple):
    """The best β and σ² for each of a batch of relative covariances Σ/σ², and the criterion there."""

    value: Floats
    by_ratios: Floats
    by_sigma: Floats
    beta: Floats
    variance: Floats
    bread: Floats  # (x'V⁻¹x)⁻¹, where σ²V is the covariance of y
    between: Floats  # each cluster's U, decorrelated
    log_det: Floats  # each cluster's log|V|


class LinearMixed(MixedLikelihood):
    """y = offset + xβ + zb + ε, with ε ~ N(0, σ²). The last parameters are each equation's log σ.

    β and the first σ have closed forms given Σ/σ² and D, the equations' residual variances over σ². So the search is
    over log D and Σ/σ² alone. Each cluster is reduced once to the triangle [[R, U], [0, W]] of the QR decomposition
    of its [z, x, y]. Then, with no subtraction to lose digits in, [x, y]'V⁻¹[x, y] = W'D⁻¹W + U'K⁻¹U, where
    K = D + R(Σ/σ²)R'.
    """

    def __init__(
        self,
        x: Floats,
        z: Floats,
        y: Floats,
        cluster: Positions,
        offset: Floats | None = None,
        equations: Sequence[Equation] = (),
    ) -> None:
        """With `equations`, x and z are block diagonal, and each block has its own residual variance."""
        super().__init__(x, z, y, cluster, offset)
        p, q, clusters = self._p, self._q, len(self._members)
        self.equations = equations or [Equation(slice(0, len(self._y)), slice(0, p), slice(0, q))]
        count = len(self.equations)
        self._least_squares = self._x.T @ (self._y - self._offset) / len(self._y)
        self._r, self._u = np.zeros((clusters, q, q)), np.zeros((clusters, q, p + 1))
        self._within = np.zeros((clusters, count, p + 1, p + 1))
        self._within_rows = np.zeros((clusters, count))  # how many rows W stands for
        self._belongs = np.zeros((count, q))  # which equation each random effect is in
        self._initial = np.diag(np.concatenate([self._reduce(index) for index in range(count)]))
        self._cells = self._u.size

    def _reduce(self, index: int) -> Floats:
        """Fill in one equation's triangles. Returns a rough guess at its random effects' relative variances."""
        rows, _, random, _ = self.equations[index]
        p, q = self._p, random.stop - random.start
        response = self._y - self._offset
        columns = np.column_stack([self._z[:, random], self._x, response - self._x @ self._least_squares])
        triangles = np.zeros((len(self._members), q + p + 1, q + p + 1))
        for triangle, members in zip(triangles, self._members, strict=True):
            own = members[(rows.start <= members) & (members < rows.stop)]
            triangle[: len(own)] = triangular(columns[own])
        u, w = triangles[:, :q, q:], triangles[:, q:, q:]
        self._r[:, random, random], self._u[:, random], self._within[:, index] = triangles[:, :q, :q], u, w.mT @ w
        self._within_rows[:, index] = np.bincount(self._cluster[rows], minlength=len(self._members)) - q
        self._belongs[index, random] = 1
        within_x, within_y = np.split(w.reshape(-1, p + 1), [p], axis=1)
        residuals = within_y - within_x @ np.linalg.lstsq(within_x, within_y)[0]
        if np.linalg.norm(residuals) <= 1e-13 * np.linalg.norm(response[rows]):
            raise FitError(
                "The mixed model leaves no residual variation within clusters. It needs a response that "
                "varies within clusters, and clusters with more rows than there are random terms."
            )
        # The variation that z explains within clusters, against what it leaves.
        return np.full(q, (u[..., -1] ** 2).sum() / (w[..., -1] ** 2).sum() / q + 1e-3)

    def residual_variance(self, params: Floats, equation: int = 0) -> Floats:
        """σ², (B,), for parameters (B, P)."""
        return np.exp(2 * params[:, equation - len(self.equations)]) * self.equations[equation].spread ** 2

    @cached_property
    def covariance(self) -> Floats:
        """Generalised least squares for β; for the rest, the inverse Hessian of the REML criterion."""
        p, (_, point, _, errors) = self._p, self._optimum
        profile = self._profile_at(point[None], self._everyone)
        slopes = jacobian(lambda points: self._parameters(points, self._everyone)[:, p:], point)
        # Given the point, log σ has variance 1 / 2(n - p).
        root = np.column_stack([slopes @ errors, self._by_log_scale / np.sqrt(2 * (len(self._y) - p))])
        return block_diag(profile.variance[0] * self._x_units @ profile.bread[0] @ self._x_units.T, root @ root.T)

    def influence(self) -> Floats:
        """A cluster moves β and σ directly, as well as through the point."""
        p, point = self._p, self._optimum.point[None]
        profile = self._profile_at(point, self._everyone)
        residual = np.append(-profile.beta[0], 1)
        scores = self._products(point, profile)[0] @ residual
        on_log_scale = (scores @ residual / profile.variance[0] - self._sizes) / (2 * (len(self._y) - p))
        on_beta = scores[:, :p] @ profile.bread[0] @ self._x_units.T
        return super().influence() + np.hstack([on_beta, np.outer(on_log_scale, self._by_log_scale)])

    @property
    def _by_log_scale(self) -> Floats:
        """How the variance parameters move with log σ: the factor of Σ, and every other σ, are proportional to it."""
        count = len(self.equations)
        return np.append(self.estimate[self._p : -count], np.ones(count))

    @property
    def log_likelihood(self) -> float:
        """The restricted log-likelihood, which depends on the scaling of x as it was given."""
        return super().log_likelihood + float(np.linalg.slogdet(self._x_units).logabsdet)

    @property
    def library_fit(self) -> Any:
        """The statsmodels fit; None if it fails or falls short of the maximum, or there are several equations."""
        if len(self.equations) > 1:
            return None
        from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

        x, z = self._x @ np.linalg.inv(self._x_units), self._z @ np.linalg.inv(self._z_units)
        initial = self._z_units @ self._initial @ self._z_units.T
        ours = self.random_covariance(self.estimate[None])[0] / self.residual_variance(self.estimate[None])
        # It warns whenever a variance is small. Our own criterion is the judge of its result.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            for sigma in (initial, ours + 1e-6 * initial):
                with suppress(ValueError, ArithmeticError):
                    start = MixedLMParams.from_components(np.zeros(self._p), cov_re=sigma)
                    fit = MixedLM(self._y - self._offset, x, self._cluster, exog_re=z).fit(start, method="bfgs")
                    if abs(fit.llf - self.log_likelihood) < 0.01:
                        return fit
        return None

    def _starts(self) -> list[tuple[Floats, Floats]]:
        # With few clusters there can be several maxima.
        return [(np.zeros(len(self.equations) - 1), multiple * self._initial) for multiple in (1, 0.01, 10, 0.1)]

    def _criterion(self, counts: Floats, near: Floats | None = None) -> Criterion:
        def criterion(rows: Positions, log_ratios: Floats, factor: Floats) -> tuple[Floats, Floats, Floats]:
            profile = self._profile(log_ratios, factor, counts[rows])
            return profile.value, profile.by_ratios, profile.by_sigma

        return criterion

    def _by_cluster(self, points: Floats) -> Floats:
        profile = self._profile_at(points, self._everyone)
        weighting = _weighting(profile.beta, profile.variance, profile.bread)
        misfit = np.einsum("bgij,bij->bg", self._products(points, profile), weighting)
        return np.asarray(profile.log_det + misfit + np.outer(np.log(profile.variance), self._sizes)) / 2

    def _parameters(self, points: Floats, counts: Floats) -> Floats:
        profile = self._profile_at(points, counts)
        log_ratios, entries = np.split(points, [len(self.equations) - 1], axis=1)
        variance = profile.variance[:, None]
        beta = (self._least_squares + profile.beta) @ self._x_units.T
        return np.hstack([beta, np.sqrt(variance) * entries, np.log(variance * _ratios(log_ratios)) / 2])

    def _products(self, points: Floats, profile: Profile) -> Floats:
        """Each cluster's [x, y]'V⁻¹[x, y]."""
        ratios = _ratios(points[:, : len(self.equations) - 1])
        return np.asarray(np.einsum("be,geij->bgij", 1 / ratios, self._within) + profile.between.mT @ profile.between)

    def _profile_at(self, points: Floats, counts: Floats) -> Profile:
        counts = np.broadcast_to(counts, (len(points), counts.shape[1]))
        return self._profile(points[:, : len(self.equations) - 1], self._factor(points, self._optimum.axes), counts)

    def _profile(self, log_ratios: Floats, factor: Floats, counts: Floats) -> Profile:
        p, ratios = self._p, _ratios(log_ratios)
        rf = self._r @ np.clip(factor, -LARGEST, LARGEST)[:, None]
        decorrelate, log_det = _inverse_root(rf, ratios @ self._belongs)
        log_det += np.log(ratios) @ self._within_rows.T
        r, u = decorrelate @ self._r, decorrelate @ self._u
        within = np.tensordot(counts, self._within, 1) / ratios[..., None, None]
        products = within.sum(axis=1) + _sum_of_products(u, counts[..., None, None] * u)

        information, directions = np.linalg.eigh(products[:, :p, :p])
        freedom = counts @ self._sizes - p
        with np.errstate(all="ignore"):
            bread = directions / information[:, None] @ directions.mT
            beta = np.einsum("bij,bj->bi", bread, products[:, :p, p])
            variance = (products[:, p, p] - np.vecdot(beta, products[:, :p, p])) / freedom
            log_dets = np.vecdot(counts, log_det) + np.log(information).sum(axis=1)
            value = (log_dets + freedom * (1 + np.log(2 * np.pi * variance))) / 2

            # With M = I - u weighting u' in each cluster, the derivative by K is decorrelate' M decorrelate / 2.
            weighting = _weighting(beta, variance, bread)
            weighted = (u.reshape(len(u), -1, p + 1) @ weighting).reshape(u.shape)
            middle = (np.eye(self._q) - weighted @ u.mT) * counts[..., None, None]
            by_sigma = _sum_of_products(r, middle @ r) / 2
            by_ratios = np.empty_like(log_ratios)
            if log_ratios.size:
                by_k = _sum_of_products(decorrelate, middle @ decorrelate).diagonal(axis1=1, axis2=2)
                by_within = counts @ self._within_rows - np.einsum("beij,bij->be", within, weighting)
                by_ratios = (ratios * (by_k @ self._belongs.T) + by_within)[:, 1:] / 2
        valid = np.isfinite(value) & (np.abs(factor).max(axis=(1, 2)) < LARGEST)
        by_sigma[~valid], by_ratios[~valid] = 0, 0
        return Profile(np.where(valid, value, np.inf), by_ratios, by_sigma, beta, variance, bread, u, log_det)


class StackedMixed(LinearMixed):
    """Several linear mixed models as one, whose random effects may all covary (Bauer, Preacher and Gil 2006).

    A later response may have an earlier one among its columns: the joint likelihood is still the stacked one.
    """

    def __init__(self, responses: Sequence[Response], cluster: Positions) -> None:
        (x, z, y), equations = stacked(responses)
        super().__init__(x, z, y, np.tile(cluster, len(responses)), None, equations)


def stacked(responses: Sequence[Response]) -> tuple[Response, list[Equation]]:
    """The responses as one, and where each stands in it."""
    # Dividing a whole equation by its spread changes no coefficient, and gives the search one scale.
    spreads = [float(np.std(y - x @ np.linalg.lstsq(x, y)[0])) or 1.0 for x, _, y in responses]
    scaled = [[array / spread for array in each] for each, spread in zip(responses, spreads, strict=True)]
    x, z, y = zip(*scaled, strict=True)
    sizes = [len(each) for each in y], [each.shape[1] for each in x], [each.shape[1] for each in z]
    equations = [Equation(*places) for places in zip(*map(slices, sizes), spreads, strict=True)]
    return Response(block_diag(*x), block_diag(*z), np.concatenate(y)), equations


def _ratios(log_ratios: Floats) -> Floats:
    """Each equation's residual variance over the first's."""
    return np.exp(np.column_stack([np.zeros(len(log_ratios)), np.clip(log_ratios, -50, 50)]))


def _weighting(beta: Floats, variance: Floats, bread: Floats) -> Floats:
    """Twice the derivative of the criterion in [x, y]'V⁻¹[x, y]."""
    residual = np.column_stack([-beta, np.ones(len(beta))])
    weighting = residual[:, :, None] * residual[:, None, :] / variance[:, None, None]
    weighting[:, :-1, :-1] += bread
    return weighting


def _inverse_root(rf: Floats, diagonal: Floats) -> tuple[Floats, Floats]:
    """T⁻¹ and log|K|, where K = TT' = diag(diagonal) + rf rf', for rf (B, G, q, q) and a diagonal (B, q).

    Orthonormalising the rows of [rf, √diagonal] keeps its accuracy when Σ dwarfs σ². It is done for all clusters at
    once, since a library call for each small matrix would take most of a bootstrap's time.
    """
    q, root = rf.shape[-1], np.sqrt(diagonal).T[..., None]
    rows = np.zeros((q, 2 * q, *rf.shape[:2]))
    rows[:, :q] = rf.transpose(2, 3, 0, 1)
    rows[range(q), range(q, 2 * q)] = root
    log_det = np.zeros(rf.shape[:2])
    for k, row in enumerate(rows):
        square = np.einsum("jbg,jbg->bg", row, row)
        log_det += np.log(square)
        row /= np.sqrt(square)
        rows[k + 1 :] -= np.einsum("ijbg,jbg->ibg", rows[k + 1 :], row)[:, None] * row
    return np.ascontiguousarray((rows[:, q:] / root).transpose(2, 3, 0, 1)), log_det


def _sum_of_products(left: Floats, right: Floats) -> Floats:
    """The sum over clusters of left'right."""
    return np.asarray(left.reshape(len(left), -1, left.shape[-1]).mT @ right.reshape(len(right), -1, right.shape[-1]))
