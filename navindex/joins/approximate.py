"""Approximate neighbours of every row, from int8 codes.

Each row keeps a pool of the best rows seen. One kernel improves the pools: it multiplies a block of up to 64 rows by
some candidates, and offers each pair to both of its rows. The blocks come from k-means cells, or from the local joins
of NN-descent, in which the neighbours of a row meet each other.

A pair has one key, whichever thread finds it and from which side. So the pools do not depend on the order of the work.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from navindex.builders.geometry import Geometry, exact_distance
from navindex.builders.near.cells import Cells, partition
from navindex.codes.int8 import ERROR, NORM, SQUARE, STEP, encode_int8
from navindex.codes.query_codes import (
    CUTOFF,
    FLOAT32_ERROR,
    TRUSTED_ERRORS,
    QueryCodes,
    copy_into_lane,
    multiply_tile,
    pack,
    tile_products,
)
from navindex.joins import config
from navindex.kernels.arrays import (
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int32Array,
    Int32Matrix,
    Int64Array,
    Int64Matrix,
)
from navindex.kernels.atomic import lock, unlock
from navindex.kernels.bits import first_lanes, lowest_bit
from navindex.kernels.compiler.jit import inline, kernel
from navindex.kernels.pool import EMPTY, TAG_MASK, as_cutoff, clamped, insert, key_value, make_key, pool_size
from navindex.kernels.tile import BLOCK, TILE_ROWS
from navindex.kernels.vector import (
    F32x16,
    F64x8,
    I64x8,
    less,
    load,
    maximum,
    multiply_add,
    peek,
    prefetch,
    reinterpret,
    splat,
)
from navindex.runtime.memory import aligned_zeros
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.search.hits import Hits, clear_hits, offer
from navindex.search.scores import ORTHOGONAL, score_row
from navindex.spaces.embedding import COSINE, IP
from navindex.spaces.points import Points, prefetch_row
from navindex.storage.table import Columns


class Neighbors(NamedTuple):
    """The `Hits` of several rows, one in each row of the two matrices."""

    scores: Float64Matrix
    rows: Int64Matrix

    @classmethod
    def empty(cls, count: int, k: int) -> "Neighbors":
        return cls(np.empty((count, k)), np.empty((count, k), np.int64))

    @property
    def kth_scores(self) -> np.ndarray:
        return self.scores[:, 0]


class _Pools(NamedTuple):
    """The nodes are the rows in the order of the first cells. A key holds a score times `codes.unit` squared."""

    geometry: Geometry
    keys: Int64Matrix
    cutoffs: Float32Array  # A pair with a higher estimate is of no use to this node.
    floors: Float32Array  # The least cutoff. The codes cannot rank pairs below it, so those get exact distances.
    squares: Float64Array  # Squared norms under inner product, else 0. Score = squared distance - those of both nodes.
    locks: Int64Array

    @classmethod
    def empty(cls, geometry: Geometry, columns: Columns, size: int) -> "_Pools":
        count = len(geometry.nodes)
        codes = geometry.codes
        squares = np.square(columns.norms[geometry.points.row_of]) * (columns.metric == IP)
        errors = 4 * codes.stats[:, ERROR] * codes.stats[:, NORM]  # Of the distance to a near row.
        with np.errstate(over="ignore"):
            floors = ((TRUSTED_ERRORS * errors - 2 * squares) * codes.unit**2).astype(np.float32)
        keys = aligned_zeros((count, size), np.int64)
        keys[:] = EMPTY
        return cls(geometry, keys, np.full(count, np.inf, np.float32), floors, squares, np.zeros(count, np.int64))


class ApproximateSearch:
    """The pools of one set of distinct rows. The constructor clusters the rows, as `cluster` does."""

    _cells: Cells

    def __init__(self, columns: Columns, k: int, most_cells: int, threads: int, progress: bool | None) -> None:
        self._columns = columns
        self._k = k
        self._threads = threads
        self._progress = progress
        self._random = np.random.default_rng(0)
        points = Points.of(columns.rows)
        self._geometry = Geometry.of(points, encode_int8(points, threads), 1.0)
        self._scratch = PerThread(partial(QueryCodes.empty, len(self._geometry.codes.centre)))
        self.cluster(most_cells)
        order, starts, nearest = self._cells
        self._geometry = self._geometry.reordered(order)
        self._cells = Cells(self._geometry.nodes, starts, nearest[order])
        self._node_of = np.argsort(order).astype(np.int32)
        self._pools = _Pools.empty(self._geometry, columns, pool_size(k + config.SPARE_NEIGHBORS))
        self._fill_pools()

    def cluster(self, most_cells: int) -> None:
        """Make new cells, and find each row's `most_cells` nearest. They miss other pairs than the last cells did."""
        points, codes, _ = self._geometry
        self._cells = partition(points, codes, self._random, self._threads, most_cells, config.TRAINING_ROWS_PER_CELL)
        self._joined_cells = 0

    def join_cells(self, cells: int) -> None:
        """Join each row with the rows of its nearest cells, up to this many."""
        order = self._cells.order
        blocks = self._cells.blocks(slice(self._joined_cells, cells), 0)
        self._joined_cells = cells
        self._run(lambda block: self._join(order[block[0]], order[block[1]]), blocks)

    def join_neighbors(self) -> None:
        """Run a local join for every row."""
        pools = self._pools
        members = np.empty((len(pools.keys), config.LOCAL_JOIN_ROWS), np.int32)
        counts = np.empty(len(members), np.int32)
        _list_members(pools.keys, members, counts)
        self._run(lambda part: _join_each(pools, members[part], counts[part], self._scratch.value), _parts(len(counts)))

    def best_of_all(self) -> Neighbors:
        """Each row's k best, with exact scores."""
        return self._best(self._geometry.nodes, self._geometry.points.row_of)

    def best_of(self, rows: np.ndarray) -> Neighbors:
        return self._best(self._node_of[rows], np.arange(len(rows), dtype=np.int32))

    def _best(self, nodes: np.ndarray, places: np.ndarray) -> Neighbors:
        found = Neighbors.empty(len(nodes), self._k)

        def rescore(part: slice) -> None:
            _rescore(self._pools, self._columns, nodes[part], places[part], found)

        thread_map(rescore, _parts(len(nodes)), self._threads)
        return found

    def _fill_pools(self) -> None:
        """Start each pool from the nodes next to it in the order. They are near, so few pairs enter it later."""
        nodes = self._geometry.nodes
        width = max(self._pools.keys.shape[1], BLOCK)
        blocks = spans(len(nodes), BLOCK)
        self._run(
            lambda span: self._join(nodes[slice(*span)], nodes[min(span[0], len(nodes) - width) :][:width]), blocks
        )
        if self._columns.metric == IP:  # The longest rows score well with many others, wherever those lie.
            count = math.ceil(config.LONGEST_ROWS_PER_SQRT_N * math.sqrt(len(nodes)))
            longest = np.argsort(-self._pools.squares)[:count].astype(np.int32)
            self._run(lambda span: self._join(nodes[slice(*span)], longest), blocks)

    def _join(self, nodes: np.ndarray, candidates: np.ndarray) -> None:
        _join(self._pools, nodes, candidates, False, self._scratch.value)

    def _run(self, work: Callable[[Any], object], tasks: list) -> None:
        with progress_bar("finding neighbours", len(tasks), self._progress) as advance:
            thread_map(work, tasks, self._threads, lambda task: advance(1))


