"""How a column's values become numbers, and back."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from causalmed.core.arrays import Array, Floats
from causalmed.models.families.base import Family
from causalmed_graphs.errors import DataError, listing, suggest
from causalmed_graphs.fields import Level

MOST_LEVELS = 500
_NO_OR_YES = {False: ("no", "n", "false"), True: ("yes", "y", "true")}


@dataclass(frozen=True, eq=False)
class Variable:
    """A number stands for itself. A category is coded by its position in `levels`."""

    name: str
    levels: tuple[Level, ...] | None = None
    family: Family | None = None
    labels: Mapping[Level, Level] = field(default_factory=dict)
    """The label that the column's file gives each of its codes."""
    order: tuple[Level, ...] | None = None
    """The categories from lowest to highest, with any that no row has; None if they have no order."""
    latent_sd: float | None = None
    """For a latent node: the standard deviation of its true values, which is less than that of its scores."""

    def decode(self, codes: Floats) -> Array:
        return codes if self.levels is None else np.asarray(self.levels)[codes.astype(np.intp)]

    def show(self, code: float) -> Level:
        """One coded value as the user knows it."""
        if self.levels is not None:
            return self.levels[int(code)]
        return int(code) if float(code).is_integer() and abs(code) < 1e15 else float(code)

    def encode(self, value: Level, role: str) -> float:
        """The code of a value that the user named, such as the `role` "control value"."""
        if self.levels is not None:
            if (position := find_level(value, self.levels, self.labels)) is None:
                raise DataError(
                    f"The {role} {value!r} is not in the column {self.name!r}, whose values are "
                    f"{listing(self.levels)}. {suggest(value, self.levels)}"
                )
            return float(position)
        number = None if isinstance(value, bool) else _number(code_of(value, self.labels))
        if number is None:
            hint = suggest(value, self.labels.values())
            raise DataError(
                f"The {role} {value!r} is not a number, but the column {self.name!r} is numeric. {hint}".strip()
            )
        return number


def code_of(value: Level, labels: Mapping[Level, Level]) -> Level:
    """The code whose label is `value`, or else `value` itself."""
    if isinstance(value, str) and (position := find_level(value, list(labels.values()), {})) is not None:
        return list(labels)[position]
    return value


def find_level(value: Level, levels: Sequence[Level], labels: Mapping[Level, Level]) -> int | None:
    """Where `value` is among the levels: itself, else its label or its code, else the only one that reads the same."""
    # True is "yes" before it is 1, which may be the code of "no".
    for word in _NO_OR_YES[value] if isinstance(value, bool) else ():
        if (position := find_level(word, levels, labels)) is not None:
            return position
    for wanted in (value, labels.get(value), code_of(value, labels) if labels else None):
        if wanted in levels:
            return levels.index(wanted)
    for reading in (_folded, _number, _single_precision):
        near = [k for k, level in enumerate(levels) if reading(level) == reading(value) is not None]
        if len(near) == 1:
            return near[0]
    return None


def _folded(value: Level) -> str:
    return unicodedata.normalize("NFC", str(value)).strip().casefold()


def _number(value: Level) -> float | None:
    try:
        number = float(value)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _single_precision(value: Level) -> float | None:
    """A fraction as single precision holds it, in which 0.2 and 0.20000000298 are one number."""
    number = _number(value)
    return None if number is None or number.is_integer() else float(np.float32(number))
