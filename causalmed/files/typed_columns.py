"""From columns that come with a type, and perhaps with labels, to a table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from causalmed.files.cells import read_column
from causalmed.files.missing_codes import without_codes
from causalmed.files.reading import Reading
from causalmed.files.text import tidy
from causalmed_graphs.fields import Level


@dataclass(frozen=True)
class TypedColumn:
    values: pd.Series
    label: str | None = None
    value_labels: Mapping[Level, str] = field(default_factory=dict)
    ordered: bool = False
    """The file says that its labelled values have an order."""


def typed_table(columns: Mapping[str, TypedColumn], reading: Reading) -> pd.DataFrame:
    """The table, with the labels of its columns and of their values in its `attrs`."""
    table, value_labels = {}, {}
    for name, column in columns.items():
        values, labels = column.values, _distinct(column.value_labels, column.values)
        if (codes := reading.codes_of(name)) and (labels or pd.api.types.infer_dtype(values) != "string"):
            values = without_codes(values, codes, labels)
            kept = without_codes(pd.Series(list(labels)), codes, labels).notna()
            labels = {code: label for (code, label), is_kept in zip(labels.items(), kept, strict=True) if is_kept}
        if labels:
            value_labels[name] = labels
        table[name] = _labelled(values, name, labels, column.ordered, reading)
    frame = pd.DataFrame(table)
    titles = {name: " ".join(each.label.split()) for name, each in columns.items() if each.label and tidy(each.label)}
    frame.attrs.update(value_labels=value_labels, variable_labels=titles)
    return frame


def _distinct(labels: Mapping[Level, str], values: pd.Series) -> dict[Level, str]:
    """The labels in the order of their codes, with the code added where two codes share a label."""
    if not labels:
        return {}
    if pd.api.types.is_numeric_dtype(values):
        # The other codes are kinds of missing value, such as Stata's .a.
        numeric = {code: label for code, label in labels.items() if not isinstance(code, str) and pd.notna(code)}
        labels = {int(code) if code % 1 == 0 else code: label for code, label in numeric.items()}
    elif pd.api.types.infer_dtype(values) == "string":
        labels = {code: label for code, label in labels.items() if isinstance(code, str) and code}
    else:
        return {}
    labels = {code: tidy(label) for code, label in labels.items() if tidy(label)}
    uses = Counter(labels.values())
    return {code: text if uses[text] == 1 else f"{text} ({code})" for code, text in sorted(labels.items())}


def _labelled(values: pd.Series, name: str, labels: Mapping[Level, str], ordered: bool, reading: Reading) -> object:
    """A categorical if every value has a label. Otherwise the values may be measurements, and are kept."""
    found = set(values.dropna().unique()) - {""} if labels else set()
    used = {code: label for code, label in labels.items() if code in found}
    if used and len(used) == len(found):
        return pd.Categorical(values.map(used), categories=list(used.values()), ordered=ordered)
    if used:
        examples = ", ".join(f"{code} = {label!r}" for code, label in list(used.items())[:6])
        reading.warnings.append(
            f"Column {name!r} of {reading.source} has labels for only some of its values ({examples}), so "
            "it keeps its codes. If a label means missing, give that code in its node's or read_table's "
            "missing_codes; if the column holds categories, label them all."
        )
    if pd.api.types.infer_dtype(values) != "string":
        return values
    # Text is trimmed and checked as it is in any other file, but stays text.
    cells = pa.chunked_array([values.fillna("").tolist()], pa.string())
    return read_column(cells, name, np.arange(1, len(values) + 1), reading, is_text=True)
