"""The outcome's sample standard deviation, which standardised effects are divided by."""

from dataclasses import replace

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.compile.dropout import staying_weights
from causalmed.engine.compile.plan import Plan, asked_of, context_of
from causalmed.engine.expressions.quantities import Average, Column, Quantity, apply, named
from causalmed.engine.expressions.steps import Step
from causalmed.engine.fits.specification import rows_with, with_gaps


class _Variance(Average):
    """Unlike an average of predictions, it is uncertain even when the confounders are held fixed."""

    def covariance(self) -> Array | None:  # type: ignore[override]
        return Step.covariance(self)


def outcome_sd(plan: Plan) -> Quantity:
    """That of the whole sample, so that every subgroup's effects are in the same unit."""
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
            variance = _Variance(deviation * deviation, table, weights, model_based=True)
            context.covarying[variance] = context.graph.order
        rows = np.count_nonzero(table.weights)
        return named(f"SD[{outcome}]", apply(np.sqrt, rows / (rows - 1) * variance))

    return context.once(("outcome sd", plan.outcome), make)
