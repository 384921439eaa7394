"""The columns that measure a latent node: checked, and turned into its scale."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.core.notices import note, warn
from causalmed.core.settings import refusal
from causalmed.data.coding import numbers
from causalmed.data.detection_limits import detection_limits
from causalmed.data.frames import where_known
from causalmed.data.labels import as_codes, value_labels
from causalmed.display.words import counted
from causalmed.models.factors import KnownReliability, OneFactor, Scale, leading_component
from causalmed.models.families.catalogue import family_of
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, FitError, GraphError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Confounder, MeasuredNode, Node, rules_of
from causalmed_graphs.verdict import in_words

# An error variance under this share of its item's is at the edge: left free, it would be negative.
_NO_ERROR = 1e-3
_WEAK_LOADING = 0.2
_NOT_FOR_LATENT = ("detection_limit", "event", "offset", "trials", "levels", "categorical", "variance", "zero")


def latent_nodes(graph: Graph) -> list[MeasuredNode]:
    """The nodes that are measured with error, in causal order."""
    latent = [node for node in graph.measured if node.items is not None or (node.reliability or 1) < 1]
    return sorted(latent, key=lambda node: graph.order.index(node.name))


def item_names(graph: Graph) -> list[str]:
    return [item for node in latent_nodes(graph) for item in node.items or ()]


def refuse_with_latent(graph: Graph, design: Design, options: Options) -> None:
    """Refuse a latent node that is declared amiss, or a design or an option that cannot go with one."""
    if not (nodes := latent_nodes(graph := graph.declared)):
        return
    for node in nodes:
        _check_node(node, graph)
    for what, remedy, key in _conflicts(graph, design, options):
        raise refusal(f"The latent node {nodes[0].name!r} cannot go with {what}. {remedy}.", key)


def _check_node(node: MeasuredNode, graph: Graph) -> None:
    has = f"{node.name!r} has `{'reliability' if node.items is None else 'items'}`"
    for key in _NOT_FOR_LATENT:
        if key in node.to_dict():
            raise GraphError(f"{has}, which cannot go with `{key}`: a latent node is one normal number. Remove one.")
    if (family := family_of(node)) is not None and not family.normal:
        raise GraphError(
            f"{has}, so it is a normal number, but its family is {family}. Use 'linear'. For a category that is "
            "misclassified, see result.measurement_error."
        )
    if node.items is not None and len(node.items) < 3:
        raise GraphError(
            f"{node.name!r} has only {listing(node.items)} as `items`, and a factor needs three to show how well each "
            "measures it. Add an item, or put their mean in one column and give its `reliability`."
        )
    for item in node.items or ():
        if item in graph or item_names(graph).count(item) > 1:
            raise GraphError(
                f"The item {item!r} of {node.name!r} is also {'a node' if item in graph else 'listed a second time'}, "
                "so its error would be counted twice. Use each column once, and give a latent node a name of its own."
            )


def _conflicts(graph: Graph, design: Design, options: Options) -> Iterator[tuple[str, str, str]]:
    plain = "Use the scale's mean as a plain column"
    if options.missing == "dropout":
        yield "missing='dropout'", "Give missing='drop', or 'impute' if every row answers an item", "missing"
    # Imputation sees the scores. What is independent given a latent value is not independent given its score.
    imputes = options.impute or detection_limits(graph)
    modelled = (node.name for node in (*graph.post_confounders, *graph.mediators, *graph.outcomes))
    for name in modelled if imputes else ():
        earlier = (each for each in graph.before(name) if graph[each].role != "outcome")
        for absent in (each for each in earlier if each not in graph.regressors(name)):
            yield f"imputation while the model of {name!r} leaves out {absent!r}", "Add that arrow", "missing"
    if design.rare_case_control:
        yield "a case-control study that is matched or has no prevalence", plain, "design"
    if graph.competing_event is not None:
        yield "a competing event", plain, "nodes"
    latent = [node.name for node in latent_nodes(graph) if isinstance(node, Confounder)]
    if options.by in latent:
        yield f"by={options.by!r}, as nobody's value of it is known", f"Give moderator={options.by!r}", "by"
    if options.draw == "marginal" and latent:
        yield "draw='marginal'", "Give draw='conditional'", "draw"
    if options.variation is not None:
        yield "`variation`, as its clusters' means have errors of their own", plain, "variation"
    # What a world does not draw, it would have to read from a score.
    undrawn = [node for node in latent_nodes(graph) if node.role in ("confounder", "exposure")]
    if options.population is not None and undrawn:
        yield "`population` while a confounder or the exposure is latent", "Give `subset` or `by`", "population"
    if isinstance(options.population, str) and _names_any(options.population, latent_nodes(graph)):
        yield "a `population` that is chosen by a latent node", "Choose it by columns", "population"
    for node in graph.nodes:
        for key in (key for key in ("visits", "entry") if getattr(node, key, None)):
            yield f"the `{key}` of {node.name!r}", plain, "nodes"
        if any(_names_any(rule.text, undrawn) for rule in rules_of(node)):
            yield f"a rule for {node.name!r} that reads a latent confounder or exposure", "Give values", "nodes"


def _names_any(expression: str, nodes: Iterable[Node]) -> bool:
    return any(re.search(rf"(?<![\w.]){re.escape(node.name)}(?![\w.])", expression) for node in nodes)


def with_scale_means(frame: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """The table with a column for each node with items: the mean of a row's answers, with reversed ones turned round.

    It describes the sample, and is missing where a row answered nothing. The models use the factor's score instead.
    """
    for node in latent_nodes(graph):
        if node.items is not None:
            answers = _answers(node, frame)
            standardised = (answers - np.nanmean(answers, axis=1)[:, None]) / np.nanstd(answers, axis=1)[:, None]
            turned = (np.nanmin(answers, axis=1) + np.nanmax(answers, axis=1))[:, None] - answers
            aligned = np.where(leading_component(standardised)[:, None] < 0, turned, answers)
            frame = frame.assign(**{node.name: pd.DataFrame(aligned).mean().to_numpy()})
    return frame


def _answers(node: MeasuredNode, frame: pd.DataFrame) -> Floats:
    """(items, rows), with NaN for an answer that was skipped."""
    assert node.items is not None
    answers = np.array([where_known(partial(_as_numbers, node), frame[item]) for item in node.items])
    for row, item in zip(answers, node.items, strict=True):
        given = row[~np.isnan(row)]
        if not len(given) or np.ptp(given) == 0:
            fault = f"is {given[0]:g} in every row that answers it" if len(given) else "has no answers"
            raise DataError(f"The item {item!r} of {node.name!r} {fault}, so it measures nothing. Leave it out.")
    return answers


def _as_numbers(node: MeasuredNode, column: pd.Series) -> Floats:
    column = as_codes(column, value_labels(column))
    if not pd.api.types.is_numeric_dtype(column) and pd.to_numeric(column.astype(object), errors="coerce").isna().all():
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            return column.cat.codes.to_numpy() + 1.0
        if len(column):
            raise DataError(
                f"The item {column.name!r} of {node.name!r} holds words, such as {column.iloc[0]!r}. Number its "
                "answers from lowest to highest, or make it an ordered categorical column."
            )
    return numbers(column)


def scale_of(node: MeasuredNode, frame: pd.DataFrame, weights: Floats) -> Scale:
    if node.reliability is None:
        return _one_factor(node, _answers(node, frame), weights)
    column = numbers(frame[node.name])
    if len(pd.unique(column)) < 3:
        raise DataError(
            f"{node.name!r} has a `reliability`, which is for a measurement, but its column holds only "
            f"{listing(pd.unique(column).tolist())}. For a misclassified category, see result.measurement_error."
        )
    return KnownReliability(column, weights, node.reliability)


def _one_factor(node: MeasuredNode, answers: Floats, weights: Floats) -> OneFactor:
    if unanswered := int(np.isnan(answers).all(axis=0).sum()):
        raise DataError(
            f"No item of {node.name!r} is answered in {counted(unanswered, 'row')}, and items are not imputed here. "
            "Give missing='drop', leave those rows out before imputing, or give a list of tables imputed elsewhere."
        )
    factor, items = OneFactor(answers, weights), np.array(node.items)
    if np.isnan(factor.estimate).any():
        raise FitError(
            f"No one factor could be fitted to the items of {node.name!r}, {listing(items.tolist())}. Look at their "
            "correlations, and leave out any that does not go with the rest."
        )
    _, (loadings,), (errors,) = factor.items(factor.estimate)
    unexplained = errors / (loadings**2 + errors)
    if (unexplained < _NO_ERROR).any():
        raise FitError(
            f"Among the items of {node.name!r}, {listing(items[unexplained < _NO_ERROR].tolist())} would have an error "
            "variance that is zero or negative, as when items repeat each other, hardly correlate, or have few rows. "
            "Leave that item out, add others, or put the items' mean in one column and give its `reliability`."
        )
    weak = unexplained > 1 - _WEAK_LOADING**2
    if np.sum(~weak) < 3:
        warn(
            f"{node.name!r} is hardly measured by {listing(items[weak].tolist())}, which leaves fewer than three items "
            "to show its error by. Add items, or put the others' mean in one column and give its `reliability`."
        )
    elif weak[0]:
        warn(
            f"{node.name!r} is in the units of its first item, {str(items[0])!r}, which hardly measures it, so its "
            f"scale is unsure. Put {str(items[unexplained.argmin()])!r} first."
        )
    elif weak.any():
        note(f"{node.title} is hardly measured by {in_words(items[weak].tolist())}, which its score all but ignores.")
    if (turned := (loadings < 0) & ~weak).any():
        note(
            f"By their loadings, {in_words(items[turned].tolist())} of {node.title} must be worded in reverse, which "
            f"its score allows for. A high score goes with a high {items[0]}."
        )
    if skipped := int(np.isnan(answers).any(axis=0).sum()):
        note(f"Items of {node.title} were skipped in {counted(skipped, 'row')}, each of which is scored from the rest.")
    return factor


def check_reliabilities(table: Table, scales: Mapping[str, Scale], names: Sequence[str]) -> None:
    """Refuse a reliability that leaves its column less true variance than the other nodes, `names`, explain."""
    known = {name: scale for name, scale in scales.items() if isinstance(scale, KnownReliability)}
    if not known:
        return
    columns = [table.columns[name] for name in scales]
    for name in (name for name in names if name not in scales):
        column, levels = table.columns[name], table.variables[name].levels
        columns += [column] if levels is None else [column == code for code in range(1, len(levels))]
    varying = [each for each in columns if each.min() < each.max()]
    covariance = np.atleast_2d(np.cov(varying, aweights=table.weights, ddof=0))
    sds = np.sqrt(np.diag(covariance))
    correlation, errors = covariance / np.outer(sds, sds), np.zeros(len(sds))
    errors[: len(scales)] = [np.average(scale.fitted.errors[0], weights=table.weights) for scale in scales.values()]
    # Each node is judged beside the others' true values, and first beside their scores, which must also be possible.
    for corrected in (correlation, correlation - np.diag(errors / sds**2)):
        for name, scale in known.items():
            own = np.arange(len(sds)) == list(scales).index(name)
            others, between = corrected[~own][:, ~own], correlation[own][0, ~own]
            least = float(between @ np.linalg.lstsq(others, between, rcond=1e-10)[0])
            if scale.reliability <= least < 1:
                raise DataError(
                    f"{name!r} has reliability={scale.reliability:g}, but the other nodes explain {least:.1%} of its "
                    f"variance, and cannot explain its error. The least that the data allow is "
                    f"{np.floor(least * 100 + 1) / 100:g}. Check that figure, and any other node's reliability."
                )
