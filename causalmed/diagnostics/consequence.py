"""How far some remedies move the effects, and the fewest of them that get there."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.diagnostics.refit import CANNOT_FIT, Refit
from causalmed.diagnostics.remedies import Remedy
from causalmed_graphs.errors import FitError

#: In standard errors: a shift that matters, and one small enough to leave out of the advice.
MATTERS, _NEGLIGIBLE = 1.0, 0.5
# A shift this large is no accident, so its own standard error is not worth computing.
_BEYOND_DOUBT = 6.0
# An estimate this many of the better model's standard errors from that model's is one that it rejects.
_REJECTED = 2.5
# A shift is wanted to this many standard errors, or to this share of itself.
_PRECISION, _RELATIVE_PRECISION = 0.15, 0.1
_FEWEST_ROWS = 200
# A 95% interval covers 87% if its standard error should be this many times as large.
_WIDER = 1.3
_MAIN_EFFECTS = ("pnde", "tnie", "te")
_MOST_PRUNED = 4


class Move(NamedTuple):
    """The effect that moves most. Ratios are on the log scale."""

    shift: float
    #: Its position among the rows of the user's own analysis.
    position: int
    #: How much it grows.
    change: float


class Comparison:
    """The effects in `errors`, of two refits, on rows enough for their differences."""

    def __init__(self, old: Refit, new: Refit, errors: Mapping[Hashable, float]) -> None:
        self.keys, self.errors, self._positions = list(errors), np.array(list(errors.values())), old.original.positions
        self._before, self._after = ([refit.positions[key] for key in errors] for refit in (old, new))
        rows = _FEWEST_ROWS
        while True:
            self._old, self._new = old.over(rows), new.over(rows)
            self.changes = self._new.estimates[self._after] - self._old.estimates[self._before]
            if not np.isfinite(self.changes).all():
                raise FitError("its effects are not finite")
            noise = np.linalg.norm(self._new.noise[:, self._after] - self._old.noise[:, self._before], axis=0)
            # Only the effects that could be the one that moves most need the precision.
            excess = np.max(noise / self.errors) / max(_PRECISION, _RELATIVE_PRECISION * self.shifts.max())
            if not excess > 1:
                break
            rows *= 4 ** int(np.ceil(np.log2(excess)))

    @property
    def shifts(self) -> Floats:
        return np.abs(self.changes) / self.errors

    @property
    def new_errors(self) -> Floats:
        return self._new.errors[self._after]

    def chance(self) -> Floats:
        """The standard error of each effect's move. A better fit moves an unbiased estimate too, by chance."""
        old, new = self._old.influence, self._new.influence
        if old is not None and new is not None and len(old) == len(new):
            return np.linalg.norm(self._old.units.total(new[:, self._after] - old[:, self._before]), axis=0)
        # If one of the two is efficient, the variance of their difference is the difference of their variances.
        return np.nan_to_num(np.sqrt(np.abs(self.new_errors**2 - self._old.errors[self._before] ** 2)))

    def largest(self, among: Mask | bool = True) -> Move:
        most = int(np.argmax(self.shifts * among))
        return Move(float(self.shifts[most]), self._positions[self.keys[most]], float(self.changes[most]))


@dataclass
class Consequences:
    start: Refit
    #: The standard error of each effect in the result, with ratios on the log scale.
    errors: Mapping[Hashable, float]
    #: The share of the rows that the refits have.
    share: float

    def move(self, before: Sequence[Remedy], after: Sequence[Remedy]) -> Move:
        """From the analysis with some remedies to that with others."""
        return self._compare(before, after).largest()

    def move_that_matters(self, remedies: Sequence[Remedy]) -> Move | None:
        """Their largest move of a standard error or more, if chance would not give it."""
        found = self._compare([], remedies)
        matters = found.shifts >= MATTERS
        if matters.any() and found.shifts.max() * np.sqrt(self.share) < _BEYOND_DOUBT:
            matters &= np.abs(found.changes) > -special.ndtri(0.025 / len(found.keys)) * found.chance()
        if not matters.any() and any(remedy.bends_a_path for remedy in remedies):
            # A missed curve inflates the errors that would judge it, and its move is no matter of efficiency.
            matters = np.abs(found.changes) >= _REJECTED * found.new_errors
            if matters.any():
                found.errors = np.fmin(found.errors, found.new_errors)
                self.errors = {**self.errors, **dict(zip(found.keys, found.errors, strict=True))}
        return found.largest(matters) if matters.any() else None

    def understated(self, remedies: Sequence[Remedy]) -> tuple[int, float] | None:
        """The position of the effect whose standard error they raise most, and by what factor, if that is large."""
        found = self._compare([], remedies)
        ratios = np.nan_to_num(found.new_errors * np.sqrt(self.share) / found.errors)
        most = int(np.argmax(ratios))
        return (self.start.positions[found.keys[most]], float(ratios[most])) if ratios[most] >= _WIDER else None

    def fewest(self, remedies: Sequence[Remedy], by_strength: Sequence[Remedy]) -> list[Remedy]:
        """Those of the remedies without which the effects would not be about where all of them put them."""

        def suffice(chosen: Sequence[Remedy]) -> bool:
            try:
                return self.move([each for each in remedies if each in chosen], remedies).shift < _NEGLIGIBLE
            except CANNOT_FIT:  # One remedy may make no sense without another.
                return False

        size = 1
        while size < len(remedies) and not suffice(by_strength[:size]):
            size *= 2
        kept = list(by_strength[:size])
        for remedy in reversed(kept[:_MOST_PRUNED]):
            if len(kept) > 1 and suffice([each for each in kept if each is not remedy]):
                kept.remove(remedy)
        return [remedy for remedy in remedies if remedy in kept]

    def _compare(self, before: Sequence[Remedy], after: Sequence[Remedy]) -> Comparison:
        old, new = self.start.with_only(before), self.start.with_only(after)
        return Comparison(old, new, {key: self.errors[key] for key in main_effects([old, new], self.errors)})


def shared_effects(refits: Sequence[Refit], errors: Mapping[Hashable, float]) -> list[Hashable]:
    """Those that all the refits have, and that have a standard error."""
    shared = [key for key, error in errors.items() if error > 0 and all(key in refit.positions for refit in refits)]
    if not shared:
        raise FitError("no effect has a standard error to measure a move by")
    return shared


def main_effects(refits: Sequence[Refit], errors: Mapping[Hashable, float]) -> list[Hashable]:
    """The main ones of those; or all, if no indirect effect is among them."""
    shared = shared_effects(refits, errors)
    names = {key: refits[0].program.rows[refits[0].positions[key]].name for key in shared}
    return [key for key in shared if names[key] in _MAIN_EFFECTS] if "tnie" in names.values() else shared
