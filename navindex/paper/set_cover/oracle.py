"""What all sources share to answer membership queries: the distance codes, and each point's nearest points."""

from typing import NamedTuple

import numpy as np

from navindex.kernels.arrays import Float32Matrix, Float64Matrix, Int16Array, Int32Matrix
from navindex.kernels.compiler.jit import subroutine
from navindex.paper import config
from navindex.paper.problem import Problem
from navindex.runtime.memory import memory_limit
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans, thread_map
from navindex.spaces.distance import table_distance
from navindex.spaces.distance_codes import DistanceCodes, encode_distances

MAX_POINTS = 65_535  # A point's number, and a count of points, fit 16 bits.


class Oracle(NamedTuple):
    """The sets that hold a target are its nearest points. Where they are few, its list is quicker than its row."""

    codes: DistanceCodes
    nearest: Int32Matrix  # Row t lists the points nearest to t, in order, each as code·2¹⁶ + point.
    listed_below: Int16Array  # Every point with a lower code than `listed_below[t]` is on that list.
    # The space's table, for the close calls, is one of these two. The other is empty, so a kernel is compiled once.
    rows: Float32Matrix
    matrix: Float64Matrix
    cover_factor: float


def build_oracle(problem: Problem, with_lists: bool = True) -> Oracle:
    """Encode the distances, and list the nearest points unless the caller will never count hits."""
    space = problem.space
    codes = encode_distances(space, problem.cover_factor, problem.threads, problem.progress)
    n, width = codes.values.shape
    nearest = np.empty((n, 0), np.int32)
    listed_below = np.zeros(width, np.int16)
    if with_lists:
        nearest = _list_nearest(codes.values, problem)
        listed_below[:n] = nearest[:, -1] >> 16
    if space.has_rows and n <= config.MAX_POINTS_FOR_EXACT_MATRIX and can_spare(10 * n * n) and _has_near_copies(codes):
        space = space.precompute(problem.threads)
    rows = space.table if space.has_rows else np.empty((0, 0), np.float32)
    matrix = np.empty((0, 0)) if space.has_rows else space.table
    return Oracle(codes, nearest, listed_below, rows, matrix, problem.cover_factor)


@subroutine
def exact_distance(oracle: Oracle, u: int, t: int) -> float:
    """The float64 distance from point `u` to target `t`."""
    return table_distance(oracle.rows, u, t) if len(oracle.rows) else table_distance(oracle.matrix, u, t)


def can_spare(size: int) -> bool:
    """Whether there is ample memory for `size` bytes that only save time."""
    return size <= config.OPTIONAL_MEMORY_SHARE * memory_limit()


def _list_nearest(values: np.ndarray, problem: Problem) -> np.ndarray:
    n = len(values)
    length = min(1 + n // config.POINTS_PER_LIST_ENTRY, config.MAX_LIST_LENGTH)
    nearest = np.empty((n, length), np.int32)
    points = np.arange(n, dtype=np.int32)

    def fill(span: tuple[int, int]) -> None:
        entries = np.left_shift(values[slice(*span), :n], 16, dtype=np.int32)
        entries |= points
        entries.partition(length - 1)
        nearest[slice(*span)] = np.sort(entries[:, :length])

    tasks = spans(n, config.LISTS_PER_TASK)
    with progress_bar("listing neighbours", len(tasks), problem.progress) as advance:
        thread_map(fill, tasks, problem.threads, lambda span: advance(1))
    return nearest


def _has_near_copies(codes: DistanceCodes) -> bool:
    """Whether the average source has a point so near that an edge to it is a close call for most targets.

    Each such point costs a source n exact distances, so it is then quicker to compute all distances once.
    """
    n = len(codes.values)
    sample = np.arange(0, n, -(-n // config.NEAR_COPY_SAMPLE))
    rows = codes.values[sample, :n]
    near_copies = 0
    for source in sample:
        own = rows[:, [source]]
        is_close = (codes.sure_below[own] <= rows) & (rows < codes.maybe_below[own])
        near_copies += int(np.count_nonzero(np.delete(is_close.mean(axis=0), source) > 0.5))
    return near_copies >= len(sample)
