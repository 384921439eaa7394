"""Rows that compare an effect between the values of a moderator, or between subgroups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causalmed.core.arrays import Floats
from causalmed_graphs.fields import Level

PER_UNIT = "per unit"


@dataclass(frozen=True)
class Compared:
    """One effect under two questions: a difference or a quotient, for each unit of the `distance` between them."""

    labels: Mapping[str, Level]
    later: int
    first: int
    distance: float = 1.0

    def value(self, columns: Sequence[Floats], *, is_ratio: bool) -> Floats:
        later, first = columns[self.later], columns[self.first]
        if is_ratio:
            # A negative ratio has no root, and stays undefined.
            return np.power(later / first, 1 / self.distance)
        return (later - first) / self.distance


def comparisons(
    effects: Mapping[int, tuple[Mapping[str, Level], str]], key: str, *, per_unit: bool = False
) -> list[Compared]:
    """Each effect at each later value of the label `key`, against the same effect at its first value.

    `effects` holds the labels and the name of each row. With `per_unit`, the values are numbers, and the last is
    also compared with the first over the distance between them.
    """
    by_value: dict[Level, list[int]] = {}
    for row, (labels, _) in effects.items():
        if key in labels:
            by_value.setdefault(labels[key], []).append(row)
    if len(by_value) < 2:
        return []
    first, *others = by_value

    def against_first(value: Level, label: str, distance: float = 1.0) -> Iterator[Compared]:
        for later, base in zip(by_value[value], by_value[first], strict=True):
            yield Compared({**effects[later][0], key: label}, later, base, distance)

    words = _in_words(list(by_value)) if per_unit else {value: str(value) for value in by_value}
    found = [each for value in others for each in against_first(value, f"{words[value]} vs {words[first]}")]
    if per_unit:
        found += against_first(others[-1], PER_UNIT, float(others[-1]) - float(first))
    return found


def _in_words(numbers: Sequence[Level]) -> dict[Level, str]:
    """Six digits of each number, or all of them if it takes more to tell two apart."""
    short = {number: f"{number:g}" for number in numbers}
    return short if len(set(short.values())) == len(short) else {number: str(number) for number in numbers}
