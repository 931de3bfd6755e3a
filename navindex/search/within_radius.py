"""Range search: a search for k hits, again with more while the last is inside the radius, and at last a scan."""

from collections.abc import Callable

import numpy as np

from navindex.kernels.compiler.jit import scans_are_compiled
from navindex.runtime.threads import PerThread, thread_map
from navindex.search.scan import Scan, scan_within
from navindex.search.scan_plan import Results, scan_scratch
from navindex.spaces.embedding import COSINE, L2

_FIRST_K = 32
_K_GROWTH = 8
_LAST_K = 256  # Past this, listing the hits costs as much as the scan that finds them.


def search_within_radius(
    search: Callable[[np.ndarray, int], Results],
    all_rows: Callable[[], Scan],
    metric: int,
    source: np.ndarray,
    radius: np.float32,
    threads: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """FAISS's (lims, D, I) for the hits whose float32 value is strictly better than `radius`, best first."""
    waiting = np.arange(len(source))
    parts = [(waiting[:0], np.empty(0, np.float32), np.empty(0, np.int64))]
    k = _FIRST_K
    while len(waiting) and (k <= _LAST_K or not scans_are_compiled()):
        values, ids = search(source[waiting], k)
        inside = (values < radius if metric == L2 else values > radius) & (ids >= 0)
        overflowed = inside[:, -1].copy()
        inside[overflowed] = False
        parts.append((waiting[inside.nonzero()[0]], values[inside], ids[inside]))
        waiting = waiting[overflowed]
        k *= _K_GROWTH
    if len(waiting):
        scan = all_rows()
        buffers = PerThread(lambda: [np.empty(len(scan.rows), dtype) for dtype in (np.float64, np.float32, np.int32)])
        # A value that rounds to the inside of the radius lies on the inside, or on it.
        ceiling = (
            float(radius) if metric == L2 else 2 - 2 * float(radius) + 1e-12 if metric == COSINE else -2 * float(radius)
        )

        def scan_one(query: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            count = scan_within(
                scan, source[query : query + 1], scan_scratch.queries(source.shape[1]), ceiling, *buffers.value
            )
            scores, values, rows = (buffer[:count] for buffer in buffers.value)
            order = np.argsort(scores if metric != COSINE or source[query].any() else rows, kind="stable")
            order = order[values[order] < radius if metric == L2 else values[order] > radius]
            return np.full(len(order), query), values[order], scan.columns.ids[rows[order]]

        parts += thread_map(scan_one, waiting.tolist(), threads)
    owners, values, ids = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    return np.searchsorted(owners[order], np.arange(len(source) + 1)).astype(np.uint64), values[order], ids[order]
