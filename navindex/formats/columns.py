"""Which columns of a table make the vector."""

import re
from collections.abc import Sequence

Columns = str | Sequence[int | str]

_LABEL = re.compile(r"unnamed: \d+|__index_level_\d+__|(.*[_ ])?id|idx|index|key|row|label|class|target", re.IGNORECASE)
_NAMES_LISTED = 8  # A message stays one line.
_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?")


def names_a_label(name: str) -> bool:
    """Whether a column of this name identifies or classifies its row, even if it holds numbers."""
    return _LABEL.fullmatch(name.strip()) is not None


def pick_columns(columns: Columns, names: Sequence[str]) -> list[int]:
    """The positions that `columns` asks for. A whole number is a position, even where a column has it as its name."""
    if isinstance(columns, str):
        columns = [columns] if columns in names else [part.strip() for part in columns.split(",")]
    positions = range(len(names))
    picked: list[int] = []
    for column in map(str, columns):
        if bounds := _SLICE.fullmatch(column):
            start, stop = (None if bound is None else int(bound) for bound in bounds.groups())
            if max(abs(start or 0), abs(stop or 0)) > len(names):
                raise ValueError(f"columns {column} were asked for, but there are only {len(names)}")
            picked += positions[start:stop]
        elif re.fullmatch(r"-?\d+", column):
            if not -len(names) <= int(column) < len(names):
                raise ValueError(f"column {column} was asked for, but they run from 0 to {len(names) - 1}")
            picked.append(positions[int(column)])
        elif column and column in names:
            picked.append(names.index(column))
        else:
            known = f"the columns are {listed(names)}" if any(names) else "the columns have no names"
            raise ValueError(f"there is no column {column!r}; {known}")
    if not picked:
        raise ValueError("the columns option picks no column")
    return picked


def listed(names: Sequence[str]) -> str:
    """The first few of `names`, for a message."""
    return ", ".join(map(repr, names[:_NAMES_LISTED])) + (", ..." if len(names) > _NAMES_LISTED else "")
