"""Reads one column as the variable that its node declares, or says why it cannot be."""

import re
from collections.abc import Sequence
from datetime import date, time, timedelta

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Positions
from causalmed.core.notices import note
from causalmed.data.frames import in_rows
from causalmed.data.labels import Labels, as_codes, note_codes, value_labels
from causalmed.data.missing_codes import missing_code_advice
from causalmed.data.spellings import check_spellings
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import family_named, family_of
from causalmed.models.families.variants import with_levels
from causalmed.models.variables import MOST_LEVELS, Variable, find_level
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Confounder, Exposure, Node, Outcome

# Pairs of values that leave no doubt about which one is the event.
_NO_AND_YES = [("0", "1"), ("false", "true"), ("no", "yes"), ("n", "y")]
_MANY_VALUES = 20
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WRITTEN_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d{{4}}-(0[1-9]|1[0-2])"
    rf"|(\d\d?[- ]?)?{_MONTH}[- ]?\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}})([ T:]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)


def code_node(node: Node, column: pd.Series, labels: Labels) -> tuple[Variable, Floats]:
    """The node's variable, and the column as its codes. `labels` are the value labels of the column's file."""
    family, declared = family_of(node), getattr(node, "levels", None)
    try:
        if family is None:
            is_category = declared is not None or getattr(node, "categorical", False) or _holds_categories(column)
        else:
            is_category = family.kind in ("binary", "categorical")
        if is_category:
            return _as_categories(node, family, column, labels)
        if declared is not None:
            raise DataError(f"{node.name!r} has `levels`, but its family {family} is for numbers. Remove one of them.")
        return _as_numbers(node, family, column, labels)
    except DataError as error:
        if advice := missing_code_advice(node, column, labels):
            error.args = (f"{error} {advice}",)
        raise


def _as_numbers(node: Node, family: Family | None, column: pd.Series, labels: Labels) -> tuple[Variable, Floats]:
    values = numbers(column, labels)
    _check_varies(node.name, values.min() < values.max(), values[0])
    if family is None and not isinstance(node, Confounder):
        family = _numeric_family(node, values)
        if family.kind == "binary":
            return _as_categories(node, family, column, labels)
    if family is not None and not (allowed := family.allows(values)).all():
        raise DataError(
            f"{node.name!r} has the family {family}, so its values must be {family.support}. They are not in "
            f"{in_rows(column.index, ~allowed)}; the first is {values[~allowed][0]:g}. Correct them, or change the "
            "family."
        )
    if values.std() < 1e-7 * abs(values.mean()):
        raise DataError(
            f"The column {node.name!r} varies by only {values.std():.2g} around {values.mean():.6g}, which leaves too "
            "few digits for its standard errors. Subtract a round number from it, and from any value of it that the "
            "study names."
        )
    note_codes(node.name, labels, values.min(), values.max())
    return Variable(node.name, None, family, labels), values


def _as_categories(node: Node, family: Family | None, column: pd.Series, labels: Labels) -> tuple[Variable, Floats]:
    levels, codes = categories(column)
    _check_varies(node.name, len(levels) > 1, levels[0])
    if family is None and not isinstance(node, Confounder):
        family = _category_family(node, column, levels)
    if family is not None:
        if family.classifies and column.dtype.kind == "f" and (column % 1).any():
            raise DataError(f"{node.name!r} holds measurements, but its {family} is a classifier. Use a regressor.")
        family = with_levels(family, len(levels))
    _check_levels(node, family, column, levels)
    order = _order(node, family, column, levels, labels)
    if not any(isinstance(level, str) for level in levels):
        note_codes(node.name, labels, float(min(levels)), float(max(levels)))
    ranking = _natural_order(column, getattr(node, "levels", None), labels)
    variable = Variable(node.name, tuple(levels[k] for k in order), family, labels, ranking)
    return variable, np.argsort(order).astype(float)[codes]


def numbers(column: pd.Series, labels: Labels | None = None) -> Floats:
    """The column as finite numbers. A labelled one gives its codes."""
    if column.dtype.kind == "c":
        raise DataError(f"The column {column.name!r} holds complex numbers. Convert it to real ones.")
    if not pd.api.types.is_numeric_dtype(column):
        _refuse_dates(column)
        column = as_codes(column, value_labels(column) if labels is None else labels).astype(object)
        parsed = pd.to_numeric(column, errors="coerce")
        if (words := parsed.isna().to_numpy()).any():
            _refuse_dates(column[words])
            raise DataError(
                f"The column {column.name!r} must be numeric, but holds {listing(column[words].unique(), most=4)} in "
                f"{in_rows(column.index, words)}. Correct them or mark them as missing; if they are "
                "categories, give the node the family 'logistic', 'multinomial' or 'ordinal'."
            )
        column = parsed
    values = column.to_numpy(dtype=float, copy=True)
    if not (finite := np.isfinite(values)).all():
        raise DataError(
            f"The column {column.name!r} is infinite in {in_rows(column.index, ~finite)}. "
            "Correct those values, or mark them as missing."
        )
    return values


