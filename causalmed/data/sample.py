"""A complete table, checked against a study and coded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.data.coding import categories, code_node, no_and_yes, numbers
from causalmed.data.families import family_columns, threshold_codes
from causalmed.data.frames import in_rows, offsets
from causalmed.data.items import check_reliabilities, latent_nodes, scale_of
from causalmed.data.replicate_weights import ReplicateWeights, replicate_weights_of
from causalmed.data.statuses import mediator_times, statuses
from causalmed.data.strata import Strata, nested_units, strata_of
from causalmed.data.visits import visit_columns
from causalmed.models.factors import Scale
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import family_named, family_of
from causalmed.models.formulas.terms import Factor
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import CompetingEvent, Confounder, MeasuredNode, Node
from causalmed_graphs.timeline import measurement_names


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that are analysed, and how they were sampled."""

    frame: pd.DataFrame
    """The rows in the user's own values, with the design's columns."""
    table: Table
    """The same rows coded as numbers, with their weights."""
    offsets: dict[str, Factor]
    """The offset of each node that has one."""
    clusters: Array | None
    """Each row's cluster, primary sampling unit or matched set, numbered from 0."""
    cases: Array | None
    """In a case-control study, which rows are cases."""
    strata: Strata | None = None
    """A stratified design's strata and units, with the units that hold none of these rows."""
    replicates: ReplicateWeights | None = None
    """The design's replicate weights."""
    latent: Mapping[str, Scale] = field(default_factory=dict)
    """How each latent node is measured, in causal order. Its column in the table is its score, which has error."""

    @property
    def from_moments(self) -> bool:
        """Whether the rows only stand in for a matrix of moments."""
        return "moments" in self.frame.attrs


def prepare(frame: pd.DataFrame, graph: Graph, design: Design, *, subset: bool = False) -> Sample:
    """Check and code a table.

    Args:
        frame: One of the complete tables that `complete_tables` gives, which has checked the design's columns.
        graph: The study's graph.
        design: The study's design.
        subset: Whether the rows are a subset, in which a confounder may be constant.

    Returns:
        The sample.
    """
    labels = frame.attrs.get("value_labels", {})
    variables: dict[str, Variable] = {}
    columns: dict[str, Array] = {}
    latent = latent_nodes(graph)
    for name in graph.order:
        node = graph[name]
        if isinstance(node, CompetingEvent):
            variables[name] = Variable(name, (0, 1), family_of(node) or family_named("logistic"))
        elif node in latent:
            variables[name] = Variable(name, None, _normal_family(node))
        elif "moments" in frame.attrs:
            variables[name], columns[name] = Variable(name, None, _normal_family(node)), numbers(frame[name])
        elif repeated := next(
            (each for each in graph.declared.repeated if each.name == graph.declared_name(name)), None
        ):
            if name not in variables:
                coded = _code_visits(repeated, graph, frame)
                variables |= {each: variable for each, (variable, _) in coded.items() if each in graph}
                columns |= {each: codes for each, (_, codes) in coded.items()}
                columns.setdefault(measurement_names(repeated)[0], columns[name])
        elif subset and isinstance(node, Confounder) and frame[name].nunique() == 1:
            note(f"{name} is {frame[name].iloc[0]} throughout the subset, so it has no term in the models.")
            variables[name] = Variable(name, categories(frame[name])[0], None, labels.get(name, {}))
            columns[name] = np.zeros(len(frame))
        else:
            variables[name], (columns[name],) = _code_seen(node, frame, [name])
    columns |= family_columns(frame, graph, variables, columns)
    columns |= _statuses_seen(frame, graph)
    columns |= mediator_times(graph, columns, frame.index)
    for name in {name for node in graph.outcomes for name in node.strata or ()} - columns.keys():
        levels, codes = categories(frame[name])
        variables[name], columns[name] = Variable(name, levels), codes.astype(float)
    node_offsets = offsets(graph, frame.columns)
    numeric = {name for offset in node_offsets.values() for name in offset.variables}
    numeric |= {node.entry for node in graph.outcomes if node.entry}
    columns |= {name: numbers(frame[name]) for name in numeric - columns.keys()}
    _check_entry(graph, columns, frame.index)

    variables = {name: variables[name] for name in (*graph.order, *variables)}
    absent = _absent_levels(graph, variables, columns)
    table = Table({}, variables, _weights(frame, design), len(frame), absent=absent).with_columns(columns)
    cases = _cases(graph, table, design) if design.by_outcome else None
    if cases is not None and (prevalence := design.prevalence) is not None:
        share = np.average(cases, weights=table.weights)
        factor = np.where(cases, prevalence / share, (1 - prevalence) / (1 - share))
        table = replace(table, weights=table.weights * factor)
    scales = {node.name: scale_of(node, frame, table.weights) for node in latent}
    scored = [replace(variables[name], latent_sd=scale.sd) for name, scale in scales.items()]
    table = table.with_columns({name: scale.fitted.values[0] for name, scale in scales.items()}, scored)
    check_reliabilities(table, scales, graph.order)
    strata = strata_of(frame, design) if design.stratified else None
    replicates = None if design.replicates is None else replicate_weights_of(frame, design)
    return Sample(frame, table, node_offsets, _clusters(frame, design), cases, strata, replicates, scales)


