"""The table of model checks that a result holds."""

from collections.abc import Iterable

import pandas as pd

_COLUMNS = {"node": "str", "check": "str", "p_value": "float", "shift": "float", "flagged": "bool", "advice": "str"}


def checks_table(rows: Iterable[tuple[str, str, float, float, bool, str]] = ()) -> pd.DataFrame:
    """A row for each check of each model. One that could not be done has no p-value, and its advice says why."""
    columns = list(zip(*rows, strict=True)) or [()] * len(_COLUMNS)
    return pd.DataFrame(dict(zip(_COLUMNS, map(list, columns), strict=True))).astype(_COLUMNS)
