"""Families for counts."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.models.families.base import Derivatives, Family, Theta, WithLogExtra, normal_rule

_LONGEST_TABLE = 5000
# A sum over the counts is smooth in the random part, but the chance of one large count is a narrow peak in it.
_NODES_OF_A_SUM, _NODES_OF_ONE_COUNT = 16, 257


class Poisson(Family):
    name, kind, link = "poisson", "count", "log"
    support = "whole numbers from 0"

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        return y * theta[0] - np.exp(theta[0])

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        mean = np.exp(theta[0])
        return Derivatives([y - mean], {(0, 0): mean})

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return self.log_likelihood(y, theta) - special.gammaln(y + 1)

    def cumulant(self, slope: Floats, theta: Theta) -> Floats:
        return np.exp(theta[0]) * np.expm1(slope)


class Quasipoisson(Poisson):
    """Poisson's coefficients with Pearson's dispersion.

    Its distribution is the negative binomial of the same mean and variance, or Poisson if the dispersion
    is at most 1.
    """

    name = "quasipoisson"
    dispersion_name = "dispersion"

    def spread(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2 / mean

    def covariance_scale(self, y: Floats, mean: Floats) -> Floats:
        return self.spread(y, mean)

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        eta, dispersion = theta
        excess = np.maximum(dispersion - 1, 1e-6)
        size = np.exp(eta) / excess
        choose = -special.betaln(size, y + 1) - np.log(size + y)
        overdispersed = choose + y * np.log(excess) - (y + size) * np.log1p(excess)
        return np.where(dispersion > 1 + 1e-6, overdispersed, super().log_density(y, theta))

    def cumulant(self, slope: Floats, theta: Theta) -> Floats:
        excess = np.maximum(theta[1] - 1, 1e-12)
        return -np.exp(theta[0]) / excess * np.log1p(-excess * np.expm1(slope))


class PoissonLognormal(Poisson):
    """A Poisson count over all clusters. `theta` is the log of its mean, then the variance of its normal log rate."""

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        log_rates, weights = _mixture(theta, _NODES_OF_ONE_COUNT)
        total = np.full((), -np.inf)
        for log_rate, weight in zip(log_rates, weights, strict=True):
            total = np.logaddexp(total, super().log_density(y, [log_rate]) + np.log(weight))
        return total

    def nodes(self, size: int, theta: Theta) -> Iterator[tuple[Floats, Floats]]:
        log_rates, weights = _mixture(theta, _NODES_OF_A_SUM)
        log_rate = np.array(list(log_rates))
        log_chance = -np.exp(log_rate)
        for count in range(size):
            yield np.asarray(float(count)), np.tensordot(weights, np.exp(log_chance), 1)
            log_chance += log_rate - special.log1p(count)


def _mixture(theta: Theta, size: int) -> tuple[Iterator[Floats], Floats]:
    log_mean, variance = theta
    nodes, weights = normal_rule(size)
    centre, spread = log_mean - variance / 2, np.sqrt(variance)
    return (centre + node * spread for node in nodes), weights


class NegativeBinomial(WithLogExtra):
    """Variance μ + αμ², with log α estimated beside the coefficients."""

    name, kind, link = "negbin", "count", "log"
    support, extra_name = Poisson.support, "alpha"

    def start(self, y: Floats, levels: int) -> Sequence[float]:
        mean = float(np.mean(y))
        return [np.log(mean), np.log(max(float(np.var(y)) - mean, 0.1 * mean) / mean**2)]

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        eta, alpha = theta[0], np.exp(theta[1])
        rising = _rising_sums(y, alpha)[0]
        return rising + y * eta - (y + 1 / alpha) * np.log1p(alpha * np.exp(eta)) - special.gammaln(y + 1)

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        mean, alpha = np.exp(theta[0]), np.exp(theta[1])
        _, first, second = _rising_sums(y, alpha)
        excess = alpha * mean
        shrink = 1 / (1 + excess)
        score = (y - mean) * shrink
        gap = np.log1p(excess) / alpha - mean * shrink
        cross = score * excess * shrink
        return Derivatives(
            [score, first + gap - y * excess * shrink],
            {(0, 0): mean * (1 + alpha * y) * shrink**2, (0, 1): cross, (1, 1): gap + cross - second},
        )

    def cumulant(self, slope: Floats, theta: Theta) -> Floats:
        alpha = np.exp(theta[1])
        return -np.log1p(-alpha * np.exp(theta[0]) * np.expm1(slope)) / alpha

    def expected_information(self, y: Floats, theta: Theta) -> Mapping[tuple[int, int], Floats]:
        # In expectation the coefficients are orthogonal to α.
        mean, observed = np.exp(theta[0]), self.derivatives(y, theta).information
        return {(0, 0): mean / (1 + np.exp(theta[1]) * mean), (1, 1): observed[1, 1]}


def _rising_sums(y: Floats, alpha: Floats) -> tuple[Floats, Floats, Floats]:
    """Σ log(1 + kα) over k < y, and its first two derivatives in log α.

    The sums stay exact as α goes to 0, where differences of gamma functions cancel to noise.
    """
    if np.max(y) > _LONGEST_TABLE:
        size = 1 / alpha
        digamma = size * (special.digamma(y + size) - special.digamma(size))
        trigamma = size**2 * (special.polygamma(1, y + size) - special.polygamma(1, size))
        value = special.gammaln(y + size) - special.gammaln(size) + y * np.log(alpha)
        return value, y - digamma, digamma + trigamma
    counts = np.atleast_2d(y).astype(np.intp)
    steps = np.maximum(np.arange(-1, counts.max()), 0) * np.reshape(alpha, (-1, 1))
    value, first, second = (
        np.take_along_axis(np.cumsum(terms, axis=1), counts, axis=1)
        for terms in (np.log1p(steps), steps / (1 + steps), steps / (1 + steps) ** 2)
    )
    return value, first, second
