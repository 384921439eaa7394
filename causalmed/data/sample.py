"""A complete table, checked against a study and coded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.data.clusters import Clusters, clusters_of
from causalmed.data.coding import categories, code_node, no_and_yes, numbers
from causalmed.data.frames import in_rows, offsets
from causalmed.data.items import check_reliabilities, latent_nodes, scale_of
from causalmed.data.labels import value_labels
from causalmed.data.replicate_weights import ReplicateWeights, replicate_weights_of
from causalmed.data.statuses import mediator_times, statuses
from causalmed.data.strata import Strata, strata_of
from causalmed.data.visits import visit_columns
from causalmed.models.factors import Scale
from causalmed.models.families.catalogue import family_named, family_of
from causalmed.models.formulas.terms import Factor
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import CompetingEvent, Confounder, MeasuredNode, Node, Outcome, each_of
from causalmed_graphs.timeline import measurement_names


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that are analysed, and how they were sampled."""

    frame: pd.DataFrame
    """The rows in the user's own values, with the design's columns."""
    table: Table
    """The same rows coded as numbers, with their weights."""
    design: Design
    groupings: Sequence[Clusters]
    """The clusters or primary sampling units of each cluster column, or the matched sets."""
    cases: Mask | None = None
    """In a case-control study, which rows are cases."""
    strata: Strata | None = None
    """A stratified design's strata and units, with the units that hold none of these rows."""
    replicates: ReplicateWeights | None = None
    """The design's replicate weights."""
    offsets: Mapping[str, Factor] = field(default_factory=dict)
    """The offset of each node that has one."""
    latent: Mapping[str, Scale] = field(default_factory=dict)
    """How each latent node is measured, in causal order. Its column in the table is its score, which has error."""

    @property
    def clusters(self) -> Positions | None:
        """Each row's cluster in the first grouping."""
        return self.groupings[0].codes if self.groupings else None

    @property
    def from_moments(self) -> bool:
        """Whether the rows only stand in for a matrix of moments."""
        return "moments" in self.frame.attrs


def prepare(frame: pd.DataFrame, graph: Graph, design: Design, *, subset: bool = False) -> Sample:
    """Check and code one of the tables that `complete_tables` gives. In a `subset` a confounder may be constant."""
    variables, columns = _coded_nodes(frame, graph, subset=subset)
    for name, variable in variables.items():
        if variable.family is not None and "zero" in variable.family.submodels:
            _check_zeros(variable, columns[name])
        if (trials := getattr(graph[name], "trials", None)) is not None:
            columns |= _with_trials(name, trials, frame, variables, columns[name])
    columns |= statuses(frame, graph)
    columns |= mediator_times(graph, columns, frame.index)
    for name in sorted({name for node in graph.outcomes for name in node.strata or ()} - columns.keys()):
        levels, codes = categories(frame[name])
        variables[name], columns[name] = Variable(name, levels), codes.astype(float)
    node_offsets = offsets(graph, frame.columns)
    numeric = {name for offset in node_offsets.values() for name in offset.variables}
    numeric |= {node.entry for node in graph.outcomes if node.entry}
    columns |= {name: numbers(frame[name]) for name in sorted(numeric - columns.keys())}
    _check_entry(graph, columns, frame.index)

    variables = {name: variables[name] for name in (*graph.order, *variables)}
    absent = {}  # The categories of a repeated node that nobody has at some visit.
    for name in graph.order:
        if graph.declared_name(name) != name and (known := variables[name].levels):
            absent[name] = set(range(len(known))) - set(np.unique(columns[name]).tolist())
    weights = np.ones(len(frame)) if design.weights is None else numbers(frame[design.weights])
    table = Table({}, variables, weights / weights.mean(), len(frame), absent=absent).with_columns(columns)
    cases = _cases(graph, table, design) if design.by_outcome else None
    if cases is not None and (prevalence := design.prevalence) is not None:
        table = replace(table, weights=at_prevalence(table.weights, 1.0 * cases, prevalence))
    scales = {node.name: scale_of(node, frame, table.weights) for node in latent_nodes(graph)}
    scored = [replace(variables[name], latent_sd=scale.sd) for name, scale in scales.items()]
    table = table.with_columns({name: scale.fitted.values[0] for name, scale in scales.items()}, scored)
    check_reliabilities(table, scales, graph.order)
    return replace(_in_design(frame, table, design, cases), offsets=node_offsets, latent=scales)


