"""From whatever a user gives as data to the rows that count. This is the one way in for a table."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from causalmed.core.arrays import Mask
from causalmed.core.notices import collecting, note, warn
from causalmed.core.settings import refusal
from causalmed.data.coding import categories, numbers, with_orders
from causalmed.data.detection_limits import at_their_limits, columns_with_limits, detection_limits
from causalmed.data.frames import (
    as_frame,
    column_names,
    in_rows,
    missing_counts,
    refuse_missing,
    refuse_variation,
    select,
    used_columns,
)
from causalmed.data.imputed_elsewhere import NUMBERINGS, compare_tables, notice_stacking, numberings, unstacked
from causalmed.data.items import item_names, latent_nodes, refuse_with_latent, with_scale_means
from causalmed.data.landmark import from_landmark
from causalmed.data.missing_codes import declared_codes, with_codes_missing
from causalmed.data.populations import condition_of
from causalmed.data.replicate_weights import check_replicates, replicate_columns
from causalmed.data.strata import with_unit_counts
from causalmed.data.subsets import Subset
from causalmed.data.visits import never_due, one_row_each, subject_column, wide_columns
from causalmed.display.words import counted
from causalmed.files.reading import Reading
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words


@dataclass(frozen=True)
class StudyData:
    """The user's data, and the rows of it that count."""

    given: pd.DataFrame | list[pd.DataFrame]
    """A private copy of the columns that are needed, as they were given."""
    frames: list[pd.DataFrame]
    """The rows that count, in the columns that the study uses: one table, which may have gaps, or each imputed one."""
    with_auxiliary: pd.DataFrame
    """The first of those, with any columns that are there only to help an imputation."""
    details: Mapping[str, Any]
    """The fields of a result's `Details` that say how the rows narrowed."""


def read_data(data: object, graph: Graph, design: Design, options: Options) -> StudyData:
    """Read a table, a file, or a list of either that were imputed elsewhere, and keep the rows that count."""
    refuse_with_latent(graph, design, options)
    if isinstance(data, list | tuple):
        if options.imputations is not None:
            raise refusal("`imputations` is for tables stacked in one. For a list, leave it out.", "imputations")
        return _imputed_elsewhere(data, graph, design, options)
    given, used = _given(data, graph, design, options)
    if options.imputations is not None:
        tables = unstacked(given, options.imputations)
        return replace(_imputed_elsewhere(tables, graph, design, options.replace(imputations=None)), given=given)
    return _counted_rows(given, graph, design, options, used)


