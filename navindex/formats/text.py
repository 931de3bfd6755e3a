"""Reads text tables: CSV, TSV, GloVe and word2vec's text format."""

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
from navindex.formats.columns import looks_like_embedding, passed_over_error
from navindex.formats.layout import Layout, find_layout
from navindex.formats.lines import NotTextError, read_lines
from navindex.formats.matrix import ParsedRows
from navindex.formats.names import describe_columns
from navindex.formats.reading import UNKNOWN_FORMAT, Options, Reading, counted
from navindex.formats.values import checked_number, is_number, parse_plain, vector_values

# The layout is worked out cell by cell in Python, so its sample ends at whichever limit comes first.
_SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 10_000
_SAMPLE_CHARACTERS = 1_000_000
_MIN_SAMPLE_ROWS = 64  # However wide the rows are, the sample reaches past the titles.
_BLOCK_VALUES = 1 << 17  # Values that are parsed in one call, which takes some megabytes of strings.
# A spreadsheet sums exact values, and saves rounded ones.
_TOTAL_ROUNDING: dict[str, Any] = {"rtol": 1e-3, "atol": 1e-4}
_TOTALS = ("total", "totals", "grand total", "sum")
_UNITS = ("", "-", "unit", "units")  # The labels that a line of units has.
_TABLE_SUFFIXES = {".csv", ".tsv"}


class _RowExtras:
    """What a pass over the rows collects besides vectors: their ids, and the lines that it skipped."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.skipped: defaultdict[str, list[int]] = defaultdict(list)  # By kind, such as "comment".


def read_text(file: Path, options: Options) -> Reading:
    """Read a text table. Any file of no other format is tried as one, so an error may mean an unknown format."""
    try:
        return _read_table(file, options)
    except ValueError as error:
        if isinstance(error, NotTextError) or _TABLE_SUFFIXES.intersection(map(str.lower, file.suffixes)):
            raise
        raise ValueError(f"read as a text table, {error}. If it is something else, it is {UNKNOWN_FORMAT}") from error


def _read_table(file: Path, options: Options) -> Reading:
    delimiter = find_delimiter(read_lines(file, options.encoding))

    def rows() -> Iterator[Row]:
        return split_rows(read_lines(file, options.encoding), delimiter)

    sample = _sample(rows())
    layout = find_layout(sample, delimiter, options)
    decimal = "." if layout.is_list_column else options.decimal
    if decimal is None:
        marked = (row for row in _values(rows(), layout, _RowExtras()) if _has_mark("".join(row.cells)))
        decimal = find_decimal(marked, delimiter)

    extras = _RowExtras()
    values = _values(rows(), layout, extras)
    parsed = ParsedRows()
    for row in values:
        parsed.append(_parse([row, *itertools.islice(values, _BLOCK_VALUES // len(row.cells))], layout, decimal))
    if not len(vectors := parsed.to_array()):
        raise ValueError("it holds no vectors")
    if layout.claimed_rows not in (None, len(vectors)):
        raise ValueError(f"line {sample[0].line} claims {layout.claimed_rows:,} rows, but there are {len(vectors):,}")
    if (total := _total_row(vectors, rows)) is not None:
        extras.skipped["total"].append(total.line)
        vectors = vectors[:-1]

    columns, left_out = describe_columns(layout.names, layout.columns, layout.ids)
    left_out += [f"{counted('line', lines)} ({kind})" for kind, lines in extras.skipped.items()]
    form = f"text split at {DELIMITERS[delimiter]}" + ", with decimal commas" * (decimal == ",")
    ids = None if layout.ids is None else extras.ids[: len(vectors)]
    names = [layout.names[at] for at in layout.columns]
    return Reading(vectors, f"{columns} of {form}", left_out, ids, names if all(names) else ())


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
        if len(sample) >= _MIN_SAMPLE_ROWS and (cells > _SAMPLE_CELLS or characters > _SAMPLE_CHARACTERS):
            break
    return sample


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _total_row(vectors: np.ndarray, rows: Callable[[], Iterator[Row]]) -> Row | None:
    """Find a last row that is labelled as a total and is the sum of the others."""
    if len(vectors) > 2 and np.allclose(vectors[:-1].sum(axis=0, dtype=np.float64), vectors[-1], **_TOTAL_ROUNDING):
        (last,) = deque((row for row in rows() if row.cells), maxlen=1)
        if last.cells[0].strip(" :").lower() in _TOTALS:
            return last
    return None


def _data_rows(rows: Iterable[Row], layout: Layout, extras: _RowExtras) -> Iterator[Row]:
    """Yield the rows that must each hold a vector, and enter every other line in `extras`.

    A line that may be a row with a missing vector is an error, since skipping it would change every later id.
    """
    header = layout.header or Row(0, [])
    empty_row = None  # It is an error only if a vector follows it. Spreadsheets leave empty rows at the end.
    is_below_title = False
    for row in rows:
        is_below_header = row.line > header.line
        if not row.cells:
            if row.size:
                extras.skipped["empty"].append(row.line)
            # With a column of ids, no id depends on a row's position.
            if is_below_header and not is_below_title and layout.ids is None and _may_be_missing_row(row, layout):
                empty_row = empty_row or row
        elif row.line == header.line or (row.line > layout.first_line and row.cells == header.cells):
            extras.skipped["header"].append(row.line)
            is_below_title = False
        elif row.line < layout.first_line or (is_comment(row) and not layout.is_data(row)):
            if is_below_header and _may_be_label_with_no_vector(row, layout):
                raise ValueError(f"line {row.line} has a label but no vector; if it is a title or a remark, remove it")
            kind = "comment" if is_comment(row) else "units" if header.line and is_below_header else "title"
            extras.skipped[kind].append(row.line)
            is_below_title = is_below_title or kind == "title"
        elif empty_row is not None:
            raise ValueError(
                f"line {empty_row.line} is empty, which is how a missing vector or a row of NaN is saved; skipping it "
                "would change the ids of later rows, so fill it in or remove it"
            )
        else:
            is_below_title = False
            yield row


def _may_be_missing_row(row: Row, layout: Layout) -> bool:
    """Whether an empty line has as many cells as a row. In a table of one column, a blank line has."""
    if not row.size:
        return layout.width == 1 and (layout.header is not None or row.line > layout.first_line)
    return row.size == layout.width if layout.delimiter == SPACES else row.size >= layout.width


def _may_be_label_with_no_vector(row: Row, layout: Layout) -> bool:
    """Whether a title, a comment or a line of units has as many cells as a row, and could start with a row's label."""
    if layout.delimiter == SPACES or row.size < layout.width or min(layout.columns) == 0:
        return False
    return layout.starts_with_text if is_comment(row) else row.cells[0].strip(" :").lower() not in _UNITS


