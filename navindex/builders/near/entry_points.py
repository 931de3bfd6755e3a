"""Chooses the nodes at which searches start."""

import math

import numpy as np

from navindex.builders import config
from navindex.codes.int8 import STEP, Int8Codes


def entry_points(codes: Int8Codes, first_row: np.ndarray) -> np.ndarray:
    """Cut the node order into about √n / 2 ranges, and take the most central of a sample from each.

    Close nodes lie together in that order, so each range is a region of the space. Node i has code `first_row[i]`.
    """
    count = min(math.ceil(math.sqrt(len(first_row)) / 2), config.MAX_ENTRY_POINTS)
    sample = np.linspace(0, len(first_row) - 1, count * config.CHOICES_PER_ENTRY_POINT)
    nodes = sample.astype(np.int32).reshape(count, -1)
    rows = first_row[nodes]
    entries = []
    for choices, choice_rows in zip(nodes, rows, strict=True):
        vectors = (codes.values[choice_rows] - 128.0) * codes.stats[choice_rows, STEP, None]
        entries.append(choices[np.square(vectors - vectors.mean(axis=0)).sum(axis=1).argmin()])
    return np.unique(entries)
