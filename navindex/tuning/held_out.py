"""Restores the edges that were pruned because of a held-out row, which makes that row a fair stand-in for a new query.

As in HNSW, pruning drops the edge from a source to a node if a nearer neighbour of the source is closer to that node
than the source is. That neighbour *occludes* the node. With the neighbour held out, the graph has a hole just where the
query's hits are, and a walk misses two to eight times as many of them as a new query's does. The calibration would then
choose too wide a beam, and a search of SIFT descriptors would take 1.2 times as long. The edges are restored in a copy,
which only the calibration walks.
"""

import numpy as np

from navindex.codes.int8 import Int8Codes
from navindex.codes.query_codes import TRUSTED_ERRORS, QueryCodes, copy_into_lane, estimate
from navindex.graph.edges import NEAR_WIDTH
from navindex.kernels.arrays import Int32Array, Int32Matrix, UInt8Array
from navindex.kernels.compiler.jit import Use, kernel_for, subroutine
from navindex.runtime.memory import aligned_copy
from navindex.tuning.config import HELD_OUT_MISS_WEIGHT, MAX_RESTORED_GROUP, RESTORED_EDGE_GAIN
from navindex.tuning.sample import Sample

_SOURCE, _HELD_OUT, _END = range(3)  # The lanes that hold these three nodes' codes.


def restore_edges(edges: np.ndarray, codes: Int8Codes, rows: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """A copy of `edges` with the restored ones. `rows` has each node's first row.

    With fewer restored edges than queries most holes remain, and then it returns `edges` itself.
    """
    groups = held_out[np.count_nonzero(held_out >= 0, axis=1) <= MAX_RESTORED_GROUP]
    is_held_out = np.zeros(len(edges), np.uint8)
    is_held_out[groups[groups >= 0]] = 1
    out = aligned_copy(edges)
    added = _restore(edges, codes, rows, is_held_out, QueryCodes.empty(len(codes.centre)), out)
    return edges if added < len(held_out) else out


def weigh_misses(edges: np.ndarray, restored: np.ndarray, sample: Sample) -> np.ndarray:
    """For each query, the factor that turns its misses on the `restored` edges into those of a new query on `edges`."""
    if restored is edges:
        return np.where(sample.is_expected, HELD_OUT_MISS_WEIGHT, 1.0)
    # A query's farther neighbours lie outside its own hole, so what they gained was restored for other queries.
    around = sample.neighbours[:, sample.neighbours.shape[1] // 2 :][:, :16]
    before, after = (np.count_nonzero(lists[around] != around[:, :, None], axis=(1, 2)) for lists in (edges, restored))
    return 1 + RESTORED_EDGE_GAIN * (after - before) / np.maximum(before, 1)


@subroutine
def _distance(codes: Int8Codes, row: int, loaded: QueryCodes, lane: int) -> float:
    """An estimated squared distance. It is NaN where the codes are too coarse, so that no edge is restored there."""
    square, error = estimate(codes, row, loaded, lane, False)
    return square if square >= TRUSTED_ERRORS * error else np.nan


@kernel_for(Use.BUILD)
def _restore(
    edges: Int32Matrix,
    codes: Int8Codes,
    rows: Int32Array,
    is_held_out: UInt8Array,
    loaded: QueryCodes,
    out: Int32Matrix,
) -> int:
    """Link each source to the neighbours of its held-out neighbours that no other neighbour occludes.

    Returns the number of edges added. An edge list is padded with its own source.
    """
    added = 0
    for source in range(len(edges)):
        own = out[source]
        for held_out in edges[source]:
            if held_out == source or not is_held_out[held_out]:
                continue
            copy_into_lane(codes, rows[source], loaded, _SOURCE)
            copy_into_lane(codes, rows[held_out], loaded, _HELD_OUT)
            to_held_out = _distance(codes, rows[held_out], loaded, _SOURCE)
            for end in edges[held_out]:
                if end == held_out or own[NEAR_WIDTH - 1] != source:
                    break
                length = _distance(codes, rows[end], loaded, _SOURCE)
                is_wanted = length >= to_held_out and _distance(codes, rows[end], loaded, _HELD_OUT) < length
                if is_wanted:
                    copy_into_lane(codes, rows[end], loaded, _END)
                slot = 0
                while is_wanted and own[slot] != source:
                    other = own[slot]
                    slot += 1
                    if other != held_out and not _distance(codes, rows[other], loaded, _END) >= length:
                        is_wanted = other != end and _distance(codes, rows[other], loaded, _SOURCE) >= length
                if is_wanted:
                    own[slot] = end
                    added += 1
    return added
