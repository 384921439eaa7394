"""What a check finds, before anything is known of its consequence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.diagnostics.remedies import Remedy

#: The chance that right models give evidence in any check at all.
LEVEL = 0.05


class Points(NamedTuple):
    """One panel of `plot_checks`: the data, with their standard errors, beside what the model expects."""

    x_label: str
    y_label: str
    x: Floats
    observed: Floats
    std_error: Floats
    expected: Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """The test of one thing that a model may miss."""

    node: str
    check: str
    #: Adjusted for the other tests of the same check. NaN if it could not be done, and `remark` says why.
    p_value: float
    #: What the model does wrong, to follow "The model of 'y'".
    fault: str = ""
    #: The changes that might mend it, the likeliest first. With none, it cannot move an effect unless `remark` says.
    remedies: Sequence[Remedy] = ()
    #: The gain in fit less a penalty for its parameters, as in Schwarz's criterion. The strongest is mended first.
    strength: float = 0.0
    remark: str = ""
    #: The effects are known not to depend on it, or not to be wrong for it, as `remark` then explains.
    harmless: bool = False
    points: Callable[[], Points] | None = None
    #: The variables whose terms the model misses.
    variables: tuple[str, ...] = ()


def not_done(node: str, check: str, reason: str) -> Evidence:
    return Evidence(node, check, np.nan, remark=f"Not done: {reason}")
