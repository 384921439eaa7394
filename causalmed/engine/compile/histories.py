"""For an approach that follows subjects over time: models on rows cut from their histories, and sums over time."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace
from typing import Literal, TypeVar

from causalmed.data.statuses import competing_column
from causalmed.engine.compile.hazard_models import HazardModel
from causalmed.engine.compile.outcome_targets import check_some_event, check_within_follow_up
from causalmed.engine.compile.plan import Plan, asked_of, context_of
from causalmed.engine.expressions.quantities import Average, Moment, Quantity, Value, as_quantity
from causalmed.engine.expressions.rows import Rows, table_of
from causalmed.engine.fits import formulas
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.predictions import Model, fit_of
from causalmed.engine.fits.specification import Specification, node_specification, rows_with
from causalmed.models.formulas.terms import Formula
from causalmed_graphs.timeline import measurement_names

T = TypeVar("T")


class Histories:
    """The subjects of a plan, with the means to model a transition, a visit or a stretch of follow-up.

    Args:
        plan: The plan that is being compiled.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._context, self._question = plan, context_of(plan), asked_of(plan)

    @property
    def subjects(self) -> Rows:
        """A row for each subject of the plan's sample or subgroup."""
        return Rows(self._context.rows(self._question.subgroup, with_cases=True))

    @property
    def visit_columns(self) -> Sequence[str]:
        """The columns of `subjects` that hold a repeated mediator at each visit, with NaN where it was not measured."""
        return [name for node in self._plan.graph.mediators for name in measurement_names(node)]

    def status_column(self, variable: str) -> str:
        """Find where an event is recorded.

        Args:
            variable: A node that is a time to an event, or the competing event.

        Returns:
            The column of `subjects` that is 1 for those who had it.
        """
        graph = self._plan.graph
        node = graph.competing_event
        return competing_column(node) if node is not None and node.name == variable else graph.events[variable]

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Share work between the questions of an analysis. Models are shared only if their `Rows` are.

        Args:
            key: All that the work depends on.
            make: Does the work, the first time that this key is seen.

        Returns:
            What `make` returned.
        """
        return self._context.once(("history", key), make)

    def count_terms(self, variable: str) -> int:
        """Size up a node's model before it is fitted.

        Args:
            variable: The node.

        Returns:
            How many terms its formula has, with the intercept.
        """
        return len(self._formula(variable, variable, ()).terms)

    def fit(
        self, variable: str, rows: Rows, *, name: str, adding: Sequence[str] = (), drawn_as: str | None = None
    ) -> Model:
        """Fit a node's regression on these rows.

        Args:
            variable: The node. Its formula, or the entry of `formulas` under its name, gives the terms.
            rows: The rows, in which the node's column holds the response.
            name: The model's name in the result.
            adding: Further columns to regress it on, such as its earlier values.
            drawn_as: The name by which later models know its draws. By default, the node's.

        Returns:
            The model.
        """
        spec = self._spec(variable, name, self._formula(variable, variable, ()).plus(adding), rows)
        return Model(self._context.fit(spec, self._question.labels), drawn_as=drawn_as)

    def fit_hazard(
        self,
        variable: str,
        rows: Rows,
        *,
        name: str,
        entry: str | None = None,
        without: Collection[str] = (),
        formula_name: str | None = None,
        ties: Literal["efron", "breslow"] = "efron",
    ) -> HazardModel:
        """Fit a node's hazard on these rows, within the outcome's strata unless the node is a mediator.

        Args:
            variable: The node, whose family is "coxph" or "aalen".
            rows: The rows, in which the node's column holds the time and its `status_column` the event.
            name: The model's name in the result.
            entry: The column of the times at which the rows come to be at risk.
            without: Variables that these rows do not have, whose terms are left out.
            formula_name: The entry of `formulas` that can replace the node's formula. By default, `name`.
            ties: How a Cox model treats tied events.

        Returns:
            The model.
        """
        spec = self._spec(variable, name, self._formula(variable, formula_name or name, without), rows)
        # A fit is shared only if its variable is the very same object.
        timed = self.once(("timed", spec.variable), lambda: replace(spec.variable, levels=None))
        event, strata = self.status_column(variable), self._strata(variable)
        spec = replace(spec, variable=timed, event=event, entry=entry, strata=strata, efron=ties == "efron")
        fit = self._context.fit(spec, self._question.labels)
        assert isinstance(fit, HazardFit)
        # What an approach shares between questions may be keyed by its models.
        return self.once((HazardModel, fit), lambda: HazardModel(fit, self._context))

    def check_horizon(self, first: HazardModel) -> None:
        """Refuse a horizon that is past the last follow-up of some stratum, or before any event.

        Args:
            first: The model of an event that must have happened to someone by then.
        """
        outcome, horizon = self._plan.outcome, self._plan.horizon
        assert horizon is not None
        check_some_event(fit_of(first), horizon)
        check_within_follow_up(outcome, table_of(self.subjects), outcome, self._strata(outcome), horizon)

    def average(self, value: Value) -> Quantity:
        """Like `Plan.average`, with integration suited to a sum over many times, each with a draw of its own.

        Args:
            value: A quantity that uses only models and baseline variables.

        Returns:
            Its mean over the study's population.
        """
        if not isinstance(value, Quantity):
            return as_quantity(value)
        population = self._context.population_for(self._question)
        return Average(
            self._context.integrated(value, population, many_models=True), population, None, model_based=True
        )

    def rate(self, value: Quantity, rows: Rows, weights: Quantity) -> Quantity:
        """A weighted mean that is a parameter of a model, so that the delta method and parameter draws count it.

        Args:
            value: What to average.
            rows: The rows to average over.
            weights: Each row's weight, such as its time at risk.

        Returns:
            The mean.
        """
        return Moment(value, table_of(rows), weights, model_based=True)

    def _spec(self, variable: str, name: str, formula: Formula, rows: Rows) -> Specification:
        context = self._context
        own = node_specification(context.graph, variable, table_of(rows), context.sample.offsets, {})
        table = rows_with(own.table, {variable, *formula.variables})
        return replace(own, name=name, formula=formula, table=table, event=None, entry=None, strata=(), random=None)

    def _formula(self, variable: str, name: str, absent: Collection[str]) -> Formula:
        """The node's formula, or the one given for `name`, without the variables that its rows do not have."""
        graph, context = self._plan.graph, self._context
        context.formula_names[name] = None
        if (text := context.options.formulas.get(name)) is not None:
            allowed = [each for each in graph.before(variable) if each not in absent]
            formula = formulas.written(text, f"The formula of {name!r}", allowed, graph)
        else:
            formula = formulas.node_formula(graph, variable).where(set(absent).isdisjoint)
        constant = context.constants(self._question.subgroup)
        present = {*formula.variables, *absent, *constant, *self._strata(variable)}
        formulas.warn_of_omissions(name, graph.regressors(variable), present)
        return formula.without(constant)

    def _strata(self, variable: str) -> tuple[str, ...]:
        is_stratified = variable not in self._plan.mediators and self._plan.family(variable).kind == "survival"
        return tuple(self._plan.graph.outcome.strata or ()) if is_stratified else ()
