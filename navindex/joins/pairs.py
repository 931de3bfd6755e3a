"""`close_pairs`, and the groups of rows that such pairs connect."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from navindex.checks import check_progress, check_radius
from navindex.joins import check_input, config, scan_of, store
from navindex.joins.half_scan import Pairs, list_within, scan_half
from navindex.kernels.arrays import Int32Array
from navindex.kernels.compiler.jit import inline, kernel
from navindex.kernels.tile import BLOCK
from navindex.runtime.memory import memory_limit
from navindex.runtime.threads import spans
from navindex.search.radius import is_inside, max_score_within
from navindex.search.scan.candidates import Block


def close_pairs(
    x: ArrayLike, radius: float, metric: str = "l2", threads: int | None = None, *, progress: bool | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find every pair of rows within a radius, exactly.

    Parameters
    ----------
    x : array_like of shape (n, d)
        The rows.
    radius : float
        As for `NavigableIndex.range_search`: a pair is close if its squared distance is below it under "l2", or if its
        similarity is above it under "cosine" and "ip".
    metric : {"l2", "cosine", "ip"}, default "l2"
        As for `NavigableIndex`.
    threads : int, optional
        By default, all the cores that the process may use.
    progress : bool, optional
        Whether to show a progress bar. By default it appears on a terminal or in a notebook, after two seconds.

    Returns
    -------
    i, j : ndarray of int64, of shape (pairs,)
        Positions in `x`, with i < j. The pairs are sorted by i, and then by j.
    D : ndarray of float32, of shape (pairs,)
        Their squared distances or similarities.

    Raises
    ------
    MemoryError
        If the pairs cannot fit, at 32 bytes each. A sample usually shows that before the search begins.

    Examples
    --------
    >>> i, j, D = navindex.close_pairs([[0.0], [5.0], [0.5], [5.25]], 1.0)
    >>> i.tolist(), j.tolist(), D.tolist()
    ([0, 1], [2, 3], [0.25, 0.0625])
    """
    join = _RadiusJoin(x, radius, metric, threads, progress)
    most_pairs = memory_limit() / config.BYTES_PER_PAIR
    if len(join.rows) ** 2 / 2 > most_pairs and (estimate := join.estimate_pairs()) > most_pairs:
        raise _too_many(f"about {estimate:.2g}", estimate)
    pieces = []
    starts = np.zeros(len(join.rows) + 1, np.int64)  # At first, `starts[i + 1]` counts the pairs of row i.
    count = 0

    def keep(pairs: Pairs) -> None:
        nonlocal count
        order = np.lexsort((pairs.second, pairs.first))
        pieces.append((pairs.first[order], pairs.second[order], pairs.values[order]))
        np.add.at(starts, pairs.first + 1, 1)
        if (count := count + len(order)) > most_pairs:
            raise _too_many(f"over {count:,}", count)

    join.run(keep)
    starts = starts.cumsum()
    i, j, values = (np.empty(count, dtype) for dtype in (np.int64, np.int64, np.float32))
    for first, second, some_values in pieces:
        places = starts[first] + np.arange(len(first)) - np.searchsorted(first, first)
        i[places] = first
        j[places] = second
        values[places] = some_values
    return i, j, values


def close_groups(x: ArrayLike, radius: float, metric: str, threads: int | None, *, progress: bool | None) -> np.ndarray:
    """For each row, the first row that a chain of close pairs connects it to. The pairs are not kept."""
    join = _RadiusJoin(x, radius, metric, threads, progress)
    parents = np.arange(len(join.rows), dtype=np.int32)
    join.run(lambda pairs: _unite(parents, pairs.first, pairs.second))
    while (parents != (grandparents := parents[parents])).any():
        parents = grandparents
    return parents


class _RadiusJoin:
    """The checked arguments of one search for close pairs."""

    def __init__(self, x: ArrayLike, radius: float, metric: str, threads: int | None, progress: bool | None) -> None:
        self.radius = check_radius(radius)
        self.progress = check_progress(progress)
        self.rows, self.metric, self.threads = check_input(x, metric, threads)
        self.limits = np.broadcast_to(max_score_within(self.radius, self.metric), len(self.rows))

    def run(self, take: Callable[[Pairs], object]) -> None:
        """Give `take` the close pairs, as `scan_half` does."""

        def take_close(pairs: Pairs) -> None:
            take(pairs.where((pairs.first < pairs.second) & is_inside(pairs.values, self.radius, self.metric)))

        if len(self.rows):
            scan = scan_of(store(self.rows, self.metric, self.threads), self.threads)
            scan_half(scan, self.rows.__getitem__, self.limits, take_close, self.threads, self.progress)

    def estimate_pairs(self) -> float:
        """The number of close pairs, from those between two random samples with no row in common."""
        count, d = self.rows.shape
        picks = np.random.default_rng(0).choice(
            count, min(count, config.ESTIMATE_QUERIES + config.ESTIMATE_ROWS), False
        )
        queries, rows = np.split(self.rows[picks], [min(config.ESTIMATE_QUERIES, count // 2)])
        scan = scan_of(store(rows, self.metric, self.threads), self.threads)
        block = Block.empty(d, config.ESTIMATE_ROWS + 1)
        close = 0
        for start, stop in spans(len(queries), BLOCK):
            pairs, _ = list_within(scan, queries[start:stop], self.limits[start:stop], block)
            close += int(is_inside(pairs.values, self.radius, self.metric).sum())
        return close / (len(queries) * len(rows)) * count * (count - 1) / 2


def _too_many(description: str, pairs: float) -> MemoryError:
    return MemoryError(
        f"{description} pairs lie within the radius, which would take {pairs * config.BYTES_PER_PAIR / 2**30:,.1f} GiB "
        f"of this machine's {memory_limit() / 2**30:,.1f} GiB. Choose a tighter radius, or drop exact copies first."
    )


@inline
def _find_root(parents: np.ndarray, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def _unite(parents: Int32Array, first: Int32Array, second: Int32Array) -> None:
    """Union-find, in which a group's root is its first row."""
    for pair in range(len(first)):
        one = _find_root(parents, first[pair])
        other = _find_root(parents, second[pair])
        parents[max(one, other)] = min(one, other)
