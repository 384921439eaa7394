"""First-order uncertainty in the means: the sandwich, and the models' own errors for the delta method and draws.

A row's influence on the means is the sum over steps of its own influence on the step, times the means' total
derivative in that step. This equals the sandwich of all the stacked equations, and no formula is transcribed.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from causalmed.core.arrays import Floats, Positions, slices, square_root
from causalmed.core.derivatives import differences
from causalmed.core.progress import counted
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.steps import Step
from causalmed.inference.backward import gradients

#: Independent errors of unit variance, one in each row, and how far each moves the solutions of some steps.
Errors: TypeAlias = Mapping[Step, Floats]

# A very long table takes its means a few at a time, so that it holds little more than one influence on each.
_MOST_CELLS = 2**25


def influence_on_means(program: Program) -> Floats:
    """The derivative of the means in each row's multiplier, (rows, means)."""
    total = np.zeros((program.sample.table.size, program.estimate.shape[1]), order="F")
    at_once = max(_MOST_CELLS // len(total), 1)
    for step, gradient in counted(gradients(program).items(), "Standard errors", even_pace=False):
        used = np.flatnonzero(gradient.any(axis=0))
        for start in range(0, len(used), at_once):
            _add_influence(total, step, gradient, used[start : start + at_once])
    return total


def _add_influence(total: Floats, step: Step, gradient: Floats, means: Positions) -> None:
    if (influence := step.influence_on(gradient[:, means])) is not None:
        for mean, column in zip(means, influence.T, strict=True):
            total[:, mean] += column


def independent_errors(program: Program) -> list[Errors]:
    """The errors of each independent step, with the steps that follow them; and then those steps' own.

    The nodes' own models factorise one likelihood, so their estimates are independent. A mediator's marginal model, or
    the outcome's variance, is a second estimate from the same rows. Its influence is regressed on theirs: it follows
    their errors by those slopes, and the residuals give the error that is its own. The nodes' models thus keep exactly
    their own covariances. In linear models a marginal model has no residual, as it is a function of the others.
    """
    covariances = {step: step.covariance() for step in program.steps}
    directions = {step: square_root(covariance) for step, covariance in covariances.items() if covariance is not None}
    covarying = {step: names for step, names in program.context.covarying.items() if step in directions}
    errors = {step: {step: rows} for step, rows in directions.items() if step not in covarying}
    if not covarying:
        return list(errors.values())

    residuals: dict[Step, Floats] = {}
    for names in dict.fromkeys(map(frozenset, covarying.values())):
        fits = (fit for fit in program.context.fits.values() if fit.spec.variable.name in names)
        leaders = _influences([step for fit in fits for step in fit.distribution_steps if step in errors])
        followers = _influences([step for step in covarying if frozenset(covarying[step]) == names])
        x, y = np.hstack(list(leaders.values())), np.hstack(list(followers.values()))
        lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        slopes = np.linalg.lstsq(x / lengths, y, rcond=1e-10)[0] / lengths[:, None]
        residuals |= _by_step(y - x @ slopes, followers)
        for leader, own in _by_step(slopes.T, leaders).items():
            errors[leader] |= _by_step(directions[leader] @ own.T, followers)
    left = np.hstack(list(residuals.values()))
    return [*errors.values(), _by_step(square_root(left.T @ left), residuals)]


def drawn_errors(errors: Sequence[Errors], size: int, rng: np.random.Generator) -> dict[Step, Floats]:
    """`size` normal draws of the error in every step's solution."""
    drawn: dict[Step, Floats] = {}
    for each in errors:
        normal = rng.standard_normal((size, len(next(iter(each.values())))))
        for step, rows in each.items():
            drawn[step] = drawn.get(step, 0) + normal @ rows
    return drawn


def _influences(steps: Sequence[Step]) -> dict[Step, Floats]:
    found = {step: step.influence() for step in steps}
    return {step: influence for step, influence in found.items() if influence is not None}


def _by_step(matrix: Floats, like: Mapping[Step, Floats]) -> dict[Step, Floats]:
    """The matrix's columns, dealt to the steps as their own columns were stacked."""
    places = slices(each.shape[1] for each in like.values())
    return {step: matrix[:, place] for step, place in zip(like, places, strict=True)}


def delta_covariance(program: Program) -> Floats:
    """The means' covariance from the models' own, with the confounders fixed."""
    found = gradients(program)
    slopes = np.vstack([sum(rows @ found[step] for step, rows in each.items()) for each in independent_errors(program)])
    return slopes.T @ slopes


def output_gradient(program: Program, errors: Floats) -> Floats:
    """The derivative of every row of the table in the means, (means, rows). `errors` are the means' own."""
    steps = np.maximum(1e-3 * errors, 1e-9 * np.abs(program.estimate[0]) + 1e-100)
    return differences(program.outputs, program.estimate[0], steps)