def _parts(count: int) -> list[slice]:
    return [slice(*span) for span in spans(count, config.ROWS_PER_TASK)]


@kernel
def _list_members(keys: Int64Matrix, members: Int32Matrix, counts: Int32Array) -> None:
    """List each node's neighbours, and then as many as fit of the other nodes that have it as a neighbour."""
    degree = min(keys.shape[1], config.LOCAL_JOIN_NEIGHBORS)
    for node in range(len(keys)):
        counts[node] = degree
        for rank in range(degree):
            members[node, rank] = keys[node, rank] & TAG_MASK
    for node in range(len(keys)):
        for key in keys[node, :degree]:
            neighbor = key & TAG_MASK
            is_listed = (key ^ neighbor | node) <= keys[neighbor, degree - 1]
            if not is_listed and counts[neighbor] < members.shape[1]:
                members[neighbor, counts[neighbor]] = node
                counts[neighbor] += 1


@kernel
def _join_each(pools: _Pools, members: Int32Matrix, counts: Int32Array, query_codes: QueryCodes) -> None:
    codes = pools.geometry.codes
    for place in range(len(members)):
        following = min(place + 1, len(members) - 1)
        for node in members[following, : counts[following]]:
            prefetch(codes.stats, 4 * node)
            prefetch_row(pools.keys, node)
        nodes = members[place, : counts[place]]
        _join(pools, nodes, nodes, True, query_codes)


@inline
def _square_term(pools: _Pools, node: int) -> float:
    """The node's part of an estimate, lowered by what float32 may add to it."""
    square = peek(pools.geometry.codes.stats, 4 * node + SQUARE)
    unit = pools.geometry.codes.unit
    return (square - peek(pools.squares, node) - FLOAT32_ERROR * (square + peek(pools.squares, node))) * unit * unit


