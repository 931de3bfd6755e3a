"""Parses cells of text as numbers and as vectors, however they were printed."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from navindex.formats.lines import UNDECODED
from navindex.formats.reading import QUOTED_CHARACTERS, option

FLOAT32_MAX = float(np.finfo(np.float32).max)
_SAMPLE_VALUES = 16  # Enough to tell a list from prose. Every value is checked when the list is parsed.
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0e\xa0\u202f\u2009", "---.   ", "\u200b")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_NULL = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|<na>|null|none|\\N|#[a-z/0]+[!?]|#n/a", re.IGNORECASE)
_FAILURE = re.compile(r"(error|failed|failure|timeout|exception)(\W*$|\s*[:(]| code)|\w+(Error|Exception)\b", re.I)
# A number with signs around it, such as "5%" or "(3)".
_DECORATED = re.compile(r"[\W_]*+\d[\W\d_]*+(e[-+]?\d+)?\W*+", re.IGNORECASE)
# A word in another code page: two undecoded bytes, or an Asian lead byte and its trail. One alone may be "€".
_UNDECODED_WORD = re.compile(f"[{UNDECODED}][@-~{UNDECODED}]")
# Thousands in groups, for each decimal mark. An undecoded byte between groups is a code page's no-break space.
_GROUPED = {
    ".": re.compile(rf"[-+]?[1-9]\d{{0,2}}([, '\u2019{UNDECODED}]\d{{3}})+(\.\d*)?"),
    ",": re.compile(rf"[-+]?[1-9]\d{{0,2}}([. '\u2019{UNDECODED}]\d{{3}})+(,\d*)?"),
}
# How NumPy, torch, TensorFlow, Spark, Scala, R and Julia print a number or a vector.
_TYPED_NUMBER = re.compile(r"\b(?:(?:np|numpy)\.\w+|tensor|array|Decimal)\('?([-+.\w]+)'?(?:, \w+=[^(),]*)*\)")
_TYPE = r"(?:[\w.]*(?:tensor|array|vector|seq|list)|c|float\d*)"
_TYPED_CALL = re.compile(rf"{_TYPE}\(([^\[\]()]*)\)", re.IGNORECASE)
_OPENING = re.compile(rf"(?:[\[\s]|{_TYPE}[(\[])*+", re.IGNORECASE)


def clean_cell(cell: str) -> str:
    """Remove the padding, quotes, type and typographic signs that a number may come with."""
    text = (cell if cell.isascii() else cell.translate(_PLAIN_SIGNS)).strip().removeprefix("=").strip("\"'").strip()
    return typed[1] if text.endswith(")") and (typed := _TYPED_NUMBER.fullmatch(text)) else text


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    text = clean_cell(cell)
    if _NUMBER.fullmatch(text) and text.count(",") + text.count(".") <= 1:
        return True
    return any(pattern.fullmatch(text) for pattern in _GROUPED.values())


def is_whole(cell: str) -> bool:
    return clean_cell(cell).lstrip("-+").isdecimal()


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the signs for a value that is not there."""
    return (text := clean_cell(cell)) in ("", "-", "?") or _NULL.fullmatch(text) is not None


def is_failure(cell: str) -> bool:
    """Whether a cell is what a program writes when it gets no embedding."""
    return _NULL.fullmatch(text := clean_cell(cell)) is not None or _FAILURE.match(text) is not None


def is_text(cell: str) -> bool:
    """Whether a cell is surely no value. A missing value, "5%" and "(3)" are values, to be refused and not dropped."""
    is_decorated = _DECORATED.fullmatch(clean_cell(cell)) and not _UNDECODED_WORD.search(cell)
    return not (is_number(cell) or is_missing(cell) or is_decorated or is_list(cell))


