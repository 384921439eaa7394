"""Values that the user has declared to stand for missing ones."""

from collections.abc import Iterable, Mapping

import pandas as pd

from causalmed.files.text import folded
from causalmed_graphs.fields import Level


def spelling(value: object) -> float | str:
    """What identifies a code, however it was typed: 99, 99.0 and "99" are one, as are "Refused" and "refused"."""
    text = folded(str(value)).replace("’", "'").replace("−", "-")
    try:
        return float(text) if any(map(str.isdigit, text)) else text
    except ValueError:
        return text


def without_codes(column: pd.Series, codes: Iterable[Level], labels: Mapping[Level, Level]) -> pd.Series:
    """A copy of the column in which these codes are missing. A labelled value may be named by its code or its label."""
    given = {spelling(code) for code in codes}
    pairs = [(spelling(code), spelling(label)) for code, label in labels.items()]
    # A label such as "9" must not be taken for the code 9.
    named = {code: label for code, label in pairs if code in given or (isinstance(label, str) and label in given)}
    missing = given | named.keys()
    if pd.api.types.is_numeric_dtype(column):
        numbers = [code for code in missing if isinstance(code, float)]
        if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8:
            numbers = pd.Series(numbers, dtype=column.dtype).tolist()
        return column.mask(column.isin(numbers).to_numpy(dtype=bool))
    values = column.dropna().unique().tolist()
    if labels and set(values) <= set(labels.values()):
        missing = set(named.values())
    found = [value for value in values if spelling(value) in missing]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(found)
    return column.mask(column.isin(found).to_numpy(dtype=bool))
