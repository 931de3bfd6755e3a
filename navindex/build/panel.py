"""A panel: for every node, upper bounds on its squared distances to a block of 64 targets, one target in each lane.

In the panel's units, `(bounds[v] - slack[v]) * narrowing <= d(v, t)^2`, and `d(v, t)^2 <= bounds[v]` unless the bound
stands at the panel's ceiling. A uint16 panel comes from the byte codes. A float32 panel comes from the rows
themselves: it is several times slower, and serves data that the codes are too coarse for.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from navindex.build.geometry import Geometry
from navindex.codes.bytes import ERROR, NORM, SQUARE, STEP
from navindex.codes.probes import FLOAT32_SLACK, Probes, multiply_tile, pack, probe_row, tile_products
from navindex.runtime.jit import INNER_OPTIONS, inline
from navindex.runtime.memory import aligned_zeros
from navindex.simd.dot import BLOCK, TILE_ROWS
from navindex.simd.vector import (
    F32x16,
    F32x64,
    I32x16,
    convert,
    less,
    load,
    load_64,
    minimum,
    multiply_add,
    poke,
    shrink,
    splat,
    store,
)
from navindex.spaces.points import prefetch_row

# Entries of `block`: the panel's units for each unit of squared distance, and the targets' worst norm and error.
SCALE, _TARGET_NORM, _TARGET_ERROR = range(3)
_CODED_CEILING, _FLOAT_CEILING, _FLOAT_UNDERFLOW = 65535.0, 1e38, 1e-30
_MAX_FLOAT_UNIT = 2.0**60  # No stored value overflows float32 when multiplied by this.


class Panel(NamedTuple):
    bounds: np.ndarray  # (nodes, 64)
    slack: np.ndarray  # (nodes,)
    factor: Any  # For `shrink`: narrowing over the geometry's ratio, rounded down.
    one: Any  # For `shrink`: narrowing alone.
    narrowing: float
    ceiling: float
    reach: float  # The norm within which nearly all centred nodes lie. Farther ones may hit the ceiling.
    block: np.ndarray
    probes: Probes
    columns: np.ndarray  # float32 (dimensions, 64): the targets of a float32 panel

    @classmethod
    def empty(cls, geometry: Geometry, coded: bool) -> "Panel":
        norms, d = geometry.codes.stats[:, NORM], geometry.points.rows.shape[1]
        dtype, narrowing = (np.uint16, 1.0) if coded else (np.float32, 1 - 4 * _float_error(d))
        factor = dtype(min(65536 / geometry.ratio, 65535) if coded else narrowing / geometry.ratio)
        return cls(
            aligned_zeros((len(norms), BLOCK), dtype),
            aligned_zeros(len(norms), dtype),
            factor,
            dtype(65535 if coded else narrowing),
            narrowing,
            _CODED_CEILING if coded else float(np.float32(_FLOAT_CEILING)),
            float(np.quantile(norms[:: 1 + len(norms) // 4096], 0.98)),
            np.zeros(3),
            Probes.empty(len(geometry.codes.centre)),
            aligned_zeros((0 if coded else d + 1, BLOCK), np.float32),
        )


def _float_error(d: int) -> float:
    """Bounds the relative error of a float32 sum of squared differences."""
    return (d + 8) * 2.0**-24


@inline
def cover_limits(panel: Panel, source: int) -> Any:
    """An edge surely covers the targets in the lanes where the bound of its end is below this."""
    return shrink(load_64(panel.bounds, source * BLOCK), panel.slack[source], panel.factor)


@inline
def sure_lanes(panel: Panel, source: int, end: int) -> int:
    """The targets that the edge from `source` to `end` is proved to cover."""
    return less(load_64(panel.bounds, end * BLOCK), cover_limits(panel, source))


@inline
def possible_lanes(panel: Panel, source: int, end: int) -> int:
    """About those that it is not proved to miss: a guide for choosing edges, not a bound."""
    lowest = shrink(load_64(panel.bounds, end * BLOCK), panel.slack[end], panel.one)
    return less(lowest, shrink(load_64(panel.bounds, source * BLOCK), 0, panel.factor))


@inline
def lower_bound(panel: Panel, node: int, lane: int) -> float:
    return (np.float64(panel.bounds[node, lane]) - np.float64(panel.slack[node])) * panel.narrowing


def aim(panel: Panel, geometry: Geometry, targets: np.ndarray) -> None:
    """Make `targets` the panel's block. For kernels only."""
    raise NotImplementedError


def fill(panel: Panel, geometry: Geometry, nodes: np.ndarray) -> None:
    """Compute the panel's rows for `nodes`. For kernels only."""
    raise NotImplementedError


