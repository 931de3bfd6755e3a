"""A column that identifies rows, as ids if it can be and as labels if not."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from navindex.formats.reading import counted, note

# "007" would not come back as it was written. "7.0" is how pandas writes an id, and float64 holds any of 15 digits.
_INTEGER = re.compile(r"0|[1-9][0-9]{0,18}|(0|[1-9][0-9]{0,14})\.0")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_BINARY = re.compile(r"[\x00-\x08\ud800-\udfff]")


def ids_or_labels(column: Sequence[Any] | np.ndarray) -> np.ndarray | list[str]:
    """Distinct non-negative integers as an int64 array, and anything else as text."""
    values = column.tolist() if isinstance(column, np.ndarray) else column
    labels = list(map(_text, values))
    if any(isinstance(value, bytes) and _BINARY.search(label) for value, label in zip(values, labels, strict=True)):
        note("the ids are bytes that are not text, so they are kept in hexadecimal")
        return [value.hex() if isinstance(value, bytes) else _text(value) for value in values]
    if all(map(_INTEGER.fullmatch, labels)):
        numbers = [int(label.removesuffix(".0")) for label in labels]
        if max(numbers, default=0) < 2**63 and len(set(numbers)) == len(numbers):
            return np.array(numbers, np.int64)
    if empty := [row for row, label in enumerate(labels) if not label]:
        note(f"the label of {counted('row', empty)} is empty")
    if undecoded := [row for row, label in enumerate(labels) if _SURROGATE.search(label)]:
        note(f"the label of {counted('row', undecoded)} is not UTF-8, so it is read as Windows-1252")
        for row in undecoded:
            labels[row] = _as_windows_text(labels[row])
    return labels


def _text(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else str(value)


def _as_windows_text(label: str) -> str:
    try:
        return label.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    except UnicodeEncodeError:  # Half of a pair, which JSON can spell.
        return _SURROGATE.sub("\ufffd", label)
