"""Splits lines of text into rows of cells, and finds the delimiter and the decimal mark."""

import csv
import re
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from navindex.checks import MAX_DIMENSION
from navindex.formats.lines import COMMENT_MARKS, MAX_LINE, Line
from navindex.formats.reading import option
from navindex.formats.values import clean_cell, is_bracketed, is_list, is_missing, is_number, is_value, parse_number

SPACES = " "  # As a delimiter: any run of spaces and tabs.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}
MAX_CELLS = 2 * MAX_DIMENSION  # The widest vector, and as many labels.
# The delimiter's sample is split once for each candidate, so it is small.
_SAMPLE_CHARACTERS = 20_000
_MIN_SAMPLE_LINES = 4
_OPENS_LIST = re.compile(r"\[\s*((np\.\w+\()?[-+.\d]+(e[-+]?\d+)?\)?|nan)?\s*$", re.IGNORECASE)
_field_limit_lock = threading.Lock()  # The csv module has one limit for the whole process.


class Row(NamedTuple):
    line: int
    cells: list[str]  # Empty cells at the end of the row are dropped.
    size: int = 0  # The number of cells before that, or 0 for a blank line.


def find_delimiter(lines: Iterable[Line]) -> str:
    """Find the delimiter under which most of the first digits lie in cells that are numbers, or lists of them."""
    sample = _sample(lines)

    def score(delimiter: str) -> tuple[int, bool, int]:
        """The digits that lie in values, and then two tie-breakers."""
        total = 0
        in_prose = 0
        has_lists = False
        for row in split_rows(sample, delimiter):
            cells = row.cells[:MAX_CELLS]
            numbers = [cell for cell in cells if is_number(cell)]
            # Under spaces, "page 7,0.1,0.2" would pass for a word and a list.
            lists = [cell for cell in cells if (is_bracketed if delimiter == SPACES else is_list)(cell)]
            digits = sum(map(str.isdigit, "".join(numbers + lists)))
            if delimiter == SPACES and 2 * len(numbers + lists) < len(cells):
                in_prose += digits
            elif delimiter == SPACES or len(cells) > 1 or (delimiter == "," and lists):
                total += digits
                has_lists = has_lists or bool(lists)
        # Lists count against commas in a tie, because "0,5 1,5 2,5" would pass for one. They count against spaces too,
        # so that the spaces inside a real list do not win that tie.
        return total, not (has_lists and delimiter in (",", SPACES)), 0 if total else in_prose

    best = max(DELIMITERS, key=score)
    return "\t" if best == SPACES and _only_tabs_line_up(sample) else best


def _only_tabs_line_up(sample: list[Line]) -> bool:
    """Whether only tabs give equally long rows, so that the numbers between spaces lie in texts like "3.5 stars"."""
    rows = [row for row in split_rows(sample, "\t") if sum(map(is_number, row.cells[:MAX_CELLS])) > 1]
    words = {len(" ".join(row.cells).split()) for row in rows}
    return len({row.size for row in rows}) == 1 < len(words)


def _sample(lines: Iterable[Line]) -> list[Line]:
    """Take the first lines that hold digits or quotes, and the line that closes a quote that they leave open."""
    sample: list[Line] = []
    size = 0
    is_quoted = False
    for number, line in lines:
        if size > _SAMPLE_CHARACTERS and len(sample) >= _MIN_SAMPLE_LINES:
            if not is_quoted or size > MAX_LINE:
                break
            if line.count('"') % 2:
                return [*sample, (number, line)]
            size += len(line)
        elif any(map(str.isdigit, line)) or '"' in line:
            sample.append((number, line))
            size += len(line)
            is_quoted ^= line.count('"') % 2 == 1
    return sample


