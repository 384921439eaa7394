"""The robustness value: the least equal strength at which a confounder takes an effect to the null."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from causalmed.analysis.keys import row_of
from causalmed.core.arrays import Array
from causalmed.sensitivity.confounded import ConfoundedRow
from causalmed.sensitivity.confounder_column import Strength
from causalmed_graphs.errors import CausalMedError

_STEPS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95)


class Robustness(NamedTuple):
    #: NaN if no strength up to `searched` is enough.
    estimate: float
    interval: float
    searched: float


def robustness(row: ConfoundedRow) -> Robustness:
    """For a confounder of the row's nodes and the outcome, whose correlations have the signs that do most harm."""
    analysis, outcome = row.analysis, row.analysis.outcome
    unconfounded = row_of(analysis.trial({}, intervals=True), row.label)
    side = np.sign(unconfounded["estimate"] - row.effect.null)
    limit = "conf_low" if side > 0 else "conf_high"

    def gap(strength: Strength, column: str) -> float:
        return float(side * (row.at(strength, column) - row.effect.null))

    def harmful_sign(name: str) -> int:
        return 1 if gap({name: _STEPS[0], outcome: _STEPS[0]}, "estimate") <= gap({}, "estimate") else -1

    signs = {name: harmful_sign(name) for name in row.nodes} | {outcome: 1}

    def equal(size: float) -> Strength:
        return {name: sign * size for name, sign in signs.items()} if size else {}

    most = min(_STEPS[-1], 0.98 * analysis.most_times(equal(1)))
    steps = [*(step for step in _STEPS if step < most), most]
    of_interval = np.nan
    if not np.isnan(unconfounded[limit]):
        of_interval, _ = _first_root(lambda size: gap(equal(size), limit), steps)
    of_estimate, searched = _first_root(lambda size: gap(equal(size), "estimate"), steps)
    return Robustness(of_estimate, of_interval, searched)


def _first_root(gap: Callable[[float], float], steps: Sequence[float]) -> tuple[float, float]:
    """Where the gap first closes, and how far it was followed. All the rows share the analyses at these steps."""
    sizes, gaps = [0.0], [gap(0)]
    if gaps[0] <= 0:
        return 0.0, 0.0
    for step in steps:
        try:
            gaps.append(gap(step))
        except CausalMedError:  # A strong confounder can separate a model.
            break
        sizes.append(step)
        if gaps[-1] <= 0:
            curve = Polynomial.fit(_bias(np.array(sizes[-3:])), gaps[-3:], len(sizes[-3:]) - 1)
            return float(optimize.brentq(lambda size, curve=curve: curve(_bias(size)), sizes[-2], step)), step
    return np.nan, sizes[-1]


def _bias(size: Array) -> Array:
    """A linear model's bias is proportional to this, so a gap is nearly straight in it."""
    return size**2 / np.sqrt(1 - size**2)
