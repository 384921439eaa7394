"""Where an integral that is too large for a grid is evaluated: at Sobol points, in a hypercube, or in pairs of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from math import ceil, log2
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.models.table import Table

# A hypercube has at least this many strata, so that every draw can start at its own.
_FEWEST_STRATA = 2**13
_PAIRS, _FEWEST_PARTNERS = 2**16, 8


class Ranks(NamedTuple):
    """One draw's place in its distribution at each point, (points, 1, rows)."""

    uniform: Floats
    #: The same as quantiles of the standard normal and logistic distributions, where those have been worked out.
    normal: Floats | None = None
    logistic: Floats | None = None


def sobol(dimensions: int, points: int, rows: int, scramble: int, at_once: int) -> Iterator[list[Ranks]]:
    """Each draw's ranks, some points at a time. Each row has its own balanced stretch of one sequence."""
    sequence = _sobol(dimensions, points, rows, scramble)
    return ([Ranks(each) for each in sequence[:, start : start + at_once]] for start in range(0, points, at_once))


@lru_cache(maxsize=2)
def _sobol(dimensions: int, points: int, rows: int, scramble: int) -> Floats:
    from scipy.stats import qmc

    sequence = qmc.Sobol(max(dimensions, 1), rng=scramble).random_base2(ceil(log2(points * rows)))
    # Half a step keeps a point off 0, whose normal quantile is infinite.
    used = sequence[: points * rows, :dimensions] + 2.0**-31
    return np.ascontiguousarray(used.reshape(rows, points, dimensions).T[:, :, None])


def hypercube(
    streams: Sequence[int], points: int, rows: int, span: slice, scramble: int, at_once: int
) -> Iterator[list[Ranks]]:
    """The same for a long history, in which Sobol points would cost more to make than to use.

    Every draw reads one shuffled table of strata, from the place that its stream gives. So a node has the same ranks
    in every world, and their differences have little noise. The second half of the points mirrors the first.
    `span` is the stretch of the table's `rows` that is wanted.
    """
    half = max(points // 2, 1)
    size = half * rows
    starts = np.random.default_rng(scramble).permutation(_FEWEST_STRATA)[list(streams)]
    starts *= max(size, _FEWEST_STRATA) // _FEWEST_STRATA
    for table in _strata(max(size, _FEWEST_STRATA))[:points]:
        draws = [[each[start : start + size].reshape(half, 1, rows)[..., span] for each in table] for start in starts]
        for first in range(0, half, min(at_once, half)):
            yield [Ranks(*(each[first : first + at_once] for each in ranks)) for ranks in draws]


@lru_cache(maxsize=3)
def _strata(count: int) -> tuple[tuple[Floats, ...], ...]:
    """The middles of equal strata, shuffled and laid twice end to end; and their mirror images."""
    uniform = (np.random.default_rng(0).permutation(count) + 0.5) / count
    uniform, normal, logistic = (np.tile(each, 2) for each in (uniform, special.ndtri(uniform), special.logit(uniform)))
    return (uniform, normal, logistic), (1 - uniform, -normal, -logistic)


def paired(table: Table) -> Table:
    """Each row with several partners: with all rows if the table is small, else with an even spread of them.

    A pair gives one row's outcome the other's mediators. Every row has exactly its own weight on each side, so whatever
    depends on one side alone is averaged exactly, and only the interaction between the sides is sampled.
    """
    size = table.size
    partners = min(size, max(_PAIRS // size, _FEWEST_PARTNERS))
    # Sorting by the values makes the pairs independent of the order of the rows.
    order = np.lexsort([column for column in table.columns.values() if len(column) > 1])
    shifts = np.round((np.arange(partners) + 0.5) * size / partners - 0.5).astype(np.intp)
    own = np.tile(np.arange(size), partners)
    shuffled = order[np.random.default_rng(0).permutation(size)]
    own, other = shuffled[own], shuffled[(own + np.repeat(shifts, size)) % size]
    weights = table.weights[own] * table.weights[other]
    for side in (own, other) * 50:
        weights *= (table.weights / np.bincount(side, weights, size))[side]
    return replace(table.take(own), weights=weights, partner=table.take(other))
