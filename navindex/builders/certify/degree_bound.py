"""Holds every source to the paper's bound: at most max(T, (ln n + 1) * OPT) cover edges.

OPT is the smallest degree that the source can have, and T is `degree_threshold`. Repair chooses from few candidates,
for a part of the targets at a time, which proves nothing about the number of edges. So a source with more than T cover
edges keeps them only if a lower bound on OPT justifies them. Otherwise greedy set cover solves it again over all n
candidates. Where the graph must be dense that would take far longer than the build. So the work has a budget, the
sources with the most edges go first, and those that the budget does not reach are counted.
"""

import math

import numpy as np

from navindex.builders import config
from navindex.builders.certify import costs
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT16
from navindex.builders.certify.rounds import SweepRound, sweep
from navindex.builders.certify.sweep import fill_cover_masks
from navindex.builders.geometry import Geometry, covers_exactly, exact_distance
from navindex.builders.tasks.executor import Executor, LocalExecutor
from navindex.graph.edges import Edges
from navindex.kernels.arrays import BoolArray, Float64Array, Int32Array
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.kernels.tile import BLOCK
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import check_now, spans


def degree_threshold(nodes: int) -> int:
    """T, the cover edges that any source may have. It grows with log n, as examining a source costs whole panels."""
    return max(64, round(32 * math.log2(nodes / 2048)))