def has_letters(cell: str) -> bool:
    return any(map(str.isalpha, cell)) or _UNDECODED_WORD.search(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_list(cell)


def is_list(cell: str) -> bool:
    """Whether a cell holds a whole vector, as in "[0.1, 0.2]" or "tensor([0.1, 0.2])"."""
    if is_number(cell):
        return False
    text = _unwrapped(cell)
    inside = _inside(text)
    if "[" in inside:  # A matrix, or a sparse vector.
        return False
    *values, last = inside.split(None, _SAMPLE_VALUES) or [""]
    values += last.rsplit(None, 1)[-1:]
    if text.startswith("["):
        return bool(values) and all(is_number(value) or value == "..." or _NULL.fullmatch(value) for value in values)
    return len(values) > 1 and all(is_number(value) or value == "..." for value in values)


def is_bracketed(cell: str) -> bool:
    """Whether a cell is a list of several numbers in square brackets, which nothing but a vector looks like."""
    return "[" in cell and is_list(cell) and _unwrapped(cell).endswith("]") and len(list_values(cell)) > 1


def list_values(cell: str) -> list[str]:
    return _inside(_unwrapped(cell)).split()


def _unwrapped(cell: str) -> str:
    """Remove the type names and extra brackets around a printed vector and around its numbers."""
    text = clean_cell(cell)
    if "(" in text:
        text = _TYPED_NUMBER.sub(r"\1", text)
        if call := _TYPED_CALL.fullmatch(text):
            return f"[{call[1]}]"
    start = text.rfind("[")
    if start > 0 and _OPENING.fullmatch(text, 0, start + 1) and (stop := text.find("]", start)) > 0:
        return text[start : stop + 1]
    return text


def _inside(text: str) -> str:
    if text.startswith(("[", "(", "{")):
        text = text[1:]
    text = text.rstrip("])}")
    # Without a point, "1;2" is more likely two tags, and "0,5;1,5" has decimal commas.
    return text.replace(";", " ").replace("|", " ") if "." in text and "," not in text else text.replace(",", " ")


def vector_values(cell: str) -> list[str]:
    """Split a cell that must hold a vector into its numbers. The caller puts the cell's name before an error."""
    values = list_values(cell)
    if not values:
        raise ValueError("is empty")
    if "..." in values:
        raise ValueError("was printed with '...' in place of most values; save vector.tolist() instead")
    if not is_number(values[0]) and not is_list(cell):
        raise ValueError(f"is {cell[:QUOTED_CHARACTERS]!r}, not a vector")
    if cell.count("[") > cell.count("]"):
        raise ValueError("is cut short: its bracket is never closed")
    return values


def parse_number(cell: str, decimal: str) -> float | None:
    """Parse a cell, or return None if it is no number under this decimal mark."""
    text = clean_cell(cell)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    elif not _NUMBER.fullmatch(text) or text.count(decimal) > 1 or ",.".replace(decimal, "") in text:
        return None
    return float(text.replace(",", "."))


def parse_plain(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """Parse many cells at once, or return None unless each is a plain number within the range of float32."""
    # float() is quick, but it also takes "1_0", and a point where points group thousands.
    text = "\0".join(cells)
    if "_" not in text and (decimal == "." or "." not in text):
        with suppress(ValueError):
            numbers = np.array(text.replace(decimal, ".").split("\0"), np.float64)
            if (np.abs(numbers) <= FLOAT32_MAX).all():
                return numbers
    return None


def checked_number(cell: str, decimal: str) -> float:
    """Parse a cell that must hold a number. The caller puts the cell's name before an error."""
    number = parse_number(cell, decimal)
    if number is not None and abs(number) <= FLOAT32_MAX:
        return number
    if number is not None:
        raise ValueError(f"is {cell[:QUOTED_CHARACTERS]!r}, too large for float32")
    if not cell.strip():
        raise ValueError("is empty")
    if is_number(cell):
        raise ValueError(f"is {cell[:QUOTED_CHARACTERS]!r}, but the file's decimal mark is {decimal!r}")
    hint = "" if is_failure(cell) else f"; if it is a label, leave it out with {option('columns')}"
    if re.search(f"[{UNDECODED}]", cell):
        hint = f"; it does not decode, so set {option('encoding')}"
    raise ValueError(f"is {cell[:QUOTED_CHARACTERS]!r}, not a finite number{hint}")


def parse_vector(cell: str) -> np.ndarray:
    """Parse a cell that must hold a vector. The caller puts the cell's name before an error."""
    values = vector_values(cell)
    if (vector := parse_plain(values, ".")) is not None:
        return vector
    try:
        return np.array([checked_number(value, ".") for value in values])
    except ValueError as error:
        raise ValueError(f"has a value that {error}") from None
