"""Finds where the vectors lie in a text table: below which titles and header, and beside which labels."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from navindex.formats.cells import SPACES, Row, is_comment
from navindex.formats.columns import SAMPLE_ROWS, Choice, Column, Kind, choose_columns, is_bit_strings, text_column
from navindex.formats.names import is_label_name, is_text_name, is_vector_name, mentions_vector, pick_columns, pick_ids
from navindex.formats.reading import CHOOSE_COLUMNS, QUOTED_CHARACTERS, Options, listed, option
from navindex.formats.values import (
    clean_cell,
    has_letters,
    is_bracketed,
    is_failure,
    is_list,
    is_number,
    is_text,
    is_value,
    is_whole,
    parse_number,
)

_WIDTH_SAMPLE_ROWS = 200  # The most common width among this many rows is the table's, as rows outnumber titles.
_SHORT_FILE_ROWS = 4  # Up to this many rows, titles that hold a number could outnumber them.
_MIN_COUNTER_LENGTH = 8  # This many values that count up by one are no coincidence.
_MIN_NUMBERED_HEADER = 3  # "0,1" may well be a vector, such as the sine and cosine of 0.
_EDGE_NUMBER = re.compile(r"[,;|]-?\d[\d.e-]*$|^-?\d[\d.e-]*[,;|]")


class Layout(NamedTuple):
    """The structure of a text table."""

    delimiter: str
    header: Row | None
    first_line: int  # The first line of data.
    names: list[str]  # One for each cell of a row, labels included; empty where a column has none.
    columns: list[int]  # The vector's positions, in its order.
    watched: dict[int, str]  # The positions and names of columns that must not hold an embedding in any row.
    rival_width: float  # A shorter list in those columns is no embedding.
    is_list_column: bool  # The one column holds a whole vector in each cell.
    starts_with_text: bool  # The first column is text, so a row that starts with "#" may be data.
    ids: int | None
    claimed_rows: int | None  # From a word2vec header.

    @property
    def width(self) -> int:
        return len(self.names)

    def quoted_name(self, column: int) -> str:
        """Quote a column's name for a message. The result is empty if it has none."""
        return self.names[column] and f"`{self.names[column]}`"

    def is_data(self, row: Row) -> bool:
        """Whether a row that starts with "#" is a hashtag, a heading or a word with its values, and no comment."""
        if not self.starts_with_text:
            return False
        if self.delimiter == SPACES:
            return len(row.cells) == self.width and is_value(row.cells[max(self.columns)])
        return row.size >= self.width and any(is_value(cell) or is_failure(cell) for cell in row.cells[1:])


def find_layout(sample: list[Row], delimiter: str, options: Options) -> Layout:
    """Work out the layout from a file's first rows: first the width, then the header, then the vector's columns."""
    claimed_rows = _word2vec_count(sample) if delimiter == SPACES and options.header is not False else None
    rows = sample if claimed_rows is None else sample[1:]
    typical = _typical_rows(rows)
    width = len(typical[0].cells)
    value_columns = [at for at in range(width) if _holds_values([row.cells[at] for row in typical])]

    has_header = options.header if claimed_rows is None else False
    header, start = _find_header(rows, typical[0], value_columns, delimiter, has_header)
    titles = header.cells if header else []
    body = [row for row in rows[start:] if len(row.cells) == width and row.cells != titles] or typical
    names = _column_names(titles, body, width, delimiter)
    # The header may name further columns, which are empty in the first rows.
    all_names = names + [clean_cell(title) for title in titles[width:] if delimiter != SPACES and any(names)]

    ids = pick_ids(options.ids, names)
    if options.columns is not None:
        choice = Choice(pick_columns(options.columns, all_names), is_named=True)
    elif claimed_rows is not None:
        choice = Choice([at for at in range(1, width) if at != ids], is_named=True)
    else:
        _check_empty_columns(all_names, body[0])
        choice = _vector_columns(body, value_columns, names, ids)
        if not choice.is_named and (empty := next(filter(mentions_vector, all_names[width:]), None)):
            raise ValueError(f"line {body[0].line}: `{empty}` is empty; fill it in, or {CHOOSE_COLUMNS}")
    chosen = choice.positions
    if max(chosen) >= width:
        raise ValueError(f"line {body[0].line}: `{all_names[max(chosen)]}` is empty")
    # GloVe's words have no column name, and may look like anything.
    watched = choice.columns_to_watch(all_names, ids) if delimiter != SPACES or any(names) else {}
    is_list_column = len(chosen) == 1 and any(is_list(row.cells[chosen[0]]) for row in body[:SAMPLE_ROWS])

    if claimed_rows is not None:
        header = sample[0]
    elif not is_list_column and not any(names) and len(titles) < width:
        header = None  # It was a title.
    starts_with_text = min(chosen) > 0 and (delimiter == SPACES or not _starts_with_numbers(body, names[0]))
    layout = Layout(
        delimiter, header, 0, names, chosen, watched, choice.width, is_list_column, starts_with_text, ids, claimed_rows
    )
    first = next((row for row in rows[:start] if _is_unusual_data(row, layout)), rows[start])
    return layout._replace(first_line=first.line, header=None if first is header else layout.header)


