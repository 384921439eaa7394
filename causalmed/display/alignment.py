"""What must stand beside each number of a column for their decimal points to line up."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from causalmed.display.blocks import Grid

_WHOLE_PART = re.compile(r"(?:[<>] ?|[+-])?(?:\d[\d,]*|∞|(?=\.\d))")
_LIMITS = re.compile(r"(\S+) to (\S+)")


class Piece(NamedTuple):
    """Part of a cell. `before` and `after` are not shown: a format leaves as much room as they would take."""

    before: str
    text: str
    after: str


def is_number(cell: str) -> bool:
    """Whether a cell opens with one."""
    return _WHOLE_PART.match(cell) is not None


def whole_part(cell: str) -> str:
    """What precedes the decimal point of the number that opens a cell. Empty for words."""
    found = _WHOLE_PART.match(cell)
    return found.group() if found else ""


def aligned(grid: Grid) -> list[list[list[Piece]]]:
    """The pieces of each cell of each row."""
    rows = [[[Piece("", cell, "")] for cell in row.cells] for row in grid.rows]
    body = [k for k, row in enumerate(grid.rows) if row.style != "heading"]
    for column in (k for k, numeric in enumerate(grid.numeric) if numeric):
        cells = {k: grid.rows[k].cells[column] for k in body if is_number(grid.rows[k].cells[column])}
        limits = [found.groups() for cell in cells.values() if (found := _LIMITS.fullmatch(cell))]
        if limits and len(limits) == len(cells):
            lows, highs = map(_on_the_point, zip(*limits, strict=True))
            pieces = [[low, Piece("", " to ", ""), high] for low, high in zip(lows, highs, strict=True)]
        else:
            pieces = [[piece] for piece in _on_the_point(list(cells.values()))]
        for k, own in zip(cells, pieces, strict=True):
            rows[k][column] = own
    return rows


def _on_the_point(cells: Sequence[str]) -> list[Piece]:
    wholes = [whole_part(cell) for cell in cells]
    rests = [cell.removeprefix(whole) for cell, whole in zip(cells, wholes, strict=True)]
    widest_whole, widest_rest = max(wholes, key=len, default=""), max(rests, key=len, default="")
    return [
        Piece(widest_whole[: len(widest_whole) - len(whole)], cell, widest_rest[len(rest) :])
        for cell, whole, rest in zip(cells, wholes, rests, strict=True)
    ]
