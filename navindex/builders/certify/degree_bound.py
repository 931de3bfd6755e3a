"""Holds every source to the paper's bound: at most max(T, (ln n + 1) * OPT) cover edges.

Repair is greedy over cheap candidates and a part of the targets at a time, which proves nothing about its size. So a
source with more than T cover edges must show a lower bound on OPT that excuses them, or is solved afresh by greedy
set cover over all n candidates. Where the graph must be dense that would take far longer than the build, so the
heaviest sources go first, and those that the budget does not reach are counted.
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
from navindex.kernels.arrays import BoolArray, Float64Array, Int32Array
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.kernels.tile import BLOCK
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import check_now, spans

# The budget is counted in panels, of which the sweep fills one for each 64 nodes. One costs more here than there.
_SWEEP_SHARE = 0.25
_FREE_PRODUCTS = 2e9  # A small build may spend some hundredths of a second more.
_USEFUL_PRODUCTS = 2e11  # And a second or two, on sources whose lists it halves.
_ROW_PRODUCTS = 1000  # What a row of a panel costs besides its own products.
_USUAL_PANELS = 64  # A batch of sources is sized so that each may take so many.
_MOST_WITNESSES = 16 * BLOCK


def free_edges(nodes: int) -> int:
    """T. It grows with log n because examining a source costs as much as sweeping 64 targets."""
    return max(64, round(32 * math.log2(nodes / 2048)))


def enforce_degree_bound(job: Job, cover: Edges, executor: Executor, progress: bool | None) -> tuple[Edges, int]:
    """`cover` with the lists that break the bound replaced, and the number of sources that it is not shown for."""
    nodes = len(job.near)
    near = Edges.from_near(job.near)
    heavy = np.flatnonzero(cover.degrees > free_edges(nodes))
    if len(heavy) > 8:
        forced = _forced_edges(job.geometry, near.joined(cover))
        heavy = heavy[cover.degrees[heavy] > (math.log(nodes) + 1) * forced[heavy]]
    if not len(heavy):
        return cover, 0
    heavy = heavy[np.argsort(-cover.degrees[heavy], kind="stable")]
    panel_products = nodes * (BLOCK * len(job.geometry.codes.centre) + _ROW_PRODUCTS)
    budget = int(_SWEEP_SHARE * nodes / BLOCK + _FREE_PRODUCTS / panel_products)
    reserve = int(_USEFUL_PRODUCTS / panel_products)
    lists: dict[int, np.ndarray] = {}
    done = 0
    with progress_bar("degree bound", len(heavy), progress) as advance:
        while budget > 0 and len(batch := heavy[done : done + min(done + 1, max(budget // _USUAL_PANELS, 1))].tolist()):
            items = [(source, cover.of(source), budget // len(batch)) for source in batch]
            results = executor.map(_examine, job, near, items, lambda item: advance(1))
            for source, (edges, panels) in zip(batch, results, strict=True):
                if len(edges):
                    lists[source] = edges
                if 0 < 2 * len(edges) <= len(cover.of(source)) and panels <= reserve:
                    reserve -= panels
                else:
                    budget -= panels
            done += len(batch)
    if lists:
        sources = np.repeat(list(lists), list(map(len, lists.values())))
        solved = Edges.from_pairs(sources, np.concatenate(list(lists.values())), nodes)
        cover = cover.without(solved.degrees > 0).joined(solved)
    return cover, len(heavy) - len(lists)


def _forced_edges(geometry: Geometry, edges: Edges) -> np.ndarray:
    """For each source, how many targets only the direct edge can cover."""
    sources = edges.sources
    lengths = np.empty(len(edges.ends))
    _measure(geometry, sources, edges.ends, lengths)
    # In a navigable graph each node has an edge from its nearest neighbour.
    nearest = np.full(len(edges.degrees), np.inf)
    np.minimum.at(nearest, edges.ends, lengths)
    return np.bincount(sources[lengths <= geometry.ratio * nearest[edges.ends]], minlength=len(nearest))


@kernel_for(Use.BUILD)
def _measure(geometry: Geometry, sources: Int32Array, ends: Int32Array, lengths: Float64Array) -> None:
    for edge in range(len(ends)):
        lengths[edge] = exact_distance(geometry.points, sources[edge], ends[edge])


def coverers(job: Job, source: int, targets: np.ndarray) -> np.ndarray:
    """For each node, a mask of those of up to 64 `targets` that an edge from `source` to it would cover."""
    check_now()  # One source may take a large share of the whole budget.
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


def _panels(targets: int) -> int:
    return -(-targets // BLOCK)


def _examine(job: Job, near: Edges, item: tuple[int, np.ndarray, int]) -> tuple[np.ndarray, int]:
    """Cover edges that keep the bound, or none if that takes more panels than allowed; and the panels that it took."""
    source, edges, allowed = item
    factor = math.log(len(job.near)) + 1
    spent = 0
    # Cover edges lead to targets that were hard to cover, which makes them good witnesses.
    for count in sorted({min(len(edges), BLOCK), min(len(edges), _MOST_WITNESSES)}):
        if spent + _panels(count) > allowed:
            return edges[:0], spent
        spent += _panels(count)
        if len(edges) <= factor * _packing_bound(job, source, edges[:count]):
            return edges, spent
    round_ = SweepRound(near, np.array([source], np.int32), UINT16)
    left = sweep(job, round_, [job.geometry.nodes], LocalExecutor(1), lambda pairs: None).targets
    spent += 1
    if spent + 2 * _panels(len(left)) > allowed:
        return edges[:0], spent
    counts = _count_covered(job, source, left)
    spent += _panels(len(left))
    chosen: list[int] = []
    while len(left) and len(chosen) < len(edges):
        if spent >= allowed:
            return edges[:0], spent
        chosen.append(int(counts.argmax()))
        covered = np.empty(len(left), bool)
        _mark_covered(job.geometry, source, chosen[-1], left, covered)
        counts -= _count_covered(job, source, left[covered])
        spent += _panels(int(covered.sum()))
        left = left[~covered]
    # The near edges may cover all by themselves, and an empty list would say that nothing was shown.
    return edges if len(left) else np.array(chosen or edges[:1], np.int32), spent


@kernel_for(Use.BUILD)
def _mark_covered(geometry: Geometry, source: int, end: int, targets: Int32Array, covered: BoolArray) -> None:
    for place in range(len(targets)):
        covered[place] = exact_covers(geometry, source, end, targets[place])
