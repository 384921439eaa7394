"""Whom the effects are averaged over, where that is not the whole sample: some of its rows, or another table."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Mask
from causalmed.core.notices import note, warn
from causalmed.core.settings import located_under, refusal
from causalmed.data.coding import numbers, with_orders
from causalmed.data.frames import offsets, trials_columns
from causalmed.data.missing_codes import with_codes_missing
from causalmed.data.sample import Sample
from causalmed.data.subsets import Subset
from causalmed.data.visits import wide_columns
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, OptionError, listing, suggest
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import rules_of

# More of another population than this, outside the sample's range of a confounder, is extrapolation.
_MOST_OUTSIDE = 0.05


def condition_of(text: str, available: Collection[str]) -> Subset:
    try:
        return Subset(text, available)
    except OptionError as error:
        raise refusal(str(error).replace("subset", "population", 1), "population") from None


def population_rows(
    table: Table, sample: Sample, graph: Graph, design: Design, options: Options, subgroup: float | None
) -> Table:
    """`table` has the sample's rows in this subgroup."""
    assert options.population is not None
    if isinstance(options.population, str):
        chosen = table.where(_members(options.population, sample.frame, graph)[table.owners])
    else:
        chosen = _other_table(options.population, table, graph, design)
        chosen = chosen if options.by is None else chosen.where(chosen.columns[options.by] == subgroup)
        _check_reach(chosen.where(chosen.weights > 0), table, graph)
    if not chosen.weights.any():
        where = "" if options.by is None else f" in one of the subgroups of {options.by!r}"
        raise refusal(f"The `population` has no rows{where}. Check it against the data.", "population")
    return chosen


def _members(text: str, frame: pd.DataFrame, graph: Graph) -> Mask:
    """A repeated node is read at its first visit, and its columns in a wide table at theirs."""
    measured = {given: name for name, given in reversed(wide_columns(graph).items()) if given not in graph}
    measured |= {node.name: graph.measurements(node.name)[0] for node in graph.declared.repeated}
    frame = frame.assign(**{given: frame[name] for given, name in measured.items() if name in frame})
    condition = condition_of(text, frame.columns)
    later = {*graph.order[graph.order.index(graph.exposure.name) + 1 :], *graph.events.values()}
    if affected := sorted(name for name in condition.variables if measured.get(name, name) in later):
        raise refusal(
            f"`population` chooses rows by {listing(affected)}, which the exposure may affect, and the graph does not "
            "identify effects among them. Choose by the confounders or by the exposure.",
            "population",
        )
    members, unknown = condition(with_orders(frame, graph))
    if unknown.any():
        raise refusal(
            f"population={text!r} cannot be decided in {unknown.sum():,} rows. Fill in their values.", "population"
        )
    return members


def population_columns(graph: Graph, design: Design, available: Collection[str]) -> dict[str, str]:
    """For each column that predictions read, its name in another population's table."""
    names = [node.name for node in graph.confounders]
    own_name = rf"(?<!\w){re.escape(graph.declared.exposure.name)}(?!\w)"
    if any(re.search(own_name, rule.text) for rule in rules_of(graph.exposure)):
        names.append(graph.exposure.name)
    names += [name for offset in offsets(graph, available).values() for name in sorted(offset.variables)]
    names += trials_columns(graph).values()
    names += [*(graph.outcome.strata or ()), *(name for name in available if name == design.weights)]
    later = {name for name in graph.order if graph[name].role not in ("confounder", "exposure")}
    wide = wide_columns(graph)
    return {name: wide.get(name, graph.declared_name(name)) for name in names if name not in later}


def _other_table(given: Mapping[str, Sequence[object]], sample: Table, graph: Graph, design: Design) -> Table:
    frame, columns = with_codes_missing(pd.DataFrame(given), graph.declared), {}
    for name, column in population_columns(graph, design, given).items():
        if column not in frame:
            raise DataError(
                f"The `population` table has no column {column!r}, which the models need. {suggest(column, given)}"
            )
        if gaps := int(frame[column].isna().sum()):
            raise DataError(f"The `population` table lacks {column!r} in {gaps:,} rows. Fill those in, or remove them.")
        with located_under("population"):
            columns[name] = _codes(frame[column], sample.variables.get(name, Variable(name)))
    weights = columns[design.weights] if design.weights in columns else np.ones(len(frame))
    if (weights < 0).any() or not weights.any():
        raise DataError(
            f"The weights {design.weights!r} of the `population` table are negative or all 0. Correct them."
        )
    weighted = f", weighted by {design.weights}" if design.weights in columns else ""
    note(
        f"The effects are averaged over the {len(frame):,} rows of another table{weighted}, which the intervals take "
        "as fixed."
    )
    nowhere = np.full(len(frame), sample.sample_size)
    return Table(columns, sample.variables, weights, sample.sample_size, nowhere, absent=sample.absent, outside=True)


def _codes(column: pd.Series, variable: Variable) -> Floats:
    if variable.levels is None:
        return numbers(column)
    positions, values = pd.factorize(column)
    return np.array([variable.encode(value, "population's value") for value in values.tolist()])[positions]


def _check_reach(population: Table, sample: Table, graph: Graph) -> None:
    """The models know only the values of the rows that they are fitted to, which are those of one subgroup."""
    wide = wide_columns(graph)
    for name in (each for each in population.columns if each in sample.columns and population.size):
        codes, seen, variable = population.columns[name], sample.columns[name], sample.variables[name]
        column = wide.get(name, graph.declared_name(name))
        if variable.levels is not None and len(unseen := np.setdiff1d(codes, seen)):
            raise refusal(
                f"The `population` table has rows with {column} = {variable.show(unseen[0])}, but the data have none "
                "in that subgroup or at that visit. Remove those rows, or merge that category with another.",
                "population",
            )
        if (outside := np.mean((codes < seen.min()) | (codes > seen.max()))) > _MOST_OUTSIDE:
            warn(
                f"In {outside:.0%} of the `population` table, {column!r} is outside its range in the data, "
                f"{seen.min():g} to {seen.max():g}, so the effects rest on extrapolation. Keep the rows within it."
            )
