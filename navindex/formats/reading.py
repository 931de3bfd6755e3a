"""What every reader is asked, and what it answers."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Columns = str | Sequence[int | str]

SHOWN = 40  # Characters of a cell that a message quotes.
_ITEMS_LISTED = 8  # A message stays one line.


class Options(NamedTuple):
    """The keywords of `read_vectors`, and the column or array that identifies each vector."""

    key: str | None = None
    columns: Columns | None = None
    header: bool | None = None
    decimal: str | None = None
    ids: str | None = None


class Reading(NamedTuple):
    """A file's vectors, with an account of how they were found."""

    vectors: np.ndarray
    origin: str  # Such as "column 'embedding' of Parquet".
    left_out: Sequence[str] = ()  # Such as "column 'text'".
    ids: Sequence[Any] | np.ndarray | None = None  # As the file holds them.
    names: Sequence[str] = ()  # Of the columns that were read, in the vector's order. Empty if they have none.


def note(message: str) -> None:
    """Warn of a choice that the file made likely but not certain. The warning points at the caller of this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def listed(items: Sequence[Any]) -> str:
    """The first few of `items`, for a message."""
    return ", ".join(map(repr, items[:_ITEMS_LISTED])) + (", ..." if len(items) > _ITEMS_LISTED else "")


def counted(noun: str, items: Sequence[Any]) -> str:
    """Such as "line 3", "lines 3, 5" or "200 lines (3, 5, ..., 870)"."""
    if len(items) > _ITEMS_LISTED:
        return f"{len(items):,} {noun}s ({items[0]!r}, {items[1]!r}, ..., {items[-1]!r})"
    return f"{noun}{'s' * (len(items) > 1)} {listed(items)}"
