"""The joint uncertainty of a result's rows, as it is kept and saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Each root R has a column for each row of the table. R'R is a covariance, with ratios on the log scale."""

    #: Of the sampling covariance; after imputation, of its mean over the tables.
    within: pd.DataFrame
    #: Of what imputation adds to it.
    between: pd.DataFrame | None = None
    #: The degrees of freedom of one complete table, where the limits are Student's.
    freedom: float | None = None
    #: Those of each row, where each has its own.
    row_freedom: Sequence[float] | None = None
    #: The three parts of each row's `Skew`, where its limits may be those of a product.
    skew: pd.DataFrame | None = None

    def freedom_of(self, rows: Sequence[int]) -> float:
        """The degrees of freedom of one complete table for some rows together: those of the row with least."""
        if self.row_freedom is None:
            return self.freedom or math.inf
        varying = [self.row_freedom[row] for row in rows if self.within.iloc[:, row].any()]
        return min(varying, default=self.freedom or math.inf)
