"""Sweep and repair in rounds, until the given sources cover the given targets."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import FLOAT32, NO_SAVINGS, UINT8, UINT16, edge_savings
from navindex.builders.certify.repair import PANEL_ROWS, Repaired, repair
from navindex.builders.certify.shared_cover import shared_edges
from navindex.builders.certify.sweep import Uncovered, sweep_targets
from navindex.builders.certify.ties import has_many_ties
from navindex.builders.tasks.executor import Executor
from navindex.graph.edges import Edges
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.kernels.tile import BLOCK
from navindex.runtime.threads import spans

_PAIRS_A_NODE = 64  # A round is sized to find about this many uncovered pairs, which bounds its memory.
_MIN_PAIRS = 2_000_000  # Some tens of megabytes, which even a small build may use.
_MANY_PAIRS = 8_000_000  # Beyond this the budget grows a third as fast.
_GROWTH = 6  # A round is at most so many times all before it, whose rate of uncovered pairs it trusts.
_LAST_ROUND_ROOM = 2  # The last round may be so many times what was meant, which spares a small one after it.
_LEAST_EARLY_GAIN = 3  # Before the last round, an edge must cover so many targets to be added.
_RUN = 16  # Neighbouring blocks go to one task: they share their best edges, and the rows that their rechecks need.
_REPAIR_PAIRS = 20_000  # In a repair task: a fraction of a second, so that threads finish together.
_SAVING_TARGETS = 16_384  # For fewer, measuring the edges costs more than it saves.
_TASKS_A_ROUND = 32  # Runs are shortened until there are so many, so that threads and workers finish together.
_CHECKS_AN_UNCOVERED_PAIR = 25  # Where many pairs are uncovered many are close calls too, but repair ends both.
# Rough cycle counts: of a recheck, besides its product, and what a row of each finer panel costs more.
_CHECK_CYCLES = 150
_UINT16_ROW_CYCLES = 150
_FLOAT_ROW_CYCLES = 100
_FLOAT_CYCLES_A_VALUE = 3
_SMALL_CYCLES_A_VALUE = 0.8  # What small targets save in a row.
_TRIAL_SOURCES = 384
# A task must repay its trial, and a block the rounding of its targets: so many blocks, and sources times values.
_FEWEST_SMALL_BLOCKS = 4
_LEAST_SMALL_PRODUCT = 2_000_000


class SweepRound(NamedTuple):
    edges: Edges
    sources: np.ndarray
    precision: int
    savings: np.ndarray = NO_SAVINGS
    skips_ties: bool = False


class RepairRound(NamedTuple):
    least_gain: int
    precision: int
    skips_ties: bool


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
    """`cover` with the edges that `sources` still need for `targets`. `advance` counts the pairs swept."""
    nodes = len(job.near)
    near = Edges.from_near(job.near)
    budget = budget or max(_MIN_PAIRS, min(_PAIRS_A_NODE * nodes, (2 * _MANY_PAIRS + _PAIRS_A_NODE * nodes) // 3))
    cover = cover.joined(shared_edges(job, near.joined(cover), sources, targets))
    blocks = -(-len(targets) // BLOCK)
    waiting = np.ones(blocks if len(sources) else 0, bool)
    # The first round is safe even if no pair is covered, and its blocks are spread over the whole space.
    size = max(1, budget // (BLOCK * max(len(sources), 1)))
    run = 1
    precision = UINT8
    left = Edges.none(nodes)
    savings = savings_for(job, near.joined(cover), sources, targets)
    skips_ties = has_many_ties(job.geometry, job.near)
    while waiting.any():
        runs = _draw_runs(waiting, size, run, random)
        items = [np.concatenate([targets[block * BLOCK : (block + 1) * BLOCK] for block in blocks]) for blocks in runs]
        sweeping = SweepRound(near.joined(cover), sources, precision, savings, skips_ties)
        found = sweep(job, sweeping, items, executor, advance)
        # A target that shares an edge with few others can wait: later rounds may bring a better edge for it.
        least_gain = _LEAST_EARLY_GAIN if waiting.any() and len(left.ends) < budget else 1
        left = left.joined(Edges.from_pairs(found.sources, found.targets, nodes))
        swept = sum(map(len, runs))
        done = int(np.count_nonzero(~waiting))
        size = max(1, min(_GROWTH * done, swept * budget // max(len(found.sources), 1)))
        # Repair thins the pairs out, so a last round may be planned larger than the budget.
        size = blocks if blocks - done < _LAST_ROUND_ROOM * size else size
        run = int(np.clip(min(size, blocks) // _TASKS_A_ROUND, 1, _RUN))
        round_ = RepairRound(least_gain, max(precision, UINT16), skips_ties)
        if is_too_coarse(job, precision, found, swept * len(sources)):
            precision += 1
            size = min(size, swept)  # The next panel may be too coarse as well.
        del found
        added, left = repair_all(job, left, round_, executor)
        cover = cover.joined(added)
        if len(savings) and waiting.any():
            savings = np.minimum(savings, edge_savings(job.geometry, added, sources))
    return cover


def savings_for(job: Job, edges: Edges, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return edge_savings(job.geometry, edges, sources) if len(targets) >= _SAVING_TARGETS else NO_SAVINGS


def is_too_coarse(job: Job, precision: int, found: Uncovered, panel_rows: int) -> bool:
    """Whether the exact checks cost more than the next finer panel would have."""
    d = job.geometry.points.rows.shape[1]
    lasting_checks = found.exact_checks - _CHECKS_AN_UNCOVERED_PAIR * len(found.sources)
    finer_row = _UINT16_ROW_CYCLES if precision == UINT8 else _FLOAT_ROW_CYCLES + _FLOAT_CYCLES_A_VALUE * d
    return precision != FLOAT32 and lasting_checks * (_CHECK_CYCLES + d // 2) > panel_rows * finer_row


def sweep(
    job: Job, round_: SweepRound, items: list[np.ndarray], executor: Executor, advance: Callable[[float], object]
) -> Uncovered:
    """The uncovered pairs between the round's sources and the targets in `items`."""
    bare = np.flatnonzero(round_.edges.degrees == 0)
    if len(bare):  # The kernel needs an edge at each source, and a loop covers nothing.
        round_ = round_._replace(edges=round_.edges.joined(Edges.from_pairs(bare, bare, len(job.near))))
    return Uncovered.merged(
        executor.map(_sweep_task, job, round_, items, lambda item: advance(len(item) * len(round_.sources)))
    )


