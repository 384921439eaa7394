"""The true means that split a scenario's indirect effect, from counterfactuals that are generated directly."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import networkx as nx

from causalmed.core.arrays import Array
from causalmed.engine.compile.linear_paths import along_paths
from causalmed.engine.compile.splits import INDEPENDENT
from causalmed.simulation.equations import Equation, Rows
from causalmed.simulation.process import Process
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.graph import Graph


@dataclass(frozen=True)
class Worlds:
    """One population under the two values of the exposure."""

    process: Process
    contrast: tuple[float, float]
    #: Every variable but the outcome, under the reference and under the active exposure.
    rows: tuple[Rows, Rows]
    #: The variables between the exposure and the outcome, hidden ones too, causes first.
    later: list[str]
    #: Draws some variables anew, with the noise of a copy of each row. Copy 0 is the row itself.
    draw: Callable[[Rows, Iterable[str], int], Rows]

    def for_split(self, split: str | None) -> dict[str, Rows]:
        """By the name of each further mean, the rows at which the outcome is averaged."""
        graph = self.process.graph
        affected = nx.descendants(graph.dag, graph.exposure.name).intersection(self.later)
        if split == "through":
            return self._through()
        if split is None or not affected.isdisjoint(graph.hidden):
            return {}
        if split == "paths":
            return self._paths()
        return {} if graph.post_confounders else self._via()

    def _via(self) -> dict[str, Rows]:
        graph, found = self.process.graph, {}
        exposed = self.rows[0].given({graph.exposure.name: self.contrast[1]})
        mediators = [node.name for node in graph.mediators]
        for group, members in list(graph.groups.items())[1:]:
            found[f"y1[{group}]"] = self.draw(exposed, mediators[mediators.index(members[0]) :], 0)
        return found

    def _through(self) -> dict[str, Rows]:
        """Each mediator comes from a copy of its own, which shares only the row's confounders."""
        mediators = [node.name for node in self.process.graph.mediators]
        reference, active = (
            {name: self.draw(rows, self.later, copy).columns[name] for copy, name in enumerate(mediators, start=1)}
            for rows in self.rows
        )
        settings = {INDEPENDENT: active} | {
            f"{INDEPENDENT}[{name}]": active | {name: reference[name]} for name in mediators
        }
        others = [name for name in self.later if name not in mediators]
        return {mean: self.draw(self.rows[1].given(given), others, 0) for mean, given in settings.items()}

    def _paths(self) -> dict[str, Rows]:
        def value_of(name: str, given: Mapping[str, Array | float]) -> Array | float:
            return self.draw(self.rows[0].given(given), [name], 0).columns[name]

        inputs = {name: step.inputs for name, step in self.process.steps.items() if isinstance(step, Equation)}
        contrast: tuple[Array | float, Array | float] = self.contrast
        settings = along_paths(self.process.graph, inputs, contrast, value_of)
        return {mean: self.rows[1].given(given) for mean, given in settings.items()}


def check_disparity_is_known(graph: Graph, later: Iterable[str]) -> None:
    """A scenario sets the exposure. That gives the groups' own means only if the groups are otherwise alike."""
    behind = nx.ancestors(graph.dag, graph.exposure.name)
    after = {*later, graph.outcome.name} - behind
    if hidden := [name for name in graph.hidden if name in behind and not after.isdisjoint(graph.dag.succ[name])]:
        raise OptionError(
            f"The hidden {listing(hidden)} affects the exposure and later nodes, so a scenario cannot give the true "
            "disparity. Estimate it on a very large table from simulate() instead."
        )
