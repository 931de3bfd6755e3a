"""Where the vectors lie in a text table: below which titles and header, and beside which labels."""

import itertools
import re
import warnings
from collections import Counter
from typing import NamedTuple

from navindex.formats.cells import SHOWN, SPACES, Row, is_comment, is_list, is_number, is_text, parse_number, tidy
from navindex.formats.columns import Columns, names_a_label, pick_columns

_ROWS_JUDGED = 32  # Enough for a few damaged rows to be outvoted on what a column holds.
_ROWS_MEASURED = 200  # Enough for the rows to outnumber any titles, in the vote on a row's width.
_FEW_ROWS = 4  # Among this few, titles that hold a number could win that vote.
_NO_COINCIDENCE = 8  # This many values that count up by one are not a measurement.


class Layout(NamedTuple):
    first_line: int
    width: int  # Cells in a row, labels included.
    columns: list[int]
    packed: bool  # The one column holds a whole vector in each cell.
    header: list[str]
    promised_rows: int | None  # From a word2vec header.


def find_layout(sample: list[Row], delimiter: str, columns: Columns | None, header: bool | None) -> Layout:
    """The layout that a file's first rows show."""
    promised = _word2vec_count(sample) if delimiter == SPACES and header is not False else None
    rows = sample if promised is None else sample[1:]
    values = [row for row in rows if any(is_number(cell) or is_list(cell) for cell in row.cells)]
    values = [row for row in values if not is_comment(row)] or values
    if not values:
        raise ValueError(
            "it holds no numbers" + (f"; line {rows[0].line} is {rows[0].cells[0][:SHOWN]!r}" if rows else "")
        )
    # Titles, headers and remarks are the first rows of a short file, so a tie goes to the row with most numbers.
    widths = Counter(
        len(row.cells) for row in values[:_ROWS_MEASURED] if not _is_prose(row.cells) or len(values) > _FEW_ROWS
    )
    width = max(widths or [len(values[-1].cells)], key=lambda size: (widths[size], size))
    typical = [row for row in values if len(row.cells) == width][:_ROWS_JUDGED]
    held = [at for at in range(width) if _holds_values([row.cells[at] for row in typical])]

    start = next((at for at, row in enumerate(rows) if not _is_preamble(row, held, width)), len(rows) - 1)
    names = _header_above(rows[:start], width, delimiter)
    # Between spaces, a title can have as many words as a row has cells.
    has_header = promised is not None or (len(names) >= width and (delimiter != SPACES or header))
    if not has_header and (_is_numbered_header(rows[start:], held) if header is None else header and not names):
        names = rows[start].cells
        start = start + 1
    body = [row for row in rows[start:] if len(row.cells) == width and row.cells != names]
    if start == len(rows):
        raise ValueError(f"it has no rows below the header on line {rows[-1].line}")
    body = body or typical
    titles = _column_names(names, body, width, delimiter)

    if columns is not None:
        chosen = pick_columns(columns, titles)
    else:
        chosen = list(range(1, width)) if promised is not None else _vector_columns(body, held, titles)
    packed = len(chosen) == 1 and is_list(body[0].cells[chosen[0]])
    return Layout(rows[start].line, width, chosen, packed, names, promised)


def _header_above(preamble: list[Row], width: int, delimiter: str) -> list[str]:
    """The line of column names among those above the vectors. A line of units may follow it."""
    wide = [at for at, row in enumerate(preamble) if len(row.cells) >= width and not is_comment(row)]
    if not wide or delimiter == SPACES:
        return next((row.cells for row in reversed(preamble) if len(row.cells) >= width - 1), [])
    for row in preamble[wide[-1] :]:
        if len(row.cells) < width and not is_comment(row):  # Below the header, this is a row that lacks its vector.
            raise ValueError(f"line {row.line} has {len(row.cells)} cells, but the other rows have {width}")
    named = [at for at in wide if any(map(names_a_label, preamble[at].cells))]
    return preamble[(named or wide)[0]].cells


def _word2vec_count(rows: list[Row]) -> int | None:
    """The first of two whole numbers above rows of a word and as many values as the second."""
    if len(rows) < 2 or len(rows[0].cells) != 2 or not all(cell.isdecimal() for cell in rows[0].cells):
        return None
    count, d = map(int, rows[0].cells)
    return count if len(rows[1].cells) == d + 1 and (d > 1 or (d == 1 and is_text(rows[1].cells[0]))) else None


def _holds_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if tidy(cell)]
    return 2 * sum(is_text(cell) and not is_list(cell) for cell in filled) <= len(filled)


