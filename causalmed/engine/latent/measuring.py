"""The step that fits a latent node's measurement model, and how its uncertainty reaches a later step."""

import numpy as np

from causalmed.core.arrays import Floats, block_size
from causalmed.core.tracing import NotDifferentiableError
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.models.factors import Scale, Scores
from causalmed.models.table import Table

# In standard errors.
_STEP = 1e-2


class Measuring(Step, Quantity):
    """It is fitted to the whole sample, so that all subgroups share a unit. Its value is the latent variance."""

    model_based = False
    objections = dict.fromkeys(("delta", "simulation"), "the models' own covariances leave out the measurement model")

    def __init__(self, name: str, scale: Scale, table: Table) -> None:
        self.name, self.scale, self.table, self.steps = name, scale, table, (self,)

    def solve(self, state: State) -> Floats:
        return self.scale.estimate if state.multipliers is None else self.scale.refit(state.weights(self.table))

    def influence(self) -> Floats:
        return self.scale.influence

    def scores(self, state: State, table: Table) -> Scores:
        """Those of a table's rows."""
        whole = self.scale.fitted
        if state.moves(self.lineage):
            refuse_tracing(state)
            whole = state.keep((self, "scores"), lambda: self.scale.scores(state.of(self)))
        return whole if table.rows is None else Scores(*(each[:, table.rows] for each in whole))

    def compute(self, scope: Scope) -> Floats:
        return self.scale.variance(scope.state.of(self))

    value = compute

    def __repr__(self) -> str:
        return f"latent variance[{self.name}]"


def refuse_tracing(state: State) -> None:
    """What rests on a measurement model is differenced."""
    if state.traced:
        raise NotDifferentiableError("a latent node's scores")


def standard_errors(influence: Floats, estimate: Floats) -> Floats:
    """Each parameter's, or a tiny one where it has none."""
    return np.asarray(np.maximum(np.linalg.norm(influence, axis=0), 1e-8 * np.abs(estimate[0]) + 1e-100))


def whole_influence(step: Step) -> Floats | None:
    """Each row's influence on a step. Unlike the step's own, it counts any measurement model that it rests on."""
    if not any(isinstance(each, Measuring) for each in step.lineage):
        return step.influence()
    found: dict[Step, Floats] = {}
    for later in step.lineage:
        if (total := later.influence()) is None:
            return None
        for earlier in list(later.lineage)[:-1]:
            total = total + found[earlier] @ _slopes(later, earlier, found[earlier])
        found[later] = total
    return found[step]


def _slopes(step: Step, earlier: Step, influence: Floats) -> Floats:
    """Of one step's solution in another's, with the rest held still: (the earlier's parameters, its own)."""
    lengths = _STEP * standard_errors(influence, earlier.estimate)
    size = block_size(getattr(step, "table", influence).size)
    points = np.split(earlier.estimate + np.diag(lengths), range(size, len(lengths), size))
    moved = [step.solve(State(solutions={earlier: each})) for each in points]
    moved = [np.broadcast_to(each, (len(at), each.shape[1])) for each, at in zip(moved, points, strict=True)]
    return np.asarray((np.vstack(moved) - step.solve(State(solutions={earlier: earlier.estimate}))) / lengths[:, None])
