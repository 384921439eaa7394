"""People who leave: a model of staying to each measurement, and the weights that make up for those who did not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from causalmed.core.arrays import Mask
from causalmed.engine.compile.context import Context
from causalmed.engine.expressions.quantities import Quantity, as_quantity
from causalmed.engine.fits.formulas import given_formula
from causalmed.engine.fits.predictions import Model
from causalmed.engine.fits.specification import Specification, rows_with, with_gaps
from causalmed.estimands.questions import Question
from causalmed.models.families.catalogue import family_named
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed_graphs.graph import Graph

# Fewer who leave than this cannot show what leaving depends on, nor move a mean.
_FEWEST_WHO_LEAVE, _FOR_EACH_PRODUCT = 5, 10


def staying_weights(context: Context, question: Question, needed: Sequence[str]) -> Quantity | None:
    """The inverse of each row's chance of staying until all of these were measured; None if nobody left by then."""
    graph = context.graph
    timed = {event: name for name, event in graph.events.items()}
    places = [graph.order.index(name) for each in needed if (name := timed.get(each, each)) in graph.order]
    if context.options.missing != "dropout" or not places:
        return None
    table, last = context.rows(question.subgroup, with_cases=True), graph.order[max(places)]

    def make() -> Quantity | None:
        stages = with_gaps(table, [*graph.before(last), last])
        chances = [chance for name in stages if (chance := _chance_of_staying(context, question, table, name))]
        if not chances:
            return None
        context.selection_weights["dropout"] = None
        weights = 1 / as_quantity(prod(chances))
        return context.declare_weights(f"weights of staying to {last}", weights, rows_with(table, [last]), question)

    return context.once(("staying", table, last), make)


def _chance_of_staying(context: Context, question: Question, everyone: Table, name: str) -> Quantity | None:
    graph, model = context.graph, f"staying to {name}"
    context.formula_names[model] = None
    present = rows_with(everyone, graph.before(name))
    seen = ~np.isnan(present.columns[name])
    if np.count_nonzero(~seen) < _FEWEST_WHO_LEAVE:
        return None
    spec = context.once((model, present), partial(staying_specification, graph, name, present, seen))
    text = context.options.formulas.get(model)
    formula = spec.formula if text is None else given_formula(graph, name, model, text)
    spec = replace(spec, formula=formula.without(context.constants(question.subgroup)))
    return Model(context.fit(spec, question.labels)).predict()


def staying_specification(graph: Graph, name: str, present: Table, seen: Mask) -> Specification:
    """It has all that came before; and, if enough left to show them, the exposure's products with what followed it."""
    earlier = graph.before(name)
    products = [(graph.exposure.name, each) for each in earlier if graph[each].role in ("post_confounder", "mediator")]
    has_room = np.count_nonzero(~seen) >= _FOR_EACH_PRODUCT * (len(earlier) + len(products))
    variable = Variable(f"{name} seen", (0, 1), family := family_named("logistic"))
    table = present.with_columns({variable.name: seen * 1.0}, [variable])
    formula = Formula.of(earlier, products if has_room else ())
    return Specification(f"staying to {name}", variable, family, formula, table)
