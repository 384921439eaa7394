"""CSV and TSV files, and what R's write.table writes."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from causalmed.files.archives import check_size
from causalmed.files.bulk import BATCH_CELLS
from causalmed.files.cells import decimal_shown
from causalmed.files.grids import ROWS_SEARCHED, Grid, Row, are_blank, header_position, is_blank, read_grid
from causalmed.files.reading import Reading
from causalmed.files.text import decode, is_number, read_bytes, tidy
from causalmed_graphs.errors import DataError, FileError

# A comma comes last: where it ties with another, it is more likely to be a decimal mark.
_DELIMITERS = "\t;|,"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_QUOTED_NAMES = re.compile(r'\s*"[^"\n]*"( "[^"\n]*")+ *\n')
# The layout of a wide table is judged from fewer rows: so many cells, but at least so many rows.
_CELLS_SEARCHED, _FEWEST_SEARCHED = 20_000, 3
_GUESSED = (
    "{} is not UTF-8, so it was read as Windows-1252 (Western European). If its text looks wrong, "
    "save it as UTF-8 or give read_table its encoding, such as encoding='cp1251'."
)
# Arrow's CSV reader sets aside over ten kilobytes for each column, so wider tables are split as plain text.
_MOST_FOR_READER = 1000


def read_delimited(path: Path, reading: Reading) -> pd.DataFrame:
    check_size(path.stat().st_size, reading.source)
    reading.unit, delimiter = "line", reading.delimiter
    text, guessed = decode(read_bytes(path), reading.source, reading.encoding)
    if declared := _SEP_LINE.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if text.startswith("```"):  # Copied with its code fence.
        text = re.sub(r"(?m)^```.*", "", text)
    delimiter = delimiter or _likeliest_delimiter(text, path)
    if delimiter in " \t" and "\\" in text:
        text = re.sub(r'\\"(?![\t\n])', '""', text)  # R's write.table escapes a quote with a backslash.

    first_rows = list(_first(_rows(text, delimiter, reading.source)))
    position = header_position(first_rows, reading)
    header, sample = first_rows[position][1], first_rows[position + 1 :]
    if _has_row_names(text, delimiter, header, sample, reading):
        header = ["", *header]
    cells = (cell for _, cells in sample for cell in cells[:_CELLS_SEARCHED])
    reading.likely_decimal = decimal_shown(cells, None if delimiter == ";" else ".")

    width = next(i + 1 for i in reversed(range(len(header))) if tidy(header[i]))
    grid = _regular_grid(text, delimiter, header[:width], sample[0]) if sample else None
    grid = grid or _checked_grid(text, delimiter, header, width, position, reading.source)
    try:
        frame = read_grid(grid, reading)
    except DataError as error:
        if guessed and not str(error).isascii():
            raise DataError(f"{error} {_GUESSED.format(reading.source)}") from None
        raise
    if guessed:
        words = frame.select_dtypes(exclude=["number", "bool", "boolean"])
        levels = (level for _, column in words.items() for level in column.dropna().unique())
        if not all(text.isascii() for text in (*frame.columns, *levels)):
            reading.warnings.append(_GUESSED.format(reading.source))
    return frame


def _rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """Each row that is not blank, with the line that it starts on."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        for match in re.finditer(r".*\n|.+", text):
            pending.append(match[0])
            yield match[0]

    line = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(pending) > 1:  # A quote left open must not swallow the rows that follow it.
                next(csv.reader(pending, delimiter=delimiter, skipinitialspace=True, strict=True))
                if len(cells) > 1 and all(part.count(delimiter) == len(cells) - 1 for part in pending):
                    raise csv.Error
            if not is_blank(cells):
                yield line, cells
            line += len(pending)
            pending.clear()
    except csv.Error:
        raise FileError(
            f'{source}, line {line}: a quote (") opens a value and is not closed. Close it or remove it.'
        ) from None


def _first(rows: Iterable[Row]) -> Iterator[Row]:
    """Enough rows to show how the table is laid out."""
    cells = 0
    for count, row in enumerate(islice(rows, ROWS_SEARCHED), start=1):
        yield row
        cells += len(row[1])
        if count >= _FEWEST_SEARCHED and cells > max(_CELLS_SEARCHED, (_FEWEST_SEARCHED - 0.5) * len(row[1])):
            return


