"""Where the vectors lie in a text table: below which titles and header, and beside which labels."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from navindex.formats.cells import SPACES, Row, is_comment
from navindex.formats.columns import (
    SAMPLE_ROWS,
    Column,
    Holds,
    choose_columns,
    names_a_label,
    names_a_text,
    names_a_vector,
    note_strangers,
    pick_columns,
    pick_ids,
    text_column,
)
from navindex.formats.reading import SHOWN, Options, note
from navindex.formats.values import (
    is_bracketed,
    is_failure,
    is_list,
    is_number,
    is_text,
    is_value,
    is_whole,
    parse_number,
    tidy,
)

_ROWS_MEASURED = 200  # Enough for the rows to outnumber any titles, in the vote on a row's width.
_FEW_ROWS = 4  # Among this few, titles that hold a number could win that vote.
_NO_COINCIDENCE = 8  # This many values that count up by one are not a measurement.


class Layout(NamedTuple):
    delimiter: str
    header: Row | None
    first_line: int
    names: list[str]  # One for each cell of a row, labels included; empty where a column has none.
    columns: list[int]
    packed: bool  # The one column holds a whole vector in each cell.
    starts_with_text: bool  # So a row may start with "#" and be no comment.
    ids: int | None
    promised_rows: int | None  # From a word2vec header.

    @property
    def width(self) -> int:
        return len(self.names)

    def title(self, column: int) -> str:
        """A column's name for a message, if it has one."""
        return self.names[column] and f"`{self.names[column]}`"

    def is_data(self, row: Row) -> bool:
        """Whether a row that starts with "#" is a hashtag, a heading or a word with its values, and no comment."""
        if not self.starts_with_text:
            return False
        if self.delimiter == SPACES:
            return len(row.cells) == self.width and is_value(row.cells[max(self.columns)])
        return row.size >= self.width and any(is_value(cell) or is_failure(cell) for cell in row.cells[1:])


def find_layout(sample: list[Row], delimiter: str, options: Options) -> Layout:
    """The layout that a file's first rows show."""
    promised = _word2vec_count(sample) if delimiter == SPACES and options.header is not False else None
    rows = sample if promised is None else sample[1:]
    typical = _typical_rows(rows)
    width = len(typical[0].cells)
    held = [at for at in range(width) if _holds_values([row.cells[at] for row in typical])]

    start = next((at for at, row in enumerate(rows) if not _is_preamble(row, held, width)), len(rows) - 1)
    header = _header_above(rows[:start], typical[0], delimiter)
    # Between spaces, a title can have as many words as a row has cells.
    is_wide = header is not None and len(header.cells) >= width and (delimiter != SPACES or options.header)
    if promised is None and not is_wide:
        is_header = _is_numbered_header(rows[start:], held) if options.header is None else options.header and not header
        if is_header:
            header = rows[start]
            start += 1
    if start == len(rows):
        raise ValueError(f"it has no rows below the header on line {rows[-1].line}")
    titles = header.cells if header else []
    body = [row for row in rows[start:] if len(row.cells) == width and row.cells != titles] or typical
    names = _column_names(titles, body, width, delimiter)

    ids = pick_ids(options.ids, names)
    if options.columns is not None:
        chosen = pick_columns(options.columns, names)
    elif promised is not None:
        chosen = [at for at in range(1, width) if at != ids]
    else:
        chosen = _vector_columns(body, held, names, ids)
    packed = len(chosen) == 1 and any(is_list(row.cells[chosen[0]]) for row in body[:SAMPLE_ROWS])
    if not packed and header is not None and not any(names):
        header = header if len(titles) >= width else None  # It was a title.
    starts = [row.cells[0] for row in body if not is_comment(row)]
    is_numbered = bool(starts) and all(map(is_whole, starts)) and not names_a_text(names[0])
    starts_with_text = min(chosen) > 0 and (delimiter == SPACES or not is_numbered)
    header = header if promised is None else sample[0]
    layout = Layout(delimiter, header, 0, names, chosen, packed, starts_with_text, ids, promised)
    first = next((row for row in rows[:start] if _is_data_after_all(row, layout)), rows[start])
    return layout._replace(first_line=first.line, header=None if first is header else layout.header)


