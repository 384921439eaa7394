"""Intervals and p-values that allow for the number of rows that are read (Hothorn, Bretz and Westfall 2008).

Each row keeps its own kind of interval, read further out. How much further depends on how the rows are correlated: two
that are the same count as one, and two that are independent as two.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import optimize, special

from causalmed.core.arrays import Floats
from causalmed.inference import intervals
from causalmed.results.contrasts import JointEstimates, positions_of
from causalmed.results.findings import Findings, part_of_row
from causalmed_graphs.errors import OptionError

_DRAWS = 2**14


def simultaneous(result: Findings, labels: Hashable | Iterable[Hashable] | None = None) -> pd.DataFrame:
    """Some rows of the table, or all but the proportions, with limits and p-values that hold for all at once."""
    joint = JointEstimates(result)
    is_share = joint.forms == "proportion"
    rows = np.flatnonzero(~is_share) if labels is None else np.array(positions_of(result, labels))
    if is_share[rows].any():
        raise OptionError("A proportion is too far from normal to be adjusted with others. Name only the effects.")
    table = result.table.iloc[rows].copy()
    varies = (table["std_error"] > 0).to_numpy()
    if varies.any():
        family = _Family(joint.root[:, rows[varies]])
        level = 1 - family.own_error(1 - result.details.level)
        limits = [_limits(*part_of_row(result, row), level) for row in rows[varies]]
        table.loc[varies, ["conf_low", "conf_high"]] = limits
        table.loc[varies, "p_value"] = [family.error(each) for each in table["p_value"][varies]]
    return table


def _limits(result: Findings, label: Hashable, level: float) -> list[float]:
    """A row's own limits at another level."""
    joint, rows = JointEstimates(result), [result.table.index.tolist().index(label)]
    read = intervals.expanded_level(level, joint.uncertainty.freedom_of(rows), rescaled=bool(result.details.strata))
    if result.replicates is not None and len(result.replicates) * (1 - read) < 4:
        raise OptionError(
            f"Each of these intervals must be read at {read:.2%}, and {len(result.replicates):,} replicates are "
            f"too few for that. Use at least {1000 * int(np.ceil(0.01 / (1 - read))):,}, or name fewer rows."
        )
    skew = None if joint.uncertainty.skew is None else intervals.Skew(*joint.uncertainty.skew.to_numpy()[:, rows])
    return joint.limits(rows, np.eye(1), level, skew)[:2]


class _Family:
    """The chance that any of some correlated normal estimates is far out. `root` is that of their covariance.

    Each draw puts one estimate far out, and counts for less the more others are. So the chance keeps its digits however
    small it is (Owen, Maximov and Chertkov 2019). The draws are always the same.
    """

    def __init__(self, root: Floats) -> None:
        root = root / np.linalg.norm(root, axis=0)
        self._count = count = root.shape[1]
        each = -(-_DRAWS // count)
        chosen, self._depths = np.repeat(np.arange(count), each), np.tile((np.arange(each) + 0.5) / each, count)
        draws = np.random.default_rng(0).standard_normal((len(chosen), len(root))) @ root
        self._slopes = (root.T @ root)[chosen]
        self._rest = draws - self._slopes * draws[np.arange(len(chosen)), chosen, None]

    def error(self, own: float) -> float:
        """The chance that some interval misses, if each misses with the chance `own`."""
        if not 1e-290 < own < 1:
            return own
        values = self._rest + self._slopes * special.ndtri(self._depths * own / 2)[:, None]
        missing = np.maximum(np.count_nonzero(np.abs(values) > -special.ndtri(own / 2), axis=1), 1)
        return float(min(self._count * own * np.mean(1 / missing), 1))

    def own_error(self, together: float) -> float:
        """The inverse of `error`."""
        if self.error(together) <= together * (1 + 1e-9):
            return together
        least = together / self._count / 2
        return float(optimize.brentq(lambda own: self.error(own) - together, least, together, rtol=1e-6))
