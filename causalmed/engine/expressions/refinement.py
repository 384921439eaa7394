"""A costly quantity for the estimate, and a cheap one for changes from it."""

from causalmed.core.arrays import Array
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.expressions.steps import State


def refined(coarse: Quantity, fine: Quantity) -> Quantity:
    """Pair two approximations of one quantity, so that resamples and derivatives need only the cheap one.

    Args:
        coarse: The cheap one. Nearly all of its error cancels in a change from the estimate.
        fine: The accurate one, which is computed only at the full-data fit. Neither may hold a draw.

    Returns:
        A quantity that equals `fine` at the estimate, and moves as `coarse` does.
    """
    return _Refined(coarse, fine)


class _Refined(Quantity):
    def __init__(self, coarse: Quantity, fine: Quantity) -> None:
        self.parts, self._fine = (coarse,), fine

    def compute(self, scope: Scope) -> Array:
        (coarse,), at_estimate = self.parts, Scope(State(), scope.table)
        if not scope.state.moves(self.lineage):
            return self._fine.value(at_estimate)
        return coarse.value(scope) + (self._fine.value(at_estimate) - coarse.value(at_estimate))

    def __repr__(self) -> str:
        return repr(self._fine)
