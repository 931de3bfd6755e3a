"""The options that every reader takes, the result that it returns, and the wording that their errors share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Columns = str | Sequence[int | str]

QUOTED_CHARACTERS = 40  # A message quotes no more of a cell than this.
_MAX_LISTED = 8  # A message lists no more items than this, so that it stays one line.
UNKNOWN_FORMAT = (
    "not a format that navindex reads. It reads CSV, TSV, JSON, JSON Lines, GloVe, word2vec, Parquet, HDF5, npy, npz, "
    "safetensors and flat FAISS indexes, and by their suffix fvecs, bvecs, ivecs, fbin, u8bin and i8bin"
)


class Options(NamedTuple):
    """The keywords of `read_vectors`, and the column or array that holds each vector's id."""

    key: str | None = None
    columns: Columns | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    ids: str | None = None


class Reading(NamedTuple):
    """A file's vectors, and where in the file they were found."""

    vectors: np.ndarray
    origin: str  # Such as "column 'embedding' of Parquet".
    left_out: Sequence[str] = ()  # Such as "column 'text'".
    ids: Sequence[Any] | np.ndarray | None = None  # As the file holds them.
    names: Sequence[str] = ()  # Of the columns that were read, in the vector's order. Empty if they have none.


def option(name: str) -> str:
    """Name an option in a message that users of `read_vectors` and of the command both see."""
    return f"the {name} option (--{name})"


CHOOSE_COLUMNS = f"choose the vector's columns with {option('columns')}"


def listed(items: Sequence[Any]) -> str:
    """List the first few of `items`, for a message."""
    return ", ".join(map(repr, items[:_MAX_LISTED])) + (", ..." if len(items) > _MAX_LISTED else "")


def counted(noun: str, items: Sequence[Any]) -> str:
    """List `items` after their noun, as in "line 3", "lines 3, 5" or "200 lines (3, 5, ..., 870)"."""
    if len(items) > _MAX_LISTED:
        return f"{len(items):,} {noun}s ({items[0]!r}, {items[1]!r}, ..., {items[-1]!r})"
    return f"{noun}{'s' * (len(items) > 1)} {listed(items)}"
