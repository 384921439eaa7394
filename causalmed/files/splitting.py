"""Cutting regular lines of text into columns of cells, in time and memory that grow only with their size."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

# Arrow's CSV reader sets aside over ten kilobytes for each column, so wider tables are split as plain text.
_MOST_FOR_READER = 1000
_BATCH_CELLS = 2**18


def split_columns(body: bytes, delimiter: str, width: int) -> list[pa.ChunkedArray] | None:
    """A chunked Arrow array of strings for each column; None unless every row is one line of `width` fields."""
    columns = _split_as_text(body, delimiter, width) if width > _MOST_FOR_READER else None
    return columns or _split_by_reader(body, delimiter, width)


def _split_by_reader(body: bytes, delimiter: str, width: int) -> list[pa.ChunkedArray] | None:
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
    step = max(1, _BATCH_CELLS // len(rows))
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
