"""Where searches start."""

import math

import numpy as np

from navindex.codes.int8 import STEP, Int8Codes

_MOST_ENTRIES = 256  # Every query scores them all, which at this number costs about a tenth of a search.
_ENTRY_CHOICES = 32  # Enough for the most central of them to be near its stretch's centre.


def entry_points(codes: Int8Codes, first_row: np.ndarray) -> np.ndarray:
    """Where searches may start: from each stretch of the node order, the node nearest to the centre of a few."""
    count = min(math.ceil(math.sqrt(len(first_row)) / 2), _MOST_ENTRIES)
    nodes = np.linspace(0, len(first_row) - 1, count * _ENTRY_CHOICES).astype(np.int32).reshape(count, -1)
    rows = first_row[nodes]
    entries = []
    for choices, choice_rows in zip(nodes, rows, strict=True):
        vectors = (codes.values[choice_rows] - 128.0) * codes.stats[choice_rows, STEP, None]
        entries.append(choices[np.square(vectors - vectors.mean(axis=0)).sum(axis=1).argmin()])
    return np.unique(entries)
