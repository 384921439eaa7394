"""The estimates of several imputed tables, pooled by Rubin's rules."""

from collections.abc import Sequence

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.compile.program import Program
from causalmed.inference import intervals
from causalmed.inference.estimates import Estimates, compact
from causalmed.inference.fieller import with_fieller_limits
from causalmed.inference.rubin import on_natural_scale, rubin
from causalmed.inference.skew import pooled_skew
from causalmed.options.inference import Inference, SmallSample


def pooled_estimates(
    program: Program, method: Inference, found: Sequence[Estimates], freedom: float, level: float
) -> tuple[Estimates, Array]:
    """The pooled estimates, and each row's fraction of missing information.

    `program` is that of any one table, and `freedom` the most degrees that one would have if it lacked nothing.
    """
    is_ratio = program.is_ratio
    centres = np.array([intervals.working(each.estimate, is_ratio) for each in found])
    variances = np.array([_working_variance(each, is_ratio) for each in found])
    by_row = isinstance(method, SmallSample)
    complete = np.minimum(np.array([each.freedom for each in found]).mean(axis=0), freedom) if by_row else freedom
    pooled = rubin(centres, variances, complete)

    skews = [each.skew for each in found if each.skew is not None]
    skew = pooled_skew(skews, variances.mean(axis=0) / pooled.variance) if skews else None
    roots = [each.root for each in found if each.root is not None]
    shifts = centres - centres[0]
    estimates = Estimates(
        method,
        *on_natural_scale(pooled.estimate, pooled.variance, pooled.freedom, is_ratio, level, skew),
        freedom=complete if by_row else np.inf,
        failed=sum(each.failed for each in found),
        root=compact(np.vstack(roots)) / np.sqrt(len(roots)) if roots else None,
        between_root=np.sqrt((1 + 1 / len(found)) / (len(found) - 1)) * (shifts - shifts.mean(axis=0)),
        design_freedom=freedom,
        skew=skew,
    )
    return with_fieller_limits(program, estimates, level, pooled.freedom), pooled.missing


def _working_variance(found: Estimates, is_ratio: Array) -> Array:
    if found.replicates is None:
        return np.where(is_ratio, found.std_error / found.estimate, found.std_error) ** 2
    return np.where(found.std_error == 0, 0, intervals.working(found.replicates, is_ratio).var(axis=0, ddof=1))
