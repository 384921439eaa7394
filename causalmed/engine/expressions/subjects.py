"""Values that belong to a row of the sample, whichever table that row has been taken into."""

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.models.table import Table


class Recorded(Quantity):
    """A number for each row of the sample that is no column of its table."""

    def __init__(self, values: Floats, name: str) -> None:
        self.values, self._name = values, name

    def compute(self, scope: Scope) -> Floats:
        values = self.values[scope.table.owners][None]
        return np.average(values, 1, scope.table.weights, keepdims=True) if scope.table.at_means else values

    def __repr__(self) -> str:
        return self._name


class AsObserved(Quantity):
    """A quantity at the values that each row has in `table`, though `at` has set others. A pair has their product."""

    def __init__(self, quantity: Quantity, table: Table) -> None:
        self.parts, self._table = (quantity,), table

    def compute(self, scope: Scope) -> Floats:
        values = self.parts[0].value(Scope(scope.state, self._table))
        own = values[:, np.searchsorted(self._table.owners, scope.table.owners)]
        if scope.table.partner is None:
            return own
        return own * values[:, np.searchsorted(self._table.owners, scope.table.partner.owners)]

    def __repr__(self) -> str:
        return repr(self.parts[0])
