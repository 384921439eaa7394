"""The g-formula: the mean in any world, from each node's own model (Robins 1986)."""

from collections.abc import Callable, Mapping

from causalmed.core.caching import cached_property
from causalmed.engine.compile.plan import Plan, context_of
from causalmed.engine.compile.variation import draw_within_cluster, moved_means
from causalmed.engine.expressions.quantities import Column, Computed, Quantity, Value, as_quantity
from causalmed.engine.fits.joint import JointMember
from causalmed.engine.fits.predictions import Draw, Model, fit_of
from causalmed.estimands.regimes import Regime
from causalmed.estimands.worlds import Drawn, Mean, Unfolding, World, after_baseline
from causalmed_graphs.timeline import Timeline

Values = Mapping[str, Value]


def g_formula(plan: Plan, means: list[Mean]) -> dict[str, Quantity]:
    """Draw each node that is not set from its own model, in time order, and average the predicted outcome.

    Args:
        plan: The approach's plan.
        means: Some of `plan.means`.

    Returns:
        Each mean by its name, to be returned from `compile`.
    """
    return Models(plan).means(means)


class Models:
    """Gives the nodes their values from the plan's models.

    Args:
        plan: The plan.
        twins_model: Gives the model from which a twin's node is drawn, if not the node's own.
        by_means: Give each node its prediction, which in linear models comes to the same as a draw.
    """

    def __init__(
        self, plan: Plan, twins_model: Callable[[str], Model] | None = None, *, by_means: bool = False
    ) -> None:
        self._plan, self._context, self._by_means = plan, context_of(plan), by_means
        self._names = after_baseline(plan.graph, plan.outcome)
        self._own = {
            name: plan.fit(name) for name in (*self._names, plan.outcome) if plan.graph[name].role != "exposure"
        }
        self._twins_model = twins_model
        self._unfolding: Unfolding[Quantity] = Unfolding(self._names, self)

    def means(self, means: list[Mean]) -> dict[str, Quantity]:
        return {mean.name: self._mean(mean.world) for mean in means}

    def _mean(self, world: World) -> Quantity:
        def outcome(given: Values | None = None) -> Quantity:
            model = self._own[self._plan.outcome]
            return model.predict(self._with_cluster_means(model, self._unfolding.values(world, given=given)))

        from_anyone = {
            name: as_quantity(self._unfolding.lent(source)[name])
            for name, source in world.settings.items()
            if isinstance(source, Drawn) and source.whose == "anyone"
        }
        if from_anyone:
            return self._plan.average_over_population_draw(from_anyone, outcome)
        return self._plan.average(outcome())

    def natural(self, name: str, values: Values, person: int) -> Quantity:
        if name == self._plan.exposure:
            return Column(name)
        if name not in self._own:  # A later exposure needs a model only if a rule asks what it would have been.
            self._own[name] = self._plan.fit(name)
        is_twins = person and self._twins_model and name in self._plan.mediators
        model = self._twins_model(name) if is_twins and self._twins_model else self._own[name]
        given = self._with_cluster_means(model, values)
        if self._by_means:
            return model.mean(given)
        if self._needs_cluster_level(model):
            return draw_within_cluster(self._context, model, given)
        draw = model.draw(given)
        if isinstance(self._plan.graph, Timeline) and isinstance(draw, Draw):
            draw.stream = 2 * self._names.index(name) + person
        return draw

    def ruled(self, regime: Regime, values: Values, person: int) -> Quantity:
        parts = tuple(values.get(name, Column(name)) for name in regime.inputs)
        return Computed(regime, parts, regime.rule.text.replace("{", "{{").replace("}", "}}"))

    def _with_cluster_means(self, model: Model, values: Values) -> Values:
        means = fit_of(model).spec.cluster_means
        if means is None or self._context.options.variation != "between":
            return values
        return {**values, **moved_means(means, values, self._unset, self._plan.expectation)}

    @cached_property
    def _unset(self) -> Values:
        """The nodes' draws at the observed exposures."""
        values: dict[str, Value] = {}
        for name in self._names:
            is_exposure = self._plan.graph[name].role == "exposure"
            values[name] = Column(name) if is_exposure else self._own[name].draw(values)
        return values

    def _needs_cluster_level(self, model: Model) -> bool:
        own, outcome = fit_of(model), fit_of(self._own[self._plan.outcome])
        if own.spec.cluster_means is None or not own.family.linear or isinstance(outcome, JointMember):
            return False
        return not (outcome.family.linear and outcome.is_affine_in([model.variable]))
