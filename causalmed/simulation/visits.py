"""A scenario's repeated nodes: what an equation reads of the history, and the table that the visits are written to."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.engine.fits.formulas import written
from causalmed.models.formulas.history import History, histories, readings_in, with_quoted_readings
from causalmed.models.formulas.terms import Factor, Formula
from causalmed.models.table import Table
from causalmed.simulation.equations import MEAN_OF
from causalmed_graphs.errors import OptionError
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline


def unrolled(graph: Graph) -> Graph:
    return Timeline(graph) if graph.repeated else graph


def in_readings(
    graph: Timeline, name: str, described: Iterable[object], table: Table
) -> tuple[Formula, Table, list[History]]:
    """A measurement's formula in terms such as lag(m), the table with a column for each, and what they are made of.

    The terms are the node's `formula`, or else those that were `described`.
    """
    text = getattr(graph.when[name].node, "formula", None) if name in graph.when else None
    text = text or " + ".join(["1", *filter(None, (_term(str(key), graph) for key in described))])
    readings, declared, read = readings_in(text, graph), graph.declared_name(name), [History()]
    if name in graph.when:
        for reading, names in histories(graph, graph.measurements(declared)[-1], readings)[-1].sources.items():
            if not names:
                raise OptionError(f"{reading} does not come before {declared!r} at any visit. Remove it.")
        read = histories(graph, name, readings)
    values = {key: np.broadcast_to(each, table.size) for key, each in read[-1].values(table.columns).items()}
    table = table.with_columns(values, read[-1].variables(table.variables))
    text = with_quoted_readings(text, graph)
    return written(text, f"The description of {declared!r}", list(table.columns), graph), table, read


def _term(coefficient: str, graph: Timeline) -> str:
    """The term that a coefficient such as "mid: site[north]:lag(m)" belongs to; nothing if it is no slope."""
    term = re.sub(r"\[[^]]*]", "", coefficient.rpartition(": ")[2])
    if term == "Intercept" or term.startswith(("(", MEAN_OF)):
        return ""
    return ":".join(
        str(Factor(part)) if part in graph.declared or part in graph.dag else part for part in term.split(":")
    )


def column_of(name: str, graph: Graph) -> str:
    """The column of the study's own table that holds a measurement."""
    declared = graph.declared_name(name)
    columns = getattr(graph.declared[declared], "columns", None) if declared in graph.declared else None
    return str(columns[graph.measurements(declared).index(name)]) if columns else declared


def as_declared(subjects: pd.DataFrame, graph: Graph, follow_up: Floats | None) -> pd.DataFrame:
    """From a column for each measurement to the study's own wide or long table, with none after follow-up ended."""
    if not isinstance(graph, Timeline):
        return subjects
    end = np.full(len(subjects), np.inf) if follow_up is None else follow_up
    for name, (node, time) in graph.when.items():
        if node.visits and time > graph.visits[0]:
            subjects[name] = subjects[name].where(end > time)
    long = {name: each for name, each in graph.when.items() if each.node.subject}
    subjects = subjects.rename(columns={name: column_of(name, graph) for name in graph.when if name not in long})
    if not long:
        return subjects
    node = next(iter(long.values())).node
    visits: list[pd.DataFrame] = []
    for now in sorted({time for _, time in long.values()}):
        values = {each.node.name: subjects[name] for name, each in long.items() if each.time == now}
        rows = subjects.drop(columns=list(long)).assign(**values)
        rows[str(node.subject)], rows[str(node.time)] = subjects.index + 1, now
        visits.append(rows[end > now] if visits else rows)
    return pd.concat(visits).sort_index(kind="stable").reset_index(drop=True)
