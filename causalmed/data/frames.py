"""From the user's table to a private copy of the columns that a study uses."""

from collections import Counter
from collections.abc import Callable, Collection, Container
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from causalmed.core.arrays import Array, Floats, Mask, Positions
from causalmed.data.moments import Moments, refuse_matrix
from causalmed.display.words import counted
from causalmed.files.precision import as_typed
from causalmed.models.formulas.terms import Factor, offset_factor
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing, suggest
from causalmed_graphs.graph import Graph


def column_names(data: object) -> list[str]:
    """A table's columns. A Polars or Arrow table is neither converted nor collected for them."""
    if hasattr(type(data), "collect_schema"):
        return list(data.collect_schema().names())  # type: ignore[attr-defined]
    if hasattr(type(data), "column_names"):
        return list(data.column_names)  # type: ignore[attr-defined]
    return [str(name) for name in as_frame(data).columns]


def as_frame(data: object, wanted: Collection[str] | None = None) -> pd.DataFrame:
    """The data as a pandas table. Of a Polars or Arrow table only the `wanted` columns are converted."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Moments):
        raise DataError("This needs rows, and Moments has only means and covariances. Give it to `estimate`.")
    if hasattr(data, "select") and (hasattr(data, "collect_schema") or hasattr(data, "column_names")):
        names = column_names(data)
        if not set(wanted or ()) <= set(names):
            # An empty table of the same columns is enough to say which is lacking, and which was meant.
            return pd.DataFrame(columns=names)
        return _converted(data, names if wanted is None else [name for name in names if name in wanted])
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    raise DataError(
        f"The data must be a pandas, Polars or Arrow table, or a file's path, not {type(data).__name__}. "
        "Make one with pandas.DataFrame(...)."
    )


def _converted(table: Any, names: list[str]) -> pd.DataFrame:
    """Some columns of a Polars table, which may be lazy, or of an Arrow table."""
    if hasattr(table, "collect_schema"):
        schema = table.collect_schema()
        # By dropping the rest, as `select` reads some names as patterns. Arrow has no integers of 128 bits.
        table = table.lazy().drop([name for name in schema if name not in names])
        table = table.cast({name: float for name in names if str(schema[name]) in ("Int128", "UInt128")}).collect()
    else:
        table = table.select([k for k, name in enumerate(table.column_names) if name in names])
    frame: pd.DataFrame = table.to_pandas()
    return frame


def offsets(graph: Graph, columns: Container[str]) -> dict[str, Factor]:
    """The offset of each node that has one."""
    texts = {name: getattr(graph[name], "offset", None) for name in graph.order}
    return {name: offset_factor(text, columns) for name, text in texts.items() if text}


def trials_columns(graph: Graph) -> dict[str, str]:
    """The column of trials of each node that has one."""
    declared = {name: getattr(graph[name], "trials", None) for name in graph.order}
    return {name: trials for name, trials in declared.items() if isinstance(trials, str)}


def used_columns(graph: Graph, design: Design, available: Container[str] = ()) -> dict[str, str]:
    """Each column that a study reads, and what it is to the study."""
    graph = graph.declared
    used: dict[str, str] = {}
    for name in graph.order:
        if items := getattr(graph[name], "items", None):
            used |= dict.fromkeys(items, f"an item of {name!r}")
        elif not getattr(graph[name], "columns", None):
            used[name] = f"the {graph[name].role.replace('_', ' ')}"
    others = [(design.weights, "the sampling weights"), *((name, "the clusters") for name in design.cluster_columns)]
    others += [(name, "a stratum") for node in graph.outcomes for name in node.strata or ()]
    for node in graph.measured:
        keys = ("event", "entry", "time", "subject")
        others += [(getattr(node, key, None), f"the {key} of {node.name!r}") for key in keys]
        others += [(name, f"a visit of {node.name!r}") for name in node.columns or ()]
    others += [(trials, f"the trials of {name!r}") for name, trials in trials_columns(graph).items()]
    for name, offset in offsets(graph, available).items():
        others += [(column, f"the offset of {name!r}") for column in sorted(offset.variables)]
    visits = {name: node.name for node in graph.repeated for name in node.columns or () if name not in graph}
    for other, purpose in others:
        if other in visits and not purpose.startswith("a visit of"):
            raise DataError(
                f"{other!r} is both a visit of {visits[other]!r} and {purpose}. Copy the column under another name."
            )
        if other is not None:
            used.setdefault(other, purpose)
    return used


def select(frame: pd.DataFrame, wanted: dict[str, str]) -> pd.DataFrame:
    """A copy of the wanted columns, in which blank text is missing and single precision is as it was typed."""
    names = [str(name) for name in frame.columns]
    uses, positions = Counter(names), {name: position for position, name in enumerate(names)}
    for name, purpose in wanted.items():
        if name not in positions:
            hint = "It is the index: use reset_index()." if name in frame.index.names else suggest(name, names)
            raise DataError(f"The data have no column {name!r}, which is {purpose}. {hint}")
        if uses[name] > 1:
            raise DataError(f"The data have {uses[name]} columns called {name!r}. Rename all but one.")
    if not len(frame):
        raise DataError("The data have no rows.")
    refuse_matrix(frame, wanted)
    chosen = pd.DataFrame({name: _tidied(frame.iloc[:, positions[name]]) for name in wanted}, frame.index, copy=True)
    # pandas copies a table's attributes at every step, so the labels of other columns are left behind.
    for key in frame.attrs.keys() & {"value_labels", "variable_labels"}:
        chosen.attrs[key] = {name: frame.attrs[key][name] for name in wanted if name in frame.attrs[key]}
    if "moments" in frame.attrs:
        chosen.attrs["moments"] = frame.attrs["moments"]
    return chosen


def _tidied(column: pd.Series) -> Array | ExtensionArray:
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(np.asarray(column), name=column.name)
    if column.dtype.kind == "f" and (size := getattr(column.dtype, "itemsize", 8)) < 8:
        return as_typed(column.to_numpy(dtype=f"f{size}", na_value=np.nan))
    try:
        values = column.unique() if column.dtype.kind in "OU" else ()
    except TypeError:
        raise DataError(f"The column {str(column.name)!r} holds lists or the like. Give one value a row.") from None
    blank = [value for value in values if isinstance(value, str) and not value.strip()]
    return column.mask(column.isin(blank).to_numpy()).array if blank else column.array


def missing_counts(frame: pd.DataFrame) -> dict[str, int]:
    counts = frame.isna().to_numpy().sum(axis=0)
    return {str(name): int(count) for name, count in zip(frame.columns, counts, strict=True) if count}


def where_known(read: Callable[[pd.Series], Floats], column: pd.Series) -> Floats:
    """What `read` makes of the values that the column has, with NaN in its gaps."""
    values, known = np.full(len(column), np.nan), column.notna().to_numpy()
    values[known] = read(column[known])
    return values


def in_rows(index: pd.Index, faulty: Mask | pd.Series) -> str:
    """The faulty rows by the user's own labels, as in "2 rows (3 and 17)"."""
    labels = index[np.flatnonzero(faulty)]
    shown = listing([*labels[:5].tolist(), *[None] * (len(labels) - 5)], most=5)
    return f"{counted(len(labels), 'row')} ({shown})"


def refuse_missing(frame: pd.DataFrame, name: str, purpose: str, remedy: str = "Fill it in") -> None:
    """Refuse a design column that lacks a value, naming the rows."""
    if (absent := frame[name].isna()).any():
        raise DataError(
            f"{purpose.capitalize()} {name!r} are missing in {in_rows(frame.index, absent)}. "
            f"{remedy}, or remove those rows yourself."
        )


def refuse_variation(frame: pd.DataFrame, name: str, groups: Positions, group: str) -> None:
    """Refuse a design column that is not the same throughout each group, naming the rows that differ from most."""
    values = pd.DataFrame({"group": groups, "value": pd.factorize(frame[name])[0]})
    frequency = values.groupby(["group", "value"])["value"].transform("size")
    usual = values["value"].to_numpy()[frequency.groupby(groups).transform("idxmax").to_numpy()]
    if (differs := values["value"].to_numpy() != usual).any():
        raise DataError(
            f"{name!r} must be the same throughout each {group}, but differs from the rest of its {group} in "
            f"{in_rows(frame.index, differs)}. Correct it."
        )
