"""Least squares on the moments that the latent values would have (Croon 2002; Rosseel and Loh 2022).

A score S has an error of variance v, so S² - v is unbiased for the latent value's square, and a product of different
scores is unbiased as it stands. A design column x that is a product of distinct nodes therefore has the unbiased
square xx' - Σ v·(∂x/∂S)(∂x/∂S)' + Σ v₁v₂·(∂²x/∂S₁∂S₂)(∂²x/∂S₁∂S₂)' - ... No latent value has to be normal.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from math import prod

import numpy as np
from scipy.linalg import block_diag

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.regression import LinearFit, Values
from causalmed.engine.fits.specification import Specification
from causalmed.engine.latent.measuring import Measuring
from causalmed.models.fitting.whitening import whiten
from causalmed.models.formulas.design import variables_in
from causalmed_graphs.errors import FitError, listing

# A direction of the whitened columns that keeps less than this share of its variance is all error.
_ALL_ERROR = 1e-6


def can_correct(spec: Specification, latent: Mapping[str, Measuring]) -> bool:
    """Whether the model is normal, and holds latent nodes only as they are or in products."""
    factors = [factor for term in spec.formula.terms for factor in term if factor.computed]
    factors += [spec.offset] if spec.offset else []
    return spec.family.normal and all(factor.variables.isdisjoint(latent) for factor in factors)


class CorrectedFit(LinearFit):
    """Its solution is the coefficients of whitened columns, and then the log of the residual variance."""

    def __init__(self, spec: Specification, latent: Mapping[str, Measuring]) -> None:
        super().__init__(spec)
        self.latent, self.needs, self.model_based = latent, tuple(latent.values()), False

    @cached_property
    def _basis(self) -> Floats:
        return whiten(self.columns()[0], self.design.names, self.spec.name)[1]

    @cached_property
    def _held(self) -> list[list[str]]:
        """The latent nodes in each design column, and lastly in the response."""
        variables = map(variables_in, self.design.columns[: len(self.design.names)])
        return [[name for name in self.latent if name in each] for each in (*variables, {self.spec.variable.name})]

    @cached_property
    def _observed_parts(self) -> Floats:
        """The same columns with each latent node set to 1, (columns, rows)."""
        table, offset = self.table.with_columns(dict.fromkeys(self.latent, np.ones(self.table.size))), self.offset()
        response = table.columns[self.spec.variable.name] - (0 if offset is None else offset)
        return np.vstack([self.design.matrix(table).T[: len(self.design.names)], response])

    def _terms(self, state: State) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Each term of the unbiased square: its factor in each row, its columns, and what whitens those."""
        scores = {name: step.scores(state, self.table) for name, step in self.latent.items()}
        basis = block_diag(self._basis, 1)
        subsets = (each for held in self._held for size in range(len(held) + 1) for each in combinations(held, size))
        for wrong in dict.fromkeys(subsets):
            places = [k for k, held in enumerate(self._held) if set(wrong) <= set(held)]
            rest = ([scores[name].values for name in self._held[k] if name not in wrong] for k in places)
            columns = [prod(each, start=self._observed_parts[k : k + 1]) for k, each in zip(places, rest, strict=True)]
            factor = prod((-scores[name].errors for name in wrong), start=np.ones((1, 1)))
            yield factor, np.stack(np.broadcast_arrays(*columns), axis=1), basis[places]

    def _moments(self, state: State) -> Floats:
        """The mean products of the whitened columns and the response, (batch, columns + 1, columns + 1)."""
        weights = self.row_weights(state)
        weights = weights / weights.sum(axis=1, keepdims=True)
        terms = self._terms(state)
        # The scores' own products are whitened first, since a column far from 0 would cost them their digits.
        _, columns, basis = next(terms)
        total = _products(basis.T @ columns, weights)
        return sum((basis.T @ _products(columns, weights * factor) @ basis for factor, columns, basis in terms), total)

    def solve(self, state: State) -> Floats:
        moments, size = self._moments(state), len(self._basis)
        usable = np.isfinite(moments.sum(axis=(1, 2)))
        usable[usable] = np.linalg.eigvalsh(moments[usable, :size, :size])[:, 0] > _ALL_ERROR
        gram = np.where(usable[:, None, None], moments[:, :size, :size], np.eye(size))
        coefficients = np.linalg.solve(gram, moments[:, :size, size:])[..., 0]
        left = moments[:, size, size] - np.vecdot(coefficients, moments[:, size, :size])
        variance = np.maximum(left * self.table.size / (self.table.size - size), 1e-300)
        return np.where(usable[:, None], np.column_stack([coefficients, np.log(variance)]), np.nan)

    @cached_property
    def estimate(self) -> Floats:
        solution = self.solve(State())
        if not np.exp(solution[0, -1]) > _ALL_ERROR * np.var(self.table.columns[self.spec.variable.name]):
            raise FitError(
                f"Once the errors of {listing(self.latent)} are taken out, the model {self.spec.name!r} has a term or "
                "a residual with no variance left, as when two scales measure one thing, or a reliability is too low. "
                "Check those, or use fewer terms: interaction=False leaves out a product."
            )
        return solution

    def influence(self) -> Floats:
        return self._influence

    @cached_property
    def _influence(self) -> Floats:
        size, weights = len(self._basis), self.row_weights(State())
        to_residual = np.append(-self.estimate[0, :size], 1)
        # Each row's unbiased product of its residual with each column, and with the response.
        products = np.zeros((size + 1, self.table.size))
        for factor, (columns,), basis in self._terms(State()):
            products += basis.T @ (columns * factor * (basis @ to_residual @ columns))
        moments = self._moments(State())[0]
        on_coefficients = np.linalg.solve(moments[:size, :size], products[:size])
        on_variance = to_residual @ products / (to_residual @ moments @ to_residual) - 1
        return self.table.collect((np.vstack([on_coefficients, on_variance]) * weights / weights.sum()).T)

    @property
    def explained(self) -> float:
        """The R² of the latent values."""
        name, size = self.spec.variable.name, len(self._basis)
        weights, response = self.table.weights, self._observed_parts[-1]
        error = 0.0
        if name in self.latent:
            (response,), (errors,) = self.latent[name].scores(State(), self.table)
            error = np.average(errors, weights=weights)
        left = np.exp(self.estimate[0, -1]) * (1 - size / self.table.size)
        return float(1 - left / (np.cov(response, aweights=weights, ddof=0) - error))

    def unpack(self, solution: Floats) -> tuple[list[Floats], list[Floats]]:
        return [solution[:, :-1] @ self._basis.T], []

    def distribution(self, scope: Scope, values: Values) -> list[Floats]:
        return [*self.theta(scope, values), np.exp(scope.state.of(self)[:, -1:])]

    def parameters(self, solution: Floats) -> Mapping[str, Floats]:
        return {**super().parameters(solution), "(residual variance)": np.exp(solution[:, -1])}


def _products(columns: Floats, weights: Floats) -> Floats:
    return np.asarray((columns * weights[:, None]) @ columns.mT)
