"""A table's index as a key for each row: a mapping from the names of its levels to their values."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd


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
