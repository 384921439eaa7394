"""The variance that a survey's replicate weights give: the whole analysis is run again under each."""

from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Array
from causalmed.core.notices import warn
from causalmed.engine.compile.program import Program
from causalmed.inference import intervals
from causalmed.inference.estimates import compact
from causalmed.inference.replication import WHY_FAILED, Reweightings, replicate
from causalmed.inference.units import Units
from causalmed.options.inference import Replicated, Replication
from causalmed_graphs.errors import FitError, listing


class ReplicateVariance(NamedTuple):
    """The covariance of a program's rows under replicate weights."""

    root: Array
    """R, with R'R the covariance when ratios are on the log scale."""
    failed: int
    """How many replicates failed, and were left out."""


def replicate_variance(program: Program, units: Units, method: Replication, centre: Array) -> ReplicateVariance:
    """Sum each replicate's squared distance from the full sample's estimates, times the method's factor.

    Args:
        program: The analysis.
        units: Those of a design that has replicate weights.
        method: How to run the refits.
        centre: The full sample's estimate of each row, with ratios on the log scale.

    Returns:
        The covariance. The replicates that succeeded stand in for any that failed, which a warning names.
    """
    assert units.replicates is not None
    names, factors = units.replicates.names, units.replicates.factors
    run = Replicated(replicates=len(names), seed=0, workers=method.workers, progress=method.progress)
    is_ratio = program.is_ratio
    values = intervals.working(program.outputs(replicate(Reweightings(program, units), run)), is_ratio)
    needed = np.array([row.form != "proportion" for row in program.rows])
    sound = np.asarray(np.isfinite(values[:, needed]).all(axis=1))
    failed = [name for name, succeeded in zip(names, sound, strict=True) if not succeeded]
    report = f"{len(failed):,} of {len(names):,} replicate weights failed ({listing(failed, most=8)})"
    if sound.sum() < 2 or factors[sound].sum() < factors.sum() / 2:
        raise FitError(
            f"{report}: {WHY_FAILED}. Simplify the models, or use inference='sandwich', which refits nothing."
        )
    if failed:
        warn(
            f"{report} and are left out, so intervals may be too narrow: {WHY_FAILED}. Merge rare levels, or use "
            "inference='sandwich', which refits nothing."
        )
    scale = np.sqrt(factors[sound] * factors.sum() / factors[sound].sum())
    return ReplicateVariance(compact(scale[:, None] * (values[sound] - centre)), len(failed))