def at_prevalence(weights: Floats, cases: Floats, prevalence: float) -> Floats:
    """The weights under which this share of the rows are cases. `cases` is 1, 0, or NaN where it is not known."""
    share = np.average(cases == 1, weights=weights * ~np.isnan(cases))
    return weights * np.where(cases == 1, prevalence / share, (1 - prevalence) / (1 - share))


def rows_of_any(samples: Sequence[Sample]) -> Sample:
    """The rows that are in any of these samples, with their place in the design and none of their nodes."""
    first = samples[0]
    if all(each.frame.index.equals(first.frame.index) for each in samples):
        return first
    frame = pd.concat([each.frame for each in samples], join="inner")
    kept = ~frame.index.duplicated()
    frame, weights = frame[kept], np.concatenate([each.table.weights for each in samples])[kept]
    cases = None if first.cases is None else np.concatenate([np.asarray(each.cases) for each in samples])[kept]
    return _in_design(frame, Table({}, {}, weights, len(frame)), first.design, cases)


def _in_design(frame: pd.DataFrame, table: Table, design: Design, cases: Mask | None) -> Sample:
    strata = strata_of(frame, design) if design.stratified else None
    replicates = None if design.replicates is None else replicate_weights_of(frame, design)
    return Sample(frame, table, design, clusters_of(frame, design), cases, strata, replicates)


def _coded_nodes(frame: pd.DataFrame, graph: Graph, *, subset: bool) -> tuple[dict[str, Variable], dict[str, Floats]]:
    """Every node's variable, and its codes unless it is latent or a competing event."""
    variables: dict[str, Variable] = {}
    columns: dict[str, Floats] = {}
    latent, repeated = latent_nodes(graph), {node.name: node for node in graph.declared.repeated}
    for name in graph.order:
        node = graph[name]
        if isinstance(node, CompetingEvent):
            variables[name] = Variable(name, (0, 1), family_of(node) or family_named("logistic"))
        elif node in latent or "moments" in frame.attrs:
            variables[name] = Variable(name, None, None if isinstance(node, Confounder) else family_named("linear"))
            if node not in latent:
                columns[name] = numbers(frame[name])
        elif declared := repeated.get(graph.declared_name(name)):
            if name not in variables:
                variable, visits = _code_visits(declared, graph, frame)
                variables |= {each: replace(variable, name=each) for each in visits if each in graph}
                columns |= visits
                columns.setdefault(measurement_names(declared)[0], columns[name])
        elif subset and isinstance(node, Confounder) and frame[name].nunique() == 1:
            note(f"{name} is {frame[name].iloc[0]} throughout the subset, so it has no term in the models.")
            variables[name] = Variable(name, categories(frame[name])[0], None, value_labels(frame[name]))
            columns[name] = np.zeros(len(frame))
        else:
            variables[name], (columns[name],) = _code_seen(node, frame, [name])
    return variables, columns


def _code_seen(node: Node, frame: pd.DataFrame, names: Sequence[str]) -> tuple[Variable, Floats]:
    """One coding for all of these columns, (columns, rows), with NaN where there is no value."""
    labels = value_labels(frame[names[0]])
    if len(names) == 1 and not frame[names[0]].hasnans:
        variable, complete = code_node(node, frame[names[0]], labels)
        return variable, complete[None]
    seen = frame[list(names)].notna().to_numpy().T
    stacked = pd.concat([frame[name].dropna() for name, rows in zip(names, seen, strict=True) if rows.any()])
    codes = np.full(seen.shape, np.nan)
    variable, codes[seen] = code_node(node, stacked.rename(node.name), labels)
    return variable, codes


def _code_visits(node: MeasuredNode, graph: Graph, frame: pd.DataFrame) -> tuple[Variable, dict[str, Floats]]:
    """The last visit is the one that has the node's role, if the first is a part of the baseline."""
    last, names = graph[graph.measurements(node.name)[-1]], visit_columns(node, graph)
    variable, codes = _code_seen(last.replace(name=node.name), frame, names)
    for name, values in zip(names, codes, strict=True):
        if name in graph and np.isnan(values).all():
            raise DataError(f"Nobody has a value of {name!r}. Remove that visit, or check the units of `visits`.")
    return variable, dict(zip(names, codes, strict=True))


