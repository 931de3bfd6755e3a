"""Sweeps and repairs in rounds, until the given sources cover the given targets.

Each round takes a random sample of the targets that are left, and is larger than the one before. So the edges of the
early rounds spare the later ones most of their close calls, and the list of uncovered pairs stays linear in n.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify import costs
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import FLOAT32, NO_DISCOUNTS, UINT8, UINT16, edge_discounts
from navindex.builders.certify.repair import PANEL_ROWS, Repaired, repair
from navindex.builders.certify.shared_cover import choose_shared_edges
from navindex.builders.certify.sweep import Uncovered, sweep_targets
from navindex.builders.certify.ties import has_many_ties
from navindex.builders.tasks.executor import Executor
from navindex.codes.int8 import ERROR
from navindex.graph.edges import Edges
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.kernels.tile import BLOCK
from navindex.runtime.threads import spans


class SweepRound(NamedTuple):
    """What the tasks of one sweep share. Each task has its own targets."""

    edges: Edges
    sources: np.ndarray
    panel_type: int
    discounts: np.ndarray = NO_DISCOUNTS  # From `edge_discounts`.
    skips_ties: bool = False  # See `ties.py`.
    has_coarse_targets: bool = False  # See `codes/coarse_targets.py`. `sweep` decides this.


class RepairRound(NamedTuple):
    """What the tasks of one repair share. Each task has its own sources."""

    min_gain: int  # An edge is added only if it covers at least this many targets.
    panel_type: int
    skips_ties: bool


def certify(
    job: Job,
    cover: Edges,
    sources: np.ndarray,
    targets: np.ndarray,
    executor: Executor,
    random: np.random.Generator,
    advance: Callable[[float], object],
    pairs_per_round: int | None = None,
) -> Edges:
    """Return `cover` plus the edges that `sources` still need for `targets`.

    `advance` is called with the number of pairs that each task has swept. A round is sized to find about
    `pairs_per_round` uncovered pairs.
    """
    nodes = len(job.near)
    near = Edges.from_near(job.near)
    pairs_per_round = pairs_per_round or _default_pairs_per_round(nodes)
    cover = cover.joined(choose_shared_edges(job, cover, sources, targets))
    discounts = discounts_for(job, near.joined(cover), sources, targets)
    skips_ties = has_many_ties(job.geometry, job.near)
    panel_type = UINT8
    uncovered = Edges.none(nodes)

    blocks = -(-len(targets) // BLOCK)
    is_waiting = np.ones(blocks if len(sources) else 0, bool)
    # The first round keeps within its memory even if no pair is covered, and is spread over the whole space.
    round_blocks = max(1, pairs_per_round // (BLOCK * max(len(sources), 1)))
    task_blocks = 1
    while is_waiting.any():
        tasks = _draw_blocks(is_waiting, round_blocks, task_blocks, random)
        items = [np.concatenate([targets[block * BLOCK : (block + 1) * BLOCK] for block in task]) for task in tasks]
        sweep_round = SweepRound(near.joined(cover), sources, panel_type, discounts, skips_ties)
        found = sweep(job, sweep_round, items, executor, advance)

        # A target that shares an edge with few others can wait: later rounds may bring a better edge for it.
        min_gain = config.EARLY_MIN_GAIN if is_waiting.any() and len(uncovered.ends) < pairs_per_round else 1
        repair_round = RepairRound(min_gain, max(panel_type, UINT16), skips_ties)
        uncovered = uncovered.joined(Edges.from_pairs(found.sources, found.targets, nodes))

        swept_blocks = sum(map(len, tasks))
        round_blocks = _next_round_blocks(is_waiting, swept_blocks * pairs_per_round // max(len(found.sources), 1))
        task_blocks = int(np.clip(round_blocks // config.MIN_TASKS_PER_ROUND, 1, config.MAX_BLOCKS_PER_TASK))
        if needs_wider_panel(job, panel_type, found, swept_blocks * len(sources)):
            panel_type += 1
            round_blocks = min(round_blocks, swept_blocks)  # The next type may be too narrow as well.
        del found

        added, uncovered = repair_all(job, uncovered, repair_round, executor)
        cover = cover.joined(added)
        if len(discounts) and is_waiting.any():
            discounts = np.minimum(discounts, edge_discounts(job.geometry, added, sources))
    return cover


def _default_pairs_per_round(nodes: int) -> int:
    pairs = config.PAIRS_PER_NODE * nodes
    return max(config.MIN_PAIRS_PER_ROUND, min(pairs, (2 * config.LARGE_ROUND_PAIRS + pairs) // 3))


def _next_round_blocks(is_waiting: np.ndarray, affordable_blocks: int) -> int:
    """The size of the next round, given the blocks that would fill its memory at the last round's rate of pairs."""
    waiting = int(np.count_nonzero(is_waiting))
    blocks = max(1, min(config.MAX_ROUND_GROWTH * (len(is_waiting) - waiting), affordable_blocks))
    # Repair thins the uncovered pairs out, so the last round may be larger than that rate allows.
    return len(is_waiting) if waiting < config.LAST_ROUND_FACTOR * blocks else blocks


