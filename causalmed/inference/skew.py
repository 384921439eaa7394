"""Limits for an effect whose error is αx + βy + κxy, as that of a product of two coefficients is.

They are the quantiles of this sum when x and y have Student's distribution (MacKinnon, Lockwood and Williams 2004),
found by integration and not by draws.
"""

from functools import cache

import numpy as np
from scipy import optimize, special

from causalmed.core.arrays import Array
from causalmed.inference import intervals
from causalmed.inference.intervals import Skew

#: In standard errors.
NEGLIGIBLE = 1e-3
# The nodes of the integral over y are the sinh of these, so that they reach far into a heavy tail.
_SPACING = 0.04
_GRID = np.arange(-7, 7, _SPACING)


def pooled_skew(skews: list[Skew], within: Array) -> Skew:
    """The mean skew of several imputed tables. `within` is the share of each row's variance that they have alone."""
    first, second, product = np.mean(skews, axis=0)
    # What imputation adds is an error in the same coefficients, and it stretches both factors of the product.
    return Skew(first, second, np.nan_to_num(product / np.sqrt(within)))


def skewed_limits(
    centre: Array, error: Array, level: float, freedom: Array | float, skew: Skew | None
) -> intervals.Limits:
    """Student's limits, or where there is skew the quantiles. A p-value is the level at which they reach the null."""
    limits = intervals.wald(centre, error, level, freedom)
    if skew is None:
        return limits
    tail, freedom = (1 - level) / 2, np.broadcast_to(freedom, centre.shape)
    for row in np.flatnonzero((np.abs(skew.product) > NEGLIGIBLE) & (error > 0) & np.isfinite(centre)):
        first, second, product = (each[row] for each in skew)
        # The error with its sign turned is of the same kind, so each side is a lower tail.
        lower, upper = (_Errors(first, second, sign * product, freedom[row]) for sign in (1, -1))
        limits.low[row] = centre[row] + error[row] * lower.quantile(tail)
        limits.high[row] = centre[row] - error[row] * upper.quantile(tail)
        distance = centre[row] / error[row]
        limits.p_value[row] = min(2 * lower.below(-distance), 2 * upper.below(distance), 1)
    return limits


class _Errors:
    """The distribution of αx + βy + κxy + γe, where x, y and e are jointly Student's and α² + β² + γ² = 1.

    Given y, it is Student's with one more degree of freedom.
    """

    def __init__(self, first: float, second: float, product: float, freedom: float) -> None:
        self._freedom = freedom = min(freedom, 1e7)
        # The integrand has a step where the slope in x changes sign, so that is put midway between two nodes.
        nodes = _GRID + (np.arcsinh(-first / product) + _SPACING / 2) % _SPACING
        y = np.sinh(nodes)
        weights = np.cosh(nodes) * np.exp(-(freedom + 1) / 2 * np.log1p(y**2 / freedom))
        y, weights = y[weights > 1e-16], weights[weights > 1e-16]
        variance = (first + product * y) ** 2 + max(1 - first**2 - second**2, 0)
        self._centres, self._weights = second * y, weights / weights.sum()
        self._scales = np.sqrt(variance * (freedom + y**2) / (freedom + 1))

    def below(self, value: float) -> float:
        return float(self._weights @ special.stdtr(self._freedom + 1, (value - self._centres) / self._scales))

    def quantile(self, tail: float) -> float:
        plain = special.stdtrit(self._freedom, tail)

        @cache
        def excess(value: float) -> float:
            """On Student's own scale it is nearly straight, and its root is found in a few steps."""
            return float(special.stdtrit(self._freedom, np.clip(self.below(value), 1e-15, 1 - 1e-15)) - plain)

        reach = 2 * abs(excess(plain)) + 1e-6
        while excess(plain - reach) > 0 or excess(plain + reach) < 0:
            reach *= 2
        return float(optimize.brentq(excess, plain - reach, plain + reach, xtol=1e-8))
