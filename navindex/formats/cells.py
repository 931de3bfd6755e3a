"""Text as rows of cells, and cells as numbers, however the file was saved."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

SPACES = " "  # As a delimiter: any run of spaces and tabs.
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_LINE = 1 << 24  # Room for the widest vector; a file with no line ends is not read whole.
_MAX_LINES_IN_A_CELL = 2_000  # A quote that is never closed must not swallow the file.
_ENCODING_SAMPLE = 4096  # Bytes: one page, which shows the zeros of UTF-16.
_LOPSIDED = 8  # Digits in UTF-16 have a zero in every other byte; binary data has zeros in odd and even bytes alike.
SHOWN = 40  # Characters of a cell that a message quotes.
_TIDY = str.maketrans("\u2212\u2013\uff0d\uff0e\xa0\u202f\u2009", "---.   ", "\u200b")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|<na>|null|none|#[a-z/0]+[!?]|#n/a|[-?]?", re.IGNORECASE)
_DECORATED = re.compile(r"[\W_]*\d[\W\d_]*(e[-+]?\d+)?\W*", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_lines(file: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number. Digits are the same in every code page, so bytes that are not UTF-8 do no harm."""
    with file.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        try:
            encoding = _encoding(stream.read(_ENCODING_SAMPLE))
            stream.seek(0)
            with io.TextIOWrapper(stream, encoding, errors="replace") as text:
                for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                    if len(line) == _MAX_LINE:
                        raise ValueError(f"line {number} is longer than {_MAX_LINE:,} characters")
                    if "\0" in line.rstrip("\0\n"):
                        raise ValueError(f"line {number} has a NUL byte; if the file is binary, check its suffix")
                    yield number, line.rstrip("\n\x1a\0").replace("\ufeff", "")
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"it cannot be read as gzip: {error}") from error


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > _LOPSIDED * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def find_delimiter(lines: list[tuple[int, str]]) -> str:
    """The delimiter under which most of the digits lie in cells that are numbers, or lists of them."""

    def digits_in_numbers(delimiter: str) -> tuple[int, bool]:
        rows = [row.cells for row in split_rows(lines, delimiter)]
        if delimiter != SPACES:
            rows = [cells for cells in rows if len(cells) > 1 or (delimiter == "," and is_list(cells[0]))]
        # Under spaces, "page 7,0.1,0.2" would pass for a word and a list.
        lists = "".join(cell for cells in rows for cell in cells if delimiter != SPACES and is_list(cell))
        numbers = "".join(cell for cells in rows for cell in cells if is_number(cell))
        # Under commas, "0,5 1,5 2,5" would pass for lists, so they lose a tie.
        return sum(map(str.isdigit, numbers + lists)), not (lists and delimiter == ",")

    return max(_DELIMITERS, key=digits_in_numbers)


def split_rows(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, without their trailing empty cells."""
    remaining = iter(lines)
    for number, line in remaining:
        if line.startswith("[") and line.rstrip(", ").endswith("]") and line.count("[") == 1:
            line = line.rstrip(", ")[1:-1]
        if delimiter == SPACES:  # Not str.split(): a word may be a no-break space.
            cells = list(filter(None, line.replace("\t", " ").split(" ")))
        else:
            cells = _split_quoted(line, delimiter, remaining) if '"' in line else line.split(delimiter)
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield Row(number, cells)


def _split_quoted(line: str, delimiter: str, following: Iterator[tuple[int, str]]) -> list[str]:
    plain = line.split(delimiter)
    if line.count('"') % 2 and is_number(plain[-1]):
        return plain  # A bare quote in a label, as in word lists.
    more = (f"{text}\n" for _, text in itertools.islice(following, _MAX_LINES_IN_A_CELL))
    try:
        return next(csv.reader(itertools.chain([f"{line}\n"], more), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return plain


def tidy(cell: str) -> str:
    """A cell without the padding, quotes and typographic signs that a number may come with."""
    return cell.translate(_TIDY).strip().removeprefix("=").strip("\"'").strip()


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    text = tidy(cell)
    if _NUMBER.fullmatch(text) and text.count(",") + text.count(".") <= 1:
        return True
    return any(pattern.fullmatch(text) for pattern in _GROUPED.values())


def is_text(cell: str) -> bool:
    """Whether a cell is surely no value. A missing value, "5%" and "(3)" are values, to be refused and not dropped."""
    text = tidy(cell)
    return not (is_number(text) or _MISSING.fullmatch(text) or _DECORATED.fullmatch(text))


def is_comment(row: Row) -> bool:
    start = row.cells[0].strip()
    return start.startswith(("#", "//", "```")) and not _MISSING.fullmatch(start)


def is_list(cell: str) -> bool:
    """Whether a cell holds a whole vector, as in "[0.1, 0.2]"."""
    if is_number(cell):
        return False
    values = list_values(cell)
    return len(values) > (not cell.lstrip().startswith("[")) and all(is_number(v) or v == "..." for v in values)


def list_values(cell: str) -> list[str]:
    return tidy(cell).strip("[](){}").replace(",", " ").split()


def find_decimal(rows: Iterable[Row], delimiter: str) -> str:
    """The decimal mark, from the first number that only one mark explains."""
    doubtful = None
    for line, cells in rows:
        for cell in map(tidy, cells):
            marks = [mark for mark in ".," if mark in cell]
            if marks and is_number(cell):
                readings = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(readings) == 1:
                    return readings[0]
                if "," in marks:
                    doubtful = doubtful or (line, cell)
    if doubtful and delimiter != ";":
        raise ValueError(f"line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or thousands; "
                         "set the decimal option")  # fmt: skip
    return "," if doubtful else "."


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, or None if there is none under this decimal mark."""
    text = tidy(cell)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    elif not _NUMBER.fullmatch(text) or text.count(decimal) > 1 or ",.".replace(decimal, "") in text:
        return None
    return float(text.replace(",", "."))
