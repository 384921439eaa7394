"""The clusters of each of a design's cluster columns, and how two columns stand to each other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Positions
from causalmed.core.caching import cached_property
from causalmed.data.frames import refuse_missing
from causalmed.data.strata import nested_units
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError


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


def clusters_of(frame: pd.DataFrame, design: Design) -> list[Clusters]:
    """Those of each cluster column in turn, or the matched sets. There must be several."""
    found = []
    for name in design.cluster_columns if design.matched is None else [design.matched]:
        refuse_missing(frame, name, "the clusters")
        found.append(Clusters(name, nested_units(frame, design, name)))
        if found[-1].count == 1:
            what = "cluster column" if design.matched is None else "column of matched sets"
            raise DataError(
                f"The {what} {name!r} has one value in the rows that are analysed. Remove it from the design."
            )
    return found


def varies_within(column: Floats, clusters: Positions) -> bool:
    one_of_each = np.empty(clusters.max() + 1)
    one_of_each[clusters] = column
    return not np.allclose(column, one_of_each[clusters], rtol=1e-12, atol=0, equal_nan=True)
