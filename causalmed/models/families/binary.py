"""Families for a node with two levels, coded 0 and 1. A fit also accepts fractions in between."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.models.families.base import Derivatives, Family, Theta, expit
from causalmed.models.families.counts import Poisson


class Logistic(Family):
    name, kind, link = "logistic", "binary", "logit"
    odds_ratios = True

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        eta = theta[0]
        return y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        risk = expit(theta[0])
        return Derivatives([y - risk], {(0, 0): risk * (1 - risk)})


class Probit(Family):
    name, kind, link = "probit", "binary", "probit"

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return y * special.log_ndtr(theta[0]) + (1 - y) * special.log_ndtr(-theta[0])

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        eta = theta[0]
        up, down = _mills(eta), _mills(-eta)
        curvature = y * up * (up + eta) + (1 - y) * down * (down - eta)
        return Derivatives([y * up - (1 - y) * down], {(0, 0): curvature})

    def expected_information(self, y: Floats, theta: Theta) -> Mapping[tuple[int, int], Floats]:
        return {(0, 0): _mills(theta[0]) * _mills(-theta[0])}


def _mills(eta: Floats) -> Floats:
    """φ(η) / Φ(η), without underflow in the tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))


class Loglinear(Family):
    """A Poisson fit to a binary node, with the HC0 covariance (Zou 2004)."""

    name, kind, link = "loglinear", "binary", "log"
    robust = True

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        return Poisson().log_likelihood(y, theta)

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        return Poisson().derivatives(y, theta)

    def probabilities(self, theta: Theta) -> Sequence[Floats]:
        # A risk above 1 is no distribution. NaN makes the fit, or the resample, fail visibly.
        risk = np.where(theta[0] > 0, np.nan, self.mean(theta))
        return [1 - risk, risk]

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        absent, present = self.probabilities(theta)
        return np.log(np.where(y == 1, present, absent))
