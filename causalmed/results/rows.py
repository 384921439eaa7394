"""Which effects a result's table holds, and which of its rows compare one question with another."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from causalmed.estimands.effects import Effect
from causalmed.results.findings import Findings


def shown_effects(result: Findings) -> list[Effect]:
    """The records of the effects in the table, in its order."""
    return [result.details.effects[name] for name in result.table.index.unique("effect")]


def main_effects(effects: Iterable[Effect]) -> dict[str, Effect]:
    """The contrast that stands for each route. Where the main one is absent, another of that route stands in."""
    whole = [effect for effect in effects if effect.kind == "contrast" and not effect.part_of]
    found = {}
    for route in ("direct", "indirect", "competing", "total"):
        if own := [effect for effect in whole if effect.route == route]:
            found[route] = next((effect for effect in own if effect.main), own[0])
    return found


def compares_questions(result: Findings) -> NDArray[np.bool_]:
    """For each row, whether it compares questions, as "north vs south" does. Such a row has no means of its own."""
    between = np.zeros(len(result.table), dtype=bool)
    for name in result.table.index.names[:-1]:
        if name in result.means.index.names and len(result.means):
            between |= ~result.table.index.get_level_values(name).isin(result.means.index.get_level_values(name))
    return between