@kernel
def _join(pools: _Pools, nodes: Int32Array, candidates: Int32Array, is_same: bool, query_codes: QueryCodes) -> None:
    """Offer each pair of a node and a candidate to both. If the two lists are the same, each pair is taken once."""
    codes = pools.geometry.codes
    lanes = query_codes.lanes
    products = query_codes.products
    biases = query_codes.biases
    for lane in range(len(nodes)):
        copy_into_lane(codes, nodes[lane], query_codes, lane)
        lanes[STEP, lane] = -2 * query_codes.stats[STEP, lane] * codes.unit
        lanes[SQUARE, lane] = _square_term(pools, nodes[lane])
        lanes[CUTOFF, lane] = pools.cutoffs[nodes[lane]]
    pack(query_codes, len(nodes))
    last = len(candidates) - 1
    for first in range(0, len(candidates), TILE_ROWS):
        if is_same:
            query_codes.packed_lanes[0] = min(first + TILE_ROWS, len(nodes))
        ahead = multiply_tile(codes, candidates, first, query_codes)
        for line in range(min(TILE_ROWS, len(candidates) - first)):
            upcoming = peek(candidates, min(ahead + line, last))
            prefetch(codes.stats, 4 * upcoming)
            prefetch(pools.cutoffs, upcoming)
            prefetch(pools.squares, upcoming)
            other = peek(candidates, first + line)
            square = splat(F32x16, _square_term(pools, other))
            step = splat(F32x16, peek(codes.stats, 4 * other + STEP) * codes.unit)
            cutoff = splat(F32x16, peek(pools.cutoffs, other))
            count = first + line if is_same else len(nodes)
            ruled_out = 0
            for lane in range(0, count, 16):
                value = square + load(F32x16, lanes, SQUARE * BLOCK + lane)
                value = multiply_add(tile_products(products, biases, lanes, line, lane), step, value)
                ruled_out |= less(maximum(cutoff, load(F32x16, lanes, CUTOFF * BLOCK + lane)), value) << lane
            passed = ~ruled_out & first_lanes(count)
            while passed:
                lane = lowest_bit(passed)
                passed &= passed - 1
                _offer_pair(pools, nodes[lane], other, products[line, lane] - biases[lane])
                lanes[CUTOFF, lane] = pools.cutoffs[nodes[lane]]


@inline
def _offer_pair(pools: _Pools, node: int, other: int, product: int) -> None:
    """Offer two nodes to each other. The arithmetic is symmetric to the last bit, so the pair has one key."""
    codes = pools.geometry.codes
    stats = codes.stats
    squares = stats[node, SQUARE] + stats[other, SQUARE]
    distance = squares - 2 * (stats[node, STEP] * stats[other, STEP]) * np.int32(product)
    error = 2 * (stats[node, ERROR] * stats[other, NORM] + stats[node, NORM] * stats[other, ERROR])
    if distance < TRUSTED_ERRORS * error:
        distance = exact_distance(pools.geometry.points, node, other)
    value = (distance - (pools.squares[node] + pools.squares[other])) * codes.unit**2
    _offer(pools, node, other, value)
    _offer(pools, other, node, value)


@inline
def _offer(pools: _Pools, node: int, other: int, value: float) -> None:
    """Insert `other` into the pool of `node`, if it is good enough and new.

    The first test takes no lock. That is safe because a key that was in the pool at any time need not enter it again.
    """
    keys = pools.keys
    size = keys.shape[1]
    key = make_key(clamped(value), other)
    if key < keys[node, size - 1] and not _holds(keys, node, key):
        lock(pools.locks, node)
        if not _holds(keys, node, key):
            insert(keys, node * size, size, key)
            pools.cutoffs[node] = max(as_cutoff(key_value(keys[node, size - 1])), pools.floors[node])
        unlock(pools.locks, node)


@inline
def _holds(keys: np.ndarray, node: int, key: int) -> bool:
    """Whether the pool of `node` has this key."""
    matches = 0
    for start in range(node * keys.shape[1], (node + 1) * keys.shape[1], 8):
        some = reinterpret(F64x8, load(I64x8, keys, start))
        wanted = reinterpret(F64x8, splat(I64x8, key))
        matches |= (less(some, wanted) | less(wanted, some)) ^ 255
    return matches != 0


@kernel
def _rescore(pools: _Pools, columns: Columns, nodes: Int32Array, places: Int32Array, found: Neighbors) -> None:
    """Score each pool in order, until the largest error of an estimate so far could not make the next row a hit."""
    row_of = pools.geometry.points.row_of
    unit = pools.geometry.codes.unit
    for position in range(len(nodes)):
        keys = pools.keys[nodes[position]]
        own = row_of[nodes[position]]
        hits = Hits(found.scores[places[position]], found.rows[places[position]])
        clear_hits(hits)
        largest_error = 0.0
        for rank in range(len(keys)):
            estimate = np.float64(key_value(keys[rank])) / unit / unit
            if estimate - largest_error > hits.scores[0]:
                break
            row = row_of[keys[rank] & TAG_MASK]
            upcoming = row_of[keys[min(rank + 1, len(keys) - 1)] & TAG_MASK]
            score = score_pair(columns, own, row, upcoming)
            largest_error = max(largest_error, abs(score - estimate))
            offer(hits, score, row)


@inline
def score_pair(columns: Columns, own: int, row: int, upcoming: int) -> float:
    """The score that a scan gives `row` when the row `own` is its query. It prefetches the row `upcoming`."""
    if columns.metric == COSINE and columns.norms[own] == 0:
        return ORTHOGONAL
    return score_row(columns, np.int64(row), columns.rows, np.int64(own), 1.0, np.int64(upcoming))
