"""All n² distances as 16-bit codes, on which a vector instruction compares many distances at once.

A code rises with the logarithm of its distance. The least and the greatest distance that got each code are recorded,
so a comparison of two codes needs no assumption about the metric or its range of scales. It either decides whether an
edge covers a target, or it is a *close call*, which the exact distances settle. Equal distances, as under edit
distance, are no close call unless their code also stands for other values.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from navindex.kernels.arrays import Float64Array, Float64Matrix, Int16Array, Int16Matrix, Int64Matrix
from navindex.kernels.compiler.jit import inline, instruction, kernel
from navindex.runtime.memory import aligned_zeros
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.spaces.distance import Table, table_distance
from navindex.spaces.space import Space

STRIP = 128  # Kernels read a row of codes in strips of this many columns.
_CODES = 32_767  # AVX2 compares only signed words. The largest int16 is left for the padding, which covers nothing.
_RANGE_SAMPLE = 32  # The codes span the distances of this many points. Those outside share the first or last code.
_RANGE_HEADROOM = 2 << 52  # A factor of 4 at each end of that range, in the bits of a float64.
_TILE = 2048  # The rows and columns of one matrix product, which takes 32 MB.
_BAND = 64  # The rows that are encoded together, and then mirrored while they are in cache.
# A distance between vectors is first rounded to an interval of this many float64 values, 2⁻²² of its size or less. If
# its estimate lies too near an end, it is computed exactly. So no code depends on how BLAS or its threads round.
_INTERVAL = 1 << 30
_INTERVAL_OFFSET = _INTERVAL // 3  # It keeps whole numbers away from the ends.


class DistanceCodes(NamedTuple):
    """Edge (s, u) covers t if `values[u, t] < sure_below[values[s, t]]`, and only if that holds for `maybe_below`."""

    values: Int16Matrix  # (n, padded_width(n)), symmetric. Code 0 is for the distance 0.
    sure_below: Int16Array
    maybe_below: Int16Array
    first_positive: int  # No distance of 0 has this code or a higher one. Above 1 only for an asymmetric matrix.


def padded_width(n: int) -> int:
    """The length of a row of codes: an odd number of strips, so that a column's cache lines spread over the cache."""
    return (-(-n // STRIP) | 1) * STRIP


class _Scale(NamedTuple):
    """Positive floats are ordered as their bits are, and the bits are nearly a logarithm."""

    lowest_bits: int
    codes_per_bit: float


def encode_distances(space: Space, cover_factor: float, threads: int | None, progress: bool | None) -> DistanceCodes:
    """Encode all distances of `space`, in 2n² bytes. Vectors take half of one float64 matrix product."""
    n = len(space)
    values = aligned_zeros((n, padded_width(n)), np.int16)
    scale = _fit_scale(space)
    all_extremes = []

    def new_extremes() -> np.ndarray:
        all_extremes.append(extremes := np.tile([np.inf, 0.0], (_CODES, 1)))
        return extremes.view(np.int64)

    own_extremes = PerThread(new_extremes)

    def encode(estimates: np.ndarray, top: int, left: int, span: tuple[int, int]) -> None:
        start, stop = span
        _encode(space.table, space.errors, estimates[start:stop], top + start, left, scale, values, own_extremes.value)

    buffer = np.empty(min(n, _TILE) ** 2)
    tiles = [(rows, columns) for rows in spans(n, _TILE) for columns in spans(n, _TILE) if rows <= columns]
    with progress_bar("encoding distances", len(tiles), progress) as advance:
        for (top, bottom), (left, right) in tiles:
            estimates = buffer[: (bottom - top) * (right - left)].reshape(bottom - top, right - left)
            if space.has_rows:
                space.estimate(np.arange(top, bottom), threads, estimates, slice(left, right))
            thread_map(partial(encode, estimates, top, left), spans(bottom - top, _BAND), threads)
            advance(1)
    values[:, n:] = _CODES
    # Widened until both rise with the code, which also fills in the codes that no distance has.
    least = np.minimum.accumulate(np.min(all_extremes, axis=0)[::-1, 0])[::-1]
    greatest = np.maximum.accumulate(np.max(all_extremes, axis=0)[:, 1])
    with np.errstate(over="ignore"):  # A rounded product rises with its factor, so these bounds hold to the last bit.
        sure_below = np.searchsorted(cover_factor * greatest, least).astype(np.int16)
        maybe_below = np.searchsorted(cover_factor * least, greatest).astype(np.int16)
    return DistanceCodes(values, sure_below, maybe_below, int((least == 0).sum()))


def _fit_scale(space: Space) -> _Scale:
    nodes = np.arange(len(space))
    sample = space.distances(nodes[:: -(-len(nodes) // _RANGE_SAMPLE), None], nodes)
    bits = sample[sample > 0].view(np.int64)
    low, high = (int(bits.min()), int(bits.max())) if len(bits) else (0, 0)
    return _Scale(max(low - _RANGE_HEADROOM, 0), _CODES / (high - low + 2 * _RANGE_HEADROOM))


@instruction
def _bits(types: Any, value: Any) -> Any:
    """The bits of a float64."""
    return types.int64(types.float64), lambda context, builder, _, values: builder.bitcast(values[0], ir.IntType(64))


@inline
def _interval_start(distance: float) -> int:
    return ((_bits(distance) + _INTERVAL_OFFSET) & -_INTERVAL) - _INTERVAL_OFFSET


@inline
def _bounds(table: np.ndarray, t: int, u: int, estimate: float, error: float) -> tuple[int, int]:
    """The bits of a lower and an upper bound on the distance between two points, in both directions."""
    if table.itemsize == 8:
        forth = _bits(abs(table_distance(table, t, u)))  # `abs` turns -0 into 0.
        back = _bits(abs(table_distance(table, u, t)))
        return min(forth, back), max(forth, back)
    start = _interval_start(estimate + error)
    if estimate <= error or start != _interval_start(estimate - error):
        distance = table_distance(table, t, u)
        if distance == 0:
            return 0, 0
        start = _interval_start(distance)
    return start, start + _INTERVAL


@kernel
def _encode(
    table: Table,
    errors: Float64Array,
    estimates: Float64Matrix,
    top: int,
    left: int,
    scale: _Scale,
    values: Int16Matrix,
    extremes: Int64Matrix,
) -> None:
    """Encode the pairs of a tile that lie on or above the diagonal. `extremes` gathers the bounds of each code."""
    bottom = top + len(estimates)
    right = left + estimates.shape[1]
    for t in range(top, bottom):
        for u in range(max(left, t), right):
            error = errors[t] + errors[np.uint64(u)]
            low, high = _bounds(table, t, u, estimates[t - top, np.uint64(u - left)], error)
            code = min(max(int((high - scale.lowest_bits) * scale.codes_per_bit), 1), _CODES - 1) if high else 0
            values[t, np.uint64(u)] = code
            extremes[code, 0] = min(extremes[code, 0], low)
            extremes[code, 1] = max(extremes[code, 1], high)
    for u in range(left, right):
        for t in range(top, min(bottom, u)):
            values[u, np.uint64(t)] = values[np.uint64(t), u]
