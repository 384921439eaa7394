"""Any pandas table as a grid."""

import pandas as pd

from causalmed.display.blocks import NOT_IDENTIFIED, Grid, Row
from causalmed.display.numbers import decimals_for, fixed, level, p_value
from causalmed.display.words import capital, counted

_HEADERS = {
    "std_error": "SE",
    "conf_low": "Lower limit",
    "conf_high": "Upper limit",
    "p_value": "p",
    "e_value": "E-value",
    "e_value_interval": "E-value for the CI",
    "rho": "ρ",
    "rho_at_null": "ρ at no effect",
    "error_sd": "Error SD",
    "rr_outcome": "RR with outcome",
    "rr_exposure": "RR with exposure",
    "robustness_value_interval": "Robustness value for the CI",
    "p_adjusted": "Adjusted p",
    "df": "df",
    "statistic": "F",
}


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as columns, unless that only counts the rows."""
    counts = frame.index.names == [None] and isinstance(frame.index, pd.RangeIndex)
    return frame.reset_index(drop=counts, allow_duplicates=True)


def frame_grid(
    frame: pd.DataFrame, most: int | None = None, *, ratios: bool = True, effect_decimals: int | None = None
) -> Grid:
    """Any table. With `ratios`, a value near 1 keeps the digits that tell it from 1."""
    table = flat(frame.iloc[:most])
    keys = table.shape[1] - frame.shape[1]
    header, columns, numeric = [], [], []
    shared = decimals_for(frame.iloc[:most].filter(["estimate", "conf_low", "conf_high"]).to_numpy(float).tolist())
    for k, (name, column) in enumerate(table.items()):
        header.append(_header(str(name)))
        numeric.append(k >= keys and column.dtype.kind in "fiu")
        decimals = shared if effect_decimals is None else effect_decimals
        if column.dtype.kind == "f" and name not in ("estimate", "std_error", "conf_low", "conf_high"):
            decimals = decimals_for([value] for value in column)
        null = 1.0 if ratios and name != "std_error" else 0.0
        columns.append([level(value) if k < keys else _cell(value, str(name), decimals, null) for value in column])
    rows = [Row(cells) for cells in zip(*columns, strict=True)]
    if len(frame) > len(table):
        rows.append(Row([f"and {counted(len(frame) - len(table), 'more row')}, in .table"], "heading"))
    return Grid(header, rows, numeric)


def _header(column: str) -> str:
    if column.startswith("r_"):
        return f"r with {column.removeprefix('r_')}"
    return _HEADERS.get(column) or capital(column.replace("_", " "))


def _cell(value: object, column: str, decimals: int, null: float) -> str:
    if pd.api.types.is_bool(value):
        return "yes" if value else NOT_IDENTIFIED if column == "identified" else "no"
    if pd.api.types.is_integer(value):
        return f"{value:,}"
    if not isinstance(value, float):
        return "" if value is None or value is pd.NA else str(value)
    return p_value(value) if column.startswith(("p_", "q_")) else fixed(value, decimals, null)
