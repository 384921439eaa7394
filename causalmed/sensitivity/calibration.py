"""Regression calibration (Carroll and others 2006, chapter 4).

Each model is fitted with the mismeasured variable W replaced by its expected true value, given that model's other
predictors. If r is W's residual on them and s² its variance, that is W - r σ²/s².
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from causalmed.analysis.reanalysis import same_questions
from causalmed.core.arrays import Floats, square_root, weighted_mean
from causalmed.display.numbers import number
from causalmed.engine.compile.context import Context
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.fits.formulas import joined
from causalmed.engine.fits.regression import Fit, Regression, Values
from causalmed.engine.fits.specification import Specification
from causalmed.inference.units import Units
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed.recommend.compilation import Compilation
from causalmed.sensitivity.corrections import Corrected, solved
from causalmed_graphs.errors import OptionError
from causalmed_graphs.nodes import rules_of

# In standard errors of a calibration's parameters.
_STEP = 0.01


def objection(compilation: Compilation, variable: str) -> str | None:
    """Why regression calibration would not be valid, if it would not."""
    program = compilation.program
    fits = [step for step in program.steps if isinstance(step, Fit)]
    options, graph = program.context.options, program.context.graph
    if any(node.event or node.visits for node in graph.mediators):
        return "the mediator has an event history"
    beyond = {
        "visits": graph.declared.repeated,
        "a rule": any(rules_of(node) for node in (*graph.exposures, *graph.mediators)),
        "`variation`": options.variation,
        "`population`": options.population,
        "dropout": options.missing == "dropout",
        "a latent node": program.sample.latent,
    }
    if found := [words for words, present in beyond.items() if present]:
        return f"the analysis has {found[0]}"
    if not all(step.model_based for step in program.steps):
        return f"the {compilation.approach.name} approach uses weights, imputations, learners or observed means"
    if not program.has_influence or not all(isinstance(fit, Regression) for fit in fits):
        return "it needs plain regressions, with no `random` terms"
    for fit in fits:
        if variable in fit.inputs and isinstance(fit, Regression) and not fit.design.is_affine_in([variable]):
            return f"{variable} is transformed in the model {fit.spec.name!r}"
    return None


def calibrate(compilation: Compilation, variable: str, error_sd: float, *, errors: bool) -> Corrected:
    """The means. Their influence counts the calibrations' own uncertainty, by a refit along each parameter."""
    old, calibrations = compilation.program.context, dict[tuple[str, Formula], _Calibration]()

    def refit(perturbations: Mapping["_Calibration", Floats], *, errors: bool) -> Corrected:
        common = (old.graph, old.design, old.options, old.sample, old.scale)
        context = _Calibrated(
            *common, variable=variable, error=error_sd**2, calibrations=calibrations, perturbations=perturbations
        )
        return solved(same_questions(compilation, context), errors=errors)

    found = refit({}, errors=errors)
    if found.influence is None:
        return found
    influence = found.influence
    for calibration in list(calibrations.values()):
        own = Units(old.sample).total(calibration.influence)
        directions = square_root(own.T @ own)
        slopes = [(refit({calibration: _STEP * d}, errors=False).means - found.means)[0] / _STEP for d in directions]
        scale = np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        influence = influence + own / scale @ np.linalg.pinv(directions / scale) @ np.array(slopes)
    return found.with_influence(influence)


