"""From the rows that count to one or more complete tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array, Mask
from causalmed.core.notices import note, warn
from causalmed.core.settings import refusal
from causalmed.data.detection_limits import undetected
from causalmed.data.imputed_elsewhere import observed_in_all
from causalmed.data.items import latent_nodes
from causalmed.data.landmark import landmark_advice
from causalmed.data.reading import gaps_by_row, gaps_in_words, read_data
from causalmed.missing.chain import impute
from causalmed.missing.dropout import check_dropout, dropout_advice
from causalmed.options.analysis import Options
from causalmed.options.inference import seed_or_new
from causalmed.options.sampling import Design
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
    observed: Mask | None
    """Which rows of the first had nothing imputed; None if there was no imputation."""
    details: Mapping[str, Any]
    """The fields of a result's `Details` that say how the rows narrowed, and what was done about gaps."""


def seeded(options: Options) -> Options:
    """The options with a seed for any imputation, so that the result can say how to repeat it."""
    how = options.impute
    return options if how is None else options.replace(missing=how.replace(seed=seed_or_new(how.seed)))


def complete_tables(
    data: object, graph: Graph, design: Design, options: Options, *, first_only: bool = False
) -> Tables:
    """Read the data, keep the rows that count, and drop or impute what is missing. `first_only` imputes one table."""
    reading = read_data(data, graph, design, options)
    frame, *others = reading.frames
    gaps = gaps_by_row(frame, graph)
    if advice := landmark_advice(frame, gaps, graph, options):
        if options.impute or options.missing == "error":
            raise DataError(advice)
        warn(advice)

    kept, method = frame, None
    if gaps and options.missing == "dropout":
        check_dropout(frame, gaps, graph)
        method = "dropout"
    elif gaps and not options.impute:
        kept, method = _complete_rows(frame, gaps, graph, design, options), "drop"
    below = undetected(kept, graph)
    complete, observed = [kept], None
    if others:
        method, complete, observed = "given", [frame, *others], observed_in_all([frame, *others])
    elif below or (gaps and options.impute):
        method = method or "impute"
        # Only `Impute` fills the gaps, and has auxiliary columns to do it with.
        source = reading.with_auxiliary if options.impute else kept
        to_fill = gaps_by_row(source, graph) if options.impute else {}
        complete = [_with_filled(kept, each) for each in impute(source, to_fill, graph, design, options, first_only)]
        observed = ~np.any([*below.values(), *(gaps.values() if options.impute else ())], axis=0)
    elif options.impute and options.impute.shift:
        raise refusal("No value of the study is missing, so `shift` has nothing to move. Leave it out.", "missing")
    elif options.impute:
        note("No value that the study uses is missing, so nothing was imputed.")
    details = {**reading.details, "missing": _counts(gaps), "missing_method": method, "below_limit": _counts(below)}
    if len(kept) < len(frame):
        details["left_out"] = {**details["left_out"], "missing": len(frame) - len(kept)}
    return Tables(reading.given, complete, observed, details)


def _counts(rows: Mapping[str, Mask]) -> dict[str, int]:
    return {name: int(each.sum()) for name, each in rows.items()}


def _with_filled(frame: pd.DataFrame, filled: Mapping[str, Array]) -> pd.DataFrame:
    """The table with its incomplete columns replaced. The others, with any replicate weights, are not copied."""
    columns = {name: filled.get(name, frame[name].array) for name in frame.columns}
    complete = pd.DataFrame(columns, frame.index, copy=False)
    complete.attrs = frame.attrs
    return complete


def _complete_rows(
    frame: pd.DataFrame, gaps: Mapping[str, Mask], graph: Graph, design: Design, options: Options
) -> pd.DataFrame:
    kept, counts = frame[~np.any(list(gaps.values()), axis=0)], gaps_in_words(gaps)
    lost = f"{len(frame) - len(kept):,} of {len(frame):,} rows"
    if empty := [name for name, rows in gaps.items() if rows.all()]:
        raise DataError(f"There are no values at all of {listing(empty)}. Check the data, or remove it from the study.")
    if not len(kept):
        raise DataError(
            f"Every row has a missing value: {counts}. Remove the emptiest columns from the study, or give "
            "missing=Impute() to impute them."
        )
    if options.missing == "error":
        latent, remedies = latent_nodes(graph), ["missing='drop' to leave those rows out"]
        if not latent:
            remedies.append("missing='dropout' if they are people who left")
        if not any(node.items and node.name in gaps for node in latent):
            remedies.append("missing='impute' or missing=Impute(...) to impute them")
        raise DataError(f"There are missing values in {lost}: {counts}. Give {', or '.join(remedies)}.")
    titles = in_words(graph[name].title if name in graph else name for name in gaps)
    note(f"Dropped {lost} for gaps in {titles}. This is unbiased only if the complete rows are representative.")
    if advice := dropout_advice(frame, gaps, graph, design):
        warn(advice)
    return kept
