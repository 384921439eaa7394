"""Pairs of rows, so that one row's outcome can be given another's mediators."""

from dataclasses import replace

import numpy as np

from causalmed.models.table import Table

_PAIRS, _FEWEST_PARTNERS = 2**16, 8


def paired(table: Table) -> Table:
    """Each row with several partners: with all rows if the table is small, else with an even spread of them.

    Every row has exactly its own weight on each side of the pairs. So whatever depends on one side alone is
    averaged exactly, and only the interaction between the sides is sampled.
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
