"""The index of a table whose rows are told apart by several keys."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd


def index_of(keys: Sequence[Mapping[str, Any]]) -> pd.Index:
    """An index whose levels are in order of appearance, so that pandas sees it as sorted."""
    columns: dict[str, pd.Index] = {name: pd.Index([key[name] for key in keys], name=name) for name in keys[0]}
    if len(columns) == 1:
        return next(iter(columns.values()))
    codes, levels = zip(*map(pd.factorize, columns.values()), strict=True)
    return pd.MultiIndex(list(levels), list(codes), names=list(columns))
