"""The true means that split a scenario's indirect effect, from counterfactuals that are generated directly."""

from collections.abc import Iterable

import networkx as nx

from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.graph import Graph


def check_disparity_is_known(graph: Graph, later: Iterable[str]) -> None:
    """A scenario sets the exposure. That gives the groups' own means only if the groups are otherwise alike."""
    behind = nx.ancestors(graph.dag, graph.exposure.name)
    after = {*later, graph.outcome.name} - behind
    if hidden := [name for name in graph.hidden if name in behind and not after.isdisjoint(graph.dag.succ[name])]:
        raise OptionError(
            f"The hidden {listing(hidden)} affects the exposure and later nodes, so a scenario cannot give the true "
            "disparity. Estimate it on a very large table from simulate() instead."
        )
