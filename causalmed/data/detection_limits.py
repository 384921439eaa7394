"""Measurements that were too small to detect, and are known only to be at or under a limit."""

import numpy as np
import pandas as pd

from causalmed.core.arrays import Mask
from causalmed.data.coding import numbers
from causalmed.data.frames import in_rows, where_known
from causalmed.models.families.catalogue import family_of
from causalmed_graphs.errors import DataError, GraphError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node


def detection_limits(graph: Graph) -> dict[str, float]:
    """The limit of each node that has one."""
    return {node.name: float(node.detection_limit) for node in graph.measured if node.detection_limit is not None}


def columns_with_limits(graph: Graph) -> list[str]:
    """The columns of the user's table in which text such as "<0.5" may stand."""
    nodes = (node for node in graph.declared.measured if node.detection_limit is not None)
    return [column for node in nodes for column in node.columns or [node.name]]


def at_their_limits(frame: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """The table with its limit in place of whatever stood for an undetected value: 0, half the limit, or "<0.5"."""
    raised = {}
    for name, limit in detection_limits(graph).items():
        _check_is_measurement(graph[name])
        column = frame[name]
        if not pd.api.types.is_numeric_dtype(column):
            column = column.astype(object).mask(_written_as_undetected(column, limit), limit)
        values = where_known(numbers, column)
        if len(np.unique(values[values > limit])) < 3:
            raise DataError(
                f"{name!r} has hardly any values above its detection_limit, {limit:g}. Give the limit in the units of "
                "that column, and on its scale: the log of the limit for a column of logs."
            )
        raised[name] = np.maximum(values, limit)
    return frame.assign(**raised) if raised else frame


def undetected(frame: pd.DataFrame, graph: Graph) -> dict[str, Mask]:
    """For each node that has any, which rows are at its limit."""
    found = {name: (frame[name] <= limit).to_numpy() for name, limit in detection_limits(graph).items()}
    return {name: rows for name, rows in found.items() if rows.any()}


def _written_as_undetected(column: pd.Series, limit: float) -> Mask:
    """Which rows hold text such as "<0.5" or "< LOD"."""
    bound = column.astype(str).str.extract(r"^\s*(?:<=?|≤)\s*(.*)$", expand=False)
    if (higher := pd.to_numeric(bound, errors="coerce") > limit).any():
        raise DataError(
            f"{column.name!r} is written as under {bound[higher.to_numpy()].iloc[0]} in "
            f"{in_rows(column.index, higher)}, but its detection_limit is {limit:g}. Give the highest of the limits."
        )
    return bound.notna().to_numpy()


def _check_is_measurement(node: Node) -> None:
    name, family = node.name, family_of(node)
    fields = [key for key in ("event", "levels", "categorical", "zero", "trials") if getattr(node, key, None)]
    if getattr(node, "visits", None):
        raise GraphError(
            f"This approach takes the visits of {name!r} as they were recorded, so it cannot honour its "
            "`detection_limit`. Give approach='gformula'."
        )
    if fields or (family is not None and family.kind != "continuous"):
        cause = f"`{fields[0]}`" if fields else f"the family {family}"
        raise GraphError(
            f"A `detection_limit` is for a continuous measurement, such as a 'linear' or 'lognormal' one, but {name!r} "
            f"has {cause}. Remove one of them."
        )
