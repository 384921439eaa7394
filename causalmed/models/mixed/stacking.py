"""Several linear mixed models as one, whose random effects may all covary (Bauer, Preacher and Gil 2006)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from causalmed.core.arrays import Array, Positions, slices
from causalmed.models.mixed.reml import Equation, LinearMixed


class Response(NamedTuple):
    """One model's arrays. `y` is net of any offset."""

    x: Array
    z: Array
    y: Array


class StackedMixed(LinearMixed):
    """A later response may have an earlier one among its columns: the joint likelihood is still the stacked one."""

    def __init__(self, responses: Sequence[Response], cluster: Positions) -> None:
        (x, z, y), equations = stacked(responses)
        super().__init__(x, z, y, np.tile(cluster, len(responses)), None, equations)


def stacked(responses: Sequence[Response]) -> tuple[Response, list[Equation]]:
    """The responses as one, and where each stands in it."""
    # Dividing a whole equation by its spread changes no coefficient, and gives the search one scale.
    spreads = [float(np.std(y - x @ np.linalg.lstsq(x, y)[0])) or 1.0 for x, _, y in responses]
    scaled = [[array / spread for array in each] for each, spread in zip(responses, spreads, strict=True)]
    x, z, y = zip(*scaled, strict=True)
    sizes = [len(each) for each in y], [each.shape[1] for each in x], [each.shape[1] for each in z]
    equations = [Equation(*places) for places in zip(*map(slices, sizes), spreads, strict=True)]
    return Response(block_diag(*x), block_diag(*z), np.concatenate(y)), equations
