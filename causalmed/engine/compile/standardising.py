"""The outcome's sample standard deviation, which standardised effects are divided by."""

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.compile.context import Context
from causalmed.engine.expressions.quantities import Average, Column, Quantity, apply, named
from causalmed.engine.expressions.steps import Step


class _Variance(Average):
    """Unlike an average of predictions, it is uncertain even when the confounders are held fixed."""

    def covariance(self) -> Array | None:  # type: ignore[override]
        return Step.covariance(self)


def outcome_sd(context: Context) -> Quantity:
    """That of the whole sample, so that every subgroup's effects are in the same unit."""

    def make() -> Quantity:
        table, outcome = context.sample.table, Column(context.graph.outcome.name)
        variance: Quantity
        if outcome.name in context.latent.measuring:
            variance = context.latent.measuring[outcome.name]
        else:
            deviation = outcome - Average(outcome, table, None, model_based=True)
            variance = _Variance(deviation * deviation, table, None, model_based=True)
            context.covarying[variance] = context.graph.order
        rows = np.count_nonzero(table.weights)
        return named(f"SD[{outcome}]", apply(np.sqrt, rows / (rows - 1) * variance))

    return context.once("outcome sd", make)
