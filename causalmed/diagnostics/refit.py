"""The user's analysis of one complete table, with some mends made. Nothing is fitted until it is needed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.caching import cached_property
from causalmed.data.sample import Sample
from causalmed.diagnostics.evidence import Evidence
from causalmed.diagnostics.remedies import Changes, Mend, changes_of
from causalmed.engine.compile.program import Program
from causalmed.engine.fits.formulas import joined, node_formula
from causalmed.engine.fits.regression import Fit, LinearFit
from causalmed.inference import intervals, linearisation
from causalmed.inference.units import Units
from causalmed.models.formulas.terms import Formula
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation, compile_plans, situation_of

_FEWEST_PATTERNS = 100


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The fits that share one formula: one, or one for each subgroup."""

    name: str
    fits: Sequence[Fit]
    trial: "Trial"
    #: What each check has found, so that none is run twice.
    findings: dict[str, list[Evidence]] = field(default_factory=dict)

    @property
    def linear_fits(self) -> list[LinearFit]:
        """Its fits, unless they are a learner's."""
        return [fit for fit in self.fits if isinstance(fit, LinearFit)]

    @property
    def node(self) -> str:
        return self.fits[0].spec.variable.name

    @property
    def is_nodes_own(self) -> bool:
        return self.name == self.node

    @property
    def formula(self) -> Formula:
        """Its terms, with those that a subgroup's fit leaves out for being constant there."""
        formulas = [fit.spec.formula for fit in self.fits]
        options = self.trial.options
        if self.is_nodes_own and options.by is not None and self.name not in options.formulas:
            formulas.insert(0, node_formula(self.trial.graph, self.node))
        return joined(*formulas)


class Trial:
    def __init__(
        self,
        study: Declaration,
        options: Options,
        compilation: Compilation,
        mends: tuple[Mend, ...] = (),
        original: "Trial | None" = None,
    ) -> None:
        self.study, self.options, self.compilation, self.mends = study, options, compilation, mends
        self.original = original or self
        self.graph, self.program = compilation.situation.graph, compilation.program
        self.sample: Sample = self.program.sample
        self._variants: dict[tuple[Mend, ...], Trial] = {}

    @classmethod
    def of(cls, study: Declaration, options: Options, frame: pd.DataFrame) -> "Trial":
        return cls(study, options, compile_plans(situation_of(study.graph, study.design, options, frame)))

    def changes(self, mends: Sequence[Mend]) -> Changes:
        """What these mends make of the study as the user declared it."""
        first = self.original
        return changes_of(mends, self.study.graph, first.options, first.sample.table.variables)

    def with_only(self, mends: Sequence[Mend]) -> "Trial":
        """The user's analysis with just these mends."""
        first, key = self.original, tuple(mends)
        if not key:
            return first
        if key not in first._variants:
            changes, outcome = self.changes(mends), self.graph.outcome
            frame, status = first.sample.frame, None
            if outcome.event is not None:
                status = pd.Series(first.sample.table.columns[outcome.event], frame.index)
            options = changes.applied_to(first.options)
            graph, frame = changes.graph(self.study.graph), changes.frame(frame, outcome, status)
            compilation = compile_plans(situation_of(graph, self.study.design, options, frame))
            # Each variant holds its own fits, so only the latest are kept.
            first._variants = dict(list(first._variants.items())[-2:])
            first._variants[key] = Trial(self.study, options, compilation, key, first)
        return first._variants[key]

    def with_more(self, *mends: Mend) -> "Trial":
        return self.with_only([*self.mends, *mends])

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

    @cached_property
    def used_by_mean_only(self) -> set[str]:
        """The nodes that reach the outcome only along straight lines, so that their means are all that counts."""
        graph = self.graph
        drawn = {node.name for node in (*graph.post_confounders, *graph.mediators)}
        fits = [fit for model in self.models.values() for fit in model.fits]
        lines = {fit for fit in fits if _is_straight(fit, drawn)}
        straight = {graph.outcome.name}
        for name in reversed(graph.order):
            users = [fit for fit in fits if name in fit.inputs]
            if name in drawn and all(fit.spec.variable.name in straight and fit in lines for fit in users):
                straight.add(name)
        return straight

    @cached_property
    def units(self) -> Units:
        """The design's units. Rows that are copies of each other are one unit: they add no evidence of misfit."""
        sample = self.sample
        if self.original.copies is not None and len(self.original.copies) == sample.table.size:
            sample = replace(sample, clusters=self.original.copies)
        return Units(sample, self.program.context.design)

    @cached_property
    def copies(self) -> Array | None:
        """Which distinct row each row is, if most are copies, as in a table that was expanded by frequencies."""
        if Units(self.sample, self.program.context.design).errors not in (None, "robust"):
            return None
        columns, exposure = self.sample.table.columns, self.graph.exposure.name
        others = [np.nan_to_num(column) for name, column in columns.items() if name != exposure]
        signature = sum(np.cos(k + 1.0) * column for k, column in enumerate(others))
        patterns = len(np.unique(signature))
        if 2 * patterns > self.sample.table.size:
            return None
        distinct, copies = np.unique(signature + np.pi * columns[exposure], return_inverse=True)
        # Rows that agree only by chance would often differ in their exposure.
        return copies if len(distinct) <= 1.02 * patterns and patterns >= _FEWEST_PATTERNS else None

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a variance between the units."""
        return min(self.units.freedom, self.sample.table.size - 1)

    @cached_property
    def positions(self) -> Mapping[Hashable, int]:
        """Each effect's place among the program's rows, by a key that is the same in every trial."""
        horizon = self.options.horizon[0] if self.options.horizon else None
        return {
            effect_key({"horizon": horizon, **row.labels}, row.name): position
            for position, row in enumerate(self.program.rows)
            if row.form in ("difference", "ratio") and not row.comparison
        }

    @property
    def is_ratio(self) -> Array:
        return self.program.is_ratio

    @cached_property
    def estimates(self) -> Array:
        """Every row of the program, with ratios on the log scale."""
        return intervals.working(self.program.outputs(self.program.estimate)[0], self.is_ratio)

    @cached_property
    def influence(self) -> Array | None:
        """Each unit's influence on `estimates`; None if some step has none."""
        if not has_influence(self.program):
            return None
        on_means = self.units.total(linearisation.influence_on_means(self.program))
        return on_means @ self._gradient(np.linalg.norm(on_means, axis=0))

    @cached_property
    def errors(self) -> Array:
        """The standard errors of `estimates`, or NaN if only a bootstrap could give them."""
        if self.influence is not None:
            return np.linalg.norm(self.influence, axis=0)
        if any("delta" in step.objections for step in self.program.steps):
            return np.full(len(self.estimates), np.nan)
        covariance = linearisation.delta_covariance(self.program)
        gradient = self._gradient(np.sqrt(np.diag(covariance)))
        return np.sqrt(np.maximum(np.einsum("jr,jr->r", gradient, covariance @ gradient), 0))

    def _gradient(self, errors_of_means: Array) -> Array:
        gradient = linearisation.output_gradient(self.program, errors_of_means)
        return gradient / np.where(self.is_ratio, np.exp(self.estimates), 1)


def _is_straight(fit: Fit, names: set[str]) -> bool:
    if fit.family.kind != "continuous" or fit.family.link != "identity" or not isinstance(fit, LinearFit):
        return False
    return fit.design.is_affine_in(names)


def effect_key(labels: Mapping[str, object], name: str) -> Hashable:
    return name, frozenset(labels.items())


def has_influence(program: Program) -> bool:
    return not any("sandwich" in step.objections for step in program.steps)
