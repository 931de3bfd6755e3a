"""Queries with their true neighbours, on which the search is fitted. Unless some are given, stored rows stand in."""

from typing import NamedTuple

import numpy as np

from navindex.checks import MAX_NORM
from navindex.graph.nodes import NodeGraph
from navindex.search.context import CALIBRATED_K
from navindex.search.scan import Scan
from navindex.search.scan_plan import ScanPlan
from navindex.search.walk_plan import NONE_HIDDEN
from navindex.spaces.embedding import IP, L2, row_norms
from navindex.storage.table import Columns

ANY_ROW, NEWEST_ROW, CENTRED_ROW, OPPOSITE_ROW = range(4)  # The kinds of stored row that stand in for queries.
_EQUAL_NORMS = 0.01  # With less spread than this, inner product ranks as distance does.
_LARGEST_GROUP = 300  # Of near copies. A larger one overflows a beam, and its queries are scanned.
_GROUP_PILOTS = 128  # A deep scan is slow, so these rows show how large groups get.
_GROUP_ROOM = 4  # Larger groups than so many times theirs hold too few of the rows to sway a calibration.
_GROUP_GAP = 1.7  # A tight group ends where the squared distances from its row jump so many times.


class Sample(NamedTuple):
    queries: np.ndarray
    kinds: np.ndarray  # Recall must hold for each kind.
    hidden: np.ndarray  # A stored row is too easy a query unless it and its near copies are left out; -1 pads.
    losses: np.ndarray  # float32 (queries, up to 100): distances, or negated similarities
    nodes: np.ndarray

    def first(self, count: int) -> "Sample":
        return Sample(*(column[:count] for column in self))


def node_scan(scan: Scan, graph: NodeGraph) -> Scan:
    """A scan of one row for each node, that reports nodes in place of ids."""
    nodes = np.zeros(len(graph.next_copy), np.int64)
    nodes[graph.first_row] = np.arange(len(graph.first_row))
    return Scan(scan.columns._replace(ids=nodes), scan.codes, np.sort(graph.first_row))


def length_counts(columns: Columns, rows: np.ndarray) -> bool:
    """Whether a row can win by being long."""
    norms = columns.norms[rows]
    return columns.metric == IP and bool(norms.std() > _EQUAL_NORMS * norms.mean())


def sample_of_queries(nodes: Scan, queries: np.ndarray, threads: int, k: int = CALIBRATED_K[-1]) -> Sample:
    return _answered(nodes, queries, np.zeros(len(queries), np.intp), NONE_HIDDEN, k, threads)


def sample_of_rows(nodes: Scan, rows: np.ndarray, kinds: np.ndarray, threads: int, k: int = CALIBRATED_K[-1]) -> Sample:
    queries = nodes.columns.vectors(rows)
    hidden = _tight_groups(nodes, queries, threads)
    queries[kinds == CENTRED_ROW] -= nodes.codes.centre
    # A centred row can be twice as long as a query may be. Under inner product a query's length changes no ranking.
    queries[(kinds == CENTRED_ROW) & (row_norms(queries) > MAX_NORM / 2)] /= 4
    queries[kinds == OPPOSITE_ROW] *= -1
    return _answered(nodes, queries, kinds, hidden, k, threads)


def draw_rows(nodes: Scan, count: int, newest: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their kinds, in random order. Those from row `newest` on are drawn more, since queries drift with them.

    Under inner product, rows with a common direction all have the same few best matches, so some are centred. Where
    length counts, queries come from another model and may point anywhere, so some are reversed.
    """
    pools = {ANY_ROW: nodes.rows, NEWEST_ROW: nodes.rows[nodes.rows >= newest]}
    if nodes.columns.metric == IP:
        pools[CENTRED_ROW] = nodes.rows
    if length_counts(nodes.columns, nodes.rows):
        pools[OPPOSITE_ROW] = nodes.rows
    size = count // max(len(pools), 3)
    sizes = {kind: size for kind in pools} | {ANY_ROW: count - size * (len(pools) - 1)}
    drawn = [random.choice(pool, min(sizes[kind], len(pool)), replace=False) for kind, pool in pools.items()]
    order = random.permutation(sum(map(len, drawn)))
    return np.concatenate(drawn)[order], np.repeat(list(pools), list(map(len, drawn)))[order]


def _tight_groups(nodes: Scan, rows: np.ndarray, threads: int) -> np.ndarray:
    """For each row, the nodes before the last wide gap in its distances. They are at most a tenth of all."""
    depth = min(_LARGEST_GROUP, len(nodes.rows) // 10) + 1
    if len(rows) > 2 * _GROUP_PILOTS:
        depth = min(depth, _GROUP_ROOM * _groups_within(nodes, rows[:_GROUP_PILOTS], depth, threads).shape[1] + 1)
    return _groups_within(nodes, rows, depth, threads)


def _groups_within(nodes: Scan, rows: np.ndarray, depth: int, threads: int) -> np.ndarray:
    by_distance = nodes._replace(columns=nodes.columns._replace(metric=L2))
    squares, found = ScanPlan(by_distance, depth).search(rows, threads)
    is_gap = squares[:, 1:] / _GROUP_GAP > squares[:, :-1]
    sizes = (is_gap * np.arange(1, depth)).max(axis=1, initial=1)
    return np.ascontiguousarray(np.where(np.arange(depth) < sizes[:, None], found, -1)[:, : sizes.max()], np.int32)


def _answered(nodes: Scan, queries: np.ndarray, kinds: np.ndarray, hidden: np.ndarray, k: int, threads: int) -> Sample:
    spare = hidden.shape[1]
    k = min(k, len(nodes.rows) - spare)
    values, found = ScanPlan(nodes, k + spare).search(queries, threads)
    if spare:
        offsets = np.arange(len(queries))[:, None] * (len(nodes.rows) + 1)
        is_hidden = np.isin(found + offsets, (hidden + offsets)[hidden >= 0], kind="sort")
        others = np.argsort(is_hidden, axis=1, kind="stable")[:, :k]
        values = np.take_along_axis(values, others, 1)
        found = np.take_along_axis(found, others, 1)
    return Sample(queries, kinds, hidden, values if nodes.columns.metric == L2 else -values, found)
