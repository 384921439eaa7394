"""The rows of a result's table: their index, their effects, and the names and rounding that every view shares."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalmed.core.arrays import Mask
from causalmed.display.conventions import Conventions
from causalmed.display.numbers import decimals_for
from causalmed.estimands.effects import Effect
from causalmed.results.findings import Findings


def index_of(keys: Sequence[Mapping[str, object]]) -> pd.Index:
    """An index whose levels are in order of appearance, so that pandas sees it as sorted."""
    columns: dict[str, pd.Index] = {name: pd.Index([key[name] for key in keys], name=name) for name in keys[0]}
    if len(columns) == 1:
        return next(iter(columns.values()))
    codes, levels = zip(*map(pd.factorize, columns.values()), strict=True)
    return pd.MultiIndex(list(levels), list(codes), names=list(columns))


def keys_of(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Each row's index, by the names of its levels."""
    names = list(map(str, table.index.names))
    return [dict(zip(names, key if isinstance(key, tuple) else (key,), strict=True)) for key in table.index]


def row_of(table: pd.DataFrame, label: Hashable) -> "pd.Series[float]":
    return table.loc[[label]].iloc[0]


def question_of(key: Mapping[str, object]) -> dict[str, Any]:
    """The levels before `effect`, which tell one question from another."""
    return dict(list(key.items())[: list(key).index("effect")])


def effect_of(label: Hashable) -> str:
    """The effect in the label of a result's row."""
    return str(label[-1] if isinstance(label, tuple) and label else label)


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


def compares_questions(result: Findings) -> Mask:
    """For each row, whether it compares questions, as "north vs south" does. Such a row has no means of its own."""
    between = np.zeros(len(result.table), dtype=bool)
    for name in map(str, result.table.index.names[:-1]):
        if name in result.means.index.names and len(result.means):
            between |= ~result.table.index.get_level_values(name).isin(result.means.index.get_level_values(name))
    return between


def repeated_effects(result: Findings) -> frozenset[str]:
    """The rows that say nothing new. Without a product term the pure and total natural effects are equal, for one."""
    effects, names = shown_effects(result), result.table.index.get_level_values("effect")
    main, numbers = main_effects(effects), result.table[["estimate", "std_error"]].to_numpy()
    others = [
        e for e in effects if e.kind == "contrast" and e.route in main and not e.part_of and e not in main.values()
    ]

    def repeats(effect: Effect) -> bool:
        own, other = (numbers[names == each.name] for each in (effect, main[str(effect.route)]))
        tolerance = 1e-7 * np.nan_to_num(np.abs(numbers[names.isin([each.name for each in main.values()])])).max()
        return own.shape == other.shape and np.allclose(own, other, rtol=1e-6, atol=tolerance, equal_nan=True)

    repeated, twins = list(filter(repeats, others)), [effect for effect in others if effect.natural]
    if {effect.route for effect in twins} != {"direct", "indirect"} or any(each not in repeated for each in twins):
        return frozenset(effect.name for effect in repeated if effect.route == "total")
    four_way = [effect for effect in effects if effect.shares or (effect.part and effect.component)]
    return frozenset(effect.name for effect in (*repeated, *four_way))


def plain_labels(result: Findings) -> dict[str, str]:
    """The names that stand in for the natural effects' own, where each route has just one."""
    if not any(result.details.effects[name].natural for name in repeated_effects(result)):
        return {}
    main = main_effects(shown_effects(result))
    return {main[route].name: f"{route.capitalize()} effect" for route in ("direct", "indirect")}


def shown_labels(result: Findings) -> dict[str, str]:
    """`details.labels`, with those plain names."""
    effects = result.details.effects
    plain = {name: replace(effects[name], label=label).full_label for name, label in plain_labels(result).items()}
    return {**result.details.labels, **plain}


def in_points(result: Findings, effect: Effect) -> bool:
    """Whether a sentence gives it in percentage points."""
    return effect.form == "difference" and result.scale == "additive" and result.details.measured.probability


def shared_decimals(result: Findings, effect: Effect, rows: Iterable[Sequence[float]], conventions: Conventions) -> int:
    """The decimals that every view gives to rows of this effect's form. Each row is an estimate with its limits."""
    if effect.kind == "proportion":
        return 2
    decimals = conventions.decimals(decimals_for(rows, digits=2))
    return max(decimals, 3) if in_points(result, effect) else decimals


def contrast_decimals(result: Findings, conventions: Conventions) -> int:
    """Those of the result's contrasts."""
    effects = [effect for effect in shown_effects(result) if effect.kind == "contrast"] or shown_effects(result)
    names = [effect.name for effect in effects if effect.form == effects[0].form]
    rows = result.table[result.table.index.get_level_values("effect").isin(names) & ~compares_questions(result)]
    return shared_decimals(result, effects[0], rows[["estimate", "conf_low", "conf_high"]].to_numpy(), conventions)
