"""What cannot be imputed, or only by extrapolation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.notices import warn
from causalmed.data.frames import in_rows
from causalmed.missing.column_model import ColumnModel
from causalmed.missing.columns import Coded
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph

_FEWEST_KNOWN, _MOST_PARAMETERS = 10, 2000


def check_imputable(frame: pd.DataFrame, gaps: Mapping[str, Array], graph: Graph, design: Design) -> None:
    competing = graph.competing_event.name if graph.competing_event else None
    entries = (node.entry for node in graph.outcomes)
    fixed = dict.fromkeys([*graph.events, *graph.events.values(), *entries, competing], "part of a follow-up")
    fixed |= dict.fromkeys(design.cluster_columns, "the cluster")
    fixed |= {trials: "a number of trials" for node in graph.nodes if (trials := getattr(node, "trials", None))}
    if design.case_control:
        fixed[graph.outcome.name] = "what the rows were sampled by"
    for name, rows in gaps.items():
        if frame[name].isna().all():
            raise DataError(f"The column {name!r} is missing in every row, so it cannot be imputed. Remove it.")
        if name in fixed:
            raise DataError(
                f"{name!r} is missing in {in_rows(frame.index, rows)}, and cannot be imputed, being "
                f"{fixed[name]}. Remove those rows first, or give missing='drop'."
            )


def check_enough_is_known(model: ColumnModel, data: Coded) -> None:
    """Refuse a model that the known values of its column cannot bear, and warn of categories that have none."""
    name, table = model.name, data.table
    known = _known(name, data)
    rows, coefficients = np.sum(known & model.covers(table.columns)), model.width * len(model.spec.formulas)
    if rows < max(model.width + 3, _FEWEST_KNOWN) or coefficients > _MOST_PARAMETERS:
        raise DataError(
            f"{name!r} cannot be imputed: it is known in {rows:,} rows, and its model would have "
            f"{coefficients:,} coefficients. Use fewer columns or categories, or missing='drop'."
        )
    for other, variable in table.variables.items():
        if other in model.holds and (variable.levels or len(pd.unique(table.columns[other])) == 2):
            column, seen = table.columns[other], _known(other, data)
            if len(never := np.setdiff1d(column[seen & ~np.isnan(table.columns[name])], column[seen & known])):
                warn(
                    f"{name!r} is never known where {other!r} is {listing(map(variable.show, never), 'or')}, "
                    "so the data say nothing of its values there. Merge categories, or leave those rows out."
                )


def _known(name: str, data: Coded) -> Array:
    known = ~np.isnan(data.table.columns[name])
    if name in data.unseen:
        known[data.unseen[name].rows] = False
    return known
