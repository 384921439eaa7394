"""Limits and p-values. A ratio's are formed on the log scale, where its null is 0 like any other's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask


class Limits(NamedTuple):
    """Each quantity's interval, and the p-value of its null."""

    low: Floats
    high: Floats
    p_value: Floats


class Skew(NamedTuple):
    """An estimate's error as αx + βy + κxy, over its standard error. The rest of its variance only adds to that."""

    first: Floats
    second: Floats
    product: Floats


def working(values: Floats, is_ratio: Mask) -> Floats:
    """The values, with the ratios among them on the log scale."""
    return np.where(is_ratio, np.log(np.where(is_ratio, values, 1)), values)


def natural(limits: Limits, is_ratio: Mask) -> Limits:
    """The limits, with those of ratios brought back from the log scale."""
    low, high = (np.where(is_ratio, np.exp(np.where(is_ratio, each, 0)), each) for each in limits[:2])
    return Limits(low, high, limits.p_value)


def wald(centre: Floats, error: Floats, level: float, freedom: Floats | float = np.inf) -> Limits:
    """Normal limits, or Student's with these degrees of freedom."""
    freedom = np.minimum(freedom, 1e12)
    reach = special.stdtrit(freedom, (1 + level) / 2) * error
    return Limits(centre - reach, centre + reach, 2 * special.stdtr(freedom, -np.abs(centre / error)))


def from_replicates(
    centre: Floats, replicates: Floats, kind: str, level: float, acceleration: Floats | float = 0.0
) -> Limits:
    """The p-value is the level at which the interval would just reach the null (Davison and Hinkley 1997)."""
    count, tails = len(replicates), np.array([[1 - level], [1 + level]]) / 2
    if kind == "normal":
        return wald(centre, replicates.std(axis=0, ddof=1), level)
    ordered = np.sort(2 * centre - replicates if kind == "basic" else replicates, axis=0)
    below, above = ((side.sum(axis=0) + 1) / (count + 1) for side in (ordered <= 0, ordered >= 0))
    tail = np.minimum(below, above)
    if kind == "bca":
        share = ((ordered < centre).sum(axis=0) + (ordered <= centre).sum(axis=0)) / (2 * count)
        bias = special.ndtri(np.clip(share, 0.5 / count, 1 - 0.5 / count))
        shifted = bias + special.ndtri(tails)
        tails = special.ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-9))
        at_null = special.ndtri(np.minimum(tail, 0.5)) * np.where(below < above, 1, -1) - bias
        corrected = special.ndtr(-np.abs(at_null / np.maximum(1 + acceleration * at_null, 1e-9) - bias))
        tail = np.maximum(corrected, 1 / (count + 1))
    # The k-th of n ordered values estimates the quantile k / (n + 1).
    rank = np.broadcast_to(np.clip(np.nan_to_num(tails) * (count + 1) - 1, 0, count - 1), (2, len(centre)))
    whole = np.minimum(rank.astype(np.intp), count - 2)
    lower, upper = (np.take_along_axis(ordered, whole + k, axis=0) for k in (0, 1))
    low, high = lower + (rank - whole) * (upper - lower)
    return Limits(low, high, np.minimum(2 * tail, 1))


def expanded(limits_at: Callable[[float], Limits], level: float, freedom: float, *, rescaled: bool) -> Limits:
    """Bootstrap limits that are read further out, as Student's are, because there are few units (Hesterberg 2015).

    `limits_at` gives the plain ones at a level. Resamples of n plain clusters have (n - 1)/n of the design's variance,
    and `rescaled` ones all of it.
    """
    if np.isinf(freedom):
        return limits_at(level)
    low, high, p_value = limits_at(expanded_level(level, freedom, rescaled=rescaled))
    return Limits(low, high, 2 * special.stdtr(freedom, special.ndtri(p_value / 2) / _stretch(freedom, rescaled)))


def expanded_level(level: float, freedom: float, *, rescaled: bool) -> float:
    """The level at which `expanded` reads the replicates."""
    if np.isinf(freedom):
        return level
    reach = _stretch(freedom, rescaled) * special.stdtrit(freedom, (1 + level) / 2)
    return float(2 * special.ndtr(min(reach, 7)) - 1)  # Any further, and the level rounds to 1.


def _stretch(freedom: float, rescaled: bool) -> float:
    return 1.0 if rescaled else float(np.sqrt((freedom + 1) / freedom))
