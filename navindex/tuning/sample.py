"""Queries with their true neighbours, on which the search is fitted.

Unless the user gives queries, stored rows stand in for them. Such a row would simply find itself, so it is *held out*:
neither its walk nor its true neighbours may include it. Its near copies are held out with it: on data with many near
copies, the calibration would otherwise take all queries for easy ones (a recall of 0.79 in place of 0.998). Under inner
product some rows are centred or negated, for data whose queries come from another model. On rows of unequal norms the
recall falls from 0.996 to 0.992 without the first, and to 0.986 without the second.
"""

from typing import NamedTuple

import numpy as np

from navindex.checks import MAX_NORM
from navindex.codes.int8 import Int8Codes
from navindex.graph.nodes import NodeGraph
from navindex.search.config import CALIBRATED_K
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan
from navindex.search.walk.state import NONE_HELD_OUT
from navindex.spaces.embedding import IP, L2, row_norms
from navindex.storage.table import Columns
from navindex.tuning.config import (
    EQUAL_NORM_SPREAD,
    MAX_NEAR_COPIES,
    NEAR_COPY_GAP,
    NEAR_COPY_PILOT_FACTOR,
    NEAR_COPY_PILOT_ROWS,
)

ANY_ROW, NEWEST_ROW, CENTRED_ROW, NEGATED_ROW = range(4)  # The kinds of query that are made from stored rows.


class Sample(NamedTuple):
    """Each array has a row for each query."""

    queries: np.ndarray
    kinds: np.ndarray  # ANY_ROW, NEWEST_ROW and so on. The miss rate is checked for each kind too.
    held_out: np.ndarray  # Nodes, padded with -1; NONE_HELD_OUT for queries that were given.
    distances: np.ndarray  # float32, to up to 100 true neighbours. Similarities are negated, so that lower is better.
    neighbours: np.ndarray  # Their nodes.

    @property
    def is_of_rows(self) -> bool:
        return self.held_out.size > 0

    def first(self, count: int) -> "Sample":
        return Sample(*(column[:count] for column in self))


def scan_of_nodes(columns: Columns, codes: Int8Codes, graph: NodeGraph) -> Scan:
    """A scan of one row for each node of the graph, which reports nodes in place of ids."""
    nodes = np.zeros(len(graph.next_copy), np.int64)
    nodes[graph.first_row] = np.arange(len(graph.first_row))
    return Scan(columns._replace(ids=nodes), codes, np.sort(graph.first_row))


def norms_matter(columns: Columns, rows: np.ndarray) -> bool:
    """Whether a row can win by being long: under inner product, with unequal norms."""
    norms = columns.norms[rows]
    return columns.metric == IP and bool(norms.std() > EQUAL_NORM_SPREAD * norms.mean())


def sample_of_queries(nodes: Scan, queries: np.ndarray, threads: int, k: int = CALIBRATED_K[-1]) -> Sample:
    return _find_neighbours(nodes, queries, np.zeros(len(queries), np.intp), NONE_HELD_OUT, k, threads)


def sample_of_rows(nodes: Scan, rows: np.ndarray, kinds: np.ndarray, threads: int, k: int = CALIBRATED_K[-1]) -> Sample:
    queries = nodes.columns.vectors(rows)
    held_out = _find_near_copies(nodes, queries, threads)
    queries[kinds == CENTRED_ROW] -= nodes.codes.centre
    # A centred row can be twice as long as a query may be. Under inner product a query's length changes no ranking.
    queries[(kinds == CENTRED_ROW) & (row_norms(queries) > MAX_NORM / 2)] /= 4
    queries[kinds == NEGATED_ROW] *= -1
    return _find_neighbours(nodes, queries, kinds, held_out, k, threads)


def draw_rows(nodes: Scan, count: int, first_new: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their kinds, in random order.

    Rows from `first_new` on are drawn more often, because queries tend to resemble the newest data.

    Under inner product, rows with a common direction all have the same few best matches, so some are centred. Where
    norms matter, queries tend to come from another model and may point anywhere, so some are negated.
    """
    choices = {ANY_ROW: nodes.rows, NEWEST_ROW: nodes.rows[nodes.rows >= first_new]}
    if nodes.columns.metric == IP:
        choices[CENTRED_ROW] = nodes.rows
    if norms_matter(nodes.columns, nodes.rows):
        choices[NEGATED_ROW] = nodes.rows
    size = count // max(len(choices), 3)
    sizes = {kind: size for kind in choices} | {ANY_ROW: count - size * (len(choices) - 1)}
    drawn = [random.choice(rows, min(sizes[kind], len(rows)), replace=False) for kind, rows in choices.items()]
    order = random.permutation(sum(map(len, drawn)))
    return np.concatenate(drawn)[order], np.repeat(list(choices), list(map(len, drawn)))[order]


def _find_near_copies(nodes: Scan, vectors: np.ndarray, threads: int) -> np.ndarray:
    """For each stored vector, its own node and those of its near copies: at most a tenth of all nodes."""
    k = min(MAX_NEAR_COPIES, len(nodes.rows) // 10) + 1
    if len(vectors) > 2 * NEAR_COPY_PILOT_ROWS:
        largest_group = _nodes_before_gap(nodes, vectors[:NEAR_COPY_PILOT_ROWS], k, threads).shape[1]
        k = min(k, NEAR_COPY_PILOT_FACTOR * largest_group + 1)
    return _nodes_before_gap(nodes, vectors, k, threads)


def _nodes_before_gap(nodes: Scan, vectors: np.ndarray, k: int, threads: int) -> np.ndarray:
    """Of each vector's k nearest nodes, those before the last wide gap in their distances, padded with -1."""
    by_distance = nodes._replace(columns=nodes.columns._replace(metric=L2))
    squares, found = ScanPlan(by_distance, k).search(vectors, threads)
    is_gap = squares[:, 1:] / NEAR_COPY_GAP > squares[:, :-1]
    sizes = (is_gap * np.arange(1, k)).max(axis=1, initial=1)
    return np.ascontiguousarray(np.where(np.arange(k) < sizes[:, None], found, -1)[:, : sizes.max()], np.int32)


def _find_neighbours(
    nodes: Scan, queries: np.ndarray, kinds: np.ndarray, held_out: np.ndarray, k: int, threads: int
) -> Sample:
    """The sample, with each query's k best nodes among those that are not held out for it."""
    extra = held_out.shape[1]
    k = min(k, len(nodes.rows) - extra)
    values, found = ScanPlan(nodes, k + extra).search(queries, threads)
    if extra:
        offsets = np.arange(len(queries))[:, None] * (len(nodes.rows) + 1)  # So that one `isin` serves all queries.
        is_held_out = np.isin(found + offsets, (held_out + offsets)[held_out >= 0], kind="sort")
        others = np.argsort(is_held_out, axis=1, kind="stable")[:, :k]
        values = np.take_along_axis(values, others, 1)
        found = np.take_along_axis(found, others, 1)
    return Sample(queries, kinds, held_out, values if nodes.columns.metric == L2 else -values, found)
