"""An incomplete table as the numbers that a chain of imputations works on, and back."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array, Floats, Mask, Positions
from causalmed.core.notices import collecting, note
from causalmed.data.clusters import varies_within
from causalmed.data.coding import categories, code_node, numbers
from causalmed.data.detection_limits import detection_limits, undetected
from causalmed.data.frames import in_rows, trials_columns
from causalmed.data.labels import value_labels
from causalmed.data.sample import Sample, prepare
from causalmed.missing.unseen import Unseen
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Confounder
from causalmed_graphs.verdict import in_words

# A column belongs to whole clusters if it varies within none, though it is known twice over in this many.
_FEWEST_REPEATS = 10


@dataclass(frozen=True, eq=False)
class Coded:
    graph: Graph
    design: Design
    options: Options
    frame: pd.DataFrame
    """The user's rows, with a first guess in each gap."""
    sample: Sample
    table: Table
    """Those rows as the analysis codes them, but with successes for a share of trials; and the auxiliary columns."""
    order: list[str]
    auxiliary: list[str]
    unseen: dict[str, Unseen]
    groupings: list[Positions]
    """The codes of each column of clusters, matched sets, or else strata."""

    def known(self, name: str) -> Mask:
        """Which rows have a value of this column that is not imputed."""
        known = ~np.isnan(self.table.columns[name])
        if name in self.unseen:
            known[self.unseen[name].rows] = False
        return known

    def varies_within_clusters(self, name: str) -> bool:
        if name in self.unseen:
            return self.unseen[name].clusters is None
        return varies_within(self.table.columns[name], self.groupings[0])

    def filled(self, columns: Mapping[str, Floats]) -> dict[str, Array]:
        """Each imputed column in the user's own values. One that needs no new value keeps its type."""
        found = {}
        for name in self.unseen:
            seen, first = np.unique(self.table.columns[name], return_index=True)
            values, rows = columns[name], self.unseen[name].rows
            if (family := self.table.variables[name].family) is not None and family.kind == "count":
                values = np.round(values)  # Large counts are drawn as measurements.
            if np.isin(values[rows], seen).all():
                sources = np.arange(len(values))
                sources[rows] = first[np.searchsorted(seen, values[rows])]
                found[name] = self.frame[name].array.take(sources)
            else:
                found[name] = values
        return found


def coded(frame: pd.DataFrame, gaps: Mapping[str, Mask], graph: Graph, design: Design, options: Options) -> Coded:
    """Code a table in which these `gaps` are to be imputed, as is whatever lies under a detection limit."""
    _check_imputable(frame, gaps, graph, design)
    rng, below = np.random.default_rng(0), undetected(frame, graph)
    if len(design.cluster_columns) == 2 and options.variation is None:
        design = _with_leading_clusters(frame, gaps, design)
    groupings = _groupings(frame, design)
    by_cluster = [name for name in gaps if groupings and _is_of_clusters(frame[name], groupings[0])]
    if by_cluster:
        note(f"No cluster varies in {in_words(by_cluster)}, so a row that lacks a value takes that of its cluster.")
    unseen, started, order = {}, {}, _drawing_order(frame, graph)
    for name in (name for name in order if name in gaps or name in below):
        column, clusters = frame[name], groupings[0] if name in by_cluster else None
        if clusters is not None:
            column = column.mask(gaps[name], column.groupby(clusters).transform("first").array)
        lacks = column.isna().to_numpy() & gaps.get(name, False)
        limits = np.where(below[name], detection_limits(graph)[name], np.inf) if name in below else np.inf
        rows = np.flatnonzero(lacks | below.get(name, False))
        found = Unseen(rows, np.broadcast_to(limits, len(frame))[rows], None if clusters is None else clusters[rows])
        sources, plain = np.arange(len(frame)), found.where(lacks[rows])
        sources[plain.rows] = plain.shared(rng.choice(np.flatnonzero(column.notna()), len(plain.rows)))
        started[name] = column.array.take(sources)
        if name in graph.order and getattr(graph[name], "trials", None):
            started[name][lacks] = 0  # Another row's successes may be more than this one's trials.
        if len(rows) and column.nunique() > 1:
            unseen[name] = found
    frame = frame.assign(**started)
    with collecting(repeat=False):  # The analysis will say all of this itself.
        sample = prepare(frame, graph, design, subset=options.subset is not None)
        table, auxiliary = _with_auxiliary(sample.table, frame, [*options.auxiliary, *unseen], design)
    successes = {name: numbers(frame[name]) for name in graph.order if getattr(graph[name], "trials", None)}
    table = table.with_columns(successes)
    for clusters in groupings[:1]:
        numeric = [name for name in graph.order if name not in unseen and len(table.variables[name].levels or ()) <= 2]
        sums = {name: np.bincount(clusters, table.columns[name]) for name in numeric if name in table.columns}
        means = {cluster_mean(name): (each / np.bincount(clusters))[clusters] for name, each in sums.items()}
        table = table.with_columns({name: each for name, each in means.items() if not np.isnan(each).any()})
    return Coded(
        graph=graph,
        design=design,
        options=options,
        frame=frame,
        sample=sample,
        table=table,
        order=order,
        auxiliary=auxiliary,
        unseen=unseen,
        groupings=groupings,
    )