def _values(rows: Iterable[Row], layout: Layout, extras: _RowExtras) -> Iterator[Row]:
    """Yield the cells of each vector."""
    first = min(layout.columns)
    last = max(layout.columns)
    in_order = layout.columns == list(range(first, last + 1))
    pick = operator.itemgetter(slice(first, last + 1)) if in_order else operator.itemgetter(*layout.columns)
    d = None
    for row in _data_rows(rows, layout, extras):
        for at, name in layout.watched.items():
            # Past the layout's width lie the columns that were empty in the first rows. A number there is a coordinate.
            cell = row.cells[at] if at < len(row.cells) else ""
            if looks_like_embedding(name, cell, layout.rival_width) or (
                at >= layout.width and not layout.is_list_column and is_number(cell)
            ):
                raise passed_over_error(name, f"line {row.line}", f"line {layout.first_line}")
        found = row.cells if len(row.cells) == layout.width else _fit_to_width(row, layout, first, last)
        try:
            values = vector_values(found[first]) if layout.is_list_column else list(pick(found))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {layout.quoted_name(first) or 'the vector'} {error}") from None
        if len(values) != (d := d or len(values)):
            raise ValueError(f"line {row.line} has {len(values)} values, but the first row has {d}")
        if layout.ids is not None:
            extras.ids.append(found[layout.ids].strip(" \t"))
        yield Row(row.line, values)


def _fit_to_width(row: Row, layout: Layout, first: int, last: int) -> list[str]:
    """Pad or trim a row that has more or fewer filled cells than the others, or refuse it."""
    cells = row.cells
    extra = len(cells) - layout.width
    if extra > 0 and layout.delimiter == SPACES and first == 1 and not is_number(cells[extra]):
        return [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]  # A word with spaces in it.
    is_named = layout.header is not None and len(cells) <= len(layout.header.cells)
    if extra > 0 and is_named:
        return cells[: layout.width]  # A named column of remarks, empty in most rows.
    if extra < 0 and layout.delimiter != SPACES and (last < len(cells) or row.size >= layout.width):
        return cells + [""] * -extra
    count = len(cells) if extra > 0 else row.size
    raise ValueError(f"line {row.line} has {count} cells, but the other rows have {layout.width}")


def _parse(block: list[Row], layout: Layout, decimal: str) -> np.ndarray:
    numbers = parse_plain(list(itertools.chain.from_iterable(row.cells for row in block)), decimal)
    if numbers is None:
        numbers = np.array([_number(row, at, layout, decimal) for row in block for at in range(len(row.cells))])
    return numbers.reshape(len(block), -1)


def _number(row: Row, at: int, layout: Layout, decimal: str) -> float:
    try:
        return checked_number(row.cells[at], decimal)
    except ValueError as error:
        name = "" if layout.is_list_column else layout.quoted_name(layout.columns[at])
        raise ValueError(f"line {row.line}: {name or f'value {at + 1}'} {error}") from None
