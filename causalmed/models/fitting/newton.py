"""Newton's method for a batch of weighted fits of one model."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Mask, Positions, block_size, members
from causalmed.core.caching import cached_property

_QUICK_STEPS, _CAREFUL_STEPS, _HALVINGS = 8, 100, 40
# A step this small, in standard deviations of one row, leaves an error of about its square.
_SMALL_STEP = 3e-4
# With Chebyshev's correction for the third derivative a longer step can be the last, if the correction is this small.
_CORRECTED_STEP, _SMALL_CORRECTION = 3e-3, 3e-6
# The third derivative costs a pass over the rows for each parameter.
_MOST_CORRECTED = 64
# A direction that keeps less than this share of its information at the start is not determined.
_FLAT = 1e-7


class Equations(ABC):
    """A model's estimating equations, Σ weight·score = 0, over whitened design columns.

    `response` replaces the observed one where it differs between the members of a batch.
    """

    #: One Newton step is exact.
    quadratic = False

    @property
    @abstractmethod
    def start(self) -> Floats:
        """A first guess, (1, parameters)."""

    @abstractmethod
    def derivatives(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Floats]:
        """The gradient (batch, p) and the information (batch, p, p)."""

    def approximate_derivatives(
        self, params: Floats, weights: Floats, response: Floats | None
    ) -> tuple[Floats, Floats]:
        """The same gradient, with an information that may be good to only seven digits, as is then the step."""
        return self.derivatives(params, weights, response)

    @abstractmethod
    def objective(self, params: Floats, weights: Floats, response: Floats | None) -> Floats:
        """What the fit maximises, (batch,)."""

    @abstractmethod
    def scores(self, params: Floats, weights: Floats) -> Floats:
        """The derivative of one fit's gradient in each row's weight, (rows, p)."""

    def scores_along(self, params: Floats, weights: Floats, directions: Floats) -> Floats:
        """`scores @ directions`, which may cost far less than the scores."""
        return self.scores(params, weights) @ directions

    def expected_information(self, params: Floats, weights: Floats) -> Floats:
        """The information behind one fit's own covariance, (p, p)."""
        return self.derivatives(params, weights, None)[1][0]


class Solution(NamedTuple):
    #: NaN where the fit failed.
    params: Floats
    #: A unit direction in which the data do not determine the fit, or zeros.
    flat: Floats


