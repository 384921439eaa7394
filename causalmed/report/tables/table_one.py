"""Table 1, from the rows that an analysis would count."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis, kept_data, kept_description
from causalmed.core.arrays import Floats, Mask
from causalmed.core.notices import collecting
from causalmed.data.coding import categories, code_node, no_and_yes, numbers
from causalmed.data.labels import value_labels, with_variable_labels
from causalmed.data.reading import read_data
from causalmed.data.sample import at_prevalence, events
from causalmed.data.statuses import competing_column, statuses
from causalmed.data.strata import nested_units
from causalmed.data.visits import never_due, visit_columns
from causalmed.display.conventions import StyleName, conventions_of
from causalmed.display.numbers import check_digits, level, number
from causalmed.display.words import capital, joined
from causalmed.engine.compile.moderation import quantiles
from causalmed.models.families.catalogue import family_of
from causalmed.models.table import Table
from causalmed.models.variables import Variable, find_level
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.options.sampling import Design
from causalmed.recommend.visits import as_analysed
from causalmed.report.text.sampling import sampling_unit
from causalmed.results.description import Description
from causalmed.results.findings import pairs_of
from causalmed.results.rows import index_of
from causalmed.results.variables import event, with_unit
from causalmed_graphs.errors import DataError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import CompetingEvent, Confounder, Mediator, Node, Outcome
from causalmed_graphs.timeline import Timeline, clock_of
from causalmed_graphs.verdict import in_words

_MOST_GROUPS, _MOST_CORRELATED = 6, 12
_NUMBERS = ("mean", "sd", "median", "q1", "q3", "count", "share")
_MOST_VISITS = 4


@dataclass(frozen=True, eq=False)
class Characteristic:
    name: str
    #: Empty unless the variable has a line for each of its levels.
    level: str
    label: str
    statistic: Literal["count", "mean", "median", "share"]
    #: For a share, 1 where the row has it.
    values: Floats


def _coded(node: Node, frame: pd.DataFrame, column: str) -> tuple[Variable, Floats]:
    """A column as an analysis codes it, with NaN where it is missing. It needs no family, and may be constant."""
    known = frame[column].notna().to_numpy(dtype=bool)
    observed, values = frame[column][known].rename(node.name), np.full(len(frame), np.nan)
    if observed.nunique() < 2:
        values[known] = 0
        return Variable(node.name, categories(observed)[0]), values
    if family_of(node) is None and not isinstance(node, Confounder) and observed.nunique() > 2:
        node = Confounder(node.name, levels=getattr(node, "levels", None))
    with collecting(repeat=False):  # Its remarks are about the models.
        variable, values[known] = code_node(node, observed, value_labels(observed))
    return variable, values


def _has_outcome(graph: Graph, frame: pd.DataFrame) -> Floats:
    """1 for a case and 0 for a control."""
    name = graph.outcome.name
    variable, values = _coded(graph.outcome, frame, name)
    with collecting(repeat=False):
        cases = events(graph, Table({name: values}, {name: variable}, np.ones(len(frame)), len(frame)))
    if cases is None:
        raise DataError(f"A case-control design needs a binary outcome, which {name!r} is not. Check the design.")
    return np.where(np.isnan(values), np.nan, cases)


def _described_nodes(graph: Graph) -> list[str]:
    """Of a node with many visits, only the first and the last."""
    between = {name for node in graph.declared.repeated for name in graph.measurements(node.name)[1:-1]}
    is_long = isinstance(graph, Timeline) and len(graph.visits) > _MOST_VISITS
    return [name for name in graph.order if not (is_long and name in between)]


def _characteristics(graph: Graph, frame: pd.DataFrame) -> Iterator[Characteristic]:
    """In causal order."""
    with collecting(repeat=False):
        happened = statuses(frame, graph)
    for node in map(graph.__getitem__, _described_nodes(graph)):
        label = f"{node.title} ({node.unit})" if node.unit else node.title
        if isinstance(node, CompetingEvent):
            label = node.label or "Competing event"
            yield Characteristic(competing_column(node), "", label, "share", happened[competing_column(node)])
        elif isinstance(node, Mediator | Outcome) and node.event is not None:
            name = event(node).removeprefix("the ")
            yield Characteristic(node.event, "", capital(name), "share", happened[node.event])
            time = "Follow-up" if isinstance(node, Outcome) else f"Time to {event(node)} or censoring"
            unit = node.unit or graph.outcome.unit or node.name
            yield Characteristic(node.name, "", f"{time} ({unit})", "median", _coded(node, frame, node.name)[1])
        elif isinstance(node, Mediator) and node.visits:
            for visit, column in zip(node.visits, visit_columns(node, graph), strict=True):
                when = with_unit(level(visit), graph.outcome.unit)
                yield from _lines(node, frame, column, label, f" at {when}")
        elif isinstance(graph, Timeline) and (declared := graph.when[node.name].node).visits:
            label = f"{declared.title} ({node.unit})" if node.unit else declared.title
            yield from _lines(
                node, frame, node.name, label, f" at {clock_of(graph)} {level(graph.when[node.name].time)}"
            )
        else:
            yield from _lines(node, frame, node.name, label)


def _lines(node: Node, frame: pd.DataFrame, column: str, name: str, when: str = "") -> Iterator[Characteristic]:
    variable, values = _coded(node, frame, column)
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


def description_of(result: Analysis) -> Description | None:
    """Of the data that were analysed. None for a result that has no rows, or was saved before results kept it."""
    kept = [data for part in pairs_of(result).values() if (data := kept_data(part)) is not None]
    if not kept:
        return kept_description(result)
    # Each pair of an exposure and an outcome has kept its own columns of the same table, or tables.
    listed = (each if isinstance(each, list) else [each] for each in kept)
    tables = [_side_by_side(own) for own in zip(*listed, strict=True)]
    with collecting(repeat=False):  # The result has said all that there is to say of these data.
        return describe(result.study, tables if len(tables) > 1 else tables[0], Options.of(result.options))


def _side_by_side(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    if len(frames) == 1:
        return frames[0]
    whole = pd.DataFrame({name: frame[name].array for frame in frames for name in frame}, frames[0].index)
    for key in {key for frame in frames for key in frame.attrs}:
        whole.attrs[key] = {name: labels for frame in frames for name, labels in frame.attrs.get(key, {}).items()}
    return whole


def with_description(result: Analysis) -> Analysis:
    """The result as it is saved, which is without the data."""
    parts = [with_description(part) for part in pairs_of(result).values() if part is not result]
    return replace(result, _description=description_of(result), _parts=tuple(parts))


def describe(
    study: Declaration, data: object, options: Options, digits: int | None = None, style: StyleName = None
) -> Description:
    check_digits(digits)
    conventions_of(style)
    tables = read_data(data, as_analysed(study.graph, study.design, options), study.design, options).frames
    design = study.design
    graph = as_analysed(with_variable_labels(study, tables[0]).graph, design, options)
    frame = pd.concat(tables) if len(tables) > 1 else tables[0]
    frame.attrs = tables[0].attrs
    weights = np.ones(len(frame)) if design.weights is None else numbers(frame[design.weights])
    groups, group_notes = _groups(graph, frame, weights)
    everyone = np.ones(len(frame), dtype=bool)
    members = [everyone, *groups.values()]
    described, noun = everyone, "Subjects" if graph.declared.repeated else "Observations"
    sizes = [Characteristic("(rows)", "", noun, "count", everyone.astype(float))]
    if design.by_outcome:
        cases = _has_outcome(graph, frame)
        if design.prevalence is not None:
            weights = at_prevalence(weights, cases, design.prevalence)
        else:
            described = cases == 0
            counted = {"Cases": cases == 1, "Controls": described}
            sizes = [Characteristic(f"({k.lower()})", "", k, "count", v.astype(float)) for k, v in counted.items()]

    names, keys, rows = ["All", *groups], [], []
    shown = [
        each for each in _characteristics(graph, frame) if described is everyone or each.name != graph.outcome.name
    ]
    ended = never_due(frame, graph) if isinstance(graph, Timeline) else {}
    # The exposure's levels are the columns, so they need no lines.
    for each in [*sizes, *(each for each in shown if each.name != graph.exposure.name or each.statistic != "share")]:
        masks = members if each.statistic == "count" else [mask & described for mask in members]
        masks = [mask & ~ended[each.name] for mask in masks] if each.name in ended else masks
        found = [_statistics(each, mask, weights, len(tables)) for mask in masks]
        for k, (group, statistics) in enumerate(zip(names, found, strict=True)):
            keys.append({"variable": each.name, "level": each.level, "group": group})
            difference = _standardised_difference(each, statistics, found[1]) if k > 1 else np.nan
            shown_as = {"label": each.label, "statistic": each.statistic}
            rows.append({**statistics, "standardised_difference": difference, **shown_as})
    compared = "the second group less the first" if len(groups) == 2 else "the largest of any group from the first"
    who = "controls" if described is not everyone else "sample"
    return Description(
        table=pd.DataFrame(rows, index_of(keys)),
        groups=tuple(names),
        caption=f"Characteristics of the {who}, by {graph.exposure.title}",
        notes=tuple(_notes(graph, design, frame, options, len(tables))),
        group_notes=(f"Std. diff. is the standardised difference in means or proportions: {compared}.", *group_notes),
        correlations=_correlations(shown, weights * described, len(tables)),
        style=style and "apa",
        digits=None if digits is None else int(digits),
    )


def _groups(graph: Graph, frame: pd.DataFrame, weights: Floats) -> tuple[dict[str, Mask], list[str]]:
    """The rows at each value of the exposure, with the reference first; or either side of its median."""
    node = graph.exposure
    variable, values = _coded(node, frame, node.name)
    known, notes = ~np.isnan(values), []
    if not known.any():
        raise DataError(f"There are no values at all of the exposure {node.name!r}. Check the data.")
    if absent := np.count_nonzero(~known):
        notes.append(f"{node.title} is missing in {absent:,} of the rows, which are only in the first column.")
    codes = np.unique(values[known]).tolist()
    if variable.levels is None and len(codes) > _MOST_GROUPS:
        median = min(_quantiles(values[known], weights[known], [0.5])[0], codes[-2])
        median = float(number(median, 3).replace(",", "")) if codes[0] < median < codes[-2] else median
        notes.append(f"{node.title} is a number, so the groups are either side of its median.")
        cut = with_unit(level(median), node.unit)
        return {f"{node.title} ≤ {cut}": values <= median, f"{node.title} > {cut}": values > median}, notes
    shown = tuple(variable.show(code) for code in codes)
    reference, active = (
        find_level(value, shown, variable.labels) if isinstance(value, str | int | float) else None
        for value in (node.reference, node.active)
    )
    order = sorted(range(len(codes)), key=lambda k: (k != reference, k == active and len(codes) == 2))
    title = graph.declared[graph.declared_name(node.name)].title  # The caption names the visit.
    names = [f"{title} = {with_unit(level(value), node.unit)}" for value in shown]
    return {names[k]: values == codes[k] for k in order}, notes


def _quantiles(values: Floats, weights: Floats, shares: list[float]) -> list[float]:
    return quantiles([Table({"x": values}, {}, weights, len(values))], "x", shares)


def _statistics(each: Characteristic, rows: Mask, weights: Floats, tables: int) -> dict[str, float]:
    """Counts are of rows, and the rest is weighted. Imputed tables are stacked, so their counts are averaged."""
    known = rows & ~np.isnan(each.values)
    values, weights, size = each.values[known], weights[known], np.count_nonzero(known) / tables
    found: dict[str, float] = {"n": round(size), "missing": round(np.count_nonzero(rows) / tables - size)}
    found |= dict.fromkeys(_NUMBERS, np.nan)
    if each.statistic == "count":
        return found | {"count": values.sum() / tables}
    if not len(values):
        return found
    mean = float(np.average(values, weights=weights))
    if each.statistic == "share":
        return found | {"count": values.sum() / tables, "share": mean}
    variance = np.average((values - mean) ** 2, weights=weights) * size / (size - 1) if size > 1 else np.nan
    q1, median, q3 = _quantiles(values, weights, [0.25, 0.5, 0.75])
    return found | {"mean": mean, "sd": float(np.sqrt(variance)), "median": median, "q1": q1, "q3": q3}


def _standardised_difference(each: Characteristic, group: Mapping[str, float], reference: Mapping[str, float]) -> float:
    """The difference over the root of the two groups' mean variance."""
    if each.statistic == "share":
        means = [group["share"], reference["share"]]
        variance = np.mean([share * (1 - share) for share in means])
    else:
        means, variance = [group["mean"], reference["mean"]], np.mean([group["sd"] ** 2, reference["sd"] ** 2])
    return float((means[0] - means[1]) / np.sqrt(variance)) if variance > 0 else np.nan