def split_rows(lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    """Split lines into rows, including empty ones. A quoted cell may span several lines."""
    remaining = iter(lines)
    returned: deque[Line] = deque()

    def next_line() -> Line | None:
        return returned.popleft() if returned else next(remaining, None)

    for number, whole in iter(next_line, None):
        line = whole
        if line.startswith("[") and line.rstrip(", ").endswith("]") and line.count("[") == 1:
            line = line.rstrip(", ")[1:-1]
        if delimiter == SPACES or '"' not in line:
            cells = _split_plain(line, delimiter)
        else:
            cells, unused = _split_quoted(line, delimiter, iter(next_line, None))
            returned.extendleft(reversed(unused))
            cells = _rejoin_lists(cells, delimiter)
        size = max(len(cells), 1) if whole.strip(" ") else 0
        if delimiter == SPACES and whole and not cells:
            size = len(whole) + 1  # Each space separates two empty cells, as in pandas' row of NaN.
        while cells and not cells[-1].strip():
            cells.pop()
        yield Row(number, cells, size)


def _split_plain(line: str, delimiter: str) -> list[str]:
    # Not str.split(): a word may be a no-break space.
    cells = list(filter(None, line.replace("\t", " ").split(" "))) if delimiter == SPACES else line.split(delimiter)
    return _rejoin_lists(cells, delimiter) if "[" in line else cells


def _rejoin_lists(cells: list[str], delimiter: str) -> list[str]:
    """Make one cell of a list that was written without quotes, as in `a,[0.1, 0.2]`."""
    joined: list[str] = []
    start = None
    for cell in cells:
        joined.append(cell)
        if start is not None and "]" in cell:
            run = delimiter.join(joined[start:])
            if is_bracketed(run[run.rfind("[", 0, len(joined[start])) : len(run) - len(cell) + cell.index("]") + 1]):
                joined[start:] = [run]
            start = None
        if "[" in cell and _OPENS_LIST.match(cell, cell.rindex("[")):
            start = len(joined) - 1
    return joined


def _split_quoted(line: str, delimiter: str, following: Iterator[Line]) -> tuple[list[str], list[Line]]:
    """Split a line that has quotes in it. Also return the lines that were read ahead but are rows of their own.

    In CSV a quote opens a cell that may run over many lines. In word lists and PostgreSQL's text it is a character.
    """
    taken: list[Line] = []

    def lines() -> Iterator[str]:
        yield f"{line}\n"
        size = len(line)
        for number, text in following:
            taken.append((number, text))
            if (size := size + len(text) + 1) >= MAX_LINE:
                break
            yield f"{text}\n"
        raise csv.Error("the quote is never closed")

    with _field_limit_lock, suppress(csv.Error):
        limit = csv.field_size_limit(MAX_LINE)
        try:
            # Between tabs, text after a closing quote shows that the writer did not quote.
            cells = next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=delimiter == "\t"))
        finally:
            csv.field_size_limit(limit)
        if not taken or not _are_rows_alike(_split_plain(line, delimiter), _split_plain(taken[-1][1], delimiter)):
            return cells, []
    return _split_plain(line, delimiter), taken


def _are_rows_alike(first: list[str], last: list[str]) -> bool:
    """Whether two lines have values in the same places, as the two ends of one quoted cell do not."""
    if len(first) != len(last):
        return False
    pairs = [pair for pair in zip(first, last, strict=True) if not any(map(is_missing, pair))]
    values = [[cell.count('"') % 2 == 0 and is_value(cell) for cell in pair] for pair in pairs]
    return any(map(all, values)) and all(above == below for above, below in values)


def is_comment(row: Row) -> bool:
    """Whether a row starts as a comment does. It may still be a label and a vector."""
    start = row.cells[0].strip()
    return start.startswith(COMMENT_MARKS) and not is_missing(start)


def find_decimal(rows: Iterable[Row], delimiter: str) -> str:
    """Find the decimal mark, from the first number that only one mark explains."""
    ambiguous = None
    for line, cells, _ in rows:
        for cell in map(clean_cell, cells):
            marks = [mark for mark in ".," if mark in cell]
            if marks and is_number(cell):
                readings = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(readings) == 1:
                    return readings[0]
                if "," in marks:
                    ambiguous = ambiguous or (line, cell)
    if ambiguous and delimiter != ";":
        raise ValueError(f"line {ambiguous[0]}: the comma in {ambiguous[1]!r} may mark decimals or thousands; "
                         f"set {option('decimal')}")  # fmt: skip
    return "," if ambiguous else "."
