"""Each candidate's two coefficients, for a block of candidates at once.

The models without a candidate are fitted once. Adding one column to a fit then needs only its products with what that
fit already has: exactly for least squares, and by a score test and one Newton step for the others.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from causalmed.core.arrays import Floats, Positions
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.risk_sets import RiskSets


class Coefficients(NamedTuple):
    estimate: Floats
    std_error: Floats
    p_value: Floats


def _tested(estimate: Floats, variance: Floats, freedom: float | None = None) -> Coefficients:
    error = np.sqrt(variance)
    tail = -np.abs(estimate / error)
    return Coefficients(estimate, error, 2 * (special.ndtr(tail) if freedom is None else special.stdtr(freedom, tail)))


def squares(block: Floats) -> Floats:
    """Each column's sum of squares."""
    return np.einsum("ij,ij->j", block, block)


def orthonormal(x: Floats) -> Floats:
    """Orthonormal columns with the same span."""
    return np.linalg.qr(x / np.linalg.norm(x, axis=0)).Q


class ExposureEffect:
    """α: the least-squares regression of each candidate on the exposure and the confounders."""

    def __init__(self, x: Floats, contrast: Floats) -> None:
        """`contrast` combines the coefficients of the columns `x` into the active value against the reference."""
        scale = np.linalg.norm(x, axis=0)
        self._basis, triangle = np.linalg.qr(x / scale)
        self._contrast = np.linalg.solve(triangle.T, contrast / scale)
        self._freedom = len(x) - x.shape[1]

    def __call__(self, block: Floats) -> tuple[Coefficients, Floats]:
        """Also the share of each centred candidate's variance that those terms leave unexplained."""
        projections, total = self._basis.T @ block, squares(block)
        residual = total - squares(projections)
        variance = residual / self._freedom * (self._contrast @ self._contrast)
        return _tested(self._contrast @ projections, variance, self._freedom), residual / total


#: β: each candidate's coefficient when it alone is added to the outcome's model.
OutcomeEffect: TypeAlias = Callable[[Floats], Coefficients]


class LinearOutcome:
    def __init__(self, x: Floats, residuals: Floats) -> None:
        self._basis, self._residuals, self._freedom = orthonormal(x), residuals, len(x) - x.shape[1] - 1

    def __call__(self, block: Floats) -> Coefficients:
        information = squares(block) - squares(self._basis.T @ block)
        estimate = self._residuals @ block / information
        unexplained = np.maximum(self._residuals @ self._residuals - estimate**2 * information, 0)
        return _tested(estimate, unexplained / self._freedom / information, self._freedom)


class LogisticOutcome:
    def __init__(self, x: Floats, y: Floats, risk: Floats) -> None:
        self._spread = np.sqrt(risk * (1 - risk))[:, None]
        self._basis, self._residuals = orthonormal(x * self._spread), y - risk

    def __call__(self, block: Floats) -> Coefficients:
        weighted = block * self._spread
        information = squares(weighted) - squares(self._basis.T @ weighted)
        return _tested(self._residuals @ block / information, 1 / information)


class CoxOutcome:
    """With Efron's treatment of ties, as in the fit: the k-th of d tied events sees k/d of them gone."""

    def __init__(self, x: Floats, y: FollowUp, strata: Positions | None, relative_hazard: Floats) -> None:
        """`x` has no intercept."""
        self._sets = sets = RiskSets(y, strata)
        self._hazard, slot = relative_hazard[:, None], sets.event_slot
        self._summing = sets.summing(sparse.csr_array(self._hazard))
        self._gone = ((np.arange(len(slot)) - np.searchsorted(slot, slot)) / np.bincount(slot)[slot])[:, None]
        self._at_risk = self._risk_set_sums(np.ones((len(x), 1)))

        cumulative = sets.while_at_risk(sets.by_slot @ (1 / self._at_risk))
        cumulative[sets.events] -= (sets.by_slot @ (self._gone / self._at_risk))[slot]
        self._expected = (self._hazard * cumulative)[:, 0]
        self._residuals = y.event - self._expected

        # The other columns, combined so that their own information is the identity.
        x = orthonormal(x - x.mean(axis=0))
        means = self._risk_set_sums(x) / self._at_risk
        values, vectors = np.linalg.eigh((x.T * self._expected) @ x - means.T @ means)
        whitening = vectors[:, values > 1e-10 * values.max()] / np.sqrt(values[values > 1e-10 * values.max()])
        self._weighted_x, self._x_means = (x * self._expected[:, None]) @ whitening, means @ whitening

    def _risk_set_sums(self, block: Floats) -> Floats:
        """For each event, the sum of relative hazard times value over those still at risk."""
        sets = self._sets
        sums = sets.moments(self._summing, block)[:, 0]
        if not self._gone.any():
            return sums[sets.event_slot]
        tied = sets.by_slot @ (self._hazard[sets.events] * block[sets.events])
        return sums[sets.event_slot] - self._gone * tied[sets.event_slot]

    def __call__(self, block: Floats) -> Coefficients:
        means = self._risk_set_sums(block) / self._at_risk
        shared = self._weighted_x.T @ block - self._x_means.T @ means
        information = self._expected @ block**2 - squares(means) - squares(shared)
        return _tested(self._residuals @ block / information, 1 / information)
