"""What an approach builds its means with."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from math import prod
from operator import mul
from typing import Any, Literal, cast

import numpy as np

from causalmed.core import notices
from causalmed.engine.compile.competing_events import beside_competing_event
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.dropout import staying_weights
from causalmed.engine.compile.event_over_visits import event_over_visits
from causalmed.engine.compile.follow_up import entry_weights, warn_of_censoring
from causalmed.engine.compile.outcome_targets import outcome_target
from causalmed.engine.compile.requested_models import requested_family, requested_formula, with_path_terms
from causalmed.engine.compile.variation import with_cluster_means
from causalmed.engine.expressions.quantities import Average, Column, Quantity, Scope, Value, as_quantity, named, reaches
from causalmed.engine.expressions.rows import Rows, table_of
from causalmed.engine.expressions.steps import State
from causalmed.engine.expressions.subjects import AsObserved
from causalmed.engine.fits.joint import JointMember, JointOutcome
from causalmed.engine.fits.learners import Folds
from causalmed.engine.fits.predictions import Model, fit_of
from causalmed.engine.fits.specification import Specification, node_specification, rows_with, with_gaps
from causalmed.engine.integration.points import paired
from causalmed.estimands.questions import Question
from causalmed.estimands.worlds import DrawKind, Mean, usual_means
from causalmed.models.families.base import Family
from causalmed.models.table import Table
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.timeline import Timeline

_MOST_PATTERNS = 64


class Plan:
    """One question, and the means to answer it: fit models, derive weights, and average predictions.

    Nothing is computed while a plan is built. A category's value is always its code: its position in `levels`.
    """

    def __init__(self, context: Context, question: Question, settings: Mapping[str, Any], draw: DrawKind) -> None:
        self._context, self._question = context, question
        self.graph = graph = context.graph
        #: The nodes' names. Those of one role are in causal order.
        self.exposure, self.outcome = question.exposure, question.outcome
        self.confounders, self.post_confounders, self.mediators = (
            tuple(name for name in graph.order if graph[name].role == role)
            for role in ("confounder", "post_confounder", "mediator")
        )
        #: Codes. Only an approach that supports "rules" can meet a rule here, and it should read `means` instead.
        self.active, self.reference = cast(float, question.active), cast(float, question.reference)
        self.control = cast(Mapping[str, float], question.control)
        #: The exposure's value for the index 0 or 1 in a mean's name.
        self.contrast = (self.reference, self.active)
        self.horizon, self.draw = question.horizon, draw
        self.scale = "additive" if context.scale == "standardised" else context.scale
        """One of "additive", "ratio" or "odds". The engine standardises the means itself."""
        self.split = context.options.split_for(graph)
        """The split of the indirect effect that `split_means` gives: "via", "through", "paths" or None."""
        #: How many rows the question's sample or subgroup has.
        self.rows = context.rows(question.subgroup, with_cases=True).size
        #: The approach's own settings, with the user's values.
        self.settings = settings
        #: The formulas that the user gave, by the name of the model.
        self.formulas: Mapping[str, str] = context.options.formulas

    def means(self, *kinds: Literal["natural", "controlled", "total"]) -> list[Mean]:
        """The usual means of the question, each with its world.

        Args:
            *kinds: "natural" for y00 to y11, "controlled" for y0m and y1m, and "total" for y0 and y1. A study with no
                mediator has only the last, and gives them whichever are asked for.

        Returns:
            Their records.
        """
        question = self._question
        means = usual_means(self.graph, self.outcome, question.exposed, question.held, self.draw)
        return [mean for mean in means if mean.kind in kinds or not self.mediators]

    def family(self, variable: str) -> Family:
        """The family of a modelled node.

        Args:
            variable: A node's name.

        Returns:
            Its family, declared or inferred.
        """
        family = self._context.sample.table.variables[variable].family
        assert family is not None
        return family

    def learner(self, variable: str) -> object:
        """The scikit-learn estimator that is a node's family, if one is.

        Args:
            variable: A node's name.

        Returns:
            The estimator, or None.
        """
        return self.family(variable).estimator

    def cross_fit(self, folds: int, seed: int) -> None:
        """From now on, predict each row by learners that have not seen its fold. A cluster stays in one fold.

        Errors then treat the learners as known. So call this only if the means do not depend, to first order, on any
        learner's errors, as when they average an efficient influence function.

        Args:
            folds: How many folds there are.
            seed: Decides which rows are in each.
        """
        context = self._context
        balanced = [name for name in (self.exposure, self.outcome, *self.mediators) if self.codes(name)]
        context.folds = context.once(("folds", folds, seed), lambda: Folds.deal(context.sample, folds, seed, balanced))
        notices.note(f"The learners were cross-fitted in {folds} folds, with the seed {seed}.")

    def codes(self, variable: str) -> tuple[float, ...]:
        """The codes of a variable's levels; none for a number.

        Args:
            variable: A node's name.

        Returns:
            The codes, in the order of the levels.
        """
        return tuple(map(float, range(len(self._context.sample.table.variables[variable].levels or ()))))

    def observed(self, variable: str) -> Quantity:
        """Each row's own value.

        Args:
            variable: A node's name.

        Returns:
            A quantity with a value for each row.
        """
        return Column(variable)

    @property
    def observed_outcome(self) -> Quantity | None:
        """The outcome on the scale of its predictions; None if it is censored, or odds stand in for its risk."""
        if self.graph.outcome.event is not None or self._context.options.rare:
            return None
        level = self._question.level
        if level is not None and self.graph.outcome.at_least is not None:
            return reaches(Column(self.outcome), level)
        return Column(self.outcome) if level is None else Column(self.outcome).equals(level)

    def fit(
        self,
        variable: str,
        *,
        name: str | None = None,
        on: Sequence[str] | None = None,
        terms: Sequence[Sequence[str]] = (),
        weights: Quantity | None = None,
        response: Quantity | None = None,
        rows: Rows | None = None,
        paths: tuple[str, str] | None = None,
        like: Sequence[str] = (),
        learner: object = None,
        variant: Mapping[str, float] | None = None,
    ) -> Model:
        """A regression of a node. By default it is the node's own, with its family and the graph's terms.

        Args:
            variable: The node to regress.
            name: The name by which users find the model and set its formula. Any but the node's own model needs one.
            on: Other variables to regress it on.
            terms: Products of variables to add.
            weights: Row weights. Sampling weights are always applied as well.
            response: A value, such as an imputed one, in place of the observed one. Then only its mean is modelled.
            rows: Other rows to fit it to.
            paths: For a model that leaves out the mediators: the variables that stand for the exposure on the
                direct and on the mediated paths. It then gets the curves and products that the nodes' formulas imply.
            like: Nodes whose formulas lend it their terms.
            learner: A scikit-learn estimator in place of its family.
            variant: Values of variables that tell apart the models that share a name, and so a formula.

        Returns:
            The model, which is fitted when it is first needed.
        """
        context, question, graph = self._context, self._question, self.graph
        name, is_outcome = name or variable, variable == self.outcome
        table = table_of(rows) if rows else context.rows(question.subgroup, with_cases=is_outcome)
        spec = node_specification(graph, variable, table, context.sample.offsets, self.formulas)
        context.formula_names |= dict.fromkeys([graph.declared_name(name), name])
        if spec.event is not None and isinstance(graph, Timeline):
            return event_over_visits(context, question, spec)

        constant = context.constants(question.subgroup)
        formula = requested_formula(context, spec, name, on, terms, like).without(constant)
        if paths is not None and name not in self.formulas:
            formula = with_path_terms(context, question, variable, formula, paths, table)
        # Without the mediators, an outcome no longer has its family's shape, on which such a family's mean rests.
        reshaped = is_outcome and on is not None and spec.family.mean_needs_shape
        shown = ", ".join(f"{key}={table.variables[key].show(code)}" for key, code in (variant or {}).items())
        spec = replace(
            spec,
            name=f"{name} [{shown}]" if shown else name,
            family=requested_family(context, spec, name, learner, mean_only=response is not None or reshaped),
            formula=formula,
            weights=weights,
            response=response,
            event=None if response else spec.event,
            random=spec.random and spec.random.without(constant),
        )
        if spec.event is not None and on is not None:
            warn_of_censoring(context, spec, self.horizon)
        spec = self._on_those_seen(spec, holds_history=on is None)
        fit = context.fit(with_cluster_means(context, spec, table), question.labels)
        if not is_outcome:
            return Model(fit)
        if graph.competing_event is not None:
            return beside_competing_event(context, question, fit)
        kind = JointOutcome if isinstance(fit, JointMember) else Model
        return kind(fit, outcome_target(context, question, fit))

    def average(self, quantity: Quantity, *, weights: Quantity | None = None) -> Quantity:
        """The mean over the study's population, integrating over any draws. Sampling weights and `at` apply.

        Args:
            quantity: What to average.
            weights: Further weights for the rows.

        Returns:
            One number, which can be a counterfactual mean.
        """
        return self._average(quantity, self._context.population_for(self._question), weights)

    def expectation(self, quantity: Quantity) -> Quantity:
        """Each row's own mean of a quantity over the draws in it.

        Args:
            quantity: A quantity with draws in it.

        Returns:
            A quantity with a value for each row.
        """
        context, table = self._context, self._context.population_for(self._question)
        if not quantity.draws:
            return quantity
        return context.once(("expectation", quantity.key, table), lambda: context.integrated(quantity, table))

    def average_over_population_draw(
        self, drawn: Mapping[str, Quantity], outcome: Callable[[Mapping[str, Value]], Quantity]
    ) -> Quantity:
        """The average of `outcome(drawn)` when each row's draws come from the whole population, not its own kind.

        Args:
            drawn: The draws, by variable.
            outcome: Gives the quantity to average, from values of those variables.

        Returns:
            One number, which can be a counterfactual mean.
        """
        codes = [self.codes(name) for name in drawn]
        if 0 < prod(map(len, codes)) <= _MOST_PATTERNS:
            patterns = [dict(zip(drawn, pattern, strict=True)) for pattern in product(*codes)]
            shares = (prod(drawn[name].equals(code) for name, code in pattern.items()) for pattern in patterns)
            parts = zip(map(as_quantity, shares), map(outcome, patterns), strict=True)
            total = as_quantity(sum(self.average(share) * self.average(value) for share, value in parts))
            return named(f"average({outcome(drawn)}), with the draws from the whole population", total)
        population = self._context.population_for(self._question)
        pairs = self._context.once(("pairs", population), lambda: paired(population))
        return self._average(outcome(drawn), pairs, None, {d for each in drawn.values() for d in each.draws})

    def share(self, variable: str) -> Quantity:
        """The share of the population that has each row's own level of a category.

        Args:
            variable: A node's name.

        Returns:
            A quantity with a value for each row.
        """
        levels = [Column(variable).equals(code) for code in self.codes(variable)]
        table = self._context.rows(self._question.subgroup, with_cases=False)
        return named(f"P[{variable}]", as_quantity(sum(each * self._average(each, table) for each in levels)))

    def weights(
        self,
        name: str,
        quantity: Quantity,
        *,
        balances: Mapping[str, Sequence[str]] | None = None,
        rows: Rows | None = None,
    ) -> Quantity:
        """Declare a quantity to be weights, so that it is diagnosed, and truncated if the user asks.

        Args:
            name: Their name in `result.weights`.
            quantity: Each row's weight.
            balances: For each variable, those that the weights should make it independent of.
            rows: The rows that they weight, if not the study's own.

        Returns:
            The weights to use.
        """
        context = self._context
        table = table_of(rows) if rows else context.rows(self._question.subgroup, with_cases=True)
        return context.declare_weights(name, quantity, rows_with(table, quantity.reads), self._question, balances)

    def repeat(self, variable: str, copy: str, values: Sequence[Value]) -> Rows:
        """Each row once for each of some values.

        Args:
            variable: The node whose kind the new variable has.
            copy: The name of the new variable, which holds the values.
            values: The values. One that comes from a model is taken at the full-data fit, in every resample.

        Returns:
            The repeated rows, for `fit`.
        """
        table = self._context.rows(self._question.subgroup, with_cases=True)
        quantities = list(map(as_quantity, values))

        def make() -> Rows:
            each = [np.broadcast_to(q.value(Scope(State(), table)), (1, table.size))[0] for q in quantities]
            repeated = table.take(np.tile(np.arange(table.size), len(values)))
            twin = replace(table.variables[variable], name=copy)
            return Rows(repeated.with_columns({copy: np.concatenate(each)}, [twin]))

        return self._context.once(("repeat", table, copy, *(q.key for q in quantities)), make)

    def note(self, text: str) -> None:
        """Tell the user of a choice or a limit. The result keeps it.

        Args:
            text: A whole sentence.
        """
        notices.note(text)

    def warn(self, text: str) -> None:
        """Tell the user of something that puts the numbers in doubt.

        Args:
            text: What is in doubt, and the remedy.
        """
        notices.warn(text)

    def _on_those_seen(self, spec: Specification, *, holds_history: bool) -> Specification:
        """On the rows that have its columns, weighted for those who were lost unless its terms allow for that."""
        gaps = with_gaps(spec.table, spec.columns)
        staying = None if holds_history else staying_weights(self._context, self._question, gaps)
        entering = None if spec.variable.name == self.outcome else self._entry_weights()
        if entering is not None and (spec.random is not None or spec.family.estimator is not None):
            entering = None
            notices.warn(
                f"The model {spec.name!r} cannot be weighted for delayed entry, so it describes only those who "
                "survived to enter. Remove its `random` terms or its learner."
            )
        weights = _product(spec.weights, staying, entering)
        is_reweighted = weights is not None and spec.weights is None and staying is None
        return replace(spec, table=rows_with(spec.table, gaps), weights=weights, reweighted_only=is_reweighted)

    def _entry_weights(self) -> Quantity | None:
        """None unless some rows entered later than others, and one model gives their survival."""
        context, entry = self._context, self.graph.outcome.entry
        table = context.rows(self._question.subgroup, with_cases=True)
        if entry is None or len(self.graph.events) > 1 or not np.ptp(rows_with(table, [entry]).columns[entry]):
            return None
        return context.once(
            ("entering", table), lambda: entry_weights(context, self._question, fit_of(self.fit(self.outcome)))
        )

    def _average(
        self, quantity: Quantity, table: Table, weights: Quantity | None = None, from_partner: Collection[Quantity] = ()
    ) -> Quantity:
        context, question = self._context, self._question
        reads = quantity.reads | (weights.reads if weights else set())
        observed = sorted(reads.intersection(self.graph.order) - set(self.confounders))
        is_conditional = context.options.at is not None or bool(question.moderators)
        if observed and is_conditional and table is context.population_for(question):
            raise OptionError(
                f"This analysis averages the observed {listing(observed)}, so it cannot give effects `at` chosen "
                "confounder values. Remove `at` or `moderator`, or use 'regression' or 'gformula' with plain values."
            )
        gaps = with_gaps(table, reads)
        staying = staying_weights(context, question, gaps)
        # The delta method takes the confounders and the exposure as given.
        model_based = set(observed) <= {self.exposure} and weights is None and staying is None
        entering = None if table.outside else self._entry_weights()
        if entering is not None and (is_conditional or table.partner is not None):
            entering = AsObserved(entering, context.rows(question.subgroup, with_cases=True))
        rows = rows_with(table, gaps)

        def make() -> Quantity:
            integrated = context.integrated(quantity, rows, from_partner)
            return Average(integrated, rows, _product(weights, staying, entering), model_based=model_based)

        return context.once(("average", quantity.key, table, weights and weights.key), make)


def _product(*weights: Quantity | None) -> Quantity | None:
    given = [each for each in weights if each is not None]
    return reduce(mul, given) if given else None


def context_of(plan: Plan) -> Context:
    """What the plan shares with the others of its analysis. Approaches do not see it."""
    return plan._context


def asked_of(plan: Plan) -> Question:
    """The question that the plan answers."""
    return plan._question


def average_over(plan: Plan, quantity: Quantity, table: Table) -> Quantity:
    """The mean over these rows, and not over the study's population."""
    return plan._average(quantity, table)
