"""What the plans of one analysis share, so that a model is fitted once however many questions use it."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from causalmed.core.caching import cached_property
from causalmed.core.notices import warn
from causalmed.core.settings import located_under, refusal
from causalmed.data.populations import population_rows
from causalmed.data.sample import Sample
from causalmed.engine.expressions.quantities import Computed, Quantity, named, row_values
from causalmed.engine.expressions.steps import Step
from causalmed.engine.fits.joint import mixed_fit
from causalmed.engine.fits.learners import CrossFit, Folds, LearnerFit
from causalmed.engine.fits.matched import MatchedFit
from causalmed.engine.fits.periods import plain_fit, with_changes
from causalmed.engine.fits.regression import Fit
from causalmed.engine.fits.residuals import ObservedResidualsFit
from causalmed.engine.fits.specification import Specification, with_submodels
from causalmed.engine.integration.integral import Expectation
from causalmed.engine.latent.fits import LatentFits
from causalmed.estimands.questions import Question, code_in_range
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.graph import Graph

T = TypeVar("T")

_fits_of_other_pairs: ContextVar[dict[Hashable, Fit] | None] = ContextVar("shared fits", default=None)


@contextmanager
def sharing_fits() -> Iterator[None]:
    """Within this, the studies of several exposures or outcomes fit an identical model once."""
    token = _fits_of_other_pairs.set({})
    try:
        yield
    finally:
        _fits_of_other_pairs.reset(token)


@dataclass(frozen=True)
class Weights:
    """Derived weights, with what is needed to judge them."""

    raw: Quantity
    used: Quantity
    table: Table
    #: They should make each of these variables independent of the variables listed for it.
    balances: Mapping[str, tuple[str, ...]]


@dataclass
class Context:
    graph: Graph
    design: Design
    options: Options
    sample: Sample
    scale: str
    fits: dict[str, Fit] = field(default_factory=dict)
    weights: dict[str, Weights] = field(default_factory=dict)
    expectations: list[Expectation] = field(default_factory=list)
    #: Steps that are not independent of the nodes' own models, each with the nodes whose models it covaries with.
    covarying: dict[Step, Collection[str]] = field(default_factory=dict)
    #: The names under which `formulas` was consulted.
    formula_names: dict[str, None] = field(default_factory=dict)
    #: What rows have been weighted for, besides the design and the approach: "dropout" or "delayed entry".
    selection_weights: dict[str, None] = field(default_factory=dict)
    #: Set once an approach has asked for its learners to be cross-fitted.
    folds: Folds | None = None
    _made: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @cached_property
    def latent(self) -> LatentFits:
        return LatentFits(self.sample)

    def fit(self, spec: Specification, labels: Mapping[str, object]) -> Fit:
        spec = with_changes(with_submodels(spec, self.graph, self.options.formulas), self.graph, self.options.landmark)
        self.formula_names |= dict.fromkeys(spec.submodel_names)
        parts = (getattr(spec, each.name) for each in fields(spec))
        key = tuple(part.key if isinstance(part, Quantity) else part for part in parts)
        return self.once(key, lambda: self._named_fit(replace(spec, name=self.unused(spec.name, labels, self.fits))))

    def _named_fit(self, spec: Specification) -> Fit:
        others = _fits_of_other_pairs.get()
        is_plain = spec.table is self.sample.table and not (spec.weights or spec.response or spec.random)
        if others is None or not is_plain or self.sample.latent or spec.family.estimator is not None:
            return self._new_fit(spec)
        # Each pair codes the table for itself, so a fit is known by the numbers that it is given.
        names = sorted({*spec.columns, *self.graph.before(spec.variable.name)})
        numbers = hash((spec.table.weights.tobytes(), *(spec.table.columns[name].tobytes() for name in names)))
        key = spec.name, str(spec.family), frozenset(spec.formula.terms), spec.submodels, tuple(names), numbers
        if key not in others:
            others[key] = self._new_fit(spec)
        return self.fits.setdefault(spec.name, others[key])

    def integrated(
        self, quantity: Quantity, table: Table, from_partner: Collection[Quantity] = (), *, many_models: bool = False
    ) -> Quantity:
        """Each row's mean of a quantity over any draws in it."""
        if not quantity.draws:
            return quantity
        self.expectations.append(Expectation(quantity, table, from_partner, many_models=many_models))
        return self.expectations[-1]

    def declare_weights(
        self,
        name: str,
        quantity: Quantity,
        table: Table,
        question: Question,
        balances: Mapping[str, Sequence[str]] | None = None,
    ) -> Quantity:
        """Keep derived weights for their diagnostics, and give them back truncated if the user asks."""

        def declare() -> Quantity:
            used, full = quantity, self.unused(name, question.labels, self.weights)
            if (tail := self.options.truncate) is not None:
                low, high = np.quantile(row_values(quantity, table), [tail, 1 - tail])
                used = Computed(np.clip, (quantity, low, high), "{}, truncated to between {} and {}")
            others = {k: tuple(n for n in v if n != self.options.by) for k, v in (balances or {}).items()}
            self.weights[full] = Weights(quantity, used, table, others)
            return named(full, used)

        return self.once(("weights", quantity.key, table), declare)

    def unused(self, name: str, labels: Mapping[str, object], taken: Mapping[str, object]) -> str:
        """The name with its subgroup, and with the rest of its question if it is needed to tell it apart."""
        own = {self.options.by if key == "subgroup" else key: value for key, value in labels.items()}
        for shown in ({key: value for key, value in own.items() if key == self.options.by}, own):
            full = f"{name} [{', '.join(f'{k}={v}' for k, v in shown.items())}]" if shown else name
            if full not in taken:
                break
        while full in taken:
            full += "'"
        return full

    def _new_fit(self, spec: Specification) -> Fit:
        fit: Fit
        if self.latent.held_by(spec):
            fit = self.latent.fit(spec)
            fit.unseen = self._latent_confounders(spec.table)
        elif spec.family.estimator is not None and self.folds is not None:
            fit = CrossFit(spec, self.folds)
        elif spec.family.estimator is not None:
            fit = LearnerFit(spec)
            warn(
                "This approach takes a learner's predictions as they are. Any smoothing or overfitting in them biases "
                "the effects, and bootstrap intervals do not count that. An approach that cross-fits corrects for it: "
                "see study.recommend()."
            )
        elif self.design.matched is not None and spec.variable.name == self.graph.outcome.name:
            assert self.sample.clusters is not None
            fit = MatchedFit(spec, self.sample.clusters, self.graph)
        elif spec.family.observed_residuals:
            fit = ObservedResidualsFit(spec)
        elif spec.random is not None:
            fit = mixed_fit(spec, self.graph, self.sample.groupings, self.fits.values())
        else:
            fit = plain_fit(spec)
        self.fits[spec.name] = fit
        return fit

    def _latent_confounders(self, table: Table) -> Mapping[str, Quantity]:
        """What the effects are averaged over in place of their scores, unless `at` or a moderator sets them."""
        held = {*self.options.fixed, *self.options.moderators}
        free = [name for name in self._confounders if name not in held and np.ptp(table.columns[name])]
        return self.latent.confounders(table, free, at_means=self.options.at == "mean")

    def rows(self, subgroup: float | None, *, with_cases: bool) -> Table:
        """A subgroup's rows. When the prevalence is unknown, only the controls stand for the population."""
        table, cases = self.sample.table, self.sample.cases
        controls_only = self.design.rare_case_control and not with_cases
        if subgroup is None and not controls_only:
            return table

        def choose() -> Table:
            chosen = ~cases if controls_only and cases is not None else np.ones(table.size, dtype=bool)
            if self.options.by is None:
                return table.where(chosen)
            inside = table.columns[self.options.by] == subgroup
            absent = {
                name: set(range(len(levels))) - set(np.unique(table.columns[name][inside]).astype(int).tolist())
                for name in self._confounders
                if (levels := table.variables[name].levels)
            }
            return replace(table.where(chosen & inside), absent={**table.absent, **absent})

        return self.once(("rows", subgroup, controls_only), choose)

    @property
    def _confounders(self) -> list[str]:
        return [node.name for node in self.graph.confounders]

    def constants(self, subgroup: float | None) -> list[str]:
        """The confounders that do not vary in a subgroup or a subset, and so have no terms in its models."""
        if subgroup is None and self.options.subset is None:
            return []
        columns = self.rows(subgroup, with_cases=True).columns
        return self.once(("constants", subgroup), lambda: [c for c in self._confounders if not np.ptp(columns[c])])

    def population_for(self, question: Question) -> Table:
        """The rows that a question's effects are averaged over, with each moderator at its value."""
        table, values = self.population(question.subgroup), question.moderators
        for name, code in values.items():
            if code in table.absent.get(name, ()) or name in self.constants(question.subgroup):
                raise refusal(
                    f"A subgroup of {self.options.by!r} lacks a value of the moderator {name!r}. Leave out `by`, or "
                    "give only the values that every subgroup has.",
                    "moderator",
                )
        return self.once(("moderated", table, *values.items()), lambda: _held_at(table, values)) if values else table

    def population(self, subgroup: float | None) -> Table:
        """The rows that effects are averaged over, with `population` and `at` applied."""
        table = self.rows(subgroup, with_cases=False)
        if self.options.population is not None:
            choose = partial(population_rows, table, self.sample, self.graph, self.design, self.options, subgroup)
            table = self.once(("chosen population", table), choose)

        def apply_at() -> Table:
            if self.options.at == "mean":
                return replace(table, at_means=True)
            fixed = self.options.fixed.items()
            with located_under("at"):
                codes = {name: code_in_range(self.sample.table, name, value, "`at` value") for name, value in fixed}
            for name, code in codes.items() if subgroup is not None else ():
                if code in table.absent.get(name, ()) or (
                    name in self.constants(subgroup) and code != table.columns[name][0]
                ):
                    raise refusal(
                        f"`at` sets {name!r} to a value that a subgroup of {self.options.by!r} lacks. Leave it out.",
                        "at",
                    )
            return _held_at(table, codes)

        return table if self.options.at is None else self.once(("population", subgroup), apply_at)


def _held_at(table: Table, codes: Mapping[str, float]) -> Table:
    return table.with_columns({name: np.array([code]) for name, code in codes.items()})
