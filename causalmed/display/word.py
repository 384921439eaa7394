"""A page as a Word document. It uses Word's own styles, so that a journal's template restyles it."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from io import BytesIO
from itertools import pairwise
from typing import Any

from docx import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.image.image import Image
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

from causalmed.display.alignment import is_number, whole_part
from causalmed.display.blocks import SYMBOLS, Block, Facts, Folded, Grid, Picture, Remarks, Row, Section, Text
from causalmed_graphs.styles import writable

# In points. The text's width suits both A4 and US Letter.
_TEXT_WIDTH, _TALLEST_PICTURE, _CELL_MARGINS, _TABLE_FONT = 460, 400, 11, 9
_CHARACTER = 0.56  # A digit's width, as a share of the font's size.
_ROWS_KEPT_TOGETHER, _NARROWEST_WORDS, _LONGEST_LINE = 30, 16, 26


def as_word(title: str, blocks: Iterable[Block]) -> bytes:
    """The content of a .docx file."""
    document = _new_document(title)
    _write(document, blocks)
    document.save(content := BytesIO())
    return content.getvalue()


def _new_document(title: str) -> Any:
    document = Document()
    properties = document.core_properties
    properties.title, properties.author, properties.comments = writable(title)[:255], "", ""
    properties.created = properties.modified = datetime.now(UTC)
    page = document.sections[0]
    page.left_margin = page.right_margin = (page.page_width - Pt(_TEXT_WIDTH)) // 2
    for name, size in {"Normal": 10.5, "Title": 16, "Heading 1": 13, "Heading 2": 11, "Caption": 10}.items():
        font = document.styles[name].font
        font.size, font.color.rgb = Pt(size), RGBColor(0, 0, 0)
    document.styles["Normal"].font.name = "Calibri"
    document.styles["Normal"].paragraph_format.space_after = Pt(6)
    document.styles["Normal"].paragraph_format.line_spacing = 1.05
    document.styles["Heading 1"].paragraph_format.space_before = Pt(14)
    for name, size, space in (("Table Text", _TABLE_FONT, 1.5), ("Note", 9, 3), ("Code", 8, 3)):
        style = document.styles.add_style(name, document.styles["Normal"].type)
        style.base_style, style.font.size = document.styles["Normal"], Pt(size)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(space)
        style.paragraph_format.line_spacing = 1
    document.styles["Code"].font.name = "Courier New"
    return document


def _write(document: Any, blocks: Iterable[Block]) -> None:
    for block, following in pairwise([*blocks, None]):
        match block:
            case Text():
                _write_text(document, block)
            case Facts(items):
                for name, words in items:
                    _write_led(document, f"{name}: ", words)
            case Remarks("Warning", items):
                for words in items:
                    _write_led(document, "Warning: ", words)
            case Remarks(_, items):
                for words in items:
                    document.add_paragraph(writable(words), "Note")
            case Grid():
                _write_grid(document, block, has_note=isinstance(following, Text) and following.style == "small")
            case Picture():
                _write_picture(document, block)
            case Section(heading, inner) | Folded(heading, inner):
                document.add_heading(writable(heading), 1 if isinstance(block, Section) else 2)
                _write(document, inner)


def _write_text(document: Any, text: Text) -> None:
    styles = {"title": "Title", "heading": "Heading 2", "caption": "Caption", "small": "Note", "code": "Code"}
    paragraph = document.add_paragraph(style=styles.get(text.style, "Normal"))
    run = paragraph.add_run(writable(text.words))
    if text.style == "alert":
        run.bold, run.font.color.rgb = True, RGBColor(0xB0, 0x40, 0)
    if text.style == "subcaption":
        run.italic = paragraph.paragraph_format.keep_with_next = True
    if text.style == "caption":
        paragraph.paragraph_format.keep_with_next, paragraph.paragraph_format.space_before = True, Pt(10)


def _write_led(document: Any, lead: str, words: str) -> None:
    paragraph = document.add_paragraph()
    paragraph.add_run(writable(lead)).bold = True
    paragraph.add_run(writable(words))


def _write_picture(document: Any, picture: Picture) -> None:
    if obstacle := picture.obstacle():
        document.add_paragraph(writable(f"{picture.caption} {obstacle}"), "Note")
        return
    content = picture.png()
    image = Image.from_blob(content)
    shrink = min(1.0, Pt(_TEXT_WIDTH) / image.width, Pt(_TALLEST_PICTURE) / image.height)
    paragraph = document.add_paragraph()
    paragraph.paragraph_format.keep_with_next = picture.shows_caption
    shape = paragraph.add_run().add_picture(BytesIO(content), width=round(image.width * shrink))
    shape._inline.docPr.set("descr", writable(picture.caption))  # What a screen reader says.
    if picture.shows_caption:
        document.add_paragraph(writable(picture.caption), "Note")


def _write_grid(document: Any, grid: Grid, *, has_note: bool) -> None:
    """A table as journals set it: with a rule above and below the header, and one at the foot."""
    size, widths = _layout(grid)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    points = [_decimal_point(cells, size, width) for cells, width in zip(grid.columns, widths, strict=True)]
    style = document.styles["Table Text"].style_id
    rows = [Row(grid.header), *grid.rows]
    for number, row in enumerate(rows):
        line, is_header, is_last = table.add_row(), number == 0, number == len(rows) - 1
        cells = line.cells
        _add(line._tr.get_or_add_trPr(), "w:cantSplit")
        if is_header:
            _add(line._tr.get_or_add_trPr(), "w:tblHeader")
        if row.style == "heading":
            cells = [cells[0].merge(cells[-1])]
        for k, (cell, words) in enumerate(zip(cells, row.cells, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style  # Setting it by name searches all the styles for each cell.
            run, layout = paragraph.add_run(writable(words)), paragraph.paragraph_format
            run.font.size = None if size == _TABLE_FONT else Pt(size)
            run.bold = is_header or (row.style == "strong" and not grid.numeric[k]) or None
            run.italic = row.style == "heading" or (words in SYMBOLS and (is_header or k == 0)) or None
            layout.keep_with_next = has_note if is_last else len(rows) <= _ROWS_KEPT_TOGETHER or row.style == "heading"
            if grid.numeric[k] and row.style != "heading":
                if is_header or not is_number(words):
                    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
                elif " " not in words:
                    # A decimal tab stop would be simpler, but LibreOffice breaks a number at it in a narrow cell.
                    after = _CHARACTER * size * (len(words) - len(whole_part(words)))
                    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
                    layout.right_indent = Pt(max(widths[k] - _CELL_MARGINS - points[k] - after - 3, 0))
                else:
                    layout.left_indent = Pt(max(points[k] - _CHARACTER * size * len(whole_part(words)), 0))
            elif row.indented and k == 0:
                layout.left_indent = Inches(0.15)
            if is_header or is_last:
                _rule(cell, ("top", "bottom") if is_header else ("bottom",))
    if not has_note:
        document.add_paragraph(style="Table Text")


def _layout(grid: Grid) -> tuple[float, list[float]]:
    """The font's size and each column's width. Columns of words wrap before the font shrinks."""
    wanted, least = [], []
    for k, (name, cells) in enumerate(zip(grid.header, grid.columns, strict=True)):
        longest_word = round(1.15 * max(map(len, name.split()), default=0)) + 2  # Bold letters are wider than digits.
        before, after = _extents(cells) if grid.numeric[k] else (0, max(map(len, cells), default=0))
        after += 2
        wanted.append(max(before + after, longest_word, min(len(name), _NARROWEST_WORDS)))
        in_two_lines = min(after, max(_NARROWEST_WORDS, after // 2), _LONGEST_LINE)
        least.append(max(before + after if grid.numeric[k] else in_two_lines, longest_word))
    room = (_TEXT_WIDTH - _CELL_MARGINS * len(wanted)) / _CHARACTER
    size = max(6.0, min(float(_TABLE_FONT), int(2 * room / sum(least)) / 2))
    while sum(wanted) > room / size and (loose := [k for k, each in enumerate(wanted) if each > least[k]]):
        # A header of numbers wraps once, and a column of words in every row.
        wanted[max(loose, key=lambda k: (grid.numeric[k], wanted[k]))] -= 1
    widths = [_CHARACTER * size * count + _CELL_MARGINS for count in wanted]
    return size, [width * min(1.0, _TEXT_WIDTH / sum(widths)) for width in widths]


def _extents(cells: Sequence[str]) -> tuple[int, int]:
    """How many characters a column of numbers has before its decimal points, and after them."""
    before = max((len(whole_part(cell)) for cell in cells), default=0)
    return before, max((len(cell) - len(whole_part(cell)) for cell in cells), default=0)


def _decimal_point(cells: Sequence[str], size: float, width: float) -> float:
    """Where the points must be for the numbers to stand in the middle of their column."""
    before, after = (_CHARACTER * size * count for count in _extents(cells))
    return before + max(width - _CELL_MARGINS - before - after, 0) / 2 + 1


def _rule(cell: Any, sides: Sequence[str]) -> None:
    borders = _add(cell._tc.get_or_add_tcPr(), "w:tcBorders")
    for side in sides:
        _add(borders, f"w:{side}", val="single", sz="6", color="000000")


def _add(parent: Any, tag: str, **attributes: str) -> Any:
    """python-docx has no interface for table rules and repeated headers, so these are written as XML."""
    element = OxmlElement(tag, {qn(f"w:{name}"): value for name, value in attributes.items()})
    parent.append(element)
    return element