def categories(column: pd.Series) -> tuple[tuple[Level, ...], Positions]:
    """The values that occur, in the column's own order or else sorted, and each row's position among them."""
    codes, found = pd.factorize(column, sort=True)
    return tuple(map(_as_level, found.tolist())), codes


def indicator(column: pd.Series) -> Floats:
    """A column that plainly says no or yes, by its values, their codes or their labels, as 0 and 1."""
    (levels, codes), labels = categories(column), value_labels(column)
    stored = {label: code for code, label in labels.items()}
    as_stored = [_as_level(stored.get(level, level)) for level in levels]
    for spelt in (levels, as_stored, [labels.get(level, level) for level in levels]):
        words = [str(level).strip().casefold() for level in spelt]
        for pair in _NO_AND_YES:
            if set(words) <= set(pair):
                return np.array([float(pair.index(word)) for word in words])[codes]
    raise DataError(
        f"The column {column.name!r} must be 1 for an event and 0 for none, but holds {listing(levels, most=6)}. "
        "Recode it."
    )


def _natural_order(column: pd.Series, declared: Sequence[Level] | None, labels: Labels) -> tuple[Level, ...] | None:
    """The categories from lowest to highest, by the node's `levels`, an ordered categorical or a file's codes."""
    if declared is not None:
        levels = categories(column)[0]
        positions = [find_level(level, levels, labels) for level in declared]
        return tuple(level if k is None else levels[k] for level, k in zip(declared, positions, strict=True))
    if getattr(column.dtype, "ordered", False):
        own = tuple(map(_as_level, column.cat.categories.tolist()))
        in_file = tuple(labels.values())
        return in_file if tuple(level for level in in_file if level in own) == own else own
    if labels and set(column.dropna().unique()) <= set(labels.values()):
        return tuple(labels.values())
    return None


def with_orders(frame: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """The table with each column of words that has a natural order as an ordered categorical."""
    graph, ordered = graph.declared, frame.copy(deep=False)
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            declared = getattr(graph[str(name)], "levels", None) if name in graph else None
            order = _natural_order(column, declared, value_labels(column))
            if order is not None and set(column.dropna().unique()) <= set(order):
                ordered[name] = pd.Categorical(column.astype(object), list(dict.fromkeys(order)), ordered=True)
    return ordered


def _as_level(value: object) -> Level:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float | str) else str(value)


def _holds_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return True
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    counts = column.value_counts()
    if all(isinstance(value, bool | np.bool_) for value in counts.index):
        return True
    if len(counts) > _MANY_VALUES and all(map(_is_date, counts.index[:_MANY_VALUES])):
        return False  # A few dates may name the waves of a study, but many are a time, as `numbers` will say.
    numeric = pd.notna(pd.to_numeric(counts.index.to_numpy(), errors="coerce"))
    if numeric.all():
        return len(counts) <= _MANY_VALUES and all(isinstance(value, str) for value in counts.index)
    # Numbers with a stray word are numbers, so that `numbers` names the word.
    few_words = counts.to_numpy()[~numeric].sum() < 0.05 * len(column) or numeric.sum() > _MANY_VALUES
    return not (numeric.sum() > 1 and few_words)


def _inferred(node: Node, name: str, because: str) -> Family:
    note(f"The family of {node.name} was taken to be {name}, since {because}.")
    return family_named(name)


def _numeric_family(node: Node, values: Floats) -> Family:
    distinct = len(pd.unique(values))
    if distinct == 2:
        return _inferred(node, "logistic", "it has two values")
    if (values != np.round(values)).any():
        return _inferred(node, "linear", "it has fractional values")
    if distinct > _MANY_VALUES and (isinstance(node, Exposure) or values.min() < 0):
        return _inferred(node, "linear", f"it has {distinct:,} different values")
    raise DataError(
        f"{node.name!r} has no family, and its {distinct:,} whole-number values could be measurements, counts or "
        "codes. Give it one, such as family='linear', 'poisson', 'ordinal' or 'multinomial'."
    )


def _category_family(node: Node, column: pd.Series, levels: tuple[Level, ...]) -> Family:
    if len(levels) == 2:
        return _inferred(node, "logistic", "it has two values")
    if getattr(column.dtype, "ordered", False):
        return _inferred(node, "ordinal", "its categories are ordered")
    return _inferred(node, "multinomial", f"it has {len(levels)} categories")


