"""Passes over a table in blocks of rows, so that the memory that a computation needs does not grow with the table."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.core.progress import counted
from causalmed.engine.expressions.steps import State
from causalmed.models.table import Table

#: A table with more rows than this is evaluated in blocks.
LARGEST_WHOLE = 2**17
BLOCK_ROWS = 2**15


def blocks(table: Table, size: int, title: str) -> Iterator[tuple[slice, Table]]:
    """Stretches of at most `size` rows, each with its place in the table. `title` names the work for its progress."""
    # The means of the design columns are those of the whole table.
    if table.size <= size or table.at_means:
        yield slice(0, table.size), table
        return
    numbered = replace(table, rows=table.owners)
    count = -(-table.size // size)
    for index in counted(range(count), title):
        span = slice(index * table.size // count, (index + 1) * table.size // count)
        block = numbered.take(np.arange(span.start, span.stop))
        block.cache["origin"] = table, span
        yield span, block


class _Positions(list[int]):
    """The place of a block whose rows are not neighbours. It serves as a slice does."""

    start = 0


def scattered_block(table: Table, positions: Positions, weights: Floats) -> Table:
    """Any few rows as a block of their table, so that they share its values and the rules of its integrals."""
    block = replace(table.take(positions), weights=weights)
    block.cache["origin"] = table, _Positions(positions.tolist())
    return block


def origin(table: Table) -> tuple[Table, slice]:
    """The table that a block came from, and its place there. Any other table is its own origin."""
    return table.cache.get("origin", (table, slice(0, table.size)))


class _Unmoved(State):
    """The state of the estimate. It holds only what saves time, which is not worth sending to another process."""

    def __reduce__(self) -> tuple[type[State], tuple[()]]:
        return _Unmoved, ()


def unmoved(table: Table) -> State:
    """The state of the estimate, shared by all that is evaluated on this table."""
    return table.cached("state", _Unmoved)


def at_estimate(key: Hashable, table: Table, compute: Callable[[Table], Floats], *, rowwise: bool = True) -> Floats:
    """Values by row at the estimate, computed once. If `rowwise`, `compute` may be given one block at a time."""
    if key in table.cache:
        return table.cache[key]
    whole, span = origin(table)
    if whole is not table and (key in whole.cache or not rowwise):
        values = at_estimate(key, whole, compute, rowwise=rowwise)
        return values[..., span] if values.shape[-1:] == (whole.size,) else values
    if table.size <= LARGEST_WHOLE or not rowwise:
        return table.cached(key, lambda: compute(table))
    return table.cached(key, lambda: _in_blocks(table, compute))


def _in_blocks(table: Table, compute: Callable[[Table], Floats]) -> Floats:
    values = None
    for span, block in blocks(table, BLOCK_ROWS, "Rows"):
        part = compute(block)
        release(block, table)
        if part.shape[-1:] != (block.size,):
            return part  # It is the same in every row.
        if values is None:
            values = np.empty((*part.shape[:-1], table.size))
        values[..., span] = part
    assert values is not None
    return values


def release(block: Table, table: Table) -> None:
    """Free a block's arrays now. Its cache refers back to it, so they would otherwise wait for the collector."""
    if block is not table:
        block.cache.clear()
