"""How far some remedies move the effects, and the fewest of them that get there."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Array
from causalmed.diagnostics.effects import Effects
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


class Widening(NamedTuple):
    position: int
    #: The new standard error over the old.
    ratio: float


class _Chosen(NamedTuple):
    """Some of one refit's effects."""

    effects: Effects
    columns: list[int]

    @property
    def estimates(self) -> Array:
        return self.effects.estimates[self.columns]

    @property
    def noise(self) -> Array:
        return self.effects.noise[:, self.columns]

    @property
    def errors(self) -> Array:
        return self.effects.errors[self.columns]


@dataclass
class Consequences:
    start: Refit
    #: The standard error of each effect in the result, with ratios on the log scale.
    errors: Mapping[Hashable, float]
    #: The share of the rows that the refits have.
    share: float

    def move(self, before: Sequence[Remedy], after: Sequence[Remedy]) -> Move:
        """From the analysis with some remedies to that with others."""
        keys, old, new = self._both(before, after)
        changes = new.estimates - old.estimates
        return self._largest(keys, changes, np.ones(len(keys), dtype=bool))

    def move_that_matters(self, remedies: Sequence[Remedy]) -> Move | None:
        """Their largest move of a standard error or more, if chance would not give it."""
        keys, old, new = self._both([], remedies)
        changes = new.estimates - old.estimates
        shifts = np.abs(changes) / self._errors(keys)
        matters = shifts >= MATTERS
        if matters.any() and shifts.max() * np.sqrt(self.share) < _BEYOND_DOUBT:
            matters &= np.abs(changes) > -special.ndtri(0.025 / len(keys)) * _chance(old, new)
        if not matters.any() and any(remedy.bends_a_path for remedy in remedies):
            # A missed curve inflates the errors that would judge it, and its move is no matter of efficiency.
            matters = np.abs(changes) >= _REJECTED * new.errors
            if matters.any():
                self.errors = {**self.errors, **dict(zip(keys, np.fmin(self._errors(keys), new.errors), strict=True))}
        return self._largest(keys, changes, matters) if matters.any() else None

    def understated(self, remedies: Sequence[Remedy]) -> Widening | None:
        """The effect whose standard error they raise most, if its interval is far too narrow without them."""
        keys, _, new = self._both([], remedies)
        ratios = np.nan_to_num(new.errors * np.sqrt(self.share) / self._errors(keys))
        most = int(np.argmax(ratios))
        return Widening(self.start.positions[keys[most]], float(ratios[most])) if ratios[most] >= _WIDER else None

    def settled(self, refits: Sequence[Refit], keys: Sequence[Hashable]) -> tuple[_Chosen, _Chosen]:
        """These effects of two refits, on rows enough for their differences."""
        rows, errors = _FEWEST_ROWS, self._errors(keys)
        while True:
            old, new = (_Chosen(refit.over(rows), [refit.positions[key] for key in keys]) for refit in refits)
            gaps, noise = np.abs(new.estimates - old.estimates), np.linalg.norm(new.noise - old.noise, axis=0)
            if not np.isfinite(gaps).all():
                raise FitError("its effects are not finite")
            # Only the effects that could be the one that moves most need the precision.
            excess = np.max(noise / errors) / max(_PRECISION, _RELATIVE_PRECISION * np.max(gaps / errors))
            if not excess > 1:
                return old, new
            rows *= 4 ** int(np.ceil(np.log2(excess)))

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

    def _both(self, before: Sequence[Remedy], after: Sequence[Remedy]) -> tuple[list[Hashable], _Chosen, _Chosen]:
        refits = [self.start.with_only(remedies) for remedies in (before, after)]
        keys = main_effects(refits, self.errors)
        return keys, *self.settled(refits, keys)

    def _errors(self, keys: Sequence[Hashable]) -> Array:
        return np.array([self.errors[key] for key in keys])

    def _largest(self, keys: Sequence[Hashable], changes: Array, among: Array) -> Move:
        shifts = np.abs(changes) / self._errors(keys)
        most = int(np.argmax(shifts * among))
        return Move(float(shifts[most]), self.start.positions[keys[most]], float(changes[most]))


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


def _chance(old: _Chosen, new: _Chosen) -> Array:
    """The standard error of each effect's move. A better fit moves an unbiased estimate too, by chance."""
    before, after = old.effects.influence, new.effects.influence
    if before is not None and after is not None and len(before) == len(after):
        return np.linalg.norm(old.effects.units.total(after[:, new.columns] - before[:, old.columns]), axis=0)
    # If one of the two is efficient, the variance of their difference is the difference of their variances.
    return np.nan_to_num(np.sqrt(np.abs(new.errors**2 - old.errors**2)))
