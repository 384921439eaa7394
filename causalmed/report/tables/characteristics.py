"""The lines of Table 1: each node of a study as numbers, with gaps where its values are missing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.notices import collecting
from causalmed.data.coding import categories, code_node, no_and_yes
from causalmed.data.sample import events
from causalmed.data.statuses import competing_column, statuses
from causalmed.data.visits import visit_columns
from causalmed.display.numbers import level
from causalmed.display.words import capital
from causalmed.models.families.catalogue import family_of
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.report.text.variables import event, with_unit
from causalmed_graphs.errors import DataError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import CompetingEvent, Confounder, Mediator, Node, Outcome
from causalmed_graphs.timeline import Timeline

_MOST_VISITS = 4


@dataclass(frozen=True, eq=False)
class Characteristic:
    name: str
    #: Empty unless the variable has a line for each of its levels.
    level: str
    label: str
    statistic: Literal["count", "mean", "median", "share"]
    #: For a share, 1 where the row has it.
    values: Array


def coded(node: Node, frame: pd.DataFrame, column: str) -> tuple[Variable, Array]:
    """A column as an analysis codes it, with NaN where it is missing. It needs no family, and may be constant."""
    known = frame[column].notna().to_numpy(dtype=bool)
    observed, values = frame[column][known].rename(node.name), np.full(len(frame), np.nan)
    if observed.nunique() < 2:
        values[known] = 0
        return Variable(node.name, categories(observed)[0]), values
    if family_of(node) is None and not isinstance(node, Confounder) and observed.nunique() > 2:
        node = Confounder(node.name, levels=getattr(node, "levels", None))
    with collecting(repeat=False):  # Its remarks are about the models.
        variable, values[known] = code_node(node, observed, frame.attrs.get("value_labels", {}).get(node.name, {}))
    return variable, values


def has_outcome(graph: Graph, frame: pd.DataFrame) -> Array:
    """1 for a case and 0 for a control."""
    name = graph.outcome.name
    variable, values = coded(graph.outcome, frame, name)
    with collecting(repeat=False):
        cases = events(graph, Table({name: values}, {name: variable}, np.ones(len(frame)), len(frame)))
    if cases is None:
        raise DataError(f"A case-control design needs a binary outcome, which {name!r} is not. Check the design.")
    return np.where(np.isnan(values), np.nan, cases)


def described_nodes(graph: Graph) -> list[str]:
    """Of a node with many visits, only the first and the last."""
    between = {name for node in graph.declared.repeated for name in graph.measurements(node.name)[1:-1]}
    is_long = isinstance(graph, Timeline) and len(graph.visits) > _MOST_VISITS
    return [name for name in graph.order if not (is_long and name in between)]


def characteristics(graph: Graph, frame: pd.DataFrame) -> Iterator[Characteristic]:
    """In causal order."""
    happened = _statuses(graph, frame)
    for node in map(graph.__getitem__, described_nodes(graph)):
        label = f"{node.title} ({node.unit})" if node.unit else node.title
        if isinstance(node, CompetingEvent):
            label = node.label or "Competing event"
            yield Characteristic(competing_column(node), "", label, "share", happened[competing_column(node)])
        elif isinstance(node, Mediator | Outcome) and node.event is not None:
            name = event(node).removeprefix("the ")
            yield Characteristic(node.event, "", capital(name), "share", happened[node.event])
            time = "Follow-up" if isinstance(node, Outcome) else f"Time to {event(node)} or censoring"
            unit = node.unit or graph.outcome.unit or node.name
            yield Characteristic(node.name, "", f"{time} ({unit})", "median", coded(node, frame, node.name)[1])
        elif isinstance(node, Mediator) and node.visits:
            for visit, column in zip(node.visits, visit_columns(node, graph), strict=True):
                when = with_unit(level(visit), graph.outcome.unit)
                yield from _lines(node, frame, column, label, f" at {when}")
        elif isinstance(graph, Timeline) and (declared := graph.when[node.name].node).visits:
            label = f"{declared.title} ({node.unit})" if node.unit else declared.title
            yield from _lines(node, frame, node.name, label, f" at time {level(graph.when[node.name].time)}")
        else:
            yield from _lines(node, frame, node.name, label)


def _statuses(graph: Graph, frame: pd.DataFrame) -> dict[str, Array]:
    columns = [*graph.events.values(), *([graph.competing_event.name] if graph.competing_event else [])]
    known = frame[list(dict.fromkeys(columns))].notna().all(axis="columns").to_numpy(dtype=bool)
    with collecting(repeat=False):
        found = statuses(frame[known], graph) if columns else {}
    filled = {name: np.full(len(frame), np.nan) for name in found}
    for name, values in found.items():
        filled[name][known] = values
    return filled


def _lines(node: Node, frame: pd.DataFrame, column: str, name: str, when: str = "") -> Iterator[Characteristic]:
    variable, values = coded(node, frame, column)
    label, known = name + when, ~np.isnan(values)
    distinct = pd.unique(values[known])
    if variable.levels is None and len(distinct) > 2:
        is_skewed = variable.family is not None and variable.family.skewed
        yield Characteristic(column, "", label, "median" if is_skewed else "mean", values)
        return
    codes = sorted(distinct.tolist())
    levels = tuple(variable.show(code) for code in codes)
    shares = [np.where(known, values == code, np.nan) for code in codes]
    if not codes:
        yield Characteristic(column, "", label, "mean", values)
    elif pair := no_and_yes(levels):
        # A name or a label, such as Sex, need not say what its 1 stands for.
        yield Characteristic(column, "", f"{name} = {level(levels[pair[1]])}{when}", "share", shares[pair[1]])
    else:
        for value, share in zip(levels, shares, strict=True):
            yield Characteristic(column, level(value), label, "share", share)
