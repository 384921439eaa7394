"""An incomplete table as the numbers that the chained equations work on, and back."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.notices import collecting
from causalmed.data.coding import categories, code_node, numbers
from causalmed.data.statuses import competing_column, statuses
from causalmed.data.visits import later_visits
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.options.sampling import Design
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Confounder


@dataclass(frozen=True, eq=False)
class Coded:
    frame: pd.DataFrame
    #: The predictors, with NaN for what is missing. A cumulative hazard stands under the name of each event time.
    table: Table
    clusters: Array | None

    def filled(self, imputed: dict[str, Array]) -> pd.DataFrame:
        """The user's table with these complete columns. An observed value is copied, so a column keeps its type."""
        frame = self.frame.copy()
        for name, values in imputed.items():
            original = self.table.columns[name]
            missing, rows = np.isnan(original), np.arange(len(original))
            seen, first = np.unique(original[~missing], return_index=True)
            if np.isin(values[missing], seen).all():
                rows[missing] = rows[~missing][first[np.searchsorted(seen, values[missing])]]
                frame[name] = self.frame[name].array.take(rows)
            else:
                frame[name] = values
        return frame


def coded(frame: pd.DataFrame, graph: Graph, design: Design, by: str | None) -> Coded:
    labels = frame.attrs.get("value_labels", {})
    groupings = {by, *(graph.outcome.strata or ())}
    columns = statuses(frame, graph)
    variables = {name: Variable(name) for name in columns}
    apart = ({design.cluster, graph.outcome.entry} - set(graph.order)) | {*columns, *later_visits(graph)}
    apart |= {graph.competing_event.name} if graph.competing_event else set()
    for name in (name for name in frame.columns if name not in apart):
        known = frame[name].notna().to_numpy()
        observed = frame[name][known]
        if (name not in graph.order or graph[name].role == "confounder") and observed.nunique() == 1:
            variable, values = Variable(name, categories(observed)[0]), np.zeros(len(observed))
        else:
            node = graph[name] if name in graph.order else Confounder(name)
            with collecting(repeat=False):  # The analysis will say all of this itself.
                variable, values = code_node(node, observed, labels.get(name, {}))
        keeps_values = name in graph.events or (name in graph.order and getattr(graph[name], "trials", None))
        if variable.levels is None and not keeps_values and (name in groupings or observed.nunique() == 2):
            levels, values = categories(pd.Series(values))
            variable = Variable(name, levels, variable.family, variable.labels)
        variables[name], columns[name] = variable, np.full(len(frame), np.nan)
        columns[name][known] = values

    for time, event in graph.events.items():
        entry = getattr(graph[time], "entry", None)
        start = np.zeros(len(frame)) if entry is None else numbers(frame[entry])
        if time == graph.outcome.name and graph.competing_event is not None:
            competing = competing_column(graph.competing_event)
            name = f"hazard of {competing}"
            variables[name], columns[name] = Variable(name), cumulative_hazard(columns[time], columns[competing], start)
        columns[time] = cumulative_hazard(columns[time], columns[event], start)
    clusters = None if design.cluster is None else categories(frame[design.cluster])[1]
    return Coded(frame, Table(columns, variables, np.ones(len(frame)), len(frame)), clusters)


def cumulative_hazard(time: Array, event: Array, entry: Array, risk: Array | None = None) -> Array:
    """The hazard that each row accrued while at risk: Nelson and Aalen's, or Breslow's for these relative risks."""
    times, events = np.unique(time[event > 0], return_counts=True)
    risks = np.ones(len(time)) if risk is None else risk

    def not_before(moments: Array) -> Array:
        order = np.argsort(moments)
        return np.r_[np.cumsum(risks[order][::-1])[::-1], 0][np.searchsorted(moments[order], times)]

    at_risk = np.maximum(not_before(time) - not_before(entry), events * risks.min())
    accrued = np.r_[0, np.cumsum(events / at_risk)]
    return accrued[np.searchsorted(times, time, "right")] - accrued[np.searchsorted(times, entry, "right")]