def _typical_rows(rows: list[Row]) -> list[Row]:
    """Some rows that hold values and have the usual number of cells."""
    values = [row for row in rows[:_ROWS_MEASURED] if any(map(is_value, row.cells))]
    values = values or [row for row in rows if any(map(is_value, row.cells))]
    values = [row for row in values if not is_comment(row) or any(map(is_bracketed, row.cells[1:]))] or values
    if not values:
        raise ValueError(
            "it holds no numbers" + (f"; line {rows[0].line} is {rows[0].cells[0][:SHOWN]!r}" if rows else "")
        )
    # Titles, headers and remarks are the first rows of a short file, so a tie goes to the row with most numbers.
    widths = Counter(len(row.cells) for row in values if len(values) > _FEW_ROWS or not _is_prose(row.cells))
    width = max(widths or [len(values[-1].cells)], key=lambda size: (widths[size], size))
    size = next(row.size for row in values if len(row.cells) == width)
    for row in values:  # The vector may be the last column, and missing from most rows.
        if width < len(row.cells) <= size and any(map(is_bracketed, row.cells[width:])):
            width = len(row.cells)
    return [row for row in values if len(row.cells) == width][:SAMPLE_ROWS]


def _header_above(preamble: list[Row], typical: Row, delimiter: str) -> Row | None:
    """The line of column names among those above the vectors. A line of units may follow it."""
    width = len(typical.cells)
    wide = [row for row in preamble if len(row.cells) >= width and not is_comment(row)]
    if not wide or delimiter == SPACES:
        return next((row for row in reversed(preamble) if len(row.cells) >= width - 1), None)
    lists = [at for at, cell in enumerate(typical.cells) if is_list(cell)]
    named = [row for row in wide if any(names_a_vector(row.cells[at]) for at in lists)]
    named = named or [row for row in wide if any(map(names_a_label, row.cells))]
    # A title with a comma in it can be as wide as a row, but a blank line sets it apart.
    apart = [
        below
        for above, below in itertools.pairwise(wide)
        if below.line > above.line + 1 + "".join(above.cells).count("\n")
    ]
    return (named or apart[-1:] or wide)[0]


def _is_data_after_all(row: Row, layout: Layout) -> bool:
    """Whether a row above the first plain vector is data: its text starts with "#", or no embedding was made for it."""
    if is_comment(row):
        is_below = layout.header is not None and row.line > layout.header.line
        return is_below and layout.delimiter != SPACES and layout.is_data(row)
    if _is_dashes(row.cells):
        return False
    if (cells := [row.cells[at] for at in layout.columns if at < len(row.cells)]) and all(map(is_failure, cells)):
        return True
    header = layout.header
    if header is None or row.line <= header.line or len(header.cells) < layout.width or layout.delimiter == SPACES:
        return False
    return layout.packed or len(row.cells) < layout.width


def _word2vec_count(rows: list[Row]) -> int | None:
    """The first of two whole numbers above rows of a word and as many values as the second."""
    if len(rows) < 2 or len(rows[0].cells) != 2 or not all(cell.isdecimal() for cell in rows[0].cells):
        return None
    count, d = map(int, rows[0].cells)
    return count if len(rows[1].cells) == d + 1 and (d > 1 or (d == 1 and is_text(rows[1].cells[0]))) else None


def _holds_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if tidy(cell)]
    return 2 * sum(map(is_text, filled)) <= len(filled)


def _is_prose(cells: list[str]) -> bool:
    words = sum(any(map(str.isalpha, cell)) and is_text(cell) for cell in cells)
    return words >= max(1, sum(map(is_number, cells))) and not any(map(is_bracketed, cells))


def _is_preamble(row: Row, held: list[int], width: int) -> bool:
    """Whether a row above the first vector is a title, a header or a remark, and not a damaged vector."""
    cells = [row.cells[at] for at in held if at < len(row.cells)]
    numbers = sum(map(is_value, cells))
    if any(map(is_bracketed, row.cells[1:])) and row.size >= width:
        return False
    if is_comment(row) and (len(row.cells) != width or 0 in held):
        return True
    if len(row.cells) != width:
        return _is_prose(row.cells) or not any(map(str.isdigit, "".join(row.cells)))
    return (2 * numbers < len(held) and any(map(is_text, cells))) or _is_dashes(cells)


def _is_dashes(cells: list[str]) -> bool:
    """Whether these are the units of values that have none."""
    return {cell.strip() for cell in cells} - {""} == {"-"}


