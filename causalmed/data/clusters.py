"""The clusters of each of a design's cluster columns, and how two columns stand to each other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Positions
from causalmed.core.caching import cached_property
from causalmed.data.sample import Sample
from causalmed.data.strata import cluster_codes
from causalmed.options.sampling import Design


@dataclass(frozen=True, eq=False)
class Clusters:
    column: str
    #: Each row's cluster, numbered from 0.
    codes: Positions

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def is_nested_in(self, outer: "Clusters") -> bool:
        """Whether each of these clusters lies within one of the other's."""
        if outer is self:
            return True
        around = np.empty(self.count, dtype=np.intp)
        around[self.codes] = outer.codes
        return bool((around[self.codes] == outer.codes).all())

    def cells_with(self, other: "Clusters") -> "Clusters":
        """The rows that share both a cluster of these and one of the other's."""
        cells = pd.factorize(self.codes.astype(np.int64) * other.count + other.codes)[0]
        return Clusters(f"{self.column} by {other.column}", cells)


def clusters_of(sample: Sample, design: Design) -> list[Clusters]:
    """Those of each cluster column in turn, or the matched sets."""
    first = design.first_cluster or design.matched
    if first is None or sample.clusters is None:
        return []
    found = [Clusters(first, sample.clusters)]
    if len(design.cluster_columns) == 2:
        name = design.cluster_columns[1]
        found.append(sample.table.cached(Clusters, lambda: Clusters(name, cluster_codes(sample.frame, design, name))))
    return found
