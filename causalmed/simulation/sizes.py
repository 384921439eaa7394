"""Sample sizes: which to try, and the one at which power reaches its target."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from causalmed.core.arrays import Floats, Positions
from causalmed_graphs.errors import OptionError

_FEWEST_ROWS, _MOST_ROWS, _WIDEST_GAP, _DRAWS = 20, 200_000, 3, 1000


class RequiredSize(NamedTuple):
    """The rows needed, with 95% limits for the simulation's error. Each is None where the sizes tried cannot say."""

    rows: int | None
    """The size at which power reaches the target."""
    low: int | None
    """The least that it may be."""
    high: int | None
    """The most that it may be."""


def sizes_to_try(signal: float, rows: int, level: float, target: float) -> list[int]:
    """Around the normal approximation, for an effect that is `signal` standard errors at this many rows."""
    wanted = special.ndtri((1 + level) / 2) + special.ndtri(target)
    if not signal * np.sqrt(_MOST_ROWS / rows) > wanted:
        raise OptionError(
            f"This effect is null, or too small to detect with {_MOST_ROWS:,} rows, so there are no sizes to "
            "suggest. Give `rows`: the sample sizes to try."
        )
    centre = max(rows * (wanted / signal) ** 2, 1.5 * _FEWEST_ROWS)
    return sorted({max(int(float(f"{centre * factor:.2g}")), _FEWEST_ROWS) for factor in (0.4, 0.65, 1, 1.4, 2)})


def power_curve(sizes: Positions, power: Floats, simulations: int, at: Floats) -> Floats:
    """Power between the sizes that were tried, interpolated as `required_size` does it."""
    return special.ndtr(np.interp(np.sqrt(at), np.sqrt(sizes), _probits(_rising(power), simulations)))


def _rising(power: Floats) -> Floats:
    return optimize.isotonic_regression(power).x


def _probits(power: Floats, simulations: int) -> Floats:
    return special.ndtri(np.clip(power, 0.25 / simulations, 1 - 0.25 / simulations))


def required_size(
    sizes: Positions, detected: Positions, simulations: int, target: float
) -> tuple[RequiredSize, str | None]:
    """With a remark, where the sizes do not pin it down.

    The probit of power is close to a straight line in the root of the size, so it is interpolated on those scales,
    between the two sizes around the target. The limits come from doing so for other counts as likely as these.
    """

    def crossing(counts: Floats | Positions) -> float:
        power = _rising(counts / simulations)
        if power[0] >= target or power[-1] < target:
            return -np.inf if power[0] >= target else np.inf
        pair = slice(int(np.argmax(power >= target)) - 1, int(np.argmax(power >= target)) + 1)
        probits = _probits(power[pair], simulations)
        return float(np.interp(special.ndtri(target), probits, np.sqrt(sizes[pair])) ** 2)

    likely = np.random.default_rng(0).beta(detected + 0.5, simulations - detected + 0.5, (_DRAWS, len(sizes)))
    low, high = np.quantile([crossing(power * simulations) for power in likely], [0.025, 0.975], method="nearest")
    best, remark = crossing(detected), None
    if np.isfinite(best):
        above = max(int(np.searchsorted(sizes, best * (1 - 1e-12))), 1)
        smaller, larger = sizes[above - 1], sizes[above]
        if larger > _WIDEST_GAP * smaller or detected[above] == simulations or detected[above - 1] == 0:
            low, high = min(low, smaller), max(high, larger)
            remark = f"The size needed is a rough guess between {smaller:,} and {larger:,}. Try sizes between them."
    elif best > 0:
        remark = f"Power is below the target even at {sizes[-1]:,} rows. Try larger sizes."
    else:
        remark = f"Power is above the target already at {sizes[0]:,} rows. Try smaller sizes."
    return RequiredSize(*(ceil(round(size, 6)) if np.isfinite(size) else None for size in (best, low, high))), remark