def rows_of_any(samples: Sequence[Sample], design: Design) -> Sample:
    """The rows that are in any of these samples, with their place in the design and none of their nodes."""
    first = samples[0]
    if all(each.frame.index.equals(first.frame.index) for each in samples):
        return first
    frame = pd.concat([each.frame for each in samples], join="inner")
    kept = ~frame.index.duplicated()
    frame, weights = frame[kept], np.concatenate([each.table.weights for each in samples])[kept]
    cases = None if first.cases is None else np.concatenate([np.asarray(each.cases) for each in samples])[kept]
    strata = strata_of(frame, design) if design.stratified else None
    replicates = None if design.replicates is None else replicate_weights_of(frame, design)
    return Sample(frame, Table({}, {}, weights, len(frame)), {}, _clusters(frame, design), cases, strata, replicates)


def _code_seen(node: Node, frame: pd.DataFrame, names: Sequence[str]) -> tuple[Variable, Array]:
    """One coding for all of these columns, (columns, rows), with NaN where there is no value."""
    labels = frame.attrs.get("value_labels", {}).get(names[0], {})
    if len(names) == 1 and not frame[names[0]].hasnans:
        variable, complete = code_node(node, frame[names[0]], labels)
        return variable, complete[None]
    seen = frame[list(names)].notna().to_numpy().T
    stacked = pd.concat([frame[name].dropna() for name, rows in zip(names, seen, strict=True) if rows.any()])
    codes = np.full(seen.shape, np.nan)
    variable, codes[seen] = code_node(node, stacked.rename(node.name), labels)
    return variable, codes


def _normal_family(node: Node) -> Family | None:
    return None if isinstance(node, Confounder) else family_named("linear")


def _code_visits(node: MeasuredNode, graph: Graph, frame: pd.DataFrame) -> dict[str, tuple[Variable, Array]]:
    """The last visit is the one that has the node's role, if the first is a part of the baseline."""
    last, names = graph[graph.measurements(node.name)[-1]], visit_columns(node, graph)
    variable, codes = _code_seen(last.replace(name=node.name), frame, names)
    for name, values in zip(names, codes, strict=True):
        if name in graph and np.isnan(values).all():
            raise DataError(f"Nobody has a value of {name!r}. Remove that visit, or check the units of `visits`.")
    return {name: (replace(variable, name=name), values) for name, values in zip(names, codes, strict=True)}