@overload(aim, jit_options=INNER_OPTIONS, strict=False)
def _choose_aim(panel: Any, geometry: Any, targets: Any) -> Any:
    return _aim_coded if panel.types[0].dtype == types.uint16 else _aim_floats


@overload(fill, jit_options=INNER_OPTIONS, strict=False)
def _choose_fill(panel: Any, geometry: Any, nodes: Any) -> Any:
    return _fill_coded if panel.types[0].dtype == types.uint16 else _fill_floats


def _aim_coded(panel: Panel, geometry: Geometry, targets: np.ndarray) -> None:
    probes, norm, error = panel.probes, 0.0, 0.0
    for lane in range(len(targets)):
        probe_row(geometry.codes, np.int64(targets[lane]), probes, lane)
        norm, error = max(norm, probes.stats[NORM, lane]), max(error, probes.stats[ERROR, lane])
    pack(probes, len(targets))
    scale = _CODED_CEILING / max((panel.reach + norm) ** 2, 1e-200)
    panel.block[SCALE], panel.block[_TARGET_NORM], panel.block[_TARGET_ERROR] = scale, norm, error
    for lane in range(len(targets)):
        probes.lanes[STEP, lane] = -2 * probes.stats[STEP, lane] * np.sqrt(scale)
        probes.lanes[SQUARE, lane] = probes.stats[SQUARE, lane] * scale


def _fill_coded(panel: Panel, geometry: Geometry, nodes: np.ndarray) -> None:
    codes, probes = geometry.codes, panel.probes
    scale, target_norm, target_error = panel.block[SCALE], panel.block[_TARGET_NORM], panel.block[_TARGET_ERROR]
    root, ceiling = np.sqrt(scale), splat(F32x16, _CODED_CEILING)
    scattered = len(nodes) < len(panel.slack)
    for first in range(0, len(nodes), TILE_ROWS):
        for ahead in range(first + TILE_ROWS, min(first + 2 * TILE_ROWS, len(nodes)) if scattered else 0):
            prefetch_row(codes.values, nodes[ahead])
            prefetch_row(codes.stats, nodes[ahead])
        multiply_tile(codes, nodes, first, len(nodes), probes)
        for line in range(min(TILE_ROWS, len(nodes) - first)):
            node = nodes[first + line]
            stats = codes.stats[node]
            error = 2 * (stats[ERROR] * target_norm + stats[NORM] * target_error)
            # The 1 makes up for cutting the bound to a whole number.
            error = scale * (error + FLOAT32_SLACK * (stats[NORM] ** 2 + target_norm**2)) + 1
            poke(panel.slack, node, np.int32(min(2 * error + 1, _CODED_CEILING)))
            square, step = splat(F32x16, scale * stats[SQUARE] + error), splat(F32x16, root * stats[STEP])
            for lane in range(0, BLOCK, 16):
                squares = square + load(F32x16, probes.lanes, SQUARE * BLOCK + lane)
                bounds = multiply_add(tile_products(probes, line, lane), step, squares)
                store(panel.bounds, node * BLOCK + lane, convert(I32x16, minimum(bounds, ceiling)))


def _aim_floats(panel: Panel, geometry: Geometry, targets: np.ndarray) -> None:
    points, unit = geometry.points, min(geometry.codes.unit, _MAX_FLOAT_UNIT)
    d = points.rows.shape[1]
    panel.block[SCALE] = unit * unit
    for lane in range(BLOCK):
        target = targets[min(lane, len(targets) - 1)]
        for axis in range(d):
            panel.columns[axis, lane] = points.rows[points.row_of[target], axis] * unit
        panel.columns[d, lane] = points.extra[target] * unit


def _fill_floats(panel: Panel, geometry: Geometry, nodes: np.ndarray) -> None:
    points, unit = geometry.points, np.float32(np.sqrt(panel.block[SCALE]))
    d = points.rows.shape[1]
    for position in range(len(nodes)):
        node = nodes[position]
        prefetch_row(points.rows, points.row_of[nodes[min(position + 4, len(nodes) - 1)]])
        row = points.rows[points.row_of[node]]
        gaps = splat(F32x64, points.extra[node] * unit) - load_64(panel.columns, d * BLOCK)
        sums = gaps * gaps
        for axis in range(d):
            gaps = splat(F32x64, row[axis] * unit) - load_64(panel.columns, axis * BLOCK)
            sums = multiply_add(gaps, gaps, sums)
        bounds = multiply_add(sums, splat(F32x64, 1 + (1 - panel.narrowing) / 3), splat(F32x64, _FLOAT_UNDERFLOW))
        store(panel.bounds, node * BLOCK, minimum(bounds, splat(F32x64, _FLOAT_CEILING)))
        panel.slack[node] = 2 * _FLOAT_UNDERFLOW
