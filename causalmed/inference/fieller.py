"""Intervals for a proportion whose whole is not far from the null (Fieller 1954).

A proportion is a part over a whole. When the whole may be small, Wald's and the bootstrap's intervals are too short.
Fieller's holds each value ρ for which part - ρ × whole does not differ from 0, and is unbounded when the whole's own
interval holds the null.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.engine.compile.program import Program
from causalmed.inference import intervals
from causalmed.inference.estimates import Estimates, root_of_sample

# Below this g, the whole's error hardly skews the proportion, and the usual interval stands.
_NEGLIGIBLE_G = 0.1


def with_fieller_limits(program: Program, found: Estimates, level: float, freedom: Floats | float) -> Estimates:
    """The estimates with Fieller's limits where they are needed. `freedom` is each row's, or that of all."""
    if found.root is None:
        return found
    is_ratio = program.is_ratio
    centre = intervals.working(found.estimate, is_ratio)
    freedom = np.broadcast_to(np.minimum(freedom, found.freedom), is_ratio.shape)
    (low, high, p_value), error = (each.copy() for each in found.limits), found.std_error.copy()
    within, changed = found.root if found.tangent_root is None else found.tangent_root, False
    for row, whole in program.wholes.items():
        if error[row] == 0:
            continue
        root = np.vstack([each[:, [row, whole]] for each in (within, found.between_root) if each is not None])
        if found.replicates is not None:
            wholes = intervals.working(found.replicates[:, whole], is_ratio[whole])
            root = _linearised(found.replicates[:, row], wholes, centre[[row, whole]])
        relative = root[:, 1] / centre[whole]
        student = min(freedom[whole], 1e12)
        critical = special.stdtrit(student, (1 + level) / 2)
        g = critical**2 * (relative @ relative)
        if g < _NEGLIGIBLE_G:
            continue
        changed = True
        part_error = np.linalg.norm(root[:, 0] + centre[row] * relative)
        p_value[row] = 2 * special.stdtr(student, -abs(centre[row]) / part_error)
        if g < 1 and not low[whole] <= is_ratio[whole] <= high[whole]:
            low[row], high[row] = centre[row] + _limits(root[:, 0], relative, critical)
            error[row] = np.linalg.norm(root[:, 0])
        else:
            low[row], high[row] = -np.inf, np.inf
    for row, compared in program.compared.items():
        if np.isinf(low[list(compared)]).any():
            low[row], high[row], p_value[row] = -np.inf, np.inf, np.nan
    if found.method.method in ("bootstrap", "simulation"):
        # The replicates of an unbounded proportion have no variance, and their spread is that of the wildest one.
        error[np.isinf(low)] = np.nan
    return replace(found, std_error=error, limits=intervals.Limits(low, high, p_value), fieller=changed)


def _linearised(shares: Floats, wholes: Floats, centre: Floats) -> Floats:
    """A root of the covariance of a proportion and its whole, from the replicates of the part, which are tame."""
    share, whole = centre
    tangents = (shares - share) * wholes / whole
    pairs = np.column_stack([tangents, wholes])
    return root_of_sample(pairs[np.isfinite(tangents)]) if np.isfinite(tangents).sum() > 1 else np.full((1, 2), np.nan)


def _limits(share: Floats, relative: Floats, critical: float) -> Floats:
    """The two distances δ from the estimate with δ² = t² Var(share - δ × whole / its estimate)."""
    leading = 1 - critical**2 * (relative @ relative)
    middle = critical**2 * (share @ relative)
    reach = np.sqrt(middle**2 + leading * critical**2 * (share @ share))
    return (np.array([-reach, reach]) - middle) / leading
