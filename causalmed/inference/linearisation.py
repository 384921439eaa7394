"""First-order uncertainty in the means: the sandwich and the delta method.

A row's influence on the means is the sum over steps of its own influence on the step, times the means' total
derivative in that step. This equals the sandwich of all the stacked equations, and no formula is transcribed.
"""

import numpy as np

from causalmed.core.arrays import Array
from causalmed.core.progress import counted
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.steps import Step
from causalmed.inference.backward import gradients
from causalmed.inference.covarying import independent_errors

__all__ = ["delta_covariance", "gradients", "influence_on_means", "output_gradient"]

# A very long table takes its means a few at a time, so that it holds little more than one influence on each.
_MOST_CELLS = 2**25


def influence_on_means(program: Program) -> Array:
    """The derivative of the means in each row's multiplier, (rows, means)."""
    total = np.zeros((program.sample.table.size, program.estimate.shape[1]), order="F")
    at_once = max(_MOST_CELLS // len(total), 1)
    for step, gradient in counted(gradients(program).items(), "Standard errors", even_pace=False):
        used = np.flatnonzero(gradient.any(axis=0))
        for start in range(0, len(used), at_once):
            _add_influence(total, step, gradient, used[start : start + at_once])
    return total


def _add_influence(total: Array, step: Step, gradient: Array, means: Array) -> None:
    if (influence := step.influence_on(gradient[:, means])) is not None:
        for mean, column in zip(means, influence.T, strict=True):
            total[:, mean] += column


def delta_covariance(program: Program) -> Array:
    """The means' covariance from the models' own, with the confounders fixed."""
    found = gradients(program)
    slopes = np.vstack([sum(rows @ found[step] for step, rows in each.items()) for each in independent_errors(program)])
    return slopes.T @ slopes


def output_gradient(program: Program, errors: Array) -> Array:
    """The derivative of every row of the table in the means, (means, rows). `errors` are the means' own."""
    steps = np.maximum(1e-3 * errors, 1e-9 * np.abs(program.estimate[0]) + 1e-100)
    up, down = (program.estimate + sign * np.diag(steps) for sign in (1, -1))
    return (program.outputs(up) - program.outputs(down)) / np.diag(up - down)[:, None]
