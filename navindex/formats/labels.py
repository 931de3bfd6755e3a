"""Converts the column that identifies rows to the ids or the labels of an index."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from navindex.formats.lines import UNDECODED, find_encoding
from navindex.formats.reading import QUOTED_CHARACTERS, option

Identifiers = Sequence[Any] | np.ndarray

_WHOLE_NUMBER = re.compile(r"[-+]?[0-9]+(\.0+)?")
# "007" would not be printed as it was written. pandas writes the id 7 as "7.0", and float64 holds any of 15 digits.
_ID = re.compile(r"0|[1-9][0-9]{0,18}|(0|[1-9][0-9]{0,14})\.0+")
_UNDECODED = re.compile(f"[{UNDECODED}]")
_CONTROL_BYTE = re.compile(rb"[\x00-\x08]")
_DIGEST_BYTES = (16, 20, 32)  # A UUID or MD5, SHA-1 and SHA-256.


def ids_or_labels(column: Identifiers, encoding: str | None = None) -> np.ndarray | list[str]:
    """Return a column of whole numbers as int64 ids, and any other column as labels.

    If most values are whole numbers, all must be valid ids. Keeping them as labels would make `remove([5])` delete a
    row other than the one that searches print as 5.
    """
    labels = as_labels(column, encoding)
    filled = list(filter(None, labels))
    is_code = len(set(map(len, filled))) == 1 and any(re.match("0[0-9]", label) for label in filled)  # 007, 042, 100
    if is_code or 2 * sum(1 for label in filled if _WHOLE_NUMBER.fullmatch(label)) <= len(filled):
        return labels
    rows: dict[int, int] = {}
    for row, label in enumerate(labels):
        if not _ID.fullmatch(label) or (number := int(label.partition(".")[0])) >= 2**63:
            found = repr(label[:QUOTED_CHARACTERS]) if label else "empty"
            fault = f"the id in row {row} is {found}, but ids are whole numbers from 0 to 2**63 - 1"
        elif (first_row := rows.setdefault(number, row)) != row:
            fault = f"the id {number} is in rows {first_row} and {row}"
        else:
            continue
        raise ValueError(f"{fault}; if the column holds labels, pass it to --labels in place of --ids")
    return np.array(list(rows), np.int64)


def as_labels(column: Identifiers, encoding: str | None = None) -> list[str]:
    """Return each value as text. Bytes are decoded with `encoding`, or written in hexadecimal if they are no text."""
    values = column.tolist() if isinstance(column, np.ndarray) else column
    decode = find_encoding(encoding).codec_info.decode
    labels = [decode(value, "surrogateescape")[0] if isinstance(value, bytes) else _text(value) for value in values]
    undecoded = next((row for row, label in enumerate(labels) if _UNDECODED.search(label)), None)
    raw = [value for value in values if isinstance(value, bytes)]
    sizes = set(map(len, raw))
    is_digest = undecoded is not None and len(sizes) == 1 and sizes.issubset(_DIGEST_BYTES)
    if is_digest or any(map(_CONTROL_BYTE.search, raw)):
        return [value.hex() if isinstance(value, bytes) else _text(value) for value in values]
    if undecoded is not None:
        shown = _UNDECODED.sub("?", labels[undecoded][:QUOTED_CHARACTERS])
        raise ValueError(
            f"the label in row {undecoded} ({shown!r}) is not {encoding or 'UTF-8'}; "
            f"name the file's encoding, such as cp1252, with {option('encoding')}"
        )
    return labels


def _text(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:  # A larger one may have been rounded.
        return str(int(value))
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else str(value)