class _Calibration:
    """The regression of W on other predictors. Its parameters are the coefficients, then log s²."""

    def __init__(self, variable: str, others: Formula, table: Table, weights: Floats) -> None:
        self.variable, self.table, self.weights = variable, table, weights / weights.sum()
        root = np.sqrt(self.weights)[:, None]
        matrix = Design(others, table).matrix(table)
        scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
        # An orthonormal basis, which also drops columns that repeat others.
        _, sizes, axes = np.linalg.svd(root * scaled, full_matrices=False)
        kept = sizes > 1e-10 * sizes[0]
        self.basis = scaled @ axes[kept].T / sizes[kept]
        self.residual = table.columns[variable] - self.basis @ (self.basis.T @ (self.weights * table.columns[variable]))
        self.mean_square = float(self.weights @ self.residual**2)

    @cached_property
    def influence(self) -> Floats:
        scores = np.column_stack([self.basis * self.residual[:, None], self.residual**2 / self.mean_square - 1])
        return self.table.collect(scores * self.weights[:, None])

    def shrunk(self, error: float, power: float, perturbation: Floats | None) -> tuple[Floats, float]:
        """W with its residual times reliability**power, and the reliability: the share of s² that is not error."""
        rows = np.count_nonzero(self.weights)
        residual, variance = self.residual, self.mean_square * rows / (rows - 1)
        if perturbation is None and error >= variance:
            raise OptionError(
                f"An error SD of {number(np.sqrt(error))} is more than the data allow: given the other predictors, "
                f"{self.variable} itself has an SD of only {number(np.sqrt(variance))}. Give a smaller `error_sd`."
            )
        if perturbation is not None:
            residual, variance = residual - self.basis @ perturbation[:-1], variance * np.exp(perturbation[-1])
        reliability = 1 - error / variance
        return self.table.columns[self.variable] - (1 - reliability**power) * residual, reliability


@dataclass
class _Calibrated(Context):
    variable: str = ""
    #: The error's variance.
    error: float = 0
    calibrations: dict[tuple[str, Formula], _Calibration] = field(default_factory=dict)
    perturbations: Mapping[_Calibration, Floats] = field(default_factory=dict)

    def _new_fit(self, spec: Specification) -> Fit:
        doubt = 0.0
        if self.variable in spec.formula.variables:
            terms = spec.formula.where(lambda names: self.variable not in names)
            others = joined(Formula.of(sorted({*spec.formula.variables, *spec.strata} - {self.variable})), terms)
            table, reliability = self._shrunk(spec.name, spec.table, others, power=1)
            spec, doubt = replace(spec, table=table), self.error * reliability
        if not spec.family.normal:
            return super()._new_fit(spec)
        own = self.error if spec.variable.name == self.variable else 0.0
        self.fits[spec.name] = fit = _Denoised(spec, self.variable, doubt, own)
        return fit

    def population(self, subgroup: float | None) -> Table:
        """Effects are averaged over values that have a confounder's true variance and covariances."""
        table, confounders = super().population(subgroup), [node.name for node in self.graph.confounders]
        if self.variable not in confounders or self.variable in self.options.fixed:
            return table

        def narrow() -> Table:
            others = Formula.of(name for name in confounders if name != self.variable)
            shrunk, _ = self._shrunk(f"population {subgroup}", self.rows(subgroup, with_cases=False), others, power=0.5)
            return table.with_columns({self.variable: shrunk.columns[self.variable]})

        return self.once(("calibrated population", subgroup), narrow)

    def _shrunk(self, name: str, table: Table, others: Formula, power: float) -> tuple[Table, float]:
        if (name, others) not in self.calibrations:
            weights = table.weights
            if self.design.rare_case_control and self.sample.cases is not None:
                weights = weights * ~self.sample.cases[table.owners]
            self.calibrations[name, others] = _Calibration(self.variable, others, table, weights)
        calibration = self.calibrations[name, others]
        values, reliability = calibration.shrunk(self.error, power, self.perturbations.get(calibration))
        return table.with_columns({self.variable: values}), reliability


class _Denoised(Regression):
    """A linear model whose residual variance loses what the error added to it, which matters to a draw from it."""

    def __init__(self, spec: Specification, variable: str, doubt: float, own: float) -> None:
        """`doubt` is the variance of the true predictor about its calibrated value; `own`, the response's error."""
        super().__init__(spec)
        self._variable, self._doubt, self._own = variable, doubt, own

    def distribution(self, scope: Scope, values: Values) -> list[Floats]:
        mean, variance = super().distribution(scope, values)
        variance = variance - self._own
        if self._doubt:
            slope = self.slope(scope.on(self.table), {self._variable: np.zeros(())}, self._variable)
            variance = variance - self._doubt * weighted_mean(slope**2, self.row_weights(scope.state))
        if not scope.state.moves(self.lineage | dict.fromkeys(self.distribution_steps)) and (variance <= 0).any():
            raise OptionError(
                f"This error in {self._variable} is more than the data allow: it would account for all the residual "
                f"variance of the model {self.spec.name!r}. Give a smaller `error_sd`."
            )
        return [mean, variance]
