"""Limits for an effect whose error is αx + βy + κxy, as that of a product of two coefficients is.

They are the quantiles of this sum when x and y have Student's distribution (MacKinnon, Lockwood and Williams 2004),
found by integration and not by draws.
"""

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Positions
from causalmed.inference import intervals
from causalmed.inference.intervals import Skew

#: In standard errors.
NEGLIGIBLE = 1e-3
# The nodes of the integral over y are the sinh of these, so that they reach far into a heavy tail.
_SPACING = 0.04
_GRID = np.arange(-7, 7, _SPACING)
# In standard errors. The secant method leaves far less than its last step.
_LAST_STEP, _MOST_STEPS = 1e-5, 100


def pooled_skew(skews: list[Skew], within: Floats) -> Skew:
    """The mean skew of several imputed tables. `within` is the share of each row's variance that they have alone."""
    first, second, product = np.mean(skews, axis=0)
    # What imputation adds is an error in the same coefficients, and it stretches both factors of the product.
    return Skew(first, second, np.nan_to_num(product / np.sqrt(within)))


def skewed_limits(
    centre: Floats, error: Floats, level: float, freedom: Floats | float, skew: Skew | None
) -> intervals.Limits:
    """Student's limits, or where there is skew the quantiles. A p-value is the level at which they reach the null."""
    limits = intervals.wald(centre, error, level, freedom)
    if skew is None:
        return limits
    rows = np.flatnonzero((np.abs(skew.product) > NEGLIGIBLE) & (error > 0) & np.isfinite(centre))
    # The error with its sign turned is of the same kind, so each side is a lower tail.
    both, sign = np.tile(rows, 2), np.repeat([1, -1], len(rows))
    sides = Skew(skew.first[both], skew.second[both], sign * skew.product[both])
    errors = _Errors(sides, np.broadcast_to(freedom, centre.shape)[both])
    ends = centre[both] + sign * error[both] * errors.quantiles((1 - level) / 2)
    limits.low[rows], limits.high[rows] = np.split(ends, 2)
    tails = errors.below(-sign * centre[both] / error[both], slice(None))
    limits.p_value[rows] = np.minimum(2 * np.minimum(*np.split(tails, 2)), 1)
    return limits


class _Errors:
    """Distributions of αx + βy + κxy + γe, where x, y and e are jointly Student's and α² + β² + γ² = 1.

    Given y, each is Student's with one more degree of freedom. Arrays are (distributions, nodes of y).
    """

    def __init__(self, skew: Skew, freedom: Floats) -> None:
        self._freedom = np.minimum(freedom, 1e7)
        first, second, product, freedom = (each[:, None] for each in (*skew, self._freedom))
        self._lean = skew.first * skew.second * skew.product
        # The integrand has a step where the slope in x changes sign, so that is put midway between two nodes.
        nodes = _GRID + (np.arcsinh(-first / product) + _SPACING / 2) % _SPACING
        y = np.sinh(nodes)
        weights = np.cosh(nodes) * np.exp(-(freedom + 1) / 2 * np.log1p(y**2 / freedom))
        weights[weights <= 1e-16] = 0
        needed = weights.any(axis=0)
        y, self._weights = y[:, needed], weights[:, needed] / weights.sum(axis=1, keepdims=True)
        variance = (first + product * y) ** 2 + np.maximum(1 - first**2 - second**2, 0)
        self._centres, self._scales = second * y, np.sqrt(variance * (freedom + y**2) / (freedom + 1))

    def below(self, values: Floats, chosen: Positions | slice) -> Floats:
        """The chance that each chosen distribution is below its value."""
        scores = (values[:, None] - self._centres[chosen]) / self._scales[chosen]
        return np.vecdot(self._weights[chosen], special.stdtr(self._freedom[chosen, None] + 1, scores))

    def quantiles(self, tail: float) -> Floats:
        """By the secant method on Student's own scale, where the chance is nearly straight and a few steps do."""
        plain = special.stdtrit(self._freedom, tail)

        def excess_at(values: Floats, chosen: Positions) -> Floats:
            chance = np.clip(self.below(values, chosen), 1e-15, 1 - 1e-15)
            return special.stdtrit(self._freedom[chosen], chance) - plain[chosen]

        # From Cornish and Fisher's first correction, as far as that is small.
        values, active = plain + np.clip(self._lean * (plain**2 - 1), -1, 1), np.arange(len(plain))
        low, high = np.full_like(plain, -np.inf), np.full_like(plain, np.inf)
        excess = excess_at(values, active)
        step = -excess
        for _ in range(_MOST_STEPS):
            # A step that would leave the interval known to hold the quantile goes to its middle instead.
            under, over = active[excess < 0], active[excess > 0]
            low[under], high[over] = values[under], values[over]
            room = (high - low)[active]
            step = np.where(np.abs(step) < room, step, np.copysign(room / 2, step))
            values[active] += step
            if not (unsettled := np.abs(step) > _LAST_STEP).any():
                break
            active, step, before = active[unsettled], step[unsettled], excess[unsettled]
            excess = excess_at(values[active], active)
            # On a flat stretch, no step is more than ten times the last.
            step = -excess / np.maximum((excess - before) / step, np.abs(excess / step) / 10 + 1e-300)
        return values
