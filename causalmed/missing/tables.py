"""From the data that a user gives to one or more complete tables."""

import os
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.limits import check_memory
from causalmed.core.notices import collecting, note, warn
from causalmed.core.settings import refusal
from causalmed.data.frames import as_frame, missing_counts, select, used_columns
from causalmed.data.missing_codes import declared_codes, with_codes_missing
from causalmed.data.replicate_weights import replicate_columns
from causalmed.data.rows import CountedRows, counted_rows
from causalmed.data.strata import SAMPLED_SHARE, UNITS_IN_STRATUM, nested_units
from causalmed.data.subsets import Subset
from causalmed.data.visits import later_visits
from causalmed.options.analysis import Impute, Options
from causalmed.options.inference import seed_or_new
from causalmed.options.sampling import CaseControl, Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words


@dataclass(frozen=True)
class Tables:
    """The complete tables of an analysis, and how the rows narrowed to them."""

    given: pd.DataFrame | list[pd.DataFrame]
    """A private copy of the columns that are used, as they were given."""
    complete: list[pd.DataFrame]
    """One table, or one for each imputation."""
    rows_given: int
    """The rows that count, before any is dropped for a missing value."""
    missing: dict[str, int]
    """How many values each column lacked in those rows."""
    rows_read: int
    """The rows, or subjects, of the user's table."""
    rows_in_subset: int | None
    """How many of them the subset kept."""


def seeded(options: Options) -> Options:
    """The options with a seed for any imputation, so that the result can say how to repeat it."""
    if isinstance(options.missing, Impute) and options.missing.seed is None:
        return options.replace(missing=options.missing.replace(seed=seed_or_new(options.missing.seed)))
    return options


def complete_tables(
    data: object, graph: Graph, design: Design, options: Options, *, first_only: bool = False
) -> Tables:
    """Read the data, keep the rows that count, and drop or impute what is missing.

    Args:
        data: A table, a file, or a list of either that were imputed elsewhere.
        graph: The study's graph.
        design: The study's design.
        options: The analysis's options, for its `missing` and `subset`.
        first_only: Impute just one table.

    Returns:
        The complete tables.
    """
    if isinstance(data, list | tuple):
        return _imputed_elsewhere(data, graph, design, options)
    how = options.missing if isinstance(options.missing, Impute) else None
    given, used = _given(data, graph, design, options)
    auxiliary = [name for name in (how.auxiliary if how else ()) if name not in used]
    rows = counted_rows(given, graph, design, options, [*used, *auxiliary])
    frame = rows.frame.drop(columns=auxiliary) if auxiliary else rows.frame
    missing = _missing(frame, graph)
    if not missing:
        complete = [frame]
        if how is not None:
            note("No value that the study uses is missing, so nothing was imputed.")
    elif how is None:
        complete = [_complete_rows(frame, missing, options)]
    else:
        # Each table keeps its fits and their design matrices until they are pooled.
        kept = 4 * how.imputations * len(rows.frame) * len(graph.order)
        check_memory(kept, f"{how.imputations:,} imputations of {len(rows.frame):,} rows", "Ask for fewer imputations.")
        filled = _imputed(rows.frame, graph, design, options, how, 1 if first_only else how.imputations)
        complete = [_with_filled(frame, each, missing) for each in filled]
    return Tables(given, complete, len(frame), missing, rows.read, rows.in_subset)


def observed_tables(data: object, graph: Graph, design: Design, options: Options) -> list[pd.DataFrame]:
    """The rows that count, with their missing values left as they are; or each table that was imputed elsewhere."""
    if isinstance(data, list | tuple):
        return _imputed_elsewhere(data, graph, design, options).complete
    given, used = _given(data, graph, design, options)
    return [counted_rows(given, graph, design, options, used).frame]