def _correlations(lines: Sequence[Characteristic], weights: Floats, tables: int) -> pd.DataFrame:
    """A variable's first level is the reference of its others, and has no row."""
    named = [(each.name, each.level) for each in lines]
    kept = [each for k, each in enumerate(lines) if not each.level or (k > 0 and named[k - 1][0] == each.name)]
    columns = dict(list(enumerate(kept[:-1], 1))[-_MOST_CORRELATED:])
    rows = []
    for each in kept:
        found = _statistics(replace(each, statistic="mean"), weights > 0, weights, tables)
        row = {"label": joined(" = ", each.label, each.level), "mean": found["mean"], "sd": found["sd"]}
        rows.append(row | {str(k): _correlation(each.values, other.values, weights) for k, other in columns.items()})
    return pd.DataFrame(rows, list(range(1, len(rows) + 1)))


def _correlation(first: Floats, second: Floats, weights: Floats) -> float:
    both = (weights > 0) & ~np.isnan(first + second)
    if not both.any() or not np.ptp(first[both]) or not np.ptp(second[both]):
        return np.nan
    (first_variance, covariance), (_, second_variance) = np.cov(first[both], second[both], aweights=weights[both])
    return float(covariance / np.sqrt(first_variance * second_variance))


def _notes(graph: Graph, design: Design, frame: pd.DataFrame, options: Options, tables: int) -> Iterator[str]:
    if options.subset is not None:
        yield f"Only the rows with {options.subset} are described."
    if options.landmark is not None:
        yield f"Only those followed past the landmark, {level(options.landmark)}, are described. Times run from then."
    if len(_described_nodes(graph)) < len(graph.order):
        yield "A repeated variable is described at its first and last visits."
    if isinstance(graph, Timeline) and graph.events:
        yield "Each visit describes those who were still followed."
    if latent := in_words(node.title for node in graph.measured if node.items):
        yield f"For {latent}, the value is the mean of the items, with any reversed ones turned round."
    if limited := in_words(node.title for node in graph.declared.measured if node.detection_limit is not None):
        yield f"For {limited}, a value under the detection limit is taken to be at it."
    if design.weighted:
        prevalence = "" if design.prevalence is None else f" to an outcome prevalence of {design.prevalence:g}"
        yield f"Counts are unweighted. All else is weighted{prevalence}, so describes the population."
    if design.rare_case_control:
        yield "The rows were sampled by their outcome, so only the controls, who stand for the population, are shown."
    groupings = [design.matched] if design.matched else design.cluster_columns
    for grouping in (name for name in groupings if frame[name].notna().all()):
        units = len(np.unique(nested_units(frame, design, grouping)))
        strata = f" in {frame[design.strata].nunique():,} strata" if design.strata else ""
        yield (
            f"The rows come from {units:,} "
            f"{sampling_unit(design)}s{f' of {grouping}' if groupings[1:] else ''}{strata}."
        )
    if tables > 1:
        yield f"The numbers are averaged over {tables:,} imputed tables."
    elif frame.isna().any(axis=None):
        yield "Each variable is described in all the rows in which it was observed, complete or not."
