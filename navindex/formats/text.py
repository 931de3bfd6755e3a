"""CSV, TSV, GloVe and word2vec text."""

import itertools
import operator
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex.formats.cells import (
    DELIMITERS,
    MAX_CELLS,
    SPACES,
    Row,
    find_decimal,
    find_delimiter,
    is_comment,
    split_rows,
)
from navindex.formats.columns import account
from navindex.formats.layout import Layout, find_layout
from navindex.formats.lines import read_lines
from navindex.formats.reading import Options, Reading, counted, note
from navindex.formats.values import checked_number, is_number, parse_plain, vector_values

# The layout is judged cell by cell in Python, so its sample ends at whichever limit comes first.
_SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 10_000
_SAMPLE_CHARACTERS = 1_000_000
_FEWEST_SAMPLE_ROWS = 64  # However wide the rows are, the sample reaches past the titles.
_BLOCK_VALUES = 1 << 17  # Parsed in one call: some megabytes of strings.
# A spreadsheet sums exact values, and saves rounded ones.
_TOTAL_ROUNDING: dict[str, Any] = {"rtol": 1e-3, "atol": 1e-4}
_TOTALS = ("total", "totals", "grand total", "sum")


class _Leftovers:
    """What a pass over the rows meets besides vectors."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.lines: defaultdict[str, list[int]] = defaultdict(list)  # By what they were taken for.
        self.doubtful: defaultdict[str, list[int]] = defaultdict(list)  # Those that may be a row with no vector.

    def skip(self, row: Row, kind: str, is_doubtful: bool = False) -> None:
        self.lines[kind].append(row.line)
        if is_doubtful:
            self.doubtful[kind].append(row.line)


def read_text(file: Path, options: Options) -> Reading:
    delimiter = find_delimiter(read_lines(file))

    def rows() -> Iterator[Row]:
        return split_rows(read_lines(file), delimiter)

    sample = _sample(rows())
    layout = find_layout(sample, delimiter, options)
    decimal = "." if layout.packed else options.decimal
    if decimal is None:
        marked = (row for row in _values(rows(), layout, _Leftovers()) if _has_mark("".join(row.cells)))
        decimal = find_decimal(marked, delimiter)

    rest = _Leftovers()
    values = _values(rows(), layout, rest)
    blocks = [
        _parse([row, *itertools.islice(values, _BLOCK_VALUES // len(row.cells))], layout, decimal) for row in values
    ]
    if not blocks:
        raise ValueError("it holds no vectors")
    vectors = np.concatenate(blocks)
    if layout.promised_rows not in (None, len(vectors)):
        raise ValueError(f"line {sample[0].line} claims {layout.promised_rows:,} rows, but there are {len(vectors):,}")
    for kind, lines in rest.doubtful.items():
        note(f"no vector is read from {counted('line', lines)} ({kind}); the positions of later vectors move up")
    if (total := _total_row(vectors, rows)) is not None:
        note(f"line {total.line} is the total of the others, so it is left out")
        rest.skip(total, "total")
        vectors = vectors[:-1]

    columns, left_out = account(layout.names, layout.columns, layout.ids)
    left_out += [f"{counted('line', lines)} ({kind})" for kind, lines in rest.lines.items()]
    form = f"text split at {DELIMITERS[delimiter]}" + ", with decimal commas" * (decimal == ",")
    return Reading(vectors, f"{columns} of {form}", left_out, None if layout.ids is None else rest.ids[: len(vectors)])


def _sample(rows: Iterable[Row]) -> list[Row]:
    sample = []
    cells = 0
    characters = 0
    for row in itertools.islice((row for row in rows if row.cells), _SAMPLE_ROWS):
        if len(row.cells) > MAX_CELLS:
            raise ValueError(f"line {row.line} has {len(row.cells):,} cells; the limit is {MAX_DIMENSION:,} values")
        sample.append(row)
        cells += len(row.cells)
        characters += sum(map(len, row.cells))
        if len(sample) >= _FEWEST_SAMPLE_ROWS and (cells > _SAMPLE_CELLS or characters > _SAMPLE_CHARACTERS):
            break
    return sample


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _total_row(vectors: np.ndarray, rows: Callable[[], Iterator[Row]]) -> Row | None:
    if len(vectors) > 2 and np.allclose(vectors[:-1].sum(axis=0, dtype=np.float64), vectors[-1], **_TOTAL_ROUNDING):
        (last,) = deque((row for row in rows() if row.cells), maxlen=1)
        if last.cells[0].strip(" :").lower() in _TOTALS:
            return last
    return None


def _data_rows(rows: Iterable[Row], layout: Layout, rest: _Leftovers) -> Iterator[Row]:
    """The rows that must each hold a vector. Every other line is entered in `rest`."""
    header = layout.header or Row(0, [])
    is_labelled = min(layout.columns) > 0
    blanks: list[Row] = []
    for row in rows:
        could_be_data = row.line > header.line and row.size >= layout.width and layout.delimiter != SPACES
        if not row.size:
            if layout.width == 1 and row.line > (header.line or layout.first_line):
                blanks.append(row)  # With one column, a missing value looks like this.
        elif not row.cells:
            rest.skip(row, "empty", row.line > header.line)
        elif row.line == header.line or (row.line > layout.first_line and row.cells == header.cells):
            rest.skip(row, "header")
        elif is_comment(row) and (row.line < layout.first_line or not layout.is_data(row)):
            rest.skip(row, "comment", could_be_data and is_labelled)
        elif row.line < layout.first_line:
            rest.skip(row, "units" if 0 < header.line < row.line else "title", could_be_data and is_labelled)
        else:
            while blanks:
                rest.skip(blanks.pop(0), "empty", True)
            yield row


def _values(rows: Iterable[Row], layout: Layout, rest: _Leftovers) -> Iterator[Row]:
    """The cells of each vector."""
    first = min(layout.columns)
    last = max(layout.columns)
    in_order = layout.columns == list(range(first, last + 1))
    pick = operator.itemgetter(slice(first, last + 1)) if in_order else operator.itemgetter(*layout.columns)
    d = None
    for row in _data_rows(rows, layout, rest):
        found = row.cells if len(row.cells) == layout.width else _fitted(row, layout, first, last)
        try:
            values = vector_values(found[first]) if layout.packed else list(pick(found))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {layout.title(first) or 'the vector'} {error}") from None
        if len(values) != (d := d or len(values)):
            raise ValueError(f"line {row.line} has {len(values)} values, but the first row has {d}")
        if layout.ids is not None:
            rest.ids.append(found[layout.ids].strip(" \t"))
        yield Row(row.line, values)


def _fitted(row: Row, layout: Layout, first: int, last: int) -> list[str]:
    """The cells of a row that has more or fewer filled ones than the others."""
    cells = row.cells
    extra = len(cells) - layout.width
    if extra > 0 and layout.delimiter == SPACES and first == 1 and not is_number(cells[extra]):
        return [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]  # A word with spaces in it.
    is_named = layout.header is not None and len(cells) <= len(layout.header.cells)
    if extra > 0 and is_named and (layout.packed or last == layout.width - 1):
        return cells[: layout.width]  # A named column of remarks, empty in most rows.
    if extra < 0 and layout.delimiter != SPACES and (last < len(cells) or row.size >= layout.width):
        return cells + [""] * -extra
    count = len(cells) if extra > 0 else row.size
    raise ValueError(f"line {row.line} has {count} cells, but the other rows have {layout.width}")


def _parse(block: list[Row], layout: Layout, decimal: str) -> np.ndarray:
    numbers = parse_plain(list(itertools.chain.from_iterable(row.cells for row in block)), decimal)
    if numbers is None:
        numbers = np.array([_number(row, at, layout, decimal) for row in block for at in range(len(row.cells))], "f4")
    return numbers.reshape(len(block), -1)


def _number(row: Row, at: int, layout: Layout, decimal: str) -> float:
    try:
        return checked_number(row.cells[at], decimal)
    except ValueError as error:
        name = "" if layout.packed else layout.title(layout.columns[at])
        raise ValueError(f"line {row.line}: {name or f'value {at + 1}'} {error}") from None
