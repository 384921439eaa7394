"""From an approach's means to those that the estimand and the scale ask for, and to the usual rows."""

from collections.abc import Mapping, Sequence

from causalmed.engine.compile.context import Context
from causalmed.engine.compile.plan import Plan, context_of
from causalmed.engine.compile.splits import split_effects
from causalmed.engine.compile.standardising import outcome_sd
from causalmed.engine.expressions.quantities import Quantity
from causalmed.estimands.disparities import disparity_effects, disparity_means
from causalmed.estimands.effects import Effect, decomposition


def as_asked(plan: Plan, means: Mapping[str, Quantity]) -> Mapping[str, Quantity]:
    """The means that the estimand compares, in standard deviations of the outcome if the scale is standardised."""
    context = context_of(plan)
    if context.options.estimand == "disparity":
        means = disparity_means(means)
    if context.scale == "standardised":
        means = {name: mean / outcome_sd(context) for name, mean in means.items()}
    return means


def usual_effects(context: Context, means: Sequence[str]) -> list[Effect]:
    """The rows of a disparity; or the decomposition, with the parts of the indirect effect after the total."""
    graph, options, scale = context.graph, context.options, context.scale
    if options.estimand == "disparity":
        return disparity_effects(scale)
    rows = decomposition(means, scale)
    place = 1 + max(index for index, row in enumerate(rows) if row.route == "total" and row.kind == "contrast")
    return [*rows[:place], *split_effects(graph, means, scale, asked=options.split == "via"), *rows[place:]]
