"""A column that has just the stated partial correlations with the exposure, the mediators and the outcome.

Each node is regressed on all that comes before it. The residuals of one stage are orthogonal to those of every other,
so a weighted sum of them and of orthogonal noise can be given any such correlations (Zhang and Ding 2022).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TypeAlias

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.compile.context import Context
from causalmed.engine.fits import formulas
from causalmed.estimands.questions import Question
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Formula
from causalmed.models.variables import Variable
from causalmed_graphs.errors import OptionError

#: A confounder's partial correlation with each node. It has none with a node that is left out.
Strength: TypeAlias = Mapping[str, float]


@dataclass(frozen=True)
class _Stage:
    """One node, or a group of parallel mediators. Each row is multiplied by the root of its share of the weight."""

    names: tuple[str, ...]
    #: (rows, columns): the terms in all that comes before, and the variables in each.
    terms: Array
    variables: list[set[str]]
    #: (rows, nodes).
    scores: Array

    @cached_property
    def residuals(self) -> Array:
        return _residuals(self.scores, self.terms)

    @cached_property
    def spreads(self) -> Array:
        return np.linalg.norm(self.residuals, axis=0)

    @cached_property
    def precision(self) -> Array:
        """The inverse of the residuals' correlation matrix."""
        return np.linalg.pinv(self.residuals.T @ self.residuals / np.outer(self.spreads, self.spreads))

    def explained(self, covariances: Array) -> float:
        """The variance that the standardised residuals explain, of a column with these covariances with them."""
        return float(covariances @ self.precision @ covariances)

    def correlations(self, strength: Strength) -> Array:
        return np.array([strength.get(name, 0.0) for name in self.names])