def _is_prose(cells: list[str]) -> bool:
    words = sum(any(map(str.isalpha, cell)) and is_text(cell) and not is_list(cell) for cell in cells)
    return words >= max(1, sum(map(is_number, cells)))


def _is_preamble(row: Row, held: list[int], width: int) -> bool:
    """Whether a row above the first vector is a title, a header or a remark, and not a damaged vector."""
    cells = [row.cells[at] for at in held if at < len(row.cells)]
    numbers = sum(is_number(cell) or is_list(cell) for cell in cells)
    if is_comment(row) and (len(row.cells) != width or 0 in held):
        return True
    if len(row.cells) != width:
        return _is_prose(row.cells) or not any(map(str.isdigit, "".join(row.cells)))
    return (2 * numbers < len(held) and any(is_text(cell) and not is_list(cell) for cell in cells)) or (
        {cell.strip() for cell in cells} == {"-"}
    )


def _is_numbered_header(rows: list[Row], held: list[int]) -> bool:
    """Whether the first row is pandas' default header, which numbers the columns."""
    first = [tidy(cell) for cell in rows[0].cells]
    numbers = [cell for cell in first if is_number(cell)]
    if len(rows) < 2 or not numbers or any(map(is_list, first)):
        return False
    if not first[0] and _counts_up([row.cells[0] for row in rows[1:_ROWS_JUDGED]]):  # Above pandas' index column.
        return _counts_up(numbers) or any(map(is_text, first))
    if not all(map(str.isdecimal, numbers)) or not _counts_up(numbers):
        return False
    if numbers[0] != "0" and (numbers[0] != "1" or len(numbers) < _NO_COINCIDENCE):
        return False
    if not first[0] or (0 in held and is_text(first[0])):
        return True
    below = [cell for row in rows[1:_ROWS_JUDGED] for cell in row.cells if is_number(cell)]
    if len(numbers) >= _NO_COINCIDENCE:
        return not _counts_up(below[: len(numbers)])
    if all(re.search(r"[.,e]", cell) for cell in below):
        warnings.warn(f"line {rows[0].line} is taken for a header; the header option overrides this", stacklevel=5)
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
        if names[width].rstrip("0123456789") == names[width - 1].rstrip("0123456789"):
            raise ValueError(f"line {body[0].line} has {width} cells, but the header names {len(names)} columns")
        warnings.warn(f"column {names[width]!r} is empty in most rows, so it is left out", stacklevel=5)
    if len(names) < width or (delimiter == SPACES and len(names) != width):
        return [""] * width
    return names[:width]


def _vector_columns(body: list[Row], held: list[int], names: list[str]) -> list[int]:
    lists = [at for at, cell in enumerate(body[0].cells) if is_list(cell) and at in held]
    lists = [at for at in lists if body[0].cells[at].lstrip().startswith("[")] or lists
    if len(lists) > 1:
        raise ValueError(f"line {body[0].line} has several lists of numbers; choose one with the columns option")
    if lists:
        return lists
    chosen = [at for at in held if names[at] or any(tidy(row.cells[at]) for row in body)]
    if any(names):
        unnamed_index = chosen[:1] if chosen and not names[chosen[0]] else []
        chosen = [at for at in chosen if at not in unnamed_index and not names_a_label(names[at])]
    if not chosen:
        raise ValueError("no column holds only numbers; choose the vector's with the columns option")
    for end in (0, -1):
        if _is_row_counter(body, chosen, chosen[end]):
            message = f"column {chosen.pop(end)} counts the rows, so it is left out; the columns option overrides this"
            warnings.warn(message, stacklevel=5)
            break
    if chosen[0] and all(re.search(r"\s-?\d+\.\d+$", row.cells[chosen[0] - 1]) for row in body):
        raise ValueError(
            f"line {body[0].line} mixes delimiters: {body[0].cells[chosen[0] - 1][:SHOWN]!r} ends in a number"
        )
    if between := sorted(set(range(chosen[0], chosen[-1])) - set(held)):
        raise ValueError(f"line {body[-1].line} has text ({body[-1].cells[between[0]][:SHOWN]!r}) between numbers; "
                         "choose the vector's with the columns option")  # fmt: skip
    return chosen


def _is_row_counter(body: list[Row], chosen: list[int], column: int) -> bool:
    others = [at for at in chosen if at != column]
    if len(others) < 2 or len(body) < 3 or not _counts_up([row.cells[column] for row in body]):
        return False
    if any(_counts_up([row.cells[at] for row in body]) for at in others[:1] + others[-1:]):
        return False
    return len(body) >= _NO_COINCIDENCE or len(others) >= _NO_COINCIDENCE
