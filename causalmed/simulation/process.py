"""All of a scenario's variables together, and a sample from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import pandas as pd
from scipy import linalg, special

from causalmed.core.arrays import Array, Floats, Positions
from causalmed.data.clusters import varies_within
from causalmed.models.variables import Variable
from causalmed.options.sampling import Design
from causalmed.simulation.equations import Equation
from causalmed.simulation.rows import Independent, Population, Rows
from causalmed.simulation.visits import as_declared, column_of
from causalmed_graphs.errors import OptionError, listing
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
    def shared_effects(self) -> "SharedEffects":
        return SharedEffects(self.equations)

    def resample(self, size: int, rng: np.random.Generator) -> Rows:
        """The columns that come from the population, in their clusters."""
        rows = self.population.resample(size, rng) if self.population else Rows({}, np.ones(size))
        return rows if self.cluster_size is None else replace(rows, clusters=np.arange(size) // self.cluster_size)

    def share_within(self, clusters: Positions | None, noise: Mapping[str, Floats]) -> None:
        """Give a cluster's rows the same random effects, and the same values of what belongs to the whole cluster."""
        if clusters is None:
            return
        for name in noise:
            shared = slice(0 if name in self.cluster_level else 1, None)
            noise[name][shared] = noise[name][shared][:, np.searchsorted(clusters, clusters)]

    def draw(self, rows: Rows, names: Iterable[str], noise: Mapping[str, Floats]) -> Rows:
        """The rows with these variables too, in turn. One that is resampled is there already."""
        for name in (name for name in names if name in self.steps):
            rows = rows.given({name: self.steps[name].draw(rows, noise[name])})
        return rows

    def sample(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        rows = self.resample(size, rng)
        noise = self.shared_effects({name: uniform(rng, (step.width, size)) for name, step in self.steps.items()})
        self.share_within(rows.clusters, noise)
        rows, clusters = self.draw(rows, self.steps, noise), rows.clusters
        table, follow_up = self.decoded(rows) | self._as_measured(rows, clusters, rng), None
        for node in self.graph.outcomes:
            equation, values = self.equations[node.name], rows.columns[node.name]
            if equation.family.held_as_share:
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

    def _as_measured(self, rows: Rows, clusters: Positions | None, rng: np.random.Generator) -> dict[str, Floats]:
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

    def _end_of_follow_up(self, outcome: Equation, rows: Rows, noise: Floats, rng: np.random.Generator) -> Floats:
        end = np.full(len(rows.weights), np.inf)
        if self.censoring is not None:
            end = self.censoring.draw(rows, uniform(rng, (1, len(end))))
        if (baseline := outcome.model.baseline) is not None:
            end = np.minimum(end, baseline.last_follow_up(outcome.theta(rows, noise)))
        return end

    def _check_cluster_level(self, rows: Rows, clusters: Positions) -> None:
        for name in self.cluster_level:
            if varies_within(rows.columns[name], clusters):
                raise OptionError(
                    f"{name!r} is in `cluster_level`, but depends on a variable that differs within clusters. "
                    "Add that variable to `cluster_level`, or set its coefficient to 0."
                )


def uniform(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    """Never 0, whose normal quantile is infinite."""
    return np.maximum(rng.random(shape), 2.0**-54)


def _decoded(variable: Variable, codes: Floats) -> "Array | pd.Categorical":
    """The column that an analysis will code back to these codes."""
    levels, family = variable.levels, variable.family
    if levels is None:
        return codes.astype(int) if family and family.kind == "count" else codes.copy()
    if family and not any(isinstance(level, str) for level in levels) and list(levels) == sorted(levels):
        return variable.decode(codes)
    categories = pd.Index(list[object](levels))
    return pd.Categorical.from_codes(codes.astype(int), categories, ordered=bool(family and family.ordered))


class SharedEffects:
    """Makes the numbers behind several models' random effects depend on each other, and leaves each one's as it was."""

    def __init__(self, equations: Mapping[str, Equation]) -> None:
        """A model's random effects are its `spread` times independent standard normal numbers."""
        covariances = {
            (name, *place): equation.coefficients[term]
            for name, equation in equations.items()
            for term, place in equation.model.linked_covariances.items()
            if equation.coefficients[term]
        }
        involved = {name for first, _, second, _ in covariances for name in (first, second)}
        self.names = [name for name in equations if name in involved]
        if not self.names:
            return
        spreads = [equations[name].spread for name in self.names]
        self._ends = list(accumulate(map(len, spreads)))
        start = dict(zip(self.names, [0, *self._ends], strict=False))
        between = np.zeros((self._ends[-1],) * 2)
        for (first, j, second, k), value in covariances.items():
            between[start[first] + j, start[second] + k] = value
        between += between.T
        spread = linalg.block_diag(*spreads)
        inverse = linalg.block_diag(*(np.linalg.pinv(each, rtol=1e-7) for each in spreads))
        correlation = inverse @ between @ inverse.T
        values, vectors = np.linalg.eigh(np.eye(len(between)) + correlation)
        is_met = np.allclose(spread @ correlation @ spread.T, between, 1e-5, 1e-6 * abs(between).max())
        if values[0] < -1e-6 or not is_met:
            raise OptionError(
                f"The random effects of {listing(self.names)} have no joint distribution. A covariance can be no "
                "larger than the product of the two standard deviations."
            )
        self._mixing = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T

    def __call__(self, noise: Mapping[str, Floats]) -> dict[str, Floats]:
        """Each variable's uniform numbers: the first row is its own, and the others are its random effects'."""
        if not self.names:
            return dict(noise)
        normal = self._mixing @ special.ndtri(np.vstack([noise[name][1:] for name in self.names]))
        uniform = np.split(np.clip(special.ndtr(normal), 2.0**-54, 1 - 2.0**-53), self._ends[:-1])
        return {**noise, **{name: np.vstack([noise[name][:1], u]) for name, u in zip(self.names, uniform, strict=True)}}
