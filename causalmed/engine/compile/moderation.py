"""Moderated mediation (Hayes 2015): the products that a moderator adds, and the values at which it is held."""

from collections.abc import Sequence

import numpy as np

from causalmed.core.arrays import Array
from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.engine.fits.formulas import declared_formula, joined
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed_graphs.errors import suggest
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Mediator, Node, Outcome
from causalmed_graphs.verdict import in_words

_PERCENTILES = (0.16, 0.5, 0.84)


def check_moderator(graph: Graph, options: Options) -> None:
    name, confounders = options.moderator_name, [node.name for node in graph.confounders]
    if name is not None and name not in confounders:
        if name in graph:
            remedy = "A moderator must come before the exposure."
        else:
            remedy = f"Declare it as Confounder({name!r}). {suggest(name, confounders)}".rstrip()
        raise refusal(f"`moderator` names {name!r}, which is not a baseline confounder. {remedy}", "moderator")


def moderated(graph: Graph, options: Options) -> Graph:
    """The graph in which the mediators' and the outcome's formulas hold the moderator's products.

    Every model that follows those formulas, the imputation models among them, then allows for the moderation.
    """
    if (moderator := options.moderator_name) is None:
        return graph
    check_moderator(graph, options)
    nodes: dict[str, Node] = {node.name: node for node in graph.nodes}
    modelled: list[Mediator | Outcome] = [*graph.mediators, graph.outcome]
    for node in modelled:
        if node.formula is None and node.name not in options.formulas:
            nodes[node.name] = node.replace(formula=str(_with_products(graph, node.name, moderator)))
    return Graph(nodes.values(), graph.edges)


def _with_products(graph: Graph, name: str, moderator: str) -> Formula:
    formula, causes = declared_formula(graph, name), [graph.exposure.name]
    if name == graph.outcome.name:
        causes += [node.name for node in graph.mediators]
    products = [(cause, moderator) for cause in causes if cause in formula.variables]
    return joined(formula, Formula.of([moderator], products)) if products else formula


def with_moderator_values(graph: Graph, options: Options, tables: Sequence[Table]) -> Options:
    """The options with the moderator's values written out. By default: each level, or three percentiles."""
    if (name := options.moderator_name) is None:
        return options
    modelled: list[Mediator | Outcome] = [*graph.mediators, graph.outcome]
    if written := [node.name for node in modelled if node.formula is not None or node.name in options.formulas]:
        note(f"A formula is kept as written, so the moderator {name} adds no product to that of {in_words(written)}.")
    if not isinstance(options.moderator, str):
        return options
    codes = moderator_levels(tables, name)
    if codes is None:
        codes = list(dict.fromkeys(quantiles(tables, name, _PERCENTILES)))
        note(f"The values of the moderator {name} were taken from its 16th, 50th and 84th percentiles.")
    values = [tables[0].variables[name].show(code) for code in codes]
    if len(values) < 2:
        raise refusal(
            f"Most rows have {name} = {values[0]}, so the moderator has no usual values to compare. "
            f"Give them, as in moderator={{{name!r}: [low, high]}}.",
            "moderator",
        )
    return options.replace(moderator={name: values})


def moderator_levels(tables: Sequence[Table], name: str) -> list[float] | None:
    """The codes of a category, or the two values of an indicator; None for a number that runs between its values."""
    codes = np.unique(np.concatenate([table.columns[name] for table in tables]))
    return codes.tolist() if tables[0].variables[name].levels is not None or len(codes) <= 2 else None


def quantiles(tables: Sequence[Table], name: str, shares: Sequence[float]) -> list[float]:
    """A column's weighted quantiles over all the tables. With equal weights they are NumPy's, and R's, default."""
    values: Array = np.concatenate([table.columns[name] for table in tables])
    weights: Array = np.concatenate([table.weights for table in tables])
    order = np.lexsort([weights, values])
    order = order[weights[order] > 0]
    middles = np.cumsum(weights[order]) - weights[order] / 2
    found = np.interp(middles[0] + np.asarray(shares) * (middles[-1] - middles[0]), middles, values[order])
    return [float(f"{value:.12g}") for value in found]
