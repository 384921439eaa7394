"""Excel workbooks and OpenDocument spreadsheets."""

import re
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import islice
from pathlib import Path

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetMetadata, SheetTypeEnum, SheetVisibleEnum

from causalmed.files.cells import decimal_shown
from causalmed.files.grids import Grid, Row, column_names, header_position, is_blank, read_grid
from causalmed.files.headers import ROWS_SEARCHED, count_named, folded
from causalmed.files.reading import Reading
from causalmed.files.special_cells import Place, saved_again, special_cells
from causalmed.files.text import read_bytes
from causalmed_graphs.errors import FileError, listing, suggest


def read_workbook(path: Path, reading: Reading) -> pd.DataFrame:
    content = read_bytes(path)
    try:
        name, values, merged = _sheet(content, reading)
    except (CalamineError, OverflowError):
        if not content.startswith(b"PK"):
            raise
        name, values, merged = _sheet(saved_again(content), reading)
    special = special_cells(content, name)
    for (row, column), text in (special.shown | special.uncomputed).items():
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
    for (row, column), formula in special.uncomputed.items():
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
        named = max((count_named(cells, reading.columns) for _, cells in rows), default=0)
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