def _find_header(
    rows: list[Row], typical: Row, value_columns: list[int], delimiter: str, has_header: bool | None
) -> tuple[Row | None, int]:
    """Find the header, if there is one, and the position in `rows` of the first vector."""
    width = len(typical.cells)
    start = next((at for at, row in enumerate(rows) if not _is_preamble(row, value_columns, width)), len(rows) - 1)
    header = _header_above(rows[:start], typical, delimiter)
    # Between spaces, a title can have as many words as a row has cells, so a header of numbers may still follow it.
    if header is not None and len(header.cells) >= width and delimiter != SPACES:
        return header, start
    if not (_is_numbered_header(rows[start:], value_columns) if has_header is None else has_header and not header):
        return header, start
    if start + 1 == len(rows):
        raise ValueError(f"it has no rows below the header on line {rows[-1].line}")
    return rows[start], start + 1


def _starts_with_numbers(body: list[Row], first_name: str) -> bool:
    """Whether the first column holds whole numbers, so that a row that starts with "#" must be a comment."""
    cells = [row.cells[0] for row in body if not is_comment(row)]
    return bool(cells) and all(map(is_whole, cells)) and not is_text_name(first_name)


def _typical_rows(rows: list[Row]) -> list[Row]:
    """Take some rows that hold values and have the usual number of cells."""
    values = [row for row in rows[:_WIDTH_SAMPLE_ROWS] if any(map(is_value, row.cells))]
    values = values or [row for row in rows if any(map(is_value, row.cells))]
    values = [row for row in values if not is_comment(row) or any(map(is_bracketed, row.cells[1:]))] or values
    if not values:
        example = f"; line {rows[0].line} is {rows[0].cells[0][:QUOTED_CHARACTERS]!r}" if rows else ""
        raise ValueError(f"it holds no numbers{example}")
    # In a short file, titles and remarks could outvote the rows. So prose has no vote, and the wider row wins a tie.
    widths = Counter(len(row.cells) for row in values if len(values) > _SHORT_FILE_ROWS or not _is_prose(row.cells))
    width = max(widths or [len(values[-1].cells)], key=lambda size: (widths[size], size))
    size = next(row.size for row in values if len(row.cells) == width)
    for row in values:  # The vector may be the last column, and missing from most rows.
        if width < len(row.cells) <= size and any(map(is_bracketed, row.cells[width:])):
            width = len(row.cells)
    return [row for row in values if len(row.cells) == width][:SAMPLE_ROWS]


def _header_above(preamble: list[Row], typical: Row, delimiter: str) -> Row | None:
    """Find the line of column names among those above the vectors. A line of units may follow it."""
    width = len(typical.cells)
    wide = [row for row in preamble if len(row.cells) >= width and not is_comment(row)]
    if not wide or delimiter == SPACES:
        return next((row for row in reversed(preamble) if len(row.cells) >= width - 1), None)
    lists = [at for at, cell in enumerate(typical.cells) if is_list(cell)]
    named = [row for row in wide if any(is_vector_name(row.cells[at]) for at in lists)]
    named = named or [row for row in wide if any(map(is_label_name, row.cells))]
    # A title with a comma in it can be as wide as a row, but a blank line sets it apart.
    apart = [
        below
        for above, below in itertools.pairwise(wide)
        if below.line > above.line + 1 + "".join(above.cells).count("\n")
    ]
    return (named or apart[-1:] or wide)[0]


def _is_unusual_data(row: Row, layout: Layout) -> bool:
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
    return layout.is_list_column or len(row.cells) < layout.width


def _word2vec_count(rows: list[Row]) -> int | None:
    """Return the number of rows that a word2vec header ("rows dimensions") claims, or None if there is none."""
    if len(rows) < 2 or len(rows[0].cells) != 2 or not all(cell.isdecimal() for cell in rows[0].cells):
        return None
    count, d = map(int, rows[0].cells)
    return count if len(rows[1].cells) == d + 1 and (d > 1 or (d == 1 and is_text(rows[1].cells[0]))) else None


