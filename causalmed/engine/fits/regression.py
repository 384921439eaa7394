"""The step that fits one node's model."""

from abc import abstractmethod
from collections.abc import Collection, Mapping

import numpy as np

from causalmed.core.arrays import Floats, slices, weighted_mean
from causalmed.core.caching import cached_property
from causalmed.core.derivatives import elementwise
from causalmed.core.notices import warn
from causalmed.engine.expressions.quantities import Column, Quantity, Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.specification import Specification
from causalmed.models.families.base import Family, FollowUp, predictor_prefixes
from causalmed.models.fitting.likelihood import Likelihood
from causalmed.models.fitting.newton import Equations, Solver
from causalmed.models.fitting.whitening import whiten
from causalmed.models.formulas.design import Design, combine
from causalmed.models.table import Table
from causalmed_graphs.errors import FitError, listing

Values = Mapping[str, Floats]


class Fit(Step):
    """A model of one variable given others, whatever its kind."""

    #: What its predictions take in place of a column that has error, unless they are given that variable.
    unseen: Mapping[str, Quantity] = {}

    def __init__(self, spec: Specification) -> None:
        self.spec, self.family, self.table = spec, spec.family, spec.table
        self.levels = len(spec.variable.levels or ())
        self.needs = tuple(step for q in (spec.weights, spec.response) if q for step in q.lineage)
        self.model_based = (spec.weights is None or spec.reweighted_only) and spec.response is None
        self.inputs = spec.inputs

    @abstractmethod
    def theta(self, scope: Scope, values: Values) -> list[Floats]:
        """Each row's parameters, without the dispersion, when `values` replace its columns."""

    def distribution(self, scope: Scope, values: Values) -> list[Floats]:
        """Each row's parameters, with the dispersion."""
        return self.theta(scope, values)

    def fitted(self, table: Table | None = None) -> list[Floats]:
        """`theta` at the estimate, in these rows or its own."""
        return self.theta(Scope(State(), table or self.table), {})

    def fitted_distribution(self, table: Table | None = None) -> list[Floats]:
        return self.distribution(Scope(State(), table or self.table), {})

    @property
    def observed(self) -> Floats:
        """The response in its own rows, with any earlier models at their estimates."""
        return self.response(Scope(State(), self.table))

    @property
    def distribution_steps(self) -> tuple[Step, ...]:
        return (self,)

    @property
    def mean_steps(self) -> tuple[Step, ...]:
        """The steps that `theta` reads."""
        return (self,)

    def is_affine_in(self, names: Collection[str]) -> bool:
        """Whether these variables only shift a single linear predictor, each by its `slope`."""
        return False

    def slope(self, scope: Scope, values: Values, name: str) -> Floats:
        raise NotImplementedError

    def parameters(self, solution: Floats) -> Mapping[str, Floats]:
        """The parameters of a batch of solutions as a summary shows them, each (batch,)."""
        return {}

    def library_fit(self) -> object:
        """The fitted object of the library that made this fit, if one did."""
        return None

    def row_weights(self, state: State) -> Floats:
        weights = state.weights(self.table)
        return weights * self.spec.weights.value(Scope(state, self.table)) if self.spec.weights else weights

    def response(self, scope: Scope) -> Floats:
        return (self.spec.response or Column(self.spec.variable.name)).value(scope)

    @cached_property
    def follow_up(self) -> FollowUp:
        spec, columns = self.spec, self.table.columns
        assert spec.event is not None
        entry = None if spec.entry is None else columns[spec.entry]
        return FollowUp(columns[spec.variable.name], columns[spec.event], entry)


