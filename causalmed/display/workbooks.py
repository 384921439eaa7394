"""Tables for spreadsheets, in which users' text is never run as a formula."""

from collections.abc import Mapping, Sequence
from io import BytesIO
from math import isfinite

import pandas as pd

from causalmed.display.frames import flat
from causalmed_graphs.writable import writable

_FORMULA_STARTS = ("=", "+", "-", "@")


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
