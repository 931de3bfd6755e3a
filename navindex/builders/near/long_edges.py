"""Adds the long edges that let a beam search get from one cluster to another.

Pruning chooses among a node's nearest candidates, so no edge leaves a cluster that has more rows than that. HNSW gets
its long edges from inserting nodes one by one. Here they are added only where they are missing, since elsewhere they
would cost a search a tenth more distances and find nothing:

1. The node order is cut into *regions*, and the first node of each stands for it. Close nodes have close numbers.
2. Beam searches go from each region to a few others. A region is *isolated* if they often fail to arrive.
3. A node of an isolated region that has no neighbour nearer to some region gets an edge that leads towards it, and
   the end of that edge gets one back.
"""

import math

import numpy as np

from navindex.builders import config
from navindex.builders.certify.job import Job
from navindex.builders.certify.rounds import certify
from navindex.builders.geometry import Geometry, approximate_distance
from navindex.builders.tasks.executor import LocalExecutor
from navindex.codes.query_codes import QueryCodes, copy_into_lane
from navindex.graph.edges import NEAR_WIDTH, Edges
from navindex.kernels.arrays import Int32Array, Int32Matrix, Int64Array
from navindex.kernels.compiler.jit import Use, kernel_for, subroutine
from navindex.kernels.pool import EMPTY, TAG_MASK, clamped, clear, insert, make_key
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.spaces.points import prefetch_row


def add_long_edges(geometry: Geometry, near: np.ndarray, may_lack_edges: np.ndarray, threads: int) -> None:
    """Append long edges to the rows of `near` that have room. Only nodes in the mask `may_lack_edges` are examined."""
    nodes = geometry.nodes
    region_size = math.ceil(math.sqrt(len(nodes)) / config.REGIONS_PER_SQRT_N)
    regions = nodes[::region_size].copy()
    random = np.random.default_rng(0)
    is_isolated = _count_failures(geometry, near, regions, random, threads) >= config.FAILURES_OF_ISOLATED_REGION
    # A cluster may begin in the middle of a region, so the region before an isolated one is examined too.
    is_isolated[:-1] |= is_isolated[1:]
    sources = nodes[is_isolated[nodes // region_size] & may_lack_edges]
    if not len(sources):
        return
    job = Job(Geometry.of(geometry.points, geometry.codes, 1.0), near, wants_int16=False)

    def cover(edges: Edges, sources: np.ndarray, targets: np.ndarray) -> Edges:
        return certify(job, edges, sources, np.sort(targets), LocalExecutor(threads), random, lambda pairs: None)

    # On sparse rows a node needs an edge for nearly every region. A few regions show that, and it keeps their edges.
    edges = cover(Edges.none(len(nodes)), sources, random.permutation(regions)[: config.FIRST_REGIONS])
    has_room = edges.degrees < config.MAX_LONG_EDGES
    edges = cover(edges.without(has_room), sources[has_room[sources]], regions).truncated(config.MAX_LONG_EDGES)
    _append(edges.sources, edges.ends, near)
    _append(edges.ends, edges.sources, near)


def _count_failures(
    geometry: Geometry, near: np.ndarray, starts: np.ndarray, random: np.random.Generator, threads: int
) -> np.ndarray:
    """For each of `starts`, how many of its searches for random others do not arrive."""
    targets = random.choice(starts, (len(starts), config.SEARCHES_PER_REGION))
    failures = np.zeros(len(starts), np.int32)
    scratch = PerThread(lambda: (QueryCodes.empty(len(geometry.codes.centre)), np.full(len(near), -1, np.int32)))

    def search(span: tuple[int, int]) -> None:
        pool = np.empty(config.REGION_SEARCH_BEAM, np.int64)
        query_codes, seen = scratch.value
        _search_from(geometry, near, starts, targets, *span, query_codes, seen, pool, failures)

    thread_map(search, spans(len(starts), config.REGIONS_PER_TASK), threads)
    return failures


@kernel_for(Use.BUILD)
def _search_from(
    geometry: Geometry,
    near: Int32Matrix,
    starts: Int32Array,
    targets: Int32Matrix,
    first: int,
    stop: int,
    query_codes: QueryCodes,
    seen: Int32Array,
    pool: Int64Array,
    failures: Int32Array,
) -> None:
    for region in range(first, stop):
        for trial in range(targets.shape[1]):
            mark = region * targets.shape[1] + trial
            if not _arrives(geometry, near, starts[region], targets[region, trial], query_codes, seen, mark, pool):
                failures[region] += 1


@subroutine
def _arrives(
    geometry: Geometry,
    near: np.ndarray,
    start: int,
    target: int,
    query_codes: QueryCodes,
    seen: np.ndarray,
    mark: int,
    pool: np.ndarray,
) -> bool:
    """Beam search from `start` until it meets `target`. The lowest bit of a key says that its node is expanded."""
    copy_into_lane(geometry.codes, target, query_codes, 0)
    clear(pool, 0, len(pool))
    node = np.int64(start)
    seen[node] = mark
    while True:
        for neighbor in near[node]:
            if seen[neighbor] != mark:
                prefetch_row(geometry.codes.values, neighbor)
        for neighbor in near[node]:
            if seen[neighbor] != mark:
                seen[neighbor] = mark
                distance = approximate_distance(geometry, neighbor, target, query_codes, 0)
                insert(pool, 0, len(pool), make_key(clamped(distance * geometry.codes.unit**2), neighbor << 1))
        place = 0
        while place < len(pool) and pool[place] & 1:
            place += 1
        if seen[target] == mark or place == len(pool) or pool[place] == EMPTY:
            return seen[target] == mark
        node = (pool[place] & TAG_MASK) >> 1
        pool[place] |= 1


@kernel_for(Use.BUILD)
def _append(sources: Int32Array, ends: Int32Array, near: Int32Matrix) -> None:
    for edge in range(len(sources)):
        source = sources[edge]
        for slot in range(NEAR_WIDTH):
            if near[source, slot] == source or near[source, slot] == ends[edge]:
                near[source, slot] = ends[edge]
                break
