"""A column that has just the stated partial correlations with the exposure, the mediators and the outcome.

Each node is regressed on all that comes before it. The residuals of one stage are orthogonal to those of every other,
so a weighted sum of them and of orthogonal noise can be given any such correlations (Zhang and Ding 2022).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TypeAlias

import numpy as np
from scipy import linalg

from causalmed.core.arrays import Floats
from causalmed.engine.compile.context import Context
from causalmed.engine.fits.cluster_means import Averager
from causalmed.engine.fits.formulas import joined, node_formula
from causalmed.engine.fits.specification import rows_with
from causalmed.estimands.questions import Question
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.risk_sets import RiskSets
from causalmed.models.formulas.design import Design, variables_in
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed_graphs.errors import OptionError

#: A confounder's partial correlation with each node. It has none with a node that is left out.
Strength: TypeAlias = Mapping[str, float]
_NEGLIGIBLE = 1e-11


class _Rows:
    """The rows of a stage. Least squares on its scaled columns is weighted, and keeps to `variation`."""

    def __init__(self, context: Context, table: Table) -> None:
        self.table, self._variation, self._clusters = table, context.options.variation, context.sample.clusters
        self.root = np.sqrt(table.weights / table.weights.sum())[:, None]

    def scaled(self, columns: Floats) -> Floats:
        if self._variation is not None and self._clusters is not None:
            means = Averager(self.table, self._clusters).by_cluster(columns)[self._clusters[self.table.owners]]
            columns = means if self._variation == "between" else columns - means
        return columns * self.root


@dataclass(frozen=True)
class _Stage:
    """One node, or a group of parallel mediators, with its columns scaled."""

    rows: _Rows
    names: tuple[str, ...]
    #: (rows, columns): the terms in all that comes before, and the variables in each.
    terms: Floats
    variables: list[set[str]]
    #: (rows, nodes).
    scores: Floats

    @cached_property
    def residuals(self) -> Floats:
        return _residuals(self.scores, self.terms)

    @cached_property
    def spreads(self) -> Floats:
        return np.linalg.norm(self.residuals, axis=0)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the residuals' correlation matrix."""
        return np.linalg.pinv(self.residuals.T @ self.residuals / np.outer(self.spreads, self.spreads))

    @cached_property
    def _span(self) -> Floats:
        return linalg.orth(np.hstack([self.terms, self.residuals / self.spreads]), _NEGLIGIBLE)

    def mixed_into(self, column: Floats, strength: Strength) -> Floats:
        """The column, made to have these correlations with the stage's nodes, and none with its terms."""
        rest, wanted = self.rows.scaled(column[:, None])[:, 0], self.correlations(strength)
        rest = rest - self._span @ (rest @ self._span)
        own = self.residuals / self.spreads @ self.precision @ wanted
        return (own + np.sqrt(1 - self.explained(wanted)) * rest / np.linalg.norm(rest)) / self.rows.root[:, 0]

    def explained(self, covariances: Floats) -> float:
        """The variance that the standardised residuals explain, of a column with these covariances with them."""
        return float(covariances @ self.precision @ covariances)

    def correlations(self, strength: Strength) -> Floats:
        return np.array([strength.get(name, 0.0) for name in self.names])