def counted_levels(graph: Graph, table: Table) -> list[float | None]:
    """The codes of the outcome's categories whose probability is asked for."""
    outcome = graph.outcome
    variable = table.variables[outcome.name]
    named: Sequence[Level] = each_of(outcome.level if outcome.at_least is None else outcome.at_least)
    if outcome.at_least is not None:
        return _threshold_codes(outcome, variable, named)
    if variable.levels is None:
        if named:
            raise DataError(
                f"The outcome {variable.name!r} has level={outcome.level!r}, but its family {variable.family} has no "
                "categories. Remove `level`, or change the family."
            )
        return [None]
    if named:
        return [variable.encode(level, "outcome level") for level in named]
    if len(variable.levels) > 2:
        return [float(code) for code in range(len(variable.levels))]
    if no_and_yes(variable.levels) is None:
        if outcome.levels is None and set(variable.labels) != {0, 1}:
            raise DataError(
                f"The outcome {variable.name!r} is {listing(variable.levels, 'or')}. "
                f"Say which one counts as the event, as in level={variable.levels[1]!r}."
            )
        note(f"The event was taken to be {variable.name} = {variable.levels[1]}.")
    return [1.0]


def _threshold_codes(outcome: Outcome, variable: Variable, named: Sequence[Level]) -> list[float | None]:
    assert variable.levels is not None and variable.family is not None
    is_text = any(isinstance(level, str) for level in variable.levels)
    if is_text and outcome.levels is None and not variable.family.ordered:
        raise DataError(
            f"`at_least` needs the order of {listing(variable.levels)}. Give {outcome.name!r} its `levels`, from "
            "lowest to highest."
        )
    codes: list[float | None] = [variable.encode(level, "`at_least` level") for level in named]
    if 0 in codes:
        raise DataError(
            f"Every row of {outcome.name!r} is at least {variable.levels[0]!r}, its lowest level. Give `at_least` a "
            f"higher one: {listing(variable.levels[1:], 'or')}."
        )
    return codes


def events(graph: Graph, table: Table) -> Mask | None:
    """Which rows have the event, for an outcome that is one."""
    if graph.outcome.event is not None:
        return table.columns[graph.outcome.event] > 0
    family = table.variables[graph.outcome.name].family
    if family is None or family.kind != "binary":
        return None
    return table.columns[graph.outcome.name] == counted_levels(graph, table)[-1]


def _cases(graph: Graph, table: Table, design: Design) -> Mask:
    if graph.outcome.event is not None or (cases := events(graph, table)) is None:
        raise refusal(
            f"A case-control design needs a binary outcome, which {graph.outcome.name!r} is not. "
            "Give the inverse of each row's chance of being sampled as the design's `weights` instead.",
            "design",
            "case_control" if design.matched is None else "matched",
        )
    return cases


def _check_entry(graph: Graph, columns: dict[str, Floats], index: pd.Index) -> None:
    for outcome, entry in {node.name: node.entry for node in graph.outcomes if node.entry}.items():
        if (faulty := (columns[entry] < 0) | (columns[entry] >= columns[outcome])).any():
            raise DataError(
                f"The entry time {entry!r} must be at least 0 and before {outcome!r}, but is not in "
                f"{in_rows(index, faulty)}. Correct or remove them."
            )


def _with_trials(
    name: str, declared: str | int, frame: pd.DataFrame, variables: Mapping[str, Variable], successes: Floats
) -> dict[str, Floats]:
    """Any column of trials; and the node as its share of them, if its family models the share."""
    if isinstance(declared, str) and declared in variables and variables[declared].levels is not None:
        raise DataError(
            f"The trials of {name!r} are {declared!r}, which is taken as categories. Give `trials` a copy of that "
            "column under another name."
        )
    trials = numbers(frame[declared]) if isinstance(declared, str) else np.full(len(frame), float(declared))
    if (faulty := (trials < 1) | (trials != np.floor(trials))).any():
        raise DataError(
            f"The trials {declared!r} of {name!r} must be whole numbers from 1, but are not in "
            f"{in_rows(frame.index, faulty)}. Correct or remove them."
        )
    if (faulty := successes > trials).any():
        raise DataError(
            f"{name!r} counts successes, but is more than its trials ({declared}) in {in_rows(frame.index, faulty)}. "
            "Correct them, or `trials`."
        )
    found = {declared: trials} if isinstance(declared, str) else {}
    if (family := variables[name].family) is not None and family.held_as_share:
        found[name] = successes / trials
    return found


def _check_zeros(variable: Variable, values: Floats) -> None:
    if not (values == 0).any():
        raise DataError(
            f"{variable.name!r} has a model of its zeros, but no row is 0. Remove `zero`, and use a family without "
            "one: 'poisson', 'negbin', 'lognormal' or 'gamma'."
        )
    if len(np.unique(values[values > 0])) < 2:
        raise DataError(f"{variable.name!r} has only one value other than 0. Give it the family 'logistic'.")