def _likeliest_delimiter(text: str, path: Path) -> str:
    if _QUOTED_NAMES.match(text):
        return " "
    start = _opening(text)
    merits = {candidate: _regularity(start, candidate) for candidate in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    # Names and notes hold spaces too, so they separate fields only where nothing else does and numbers come of it.
    if path.suffix.lower() in (".csv", ".tsv") or " " not in start:
        return best
    rows, width = _regularity(start, " ")
    has_numbers = any(map(is_number, start.split()))
    in_header = best in start.lstrip().partition("\n")[0]
    is_better = rows > merits[best][0] or (best == "," and (rows, width) > merits[best] and ", " not in start)
    return " " if has_numbers and is_better and not in_header else best


def _opening(text: str) -> str:
    """The first lines, on which each delimiter is tried."""
    end = 0
    for count, line in enumerate(re.finditer(r"\s*.*\n?", text), start=1):
        end = line.end()
        if count >= ROWS_SEARCHED or end > max(10 * _CELLS_SEARCHED, (_FEWEST_SEARCHED - 0.5) * len(line[0])):
            break
    return text[:end]


def _regularity(text: str, delimiter: str) -> tuple[int, int]:
    """How many rows `delimiter` cuts into the same number of fields, and that number."""
    widths: Counter[int] = Counter()
    with suppress(FileError):
        for _, cells in _rows(text, delimiter, ""):
            widths[len(cells)] += 1
    return max(((count, width) for width, count in widths.items() if width > 1), default=(0, delimiter == ","))


def _has_row_names(text: str, delimiter: str, header: list[str], sample: Sequence[Row], reading: Reading) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table leaves it."""
    if not sample or any(len(cells) != len(header) + 1 for _, cells in sample):
        return False
    names = {cells[0] for _, cells in sample}
    if len(names) < len(sample) or is_blank([cells[-1] for _, cells in sample]):
        return False
    if text.startswith('"', _start_of(text, sample[0][0])) and text.lstrip().startswith('"'):
        return True
    if delimiter not in " \t":  # There, an extra field is as likely to be half of a number with a decimal comma.
        return False
    if not all(name.isdecimal() for name in names):
        reading.warnings.append(
            f"The rows of {reading.source} have one field more than its header, so the first was taken to be the "
            "row's name, as R writes it. If it is not, add the name that the header lacks."
        )
    return True


def _start_of(text: str, line: int) -> int:
    position = 0
    for _ in range(line - 1):
        position = text.index("\n", position) + 1
    return position


def _regular_grid(text: str, delimiter: str, header: list[str], first: Row) -> Grid | None:
    """The grid, read quickly by Arrow, if every row is one line with as many fields as the first."""
    (line, cells), width = first, len(header)
    if len(cells) < width or ('"' in text and (f'{delimiter} "' in text or '\n "' in text)):
        return None
    body = text[_start_of(text, line) :].rstrip("\n").encode()
    columns = _split_as_text(body, delimiter, len(cells)) if len(cells) > _MOST_FOR_READER else None
    columns = columns or _split_by_reader(body, delimiter, len(cells))
    if columns is None or not all(are_blank(extra).all() for extra in columns[width:]):
        return None
    return Grid(header, columns[:width], line + np.arange(len(columns[0])))


def _checked_grid(text: str, delimiter: str, header: list[str], width: int, position: int, source: str) -> Grid:
    """The grid, read row by row so that a ragged one can be named."""
    rows = list(islice(_rows(text, delimiter, source), position + 1, None))
    # Some programs end each row with a delimiter, and not all of them do so in the header.
    usual = [length for length, _ in Counter(len(cells) for _, cells in rows).most_common(1)]
    for line, cells in rows:
        if len(cells) < width or len(cells) not in (width, len(header), *usual) or not is_blank(cells[width:]):
            raise FileError(
                f"{source}, line {line} has {len(cells)} fields, but the header names {width}: "
                f"{delimiter.join(cells)[:60]!r}. Give each row one field for each column, put quotes round "
                f"values that hold {delimiter!r}, and delete notes below the table. If {delimiter!r} is not "
                "the separator, give read_table the delimiter."
            )
    return Grid.from_rows(header, rows, width)


def _split_by_reader(body: bytes, delimiter: str, width: int) -> list[pa.ChunkedArray] | None:
    """The cells of each column; None unless every row is one line of `width` fields."""
    names = [str(i) for i in range(width)]
    # The reader makes a piece of every column for every block, so a block must hold many rows, however wide they are.
    block_size = min(max(2**22, 50_000 * width), 2**30)
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=block_size, use_threads=len(body) > block_size),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns) if table.num_rows == body.count(b"\n") + 1 else None


def _split_as_text(body: bytes, delimiter: str, width: int) -> list[pa.ChunkedArray] | None:
    """None if quotes do more than enclose a cell, as they do round one that holds the delimiter."""
    rows = pc.split_pattern(pa.array(body.split(b"\n"), pa.large_binary()), delimiter)
    if np.any(np.asarray(pc.list_value_length(rows)) != width):
        return None
    cells, starts, has_quotes = rows.flatten(), width * np.arange(len(rows)), b'"' in body
    step = max(1, BATCH_CELLS // len(rows))
    columns = []
    for first in range(0, width, step):
        positions = np.arange(first, min(first + step, width))[:, None] + starts
        batch = cells.take(positions.ravel()).cast(pa.string())
        if has_quotes:
            quoted = batch.filter(pc.match_substring(batch, '"'))
            if not pc.all(pc.match_substring_regex(quoted, '^"[^"]*"$'), min_count=0).as_py():
                return None
            batch = pc.ascii_trim(batch, '"')
        whole = pa.chunked_array([batch])
        columns += [whole.slice(start, len(rows)) for start in range(0, len(batch), len(rows))]
    return columns
