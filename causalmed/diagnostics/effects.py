"""A refit's effects, with their integrals taken over as few of the rows as a comparison needs.

Every row is fitted. But the integrals cost far more than the fits, and a remedy moves them about alike in every row.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.quantities import Average, Computed, Quantity
from causalmed.engine.expressions.steps import State, Step
from causalmed.inference import intervals, linearisation
from causalmed.inference.units import Units
from causalmed.models.table import Table

_GROUPS = 16


class Effects:
    """Every row of a program, with ratios on the log scale. With `rows`, its integrals use no more than that many."""

    def __init__(self, program: Program, units: Units, rows: int | None = None) -> None:
        self.units, self._rows = units, rows
        self._thinned: dict[Average, Average] = {}
        answers = [
            replace(answer, means={name: self._on_fewer_rows(mean) for name, mean in answer.means.items()})
            for answer in program.answers
        ]
        self._program = Program(program.context, answers) if self._thinned else program

    @cached_property
    def estimates(self) -> Floats:
        return self._of_means(self._program.estimate)[0]

    @cached_property
    def noise(self) -> Floats:
        """What each of some groups of rows adds to the error that comes of using few rows, (groups, estimates)."""
        if not (moves := dict(self._group_totals())):
            return np.zeros((_GROUPS, len(self.estimates)))
        return self._of_means(self._program.means(State(perturbations=moves))) - self.estimates

    @cached_property
    def influence(self) -> Floats | None:
        """Each row's influence on `estimates`; None if some step has none."""
        if not self._program.has_influence:
            return None
        on_means = linearisation.influence_on_means(self._program)
        return on_means @ self._gradient(np.linalg.norm(on_means, axis=0))

    @cached_property
    def errors(self) -> Floats:
        """The standard errors of `estimates`, or NaN if only a bootstrap could give them."""
        if self.influence is not None:
            return np.linalg.norm(self.units.total(self.influence), axis=0)
        if any("delta" in step.objections for step in self._program.steps):
            return np.full(len(self.estimates), np.nan)
        covariance = linearisation.delta_covariance(self._program)
        gradient = self._gradient(np.sqrt(np.diag(covariance)))
        return np.sqrt(np.maximum(np.einsum("jr,jr->r", gradient, covariance @ gradient), 0))

    def _of_means(self, means: Floats) -> Floats:
        return intervals.working(self._program.outputs(means), self._program.is_ratio)

    def _gradient(self, errors_of_means: Floats) -> Floats:
        gradient = linearisation.output_gradient(self._program, errors_of_means)
        return gradient / np.where(self._program.is_ratio, np.exp(self.estimates), 1)

    def _on_fewer_rows(self, mean: Quantity) -> Quantity:
        if type(mean) is Computed:
            return Computed(mean.function, tuple(map(self._on_fewer_rows, mean.parts)), mean.template)
        if type(mean) is not Average or not mean.model_based or not mean.quantity.integrals or mean.table.at_means:
            return mean
        if self._rows is None or mean.table.size < 2 * self._rows:
            return mean
        if mean not in self._thinned:
            self._thinned[mean] = Average(mean.quantity, _random_rows(mean.table, self._rows), None, model_based=True)
        return self._thinned[mean]

    def _group_totals(self) -> Iterator[tuple[Step, Floats]]:
        for average in self._thinned.values():
            if (influence := average.influence()) is not None:
                rows = np.flatnonzero(influence)
                # Multiples of the golden ratio fall evenly, and out of step with any order that the table has.
                groups = (rows * (1 + 5**0.5) / 2 % 1 * _GROUPS).astype(np.intp)
                yield average, np.bincount(groups, influence[rows, 0], _GROUPS)[:, None].astype(float)


def _random_rows(table: Table, rows: int) -> Table:
    """The same rows in every refit, so that most of their error cancels."""

    def choose() -> Table:
        return table.take(np.sort(np.random.default_rng(0).choice(table.size, rows, replace=False)))

    return table.cached(("random rows", rows), choose)
