"""Finds the pairs that a graph leaves uncovered: exactly, in linear memory, at the speed of a matrix product.

A pair goes through up to three tests, and each decides only what its error bound allows: float32 bounds for 16 targets
at once, the float64 estimates of `Space.estimate`, and last the exact distances.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from navindex.graph import Graph
from navindex.kernels.arrays import Float32Matrix, Float64Array, Float64Matrix, Int32Array, Int64Array, UInt16Array
from navindex.kernels.compiler.jit import instruction, kernel, subroutine
from navindex.runtime.memory import aligned_zeros
from navindex.runtime.threads import PerThread, spans, thread_map
from navindex.spaces.distance import Table, table_distance
from navindex.spaces.space import Space

LANES = 16  # The targets in a group: their float32 bounds fill a cache line, and their bits a uint16 mask.
# These move a bound outward by more than rounding it to float32 can move it back.
_ROUND_UP = 1 + 2.0**-22
_ROUND_DOWN = 1 - 2.0**-22
_UNDERFLOW = 1e-37


class _Instance(NamedTuple):
    table: Table
    errors: Float64Array
    indptr: Int64Array
    indices: Int32Array
    cover_factor: float


def find_uncovered(
    space: Space, graph: Graph, cover_factor: float, sources: np.ndarray, targets: np.ndarray, threads: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (group, masks) for 16 targets at a time. Bit j of `masks[i]` is set if `sources[i]` misses `group[j]`."""
    instance = _Instance(space.table, space.errors, graph.indptr, graph.indices, cover_factor)
    batch_estimates = np.empty((min(space.batch_size, len(targets)), len(space)))
    scratch = PerThread(lambda: aligned_zeros((len(space) + 1, LANES), np.float32))

    def check(piece: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        group, estimates = piece
        masks = np.empty(len(sources), np.uint16)
        _check_group(instance, sources, group, estimates, scratch.value, masks)
        return group, masks

    for start, stop in spans(len(targets), space.batch_size):
        batch = targets[start:stop]
        space.estimate(batch, threads, batch_estimates[: len(batch)])
        yield from thread_map(check, [(batch[a:b], batch_estimates[a:b]) for a, b in spans(len(batch), LANES)], threads)


@kernel
def _check_group(
    instance: _Instance,
    sources: Int64Array,
    group: Int64Array,
    estimates: Float64Matrix,
    bounds: Float32Matrix,
    masks: UInt16Array,
) -> None:
    """Fill `masks`. Row u of `bounds` gets upper bounds for node u, and its last row the source's lower bounds."""
    n = len(instance.errors)
    errors = instance.errors
    for u in range(n):
        for lane in range(len(group)):
            high = estimates[lane, u] + errors[u] + errors[group[lane]]
            bounds[u, lane] = instance.cover_factor * high * _ROUND_UP + _UNDERFLOW
    limits = bounds[n]
    for i in range(len(sources)):
        source = sources[i]
        for lane in range(len(group)):
            limits[lane] = (estimates[lane, source] - errors[source] - errors[group[lane]]) * _ROUND_DOWN
        edges = instance.indices[instance.indptr[source] : instance.indptr[source + 1]]
        unsure = (1 << len(group)) - 1
        for u in edges:
            unsure &= ~_lanes_below(bounds[np.uint32(u)], limits)
            if unsure == 0:
                break
        if unsure:
            for lane in range(len(group)):
                if unsure >> lane & 1 and _is_covered(instance, source, edges, group[lane], estimates[lane]):
                    unsure ^= 1 << lane
        masks[i] = unsure


@instruction
def _lanes_below(types: Any, bounds: Any, limits: Any) -> Any:
    """The mask of `bounds < limits`, for two rows of 16 float32. Written as a loop, it is not vectorised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.VectorType(ir.FloatType(), LANES).as_pointer()
        rows = [
            builder.load(builder.bitcast(context.make_array(kind)(context, builder, row).data, pointer), align=4)
            for kind, row in zip(signature.args, arguments, strict=True)
        ]
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", *rows), ir.IntType(LANES)), ir.IntType(64))

    return types.int64(bounds, limits), generate


@subroutine
def _is_covered(instance: _Instance, source: int, edges: np.ndarray, target: int, estimates: np.ndarray) -> bool:
    """Whether the pair is covered, or exempt because it is at distance 0.

    Where the estimates have no error they decide everything, and the table is not read. An `OnDemandSpace` has none.
    """
    table = instance.table
    errors = instance.errors
    cover_factor = instance.cover_factor
    error = errors[source] + errors[target]
    low = estimates[source] - error
    high = estimates[source] + error
    if high <= 0 or (low <= 0 and table_distance(table, source, target) == 0):
        return True
    for u in edges:
        error = errors[u] + errors[target]
        if cover_factor * (estimates[u] + error) < low:
            return True
        if cover_factor * (estimates[u] - error) < high:
            low = high = table_distance(table, source, target) if low < high else low
            if cover_factor * table_distance(table, u, target) < low:
                return True
    return False