class LinearFit(Fit):
    """A model that is linear in its coefficients, on the scale of its link."""

    @cached_property
    def design(self) -> Design:
        with np.errstate(all="ignore"):
            return Design(self.spec.formula, self.table, self.spec.offset, self.spec.strata)

    @cached_property
    def designs(self) -> list[Design]:
        """The design of each linear predictor. Those that have the same formula and no offset are one object."""
        made = {} if self.spec.submodels and self.design.has_offset else {self.spec.formula: self.design}
        with np.errstate(all="ignore"):
            made |= {each: Design(each, self.table) for each in self.spec.submodels if each not in made}
        if not self.spec.submodels:
            return [self.design] * self.family.predictors(self.levels)
        return [self.design, *(made[each] for each in self.spec.submodels)]

    @cached_property
    def prefixes(self) -> list[str]:
        """What a summary puts before the terms of each linear predictor."""
        return predictor_prefixes(self.family, self.spec.variable.levels or ())

    @abstractmethod
    def unpack(self, solution: Floats) -> tuple[list[Floats], list[Floats]]:
        """Each predictor's coefficients, (batch, columns), and each of the family's extras, (batch, 1)."""

    def columns(self) -> tuple[Floats, Floats | None]:
        """The design matrix and the offset."""
        return self.design.matrix(self.table)[:, : len(self.design.names)], self.offset()

    def offset(self) -> Floats | None:
        offset = self.design.offset(self.table)
        if offset is not None and not np.isfinite(offset).all():
            raise FitError(f"The offset {self.spec.offset} of {self.spec.name!r} is not finite. Check its values.")
        return offset

    def theta(self, scope: Scope, values: Values) -> list[Floats]:
        predictors = [self._predictor(k, scope, values) for k in range(len(self.designs))]
        return [*predictors, *self._unpacked(scope.state)[1], *known_values(self.family, scope.table)]

    def is_affine_in(self, names: Collection[str]) -> bool:
        return self.design.is_affine_in(names) and all(each.inputs.isdisjoint(names) for each in self.designs[1:])

    def slope(self, scope: Scope, values: Values, name: str) -> Floats:
        return self._predictor(0, scope, values, name)

    def parameters(self, solution: Floats) -> Mapping[str, Floats]:
        blocks, extras = self.unpack(solution)
        levels = self.spec.variable.levels or ()
        shown = {
            prefix + name: column
            for prefix, design, block in zip(self.prefixes, self.designs, blocks, strict=True)
            for name, column in zip(design.names, block.T, strict=True)
        }
        shown |= {f"({name})": extra[:, 0] for name, extra in zip(self.family.extras(self.levels), extras, strict=True)}
        return self.family.reported(shown, levels)

    def _unpacked(self, state: State) -> tuple[list[Floats], list[Floats]]:
        return state.keep((self, "unpacked"), lambda: self.unpack(state.of(self)))

    def _predictor(self, index: int, scope: Scope, values: Values, slope_in: str | None = None) -> Floats:
        design, moving = self.designs[index], frozenset(values)
        groups = design.layout(scope.table, moving)

        def fixed_parts() -> list[Floats]:
            block = self._unpacked(scope.state)[0][index]
            if design.has_offset:
                block = np.column_stack([block, np.full(len(block), float(index == 0))])
            return [block[:, group.positions] @ group.fixed for group in groups]

        return combine(groups, scope.state.keep((self, index, scope.table, moving), fixed_parts), values, slope_in)


def known_values(family: Family, table: Table) -> list[Floats]:
    """The values of the family's known parameters in these rows."""
    return [
        table.columns[each][None] if isinstance(each, str) else np.full((1, 1), each, float) for each in family.known
    ]


