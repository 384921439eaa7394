"""Estimates with their joint uncertainty, whichever method gave it."""

from dataclasses import dataclass

import numpy as np

from causalmed.core.arrays import Floats, Mask, triangular
from causalmed.inference.intervals import Limits, Skew, natural, working
from causalmed.inference.skew import skewed_limits
from causalmed.options.inference import Inference


@dataclass(frozen=True)
class Estimates:
    """Each array has a value for each of a program's rows."""

    method: Inference
    estimate: Floats
    std_error: Floats
    limits: Limits
    #: The degrees of freedom of Student's limits: of each row, or of all.
    freedom: Floats | float = np.inf
    #: The replicates that succeeded, (replicates, rows).
    replicates: Floats | None = None
    failed: int = 0
    #: R, with R'R the rows' covariance when ratios are on the log scale. It is far smaller than that covariance.
    root: Floats | None = None
    #: Under replicate weights, the same with each proportion's replicates taken from its part's, for Fieller's limits.
    tangent_root: Floats | None = None
    #: After imputation, a root of the covariance that it adds. It has a row for each table, as other outcomes' do.
    between_root: Floats | None = None
    #: The degrees of freedom that the sampling units give one complete table, for limits of any kind.
    design_freedom: float = np.inf
    #: Where the limits are the quantiles of a product, its shape.
    skew: Skew | None = None
    #: Whether some proportion has Fieller's limits.
    fieller: bool = False

    @classmethod
    def of(
        cls,
        method: Inference,
        estimate: Floats,
        is_ratio: Mask,
        root: Floats,
        level: float,
        freedom: Floats | float,
        skew: Skew | None = None,
    ) -> "Estimates":
        """With Student's limits, from a root of the covariance."""
        error = np.linalg.norm(root, axis=0)
        limits = natural(skewed_limits(working(estimate, is_ratio), error, level, freedom, skew), is_ratio)
        return cls(method, estimate, np.where(is_ratio, estimate * error, error), limits, freedom, root=root, skew=skew)


def compact(root: Floats) -> Floats:
    """A root of the same covariance, with no more rows than columns. An undefined column stays undefined."""
    if len(root) <= root.shape[1]:
        return root
    defined = np.isfinite(root).all(axis=0)
    return np.where(defined, triangular(np.where(defined, root, 0)), np.nan)


def root_of_sample(values: Floats) -> Floats:
    """A root of the sample covariance of these (draws, quantities) values."""
    # Measured from the first draw, a quantity that never varies has a variance of exactly 0.
    shifts = values - values[0]
    return compact((shifts - shifts.mean(axis=0)) / np.sqrt(len(values) - 1))