def _draw_runs(waiting: np.ndarray, size: int, run: int, random: np.random.Generator) -> list[np.ndarray]:
    """About `size` waiting blocks, in random runs of neighbours. They are marked as no longer waiting."""
    blocks = np.flatnonzero(waiting)
    runs = spans(len(blocks), run)
    drawn = [blocks[slice(*runs[pick])] for pick in np.sort(random.permutation(len(runs))[: -(-size // run)])]
    waiting[np.concatenate(drawn)] = False
    return drawn


def _sweep_task(job: Job, round_: SweepRound, targets: np.ndarray) -> Uncovered:
    panel = job.panel(round_.precision)._replace(savings=round_.savings, skips_ties=round_.skips_ties)
    run = partial(sweep_targets, job.geometry, job.int16, round_.edges, work=job.workspace())
    sources = round_.sources
    d = job.geometry.points.rows.shape[1]
    is_long = len(targets) >= _FEWEST_SMALL_BLOCKS * BLOCK and len(sources) * d >= _LEAST_SMALL_PRODUCT
    if HAS_SMALL_TILE and is_long and len(round_.savings) and round_.precision != FLOAT32 and not round_.skips_ties:
        # Small targets multiply sooner and leave more close calls. A trial shows which counts for more here.
        small = panel._replace(longest_half=job.longest_half)
        trial = sources[:: len(sources) // _TRIAL_SOURCES + 1].copy(), targets[BLOCK : 2 * BLOCK]
        checks, small_checks = (run(*trial, kind).exact_checks + 1 for kind in (panel, small))
        if (small_checks - checks) * (_CHECK_CYCLES + d // 2) < len(trial[0]) * _SMALL_CYCLES_A_VALUE * d:
            found = run(sources, targets, small)
            return found._replace(exact_checks=found.exact_checks * checks // small_checks)
    return run(sources, targets, panel)


def repair_all(job: Job, uncovered: Edges, round_: RepairRound, executor: Executor) -> Repaired:
    nodes = len(job.near)
    is_due = uncovered.degrees >= 2 * round_.least_gain - 1
    sources = np.flatnonzero(is_due).astype(np.int32)
    if not len(sources):
        return Repaired(Edges.none(nodes), uncovered)
    due = uncovered.pick(sources)
    cuts = np.unique([*np.searchsorted(due.starts, np.arange(0, len(due.ends), _REPAIR_PAIRS)), len(sources)])
    items = [(sources[first:last], due.between(first, last)) for first, last in itertools.pairwise(cuts)]
    parts = executor.map(_repair_task, job, round_, items, lambda item: None)
    added, left = (Edges.spread(lists, sources, nodes) for lists in zip(*parts, strict=True))
    return Repaired(added, left.joined(uncovered.without(is_due)))


def _repair_task(job: Job, round_: RepairRound, item: tuple[np.ndarray, Edges]) -> Repaired:
    panel = job.panel(round_.precision, PANEL_ROWS)._replace(skips_ties=round_.skips_ties)
    return repair(job.geometry, job.int16, job.near, *item, round_.least_gain, panel)