def _given(data: object, graph: Graph, design: Design, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """A copy of the columns that are needed, and the names of those that the study itself uses."""

    def needed(available: Collection[str]) -> tuple[dict[str, str], dict[str, str]]:
        used = used_columns(graph, design, available) | design.columns
        auxiliary = options.missing.auxiliary if isinstance(options.missing, Impute) else ()
        others = dict.fromkeys(auxiliary, "auxiliary to the imputation")
        if options.subset is not None:
            others |= dict.fromkeys(sorted(Subset(options.subset, available).variables), "in the `subset`")
        replicates = replicate_columns(design, available, taken=used | others)
        return used | dict.fromkeys(replicates, "a replicate weight"), others

    if isinstance(data, str | os.PathLike):
        from causalmed.files.tables import read_table

        available: Collection[str] = ()
        if design.replicates is not None and isinstance(design.replicates.columns, str):
            with collecting(repeat=False):  # Only the names are wanted, and other columns' faults do not matter.
                available = list(read_table(data).columns)
        used, others = needed(available)
        data = read_table(data, columns=list(used | others), missing_codes=declared_codes(graph))
    frame = with_codes_missing(as_frame(data), graph)
    used, others = needed([str(name) for name in frame.columns])
    return select(frame, used | {name: why for name, why in others.items() if name not in used}), list(used)


def _imputed(
    frame: pd.DataFrame, graph: Graph, design: Design, options: Options, how: Impute, count: int
) -> list[pd.DataFrame]:
    """The chained equations see a design as weights and one level of groups: its units, or else its strata."""
    from causalmed.missing.chain import impute

    grouping = design.cluster or design.matched or design.strata
    predictors = {*used_columns(graph, Design(weights=design.weights), frame.columns), *how.auxiliary, grouping}
    apart = [*design.columns, *replicate_columns(design, frame.columns), UNITS_IN_STRATUM, SAMPLED_SHARE]
    table = frame.drop(columns=[name for name in apart if name in frame and name not in predictors])
    if design.strata is not None and design.cluster is not None:
        if grouping not in graph:
            table = table.drop(columns=grouping)
        grouping = f"{design.cluster} within {design.strata}"
        table[grouping] = nested_units(frame, design, design.cluster)
    if design.matched is None:
        seen = Design(weights=design.weights, cluster=grouping, case_control=design.case_control)
        return impute(table, graph, seen, options, how, count)

    # A matching variable has one value in each set. Imputed row by row, it would gain a spurious term.
    sets = pd.factorize(frame[design.matched])[0]
    matching = _incomplete_matching_variables(table, graph, sets)
    table = _by_set(table, matching, sets)
    if not _missing(table, graph):
        return [table] * count
    seen = Design(weights=design.weights, cluster=grouping, case_control=CaseControl(rare=True))
    return [_by_set(each, matching, sets) for each in impute(table, graph, seen, options, how, count)]


def _incomplete_matching_variables(frame: pd.DataFrame, graph: Graph, sets: Array) -> list[str]:
    incomplete = [node.name for node in graph.confounders if frame[node.name].isna().any()]
    known = frame[incomplete].groupby(sets)
    matching = [name for name in incomplete if known[name].nunique().max() == 1 < known[name].count().max()]
    if matching:
        note(f"The sets are matched on {in_words(matching)}, so a row that lacks a value takes that of its set.")
    return matching


def _by_set(frame: pd.DataFrame, names: Collection[str], sets: Array) -> pd.DataFrame:
    """The table with each set's first known value of these columns in all of the set's rows."""
    return frame.assign(**{name: frame[name].groupby(sets).transform("first").array for name in names})


def _with_filled(frame: pd.DataFrame, filled: pd.DataFrame, incomplete: Collection[str]) -> pd.DataFrame:
    """The table with its incomplete columns replaced. The others, with any replicate weights, are not copied."""
    columns = {name: (filled if name in incomplete else frame)[name].array for name in frame.columns}
    complete = pd.DataFrame(columns, frame.index, copy=False)
    complete.attrs = frame.attrs
    return complete


def _missing(frame: pd.DataFrame, graph: Graph) -> dict[str, int]:
    later = later_visits(graph)
    return {name: count for name, count in missing_counts(frame).items() if name not in later}


def _counts(missing: dict[str, int]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in missing.items())


def _complete_rows(frame: pd.DataFrame, missing: dict[str, int], options: Options) -> pd.DataFrame:
    kept, counts = frame.dropna(subset=list(missing)), _counts(missing)
    lost = f"{len(frame) - len(kept):,} of {len(frame):,} rows"
    if empty := [name for name, count in missing.items() if count == len(frame)]:
        raise DataError(f"There are no values at all of {listing(empty)}. Check the data, or remove it from the study.")
    if not len(kept):
        raise DataError(
            f"Every row has a missing value: {counts}. Remove the emptiest columns from the study, or give "
            "missing=Impute() to impute them."
        )
    if options.missing == "error":
        raise DataError(
            f"There are missing values in {lost}: {counts}. Give missing='drop' to leave those rows out, or "
            "missing='impute' or missing=Impute(...) to impute them."
        )
    warn(f"Dropped {lost} for missing values: {counts}. This is unbiased only if the complete rows are representative.")
    return kept


def _imputed_elsewhere(data: Sequence[object], graph: Graph, design: Design, options: Options) -> Tables:
    if len(data) < 2:
        raise DataError("A list of imputed tables needs at least two. For a single table, give it without the list.")
    if options.missing != "error":
        raise refusal("A list of tables is already imputed, so `missing` has no part. Leave it out.", "missing")
    given: list[pd.DataFrame] = []
    counted: list[CountedRows] = []
    for number, each in enumerate(data, start=1):
        which = f"Imputed table {number} of {len(data)}"
        try:
            frame, used = _given(each, graph, design, options)
            with collecting() if counted else nullcontext():  # The first table's notes stand for all.
                rows = counted_rows(frame, graph, design, options, used)
        except DataError as error:
            raise DataError(f"{which}: {error}") from None
        given.append(frame)
        counted.append(rows)
        # A subset that an imputed column decides may keep other rows in each table.
        size, first_size = (len(r.frame) if options.subset is None else r.read for r in (rows, counted[0]))
        if size != first_size:
            raise DataError(
                f"{which} has {size:,} rows, but the first has {first_size:,}. "
                "Each must be a completed copy of the same rows."
            )
        if missing := _missing(rows.frame, graph):
            raise DataError(
                f"{which} still has missing values: {_counts(missing)}. Impute those too, and leave the original "
                "table out of the list."
            )
    tables = [rows.frame for rows in counted]
    first = tables[0]
    if not all(each.index.equals(first.index) for each in tables) and options.subset is not None:
        note("The subset keeps other rows in some imputed tables than in the first, whose counts are the ones given.")
    differing = [name for name in first if not all(_same(first[name], each[name]) for each in tables)]
    if differing:
        note(
            f"The {len(tables):,} tables were imputed elsewhere, and differ in {in_words(differing)}. The effects "
            "hold only if the imputation models had the outcome, and the exposure by mediator interaction if any."
        )
    else:
        warn("The imputed tables are the same in every column that is used, so imputation adds nothing to the errors.")
    return Tables(given, tables, len(first), {}, counted[0].read, counted[0].in_subset)


def _same(first: pd.Series, second: pd.Series) -> bool:
    return bool(np.array_equal(first.dropna().to_numpy(), second.dropna().to_numpy()))