def _given(data: object, graph: Graph, design: Design, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """A copy of the columns that are needed, and the names of those that the study itself uses."""
    graph = graph.declared

    def needed(available: Collection[str]) -> tuple[dict[str, str], dict[str, str]]:
        used = used_columns(graph, design, available) | design.columns
        others = dict.fromkeys(options.auxiliary, "auxiliary to the imputation")
        if options.imputations is not None:
            others[options.imputations] = "the number of each imputed table"
        if isinstance(options.population, str):
            named = sorted(condition_of(options.population, available).variables)
            used |= {name: "in the `population`" for name in named if name not in used and name not in graph}
        if options.subset is not None:
            others |= dict.fromkeys(sorted(Subset(options.subset, available).variables), "in the `subset`")
        replicates = replicate_columns(design, available, taken=used | others)
        return used | dict.fromkeys(replicates, "a replicate weight"), others

    if isinstance(data, str | os.PathLike):
        from causalmed.files.tables import read_file, read_table

        available: Collection[str] = ()
        if design.replicates is not None and isinstance(design.replicates.columns, str):
            with collecting(repeat=False):  # Only the names are wanted, and other columns' faults do not matter.
                available = list(read_table(data).columns)
        used, others = needed(available)
        reading = Reading(Path(data).name, list(used | others), missing_codes=declared_codes(graph))
        data = read_file(data, replace(reading, optional=NUMBERINGS, unchecked=columns_with_limits(graph)))
    used, others = needed(available := column_names(data))
    frame = with_codes_missing(as_frame(data, [*used, *others, *numberings(available)]), graph)
    given = select(frame, used | {name: why for name, why in others.items() if name not in used})
    if options.imputations is None:
        notice_stacking(frame, given)
    return with_scale_means(given, graph), [*used, *(node.name for node in latent_nodes(graph))]


def _imputed_elsewhere(data: Sequence[object], graph: Graph, design: Design, options: Options) -> StudyData:
    if len(data) < 2:
        raise DataError("A list of imputed tables needs at least two. For a single table, give it without the list.")
    for name in detection_limits(graph):
        raise refusal(
            f"The tables are already imputed, so the `detection_limit` of {graph.declared_name(name)!r} has no part. "
            "If they hold values imputed under it, remove it. Otherwise give the incomplete table.",
            "nodes",
        )
    if options.missing != "error":
        raise refusal("A list of tables is already imputed, so `missing` has no part. Leave it out.", "missing")
    given: list[pd.DataFrame] = []
    tables: list[StudyData] = []
    for number, each in enumerate(data, start=1):
        which = f"Imputed table {number} of {len(data)}"
        try:
            frame, used = _given(each, graph, design, options)
            with collecting() if tables else nullcontext():  # The first table's notes stand for all.
                tables.append(_counted_rows(frame, graph, design, options, used))
        except DataError as error:
            raise DataError(f"{which}: {error}") from None
        given.append(frame)
        # A subset that an imputed column decides may keep other rows in each table.
        sizes = [rows.details["rows_given" if options.subset is None else "rows_read"] for rows in tables]
        if sizes[-1] != sizes[0]:
            raise DataError(
                f"{which} has {sizes[-1]:,} rows, but the first has {sizes[0]:,}. "
                "Each must be a completed copy of the same rows."
            )
        if gaps := gaps_by_row(tables[-1].frames[0], graph):
            raise DataError(
                f"{which} still has missing values: {gaps_in_words(gaps)}. Impute those too, and leave the original "
                "table out of the list."
            )
    compare_tables(frames := [each.frames[0] for each in tables], options)
    return replace(tables[0], given=given, frames=frames)


def _counted_rows(given: pd.DataFrame, graph: Graph, design: Design, options: Options, used: list[str]) -> StudyData:
    """Leave out the other rows, which must not widen a range or add a level, and check the design's columns.

    The rows of a stratified design keep the count of their stratum's units.
    """
    subject, auxiliary = subject_column(graph), [name for name in options.auxiliary if name not in used]

    def count(frame: pd.DataFrame) -> int:
        return len(frame) if subject is None else int(frame[subject].nunique())

    frame = with_unit_counts(given, design, subject) if design.stratified else given
    remaining, in_subset = {"read": count(given)}, None
    if options.subset is not None:
        kept, undecided = _in_subset(given, graph, design, options, subject)
        remaining["subset"] = count(given[kept | undecided])
        frame = frame[kept].drop(columns=[name for name in given.columns if name not in used + auxiliary])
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
    details = {
        "rows_read": remaining["read"],
        "rows_in_subset": in_subset,
        "rows_given": len(frame),
        "left_out": {why: more - fewer for (_, more), (why, fewer) in pairwise(remaining.items()) if fewer < more},
        "landmark": options.landmark,
        "landmark_survival": survival,
    }
    return StudyData(given, [frame.drop(columns=auxiliary) if auxiliary else frame], frame, details)


def gaps_by_row(frame: pd.DataFrame, graph: Graph) -> dict[str, Mask]:
    """For each incomplete column, the rows that lack a value which they should have. An item may be skipped."""
    excused, items = never_due(frame, graph), item_names(graph)
    incomplete = (name for name in missing_counts(frame) if name not in items)
    gaps = {name: frame[name].isna().to_numpy() & ~excused.get(name, np.False_) for name in incomplete}
    return {name: rows for name, rows in gaps.items() if rows.any()}


def gaps_in_words(gaps: Mapping[str, Mask]) -> str:
    return ", ".join(f"{name} ({rows.sum():,})" for name, rows in gaps.items())


def _in_subset(
    frame: pd.DataFrame, graph: Graph, design: Design, options: Options, subject: str | None
) -> tuple[Mask, Mask]:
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
    later = {name for name in graph.order if graph[name].role not in ("confounder", "exposure")}
    later |= {column for name, column in wide_columns(graph).items() if name in later or name not in graph}
    if chosen_by := sorted(subset.variables & {*later, *graph.events.values()}):
        warn(
            f"The subset chooses rows by {in_words(chosen_by)}, which the exposure may affect. That can bias every "
            "effect. Choose rows by what came before the exposure."
        )
    return kept, unknown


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
