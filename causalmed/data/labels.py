"""The variable labels and value labels that a table's file gave it."""

from collections import Counter
from collections.abc import Mapping
from copy import copy
from typing import TypeVar

import pandas as pd

from causalmed.core.notices import note
from causalmed.options.declaration import Declaration
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph

#: The label of each code.
Labels = Mapping[Level, Level]
Declared = TypeVar("Declared", bound=Declaration)
_MOST_SHOWN = 12


def with_variable_labels(study: Declared, frame: pd.DataFrame) -> Declared:
    """The study in which each node with no label of its own has that of its column."""
    stored = frame.attrs.get("variable_labels", {})
    labels = {node.name: stored[node.name] for node in study.nodes if node.label is None and stored.get(node.name)}
    # A label that two nodes share, as when a file has cut them short, would not tell them apart.
    uses = Counter(labels.get(node.name, node.title) for node in study.nodes)
    labels = {name: label for name, label in labels.items() if uses[label] == 1 and label != name}
    if not labels:
        return study
    labelled = copy(study)
    nodes = [node.replace(label=labels[node.name]) if node.name in labels else node for node in study.nodes]
    labelled.graph = Graph(nodes, study.graph.edges)
    return labelled


def value_labels(column: pd.Series) -> Labels:
    """The label of each code, which a column inherits from its table."""
    return column.attrs.get("value_labels", {}).get(column.name, {})


def as_codes(column: pd.Series, labels: Labels) -> pd.Series:
    """A column of labels as their codes. Any other column is returned as it is."""
    if not labels or pd.api.types.is_numeric_dtype(column):
        return column
    codes = {label: code for code, label in labels.items()}
    return column.astype(object).map(codes) if set(column.dropna().unique()) <= codes.keys() else column


def note_codes(name: str, labels: Labels, low: float, high: float) -> None:
    """Say what the numbers mean, for a labelled column that is analysed by its codes."""
    used = [code for code in labels if not isinstance(code, str) and low <= code <= high]
    shown = [f"{code} = {labels[code]}" for code in used if str(code) != labels[code]]
    if len(shown) > _MOST_SHOWN:
        shown[_MOST_SHOWN - 1 : -1] = ["..."]
    if shown:
        note(f"The values of {name} are its file's codes: {'; '.join(shown)}.")
