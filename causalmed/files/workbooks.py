"""Excel workbooks and OpenDocument spreadsheets."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetMetadata, SheetTypeEnum, SheetVisibleEnum

from causalmed.files.cells import decimal_shown
from causalmed.files.grids import ROWS_SEARCHED, Grid, Row, column_names, header_position, is_blank, read_grid
from causalmed.files.reading import Reading
from causalmed.files.text import folded, read_bytes
from causalmed_graphs.errors import FileError, listing, suggest

Place = tuple[int, int]  # a row and a column, from 0

# A formula, an error value, or a number format such as 000.
_SIGNS = re.compile(rb"""<(\w+:)?f[ >/]|\bt=["']e["']|formatCode=["']00+["']""")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_workbook(path: Path, reading: Reading) -> pd.DataFrame:
    content = read_bytes(path)
    try:
        name, values, merged = _sheet(content, reading)
    except (CalamineError, OverflowError):
        if not content.startswith(b"PK"):
            raise
        # openpyxl opens some that calamine cannot, as with unusual XML prefixes, and saves them in the usual form.
        with _opened(content, data_only=True) as book:
            book.save(copy := BytesIO())
        name, values, merged = _sheet(copy.getvalue(), reading)
    shown, uncomputed = _special_cells(content, name) if _shows_signs(content) else ({}, {})
    for (row, column), text in (shown | uncomputed).items():
        values += [[] for _ in range(row + 1 - len(values))]
        values[row] += [""] * (column + 1 - len(values[row]))
        values[row][column] = text
    rows = list(_rows(values, reading))
    _fill_down(rows, merged)

    position = header_position(rows[:ROWS_SEARCHED], reading)
    (line, header), below = rows[position], rows[position + 1 :]
    reading.likely_decimal = decimal_shown((cell for _, cells in below[:ROWS_SEARCHED] for cell in cells), ".")
    grid = Grid.from_rows(header, below, max(len(cells) for _, cells in rows[position:]))
    wanted = {i: name for name, i in reading.positions(column_names(grid.header)).items()}
    for (row, column), formula in uncomputed.items():
        if row >= line - 1 and column in wanted:
            raise FileError(
                f"{reading.source}, row {row + 1}, column {wanted[column]!r}: the formula {formula[:60]} has no saved "
                "value. Open the file in Excel or LibreOffice, recalculate it and save it again."
            )
    for (row, first), (_, last) in merged:
        if row >= line and (emptied := [wanted[i] for i in range(first + 1, last + 1) if i in wanted]):
            reading.warnings.append(
                f"{reading.source}, row {row + 1}: cells are merged across columns, which leaves {listing(emptied)} "
                "missing there. Unmerge all such cells, and give each its value."
            )
            break
    return read_grid(grid, reading)


def _sheet(content: bytes, reading: Reading) -> tuple[str, list[list[object]], list[tuple[Place, Place]]]:
    """The name of the sheet with the table, its cells, and the corners of those that are merged."""
    with CalamineWorkbook.from_filelike(BytesIO(content)) as book:
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        name = _likeliest(book, sheets, reading) if reading.sheet is None else _named(sheets, reading)
        sheet = book.get_sheet_by_name(name)
        values = sheet.to_python(skip_empty_area=False)
    if len(sheets) > 1:
        reading.source += f" (sheet {name!r})"
    return name, values, sheet.merged_cell_ranges or []


def _named(sheets: Sequence[SheetMetadata], reading: Reading) -> str:
    names: list[str] = [sheet.name for sheet in sheets]
    for position, name in enumerate(names):
        if reading.sheet == position or (isinstance(reading.sheet, str) and folded(reading.sheet) == folded(name)):
            return name
    raise FileError(f"{reading.source} has no sheet {reading.sheet!r}. {suggest(reading.sheet, names)}")


def _likeliest(book: CalamineWorkbook, sheets: Sequence[SheetMetadata], reading: Reading) -> str:
    """The first sheet that names the most of the wanted columns, a table coming before a page of notes."""
    if len(sheets) == 1:
        return str(sheets[0].name)

    def merit(sheet: SheetMetadata) -> tuple[int, bool, bool, bool]:
        rows = list(islice(_rows(book.get_sheet_by_name(sheet.name).to_python(), reading), ROWS_SEARCHED))
        named = max((reading.count_named(cells) for _, cells in rows), default=0)
        wide_rows = sum(sum(map(bool, cells)) > 1 for _, cells in rows)
        return named, bool(rows), sheet.visible == SheetVisibleEnum.Visible, wide_rows > 1

    merits: dict[str, tuple[int, bool, bool, bool]] = {sheet.name: merit(sheet) for sheet in sheets}
    best, *rivals = (name for name, its in merits.items() if its == max(merits.values()))
    if rivals:
        reading.warnings.append(
            f"Sheet {best!r} of {reading.source} was read, but the table could also be in "
            f"{listing(rivals, 'or')}. To choose, give read_table the sheet."
        )
    return best


def _rows(values: Sequence[Sequence[object]], reading: Reading) -> Iterator[Row]:
    for line, row in enumerate(values, start=1):
        cells = [_text(value, reading.decimal or ".") for value in row]
        if not is_blank(cells):
            yield line, cells


def _fill_down(rows: Sequence[Row], merged: Sequence[tuple[Place, Place]]) -> None:
    """Cells that are merged down a column all show the value that only the first of them holds."""
    by_position = {line - 1: cells for line, cells in rows}
    for (first, column), (last, _) in merged:
        if column < len(top := by_position.get(first, [])):
            for row in range(first + 1, last + 1):
                if row in by_position:
                    by_position[row][column] = top[column]


def _text(value: object, decimal: str) -> str:
    """A cell as text that reads back as exactly its value."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0").replace(".", decimal)
        return text + "0" if re.fullmatch(r"-?\d+[.,]\d{3}", text) else text  # Not 1.234 for 1234.
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def _shows_signs(content: bytes) -> bool:
    """Whether an .xlsx file may have special cells. calamine cannot see them, and openpyxl is slow."""
    if not content.startswith(b"PK"):
        return False
    with zipfile.ZipFile(BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if re.fullmatch(r"xl/(worksheets/[^/]+|styles)\.xml", name)]
        return "xl/workbook.xml" in archive.namelist() and any(_SIGNS.search(archive.read(part)) for part in parts)


def _special_cells(content: bytes, sheet: str) -> tuple[dict[Place, str], dict[Place, str]]:
    """Errors such as #DIV/0! and codes that are shown with leading zeros; and formulas saved with no value."""
    formulas = {
        place: str(getattr(cell.value, "text", cell.value))
        for place, cell in _cells(content, sheet, computed=False)
        if cell.data_type == "f"
    }
    shown, uncomputed, all_zero = {}, {}, True
    for place, cell in _cells(content, sheet, computed=True):
        if place in formulas:
            all_zero = all_zero and cell.value == 0
            if cell.value is None and cell.data_type == "n":  # A formula whose value is "" has the type of text.
                uncomputed[place] = formulas[place]
        if cell.data_type == "e" and cell.value:
            shown[place] = cell.value
        elif type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
            shown[place] = str(cell.value).zfill(len(cell.number_format))
    with zipfile.ZipFile(BytesIO(content)) as archive:
        awaits_calculation = _RECALCULATE.search(archive.read("xl/workbook.xml"))
    # XlsxWriter saves 0 for every formula, and leaves the rest to Excel.
    return shown, formulas if all_zero and awaits_calculation else uncomputed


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
