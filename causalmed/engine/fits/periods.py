"""A hazard model whose coefficients change at stated times (Therneau and Grambsch 2000, chapter 6).

Its `theta` is the first period's linear predictor, and then what each of the times adds to it.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np

from causalmed.core.arrays import Floats, slices
from causalmed.core.caching import cached_property
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import Specification
from causalmed.models.fitting.episodes import EpisodeEquations, Episodes, cut
from causalmed.models.fitting.whitening import whiten
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.history import readings_among
from causalmed.models.formulas.terms import Formula
from causalmed_graphs.errors import DataError, GraphError, suggest
from causalmed_graphs.graph import Graph


def with_changes(spec: Specification, graph: Graph, landmark: float | None) -> Specification:
    """The specification with its node's `changes_at`, for the variables that it has, and on its table's clock."""
    node, origin = spec.variable.name, landmark or 0
    if spec.event is None:
        return replace(spec, changes=())
    _check(spec, graph.declared)
    variables, baseline = spec.formula.variables - set(spec.strata), {each.name for each in graph.declared.confounders}
    declared = changes_at(graph, node, variables, origin)
    changes = {name: times for name, times in declared.items() if name in variables}
    has_stand_ins = not graph.declared.repeated and variables - set(graph.order)
    if declared and (has_stand_ins or declared.keys() - baseline - variables):
        # Where a model leaves the mediators out, whatever stands for the exposure carries their changes.
        times = tuple(sorted({time for name in declared.keys() - baseline for time in declared[name]}))
        changes |= dict.fromkeys(sorted(variables - baseline), times)
    return replace(spec, changes=tuple((name, times) for name, times in changes.items() if times), origin=origin)


def changes_at(graph: Graph, node: str, variables: Collection[str], origin: float) -> dict[str, tuple[float, ...]]:
    """A node's `changes_at`, counted from the origin. A repeated cause's times hold for each reading of it."""
    readings, changes = readings_among(variables, graph), {}
    for name, times in (getattr(graph[node], "changes_at", None) or {}).items():
        for variable in [str(each) for each in readings if each.node == name] or [name]:
            changes[variable] = tuple(time - origin for time in times if time > origin)
    return changes


def _check(spec: Specification, graph: Graph) -> None:
    node = spec.variable.name
    declared = getattr(graph[node], "changes_at", None) or {}
    if declared and not spec.family.free_baseline:
        raise GraphError(
            f"{node!r} has `changes_at`, which its family {spec.family} cannot follow. Give it family='coxph'."
        )
    causes = [name for name in graph.regressors(node) if name not in spec.strata]
    for name in declared:
        if name not in causes:
            raise GraphError(
                f"`changes_at` of {node!r} names {name!r}, which has no coefficient in its model. "
                f"{suggest(name, causes)}"
            )


def plain_fit(spec: Specification) -> Regression:
    """A fit by Newton's method alone, of a hazard if the family has a free baseline."""
    if not spec.family.free_baseline:
        return Regression(spec)
    return ChangingHazardFit(spec) if spec.changes else HazardFit(spec)


class ChangingHazardFit(HazardFit):
    """Each term that holds a changing variable gains a coefficient at each of that variable's times."""

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self.change_times = np.unique([time for _, times in spec.changes for time in times])

    @cached_property
    def designs(self) -> list[Design]:
        return [self.design, *map(self._design_after, self.change_times)]

    def _design_after(self, time: float) -> Design:
        formula, changing = self.spec.formula, {name for name, times in self.spec.changes if time in times}
        terms = formula.where(changing.intersection).terms
        return Design(Formula(((), *terms)), self.table, absorbed=formula.variables - changing)

    @cached_property
    def prefixes(self) -> list[str]:
        return ["", *(f"change after {self.spec.show_time(time)}: " for time in self.change_times)]

    @cached_property
    def episodes(self) -> Episodes:
        return cut(self.follow_up, self.change_times)

    def _equations(self) -> EpisodeEquations:
        row, period, y = self.episodes
        self._check_events()
        blocks = [
            design.matrix(self.table)[row, : len(design.names)] * (period >= k)[:, None]
            for k, design in enumerate(self.designs)
        ]
        names = [prefix + name for prefix, each in zip(self.prefixes, self.designs, strict=True) for name in each.names]
        # The intercepts come first, so that they centre each period's columns. The baseline hazard stands for them.
        order = np.argsort([name != "Intercept" for design in self.designs for name in design.names], kind="stable")
        z, basis = whiten(np.hstack(blocks)[:, order], [names[k] for k in order], self.spec.name)
        self._basis = basis[np.argsort(order), len(blocks) :]
        return EpisodeEquations(self._hazard_equations(z[:, len(blocks) :], y, row), row)

    def _check_events(self) -> None:
        _, period, y = self.episodes
        events = np.bincount(period, y.event > 0, len(self.designs))
        spans = pairwise(self.spec.origin + np.array([0, *self.change_times, np.inf]))
        for (start, end), count, design in zip(spans, events, self.designs, strict=True):
            if count < len(design.names):
                when = f"after {start:g}" if np.isinf(end) else f"between {start:g} and {end:g}"
                raise DataError(
                    f"The model {self.spec.name!r} has only {count:.0f} events {when}, too few for coefficients of "
                    "their own. Give `changes_at` fewer or other times, in the units of the follow-up."
                )

    def unpack(self, solution: Floats) -> tuple[list[Floats], list[Floats]]:
        coefficients = solution @ self._basis.T
        return [coefficients[:, place] for place in slices(len(design.names) for design in self.designs)], []