def _check_varies(name: str, varies: bool, value: object) -> None:
    if not varies:
        raise DataError(
            f"The column {name!r} is constant: it is {value} in every row that is used. "
            "Remove it from the study, or check how the rows were chosen."
        )


def _check_levels(node: Node, family: Family | None, column: pd.Series, levels: tuple[Level, ...]) -> None:
    if family is not None and family.kind == "binary" and len(levels) > 2:
        raise DataError(
            f"{node.name!r} has the family {family}, which needs two values, but the column has {len(levels):,}: "
            f"{listing(levels, most=6)}. Recode it, or use 'multinomial', 'ordinal' or 'linear'."
        )
    if len(levels) > min(MOST_LEVELS, max(len(column) / 2, _MANY_VALUES)):
        _refuse_dates(column)
        raise DataError(
            f"{node.name!r} has {len(levels):,} categories in {len(column):,} rows, so it looks like an identifier. "
            "Remove it, group its values, or name it as the design's `cluster`."
        )
    check_spellings(node.name, column, is_declared=getattr(node, "levels", None) is not None)


def _order(node: Node, family: Family | None, column: pd.Series, levels: Sequence[Level], labels: Labels) -> list[int]:
    """The levels' positions in the order in which they are coded."""
    order, text = list(range(len(levels))), any(isinstance(level, str) for level in levels)
    ordered = family is not None and family.ordered
    if (declared := getattr(node, "levels", None)) is not None:
        found = [find_level(level, levels, labels) for level in declared]
        if unlisted := [levels[k] for k in order if k not in found]:
            raise DataError(f"The column {node.name!r} holds {listing(unlisted)}. Add that to its `levels`.")
        if absent := [level for level, k in zip(declared, found, strict=True) if k is None]:
            note(f"No row of {node.name!r} is {listing(absent, 'or')}, so that is left out of its levels.")
        order = list(dict.fromkeys(k for k in found if k is not None))
    elif ordered and text and not getattr(column.dtype, "ordered", False):
        # A file's labels are in the order of their codes, which a categorical keeps and a column of plain text loses.
        if ranking := _natural_order(column, None, labels):
            order.sort(key=lambda k: ranking.index(levels[k]))
        elif not (labels and isinstance(column.dtype, pd.CategoricalDtype)):
            raise DataError(
                f"{node.name!r} is ordinal, but its values {listing(levels)} have no order. "
                "Give the node `levels`, from lowest to highest, or use an ordered categorical column."
            )
    elif (pair := no_and_yes(levels)) is not None:
        order = list(pair)
    # The level that counts is coded 1, and a text exposure's reference is the models' reference too.
    if isinstance(node, Outcome) and len(levels) == 2 and isinstance(node.level, Level):
        counted = find_level(node.level, levels, labels)
        order.sort(key=lambda k: k == counted)
    if isinstance(node, Exposure) and text and not ordered and isinstance(node.reference, Level):
        first = find_level(node.reference, levels, labels)
        order.sort(key=lambda k: k != first)
    return order


def no_and_yes(levels: Sequence[Level]) -> tuple[int, int] | None:
    """The positions of "no" and "yes", when two levels plainly mean that."""
    words = [str(level).strip().casefold() for level in levels]
    for no, yes in _NO_AND_YES:
        if sorted(words) == sorted((no, yes)):
            return words.index(no), words.index(yes)
    return None


def _is_date(value: object) -> bool:
    """Whether the value is a date, a time or a duration, or is text that is written as a date."""
    if isinstance(value, str):
        return bool(_WRITTEN_DATE.fullmatch(value.strip()))
    return isinstance(value, date | time | timedelta | pd.Period)


def _refuse_dates(column: pd.Series) -> None:
    """Raise an error that shows the first value and its row, if that is a date."""
    if not len(column) or not _is_date(value := column.iloc[0]):
        return
    name, (row,) = column.name, column.index[:1].tolist()
    if isinstance(value, timedelta):
        kind, days = "durations", f"data[{name!r}] / pd.Timedelta(days=1)"
    else:
        kind = "datetimes" if column.dtype.kind == "M" else "times" if isinstance(value, time) else "dates"
        days = f"(pd.to_datetime(data[{name!r}]) - pd.Timestamp('2000-01-01')).dt.days"
    raise DataError(
        f"The column {name!r} holds {kind}, such as {str(value).removesuffix(' 00:00:00')} in row {row!r}, but a "
        f"model needs numbers. Convert it, for example to days with {days}."
    )
