"""A page as plain text."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import zip_longest
from textwrap import wrap

from causalmed.display.alignment import Piece, aligned
from causalmed.display.blocks import NOT_IDENTIFIED, Block, Facts, Grid, Remarks, Row, Text
from causalmed_graphs.styles import writable

WIDTH = 100
_NARROWEST = 16
_NO_BREAK = "\N{NO-BREAK SPACE}"
_UNBROKEN = NOT_IDENTIFIED.replace(" ", _NO_BREAK)
_GAP = "  "
_IN_ASCII = {"≤": "<=", "≥": ">=", "≠": "!=", "→": "->", "←": "<-", "↔": "<->", "∞": "inf", "′": "'", "χ": "chi"}
_IN_ASCII |= {"×": "x", "²": "2", "†": "+", "±": "+/-", "α": "alpha", "ω": "omega"}


def for_console(blocks: Iterable[Block]) -> str:
    """Text that can be printed. A redirected Windows console takes only the characters of its code page."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def encodable(character: str) -> str:
        return character if character.encode(encoding, "ignore") else _IN_ASCII.get(character, "?")

    def printable(words: str) -> str:
        words = re.sub(r"\bρ\b", "rho", writable(words))  # As the argument is typed.
        return words if words.isascii() else "".join(map(encodable, words))

    return as_text(blocks, printable)


def as_text(blocks: Iterable[Block], spelt: Callable[[str], str] = str) -> str:
    lines: list[str] = []
    before = "title"
    for block in blocks:
        if own := list(_lines(block, spelt)):
            style = block.style if isinstance(block, Text) else ""
            attached = before in ("title", "heading") or before == style == "small"
            lines += own if attached else ["", *own]
            before = style
    return "\n".join(line.rstrip() for line in lines)


def _lines(block: Block, spelt: Callable[[str], str]) -> Iterator[str]:
    match block:
        case Text(words, "code"):
            yield spelt(words)
        case Text(words):
            yield from wrapped(spelt(words))
        case Facts(items):
            width = max((len(spelt(name)) for name, _ in items), default=0) + 4
            for name, words in items:
                if width > WIDTH // 3:
                    yield from wrapped(spelt(f"{name}: {words}"), "  ", "      ")
                else:
                    yield from wrapped(spelt(words), f"  {spelt(name)}".ljust(width), " " * width)
        case Remarks(kind, items):
            for words in map(spelt, items):
                yield from wrapped(words if kind == "Reference" else f"{kind}: {words}", "", "  ")
        case Grid(header, rows, numeric):
            rows = [replace(row, cells=list(map(spelt, row.cells))) for row in rows]
            yield from _grid_lines(Grid(list(map(spelt, header)), rows, numeric))


def wrapped(words: str, first: str = "", later: str = "", width: int = WIDTH) -> list[str]:
    whole = words.replace(NOT_IDENTIFIED, _UNBROKEN)
    whole = re.sub(r" \*$", f"{_NO_BREAK}*", whole)  # The mark of an analogue stays with its word.
    lines = wrap(whole, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)
    return [line.replace(_NO_BREAK, " ") for line in lines]


def _grid_lines(grid: Grid) -> Iterator[str]:
    rows = [replace(row, cells=list(map(_padded, cells))) for row, cells in zip(grid.rows, aligned(grid), strict=True)]
    widths = _widths(replace(grid, rows=rows))

    def lines(row: Row) -> Iterator[str]:
        columns = []
        for k, (cell, width) in enumerate(zip(row.cells, widths, strict=True)):
            indent = _GAP if row.indented and k == 0 else ""
            fits = grid.numeric[k] and len(cell) <= width
            columns.append([cell] if fits else wrapped(cell, indent, indent, width))
        for parts in zip_longest(*columns, fillvalue=""):
            sides = zip(parts, widths, grid.numeric, strict=True)
            yield _GAP.join(part.rjust(width) if right else part.ljust(width) for part, width, right in sides)

    yield from lines(Row(grid.header))
    for row in rows:
        yield from ["", *wrapped(row.cells[0])] if row.style == "heading" else lines(row)


def _padded(pieces: Iterable[Piece]) -> str:
    return "".join(" " * len(before) + text + " " * len(after) for before, text, after in pieces)


def _widths(grid: Grid) -> list[int]:
    """Each column's natural width, less what the widest columns of words must give up to fit the page."""
    rows = [row for row in grid.rows if row.style != "heading"]
    body = [[_GAP + row.cells[0], *row.cells[1:]] if row.indented else row.cells for row in rows]
    widths = [max(1, *map(len, column)) for column in zip(grid.header, *body, strict=True)]
    least = [
        max([1, *map(len, name.split()), *(len(cells[k]) for cells in body)]) if right else _NARROWEST
        for k, (name, right) in enumerate(zip(grid.header, grid.numeric, strict=True))
    ]
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH:
        if not (loose := [k for k, width in enumerate(widths) if width > least[k]]):
            break
        widths[max(loose, key=widths.__getitem__)] -= 1
    return widths
