"""What openpyxl can read of an .xlsx file and calamine cannot, such as errors that look like empty cells."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any

Place = tuple[int, int]  # a row and a column, from 0

# A formula, an error value, or a number format such as 000.
_SIGNS = re.compile(rb"""<(\w+:)?f[ >/]|\bt=["']e["']|formatCode=["']00+["']""")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


@dataclass(frozen=True)
class SpecialCells:
    shown: dict[Place, str] = field(default_factory=dict)
    """Errors such as #DIV/0!, and codes that the sheet shows with leading zeros."""
    uncomputed: dict[Place, str] = field(default_factory=dict)
    """Formulas that were saved with no value."""


def special_cells(content: bytes, sheet: str) -> SpecialCells:
    """openpyxl sees these, but is slow, so it is asked only if the workbook shows a sign of them."""
    found = SpecialCells()
    if not content.startswith(b"PK"):
        return found
    with zipfile.ZipFile(BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if re.fullmatch(r"xl/(worksheets/[^/]+|styles)\.xml", name)]
        if "xl/workbook.xml" not in archive.namelist() or not any(_SIGNS.search(archive.read(p)) for p in parts):
            return found
        awaits_calculation = bool(_RECALCULATE.search(archive.read("xl/workbook.xml")))
    formulas = {
        place: str(getattr(cell.value, "text", cell.value))
        for place, cell in _cells(content, sheet, computed=False)
        if cell.data_type == "f"
    }
    all_zero = True
    for place, cell in _cells(content, sheet, computed=True):
        if place in formulas:
            all_zero = all_zero and cell.value == 0
            if cell.value is None and cell.data_type == "n":  # A formula whose value is "" has the type of text.
                found.uncomputed[place] = formulas[place]
        if cell.data_type == "e" and cell.value:
            found.shown[place] = cell.value
        elif type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
            found.shown[place] = str(cell.value).zfill(len(cell.number_format))
    if all_zero and awaits_calculation:  # XlsxWriter saves 0 for every formula, and leaves the rest to Excel.
        found.uncomputed.update(formulas)
    return found


def saved_again(content: bytes) -> bytes:
    """The workbook's values in the usual form, for one that calamine cannot open, as with unusual XML prefixes."""
    with _opened(content, data_only=True) as book:
        book.save(copy := BytesIO())
    return copy.getvalue()


def _cells(content: bytes, sheet: str, *, computed: bool) -> Iterator[tuple[Place, Any]]:
    with _opened(content, read_only=True, data_only=computed) as book:
        book[sheet].reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        for row, cells in enumerate(book[sheet].iter_rows()):
            yield from (((row, column), cell) for column, cell in enumerate(cells))


@contextmanager
def _opened(content: bytes, **options: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings():
        # These are about styles and extensions that it does not load, none of which holds data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(BytesIO(content), **options)) as book:
            yield book
