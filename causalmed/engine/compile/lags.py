"""How much history the rows of a study with visits can bear."""

from collections.abc import Mapping

import numpy as np

from causalmed.engine.fits.formulas import node_formula
from causalmed.engine.fits.specification import rows_with
from causalmed.models.table import Table
from causalmed_graphs.timeline import Timeline

_ROWS_FOR_EACH_TERM = 5


def bearable_lags(graph: Timeline, table: Table, formulas: Mapping[str, str]) -> int | None:
    """The most lags for which every model has rows enough; None if the timeline can stay as it is."""
    if graph.lags is not None:
        return None
    modelled = [node.name for node in (*graph.post_confounders, *graph.mediators, *graph.outcomes)]
    room = {name: _information(table, name) / _ROWS_FOR_EACH_TERM for name in modelled if name not in graph.events}

    def bears(timeline: Timeline) -> bool:
        sizes = ((name, len(node_formula(timeline, name, formulas).terms)) for name in reversed(room))
        return all(size <= room[name] for name, size in sizes)

    if len(graph.visits) < 3 or bears(graph):
        return None
    lags = 1
    while lags < len(graph.visits) - 2 and bears(graph.with_lags(lags + 1)):
        lags += 1
    return lags


def _information(table: Table, name: str) -> int:
    """The rows that have a node; for categories, those outside its commonest one."""
    values = rows_with(table, [name]).columns[name]
    if table.variables[name].levels is None:
        return len(values)
    return len(values) - int(np.bincount(values.astype(np.intp)).max())
