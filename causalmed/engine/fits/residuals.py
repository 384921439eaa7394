"""A fit whose errors are the sample's own residuals, and the step that holds their distribution."""

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.regression import Regression, Values
from causalmed.engine.fits.specification import Specification
from causalmed.models.families.errors import MASSES, ObservedErrors, masses_of, shares
from causalmed.models.families.variants import with_errors


class ObservedResidualsFit(Regression):
    """Its family's `theta` ends with the masses of the residuals."""

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self.errors = ObservedErrors(self._residuals_at_estimate)
        self.family = with_errors(spec.family, self.errors)

    def residuals(self, state: State) -> tuple[Floats, Floats]:
        """The standardised residuals, and their weights, which sum to 1."""
        scope = Scope(state, self.table)
        values, counted = self.family.residuals(self.response(scope), super().theta(scope, {}))
        weights = self.row_weights(state) * counted
        return values, weights / weights.sum(axis=1, keepdims=True)

    def _residuals_at_estimate(self) -> tuple[Floats, Floats]:
        return self.residuals(State())

    @cached_property
    def distribution_steps(self) -> tuple[Step, ...]:
        return self, ResidualMasses(self)

    @property
    def mean_steps(self) -> tuple[Step, ...]:
        return self.distribution_steps if self.family.mean_needs_shape else (self,)

    def theta(self, scope: Scope, values: Values) -> list[Floats]:
        return self.distribution(scope, values) if self.family.mean_needs_shape else super().theta(scope, values)

    def distribution(self, scope: Scope, values: Values) -> list[Floats]:
        def masses() -> list[Floats]:
            solution = scope.state.of(self.distribution_steps[1])
            return [solution[:, k : k + 1] for k in range(MASSES)]

        return super().theta(scope, values) + scope.state.keep((self, "masses"), masses)


class ResidualMasses(Step):
    """The residuals' distribution, as masses on fixed knots. Each is a mean over the rows, and so varies by sample."""

    def __init__(self, fit: ObservedResidualsFit) -> None:
        self.fit, self.needs, self.model_based = fit, (fit,), fit.model_based

    def solve(self, state: State) -> Floats:
        return masses_of(self.fit.errors.knots(MASSES), *self.fit.residuals(state))

    def influence(self) -> Floats:
        values, weights = self.fit.residuals(State())
        return self.fit.table.collect(weights.T * (shares(self.fit.errors.knots(MASSES), values[0]) - self.estimate))
