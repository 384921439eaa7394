"""A scenario's repeated nodes: what an equation reads of the history, and the table that the visits are written to."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.engine.fits.formulas import written
from causalmed.models.formulas.history import readings_in, with_readings
from causalmed.models.formulas.terms import Factor, Formula
from causalmed.models.table import Table
from causalmed.simulation.equations import MEAN_OF
from causalmed.simulation.rows import History
from causalmed_graphs.errors import OptionError
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline


def unrolled(graph: Graph) -> Graph:
    return Timeline(graph) if graph.repeated else graph


def in_readings(
    graph: Timeline, name: str, described: Iterable[object], table: Table
) -> tuple[Formula, Table, tuple[History, ...]]:
    """A measurement's formula in terms such as lag(m), the table with a column for each, and what they are made of.

    The terms are the node's `formula`, or else those that were `described`.
    """
    text = getattr(graph.when[name].node, "formula", None) if name in graph.when else None
    text = text or " + ".join(["1", *filter(None, (_term(str(key), graph) for key in described))])
    histories = histories_of(graph, name, text)
    variables = [
        replace(table.variables[names[0]], name=str(reading))
        for reading, names in histories[-1].sources.items()
        if reading.function in ("", "lag") and names
    ]
    table = table.with_columns(histories[-1].values(table.columns, table.size), variables)
    text = with_readings(text, graph, lambda reading: f"`{reading}`")
    formula = written(text, f"The description of {graph.declared_name(name)!r}", list(table.columns), graph)
    return formula, table, histories


def histories_of(graph: Timeline, name: str, text: str) -> tuple[History, ...]:
    """What a formula reads of the repeated nodes. A time to an event reads them anew from each visit on."""
    repeated = {node.name for node in graph.declared.repeated}
    readings = [each for each in readings_in(text, graph) if each.node in repeated]
    if name not in graph.when:
        return (History(0, {}),)
    last = graph.measurements(graph.declared_name(name))[-1]
    for reading in readings:
        if not reading.measurements(graph, graph.before(last), graph.when[last].time):
            raise OptionError(f"{reading} does not come before {graph.declared_name(name)!r} at any visit. Remove it.")

    def history(now: float) -> History:
        so_far = [each for each in graph.before(name) if graph.when[each].time <= now]
        return History(now, {reading: reading.measurements(graph, so_far, now) for reading in readings})

    return tuple(map(history, graph.visits if name in graph.events else [graph.when[name].time]))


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
