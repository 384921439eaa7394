"""The user's analysis of one complete table, with some remedies made. Nothing is fitted until it is needed."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from causalmed.core.arrays import Positions
from causalmed.core.caching import cached_property
from causalmed.data.clusters import Clusters
from causalmed.diagnostics.effects import Effects
from causalmed.diagnostics.evidence import Evidence
from causalmed.diagnostics.remedies import Changes, Remedy, changes_of, declared_terms
from causalmed.engine.fits.formulas import formula_option, joined, node_formula
from causalmed.engine.fits.regression import Fit, LinearFit
from causalmed.inference.units import Units
from causalmed.models.families.base import Family
from causalmed.models.formulas.history import with_quoted_readings
from causalmed.models.formulas.terms import Formula, parse
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation, compile_plans, situation_of
from causalmed_graphs.errors import CausalMedError, listing
from causalmed_graphs.fields import Rule
from causalmed_graphs.timeline import Timeline

#: How a model or a family says that it cannot do what a check asks. That must not stop the analysis.
CANNOT_FIT = (CausalMedError, NotImplementedError, np.linalg.LinAlgError)

_KEPT_VARIANTS = 3
# Rows are copies if this many sets of them would have mixed exposures by chance, and at most this share of those do.
_FEWEST_MIXED, _MIXED_SHARE = 25, 0.1


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The fits that share one formula: one, or one for each subgroup."""

    name: str
    fits: Sequence[Fit]
    refit: "Refit"
    #: What each check has found, so that none is run twice.
    findings: dict[str, list[Evidence]] = field(default_factory=dict)

    @property
    def linear_fits(self) -> list[LinearFit]:
        """Its fits, unless they are a learner's."""
        return [fit for fit in self.fits if isinstance(fit, LinearFit)]

    @property
    def why_unchecked(self) -> str:
        """Why it cannot be tested, if it cannot."""
        if not self.linear_fits:
            return "a learner chooses its own form."
        if latent := self.refit.sample.latent.keys() & {self.node, *self.fits[0].inputs}:
            return f"it holds {listing(sorted(latent))}, whose values are not seen."
        return ""

    @property
    def node(self) -> str:
        return self.fits[0].spec.variable.name

    @property
    def family(self) -> Family:
        return self.fits[0].family

    @property
    def is_nodes_own(self) -> bool:
        return self.name == self.node

    @property
    def role(self) -> str | None:
        """Its node's; None for a model of something else, such as staying in the study."""
        return self.refit.graph[self.node].role if self.node in self.refit.graph else None

    @property
    def written(self) -> str | None:
        """The formula that the user gave its node, if any."""
        graph, formulas = self.refit.graph, self.refit.options.formulas
        return formula_option(graph, self.node, formulas) or getattr(graph[self.node], "formula", None)

    @property
    def formula(self) -> Formula:
        """Its terms as the user would declare them, with those that a subgroup's fit leaves out for being constant."""
        graph, options = self.refit.graph, self.refit.options
        if isinstance(graph, Timeline) and self.fits[0].spec.event is None:
            if self.written is not None:
                return parse(with_quoted_readings(self.written, graph))
            # One formula must give the node the terms that it has at each of its visits.
            measurements = graph.measurements(graph.declared_name(self.node))
            visits = [name for name in measurements if graph[name].role != "confounder"]
            return joined(*(declared_terms(graph, node_formula(graph, name), name) for name in reversed(visits)))
        formulas = [stated_terms(fit) for fit in self.fits]
        if self.is_nodes_own and options.by is not None and self.name not in options.formulas:
            formulas.insert(0, node_formula(graph.declared, self.node))
        return joined(*formulas)


def stated_terms(fit: Fit) -> Formula:
    """Its formula without the cluster means, which come with `variation` and which no formula can name."""
    means = fit.spec.cluster_means
    return fit.spec.formula if means is None else fit.spec.formula.without(means.terms)


