"""From an approach's means to those that the estimand and the scale ask for, and to the usual rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from causalmed.engine.compile.context import Context
from causalmed.engine.compile.dropout import staying_weights
from causalmed.engine.compile.plan import Plan, asked_of, context_of
from causalmed.engine.compile.splits import split_of
from causalmed.engine.expressions.quantities import Average, Column, Moment, Quantity, apply, named
from causalmed.engine.fits.specification import rows_with, with_gaps
from causalmed.estimands.disparities import disparity_effects, disparity_means
from causalmed.estimands.effects import Effect, decomposition
from causalmed.estimands.questions import Question


def as_asked(plan: Plan, means: Mapping[str, Quantity]) -> Mapping[str, Quantity]:
    """The means that the estimand compares, in standard deviations of the outcome if the scale is standardised."""
    context = context_of(plan)
    if context.options.estimand == "disparity":
        means = disparity_means(means)
    if context.scale == "standardised":
        means = {name: mean / _outcome_sd(plan) for name, mean in means.items()}
    return means


def usual_effects(context: Context, question: Question, draw: str, means: Sequence[str]) -> list[Effect]:
    """The rows of a disparity; or the decomposition, with the parts of the indirect effect after the total."""
    if context.options.estimand == "disparity":
        return disparity_effects(context.scale)
    rows, split = decomposition(means, context.scale), split_of(context, question, draw)
    parts = split.effects if all(mean.name in means for mean in split.means) else ()
    place = 1 + max(index for index, row in enumerate(rows) if row.route == "total" and row.kind == "contrast")
    return [*rows[:place], *parts, *rows[place:]]


def _outcome_sd(plan: Plan) -> Quantity:
    """The standard deviation in the whole sample, so that every subgroup's effects are in the same unit."""
    context = context_of(plan)

    def make() -> Quantity:
        outcome, everyone = Column(plan.outcome), replace(asked_of(plan), subgroup=None, labels={})
        table = rows_with(whole := context.rows(None, with_cases=True), outcome.reads)
        variance: Quantity
        if outcome.name in context.latent.measuring:
            variance = context.latent.measuring[outcome.name]
        else:
            weights = staying_weights(context, everyone, with_gaps(whole, outcome.reads))
            deviation = outcome - Average(outcome, table, weights, model_based=True)
            variance = Moment(deviation * deviation, table, weights, model_based=True)
            context.covarying[variance] = context.graph.order
        rows = np.count_nonzero(table.weights)
        return named(f"SD[{outcome}]", apply(np.sqrt, rows / (rows - 1) * variance))

    return context.once(("outcome sd", plan.outcome), make)
