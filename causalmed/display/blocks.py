"""The parts of a page. A view says once what to show, and text.py, html.py and word.py each lay it out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

NOT_IDENTIFIED = "NOT IDENTIFIED"
#: Journals set these in italics, where one heads a column or a row.
SYMBOLS = frozenset({"p", "n", "M", "SD", "SE", "F", "R²", "df"})


@dataclass(frozen=True)
class Text:
    words: str
    style: Literal["title", "finding", "heading", "caption", "subcaption", "plain", "small", "alert", "code"] = "plain"


@dataclass(frozen=True)
class Facts:
    """Short names, each with a sentence or two."""

    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Remarks:
    kind: Literal["Note", "Warning", "Reference"]
    items: Sequence[str]


@dataclass(frozen=True)
class Row:
    cells: Sequence[str]
    #: A heading has one cell, which spans the grid.
    style: Literal["plain", "heading", "strong", "doubtful"] = "plain"
    #: It belongs under the row before.
    indented: bool = False


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Row]
    #: Which columns hold numbers.
    numeric: Sequence[bool]

    @property
    def columns(self) -> list[list[str]]:
        """The cells under each header, without the rows that are headings."""
        return [[row.cells[k] for row in self.rows if row.style != "heading"] for k in range(len(self.header))]


def numbers_grid(header: Sequence[str], rows: Sequence[Row]) -> Grid:
    """A column of names, and then columns of numbers."""
    return Grid(header, rows, [k > 0 for k in range(len(header))])


@dataclass(frozen=True)
class Picture:
    """A drawing, which is made only by a format that shows it."""

    svg: Callable[[], str]
    png: Callable[[], bytes]
    caption: str
    #: Otherwise the caption is only for those who cannot see the drawing.
    shows_caption: bool = True
    #: Says why it cannot be drawn on this computer, if it cannot.
    obstacle: Callable[[], str] = str


@dataclass(frozen=True)
class Folded:
    """What a notebook shows only on request, and plain text leaves out."""

    summary: str
    blocks: Sequence["Block"]


@dataclass(frozen=True)
class Section:
    """A part of the report, which has no plain text."""

    heading: str
    blocks: Sequence["Block"]


Block: TypeAlias = Text | Facts | Remarks | Grid | Picture | Folded | Section
