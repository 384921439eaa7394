"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Mask
from causalmed.inference.intervals import Limits, Skew, natural
from causalmed.inference.skew import skewed_limits


class Pooled(NamedTuple):
    estimate: Floats
    variance: Floats
    freedom: Floats
    #: The fraction of missing information.
    missing: Floats


def rubin(estimates: Floats, variances: Floats, complete_freedom: Floats | float) -> Pooled:
    """Pools (tables, quantities) arrays. `complete_freedom` is what one table would have if it lacked nothing."""
    count = len(estimates)
    # Measured from the first table, a quantity that is the same in all of them has a variance of exactly 0.
    shifts = estimates - estimates[0]
    between = (1 + 1 / count) * shifts.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = between / np.where(total == 0, 1, total)

    freedom = barnard_rubin(share, count - 1, complete_freedom)
    missing = missing_information(share, freedom, complete_freedom)
    return Pooled(estimates[0] + shifts.mean(axis=0), total, freedom, np.where(total == 0, np.nan, missing))


def barnard_rubin(share: Floats | float, between_freedom: int, complete_freedom: Floats | float) -> Floats:
    """The degrees of freedom of an estimate that owes this share of its variance to imputation."""
    observed = _small_sample(complete_freedom) * complete_freedom * np.maximum(1 - share, 1e-12)
    return 1 / (share**2 / between_freedom + 1 / observed)


def missing_information(share: Floats | float, freedom: Floats | float, complete_freedom: Floats | float) -> Floats:
    """The fraction of missing information."""
    return np.asarray(1 - (1 - share) * _small_sample(freedom) / _small_sample(complete_freedom))


def on_natural_scale(
    centre: Floats, variance: Floats, freedom: Floats | float, is_ratio: Mask, level: float, skew: Skew | None = None
) -> tuple[Floats, Floats, Limits]:
    """Estimates, standard errors and limits, from figures in which a ratio is on the log scale."""
    estimate, error = np.where(is_ratio, np.exp(centre), centre), np.sqrt(variance)
    limits = natural(skewed_limits(centre, error, level, freedom, skew), is_ratio)
    return estimate, np.where(is_ratio, estimate * error, error), limits


def _small_sample(freedom: Floats | float) -> Floats | float:
    return (freedom + 1) / (freedom + 3)