def enforce_degree_bound(job: Job, cover: Edges, executor: Executor, progress: bool | None) -> tuple[Edges, int]:
    """Replace the lists of `cover` that break the bound.

    Returns the new cover edges, and the number of sources for which the budget ran out before the bound was shown.
    """
    nodes = len(job.near)
    near = Edges.from_near(job.near)
    suspects = np.flatnonzero(cover.degrees > degree_threshold(nodes))
    if len(suspects) >= config.MIN_SOURCES_FOR_FORCED_EDGES:
        forced = _count_forced_edges(job.geometry, near.joined(cover))
        suspects = suspects[cover.degrees[suspects] > (math.log(nodes) + 1) * forced[suspects]]
    if not len(suspects):
        return cover, 0
    suspects = suspects[np.argsort(-cover.degrees[suspects], kind="stable")]

    # Both budgets are counted in panels. The sweep fills one for each block of nodes.
    panel_cycles = nodes * costs.row_cycles(len(job.geometry.codes.centre))
    budget = int(config.DEGREE_BUDGET_SHARE * nodes / BLOCK + config.DEGREE_BUDGET_BASE_CYCLES / panel_cycles)
    bonus = int(config.DEGREE_BUDGET_BONUS_CYCLES / panel_cycles)
    settled: dict[int, np.ndarray] = {}
    done = 0
    with progress_bar("degree bound", len(suspects), progress) as advance:
        while budget > 0 and done < len(suspects):
            batch_size = min(done + 1, max(budget // config.PANELS_PER_EXAMINED_SOURCE, 1))
            batch = suspects[done : done + batch_size].tolist()
            items = [(source, cover.of(source), budget // len(batch)) for source in batch]
            results = executor.map(_examine_source, job, near, items, lambda item: advance(1))
            for source, (edges, panels) in zip(batch, results, strict=True):
                if len(edges):
                    settled[source] = edges
                if 0 < 2 * len(edges) <= len(cover.of(source)) and panels <= bonus:
                    bonus -= panels
                else:
                    budget -= panels
            done += len(batch)
    if settled:
        sources = np.repeat(list(settled), list(map(len, settled.values())))
        replacements = Edges.from_pairs(sources, np.concatenate(list(settled.values())), nodes)
        cover = cover.without(replacements.degrees > 0).joined(replacements)
    return cover, len(suspects) - len(settled)


def _count_forced_edges(geometry: Geometry, edges: Edges) -> np.ndarray:
    """For each source, the number of targets that only a direct edge can cover: a cheap lower bound on OPT."""
    sources = edges.sources
    lengths = np.empty(len(edges.ends))
    _measure_edges(geometry, sources, edges.ends, lengths)
    # In a navigable graph each node has an edge from its nearest neighbour.
    nearest = np.full(len(edges.degrees), np.inf)
    np.minimum.at(nearest, edges.ends, lengths)
    return np.bincount(sources[lengths <= geometry.cover_factor * nearest[edges.ends]], minlength=len(nearest))


@kernel_for(Use.BUILD)
def _measure_edges(geometry: Geometry, sources: Int32Array, neighbors: Int32Array, lengths: Float64Array) -> None:
    for edge in range(len(neighbors)):
        lengths[edge] = exact_distance(geometry.points, sources[edge], neighbors[edge])


def cover_masks(job: Job, source: int, targets: np.ndarray) -> np.ndarray:
    """For each node, a bit mask of the `targets` (up to 64) that an edge from `source` to that node would cover."""
    check_now()  # One source may take a large share of the whole budget.
    masks = np.empty(len(job.near), np.int64)
    fill_cover_masks(job.geometry, source, targets, job.panel(UINT16), job.workspace().nodes, masks)
    return masks.view(np.uint64)


def _count_covered(job: Job, source: int, targets: np.ndarray) -> np.ndarray:
    """For each node, the number of `targets` that an edge from `source` to that node would cover."""
    counts = np.zeros(len(job.near), np.int64)
    for span in spans(len(targets), BLOCK):
        counts += np.bitwise_count(cover_masks(job, source, targets[slice(*span)]))
    return counts


def _packing_bound(job: Job, source: int, targets: np.ndarray) -> float:
    """A lower bound on OPT, by duality: each target counts 1 over the size of the largest set that holds it."""
    blocks = [cover_masks(job, source, targets[slice(*span)]) for span in spans(len(targets), BLOCK)]
    set_sizes = sum(np.bitwise_count(masks).astype(np.int32) for masks in blocks)
    bound = 0.0
    for masks in blocks:
        counted = 0
        for size in np.unique(set_sizes[masks != 0])[::-1]:  # type: ignore[index]
            lanes = int(np.bitwise_or.reduce(masks[set_sizes == size])) & ~counted
            bound += lanes.bit_count() / size
            counted |= lanes
    return bound


def _count_blocks(targets: int) -> int:
    return -(-targets // BLOCK)


def _examine_source(job: Job, near: Edges, item: tuple[int, np.ndarray, int]) -> tuple[np.ndarray, int]:
    """Return cover edges that keep the bound, and the panels that it took. There are no edges if the budget ran out."""
    source, edges, budget = item
    factor = math.log(len(job.near)) + 1
    spent = 0
    # Cover edges lead to targets that were hard to cover, so those nodes give a good lower bound.
    for count in sorted({min(len(edges), BLOCK), min(len(edges), config.MAX_LOWER_BOUND_TARGETS)}):
        if spent + _count_blocks(count) > budget:
            return edges[:0], spent
        spent += _count_blocks(count)
        if len(edges) <= factor * _packing_bound(job, source, edges[:count]):
            return edges, spent

    # Greedy set cover, over all nodes, of the targets that the near edges leave.
    round_ = SweepRound(near, np.array([source], np.int32), UINT16)
    uncovered = sweep(job, round_, [job.geometry.nodes], LocalExecutor(1), lambda pairs: None).targets
    spent += 1
    if spent + 2 * _count_blocks(len(uncovered)) > budget:
        return edges[:0], spent
    gains = _count_covered(job, source, uncovered)
    spent += _count_blocks(len(uncovered))
    chosen: list[int] = []
    while len(uncovered) and len(chosen) < len(edges):
        if spent >= budget:
            return edges[:0], spent
        chosen.append(int(gains.argmax()))
        is_covered = np.empty(len(uncovered), bool)
        _mark_covered(job.geometry, source, chosen[-1], uncovered, is_covered)
        gains -= _count_covered(job, source, uncovered[is_covered])
        spent += _count_blocks(int(is_covered.sum()))
        uncovered = uncovered[~is_covered]
    if len(uncovered):  # Greedy needs more edges than the source has, so those keep greedy's bound too.
        return edges, spent
    # The near edges may cover everything by themselves, but an empty list would mean that the budget ran out.
    return np.array(chosen or edges[:1], np.int32), spent


@kernel_for(Use.BUILD)
def _mark_covered(geometry: Geometry, source: int, neighbor: int, targets: Int32Array, is_covered: BoolArray) -> None:
    for position in range(len(targets)):
        is_covered[position] = covers_exactly(geometry, source, neighbor, targets[position])
