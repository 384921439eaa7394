"""The model of one column given earlier ones, as a chain of imputations holds it: at one draw of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.engine.fits.regression import known_values
from causalmed.engine.fits.specification import Specification
from causalmed.missing.posterior import Posterior, whitened, whitening
from causalmed.models.families.base import FollowUp, Observed
from causalmed.models.families.errors import ResampledErrors
from causalmed.models.families.variants import with_errors
from causalmed.models.fitting.likelihood import Likelihood
from causalmed.models.fitting.newton import Equations
from causalmed.models.formulas.design import Design, combine
from causalmed.models.formulas.terms import Formula
from causalmed.models.matrices import Matrix
from causalmed.models.table import Table
from causalmed_graphs.errors import DataError

#: Candidates for some columns, each (candidates, rows).
Moved = Mapping[str, Floats]
#: Each grouping's clusters, with the terms that vary between them.
RandomTerms = Sequence[tuple[Positions, Formula]]
# Far from the known rows, a log link could ask for values of any size. Its mean stays within this many of the largest.
_FURTHEST = 10


class Subgroup(NamedTuple):
    column: str
    code: float


class ColumnModel:
    """Each chain has a shallow copy, so what a refit changes is replaced and never written into."""

    def __init__(self, spec: Specification, rows: Mask, subgroup: Subgroup | None, random: RandomTerms) -> None:
        self.spec, self.name, self.family = spec, spec.variable.name, spec.family
        self._rows, self._subgroup, self._levels = rows, subgroup, len(spec.variable.levels or ())
        #: The columns on which its likelihood depends.
        self.holds = spec.inputs.union(spec.strata, subgroup[:1] if subgroup else (), *(f.variables for _, f in random))
        #: What each level is in the column; None for a number.
        self.values: Floats | None = None
        if self._levels:
            is_coded = spec.table.variables[self.name].levels is not None
            self.values = np.arange(self._levels, dtype=float) if is_coded else np.array(spec.variable.levels, float)

        table = self._fitted(spec.table)
        designs = {each: Design(each, table, absorbed=spec.strata) for each in spec.formulas}
        self._designs = [designs[each] for each in spec.formulas]
        self._bases = {design: whitening(self._finite(design, table)) for design in designs.values()}
        self._offset = spec.offset and Design(Formula(()), table, spec.offset)
        self.spread, self._largest = np.std(table.columns[self.name]), np.max(table.columns[self.name])

        #: For each grouping: each row's cluster, the terms that vary, and their present effects, (clusters, terms).
        self.clusters = [codes for codes, _ in random]
        self.random = [Design(terms, table) for _, terms in random]
        self.effects = [np.zeros((c.max() + 1, len(d.names))) for c, d in zip(self.clusters, self.random, strict=True)]
        self._posterior: Posterior | None = None
        self._coefficients: list[Floats] = []

    @property
    def width(self) -> int:
        """How many coefficients its first linear predictor has."""
        return int(self._bases[self._designs[0]].shape[1])

    def covers(self, columns: Mapping[str, Floats]) -> Mask:
        """Which rows are of its subgroup."""
        if self._subgroup is None:
            return np.ones(columns[self.name].shape[-1], dtype=bool)
        return columns[self._subgroup.column] == self._subgroup.code

    def refit(self, table: Table, rng: np.random.Generator) -> None:
        """Fit it to the table as it now stands, and draw its parameters."""
        table = self._fitted(table)
        columns = {design: whitened(design.compact(table), basis) for design, basis in self._bases.items()}
        offset = np.broadcast_to(self._shift(table, {}), (1, table.size))[0]
        equations, weights = self._equations(table, [columns[d] for d in self._designs], offset), table.weights[None]
        before = self._posterior or Posterior.before(equations, weights)
        self._posterior, drawn = before.refitted(equations, weights, rng, self.spec.name)
        self._take_parameters(drawn, equations, table, rng)

    def likelihood_along(self, table: Table, moved: Moved) -> Callable[[Floats], Floats]:
        """Each row's log likelihood, given something added to the linear predictor; 0 in a row that it is not of."""
        columns = {**table.columns, **moved}
        applies, (eta, *others) = self._applies(table, columns), self._theta(table, moved)
        response = self._response(columns)
        return lambda added: np.where(applies, self._log_density(response, [eta + added, *others], columns), 0)

    def sample(self, table: Table, ranks: Floats, limits: Floats) -> Floats:
        """The values at these quantiles, (candidates, rows), of each row's distribution under its limit."""
        theta = self._theta(table, {})
        if self.family.link == "log":
            theta[0] = np.minimum(theta[0], np.log(_FURTHEST * self._largest))
        if np.isfinite(limits).any() and (scores := self.family.to_normal(limits, theta)) is not None:
            ranks = ranks * np.where(np.isfinite(limits), special.ndtr(scores), 1)
        return np.broadcast_to(self.family.quantile(ranks, theta), ranks.shape)

    def shift_predictor(self, amount: float) -> None:
        """Add to the intercept, until the next refit."""
        first, *others = self._coefficients
        self._coefficients = [first + amount * (np.arange(len(first)) == 0), *others]

    def _applies(self, table: Table, columns: Mapping[str, Floats]) -> Mask:
        return self._rows[table.owners] & self.covers(columns) & ~np.isnan(columns[self.name])

    def _fitted(self, table: Table) -> Table:
        applies = self._applies(table, table.columns)
        return table if applies.all() else table.where(applies)

    def _finite(self, design: Design, table: Table) -> Matrix:
        x = design.compact(table)
        if not (finite := np.isfinite(x.mean(axis=0))).all():
            raise DataError(
                f"{design.names[finite.argmin()]!r} in the model {self.spec.name!r} is infinite or undefined in some "
                "rows, as the log of 0 would be. Change the formula or those values."
            )
        return x

    def _response(self, columns: Mapping[str, Floats]) -> Observed:
        spec, values = self.spec, columns[self.name]
        if spec.event is not None:
            return FollowUp(values, columns[spec.event], None if spec.entry is None else columns[spec.entry])
        values = np.atleast_2d(np.where(np.isnan(values), self._largest, values))
        return values if self.values is None else np.searchsorted(self.values, values).astype(float)

    def _equations(self, table: Table, columns: Sequence[Matrix], offset: Floats) -> Equations:
        response, known = self._response(table.columns), known_values(self.family, table)
        return Likelihood(self.family, columns[0], response, offset, self._levels, columns[1:], known)

    def _take_parameters(self, drawn: Floats, equations: Equations, table: Table, rng: np.random.Generator) -> None:
        bases = [self._bases[design] for design in self._designs]
        *blocks, extras = np.split(drawn[0], np.cumsum([basis.shape[1] for basis in bases]))
        self._coefficients = [basis @ block for basis, block in zip(bases, blocks, strict=True)]
        self._extras, self._dispersion = list(extras[:, None, None]), list[Floats]()
        assert isinstance(equations, Likelihood)
        family, response = self.spec.family, self._response(table.columns)
        theta = [block[None] @ x.T for block, x in zip(blocks, equations.matrices, strict=True)]
        theta = [theta[0] + equations.offset, *theta[1:], *self._extras, *equations.known]
        if family.dispersion_name is not None:
            # The residuals are from drawn coefficients, so they have lost no degrees of freedom.
            spread = family.spread(response, family.mean(theta))[0]
            mean = np.average(spread, weights=table.weights) * table.size / rng.chisquare(table.size)
            self._dispersion = [np.reshape(family.dispersion(np.maximum(mean, 1e-300), 1), (1, 1))]
        if family.observed_residuals:
            residuals, present = np.broadcast_arrays(*family.residuals(response, theta))
            self.family = with_errors(family, ResampledErrors(residuals[present], table.weights[present[0]]))

    def _log_density(self, response: Observed, theta: Sequence[Floats], columns: Mapping[str, Floats]) -> Floats:
        return self.family.log_density(response, theta)

    def _theta(self, table: Table, moved: Moved) -> list[Floats]:
        pairs = zip(self._designs, self._coefficients, strict=True)
        eta, *others = (_linear(design, coefficients, table, moved) for design, coefficients in pairs)
        known = known_values(self.family, table)
        return [eta + self._shift(table, moved), *others, *self._extras, *known, *self._dispersion]

    def _shift(self, table: Table, moved: Moved) -> Floats:
        """The offset, and the clusters' effects."""
        total = np.zeros(()) if self._offset is None else _linear(self._offset, np.ones(1), table, moved)
        for codes, design, effects in zip(self.clusters, self.random, self.effects, strict=True):
            total = total + _linear(design, effects[codes[table.owners]].T, table, moved)
        return total


def _linear(design: Design, coefficients: Floats, table: Table, moved: Moved) -> Floats:
    """The design's columns times coefficients that are (columns,), or (columns, rows) if each row has its own."""
    moved = {name: values for name, values in moved.items() if name in design.inputs}
    groups = design.layout(table, frozenset(moved))
    if coefficients.ndim == 1:
        parts = [coefficients[None, group.positions] @ group.fixed for group in groups]
    else:
        parts = [(coefficients[group.positions] * group.fixed).sum(axis=0, keepdims=True) for group in groups]
    return combine(groups, parts, moved)
