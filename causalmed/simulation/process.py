"""All of a scenario's variables together, and a sample from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.models.families.shares import BinomialShare
from causalmed.models.variables import Variable
from causalmed.options.sampling import Design
from causalmed.simulation.equations import Equation
from causalmed.simulation.random_effects import SharedEffects
from causalmed.simulation.rows import Rows
from causalmed.simulation.sources import Independent, Population
from causalmed.simulation.visits import as_declared, column_of
from causalmed_graphs.errors import OptionError
from causalmed_graphs.graph import Graph


@dataclass(frozen=True)
class Process:
    graph: Graph
    design: Design
    variables: Mapping[str, Variable]
    population: Population | None
    #: How each variable that is not resampled is drawn, causes first.
    steps: Mapping[str, Equation | Independent]
    censoring: Independent | None = None
    cluster_size: int | None = None
    #: The variables that have one value for a whole cluster.
    cluster_level: tuple[str, ...] = ()
    #: The columns through which the latent nodes are seen.
    measurements: Mapping[str, Equation] = field(default_factory=dict)

    @cached_property
    def equations(self) -> dict[str, Equation]:
        return {name: step for name, step in self.steps.items() if isinstance(step, Equation)}

    @cached_property
    def shared_effects(self) -> SharedEffects:
        equations = self.equations
        covariances = {
            (name, *place): equation.coefficients[term]
            for name, equation in equations.items()
            for term, place in equation.model.linked_covariances.items()
        }
        return SharedEffects({name: equation.spread for name, equation in equations.items()}, covariances)

    def resample(self, size: int, rng: np.random.Generator) -> Rows:
        """The columns that come from the population, in their clusters."""
        columns, clusters = self.population.resample(size, rng) if self.population else ({}, None)
        if self.cluster_size is not None:
            clusters = np.arange(size) // self.cluster_size
        return Rows(columns, np.ones(size), clusters=clusters)

    def share_within(self, clusters: Array, noise: Mapping[str, Array]) -> None:
        """Give a cluster's rows the same random effects, and the same values of what belongs to the whole cluster."""
        for name in noise:
            shared = slice(0 if name in self.cluster_level else 1, None)
            noise[name][shared] = noise[name][shared][:, np.searchsorted(clusters, clusters)]

    def sample(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        rows = self.resample(size, rng)
        noise = self.shared_effects({name: uniform(rng, (step.width, size)) for name, step in self.steps.items()})
        if (clusters := rows.clusters) is not None:
            self.share_within(clusters, noise)
        for name, step in self.steps.items():
            rows = rows.given({name: step.draw(rows, noise[name])})
        table, follow_up = self.decoded(rows) | self._as_measured(rows, clusters, rng), None
        for node in self.graph.outcomes:
            equation, values = self.equations[node.name], rows.columns[node.name]
            if isinstance(equation.family, BinomialShare):
                table[node.name] = np.round(values * equation.theta(rows, noise[node.name])[1]).astype(int)
            if node.event is not None:
                end = self._end_of_follow_up(equation, rows, noise[node.name], rng)
                follow_up = np.minimum(values, end)
                table |= {node.name: follow_up, node.event: (values <= end).astype(int)}
        if clusters is not None and self.design.first_cluster is not None:
            self._check_cluster_level(rows, clusters)
            table = {self.design.first_cluster: clusters + 1, **table}
        unseen = {*self.graph.hidden, *(node.name for node in self.graph.measured if node.items)}
        frame = pd.DataFrame({name: column for name, column in table.items() if name not in unseen})
        frame = as_declared(frame, self.graph, follow_up)
        if labels := {name: dict(variable.labels) for name, variable in self.variables.items() if variable.labels}:
            frame.attrs["value_labels"] = {column_of(name, self.graph): each for name, each in labels.items()}
        return frame

    def decoded(self, rows: Rows) -> "dict[str, Array | pd.Categorical]":
        return {name: _decoded(self.variables[name], codes) for name, codes in rows.columns.items()}

    def _as_measured(self, rows: Rows, clusters: Array | None, rng: np.random.Generator) -> dict[str, Array]:
        """The items, the columns that have error, and those that stop at a detection limit."""
        columns = {}
        for name, equation in self.measurements.items():
            noise = uniform(rng, (1, len(rows.weights)))
            if clusters is not None and equation.inputs.issubset(self.cluster_level):
                noise = noise[:, np.searchsorted(clusters, clusters)]
            columns[name] = equation.draw(rows, noise)
        for node in self.graph.measured:
            if node.detection_limit is not None:
                columns[node.name] = np.maximum(rows.columns[node.name], node.detection_limit)
        return columns

    def _end_of_follow_up(self, outcome: Equation, rows: Rows, noise: Array, rng: np.random.Generator) -> Array:
        end = np.full(len(rows.weights), np.inf)
        if self.censoring is not None:
            end = self.censoring.draw(rows, uniform(rng, (1, len(end))))
        if (baseline := outcome.model.baseline) is not None:
            end = np.minimum(end, baseline.last_follow_up(outcome.theta(rows, noise)))
        return end

    def _check_cluster_level(self, rows: Rows, clusters: Array) -> None:
        for name in self.cluster_level:
            if varies_within(rows.columns[name], clusters):
                raise OptionError(
                    f"{name!r} is in `cluster_level`, but depends on a variable that differs within clusters. "
                    "Add that variable to `cluster_level`, or set its coefficient to 0."
                )


def varies_within(column: Array, clusters: Array) -> bool:
    _, first, cluster = np.unique(clusters, return_index=True, return_inverse=True)
    return not np.allclose(column, column[first][cluster], rtol=1e-12, atol=0)


def uniform(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Never 0, whose normal quantile is infinite."""
    return np.maximum(rng.random(shape), 2.0**-54)


def _decoded(variable: Variable, codes: Array) -> "Array | pd.Categorical":
    """The column that an analysis will code back to these codes."""
    levels, family = variable.levels, variable.family
    if levels is None:
        return codes.astype(int) if family and family.kind == "count" else codes.copy()
    if family and not any(isinstance(level, str) for level in levels) and list(levels) == sorted(levels):
        return variable.decode(codes)
    return pd.Categorical.from_codes(
        codes.astype(int), pd.Index(list[object](levels)), ordered=bool(family and family.ordered)
    )
