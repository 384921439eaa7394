"""Sums over a count at a few of its values.

What is summed is smooth in the count, so a polynomial through a dozen values gives it at all the others. Each of
those values then takes the weight of the counts that it stands for. The weights depend on a row only through its
linear predictor, so they are computed at a few values of that, and interpolated too.
"""

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.derivatives import by_differences, elementwise
from causalmed.core.tracing import untraced
from causalmed.engine.expressions.quadrature import chebyshev_nodes, chebyshev_polynomials, stack
from causalmed.models.families.base import Family, Theta

_DEGREES, _TOLERANCE = (16, 32, 64, 128), 1e-9
_COUNTS_AT_ONCE = 32
#: The numbers of nodes that are tried, and the larger ones that they are judged against.
COUNT_SIZES = (6, 8, 10, 12, 14, 16, 18, 20, 24), (28, 40)


@dataclass(frozen=True, eq=False)
class CountNodes:
    values: Floats
    #: (values, counts): how much of each count's probability goes to each value.
    shares: Floats

    def __len__(self) -> int:
        return len(self.values)

    def weights(self, family: Family, theta: Theta) -> Floats:
        """Each value's weight, (values, ..., batch, rows)."""
        eta, *others = theta
        if all(each.shape[-1:] in ((), (1,)) and each.ndim <= 2 for each in others):
            for degree in _DEGREES:
                if eta.size // eta.shape[-2] < 2 * degree:
                    break
                if (weights := self._interpolated(family, eta, others, degree)) is not None:
                    return weights
        return stack(by_differences(partial(self._summed, family), *theta))

    def _summed(self, family: Family, *theta: Floats) -> list[Floats]:
        total, nodes = np.zeros(()), iter(family.nodes(self.shares.shape[1], theta))
        while some := list(islice(nodes, _COUNTS_AT_ONCE)):
            counts, chances = zip(*some, strict=True)
            total = total + np.tensordot(self.shares[:, np.array(counts, dtype=np.intp)], stack(chances), 1)
        return list(total)

    def _interpolated(self, family: Family, eta: Floats, others: Theta, degree: int) -> Floats | None:
        """None if a polynomial of this degree in η does not give the weights."""
        plain = untraced(eta)
        by_member = np.moveaxis(plain, -2, 0).reshape(plain.shape[-2], -1)
        low, high = by_member.min(axis=1, keepdims=True), by_member.max(axis=1, keepdims=True)
        middle, half = (high + low) / 2, np.maximum((high - low) / 2, 0.01)
        nodes, transform = chebyshev_nodes(degree)
        # Counts and nodes are crossed along the rows, which is the shape that every family takes.
        counts = np.repeat(np.arange(float(self.shares.shape[1])), degree)[None]
        etas = np.tile(middle + half * nodes, self.shares.shape[1])
        chances = elementwise(lambda *given: np.exp(family.log_density(counts, [etas, *given])), *others)
        coefficients = self.shares @ chances.reshape(len(chances), -1, degree) @ transform
        if (np.abs(untraced(coefficients)[..., -2:]) > _TOLERANCE).any():
            return None
        return np.moveaxis(coefficients @ chebyshev_polynomials((eta - middle) / half, degree), -2, 0)


class CountRules:
    """The rules that a count may take, given its distribution over the whole table."""

    def __init__(self, chances: Floats) -> None:
        #: How many counts have any probability worth summing, and how many have nearly all of it.
        self.largest, self.bulk = len(chances), int(np.searchsorted(np.cumsum(chances), 0.9999 * chances.sum())) + 1
        self.interpolates = self.largest > COUNT_SIZES[0][-1]
        self._made: dict[int, CountNodes] = {}
        # The largest rules reach further into the tail, to show if the quantity grows enough there to matter.
        chances = np.append(chances, np.zeros(len(chances) // 2))
        counts = np.arange(len(chances))
        # On this scale the long tail of a count is short, so a polynomial can follow it.
        self._scale = np.log(counts + max(float(2 * chances @ counts), 1.0))
        # Weighted Leja points: each next one is where the error of interpolation would count most.
        error, chosen = np.log(np.maximum(chances, 1e-300)) * 0.7, []
        for _ in range(min(COUNT_SIZES[1][-1], len(chances))):
            chosen.append(int(np.argmax(error)))
            with np.errstate(divide="ignore"):
                error = error + np.log(np.abs(self._scale - self._scale[chosen[-1]]))
        self._chosen = np.array(chosen)

    def nodes(self, size: int) -> int | CountNodes:
        """The first `size` nodes; or, if the counts are few, how many of them to sum."""
        if not self.interpolates:
            return self.largest
        if size not in self._made:
            self._made[size] = self._nodes(size, self.largest + (self.largest // 2 if size in COUNT_SIZES[1] else 0))
        return self._made[size]

    def _nodes(self, size: int, counts: int) -> CountNodes:
        chosen = np.sort(self._chosen[:size])
        at = self._scale[chosen]
        gaps = at[:, None] - at + np.eye(len(at))
        factors = (self._scale[:counts] - at[:, None]) / gaps[:, :, None]
        factors[np.diag_indices(len(at))] = 1
        return CountNodes(chosen.astype(float), factors.prod(axis=1))