class ConfounderColumn:
    """Makes the column for the rows of one question's subgroup."""

    def __init__(self, context: Context, question: Question) -> None:
        self._context, self._question = context, question
        self._table = context.rows(question.subgroup, with_cases=True)
        self._confounders = {node.name for node in context.graph.confounders}
        #: The positions of its rows in the sample.
        self.rows = self._table.owners
        self._stages = list(self._in_stages())

    def values(self, strength: Strength) -> Floats:
        """The column, with mean 0 and variance 1, and uncorrelated with the measured confounders."""
        column = self._noise.copy()
        for stage in reversed(self._stages):
            seen = stage.rows.table.owners
            column[seen] = stage.mixed_into(column[seen], strength)
        return column[self.rows]

    def most_times(self, strength: Strength) -> float:
        """The multiple of its correlations with parallel mediators at which they would determine the confounder."""
        return float(1 / np.sqrt(max(stage.explained(stage.correlations(strength)) for stage in self._stages)))

    def covariances_like(self, benchmark: str) -> Strength:
        """Those with each node's standardised residual, of a confounder that has the benchmark's coefficients.

        Only the part of the benchmark that the other confounders do not predict counts (Cinelli and Hazlett 2020).
        """
        parts = [self._part_of(benchmark, stage) for stage in self._stages]
        direction = np.zeros(self._table.sample_size)
        if is_unordered(self._table.variables[benchmark]):  # It is taken in the direction of its effect on the outcome.
            last = self._stages[-1].rows
            direction[last.table.owners] = parts[-1][:, 0] / last.root[:, 0]
        else:
            direction[self.rows] = self._table.columns[benchmark]
        covariances: dict[str, float] = {}
        for stage, part in zip(self._stages, parts, strict=True):
            signs = direction[stage.rows.table.owners] * stage.rows.root[:, 0] @ part
            sizes = np.copysign(np.linalg.norm(part, axis=0), signs) / stage.spreads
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

    def _part_of(self, benchmark: str, stage: _Stage) -> Floats:
        """What the benchmark adds to each node's fitted values, beyond the other confounders."""
        holds = np.array([benchmark in names for names in stage.variables])
        baseline = np.array([names <= self._confounders for names in stage.variables])
        if np.linalg.norm(stage.terms[:, holds & baseline]) < _NEGLIGIBLE:
            raise OptionError(
                f"The benchmark {benchmark!r} does not vary in a subgroup, in the subset, or in the `variation` that "
                "was asked for. Choose another."
            )
        # Without its products with later nodes, its own terms have their average effect.
        kept = baseline | ~holds
        coefficients = np.linalg.lstsq(stage.terms[:, kept], stage.scores, _NEGLIGIBLE)[0]
        part = stage.terms[:, holds & kept] @ coefficients[holds[kept]]
        return _residuals(part, stage.terms[:, baseline & ~holds])

    @cached_property
    def _noise(self) -> Floats:
        """For each row of the sample. It is dealt by rank, so that the order of the rows does not matter."""
        ranks, noise = np.zeros((len(self._stages), self._table.sample_size)), np.zeros(self._table.sample_size)
        for rank, stage in zip(ranks, self._stages, strict=True):
            rank[stage.rows.table.owners] = (stage.residuals / stage.spreads)[:, 0].round(10)
        order = self.rows[np.lexsort(ranks[:, self.rows])]
        noise[order] = np.random.default_rng([*b"omitted"]).standard_normal(len(order))
        return noise

    def _in_stages(self) -> Iterator[_Stage]:
        context, formula = self._context, Formula.of(())
        graph, constant = context.graph, context.constants(self._question.subgroup)
        for names in _in_time_order(context):
            declared = joined(*(node_formula(graph, name, context.options.formulas) for name in names))
            own = declared.where(set(names).isdisjoint)
            formula = joined(formula.plus(graph.before(names[0])), own).without(constant)
            rows = _Rows(context, rows_with(self._table, [*formula.variables, *names]))
            design = Design(formula, rows.table, context.sample.offsets.get(names[0]))
            variables = list(map(variables_in, design.columns))
            terms = design.matrix(rows.table)
            terms = rows.scaled(terms / np.maximum(np.linalg.norm(terms * rows.root, axis=0), 1e-300))
            baseline = terms[:, [each <= self._confounders for each in variables]]
            scores = np.column_stack([self._score(name, rows, baseline) for name in names])
            yield _Stage(rows, names, terms, variables, rows.scaled(scores))

    def _score(self, name: str, rows: _Rows, baseline: Floats) -> Floats:
        """The node as one number for each row."""
        graph, question, table = self._context.graph, self._question, rows.table
        variable, column = table.variables[name], table.columns[name]
        if name in graph.events:
            return _log_rank_score(table, name, graph.events[name], graph.outcome.entry)
        if not is_unordered(variable):
            return column
        if name == question.exposure:
            return (column == question.active).astype(float) - (column == question.reference)
        if name == question.outcome:
            return (column == question.level).astype(float)
        # Scored by how they go with the exposure, the categories let a confounder do the most harm.
        indicators = 1.0 * (column[:, None] == np.arange(1, len(variable.levels or ())))
        exposure = rows.scaled(self._score(question.exposure, rows, baseline)[:, None])[:, 0]
        return indicators @ np.linalg.lstsq(_residuals(rows.scaled(indicators), baseline), exposure)[0]


def _log_rank_score(table: Table, time: str, status: str, entered: str | None) -> Floats:
    """The event, less the Nelson-Aalen hazard over the row's follow-up."""
    y = FollowUp(table.columns[time], table.columns[status], table.columns[entered] if entered else None)
    sets = RiskSets(y)
    return y.event - sets.while_at_risk(sets.hazard(table.weights))


def _in_time_order(context: Context) -> list[tuple[str, ...]]:
    """The nodes from the exposure to the outcome, in time order, with parallel mediators together."""
    graph = context.graph
    names = [name for name in graph.order if graph[name].role not in ("confounder", "competing_event")]
    return [tuple(group) for _, group in groupby(names, lambda name: getattr(graph[name], "group", None) or (name,))]


def is_unordered(variable: Variable) -> bool:
    """Whether it has three or more categories, in no order."""
    ordered = variable.order is not None or (variable.family is not None and variable.family.ordered)
    return len(variable.levels or ()) > 2 and not ordered


def _residuals(values: Floats, terms: Floats) -> Floats:
    return values - terms @ np.linalg.lstsq(terms, values, _NEGLIGIBLE)[0]
