"""Which of a table's rows count: one for each subject, in the subset, with a weight, and past any landmark."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.notices import note, warn
from causalmed.core.settings import refusal
from causalmed.data.coding import categories, numbers, with_orders
from causalmed.data.detection_limits import at_their_limits
from causalmed.data.frames import in_rows, missing_counts
from causalmed.data.items import item_names
from causalmed.data.landmark import from_landmark
from causalmed.data.replicate_weights import check_replicates
from causalmed.data.strata import refuse_missing, refuse_variation, with_unit_counts
from causalmed.data.subsets import Subset
from causalmed.data.visits import never_due, one_row_each, subject_column, visit_columns
from causalmed.display.words import counted
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words


@dataclass(frozen=True)
class CountedRows:
    """The rows that count, some of which may still lack values."""

    frame: pd.DataFrame
    read: int
    """How many rows, or subjects, the table had."""
    in_subset: int | None
    """How many of them the subset kept."""
    left_out: dict[str, int]
    """How many were left out for each reason, in the order applied."""
    landmark_survival: dict[str, float]
    """Each exposure group's survival to any landmark."""


def counted_rows(
    given: pd.DataFrame, graph: Graph, design: Design, options: Options, wanted: Collection[str]
) -> CountedRows:
    """Leave out the other rows, which must not widen a range or add a level, and check the design's columns.

    Any column that is not `wanted` is there only for the subset. The rows of a stratified design keep the count of
    their stratum's units.
    """
    subject = subject_column(graph)

    def count(frame: pd.DataFrame) -> int:
        return len(frame) if subject is None else int(frame[subject].nunique())

    frame = with_unit_counts(given, design, subject) if design.stratified else given
    remaining, in_subset = {"read": count(given)}, None
    if options.subset is not None:
        kept, undecided = _in_subset(given, graph, design, options, subject)
        remaining["subset"] = count(given[kept | undecided])
        frame = frame[kept].drop(columns=[name for name in given.columns if name not in wanted])
        remaining["undecided subset"] = in_subset = count(frame)
        unit = "rows" if subject is None else "subjects"
        variance = " The others' units and strata still count in the variance." if design.stratified else ""
        note(f"The subset {options.subset} keeps {in_subset:,} of {count(given):,} {unit}.{variance}")
    frame = at_their_limits(one_row_each(frame, graph), graph)
    remaining["first visit"] = len(frame)
    if design.matched is not None:
        refuse_missing(frame, design.matched, "the matched sets", "Give every row its set")
    for cluster in design.cluster_columns if options.missing == "error" else ():
        refuse_missing(frame, cluster, "the clusters", "Fill them in, give missing='drop'")
    if design.weights is not None:
        frame = _weighted_rows(frame, design)
    remaining["zero weight"] = len(frame)
    frame, survival = (frame, {}) if options.landmark is None else from_landmark(frame, graph, design, options)
    remaining["landmark"] = len(frame)
    left_out = {why: before - after for (_, before), (why, after) in pairwise(remaining.items()) if after < before}
    return CountedRows(frame, remaining["read"], in_subset, left_out, survival)


def gaps_in(frame: pd.DataFrame, graph: Graph) -> dict[str, int]:
    """How many values each incomplete column lacks."""
    return {name: int(rows.sum()) for name, rows in gaps_by_row(frame, graph).items()}


def gaps_by_row(frame: pd.DataFrame, graph: Graph) -> dict[str, Array]:
    """For each incomplete column, the rows that lack a value which they should have. An item may be skipped."""
    excused, items = never_due(frame, graph), item_names(graph)
    incomplete = (name for name in missing_counts(frame) if name not in items)
    gaps = {name: frame[name].isna().to_numpy() & ~excused.get(name, np.False_) for name in incomplete}
    return {name: rows for name, rows in gaps.items() if rows.any()}


def gaps_in_words(gaps: Mapping[str, int]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in gaps.items())


def _in_subset(
    frame: pd.DataFrame, graph: Graph, design: Design, options: Options, subject: str | None
) -> tuple[Array, Array]:
    """Which rows the subset keeps, and for which it cannot be decided."""
    assert options.subset is not None
    if design.prevalence is not None:
        raise refusal(
            "The case-control study's prevalence is the whole population's, so it does not weight a `subset` rightly. "
            "Use `by` for subgroups, or give a table of only those rows with their own prevalence.",
            "subset",
        )
    subset = Subset(options.subset, frame.columns)
    kept, unknown = subset(with_orders(frame, graph))
    if subject is not None:
        name = f"subset={subset.text}"
        decisions = pd.DataFrame({name: kept}, frame.index)
        refuse_variation(decisions, name, pd.factorize(frame[subject])[0], "subject")
    if unknown.any():
        lacking = [name for name in sorted(subset.variables) if frame[name][unknown].isna().any()]
        cause = f"{listing(lacking)} is missing" if lacking else "it is undefined"
        fact = f"The subset {subset.text} cannot be decided in"
        if options.missing != "drop":
            raise DataError(
                f"{fact} {in_rows(frame.index, unknown)}, where {cause}. Give missing='drop' to leave those rows out, "
                "or name a column that is true or false in every row. To impute what decides a subset, give a list "
                "of tables imputed elsewhere."
            )
        warn(f"{fact} {counted(unknown.sum(), 'row')}, where {cause}. They are left out.", naming=frame.index[unknown])
    if not kept.any():
        raise DataError(f"The subset {subset.text} keeps none of the {len(frame):,} rows. Check it against the data.")
    _warn_of_selection(subset, graph)
    return kept, unknown


def _warn_of_selection(subset: Subset, graph: Graph) -> None:
    later = {name for name in graph.order if graph[name].role not in ("confounder", "exposure")}
    later |= set(graph.events.values())
    for node in graph.declared.repeated:
        columns = zip(visit_columns(node, graph), node.columns or (), strict=False)
        later |= {column for name, column in columns if name in later or name not in graph}
    if chosen_by := sorted(subset.variables & later):
        warn(
            f"The subset chooses rows by {in_words(chosen_by)}, which the exposure may affect. That can bias every "
            "effect. Choose rows by what came before the exposure."
        )


def _weighted_rows(frame: pd.DataFrame, design: Design) -> pd.DataFrame:
    assert design.weights is not None
    refuse_missing(frame, design.weights, "the sampling weights", "Give every row a weight")
    weights = numbers(frame[design.weights])
    if (weights < 0).any():
        raise DataError(
            f"The sampling weights {design.weights!r} are negative in {in_rows(frame.index, weights < 0)}. "
            "Correct them: a weight is the inverse of a row's chance of being sampled."
        )
    if not weights.any():
        raise DataError(f"The sampling weights {design.weights!r} are all 0. Check the column.")
    if design.matched is not None:
        refuse_variation(frame, design.weights, categories(frame[design.matched])[1], "matched set")
    if design.replicates is not None:
        check_replicates(frame, design)
    if not np.any(zero := weights == 0):
        return frame
    note(f"The weight {design.weights} is 0 in {counted(zero.sum(), 'row')}, which are left out of every count.")
    return frame[~zero]
