"""Holds every source to the paper's bound: at most max(T, (ln n + 1) * OPT) cover edges.

Repair is greedy over cheap candidates and a part of the targets at a time, which proves nothing about its size. So a
source with more than T cover edges must show a lower bound on OPT that excuses them, or is solved afresh by greedy
set cover over all n candidates.
"""

import math

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT16
from navindex.builders.certify.rounds import SweepRound, sweep
from navindex.builders.certify.sweep import find_coverers
from navindex.builders.geometry import Geometry, exact_covers, exact_distance
from navindex.builders.tasks.executor import Executor, LocalExecutor
from navindex.graph.edges import Edges
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.tile import BLOCK
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans


def free_edges(nodes: int) -> int:
    """T. It grows with log n because examining a source costs as much as sweeping 64 targets."""
    return max(64, round(32 * math.log2(nodes / 2048)))


def enforce_degree_bound(job: Job, cover: Edges, executor: Executor, progress: bool | None) -> Edges:
    """`cover`, which with the near edges is navigable, with the lists that break the bound replaced."""
    nodes = len(job.near)
    heavy = np.flatnonzero(cover.degrees > free_edges(nodes))
    if len(heavy) > 8:
        forced = _forced_edges(job.geometry, Edges.from_near(job.near).joined(cover))
        heavy = heavy[cover.degrees[heavy] > (math.log(nodes) + 1) * forced[heavy]]
    if not len(heavy):
        return cover
    with progress_bar("degree bound", len(heavy), progress) as advance:
        items = [(source, cover.of(source)) for source in heavy.tolist()]
        lists = executor.map(_examine, job, Edges.from_near(job.near), items, lambda item: advance(1))
    solved = Edges.from_pairs(np.repeat(heavy, list(map(len, lists))), np.concatenate(lists), nodes)
    return cover.without(np.isin(job.geometry.nodes, heavy)).joined(solved)


def _forced_edges(geometry: Geometry, edges: Edges) -> np.ndarray:
    """For each source, how many targets only the direct edge can cover."""
    sources = edges.sources
    lengths = np.empty(len(edges.ends))
    _measure(geometry, sources, edges.ends, lengths)
    # In a navigable graph each node has an edge from its nearest neighbour.
    nearest = np.full(len(edges.degrees), np.inf)
    np.minimum.at(nearest, edges.ends, lengths)
    return np.bincount(sources[lengths <= geometry.ratio * nearest[edges.ends]], minlength=len(nearest))


@kernel
def _measure(geometry: Geometry, sources: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> None:
    for edge in range(len(ends)):
        lengths[edge] = exact_distance(geometry.points, sources[edge], ends[edge])


def coverers(job: Job, source: int, targets: np.ndarray) -> np.ndarray:
    """For each node, a mask of those of up to 64 `targets` that an edge from `source` to it would cover."""
    masks = np.empty(len(job.near), np.int64)
    find_coverers(job.geometry, source, targets, job.panel(UINT16), job.workspace().nodes, masks)
    return masks.view(np.uint64)


def _count_covered(job: Job, source: int, targets: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(job.near), np.int64)
    for span in spans(len(targets), BLOCK):
        counts += np.bitwise_count(coverers(job, source, targets[slice(*span)]))
    return counts


def _packing_bound(job: Job, source: int, targets: np.ndarray) -> float:
    """A lower bound on OPT, by duality: each target counts 1 over the most `targets` that a coverer of it covers."""
    blocks = [coverers(job, source, targets[slice(*span)]) for span in spans(len(targets), BLOCK)]
    counts = sum(np.bitwise_count(masks).astype(np.int32) for masks in blocks)
    bound = 0.0
    for masks in blocks:
        reached = 0
        for count in np.unique(counts[masks != 0])[::-1]:  # type: ignore[index]
            lanes = int(np.bitwise_or.reduce(masks[counts == count])) & ~reached
            bound = bound + lanes.bit_count() / count
            reached = reached | lanes
    return bound


def _examine(job: Job, near: Edges, item: tuple[int, np.ndarray]) -> np.ndarray:
    source, edges = item
    factor = math.log(len(job.near)) + 1
    # Cover edges lead to targets that were hard to cover, which makes them good witnesses.
    for count in sorted({min(len(edges), BLOCK), min(len(edges), 16 * BLOCK)}):
        if len(edges) <= factor * _packing_bound(job, source, edges[:count]):
            return edges
    plan = SweepRound(near, np.array([source], np.int32), UINT16)
    left = sweep(job, plan, [job.geometry.nodes], LocalExecutor(1), lambda pairs: None).targets
    counts = _count_covered(job, source, left)
    chosen: list[int] = []
    while len(left) and len(chosen) < len(edges):
        chosen.append(int(counts.argmax()))
        covered = np.empty(len(left), bool)
        _mark_covered(job.geometry, source, chosen[-1], left, covered)
        counts -= _count_covered(job, source, left[covered])
        left = left[~covered]
    return edges if len(left) else np.array(chosen, np.int32)


@kernel
def _mark_covered(geometry: Geometry, source: int, end: int, targets: np.ndarray, covered: np.ndarray) -> None:
    for place in range(len(targets)):
        covered[place] = exact_covers(geometry, source, end, targets[place])
