"""How far some mends move the effects, and the fewest of them that get there."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Array
from causalmed.diagnostics.refit import Trial
from causalmed.diagnostics.remedies import Mend

#: In standard errors: a shift that matters, and one small enough to leave out of the advice.
MATTERS, _NEGLIGIBLE = 1.0, 0.5
# A shift this large is no accident, so its own standard error is not worth computing.
_BEYOND_DOUBT = 6.0
_MAIN_EFFECTS = ("pnde", "tnie", "te")
_MOST_PRUNED = 6


class Move(NamedTuple):
    """The effect that moves most. Ratios are on the log scale."""

    shift: float
    #: Its position among the rows of the user's own analysis.
    position: int
    before: float
    after: float
    #: It is as large as was asked, and larger than chance would make it.
    matters: bool


@dataclass
class Consequences:
    start: Trial
    #: The standard error of each effect in the result, with ratios on the log scale.
    errors: Mapping[Hashable, float]
    #: The share of the rows that the trials have.
    share: float
    _estimates: dict[tuple[Mend, ...], dict[Hashable, float]] = field(default_factory=dict)

    def move(self, before: Sequence[Mend], after: Sequence[Mend], least: float = MATTERS) -> Move:
        """From the analysis with some mends to that with others."""
        old, new = self._effects(before), self._effects(after)
        shared = [key for key, error in self.errors.items() if error > 0 and key in old and key in new]
        keys = [key for key in shared if self.start.program.rows[self.start.positions[key]].name in _MAIN_EFFECTS]
        if not any(self.start.program.rows[self.start.positions[key]].name == "tnie" for key in keys):
            keys = shared
        gaps = np.abs([new[key] - old[key] for key in keys])
        shifts = gaps / [self.errors[key] for key in keys]
        if not np.isfinite(shifts).all():
            raise ArithmeticError("the wider model's effects are not finite")
        large = shifts >= least
        if large.any() and shifts.max() * np.sqrt(self.share) < _BEYOND_DOUBT:
            large &= gaps > -special.ndtri(0.025 / len(keys)) * self._chance(before, after, keys)
        most = int(np.argmax(shifts * large if large.any() else shifts))
        key = keys[most]
        return Move(float(shifts[most]), self.start.positions[key], old[key], new[key], bool(large.any()))

    def fewest(self, mends: Sequence[Mend], by_strength: Sequence[Mend]) -> list[Mend]:
        """Those of the mends without which the effects would not be about where all of them put them."""

        def suffice(chosen: Sequence[Mend]) -> bool:
            try:
                return not self.move([mend for mend in mends if mend in chosen], mends, _NEGLIGIBLE).matters
            except Exception:  # One mend may make no sense without another.
                return False

        size = 1
        while size < len(mends) and not suffice(by_strength[:size]):
            size *= 2
        kept = list(by_strength[:size])
        for mend in reversed(kept[:_MOST_PRUNED]):
            if len(kept) > 1 and suffice([each for each in kept if each is not mend]):
                kept.remove(mend)
        return [mend for mend in mends if mend in kept]

    def _effects(self, mends: Sequence[Mend]) -> dict[Hashable, float]:
        if (key := tuple(mends)) not in self._estimates:
            trial = self.start.with_only(mends)
            self._estimates[key] = {name: trial.estimates[position] for name, position in trial.positions.items()}
        return self._estimates[key]

    def _chance(self, before: Sequence[Mend], after: Sequence[Mend], keys: Sequence[Hashable]) -> Array:
        """The standard error of each effect's move. A better fit moves an unbiased estimate too, by chance."""
        trials = [self.start.with_only(mends) for mends in (before, after)]
        columns = [[trial.positions[key] for key in keys] for trial in trials]
        old, new = (trial.influence for trial in trials)
        if old is not None and new is not None and len(old) == len(new):
            return np.linalg.norm(new[:, columns[1]] - old[:, columns[0]], axis=0)
        # If one of the two is efficient, the variance of their difference is the difference of their variances.
        variances = [trial.errors[each] ** 2 for trial, each in zip(trials, columns, strict=True)]
        return np.nan_to_num(np.sqrt(np.abs(variances[1] - variances[0])))
