"""Families for measurements."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import lru_cache

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.models.families.base import Derivatives, Family, Link, Theta, WithLogExtra, normal_score
from causalmed.models.families.errors import NormalErrors

_Z = np.linspace(-6.5, 6.5, 4097)


class Linear(Family):
    """Least squares, with σ² = RSS / (n - p)."""

    name, kind, link = "linear", "continuous", "identity"
    linear = normal = True
    dispersion_name = "residual variance"

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        return -((y - theta[0]) ** 2) / 2

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        return Derivatives([y - theta[0]], {(0, 0): np.ones((1, 1))})

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        mean, variance = theta
        return -((y - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        return self.from_normal(special.ndtri(probability), theta)

    def from_normal(self, z: Floats, theta: Theta) -> Floats:
        mean, variance = theta
        return mean + z * np.sqrt(variance)

    def to_normal(self, y: Floats, theta: Theta) -> Floats:
        mean, variance = theta
        return (y - mean) / np.sqrt(variance)

    def spread(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2

    def covariance_scale(self, y: Floats, mean: Floats) -> Floats:
        return self.spread(y, mean)


class LogVariance(WithLogExtra):
    """A linear model whose `theta` is its mean, the log of its variance, and any masses of observed residuals.

    The log variance is a linear predictor if it `varies`, and the fit is then by maximum likelihood. Otherwise it is
    an extra parameter, and σ² = RSS / (n - p).
    """

    name, kind = "linear", "continuous"
    link: Link = "identity"
    linear, extra_name = True, "residual variance"
    errors = NormalErrors()
    #: (n - p) / n.
    _freedom = 1.0

    def __init__(self, *, varies: bool = False, observed: bool = False) -> None:
        self.submodels = ("variance",) if varies else ()
        # The likelihood's covariance of a variance's coefficients holds only for normal errors.
        self.observed_residuals, self.robust = observed, observed and varies

    def to_normal_scale(self, y: Floats) -> Floats:
        return y

    def from_normal_scale(self, value: Floats) -> Floats:
        return value

    def extras(self, levels: int) -> Sequence[str]:
        return () if self.submodels else super().extras(levels)

    def start(self, y: Floats, levels: int) -> Sequence[float]:
        values = self.to_normal_scale(y)
        return [float(values.mean()), float(np.log(values.var()))]

    def for_fit(self, y: Floats, coefficients: int) -> Family:
        fitted = copy(self)
        if not self.submodels:
            fitted._freedom = 1 - coefficients / y.size
        return fitted

    def to_normal(self, y: Floats, theta: Theta) -> Floats:
        return (self.to_normal_scale(y) - theta[0]) * np.exp(-theta[1] / 2)

    def residuals(self, y: Floats, theta: Theta) -> tuple[Floats, Mask]:
        return self.to_normal(y, theta), np.ones((), dtype=bool)

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        return -(self.to_normal(y, theta) ** 2 + self._freedom * theta[1]) / 2

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        residual, precision = self.to_normal_scale(y) - theta[0], np.exp(-theta[1])
        score = residual * precision
        half_square = residual * score / 2
        return Derivatives(
            [score, half_square - self._freedom / 2], {(0, 0): precision, (0, 1): score, (1, 1): half_square}
        )

    def expected_information(self, y: Floats, theta: Theta) -> Mapping[tuple[int, int], Floats]:
        return {(0, 0): np.exp(-theta[1]), (1, 1): np.full((1, 1), self._freedom / 2)}

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return self.errors.log_density(self.to_normal(y, theta), theta[2:]) - theta[1] / 2

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        return self.from_normal_scale(theta[0] + self.errors.quantile(probability, theta[2:]) * np.exp(theta[1] / 2))

    def nodes(self, size: int, theta: Theta) -> Iterator[tuple[Floats, Floats]]:
        deviation = np.exp(theta[1] / 2)
        for z, weight in self.errors.rule(size, theta[2:]):
            yield self.from_normal_scale(theta[0] + z * deviation), weight


class Lognormal(LogVariance):
    """The node's log is linear and normal. Its mean, and what later models see, are on its own scale."""

    name, link = "lognormal", "log"
    linear = False
    support = "greater than 0 (give it `zero` terms to allow zeros)"

    def allows(self, y: Floats) -> Mask:
        return y > 0

    def to_normal_scale(self, y: Floats) -> Floats:
        return np.log(y)

    def from_normal_scale(self, value: Floats) -> Floats:
        return np.exp(value)

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return super().log_density(y, theta) - np.log(y)

    def mean(self, theta: Theta) -> Floats:
        return np.exp(theta[0]) * self.errors.mean_exponential(np.exp(theta[1] / 2), theta[2:])