class Refit:
    def __init__(self, study: Declaration, options: Options, compilation: Compilation) -> None:
        self.study, self.options, self.compilation = study, options, compilation
        #: The user's own analysis, and the remedies that make this one of it.
        self.original = self
        self.remedies: tuple[Remedy, ...] = ()
        self.graph, self.program = compilation.situation.graph, compilation.program
        self.sample = self.program.sample
        self.exposure, self.outcome = self.graph.exposure.name, self.graph.outcome.name
        self._effects: dict[int | None, Effects] = {}
        self._variants: dict[tuple[Remedy, ...], Refit] = {}

    @classmethod
    def of(cls, study: Declaration, options: Options, frame: pd.DataFrame) -> "Refit":
        return cls(study, options, compile_plans(situation_of(study.graph, study.design, options, frame)))

    def changes(self, remedies: Sequence[Remedy]) -> Changes:
        """What these remedies make of the study as the user declared it."""
        first = self.original
        variables = first.sample.table.variables
        categories = {first.graph.declared_name(name) for name, variable in variables.items() if variable.levels}
        return changes_of(remedies, self.study.graph, first.options, categories)

    def with_only(self, remedies: Sequence[Remedy]) -> "Refit":
        """The user's analysis with just these remedies."""
        first, key = self.original, tuple(remedies)
        if not key:
            return first
        if key not in first._variants:
            changes, outcome = self.changes(remedies), self.graph.outcome
            frame, status = first.sample.frame, None
            if outcome.event is not None:
                status = pd.Series(first.sample.table.columns[outcome.event], frame.index)
            options = changes.applied_to(first.options)
            graph, frame = self.study.graph.with_nodes(*changes.nodes.values()), changes.frame(frame, outcome, status)
            situation = situation_of(graph, self.study.design, options, frame)
            # No remedy changes how far the groups overlap, and finding that out costs a fit.
            vars(situation)["overlap"] = first.compilation.situation.overlap
            variant = Refit(self.study, options, compile_plans(situation))
            variant.original, variant.remedies = first, key
            # Each variant holds its own fits, so only those that were used last are kept.
            first._variants = dict(list(first._variants.items())[-_KEPT_VARIANTS:])
            first._variants[key] = variant
        first._variants[key] = first._variants.pop(key)
        return first._variants[key]

    def with_more(self, remedies: Sequence[Remedy], fitting: str | None = None) -> "Refit | None":
        """With these remedies too; None unless the study allows them, and the model `fitting` can then be fitted."""
        try:
            mended = self.with_only([*self.remedies, *remedies])
            for fit in mended.models[fitting].fits if fitting else ():
                _ = fit.estimate
        except CANNOT_FIT:
            return None
        return mended

    def first_possible(self, remedies: Iterable[Remedy]) -> Remedy | None:
        return next((remedy for remedy in remedies if self.with_more([remedy])), None)

    @cached_property
    def models(self) -> Mapping[str, WorkingModel]:
        """Every model that the means rest on."""
        context, used = self.program.context, set(self.program.steps)
        grouped: dict[str, list[Fit]] = {}
        for name, fit in context.fits.items():
            if fit in used:
                names = [each for each in context.formula_names if name == each or name.startswith(f"{each} [")]
                grouped.setdefault(max(names, key=len, default=name), []).append(fit)
        return {name: WorkingModel(name, fits, self) for name, fits in grouped.items()}

    def node_of(self, variable: str) -> str:
        """The declared node behind a measurement, or behind a reading such as lag(dose)."""
        reading = re.fullmatch(r"(?:lag|cumsum|cummean)\((.*?)(?:, \d+)?\)", variable)
        return reading[1] if reading and variable not in self.graph else self.graph.declared_name(variable)

    def role_of(self, variable: str) -> str | None:
        """The role of a model's variable, which in a hazard over visits is a declared node or a lag of one."""
        graph, node = self.graph, self.node_of(variable)
        if variable in graph:
            return graph[variable].role
        return graph[graph.measurements(node)[-1]].role if node in graph.declared else None

    @cached_property
    def in_expressions(self) -> set[str]:
        """The variables that some model takes a function of."""
        factors = {f for model in self.models.values() for term in model.fits[0].spec.formula.terms for f in term}
        return {name for factor in factors if factor.computed for name in factor.variables}

    @property
    def has_rules(self) -> bool:
        questions = (answer.question for answer in self.program.answers)
        settings = ((each.active, each.reference, *each.control.values()) for each in questions)
        return any(isinstance(setting, Rule) for each in settings for setting in each)

    @cached_property
    def used_by_mean_only(self) -> set[str]:
        """The nodes that reach the outcome only along straight lines, so that their means are all that counts."""
        graph, straight = self.graph, {self.outcome}
        if self.has_rules or (isinstance(graph, Timeline) and graph.events):
            return straight
        drawn = {node.name for node in (*graph.post_confounders, *graph.mediators, *graph.outcomes)}
        fits = [fit for model in self.models.values() for fit in model.fits]
        additive = (fit for fit in fits if fit.family.kind == "continuous" and fit.family.link == "identity")
        lines = {fit for fit in additive if isinstance(fit, LinearFit) and fit.design.is_affine_in(drawn)}
        for name in reversed(graph.order):
            users = [fit for fit in fits if name in fit.inputs]
            if name in drawn and all(fit.spec.variable.name in straight and fit in lines for fit in users):
                straight.add(name)
        return straight

    @cached_property
    def units(self) -> Units:
        """The design's units. Rows that are copies of each other are one unit: they add no evidence of misfit."""
        if self.original.copies is not None and len(self.original.copies) == self.sample.table.size:
            return Units(replace(self.sample, groupings=[Clusters("copies", self.original.copies)]))
        return Units(self.sample)

    @cached_property
    def copies(self) -> Positions | None:
        """Which distinct row each row is, if most are copies, as in a table that was expanded by frequencies."""
        if Units(self.sample).errors not in (None, "robust"):
            return None
        columns = {name: np.nan_to_num(column) for name, column in self.sample.table.columns.items()}
        exposure = columns.pop(self.exposure)
        signature = sum(np.cos(k + 1.0) * column for k, column in enumerate(columns.values()))
        _, first, pattern, sizes = np.unique(signature, return_index=True, return_inverse=True, return_counts=True)
        if 2 * len(sizes) > len(pattern):
            return None
        # People who are merely alike often differ in their exposure, and copies never do.
        differs = np.bincount(pattern, exposure != exposure[first[pattern]]) > 0
        shares = np.unique(exposure, return_counts=True)[1] / len(pattern)
        by_chance = np.count_nonzero(sizes > 1) * (1 - shares @ shares)
        if by_chance < _FEWEST_MIXED or differs.sum() > _MIXED_SHARE * by_chance:
            return None
        own = len(sizes) + np.arange(len(pattern))
        return np.unique(np.where(differs[pattern], own, pattern), return_inverse=True)[1]

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a variance between the units."""
        return min(self.units.freedom, self.sample.table.size - 1)

    @cached_property
    def positions(self) -> Mapping[Hashable, int]:
        """Each effect's place among the program's rows, by a key that is the same in every refit."""
        horizon = self.options.horizon[0] if self.options.horizon else None
        return {
            effect_key({"horizon": horizon, **row.labels}, row.name): position
            for position, row in enumerate(self.program.rows)
            if row.form in ("difference", "ratio") and not row.comparison
        }

    @property
    def origin(self) -> float:
        """The time on the user's clock from which the tables count."""
        return self.options.landmark or 0.0

    @property
    def horizons(self) -> list[float]:
        """On the tables' clock."""
        return [horizon - self.origin for horizon in self.options.horizon or ()]

    def over(self, rows: int | None = None) -> Effects:
        """Its effects, with their integrals taken over all the rows or over this many."""
        rows = rows if rows is not None and 2 * rows <= self.program.widest else None
        if rows not in self._effects:
            self._effects[rows] = Effects(self.program, self.units, rows)
        return self._effects[rows]


def effect_key(labels: Mapping[str, object], name: str) -> Hashable:
    return name, frozenset(labels.items())
