"""Conversion to and from the indexes of the real FAISS."""

import io
import math
from typing import Any

import numpy as np

from navindex import Graph, NavigableIndex
from navindex.runtime.memory import memory_limit
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.files import check_index, read_ours
from navindex_adapters.faiss.functions import NAV_RECALL
from navindex_adapters.faiss.id_map import IndexIDMap
from navindex_adapters.faiss.real import is_real, real_faiss
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.streams import PyCallbackIOReader

_MIN_WIDTH = 32  # Room for the edges that FAISS adds with later rows.
_MIN_EF_SEARCH = 16  # FAISS's own default.
_TUNED_K = 10  # efSearch is one number for every k, so it is fitted to the commonest.
_TRIAL_ROWS = 200  # With 10 hits each, they measure a recall of 0.99 on 20 misses.
_TIE_TOLERANCE = 1e-5  # FAISS sums in float32, so scores that differ by this share of the best one count as equal.


def from_faiss(index: Any, **options: Any) -> Index:
    """Copy a flat index or an id map of the real FAISS into one of ours.

    Parameters
    ----------
    index : faiss.Index
        For the vectors of an HNSW index, pass its `storage`.
    **options
        Those of `IndexFlat`.

    Returns
    -------
    IndexFlat or IndexIDMap

    Examples
    --------
    >>> from navindex_adapters import faiss
    >>> hnsw = faiss.IndexHNSWFlat(4, 16)
    >>> faiss.from_faiss(hnsw.storage, recall=0.95)
    <navindex IndexFlatL2: d=4, ntotal=0, recall=0.95>
    """
    if not is_real(index):
        raise TypeError(f"expected an index of the real FAISS, got {type(index).__module__}.{type(index).__name__}")
    return read_ours(PyCallbackIOReader(io.BytesIO(real_faiss().serialize_index(index)).read), options)


def to_faiss(index: Index, *, graph: bool | None = None) -> Any:
    """Copy one of our indexes into the real FAISS, so that a C++ service can search it.

    Parameters
    ----------
    index : IndexFlat or IndexIDMap
    graph : bool, optional
        Whether to export the graph. By default, an index with a recall does. The graph is first proved for all pairs,
        in `index` too.

    Returns
    -------
    faiss.Index
        An `IndexHNSWFlat` whose one layer is our graph, or else a flat index. An id map stays an id map around that.

    Examples
    --------
    >>> from navindex_adapters import faiss
    >>> index = faiss.IndexFlatL2(4, recall=0.99)
    >>> index.add(np.eye(4))
    >>> type(faiss.to_faiss(index)).__name__
    'IndexHNSWFlat'
    """
    check_index(index)
    faiss = real_faiss("to_faiss")
    if is_real(index):
        return to_faiss(from_faiss(index), graph=True) if graph else faiss.clone_index(index)
    rows = index._stored()
    if index.recall is not None if graph is None else graph:
        inner = _export_hnsw(faiss, rows, index.metric_type, index.recall or NAV_RECALL)
    else:
        inner = (faiss.IndexFlatL2 if rows.metric == "l2" else faiss.IndexFlatIP)(rows.d)
        for _, vectors in rows.blocks():
            inner.add(vectors)
    return index._copy_around(faiss, inner) if isinstance(index, IndexIDMap) else inner


def _export_hnsw(faiss: Any, rows: Rows, metric_type: int, recall: float) -> Any:
    """An HNSW index of one layer, which is our graph."""
    if len(left_out := rows.matchable_irregular_positions):
        raise ValueError(f"row {left_out[0]} is infinite or too long for the graph; remove it, or pass graph=False")
    rows.build(certify=True)  # FAISS starts at one node, and only a navigable graph works from any start.
    vectors = rows.take(np.arange(rows.count))
    positions = np.delete(np.arange(rows.count), rows.irregular_positions)
    nodes = vectors if len(positions) == rows.count else vectors[positions]
    neighbors = _neighbor_table(rows.core.graph, _next_copies(nodes), positions, rows.count)
    width = neighbors.shape[1]

    index = faiss.IndexHNSWFlat(rows.d, width // 2, metric_type)
    index.storage.add(vectors)
    index.ntotal = rows.count
    hnsw = index.hnsw
    faiss.copy_array_to_vector(np.ones(rows.count, np.int32), hnsw.levels)
    faiss.copy_array_to_vector(np.arange(rows.count + 1, dtype=np.uint64) * np.uint64(width), hnsw.offsets)
    faiss.copy_array_to_vector(neighbors.reshape(-1), hnsw.neighbors)
    if len(nodes):
        hnsw.entry_point = int(positions[_most_central(nodes)])
        hnsw.max_level = 0
        hnsw.efSearch = max(_MIN_EF_SEARCH, rows.core.beam_for(_TUNED_K, recall))
        if rows.metric == "ip":
            _raise_ef_search(index, rows.core, nodes, recall)
    return index


def _raise_ef_search(index: Any, core: NavigableIndex, nodes: np.ndarray, recall: float) -> None:
    """Raise efSearch until stored rows get the recall. Under inner product, FAISS's walk needs more than our beam."""
    queries = np.ascontiguousarray(nodes[:: math.ceil(len(nodes) / _TRIAL_ROWS)])
    k = min(_TUNED_K, len(nodes))
    best = core.search(queries, k, exact=True)[0]
    enough = best[:, -1:] - _TIE_TOLERANCE * np.abs(best).max(axis=1, keepdims=True)
    while index.hnsw.efSearch < len(nodes) and (index.search(queries, k)[0] >= enough).mean() < recall:
        index.hnsw.efSearch += index.hnsw.efSearch // 2


def _neighbor_table(graph: Graph, next_copies: np.ndarray, positions: np.ndarray, count: int) -> np.ndarray:
    """One row of positions for each of `count` rows, padded with -1 to an even width."""
    degrees = graph.degrees
    width = max(_MIN_WIDTH, int(degrees.max(initial=0)) // 2 * 2 + 2)
    if 8 * count * width > memory_limit():
        raise MemoryError(f"FAISS pads all {count:,} rows to the largest degree, {width:,}, which does not fit memory")
    table = np.full((count, width), -1, np.int32)
    slots = np.arange(len(graph.indices)) - np.repeat(graph.indptr[:-1], degrees)
    table[np.repeat(positions, degrees), slots] = positions[graph.indices]
    # Our graph has one node for equal rows. FAISS needs an edge to each, so they are joined in a ring.
    copies = np.flatnonzero(next_copies != np.arange(len(positions)))
    table[positions[copies], degrees[copies]] = positions[next_copies[copies]]
    return table


def _next_copies(vectors: np.ndarray) -> np.ndarray:
    """For each row, the next equal row in cyclic order. That is the row itself if it has no copy."""
    # Adding 0 turns -0.0 into 0.0, so equal rows have equal bytes.
    whole_rows = (vectors + np.float32(0)).view(f"V{4 * vectors.shape[1]}").reshape(-1)
    _, firsts, groups = np.unique(whole_rows, return_index=True, return_inverse=True)
    following = firsts[groups]
    order = np.argsort(groups, kind="stable")
    has_later = groups[order[:-1]] == groups[order[1:]]
    following[order[:-1][has_later]] = order[1:][has_later]
    return following


def _most_central(vectors: np.ndarray) -> int:
    offsets = vectors - vectors.mean(axis=0, dtype=np.float64).astype(np.float32)
    return int(np.einsum("ij,ij->i", offsets, offsets).argmin())
