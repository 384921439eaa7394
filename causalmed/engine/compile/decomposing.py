"""From an approach's means to those that the estimand and the scale ask for, and to the usual rows."""

from collections.abc import Mapping, Sequence

from causalmed.engine.compile.context import Context
from causalmed.engine.compile.plan import Plan, context_of
from causalmed.engine.compile.splits import split_of
from causalmed.engine.compile.standardising import outcome_sd
from causalmed.engine.expressions.quantities import Quantity
from causalmed.estimands.disparities import disparity_effects, disparity_means
from causalmed.estimands.effects import Effect, decomposition
from causalmed.estimands.questions import Question


def as_asked(plan: Plan, means: Mapping[str, Quantity]) -> Mapping[str, Quantity]:
    """The means that the estimand compares, in standard deviations of the outcome if the scale is standardised."""
    context = context_of(plan)
    if context.options.estimand == "disparity":
        means = disparity_means(means)
    if context.scale == "standardised":
        means = {name: mean / outcome_sd(plan) for name, mean in means.items()}
    return means


def usual_effects(context: Context, question: Question, draw: str, means: Sequence[str]) -> list[Effect]:
    """The rows of a disparity; or the decomposition, with the parts of the indirect effect after the total."""
    if context.options.estimand == "disparity":
        return disparity_effects(context.scale)
    rows, split = decomposition(means, context.scale), split_of(context, question, draw)
    parts = split.effects if all(mean.name in means for mean in split.means) else ()
    place = 1 + max(index for index, row in enumerate(rows) if row.route == "total" and row.kind == "contrast")
    return [*rows[:place], *parts, *rows[place:]]