def _check_imputable(frame: pd.DataFrame, gaps: Mapping[str, Mask], graph: Graph, design: Design) -> None:
    competing = graph.competing_event.name if graph.competing_event else None
    entries = (node.entry for node in graph.outcomes)
    fixed = dict.fromkeys([*graph.events, *graph.events.values(), *entries, competing], "part of a follow-up")
    fixed |= dict.fromkeys(design.cluster_columns, "the cluster")
    fixed |= dict.fromkeys(trials_columns(graph).values(), "a number of trials")
    if design.by_outcome:
        fixed[graph.outcome.name] = "what the rows were sampled by"
    for name, rows in gaps.items():
        if frame[name].isna().all():
            raise DataError(f"The column {name!r} is missing in every row, so it cannot be imputed. Remove it.")
        if name in fixed:
            raise DataError(
                f"{name!r} is missing in {in_rows(frame.index, rows)}, and cannot be imputed, being "
                f"{fixed[name]}. Remove those rows first, or give missing='drop'."
            )


def cluster_mean(name: str) -> str:
    """The column that a complete number's cluster means have in the table."""
    return f"(cluster mean of {name})"


def _drawing_order(frame: pd.DataFrame, graph: Graph) -> list[str]:
    """Parallel mediators are sorted by their values' ranks, so that neither their names nor their listing counts."""
    order = list(graph.order)
    for members in (each for each in graph.groups.values() if len(each) > 1):
        ranks = {name: categories(frame[name])[1].tobytes() for name in members}
        for place, name in zip(sorted(map(order.index, members)), sorted(ranks, key=ranks.__getitem__), strict=True):
            order[place] = name
    return list(dict.fromkeys([*order, *frame.columns]))


def _is_of_clusters(column: pd.Series, clusters: Positions) -> bool:
    known = column.groupby(clusters)
    return bool(known.nunique().max() == 1 and (known.count() - 1).clip(0).sum() >= _FEWEST_REPEATS)


def _with_leading_clusters(frame: pd.DataFrame, gaps: Mapping[str, Mask], design: Design) -> Design:
    """Of two cluster columns, the one that more of the incomplete columns belong to comes first; if tied, the outer."""

    def claim(column: str) -> tuple[int, int]:
        clusters, labels = pd.factorize(frame[column])
        owned = sum(_is_of_clusters(frame[name], clusters) for name in gaps)
        return owned, -len(labels) if owned else 0

    return design.replace(cluster=sorted(design.cluster_columns, key=claim, reverse=True))


def _groupings(frame: pd.DataFrame, design: Design) -> list[Positions]:
    """The same label in two strata is two units."""
    units = [name for name in (design.strata, design.first_cluster or design.matched) if name is not None]
    keys = [units, list(design.cluster_columns[1:])]
    return [frame.groupby(names, sort=False, observed=True).ngroup().to_numpy() for names in keys if names]


def _with_auxiliary(table: Table, frame: pd.DataFrame, names: list[str], design: Design) -> tuple[Table, list[str]]:
    """With those of these columns that it lacks, and the log of the weights, which says who was sampled."""
    columns, added = {name: frame[name] for name in names}, []
    if design.weights is not None and design.weights not in table.columns:
        columns[design.weights] = pd.Series(np.log(numbers(frame[design.weights])), name=design.weights)
    for name, column in columns.items():
        if name not in table.columns and len(categories(column)[0]) > 1:
            variable, values = code_node(Confounder(name), column, value_labels(column))
            table = table.with_columns({name: values}, [variable])
            added.append(name)
    return table, added