def _holds_values(cells: list[str]) -> bool:
    """Whether a column holds numbers or lists, rather than mostly text."""
    filled = [cell for cell in cells if clean_cell(cell)]
    return 2 * sum(map(is_text, filled)) <= len(filled)


def _is_prose(cells: list[str]) -> bool:
    """Whether a row has at least as many words as numbers, as a title does."""
    words = sum(has_letters(cell) and is_text(cell) for cell in cells)
    return words >= max(1, sum(map(is_number, cells))) and not any(map(is_bracketed, cells))


def _is_preamble(row: Row, value_columns: list[int], width: int) -> bool:
    """Whether a row above the first vector is a title, a header or a remark, and not a damaged vector."""
    cells = [row.cells[at] for at in value_columns if at < len(row.cells)]
    numbers = sum(map(is_value, cells))
    if any(map(is_bracketed, row.cells[1:])) and row.size >= width:
        return False
    if is_comment(row) and (len(row.cells) != width or 0 in value_columns):
        return True
    if len(row.cells) != width:
        return _is_prose(row.cells) or not any(map(str.isdigit, "".join(row.cells)))
    return (2 * numbers < len(value_columns) and any(map(is_text, cells))) or _is_dashes(cells)


def _is_dashes(cells: list[str]) -> bool:
    """Whether cells hold only "-", which a line of units has for values with no unit."""
    return {cell.strip() for cell in cells} - {""} == {"-"}


def _is_numbered_header(rows: list[Row], value_columns: list[int]) -> bool:
    """Whether the first row is a header of numbers, such as pandas' default. Refuse one that may also be a vector."""
    first = [clean_cell(cell) for cell in rows[0].cells]
    numbers = [cell for cell in first if is_number(cell)]
    if len(rows) < 2 or not numbers or any(map(is_list, first)):
        return False
    if not first[0] and _counts_up([row.cells[0] for row in rows[1:SAMPLE_ROWS]]):  # Above pandas' index column.
        return _counts_up(sorted(numbers, key=lambda cell: (len(cell), cell))) or any(map(is_text, first))
    if not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        return False
    places = [at for at, cell in enumerate(first) if is_number(cell)]
    below = [row.cells[at] for row in rows[1:SAMPLE_ROWS] for at in places if at < len(row.cells)]
    below = list(filter(is_number, below))
    # A program that writes every value below with a decimal mark would have written a vector as "0.0,1.0,2.0".
    is_above_decimals = all(re.search(r"[.,e]", cell) for cell in below)
    ambiguous = ValueError(f"line {rows[0].line} ({listed(first)}) may be a header or a vector; set {option('header')}")
    if is_above_decimals:
        numbers.sort(key=int)
    if not _counts_up(numbers) or (numbers[0] != "0" and (numbers[0] != "1" or len(numbers) < _MIN_COUNTER_LENGTH)):
        is_long = len(rows) > _MIN_COUNTER_LENGTH or any(map(is_label_name, first))
        if is_above_decimals and is_long and len(numbers) >= _MIN_NUMBERED_HEADER:  # Such as years or wavelengths.
            raise ambiguous
        return False
    if not first[0] or (0 in value_columns and is_text(first[0])):
        return True
    if len(numbers) >= _MIN_COUNTER_LENGTH:
        return not _counts_up(below[: len(numbers)])
    if is_above_decimals and len(numbers) >= _MIN_NUMBERED_HEADER:
        return True
    if not is_above_decimals and (len(numbers) == 1 or _counts_up(numbers + below)):
        return False
    raise ambiguous


def _counts_up(cells: list[str]) -> bool:
    """Whether cells are consecutive whole numbers."""
    for decimal in ".,":
        numbers = [parse_number(cell, decimal) for cell in cells]
        whole = [number for number in numbers if number is not None and number.is_integer()]
        if len(whole) == len(cells) and all(b == a + 1 for a, b in itertools.pairwise(whole)):
            return True
    return False


def _column_names(header: list[str], body: list[Row], width: int, delimiter: str) -> list[str]:
    names = [clean_cell(name) for name in header]
    if names[:1] == ["#"] and len(names) > width:
        names = names[1:]
    if names and names[0].startswith("# "):  # np.savetxt writes its header as a comment.
        names[0] = names[0].removeprefix("# ")
    numbered = clean_cell(body[0].cells[0]) in ("0", "1") and _counts_up([row.cells[0] for row in body])
    if len(names) == width - 1 > 1 and numbered:
        names = ["", *names]  # R, and pandas with spaces, give the row numbers no name.
    if len(names) < width or (delimiter == SPACES and len(names) != width):
        return [""] * width
    return names[:width]


