"""Moderated mediation (Hayes 2015): the products that a moderator adds, and the values at which it is held."""

from collections.abc import Sequence

import numpy as np

from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed_graphs.errors import suggest
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words

_PERCENTILES = (0.16, 0.5, 0.84)


def check_moderator(graph: Graph, options: Options) -> None:
    confounders = [node.name for node in graph.declared.confounders if not node.visits]
    for name in options.moderators:
        if name in confounders:
            continue
        if name in graph.declared:
            remedy = "A moderator must come before the exposure, and be measured once."
        else:
            remedy = f"Declare it as Confounder({name!r}). {suggest(name, confounders)}".rstrip()
        raise refusal(f"`moderator` names {name!r}, which is not a baseline confounder. {remedy}", "moderator")


def moderated(graph: Graph, options: Options) -> Graph:
    """The graph in which each moderator that names no arrows changes those into the nodes of which it is a parent.

    Every model that takes its terms from the graph, the imputation models among them, then has the products.
    """
    check_moderator(graph, options)
    declared = graph.declared
    exposure, outcome, mediators = declared.exposure.name, declared.outcome.name, [n.name for n in declared.mediators]
    usual = [*((exposure, name) for name in (*mediators, outcome)), *((name, outcome) for name in mediators)]
    moderation = {}
    for name in (each for each in options.moderators if each not in graph.moderation):
        moderation[name] = tuple(arrow for arrow in usual if {name, arrow[0]} <= set(declared.regressors(arrow[1])))
        if not moderation[name]:
            raise refusal(
                f"The moderator {name!r} is a parent of no mediator, nor of the outcome, so it can change no effect. "
                f"Add an arrow from it, as in {name} -> {outcome}.",
                "moderator",
            )
    return graph.with_moderation(moderation) if moderation else graph


def with_moderator_values(graph: Graph, options: Options, tables: Sequence[Table]) -> Options:
    """The options with each moderator's values written out. By default: each level, or three percentiles."""
    for name, arrows in moderated(graph, options).moderation.items():
        changed = dict.fromkeys(effect for _, effect in arrows)
        if written := [
            each for each in changed if getattr(graph.declared[each], "formula", None) or each in options.formulas
        ]:
            note(
                f"A formula is kept as written, so the moderator {name} adds no product to that of {in_words(written)}."
            )
    if all(options.moderator_values.values()):
        return options
    given = options.moderator_values.items()
    return options.replace(moderator={name: values or _usual_values(name, tables) for name, values in given})


def _usual_values(name: str, tables: Sequence[Table]) -> list[Level]:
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
    return values


def moderator_levels(tables: Sequence[Table], name: str) -> list[float] | None:
    """The codes of a category, or the two values of an indicator; None for a number that runs between its values."""
    codes = np.unique(np.concatenate([table.columns[name] for table in tables]))
    return codes.tolist() if tables[0].variables[name].levels is not None or len(codes) <= 2 else None


def quantiles(tables: Sequence[Table], name: str, shares: Sequence[float]) -> list[float]:
    """A column's weighted quantiles over all the tables. With equal weights they are NumPy's, and R's, default."""
    values = np.concatenate([table.columns[name] for table in tables])
    weights = np.concatenate([table.weights for table in tables])
    order = np.lexsort([weights, values])
    order = order[weights[order] > 0]
    middles = np.cumsum(weights[order]) - weights[order] / 2
    found = np.interp(middles[0] + np.asarray(shares) * (middles[-1] - middles[0]), middles, values[order])
    return [float(f"{value:.12g}") for value in found]
