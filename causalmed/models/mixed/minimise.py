"""Minimising many negative log-likelihoods side by side, and measuring the curvature of one."""

from collections.abc import Callable

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed_graphs.errors import FitError

# Given which problems (B,) and a point for each (B, k): the values (B,) and gradients (B, k).
# The value is infinite where it cannot be computed.
Objective = Callable[[Positions, Floats], tuple[Floats, Floats]]

TOLERANCE = 1e-11  # on the squared distance to the minimum, in standard errors
ROUNDING = 1e-13  # the relative error of a value
MOST_EVALUATIONS = 400


def minimise(
    objective: Objective, problems: Positions, start: Floats, metric: Floats, tolerance: float = TOLERANCE
) -> tuple[Floats, Floats]:
    """Each problem's minimiser and minimum by BFGS; the minimum is infinite where it was not reached.

    `metric` is a first guess at the inverse Hessian. SciPy's BFGS takes one problem at a time, and in
    a bootstrap its overhead would outweigh the likelihood itself.
    """
    point = start.copy()
    value, gradient = objective(problems, point)
    metric = np.broadcast_to(metric, (*point.shape, point.shape[1])).copy()
    length = np.ones(len(point))
    for _ in range(MOST_EVALUATIONS):
        direction = -np.einsum("bij,bj->bi", metric, gradient)
        descent = -np.vecdot(direction, gradient)
        converged = np.abs(descent) < tolerance
        live = np.flatnonzero(np.isfinite(value) & ~converged & (descent > 0) & (length > 1e-12))
        if not live.size:
            break
        # Far from the minimum a quadratic model says little, so no step does more than double the point.
        longest = (1 + np.abs(point[live]).max(axis=1)) / np.abs(direction[live]).max(axis=1)
        length[live] = np.minimum(length[live], longest)
        step = length[live, None] * direction[live]
        new_value, new_gradient = objective(problems[live], point[live] + step)
        enough = 1e-4 * length[live] * descent[live] - ROUNDING * np.abs(value[live])
        lower = new_value <= value[live] - enough
        moved = live[lower]
        change, expected = new_gradient[lower] - gradient[moved], -length[moved, None] * gradient[moved]
        metric[moved] = _updated(metric[moved], step[lower], change, expected)
        point[moved] += step[lower]
        value[moved], gradient[moved] = new_value[lower], new_gradient[lower]
        length[live] = np.where(lower, 1, length[live] / 3)
    point[converged] += direction[converged]  # The last step is too short to need checking.
    return point, np.where(converged, value, np.inf)


def _updated(metric: Floats, step: Floats, change: Floats, expected: Floats) -> Floats:
    """The BFGS update for a change in gradient, with Powell's damping where the surface is not convex."""
    bend = np.vecdot(step, change) / np.vecdot(step, expected)
    change = expected + (change - expected) * (0.8 / np.maximum(1 - bend, 0.8))[:, None]
    scaled = step / np.vecdot(step, change)[:, None]
    projection = np.eye(step.shape[1]) - scaled[:, :, None] * change[:, None, :]
    return np.asarray(projection @ metric @ projection.mT + scaled[:, :, None] * step[:, None, :])


def jacobian(function: Callable[[Floats], Floats], point: Floats) -> Floats:
    """By central differences, of a function that takes a batch of points."""
    steps = 1e-4 * (0.1 + np.abs(point))
    ahead, behind = np.split(function(point + np.vstack([np.diag(steps), -np.diag(steps)])), 2)
    return (ahead - behind).T / (2 * steps)


def principal_errors(objective: Objective, point: Floats) -> Floats:
    """A square root of the first problem's inverse Hessian: its columns are steps of one standard error.

    Curvature counts by its size, and no step is out of all proportion to the point, so the result is
    finite even on a saddle or a plateau.
    """
    hessian = jacobian(lambda points: objective(np.zeros(len(points), np.intp), points)[1], point)
    curvature, directions = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    longest = 20 * (1 + np.abs(point).max())
    return np.asarray(directions / np.sqrt(np.maximum(np.abs(curvature), longest**-2)))


def supported_errors(objective: Objective, point: Floats, minimum: float) -> Floats:
    """`principal_errors` at a minimum, cut to what the likelihood supports.

    As a variance reaches zero the surface turns quartic in its square root: the curvature vanishes
    though the data do bound the variance. A step of one standard error should raise the value by 1/2,
    so one that raises it by more than 2 on both sides is shortened until it does not.
    """
    errors = principal_errors(objective, point)
    unchecked = np.arange(len(point))
    while unchecked.size:
        steps = errors[:, unchecked].T
        values, _ = objective(np.zeros(2 * len(steps), np.intp), point + np.vstack([steps, -steps]))
        rise = values.reshape(2, -1) - minimum
        if (np.abs(rise).max(axis=0) < 1e-4).any():
            raise FitError(
                "The data do not determine the mixed model: its likelihood is flat. Remove terms that "
                "single out clusters or predict the response perfectly, or use fewer random terms."
            )
        unchecked = unchecked[rise.min(axis=0) > 2]
        errors[:, unchecked] *= 0.75
    return errors