def _check_empty_columns(names: list[str], first_row: Row) -> None:
    """Refuse a table whose header names an embedding, or more of its numbered columns, past the end of its rows."""
    width = len(first_row.cells)
    has_embedding = any(is_vector_name(names[at]) and is_list(cell) for at, cell in enumerate(first_row.cells))
    if not has_embedding and (empty := next(filter(is_vector_name, names[width:]), None)):
        raise ValueError(f"line {first_row.line}: `{empty}` is empty")
    if len(names) > width and names[width].rstrip("0123456789") == names[width - 1].rstrip("0123456789"):
        raise ValueError(f"line {first_row.line} has {width} cells, but the header names {len(names)} columns")


def _vector_columns(body: list[Row], value_columns: list[int], names: list[str], ids: int | None) -> Choice:
    """Apply the rule of `choose_columns`, and then the checks that text needs because its columns have no types."""
    numeric = {at for at in value_columns if names[at] or any(clean_cell(row.cells[at]) for row in body)}
    if any(names) and numeric and not names[min(numeric)]:
        numeric.remove(min(numeric))  # Row names.
    columns = {at: _classify(names[at], body, at, at in numeric) for at in range(len(names)) if at != ids}
    choice = choose_columns(columns)
    if not choice.positions:
        raise ValueError(f"no column holds only numbers; {CHOOSE_COLUMNS}")
    if choice.is_named or columns[choice.positions[0]].kind is not Kind.NUMBER:
        return choice
    chosen = _without_row_numbers(body, choice.positions, names)
    first = min(chosen)
    if first and all(re.search(r"\s-?\d+\.\d+$", row.cells[first - 1]) for row in body):
        cell = body[0].cells[first - 1][:QUOTED_CHARACTERS]
        raise ValueError(f"line {body[0].line} mixes delimiters: {cell!r} ends in a number")
    for at in (first - 1, max(chosen) + 1):  # In "7,0.1|0.2|0.3", the bars would cut the first value off.
        cells = [row.cells[at] for row in body if 0 <= at < len(names) and not any(names)]
        if cells and all(_EDGE_NUMBER.search(cell) and not is_number(cell) for cell in cells):
            raise ValueError(f"line {body[0].line} mixes delimiters: {cells[0][:QUOTED_CHARACTERS]!r} holds a number")
    if between := sorted(set(range(first, max(chosen))) - {*value_columns, ids}):
        cell = body[-1].cells[between[0]][:QUOTED_CHARACTERS]
        raise ValueError(f"line {body[-1].line} has text ({cell!r}) between numbers; {CHOOSE_COLUMNS}")
    whole = [at for at in chosen if columns[at].is_whole]
    is_odd_one_out = whole in ([first], [max(chosen)]) and len({row.cells[whole[0]] for row in body}) > 1
    if is_odd_one_out and not any(names) and min(len(body), len(chosen)) > 2:
        raise ValueError(f"only column {whole[0]} holds whole numbers, which may be ids or classes; {CHOOSE_COLUMNS}")
    return choice._replace(positions=chosen)


def _classify(name: str, body: list[Row], at: int, is_numeric: bool) -> Column:
    cells = [row.cells[at] for row in body[:SAMPLE_ROWS]]
    may_be_vectors = not all(map(is_number, cells)) or is_bit_strings(cells)
    if may_be_vectors and (column := text_column(name, cells)).kind is not Kind.OTHER:
        return column
    return Column(name, Kind.NUMBER if is_numeric else Kind.OTHER, all(map(is_whole, cells)))


def _without_row_numbers(body: list[Row], chosen: list[int], names: list[str]) -> list[int]:
    """Leave out a first or last column that numbers the rows. Refuse one that may be a measurement, such as a year."""
    for at in (min(chosen), max(chosen)):
        others = [other for other in chosen if other != at]
        if len(others) < 2 or len(body) < 3 or not _column_counts_up(body, at):
            continue
        is_long = len(body) >= _MIN_COUNTER_LENGTH
        is_wide = len(others) >= _MIN_COUNTER_LENGTH
        if not (is_long or is_wide) or _column_counts_up(body, others[0]) or _column_counts_up(body, others[-1]):
            continue
        starts_at_0_or_1 = parse_number(body[0].cells[at].replace(",", "."), ".") in (0, 1)
        if names[at] or not (starts_at_0_or_1 or (is_wide and len(body) >= SAMPLE_ROWS)):
            raise ValueError(
                f"column {names[at] or at!r} counts up by one, so it may number the rows; {CHOOSE_COLUMNS}"
            )
        return others
    return chosen


def _column_counts_up(body: list[Row], at: int) -> bool:
    return _counts_up([row.cells[at] for row in body])