class ConfounderColumn:
    """Makes the column for the rows of one question's subgroup."""

    def __init__(self, context: Context, question: Question) -> None:
        self._context, self._question = context, question
        self._table = context.rows(question.subgroup, with_cases=True)
        self._root = np.sqrt(self._table.weights / self._table.weights.sum())[:, None]
        self._confounders = {node.name for node in context.graph.confounders}
        #: The positions of its rows in the sample.
        self.rows = self._table.owners
        self._stages = list(self._in_stages())

    def values(self, strength: Strength) -> Array:
        """The column, with mean 0 and variance 1, and uncorrelated with the measured confounders."""
        column = self._noise
        for stage in reversed(self._stages):
            wanted = stage.correlations(strength)
            own = stage.residuals / stage.spreads @ stage.precision @ wanted
            column = own + np.sqrt(1 - stage.explained(wanted)) * column
        return column / self._root[:, 0]

    def most_times(self, strength: Strength) -> float:
        """The multiple of its correlations with parallel mediators at which they would determine the confounder."""
        return float(1 / np.sqrt(max(stage.explained(stage.correlations(strength)) for stage in self._stages)))

    def covariances_like(self, benchmark: str) -> Strength:
        """Those with each node's standardised residual, of a confounder that has the benchmark's coefficients.

        Only the part of the benchmark that the other confounders do not predict counts (Cinelli and Hazlett 2020).
        """
        parts = [self._part_of(benchmark, stage) for stage in self._stages]
        # A category has no direction of its own, so it is taken in that of its effect on the outcome.
        direction = parts[-1][:, 0]
        if not is_unordered(variable := self._table.variables[benchmark]):
            direction = self._table.columns[variable.name] * self._root[:, 0]
        covariances: dict[str, float] = {}
        for stage, part in zip(self._stages, parts, strict=True):
            sizes = np.copysign(np.linalg.norm(part, axis=0), direction @ part) / stage.spreads
            covariances |= dict(zip(stage.names, sizes.tolist(), strict=True))
        return covariances

    def explained(self, covariances: Strength) -> float:
        """The share of a confounder's variance that the nodes explain, if it has these covariances with them."""
        return sum(stage.explained(stage.correlations(covariances)) for stage in self._stages)

    def as_strength(self, covariances: Strength) -> Strength:
        strength, left = dict[str, float](), 1.0
        for stage in self._stages:
            strength |= {name: covariances.get(name, 0.0) / np.sqrt(left) for name in stage.names}
            left -= stage.explained(stage.correlations(covariances))
        return strength

    def _part_of(self, benchmark: str, stage: _Stage) -> Array:
        """What the benchmark adds to each node's fitted values, beyond the other confounders."""
        holds = np.array([benchmark in names for names in stage.variables])
        baseline = np.array([names <= self._confounders for names in stage.variables])
        if not holds.any():
            raise OptionError(f"The benchmark {benchmark!r} does not vary in a subgroup or the subset. Choose another.")
        # Without its products with later nodes, its own terms have their average effect.
        kept = baseline | ~holds
        coefficients = np.linalg.lstsq(stage.terms[:, kept], stage.scores)[0]
        part = stage.terms[:, holds & kept] @ coefficients[holds[kept]]
        return _residuals(part, stage.terms[:, baseline & ~holds])

    @cached_property
    def _noise(self) -> Array:
        last = self._stages[-1]
        noise = np.empty(self._table.size)
        # Dealt by rank, so that the order of the rows does not matter.
        order = np.lexsort([stage.residuals[:, 0].round(10) for stage in self._stages])
        noise[order] = np.random.default_rng([*b"omitted"]).standard_normal(len(noise))
        noise = _residuals(noise * self._root[:, 0], np.hstack([last.terms, last.scores]))
        return noise / np.linalg.norm(noise)

    def _in_stages(self) -> Iterator[_Stage]:
        graph, table, written = self._context.graph, self._table, self._context.options.formulas
        constant = self._context.constants(self._question.subgroup)
        formula, scores = Formula.of(()), list[Array]()
        for names in _in_time_order(self._context):
            before = Formula.of(formulas.earlier(graph, names[0]))
            declared = formulas.joined(*(formulas.node_formula(graph, name, written) for name in names))
            own = Formula(tuple(term for term in declared.terms if Formula((term,)).variables.isdisjoint(names)))
            formula = formulas.joined(formula, before, own).without(constant)
            design = Design(formula, table, self._context.sample.offsets.get(names[0]))
            variables = [{name for encoding, _ in column for name in encoding.variables} for column in design.columns]
            terms = design.matrix(table) * self._root
            terms /= np.maximum(np.linalg.norm(terms, axis=0), 1e-300)
            baseline = terms[:, [names <= self._confounders for names in variables]]
            scores.append(np.column_stack([self._score(name, baseline) for name in names]) * self._root)
            yield _Stage(names, terms, variables, scores[-1])

    def _score(self, name: str, baseline: Array) -> Array:
        """The node as one number for each row."""
        graph, question = self._context.graph, self._question
        variable, column = self._table.variables[name], self._table.columns[name]
        if name in graph.events:
            return self._log_rank_score(name)
        if not is_unordered(variable):
            return column
        if name == graph.exposure.name:
            return (column == question.active).astype(float) - (column == question.reference)
        if name == graph.outcome.name:
            return (column == question.level).astype(float)
        # Scored by how they go with the exposure, the categories let a confounder do the most harm.
        indicators = column[:, None] == np.arange(1, len(variable.levels or ()))
        exposure = self._score(graph.exposure.name, baseline) * self._root[:, 0]
        return indicators @ np.linalg.lstsq(_residuals(indicators * self._root, baseline), exposure)[0]

    def _log_rank_score(self, name: str) -> Array:
        """The event, less the Nelson-Aalen hazard over the row's follow-up."""
        graph, columns, weights = self._context.graph, self._table.columns, self._table.weights
        exit_, event = columns[name], columns[graph.events[name]] > 0
        entry = columns[graph.outcome.entry] if graph.outcome.entry else np.full(len(exit_), -np.inf)
        times = np.unique(exit_[event])
        first, last = (np.searchsorted(times, each, side="right") for each in (entry, exit_))
        joining = np.bincount(first, weights, len(times) + 1) - np.bincount(last, weights, len(times) + 1)
        hazard = np.bincount(last[event] - 1, weights[event]) / np.cumsum(joining)[:-1]
        cumulative = np.append(0, np.cumsum(hazard))
        return event - (cumulative[last] - cumulative[first])


def _in_time_order(context: Context) -> list[tuple[str, ...]]:
    """The nodes from the exposure to the outcome, in time order, with parallel mediators together."""
    graph = context.graph
    names = [name for name in graph.order if graph[name].role not in ("confounder", "competing_event")]
    return [tuple(group) for _, group in groupby(names, lambda name: getattr(graph[name], "group", None) or (name,))]


def is_unordered(variable: Variable) -> bool:
    """Whether it has three or more categories, in no order."""
    ordered = variable.order is not None or (variable.family is not None and variable.family.ordered)
    return len(variable.levels or ()) > 2 and not ordered


def mean_strength(strengths: Sequence[Strength]) -> Strength:
    return {name: float(np.mean([each[name] for each in strengths])) for name in strengths[0]}


def _residuals(values: Array, terms: Array) -> Array:
    return values - terms @ np.linalg.lstsq(terms, values)[0]