def _gamma_quantile(shape: Floats, probability: Floats) -> Floats:
    """At many points it is interpolated: its log is smooth in the normal quantile, and the exact inverse is slow."""
    is_many = np.ndim(probability) == 3 and probability.shape[1] == 1 and probability.size > 2000
    if not is_many or shape.shape[1:] != (1,) or not (shape > 0.1).all():
        return special.gammaincinv(shape, probability)
    place = np.clip((special.ndtri(probability[:, 0]) - _Z[0]) / (_Z[1] - _Z[0]), 0, len(_Z) - 1.001)
    below, table = place.astype(np.intp), _gamma_table(tuple(shape.ravel().tolist()))
    return np.moveaxis(table[:, below] + (place - below) * np.diff(table)[:, below], 0, 1)


@lru_cache(maxsize=64)
def _gamma_table(shapes: tuple[float, ...]) -> Floats:
    from scipy.interpolate import CubicSpline

    exact = special.gammaincinv(np.array(shapes)[:, None], special.ndtr(_Z[::32]))
    return np.exp(CubicSpline(_Z[::32], np.log(exact), axis=1)(_Z))


class Gamma(Family):
    """Gamma with a log link. Its distribution uses the maximum-likelihood shape."""

    name, kind, link = "gamma", "continuous", "log"
    support = Lognormal.support
    dispersion_name = "shape"

    def allows(self, y: Floats) -> Mask:
        return y > 0

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        return -y * np.exp(-theta[0]) - theta[0]

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        relative = y * np.exp(-theta[0])
        return Derivatives([relative - 1], {(0, 0): relative})

    def expected_information(self, y: Floats, theta: Theta) -> Mapping[tuple[int, int], Floats]:
        return {(0, 0): np.ones((1, 1))}

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        eta, shape = theta
        scaled = shape * y * np.exp(-eta)
        return shape * np.log(scaled) - scaled - np.log(y) - special.gammaln(shape)

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        eta, shape = theta
        return np.exp(eta) * (_gamma_quantile(shape, probability) / shape)

    def to_normal(self, y: Floats, theta: Theta) -> Floats:
        eta, shape = theta
        return normal_score(special.gammainc(shape, shape * y * np.exp(-eta)))

    def cumulant(self, slope: Floats, theta: Theta) -> Floats:
        eta, shape = theta
        return -shape * np.log1p(-slope * np.exp(eta) / shape)

    def spread(self, y: Floats, mean: Floats) -> Floats:
        return y / mean - 1 - np.log(y / mean)

    def dispersion(self, spread: Floats, correction: float) -> Floats:
        # Newton's method for log(shape) - digamma(shape) = spread, from an approximation good to 2%.
        shape = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
        for _ in range(5):
            excess = np.log(shape) - special.digamma(shape) - spread
            shape = shape - excess / (1 / shape - special.polygamma(1, shape))
        return shape

    def covariance_scale(self, y: Floats, mean: Floats) -> Floats:
        return (y / mean - 1) ** 2


class JointGamma(WithLogExtra):
    """The gamma model with its log shape among the fitted parameters, to be the positive part of a two-part node."""

    name, kind, link = "gamma", "continuous", "log"
    extra_name = "shape"

    def start(self, y: Floats, levels: int) -> Sequence[float]:
        shape = Gamma().dispersion(Gamma().spread(y, y.mean()).mean(), 1)
        return [float(np.log(y.mean())), float(np.log(shape))]

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        return Gamma().log_density(y, [theta[0], np.exp(theta[1])])

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        relative, shape = y * np.exp(-theta[0]), np.exp(theta[1])
        by_mean = shape * (relative - 1)
        by_shape = shape * (theta[1] + 1 - special.digamma(shape) + np.log(relative) - relative)
        curvature = shape**2 * special.polygamma(1, shape) - shape - by_shape
        return Derivatives([by_mean, by_shape], {(0, 0): shape * relative, (0, 1): -by_mean, (1, 1): curvature})

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        return Gamma().quantile(probability, [theta[0], np.exp(theta[1])])

    def to_normal(self, y: Floats, theta: Theta) -> Floats:
        return Gamma().to_normal(y, [theta[0], np.exp(theta[1])])

    def cumulant(self, slope: Floats, theta: Theta) -> Floats:
        return Gamma().cumulant(slope, [theta[0], np.exp(theta[1])])