def _draw_blocks(is_waiting: np.ndarray, count: int, task_blocks: int, random: np.random.Generator) -> list[np.ndarray]:
    """Draw about `count` waiting blocks as random runs of neighbours, one run for each task, and mark them as taken."""
    blocks = np.flatnonzero(is_waiting)
    runs = spans(len(blocks), task_blocks)
    picks = np.sort(random.permutation(len(runs))[: -(-count // task_blocks)])
    drawn = [blocks[slice(*runs[pick])] for pick in picks]
    is_waiting[np.concatenate(drawn)] = False
    return drawn


def discounts_for(job: Job, edges: Edges, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The `edge_discounts` for a sweep of `targets`, or none if they would not repay measuring the edges."""
    # Discounts reduce the effect of the targets' rounding. Exact codes have none, unless the targets are made coarse.
    may_round_targets = HAS_SMALL_TILE or job.geometry.codes.stats[:, ERROR].any()
    if len(targets) >= config.MIN_TARGETS_FOR_DISCOUNTS and may_round_targets:
        return edge_discounts(job.geometry, edges, sources)
    return NO_DISCOUNTS


def needs_wider_panel(job: Job, panel_type: int, found: Uncovered, panel_rows: int) -> bool:
    """Whether a sweep that filled `panel_rows` rows left enough close calls to make a wider panel pay."""
    d = job.geometry.points.rows.shape[1]
    return panel_type != FLOAT32 and costs.wider_panel_pays(
        d, panel_type, panel_rows, found.exact_checks, len(found.sources)
    )


def sweep(
    job: Job, round_: SweepRound, items: list[np.ndarray], executor: Executor, advance: Callable[[float], object]
) -> Uncovered:
    """Find the uncovered pairs between the round's sources and the targets in `items`, with one task for each item."""
    edgeless = np.flatnonzero(round_.edges.degrees == 0)
    if len(edgeless):  # The kernel needs an edge at each source, and a loop covers nothing.
        round_ = round_._replace(edges=round_.edges.joined(Edges.from_pairs(edgeless, edgeless, len(job.near))))
    recheck_ratio = _try_coarse_targets(job, round_, items, executor)
    round_ = round_._replace(has_coarse_targets=recheck_ratio is not None)
    found = Uncovered.merged(
        executor.map(_sweep_task, job, round_, items, lambda item: advance(len(item) * len(round_.sources)))
    )
    # The count decides whether the panel needs more bits, so it leaves out the rechecks that coarse targets caused.
    return found._replace(exact_checks=int(found.exact_checks / (recheck_ratio or 1)))


def _sweep_task(job: Job, round_: SweepRound, targets: np.ndarray) -> Uncovered:
    panel = job.panel(round_.panel_type)._replace(discounts=round_.discounts, skips_ties=round_.skips_ties)
    if round_.has_coarse_targets:
        panel = panel.with_coarse_targets(job.longest_half)
    return sweep_targets(job.geometry, job.int16, round_.edges, round_.sources, targets, panel, job.workspace())


def _try_coarse_targets(job: Job, round_: SweepRound, items: list[np.ndarray], executor: Executor) -> float | None:
    """Sweep a sample both ways. If coarse targets pay, return how many times more rechecks they cause; else None.

    With AVX2 they multiply faster and leave more close calls. The uncovered pairs are the same either way.
    """
    d = job.geometry.points.rows.shape[1]
    is_possible = HAS_SMALL_TILE and len(round_.discounts) and round_.panel_type != FLOAT32 and not round_.skips_ties
    blocks = [item[slice(*span)] for item in items for span in spans(len(item), BLOCK)]
    count = min(config.MAX_TRIAL_BLOCKS, len(blocks) // config.BLOCKS_PER_TRIAL_BLOCK)
    if not (is_possible and count and len(round_.sources) * d >= config.MIN_VALUES_FOR_COARSE_TARGETS):
        return None
    sources = round_.sources[:: len(round_.sources) // config.TRIAL_SOURCES + 1].copy()
    edges = Edges.from_parts([round_.edges.pick(sources)], sources, len(job.near))  # A worker is sent only these.
    trial = round_._replace(edges=edges, sources=sources)
    both_ways = [trial, trial._replace(has_coarse_targets=True)]
    sampled = blocks[:: len(blocks) // count][:count]
    fine, coarse = 1 + np.sum(executor.map(_trial_task, job, both_ways, sampled, lambda item: None), axis=0)
    return float(coarse / fine) if costs.coarse_targets_pay(d, count * len(sources), coarse - fine) else None


def _trial_task(job: Job, rounds: list[SweepRound], targets: np.ndarray) -> list[int]:
    return [_sweep_task(job, round_, targets).exact_checks for round_ in rounds]


def repair_all(job: Job, uncovered: Edges, round_: RepairRound, executor: Executor) -> Repaired:
    """Choose edges for the targets that `uncovered` lists for each source."""
    nodes = len(job.near)
    is_due = uncovered.degrees >= 2 * round_.min_gain - 1  # Fewer targets seldom share an edge with that gain.
    sources = np.flatnonzero(is_due).astype(np.int32)
    if not len(sources):
        return Repaired(Edges.none(nodes), uncovered)
    due = uncovered.pick(sources)
    task_starts = np.searchsorted(due.starts, np.arange(0, len(due.ends), config.PAIRS_PER_REPAIR_TASK))
    cuts = np.unique([*task_starts, len(sources)])
    items = [(sources[first:stop], due.pick_range(first, stop)) for first, stop in itertools.pairwise(cuts)]
    parts = executor.map(_repair_task, job, round_, items, lambda item: None)
    added, left = (Edges.from_parts(lists, sources, nodes) for lists in zip(*parts, strict=True))
    return Repaired(added, left.joined(uncovered.without(is_due)))


def _repair_task(job: Job, round_: RepairRound, item: tuple[np.ndarray, Edges]) -> Repaired:
    panel = job.panel(round_.panel_type, PANEL_ROWS)._replace(skips_ties=round_.skips_ties)
    return repair(job.geometry, job.int16, job.near, *item, round_.min_gain, panel)
