"""Families for a share of a whole: a fraction, or successes out of trials."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.models.families.base import Derivatives, Family, Theta, expit, normal_score
from causalmed.models.families.binary import Logistic

_LARGEST_GAUSS_RULE = 24


class Fractional(Family):
    """A share in [0, 1], fitted by the Bernoulli quasi-likelihood (Papke and Wooldridge 1996).

    Its distribution is the beta of the same mean μ, and of variance φμ(1 - μ), where φ is Pearson's dispersion.
    """

    name, kind, link = "fractional", "continuous", "logit"
    support = "between 0 and 1 (divide a percentage by 100)"
    robust = True
    dispersion_name, largest_dispersion = "dispersion", 1

    def allows(self, y: Floats) -> Mask:
        return (y >= 0) & (y <= 1)

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        return Logistic().log_likelihood(y, theta)

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        return Logistic().derivatives(y, theta)

    def spread(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2 / (mean * (1 - mean))

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        a, b = _shapes(theta)
        inside = np.where((y > 0) & (y < 1), y, np.nan)  # A beta distribution has no density at its ends.
        return (a - 1) * np.log(inside) + (b - 1) * np.log1p(-inside) - special.betaln(a, b)

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        # Kept off the ends, where a formula's log or logit would be infinite.
        return np.clip(special.betaincinv(*_shapes(theta), probability), 1e-300, 1 - 1e-16)

    def to_normal(self, y: Floats, theta: Theta) -> Floats:
        return normal_score(special.betainc(*_shapes(theta), y))

    def nodes(self, size: int, theta: Theta) -> Iterator[tuple[Floats, Floats]]:
        if size > _LARGEST_GAUSS_RULE:
            return super().nodes(size, theta)
        return zip(*_beta_rule(size, theta[0], _precision(theta[1])), strict=True)


def _precision(dispersion: Floats) -> Floats:
    """a + b. A dispersion of 1 is that of a share that is only ever 0 or 1."""
    return 1 / np.clip(dispersion, 1e-12, 1 - 1e-6) - 1


def _shapes(theta: Theta) -> tuple[Floats, Floats]:
    precision = _precision(theta[1])
    return precision * expit(theta[0]), precision * expit(-theta[0])


def _beta_rule(size: int, log_odds: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Gauss-Jacobi nodes and weights, each (size, *log_odds.shape), for betas of these log odds and this a + b.

    A rule costs an eigendecomposition, but is smooth in the log odds. So with many rows, it is worked out at a few
    Chebyshev points and interpolated.
    """
    finite = log_odds[np.isfinite(log_odds)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    degree = 12 + int(4 * (high - low))
    if log_odds.shape[-1] < 4 * degree or low == high:
        return _gauss_jacobi(size, log_odds, precision)
    middle, half = (high + low) / 2, (high - low) / 2
    points = chebyshev.chebpts1(degree + 1)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, degree))
    polynomials = chebyshev.chebvander((log_odds - middle) / half, degree)
    # (2 × size, batch, points), and then (..., batch, 2 × size, rows).
    tabulated = np.concatenate(_gauss_jacobi(size, middle + half * points[None], precision))
    values = np.moveaxis((tabulated @ to_coefficients.T).swapaxes(0, 1) @ polynomials.mT, -2, 0)
    return np.clip(values[:size], 1e-300, 1 - 1e-16), values[size:]


def _gauss_jacobi(size: int, log_odds: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """By Golub and Welsch's method, from the continued fraction of the beta distribution's moments."""
    a, total = (each[..., None] for each in np.broadcast_arrays(precision * expit(log_odds), precision))
    k = np.arange(1, size)
    odd = np.concatenate([a / total, (a + k) * (total + k - 1) / ((total + 2 * k - 1) * (total + 2 * k))], axis=-1)
    even = k * (total - a + k - 1) / ((total + 2 * k - 2) * (total + 2 * k - 1))
    matrix = np.zeros((*a.shape[:-1], size, size))
    matrix[..., np.arange(size), np.arange(size)] = odd
    matrix[..., k, k] += even
    matrix[..., k, k - 1] = np.sqrt(odd[..., :-1] * even)
    failed = ~np.isfinite(matrix).all(axis=(-2, -1))
    matrix[failed] = 0
    nodes, vectors = np.linalg.eigh(matrix)
    nodes[failed] = np.nan
    return np.moveaxis(nodes, -1, 0), np.moveaxis(vectors[..., 0, :] ** 2, -1, 0)


class Binomial(Family):
    """Successes out of a known number of trials, which follows the log odds in `theta`."""

    name, kind, link = "binomial", "count", "logit"
    support = "whole numbers from 0"

    def __init__(self, trials: str | float = 1) -> None:
        self.trials, self.known = trials, (trials,)

    def start(self, y: Floats, levels: int) -> Sequence[float]:
        return [0.0]

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        eta, trials = theta
        return y * eta - trials * np.logaddexp(0, eta)

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        chance, trials = expit(theta[0]), theta[1]
        return Derivatives([y - trials * chance], {(0, 0): trials * chance * (1 - chance)})

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        failures = theta[1] - y
        log_ways = -special.betaln(y + 1, np.maximum(failures, 0) + 1) - np.log(theta[1] + 1)
        return np.where(failures >= 0, log_ways, -np.inf) + self.log_likelihood(y, theta)

    def nodes(self, size: int, theta: Theta) -> Iterator[tuple[Floats, Floats]]:
        eta, trials = theta
        log_chance = -trials * np.logaddexp(0, eta)
        for count in range(min(size, int(trials.max()) + 1)):
            yield np.asarray(float(count)), np.where(count <= trials, np.exp(log_chance), 0)
            log_chance = log_chance + (eta + np.log(np.maximum(trials - count, 1e-300) / (count + 1)))

    def mean(self, theta: Theta) -> Floats:
        return theta[1] * expit(theta[0])

    def cumulant(self, slope: Floats, theta: Theta) -> Floats:
        return theta[1] * np.log1p(expit(theta[0]) * np.expm1(slope))


class BinomialShare(Family):
    """The binomial model of an outcome. Its values are held as shares of the trials, so its mean is a chance."""

    name, kind, link = "binomial", "continuous", "logit"
    support = Binomial.support
    held_as_share = True

    def __init__(self, trials: str | float) -> None:
        self.trials, self.known, self._counts = trials, (trials,), Binomial(trials)

    def allows(self, y: Floats) -> Mask:
        """It is asked of the successes, before they become shares."""
        return self._counts.allows(y)

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        return self._counts.log_likelihood(y * theta[1], theta)

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        return self._counts.derivatives(y * theta[1], theta)

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return self._counts.log_density(np.round(y * theta[1]), theta)

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        return self._counts.quantile(probability, theta) / theta[1]