class Solver:
    def __init__(self, equations: Equations, weights: Floats) -> None:
        self.equations, self.weights = equations, weights
        # Measuring every parameter by its information at the start makes the tolerances free of units.
        self._at_start = equations.derivatives(equations.start, weights, None)
        self._scale = np.sqrt(np.maximum(np.abs(np.diag(self._at_start[1][0])), 1e-300))
        self._per_row = np.sqrt(weights.sum())

    @cached_property
    def full_fit(self) -> Solution:
        return self._careful(self.equations.start, self.weights, None, self._at_start)

    @cached_property
    def information(self) -> Floats:
        """At the full fit."""
        if self.equations.quadratic:
            return self._at_start[1][0]
        return self.equations.derivatives(self.full_fit.params, self.weights, None)[1][0]

    def influence(self, gradient: Floats) -> Floats:
        """Each row's influence on functions of the full fit, given their gradient (p, functions)."""
        influence = self.equations.scores_along(self.full_fit.params, self.weights, self.bread @ gradient)
        influence *= self.weights.T
        return influence

    @cached_property
    def bread(self) -> Floats:
        """The inverse of the information."""
        return self.invert(self.information)

    def refit(self, weights: Floats, response: Floats | None = None) -> Solution:
        """Full Newton steps from the full-data fit. Members that do not settle are solved with care."""
        size = max(len(weights), 1 if response is None else len(response))
        start, flat = self.full_fit
        params, settled = np.repeat(start, size, axis=0), np.zeros(size, dtype=bool)
        active = np.arange(0 if flat.any() else size)
        for iteration in range(_QUICK_STEPS):
            if not len(active):
                break
            step, regular = self._quick_step(
                params[active] if iteration else start, *_members(active, weights, response)
            )
            step, small = (step, regular) if self.equations.quadratic else self._corrected(step)
            params[active] += step / self._scale
            settled[active] = regular & small
            active = active[regular & ~small]

        flat = np.zeros_like(params)
        if len(rest := np.flatnonzero(~settled)):
            # From afresh if the full fit ran off to infinity, where it could not be brought back.
            origin = self.equations.start if self.full_fit.flat.any() else start
            params[rest], flat[rest] = self._careful(
                np.repeat(origin, len(rest), axis=0), *_members(rest, weights, response)
            )
        return Solution(params, flat)

    def _corrected(self, step: Floats) -> tuple[Floats, Mask]:
        """Newton's steps with the full data's correction for curvature, which saves one; and which can be the last."""
        length = np.abs(step).max(axis=1) / self._per_row
        small = length < _SMALL_STEP
        if small.all() or step.shape[1] > _MOST_CORRECTED:
            return step, small
        correction = np.einsum("bjk,bk->bj", np.tensordot(step, self._bend, 1), step)
        size = np.abs(correction).max(axis=1) / self._per_row
        corrected = step - np.where((size < length / 2)[:, None], correction, 0)
        return corrected, small | ((length < _CORRECTED_STEP) & (size < _SMALL_CORRECTION))

    @cached_property
    def _bend(self) -> Floats:
        """Half the inverse information times its derivative in each parameter, in the units of `_scale`."""
        move, units = 1e-3 * self._per_row, np.outer(self._scale, self._scale)
        points, size = self.full_fit.params + np.diag(move / self._scale), block_size(self.weights.shape[1])
        moved = [
            self.equations.derivatives(each, self.weights.repeat(len(each), axis=0), None)[1]
            for each in np.split(points, range(size, len(points), size))
        ]
        return self.bread * units @ ((np.vstack(moved) - self.information) / units) / (2 * move)

    def small_move(self, flat: Floats) -> Floats:
        """A move of the parameters along a solution's flat direction, to see whether anything follows it."""
        return 0.01 * self._per_row * flat / self._scale

    def invert(self, information: Floats) -> Floats:
        """The inverse of one fit's information, over the directions that the data determine."""
        values, vectors = np.linalg.eigh(information / np.outer(self._scale, self._scale))
        kept = vectors[:, values > _FLAT] / self._scale[:, None]
        return kept / values[values > _FLAT] @ kept.T

    def _scaled(self, gradient: Floats, information: Floats) -> tuple[Floats, Floats, Mask]:
        gradient, information = gradient / self._scale, information / np.outer(self._scale, self._scale)
        information = np.broadcast_to(information, (len(gradient), *information.shape[1:]))
        finite = np.isfinite(gradient.sum(axis=1) + information.sum(axis=(1, 2)))
        if not finite.all():
            gradient = np.where(finite[:, None], gradient, 0)
            information = np.where(finite[:, None, None], information, np.eye(gradient.shape[1]))
        return gradient, information, finite

    def _quick_step(self, params: Floats, weights: Floats, response: Floats | None) -> tuple[Floats, Mask]:
        gradient, information, finite = self._scaled(*self.equations.approximate_derivatives(params, weights, response))
        size = gradient.shape[1]
        # A second right-hand side shows a singular matrix for almost nothing: its solution is huge.
        probe = np.broadcast_to(np.cos(np.arange(size) * 2.4), gradient.shape)
        solved = np.linalg.solve(information + 1e-13 * np.eye(size), np.stack([gradient, probe], axis=2))
        step, response_to_probe = solved[..., 0], np.abs(solved[..., 1]).max(axis=1)
        # Where one step is the last, nothing corrects it, so the matrix must be further from singular.
        limit = 300 if self.equations.quadratic else 1e5
        return step, finite & (response_to_probe < limit) & (np.vecdot(step, gradient) >= 0)

    def _careful(
        self, start: Floats, weights: Floats, response: Floats | None, at_start: tuple[Floats, Floats] | None = None
    ) -> Solution:
        """Steps that always climb: curvature made positive, and halved until the objective rises."""
        params, flat = start.copy(), np.zeros_like(start)
        done, active = np.zeros(len(params), dtype=bool), np.arange(len(params))
        heights = np.full(len(params), np.nan)  # The objective, where it is known.
        for iteration in range(_CAREFUL_STEPS):
            data = _members(active, weights, response)
            known = at_start if iteration == 0 else None
            gradient, information, finite = self._scaled(*(known or self.equations.derivatives(params[active], *data)))
            values, vectors = np.linalg.eigh(information)
            along = np.einsum("bjk,bj->bk", vectors, gradient)
            move = np.where(np.abs(values) > 1e-13, along / np.maximum(np.abs(values), 1e-13), 0)
            step = np.einsum("bjk,bk->bj", vectors, move) / self._scale
            gain = np.vecdot(move, along)
            if self.equations.quadratic:
                settled = np.full(len(active), iteration > 0)
            else:
                settled = gain < 1e-10
                fraction, heights[active] = self._line_search(params[active], step, gain, heights[active], *data)
                step *= fraction[:, None]
            params[active] += step

            loose = np.einsum("bjk,bk->bj", vectors, np.abs(values) < _FLAT)
            flat[active] = loose / np.maximum(np.linalg.norm(loose, axis=1, keepdims=True), 1)
            done[active] = finite & settled
            if not len(active := active[finite & ~settled]):
                break
        params[~done] = np.nan
        return Solution(params, flat)

    def _line_search(
        self, params: Floats, step: Floats, gain: Floats, before: Floats, weights: Floats, response: Floats | None
    ) -> tuple[Floats, Floats]:
        """How much of each step to take, and the objective there. NaN stands for an objective that was not needed."""
        length = np.abs(step * self._scale).max(axis=1) / self._per_row
        fraction = 1 / np.maximum(length / 5, 1)
        if (length < _SMALL_STEP).all():
            return fraction, np.full(len(params), np.nan)
        if np.isnan(before).any():
            before = self.equations.objective(params, weights, response)
        slack = 1e-11 * (1 + np.abs(before))
        for _ in range(_HALVINGS):
            after = self.equations.objective(params + fraction[:, None] * step, weights, response)
            falls = ~(after >= before - slack) & (gain > 1e-10)
            if not falls.any():
                break
            fraction[falls] /= 2
        return fraction, after


def _members(chosen: Positions, weights: Floats, response: Floats | None) -> tuple[Floats, Floats | None]:
    return members(weights, chosen), None if response is None else members(response, chosen)
