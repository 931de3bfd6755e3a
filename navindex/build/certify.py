"""Sweep and repair in rounds, until the given sources cover the given targets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from navindex.build.edges import Edges
from navindex.build.executor import Executor, Job
from navindex.build.repair import repair
from navindex.build.sweep import Uncovered, sweep_block
from navindex.runtime.threads import spans
from navindex.simd.dot import BLOCK

_PAIRS_A_NODE = 48  # A round is sized to find about this many uncovered pairs, which bounds its memory.
_MIN_PAIRS = 2_000_000
_GROWTH = 6
_RUN = 8  # Neighbouring blocks go to one task, because an edge that covered one tends to cover the next.
_REPAIR_PAIRS = 20_000


class SweepRound(NamedTuple):
    edges: Edges
    sources: np.ndarray
    coded: bool


def certify(
    job: Job,
    cover: Edges,
    sources: np.ndarray,
    targets: np.ndarray,
    executor: Executor,
    random: np.random.Generator,
    advance: Callable[[float], object],
    budget: int | None = None,
) -> Edges:
    """`cover` with the edges added that, beside the near edges, `sources` need for `targets`. `advance` counts pairs."""
    nodes, near = len(job.near), Edges.from_near(job.near)
    budget = budget or max(_MIN_PAIRS, _PAIRS_A_NODE * nodes)
    blocks = -(-len(targets) // BLOCK)
    waiting = np.ones(blocks if len(sources) else 0, bool)
    # The first round is safe even if no pair is covered, and its blocks are spread over the whole space.
    size, run, coded = max(1, budget // (BLOCK * max(len(sources), 1))), 1, True
    while waiting.any():
        runs = _draw_runs(waiting, size, run, random)
        items = [np.concatenate([targets[block * BLOCK : (block + 1) * BLOCK] for block in blocks]) for blocks in runs]
        found = sweep(job, SweepRound(near.joined(cover), sources, coded), items, executor, advance)
        cover = cover.joined(_repair_all(job, found, executor))
        swept = sum(map(len, runs))
        coded = coded and not codes_too_coarse(job, found, swept * len(sources))
        size = max(1, min(_GROWTH * int(np.count_nonzero(~waiting)), swept * budget // max(len(found.sources), 1)))
        size = blocks if 2 * np.count_nonzero(waiting) < 3 * size else size
        run = int(np.clip(min(size, blocks) // 32, 1, _RUN))
    return cover


def codes_too_coarse(job: Job, found: Uncovered, panel_rows: int) -> bool:
    """Whether the exact checks cost more than a float32 panel would have. The figures are rough cycle counts."""
    d = job.geometry.points.rows.shape[1]
    return found.exact_checks * (60 + d / 2) > panel_rows * (40 + 3 * d)


def sweep(
    job: Job, plan: SweepRound, items: list[np.ndarray], executor: Executor, advance: Callable[[float], object]
) -> Uncovered:
    """The uncovered pairs between the plan's sources and the targets in `items`."""
    bare = np.flatnonzero(plan.edges.degrees == 0)
    if len(bare):  # The kernel needs an edge at each source, and a loop covers nothing.
        plan = plan._replace(edges=plan.edges.joined(Edges.from_pairs(bare, bare, len(job.near))))
    return _merged(executor.map(_sweep_task, job, plan, items, lambda item: advance(len(item) * len(plan.sources))))


def _draw_runs(waiting: np.ndarray, size: int, run: int, random: np.random.Generator) -> list[np.ndarray]:
    """About `size` waiting blocks, in random runs of neighbours. They are marked as no longer waiting."""
    blocks = np.flatnonzero(waiting)
    runs = spans(len(blocks), run)
    drawn = [blocks[slice(*runs[pick])] for pick in np.sort(random.permutation(len(runs))[: -(-size // run)])]
    waiting[np.concatenate(drawn)] = False
    return drawn


def _merged(parts: list[Uncovered]) -> Uncovered:
    sources, targets, checks = zip(*parts, strict=True)
    return Uncovered(np.concatenate(sources), np.concatenate(targets), sum(checks))


def _sweep_task(job: Job, plan: SweepRound, targets: np.ndarray) -> Uncovered:
    panel, work = job.scratch(plan.coded)
    blocks = (targets[slice(*span)] for span in spans(len(targets), BLOCK))
    return _merged([sweep_block(job.geometry, plan.edges, plan.sources, block, panel, work) for block in blocks])


def _repair_all(job: Job, found: Uncovered, executor: Executor) -> Edges:
    uncovered = Edges.from_pairs(found.sources, found.targets, len(job.near))
    sources = np.flatnonzero(uncovered.degrees).astype(np.int32)
    if not len(sources):
        return uncovered
    starts = np.append(uncovered.starts[sources], len(uncovered.ends))
    cuts = np.unique([*np.searchsorted(starts, np.arange(0, starts[-1], _REPAIR_PAIRS)), len(sources)])
    items = [
        (
            sources[first:last],
            Edges(starts[first : last + 1] - starts[first], uncovered.ends[starts[first] : starts[last]]),
        )
        for first, last in zip(cuts[:-1], cuts[1:], strict=True)
    ]
    parts = executor.map(_repair_task, job, None, items, lambda item: None)
    degrees = np.zeros(len(job.near), np.int64)
    degrees[sources] = np.concatenate([part.degrees for part in parts])
    return Edges.from_degrees(degrees, np.concatenate([part.ends for part in parts]))


def _repair_task(job: Job, shared: None, item: tuple[np.ndarray, Edges]) -> Edges:
    return repair(job.geometry, job.near, *item)