class Regression(LinearFit):
    """A model whose equations Newton's method solves. Its solution is over whitened columns."""

    #: The whitened columns are the design's columns times this.
    _basis: Floats
    #: The same for each later linear predictor.
    _later_bases: tuple[Floats, ...] = ()

    def _equations(self) -> Equations:
        x, offset = self.design.compact(self.table), self.offset()
        z, self._basis = whiten(x, self.design.names, self.spec.name)
        y = self.follow_up if self.family.kind == "survival" else self.observed
        whitened = {self.design: (z, self._basis)}
        for prefix, design in zip(self.prefixes, self.designs, strict=True):
            if design not in whitened:
                name = f"{self.spec.name} {prefix.removesuffix(': ')}"
                whitened[design] = whiten(design.compact(self.table), design.names, name)
        self._later_bases = tuple(whitened[design][1] for design in self.designs[1:])
        submodels = [whitened[design][0] for design in self.designs[1:]]
        known = known_values(self.family, self.table)
        return Likelihood(self.family, z, y, offset, self.levels, submodels, known)

    @cached_property
    def solver(self) -> Solver:
        weights = self.row_weights(State())
        if not np.isfinite(weights).all():
            raise FitError(
                f"The weights of the model {self.spec.name!r} are infinite or undefined in some rows, because a "
                "fitted probability is 0 or out of range. Simplify the weight models, or use another approach."
            )
        return Solver(self._equations(), weights)

    @cached_property
    def estimate(self) -> Floats:
        params, flat = self.solver.full_fit
        if np.isnan(params).any():
            raise FitError(
                f"The {self.family} model {self.spec.name!r} did not converge. Look for extreme values in its "
                "columns, or for separation: terms that predict it perfectly. Use fewer terms, or another family."
            )
        if flat.any():
            self._warn_of_flat(flat)
        return params

    @property
    def flat(self) -> Floats:
        """A small move of the estimate that the data cannot tell from none; zeros if there is none."""
        return self._small_move(self.solver.full_fit.flat)

    def _small_move(self, flat: Floats) -> Floats:
        units = np.std(self.observed) if self.family.normal else 1
        return self.solver.small_move(flat) * units

    def solve(self, state: State) -> Floats:
        response = self.response(Scope(state, self.table)) if self.spec.response else None
        params, flat = self.solver.refit(self.row_weights(state), response)
        if flat.any():
            state.flat[self] = self._small_move(flat)
        return params

    def unpack(self, solution: Floats) -> tuple[list[Floats], list[Floats]]:
        bases = self._basis, *self._later_bases
        places = slices(basis.shape[1] for basis in bases)
        blocks = [solution[:, place] @ basis.T for place, basis in zip(places, bases, strict=True)]
        return blocks, [solution[:, k : k + 1] for k in range(places[-1].stop, solution.shape[1])]

    def influence(self) -> Floats:
        return self.influence_on(np.eye(self.estimate.shape[1]))

    def influence_on(self, gradient: Floats) -> Floats:
        return self.table.collect(self.solver.influence(gradient))

    def covariance(self) -> Floats | None:
        if self.family.robust or self.spec.weights is not None:
            return super().covariance()
        information = self.solver.equations.expected_information(self.estimate, self.solver.weights)
        scale = None
        if self.family.dispersion_name is not None:
            scale = self.family.covariance_scale(*self.residual_pair(State()))
        factor = 1 if scale is None else weighted_mean(scale, self.solver.weights) * self.correction
        return self.solver.invert(information) * factor

    @property
    def correction(self) -> float:
        """n / (n - p)."""
        return float(self.table.size / (self.table.size - self.estimate.shape[1]))

    def residual_pair(self, state: State) -> tuple[Floats, Floats]:
        """The response and its fitted mean."""
        scope = Scope(state, self.table)
        return self.response(scope), self.family.mean(self.theta(scope, {}))

    @cached_property
    def distribution_steps(self) -> tuple[Step, ...]:
        return (self,) if self.family.dispersion_name is None else (self, Dispersion(self))

    def distribution(self, scope: Scope, values: Values) -> list[Floats]:
        return self.theta(scope, values) + [np.exp(scope.state.of(s)) for s in self.distribution_steps[1:]]

    @property
    def separation(self) -> str:
        """Which terms have no finite estimate, in a sentence."""
        moves: dict[str, float] = {}
        for design, block in zip(self.designs, self.unpack(self.flat)[0], strict=True):
            spreads = design.matrix(self.table).std(axis=0)
            for term, move, spread in zip(design.names, block[0], spreads, strict=False):
                moves[term] = max(moves.get(term, 0), abs(move) * spread)
        terms = [term for term, move in moves.items() if move > 0.05 * max(moves.values())]
        return f"{listing(terms)} predicts some values of {self.spec.variable.name!r} perfectly."

    def _moves_first_predictor(self, flat: Floats) -> bool:
        return bool(np.linalg.norm(flat[0, : self._basis.shape[1]]) > 0.1)

    def _warn_of_flat(self, flat: Floats) -> None:
        name, extras = self.spec.name, self.family.extras(self.levels)
        if extras and np.linalg.norm(flat[0, -len(extras) :]) > 0.99:
            warn(
                f"In the {self.family} model {name!r}, {listing(extras, 'or')} is at the edge of its range, so a "
                "simpler family (poisson for negbin, or zip for zinb) fits as well."
            )
        elif self.family.submodels and not self._moves_first_predictor(flat):
            warn(
                f"In the {self.family} model {name!r}, the coefficients for {listing(self.family.submodels, 'or')} "
                "have no finite estimate, as when some rows have no more zeros than expected. Standard errors may be "
                "too small. Give that part fewer terms, or use a simpler family."
            )
        else:
            warn(
                f"Separation in the model {name!r}: {self.separation} Its coefficient has no finite estimate, and "
                "standard errors may be too small. Merge rare categories, or remove the term."
            )


class Dispersion(Step):
    """The log of a fit's residual variance, shape or dispersion."""

    orthogonal = True

    def __init__(self, fit: Regression) -> None:
        self.fit, self.needs, self.model_based = fit, (fit,), fit.model_based

    def _rows(self, state: State) -> tuple[Floats, Floats]:
        return self.fit.family.spread(*self.fit.residual_pair(state)), self.fit.row_weights(state)

    def _from_spread(self, spread: Floats) -> Floats:
        dispersion = elementwise(lambda mean: self.fit.family.dispersion(mean, self.fit.correction), spread)
        return np.log(np.maximum(dispersion, 1e-300))

    def solve(self, state: State) -> Floats:
        return self._from_spread(weighted_mean(*self._rows(state)))

    def influence(self) -> Floats | None:
        spread, weights = self._rows(State())
        if (mean := weighted_mean(spread, weights)) == 0:
            return None
        slope = (self._from_spread(mean * (1 + 1e-5)) - self._from_spread(mean * (1 - 1e-5))) / (2e-5 * mean)
        return self.fit.table.collect((slope * weights * (spread - mean) / weights.sum()).T)

    def covariance(self) -> Floats | None:
        if not self.fit.family.normal:
            return super().covariance()
        return np.array([[2 / (self.fit.table.size - self.fit.estimate.shape[1])]])
