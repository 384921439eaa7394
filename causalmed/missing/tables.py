"""From the rows that count to one or more complete tables."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.limits import check_memory
from causalmed.core.notices import note, warn
from causalmed.data.frames import used_columns
from causalmed.data.imputed_elsewhere import observed_in_all
from causalmed.data.landmark import landmark_advice
from causalmed.data.reading import read_data
from causalmed.data.replicate_weights import replicate_columns
from causalmed.data.rows import gaps_in, gaps_in_words
from causalmed.data.strata import SAMPLED_SHARE, UNITS_IN_STRATUM, nested_units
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
    observed: Array | None
    """Which rows of the first had nothing imputed; None if there was no imputation."""
    details: Mapping[str, Any]
    """The fields of a result's `Details` that say how the rows narrowed, and what was done about gaps."""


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
    reading = read_data(data, graph, design, options)
    rows, (frame, *others) = reading.tables[0], reading.frames
    how = options.missing if isinstance(options.missing, Impute) else None
    missing = gaps_in(frame, graph)
    if missing and (advice := landmark_advice(frame, graph, options)):
        if options.missing != "drop":
            raise DataError(advice)
        warn(advice)
    observed = observed_in_all([frame, *others]) if others else None
    if not missing:
        complete = [frame, *others]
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
        observed = frame[list(missing)].notna().all(axis=1).to_numpy()
    details = {
        "rows_read": rows.read,
        "rows_in_subset": rows.in_subset,
        "rows_given": len(frame),
        "missing": missing,
        "landmark": options.landmark,
        "landmark_survival": rows.landmark_survival,
    }
    return Tables(reading.given, complete, observed, details)


def observed_tables(data: object, graph: Graph, design: Design, options: Options) -> list[pd.DataFrame]:
    return read_data(data, graph, design, options).frames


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
    if not gaps_in(table, graph):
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


def _complete_rows(frame: pd.DataFrame, missing: dict[str, int], options: Options) -> pd.DataFrame:
    kept, counts = frame.dropna(subset=list(missing)), gaps_in_words(missing)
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
