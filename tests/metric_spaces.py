"""Small metric spaces as (data, metric, naive float64 distances)."""

import functools
import itertools

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

WORDS = "cat cart card care core cure pure pore more mode node nod no not note vote a at cat graph grape gripe".split()  # noqa: SIM905


@functools.cache
def edit_distance(a, b):
    if not a or not b:
        return len(a) + len(b)
    return min(edit_distance(a[1:], b) + 1, edit_distance(a, b[1:]) + 1, edit_distance(a[1:], b[1:]) + (a[0] != b[0]))


def vectors(rows):
    rows = np.asarray(rows, np.float32)
    return rows, "l2", cdist(rows.astype(np.float64), rows.astype(np.float64))


def grid_with_duplicates():
    return vectors(np.random.default_rng(0).integers(0, 4, (50, 3)))


def road_network(n=40):
    random = np.random.default_rng(1)
    weights = random.integers(1, 6, (n, n)) * (random.random((n, n)) < 0.06) + 3 * np.eye(n, k=1)
    distances = shortest_path(weights, directed=False)
    return distances, "precomputed", distances


def words():
    return WORDS, edit_distance, np.array([[edit_distance(a, b) for b in WORDS] for a in WORDS], float)


SPACES = [grid_with_duplicates, road_network, words]


def least_degree(distances, source, alpha):
    """By trying every set of edges, smallest first."""
    covers = (alpha * distances < distances[source])[:, distances[source] > 0]
    for size in range(len(distances)):
        if any(covers[list(ends)].any(axis=0).all() for ends in itertools.combinations(range(len(distances)), size)):
            return size
