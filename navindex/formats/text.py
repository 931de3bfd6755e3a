"""CSV, TSV, GloVe and word2vec text."""

import itertools
import operator
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex.formats import cells
from navindex.formats.cells import Row
from navindex.formats.columns import Columns
from navindex.formats.layout import Layout, find_layout

# The layout is judged cell by cell in Python, so its sample ends at whichever limit comes first.
_SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 10_000
_FEWEST_SAMPLE_ROWS = 64  # However wide the rows are, the sample reaches past the titles.
# The delimiter's sample is split once for each candidate, so it is smaller.
_SAMPLE_CHARACTERS = 20_000
_FEWEST_SAMPLE_LINES = 4
_LONGEST_SAMPLE_LINE = 100_000
_BLOCK_VALUES = 1 << 17  # Parsed in one call: some megabytes of strings.
_TOTAL_ROUNDING: dict[str, Any] = {
    "rtol": 1e-3,
    "atol": 1e-4,
}  # A spreadsheet sums exact values, and saves rounded ones.
_TOTALS = ("total", "totals", "grand total", "sum")
_LARGEST = float(np.finfo(np.float32).max)


def read_text(file: Path, columns: Columns | None, header: bool | None, decimal: str | None) -> np.ndarray:
    delimiter = cells.find_delimiter(_first_lines(file))

    def rows() -> Iterator[Row]:
        return cells.split_rows(cells.read_lines(file), delimiter)

    sample = []
    for row in itertools.islice(rows(), _SAMPLE_ROWS):
        if len(row.cells) > 2 * MAX_DIMENSION:
            raise ValueError(f"line {row.line} has {len(row.cells):,} cells; the limit is {MAX_DIMENSION:,} values")
        sample.append(row)
        if len(sample) >= _FEWEST_SAMPLE_ROWS and len(sample) * len(row.cells) > _SAMPLE_CELLS:
            break
    layout = find_layout(sample, delimiter, columns, header)
    if layout.packed:
        decimal = "."
    elif decimal is None:
        marked = (row for row in _values(rows(), layout, delimiter) if _has_mark("".join(row.cells)))
        decimal = cells.find_decimal(marked, delimiter)

    values = _values(rows(), layout, delimiter)
    blocks = []
    for row in values:
        blocks.append(_parse([row, *itertools.islice(values, _BLOCK_VALUES // len(row.cells))], decimal))
    if not blocks:
        raise ValueError("it holds no vectors")
    vectors = np.concatenate(blocks)
    if layout.promised_rows not in (None, len(vectors)):
        raise ValueError(f"line {sample[0].line} claims {layout.promised_rows:,} rows, but there are {len(vectors):,}")
    if len(vectors) > 2 and np.allclose(vectors[:-1].sum(axis=0, dtype=np.float64), vectors[-1], **_TOTAL_ROUNDING):
        (last,) = deque(rows(), maxlen=1)
        if last.cells[0].strip(" :").lower() in _TOTALS:
            warnings.warn(f"line {last.line} is the total of the others, so it is left out", stacklevel=3)
            return vectors[:-1]
    return vectors


def _first_lines(file: Path) -> list[tuple[int, str]]:
    lines = []
    size = 0
    for number, line in cells.read_lines(file):
        if any(map(str.isdigit, line)) or '"' in line:
            lines.append((number, line[:_LONGEST_SAMPLE_LINE]))
            size += len(line)
        if size > _SAMPLE_CHARACTERS and len(lines) >= _FEWEST_SAMPLE_LINES:
            break
    return lines


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _values(rows: Iterable[Row], layout: Layout, delimiter: str) -> Iterator[Row]:
    """The cells of each vector."""
    first = min(layout.columns)
    last = max(layout.columns)
    in_order = layout.columns == list(range(first, last + 1))
    pick = operator.itemgetter(slice(first, last + 1)) if in_order else operator.itemgetter(*layout.columns)
    d = None
    for row in rows:
        line, found = row
        if line < layout.first_line or found == layout.header:
            continue
        # "#" is also a word, so a row that starts with it is a remark only if it is no labelled vector.
        if cells.is_comment(row) and (first == 0 or len(found) != layout.width or not cells.is_number(found[last])):
            continue
        extra = len(found) - layout.width
        if extra > 0 and delimiter == cells.SPACES and first == 1 and not cells.is_number(found[extra]):
            found = found[extra:]  # A word with spaces in it.
        elif extra > 0 and last == layout.width - 1 and len(found) <= len(layout.header):
            found = found[: layout.width]  # A named column of remarks, empty in most rows.
        if not last < len(found) <= layout.width or (extra < 0 and delimiter == cells.SPACES):
            raise ValueError(f"line {line} has {len(found)} cells, but the other rows have {layout.width}")
        values = cells.list_values(found[first]) if layout.packed else list(pick(found))
        if not values:
            raise ValueError(f"line {line} has an empty vector")
        if len(values) != (d := d or len(values)):
            raise ValueError(f"line {line} has {len(values)} values, but the first row has {d}")
        yield Row(line, values)


def _parse(block: list[Row], decimal: str) -> np.ndarray:
    # float() is quick, but it also takes "1_0", and a point where points group thousands.
    text = "\0".join(itertools.chain.from_iterable(row.cells for row in block))
    if "_" not in text and (decimal == "." or "." not in text):
        with suppress(ValueError):
            numbers = np.array(text.replace(decimal, ".").split("\0"), np.float64)
            if (np.abs(numbers) <= _LARGEST).all():
                return numbers.astype(np.float32).reshape(len(block), -1)
    return np.array([[_number(cell, row, decimal) for cell in row.cells] for row in block], np.float32)


def _number(cell: str, row: Row, decimal: str) -> float:
    number = cells.parse_number(cell, decimal)
    if number is not None and abs(number) <= _LARGEST:
        return number
    if number is not None:
        cause = f"is {cell[: cells.SHOWN]!r}, too large for float32"
    elif not cell.strip():
        cause = "is empty"
    elif cells.is_number(cell):
        cause = f"is {cell[: cells.SHOWN]!r}, but the file's decimal mark is {decimal!r}"
    else:
        cause = (
            f"is {cell[: cells.SHOWN]!r}, not a finite number; if it is a label, leave it out with the columns option"
        )
    raise ValueError(f"line {row.line}: value {row.cells.index(cell) + 1} {cause}")
