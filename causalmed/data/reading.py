"""From whatever a user gives as data to the rows that count. This is the one way in for a table."""

import os
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import pandas as pd

from causalmed.core.notices import collecting
from causalmed.core.settings import refusal
from causalmed.data.detection_limits import columns_with_limits, detection_limits
from causalmed.data.frames import as_frame, column_names, select, used_columns
from causalmed.data.imputed_elsewhere import (
    NUMBERINGS,
    check_completed,
    compare_tables,
    notice_stacking,
    numberings,
    unstacked,
)
from causalmed.data.items import latent_nodes, refuse_with_latent, with_scale_means
from causalmed.data.missing_codes import declared_codes, with_codes_missing
from causalmed.data.populations import condition_of
from causalmed.data.replicate_weights import replicate_columns
from causalmed.data.rows import CountedRows, counted_rows
from causalmed.data.subsets import Subset
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError
from causalmed_graphs.graph import Graph


@dataclass(frozen=True)
class StudyData:
    """The user's data, and the rows of it that count."""

    given: pd.DataFrame | list[pd.DataFrame]
    """A private copy of the columns that are needed, as they were given."""
    tables: list[CountedRows]
    """One, which may have gaps; or one for each table that was imputed elsewhere."""
    auxiliary: tuple[str, ...] = ()
    """The columns that are there only to help an imputation."""

    @property
    def frames(self) -> list[pd.DataFrame]:
        """The rows that count, with any gaps left as they are, in the columns that the study uses."""
        return [each.frame.drop(columns=list(self.auxiliary)) if self.auxiliary else each.frame for each in self.tables]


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
    auxiliary = tuple(name for name in options.auxiliary if name not in used)
    return StudyData(given, [counted_rows(given, graph, design, options, [*used, *auxiliary])], auxiliary)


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
        from causalmed.files.tables import read_columns, read_table

        available: Collection[str] = ()
        if design.replicates is not None and isinstance(design.replicates.columns, str):
            with collecting(repeat=False):  # Only the names are wanted, and other columns' faults do not matter.
                available = list(read_table(data).columns)
        used, others = needed(available)
        limited = columns_with_limits(graph)
        data = read_columns(data, list(used | others), declared_codes(graph), optional=NUMBERINGS, unchecked=limited)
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
    counted: list[CountedRows] = []
    for number, each in enumerate(data, start=1):
        which = f"Imputed table {number} of {len(data)}"
        try:
            frame, used = _given(each, graph, design, options)
            with collecting() if counted else nullcontext():  # The first table's notes stand for all.
                counted.append(counted_rows(frame, graph, design, options, used))
        except DataError as error:
            raise DataError(f"{which}: {error}") from None
        given.append(frame)
        check_completed(which, counted[-1], counted[0], graph, options)
    compare_tables([each.frame for each in counted], options)
    return StudyData(given, counted)