def _absent_levels(
    graph: Graph, variables: Mapping[str, Variable], columns: Mapping[str, Array]
) -> dict[str, set[int]]:
    """The categories of a repeated node that nobody has at some visit."""
    names = [name for name in graph.order if graph.declared_name(name) != name and variables[name].levels]
    return {
        name: set(range(len(variables[name].levels or ()))) - set(np.unique(columns[name]).tolist()) for name in names
    }


def _statuses_seen(frame: pd.DataFrame, graph: Graph) -> dict[str, Array]:
    """With NaN for those who left before their follow-up began."""
    seen = frame[list(dict.fromkeys(graph.events.values()))].notna().all(axis="columns").to_numpy()
    if seen.all():
        return statuses(frame, graph)
    found = statuses(frame[seen], graph)
    filled = {name: np.full(len(frame), np.nan) for name in found}
    for name, values in found.items():
        filled[name][seen] = values
    return filled


def counted_levels(graph: Graph, table: Table) -> list[float | None]:
    """The codes of the outcome's categories whose probability is asked for."""
    variable, level = table.variables[graph.outcome.name], graph.outcome.level
    if graph.outcome.at_least is not None:
        return threshold_codes(graph.outcome, variable)
    if variable.levels is None:
        if level is not None:
            raise DataError(
                f"The outcome {variable.name!r} has level={level!r}, but its family {variable.family} has no "
                "categories. Remove `level`, or change the family."
            )
        return [None]
    if level is not None:
        return [variable.encode(each, "outcome level") for each in (level if isinstance(level, tuple) else [level])]
    if len(variable.levels) > 2:
        return [float(code) for code in range(len(variable.levels))]
    if no_and_yes(variable.levels) is None:
        if graph.outcome.levels is None and set(variable.labels) != {0, 1}:
            raise DataError(
                f"The outcome {variable.name!r} is {listing(variable.levels, 'or')}. "
                f"Say which one counts as the event, as in level={variable.levels[1]!r}."
            )
        note(f"The event was taken to be {variable.name} = {variable.levels[1]}.")
    return [1.0]


def events(graph: Graph, table: Table) -> Array | None:
    """Which rows have the event, for an outcome that is one."""
    if graph.outcome.event is not None:
        return table.columns[graph.outcome.event] > 0
    family = table.variables[graph.outcome.name].family
    if family is None or family.kind != "binary":
        return None
    return table.columns[graph.outcome.name] == counted_levels(graph, table)[-1]


def _cases(graph: Graph, table: Table, design: Design) -> Array:
    if graph.outcome.event is not None or (cases := events(graph, table)) is None:
        raise refusal(
            f"A case-control design needs a binary outcome, which {graph.outcome.name!r} is not. "
            "Give the inverse of each row's chance of being sampled as the design's `weights` instead.",
            *("design", "case_control" if design.matched is None else "matched"),
        )
    return cases


def _check_entry(graph: Graph, columns: dict[str, Array], index: pd.Index) -> None:
    for outcome, entry in {node.name: node.entry for node in graph.outcomes if node.entry}.items():
        faulty = (columns[entry] < 0) | (columns[entry] >= columns[outcome])
        if faulty.any():
            raise DataError(
                f"The entry time {entry!r} must be at least 0 and before {outcome!r}, but is not in "
                f"{in_rows(index, faulty)}. Correct or remove them."
            )


def _weights(frame: pd.DataFrame, design: Design) -> Array:
    if design.weights is None:
        return np.ones(len(frame))
    weights = numbers(frame[design.weights])
    return weights / weights.mean()


def _clusters(frame: pd.DataFrame, design: Design) -> Array | None:
    name = design.first_cluster or design.matched
    if name is None:
        return None
    clusters = nested_units(frame, design, name)
    if not clusters.any():
        what = "cluster column" if design.matched is None else "column of matched sets"
        raise DataError(f"The {what} {name!r} has one value in the rows that are analysed. Remove it from the design.")
    return clusters
