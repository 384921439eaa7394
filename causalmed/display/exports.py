"""A page as one table with a caption and notes, in Markdown and LaTeX; and tables for spreadsheets.

Users' text stays text in each, and is never run as a formula.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from io import BytesIO
from math import isfinite
from typing import NamedTuple

import pandas as pd

from causalmed.display.alignment import Piece, aligned
from causalmed.display.blocks import Block, Facts, Grid, Remarks, Row, Text
from causalmed.display.frames import flat
from causalmed_graphs.styles import writable

_MATHEMATICS = {"≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "↔": "leftrightarrow", "→": "to"}
_MATHEMATICS |= {"×": "times", "†": "dagger", "λ": "lambda"}
_MATHEMATICS |= {letter: unicodedata.name(letter).split()[-1].lower() for letter in "αβγδεζηθικμνξπρστυφχψω"}
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # After a line's end, these would be read as part of that command.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    "²": r"\textsuperscript{2}",
    '"': r"{\ttfamily\char34}",
    **{symbol: rf"\ensuremath{{\{name}}}" for symbol, name in _MATHEMATICS.items()},
}
_LATEX_LINE, _LATEX_ROWS = 88, 36  # The characters and the rows that fit on a page of the article class.
_FORMULA_STARTS = ("=", "+", "-", "@")


class Captioned(NamedTuple):
    caption: str
    grid: Grid
    notes: list[str]

    def blocks(self) -> list[Block]:
        table = [self.grid] if self.grid.header else []
        return [Text(self.caption, "caption"), *table, *(Text(note, "small") for note in self.notes)]


def captioned(blocks: Sequence[Block]) -> Captioned:
    grid = _as_one(blocks)
    titles = [block for block in blocks if isinstance(block, Text) and block.style in ("alert", "title", "caption")]
    notes = _sentences(block for block in blocks if block not in titles)
    return Captioned(" ".join(_ended(title.words) for title in titles), grid, notes)


def _as_one(blocks: Sequence[Block]) -> Grid:
    """The first table. Later ones that have its columns follow it, each under its own title."""
    title, titled = "", []
    for block in blocks:
        if isinstance(block, Text) and block.style == "title":
            title = block.words
        elif isinstance(block, Grid):
            titled.append((title, block))
    if not titled:
        return Grid([], [], [])
    first = titled[0][1]
    alike = [(title, grid) for title, grid in titled if grid.header == first.header]
    rows = [row for title, grid in alike for row in (Row([title], "heading"), *grid.rows)]
    return Grid(first.header, rows, first.numeric) if len(alike) > 1 else first


def _sentences(blocks: Iterable[Block]) -> list[str]:
    found = []
    for block in blocks:
        match block:
            case Text(words, "heading"):
                found.append(f"{words}:")
            case Text(words):
                found.append(words)
            case Facts(items):
                found += [_ended(f"{name}: {words}") for name, words in items]
            case Remarks(kind, items):
                found += [words if kind == "Note" else f"{kind}: {words}" for words in items]
    return found


def _ended(words: str) -> str:
    return words if words.endswith((".", "?")) else f"{words}."


def _one_line(words: str) -> str:
    return writable(words).replace("\n", " ")


def markdown(content: Captioned) -> str:
    caption, grid, notes = content

    def text(words: str) -> str:
        words = _one_line(words).replace("&", "&amp;").replace(">", "&gt;")
        return re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", re.sub(r"<(?![\d .-])", "&lt;", words))

    def line(row: Row) -> str:
        cells = [text(cell) for cell in row.cells]
        if row.style == "heading":
            cells = [f"**{cells[0]}**", *[""] * (len(grid.header) - 1)]
        if row.indented:
            cells[0] = f"&emsp;{cells[0]}"
        return f"| {' | '.join(cells)} |"

    rule = f"|{'|'.join('---:' if right else ':---' for right in grid.numeric)}|"
    table = [line(Row(grid.header)), rule, *map(line, grid.rows), ""] if grid.header else []
    return "\n".join([f"**{text(caption)}**", "", *table, *(f"- {text(note)}" for note in notes), ""])


def latex(content: Captioned) -> str:
    caption, grid, notes = content

    def text(words: str) -> str:
        return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in _one_line(words)))

    def figures(words: str) -> str:
        return re.sub(r"(?<!\w)-(?=[\di\\.])", "$-$", text(words))

    def number(pieces: Sequence[Piece]) -> str:
        before, whole = pieces[0].before, "".join(piece.text for piece in pieces)
        return (rf"\phantom{{{figures(before)}}}" if before else "") + figures(whole)

    def line(row: Row, pieces: Sequence[Sequence[Piece]]) -> str:
        if row.style == "heading":
            return rf"\addlinespace\multicolumn{{{len(grid.header)}}}{{@{{}}l}}{{\itshape {text(row.cells[0])}}} \\"
        columns = zip(row.cells, pieces, grid.numeric, strict=True)
        cells = [number(own) if numeric else text(cell) for cell, own, numeric in columns]
        return (r"\quad " if row.indented else "") + " & ".join(cells) + r" \\"

    columns, title = f"{{@{{}}{_latex_columns(grid)}@{{}}}}", rf"\caption{{{text(caption)}}}"
    head = [r"\toprule", " & ".join(map(text, grid.header)) + r" \\", r"\midrule"]
    body = [*map(line, grid.rows, aligned(grid)), r"\bottomrule"]
    foot = [r"\par\smallskip{\footnotesize\raggedright\noindent", *map(text, notes), r"\par}"]
    if len(grid.rows) > _LATEX_ROWS:
        lines = [r"% Needs \usepackage{booktabs,longtable}", rf"{{\small\begin{{longtable}}{columns}", title + r" \\"]
        lines += [*head, r"\endfirsthead", *head, r"\endhead", *body, r"\end{longtable}}", *foot]
    else:
        table = [rf"\begin{{tabular}}{columns}", *head, *body, r"\end{tabular}"] if grid.header else []
        lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering\small", title]
        lines += [*table, *foot, r"\end{table}"]
    return "\n".join([*lines, ""])


def _latex_columns(grid: Grid) -> str:
    """Numbers are padded on the left. If the table would not fit, long headers wrap, and the widest words."""
    widths = [max(map(len, [name, *cells])) + 3 for name, cells in zip(grid.header, grid.columns, strict=True)]
    columns, worded = ["l"] * len(widths), [k for k, numeric in enumerate(grid.numeric) if not numeric]
    for k in range(len(widths)) if sum(widths) > _LATEX_LINE else ():
        needed = max(map(len, [*grid.header[k].split(), *grid.columns[k]]), default=0) + 3
        if grid.numeric[k] and needed < widths[k]:
            widths[k], columns[k] = needed, rf"p{{{needed / _LATEX_LINE:.2f}\linewidth}}"
    if sum(widths) > _LATEX_LINE and worded:
        widest = max(worded, key=widths.__getitem__)
        share = max(0.2, 1 - (sum(widths) - widths[widest]) / _LATEX_LINE)
        columns[widest] = rf"p{{{share:.2f}\linewidth}}"
    return "".join(columns)


def csv(table: pd.DataFrame) -> str:
    def defused(value: object) -> object:
        if not isinstance(value, str):
            return value
        words = writable(value)
        return f"'{words}" if words.lstrip().startswith(_FORMULA_STARTS) else words

    frame = flat(table).astype(object).map(defused).rename(columns=defused)
    return str(frame.to_csv(index=False, lineterminator="\n"))


def cells_of(table: pd.DataFrame) -> list[list[object]]:
    """A table's header and rows, unrounded."""
    frame = flat(table)
    return [list(frame.columns), *frame.astype(object).to_numpy().tolist()]


def workbook(sheets: Mapping[str, Sequence[Sequence[object]]]) -> bytes:
    """The content of an .xlsx file with these sheets. The first row of each is its header."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font

    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for r, row in enumerate(rows, 1):
            for c, value in enumerate(row, 1):
                cell = sheet.cell(r, c, _storable(value))
                cell.font, cell.alignment = Font(bold=r == 1), Alignment(wrap_text=True, vertical="top")
                if isinstance(cell.value, str):
                    cell.data_type, cell.quotePrefix = "s", cell.value.startswith(_FORMULA_STARTS)
        for column in sheet.columns:
            longest = max((len(cell.value) for cell in column if isinstance(cell.value, str)), default=0)
            sheet.column_dimensions[column[0].column_letter].width = min(max(13, longest + 2), 110)
    book.worksheets[0].freeze_panes = "A2"
    book.save(content := BytesIO())
    return content.getvalue()


def _storable(value: object) -> object:
    if isinstance(value, bool | int) or (isinstance(value, float) and isfinite(value)):
        return value
    return None if pd.isna(value) is True else writable(str(value))