def _is_numbered_header(rows: list[Row], held: list[int]) -> bool:
    """Whether the first row is pandas' default header, which numbers the columns."""
    first = [tidy(cell) for cell in rows[0].cells]
    numbers = [cell for cell in first if is_number(cell)]
    if len(rows) < 2 or not numbers or any(map(is_list, first)):
        return False
    if not first[0] and _counts_up([row.cells[0] for row in rows[1:SAMPLE_ROWS]]):  # Above pandas' index column.
        return _counts_up(numbers) or any(map(is_text, first))
    if not all(map(str.isdecimal, numbers)) or not _counts_up(numbers):
        return False
    if numbers[0] != "0" and (numbers[0] != "1" or len(numbers) < _NO_COINCIDENCE):
        return False
    if not first[0] or (0 in held and is_text(first[0])):
        return True
    below = [cell for row in rows[1:SAMPLE_ROWS] for cell in row.cells if is_number(cell)]
    if len(numbers) >= _NO_COINCIDENCE:
        return not _counts_up(below[: len(numbers)])
    if all(re.search(r"[.,e]", cell) for cell in below):
        note(f"line {rows[0].line} is taken for a header; the header option overrides this")
        return True
    if len(numbers) == 1 or _counts_up(numbers + below):
        return False
    raise ValueError(f"line {rows[0].line} ({', '.join(first)}) may be a header or a vector; set the header option")


def _counts_up(cells: list[str]) -> bool:
    for decimal in ".,":
        numbers = [parse_number(cell, decimal) for cell in cells]
        whole = [number for number in numbers if number is not None and number.is_integer()]
        if len(whole) == len(cells) and all(b == a + 1 for a, b in itertools.pairwise(whole)):
            return True
    return False


def _column_names(header: list[str], body: list[Row], width: int, delimiter: str) -> list[str]:
    names = [tidy(name) for name in header]
    if names[:1] == ["#"] and len(names) > width:
        names = names[1:]
    numbered = tidy(body[0].cells[0]) in ("0", "1") and _counts_up([row.cells[0] for row in body])
    if len(names) == width - 1 > 1 and numbered:
        names = ["", *names]  # R, and pandas with spaces, give the row numbers no name.
    if len(names) > width and delimiter != SPACES:
        if (empty := next(filter(names_a_vector, names[width:]), None)) and not any(map(is_list, body[0].cells)):
            raise ValueError(f"line {body[0].line}: `{empty}` is empty")
        if names[width].rstrip("0123456789") == names[width - 1].rstrip("0123456789"):
            raise ValueError(f"line {body[0].line} has {width} cells, but the header names {len(names)} columns")
        note(f"column {names[width]!r} is empty in most rows, so it is left out")
    if len(names) < width or (delimiter == SPACES and len(names) != width):
        return [""] * width
    return names[:width]


def _vector_columns(body: list[Row], held: list[int], names: list[str], ids: int | None) -> list[int]:
    numeric = {at for at in held if names[at] or any(tidy(row.cells[at]) for row in body)}
    if any(names) and numeric and not names[min(numeric)]:
        numeric.remove(min(numeric))  # Row names.
    columns = {at: _column(names[at], body, at, at in numeric) for at in range(len(names)) if at != ids}
    chosen = choose_columns(columns)
    if not chosen:
        raise ValueError("no column holds only numbers; choose the vector's with the columns option")
    if columns[chosen[0]].holds is not Holds.NUMBER:
        return chosen
    for end in (0, -1):
        if _is_row_counter(body, chosen, chosen[end]):
            note(f"column {chosen.pop(end)} counts the rows, so it is left out; the columns option overrides this")
            break
    if chosen[0] and all(re.search(r"\s-?\d+\.\d+$", row.cells[chosen[0] - 1]) for row in body):
        raise ValueError(
            f"line {body[0].line} mixes delimiters: {body[0].cells[chosen[0] - 1][:SHOWN]!r} ends in a number"
        )
    if between := sorted(set(range(chosen[0], chosen[-1])) - {*held, ids}):
        raise ValueError(f"line {body[-1].line} has text ({body[-1].cells[between[0]][:SHOWN]!r}) between numbers; "
                         "choose the vector's with the columns option")  # fmt: skip
    if len(body) > 2:
        note_strangers(chosen, columns)
    return chosen


def _column(name: str, body: list[Row], at: int, is_numeric: bool) -> Column:
    cells = [row.cells[at] for row in body[:SAMPLE_ROWS]]
    if not all(map(is_number, cells)) and (column := text_column(name, cells)).holds is not Holds.OTHER:
        return column
    return Column(name, Holds.NUMBER if is_numeric else Holds.OTHER, all(map(is_whole, cells)))


def _is_row_counter(body: list[Row], chosen: list[int], column: int) -> bool:
    others = [at for at in chosen if at != column]
    if len(others) < 2 or len(body) < 3 or not _counts_up([row.cells[column] for row in body]):
        return False
    if any(_counts_up([row.cells[at] for row in body]) for at in others[:1] + others[-1:]):
        return False
    return len(body) >= _NO_COINCIDENCE or len(others) >= _NO_COINCIDENCE
