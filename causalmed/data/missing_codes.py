"""Codes such as -9, 999 and "Refused": those that a node declares are missing, and likely others earn a warning."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.core.notices import warn
from causalmed.data.labels import Labels, value_labels
from causalmed.display.words import counted
from causalmed.files.missing_codes import spelling, without_codes
from causalmed_graphs.errors import listing
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node

# The conventions of surveys: -1 to -9, and runs such as 77, 888, 97 to 99, 9998 and 99.9, with either sign.
_NUMBER = re.compile(r"-[1-9]|[789]|-?(9+[5-9]0?|990+|66+|77+|88+)(\.9+)?")
_WORDS = re.compile(
    r"\b(refus(ed|al|e)|(do(es)?|did) ?n[o']?t know|dk|no (answer|response|data)|n/a|inapplicable|"
    r"not (applicable|answered|ascertained|asked|available|known|recorded|reported|stated)|"
    r"(prefer|rather) not|declined? to)\b|^\W*(-?\d+\W+)?(missing|unknown|declined|skipped)\W*$"
)
# A lone extreme value must lie this share of the others' range beyond them; a repeated one, the smaller share.
_FAR_ALONE, _FAR_REPEATED, _REPEATED = 0.5, 0.1, 3


def declared_codes(graph: Graph) -> dict[str, Sequence[Level]]:
    """The `missing_codes` of each column whose node has them."""
    return {name: node.missing_codes for name, node in _columns(graph) if node.missing_codes is not None}


def with_codes_missing(frame: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """The table with its nodes' `missing_codes` missing. The user's own is left as it was."""
    positions = {str(name): position for position, name in enumerate(frame.columns)}
    in_items: dict[Node, dict[str, list[Level]]] = {}
    for name, node in _columns(graph):
        if name not in positions:
            continue
        labels = value_labels(column := frame.iloc[:, positions[name]])
        with suppress(TypeError):  # A column of lists is refused later, by name.
            if node.missing_codes:
                frame, column = frame.copy(deep=False), without_codes(column, node.missing_codes, labels)
                frame.isetitem(positions[name], column.array)
            if getattr(node, "items", None):
                if found := _undeclared_codes(node, column, labels):
                    in_items.setdefault(node, {})[name] = found
            elif advice := missing_code_advice(node, column, labels):
                warn(advice)
    for node, by_item in in_items.items():
        found = list(dict.fromkeys(code for each in by_item.values() for code in each))
        warn(
            f"Some answers to {listing(by_item)} are {listing(found, 'or')}, which looks like a code for a skipped "
            f"answer but is analysed as a real one. If it means skipped, add missing_codes="
            f"{[*(node.missing_codes or ()), *found]!r} to {node.name!r}, beside its `items`. If it is real, add "
            "missing_codes=[]."
        )
    return frame


def _undeclared_codes(node: Node, column: pd.Series, labels: Labels) -> list[Level]:
    named = {spelling(level) for level in getattr(node, "levels", None) or ()}
    likely = [] if node.missing_codes == () else _likely_codes(column, labels)
    return [code for code in likely if not {spelling(code), spelling(labels.get(code))} & named]


def missing_code_advice(node: Node, column: pd.Series, labels: Labels) -> str:
    """How to declare the values that look like codes for missing; empty if there are none."""
    if not (found := _undeclared_codes(node, column, labels)):
        return ""
    shown = " or ".join(f"{code!r} ({labels[code]})" if code in labels else repr(code) for code in found)
    codes = [*(node.missing_codes or ()), *found]
    return (
        f"The column {str(column.name)!r} is {shown} in {counted(int(column.isin(found).sum()), 'row')}, which looks "
        f"like a code for a missing value but is analysed as a real one. If it means missing, declare it, as in "
        f"{type(node).__name__}({node.name!r}, missing_codes={codes!r}). If it is real, give missing_codes=[]."
    )


def _columns(graph: Graph) -> Iterator[tuple[str, Node]]:
    for node in (graph[name] for name in graph.order):
        for name in getattr(node, "columns", None) or getattr(node, "items", None) or [node.name]:
            yield name, node


def _likely_codes(column: pd.Series, labels: Labels) -> list[Level]:
    if pd.api.types.is_bool_dtype(column) or column.dtype.kind in "mMc":
        return []
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        labelled = [code for code, label in labels.items() if _means_missing(label) and np.any(values == code)]
        return list(dict.fromkeys([*labelled, *_outlying_codes(values)]))
    counts = {value: count for value, count in column.value_counts().items() if count}
    words: list[Level] = [str(value) for value in counts if _means_missing(value)]
    others = np.fromiter((value for value in counts if value not in words), dtype=object)
    numbers = pd.to_numeric(others, errors="coerce").astype(float)
    if np.isnan(numbers).any():  # Among words, any such number is out of place.
        stray = [v for v, number in zip(others, numbers, strict=True) if _is_code(number) and not 0 < number < 90]
        return [*words, *stray] if np.isfinite(numbers).sum() == len(stray) else words
    outlying = _outlying_codes(np.repeat(numbers, [counts[value] for value in others]))
    return [*words, *others[np.isin(numbers, outlying)]]


def _means_missing(value: object) -> bool:
    return isinstance(value, str) and bool(_WORDS.search(str(spelling(value))))


def _is_code(number: float) -> bool:
    return bool(_NUMBER.fullmatch(f"{number:.12g}"))


def _outlying_codes(values: Floats) -> list[Level]:
    """The conventional codes at either end of a column that lie far from the rest of it."""
    if not len(values) or not (_is_code(np.fmin.reduce(values)) or _is_code(np.fmax.reduce(values))):
        return []
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    below = len(list(takewhile(_is_code, distinct[distinct < 0][:20])))
    above = len(list(takewhile(_is_code, distinct[distinct > 0][::-1][:20])))
    # The most that can be set aside comes first, so that 999 does not hide 99, nor 99 hide -9.
    splits = [(low, high) for low in range(below + 1) for high in range(above + 1) if low + high]
    for low, high in sorted(splits, key=sum, reverse=True):
        end = len(distinct) - high
        if end - low < 2:
            continue
        rest = distinct[low:end]
        far_below = not low or _is_far(distinct[low - 1], counts[:low].sum(), rest)
        if far_below and (not high or _is_far(distinct[end], counts[end:].sum(), rest)):
            codes = [*distinct[:low].tolist(), *distinct[end:].tolist()]
            return [int(code) if code.is_integer() else round(code, 4) for code in codes]
    return []


def _is_far(code: float, rows: int, rest: Floats) -> bool:
    """Whether `code`, the nearest of some that are in so many rows, is apart from the other distinct values."""
    span, gap = rest[-1] - rest[0], max(code - rest[-1], rest[0] - code)
    if code < 0 <= rest[0]:  # But -1 may be one of a few real codes, or the tail of a difference.
        return bool(code <= -7 or (gap >= 2 and len(rest) > 3 and rows >= _REPEATED))
    if abs(code) < 10:  # One digit is a code only beyond a short scale, as 9 is beyond 1 to 5.
        is_scale = np.all(np.diff(rest) == 1)
        least_gap = 2 if rest[0] == 1 else 4  # What starts at 0 may be a count, whose tail has gaps.
        return bool(is_scale and gap >= least_gap and rows >= _REPEATED)
    is_heap = rows >= _REPEATED and gap >= max(_FAR_REPEATED * span, 5 * span / len(rest))
    return bool(is_heap or gap >= max(_FAR_ALONE * span, 3 * span / len(rest)))
