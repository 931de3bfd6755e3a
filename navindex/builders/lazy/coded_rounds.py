"""The `lazy` method for many vectors, on the int8 codes and the exact sweep of the hybrid build."""

import itertools

import numpy as np

from navindex.builders.certify.forecast import check_forecast
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT8, UINT16
from navindex.builders.certify.rounds import SweepRound, is_too_coarse, savings_for, sweep
from navindex.builders.hybrid import BuildOptions, arrange
from navindex.builders.lazy.coded_cover import Covers, solve_covers
from navindex.builders.lazy.hard_targets import first_hard_targets
from navindex.builders.tasks.executor import LocalExecutor
from navindex.graph import Graph
from navindex.graph.edges import Edges, split_edges
from navindex.kernels.tile import BLOCK
from navindex.paper.problem import Problem
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import default_threads, spans, thread_map
from navindex.spaces.points import Points

_LIST_LENGTH = 64  # Nearest nodes kept for each target: the voters, at 256 bytes a node.
_STRIDES = (16, 4)  # The first sweeps take one target in this many: a poor cover shows its faults on a sample.
# Steps of local search in each round that solves sources afresh. The first covers are soon replaced, and a last one
# that fits its targets less closely misses fewer others. After these, edges are only added: about a tenth too many.
_SWAPS = (10, 30, 100, 100, 30)
_FIRST_QUOTA = 64  # The fewest missed targets that a source collects in a sweep.
_MAX_QUOTA = 512  # The most, which bounds the memory of a dense graph.
_MAX_HELD = 4096  # A source with more hard targets only gains edges, which bounds its time and memory.
_PAIRS_A_NODE = 64  # A batch of a sweep is sized to find at most about this many uncovered pairs.
_RUN = 4 * BLOCK  # Neighbouring targets in one task.
_SOURCES_A_TASK = 64  # A fraction of a second, so that threads finish together.


def coded_lazy(problem: Problem) -> Graph:
    """`lazy` on distinct rows."""
    threads = problem.threads or default_threads()
    options = BuildOptions(problem.alpha, problem.seed, threads, problem.progress, LocalExecutor(threads))
    job, cover = build_lazy(Points.of(problem.space.table), options)
    rows = job.geometry.points.row_of
    by_row = Edges.from_near(job.near).joined(cover).pick(np.argsort(rows))
    return Graph(by_row.starts, rows[by_row.ends])


def build_lazy(points: Points, options: BuildOptions) -> tuple[Job, Edges]:
    """The points in a new order with the first edges of each, as a job, and the other edges."""
    rounds = _Rounds(points, options)
    job = rounds.job
    check_forecast(job, options.alpha, options.threads, options.seed)
    n = len(job.near)
    near, cover = split_edges(rounds.solved(Edges.none(n), np.ones(n, bool)))
    return Job(job.geometry, near), cover


def extend_lazy(
    points: Points, edges: Edges, stale: np.ndarray, options: BuildOptions
) -> tuple[Job, Edges, np.ndarray]:
    """Wire in the points that follow the graph's nodes. All sources but `stale` cover the old nodes already.

    The old sources only gain edges. Returns what `build_lazy` does, and for each node the point that it is.
    """
    rounds = _Rounds(points, options)
    job = rounds.job
    nodes = job.geometry.nodes
    number = node_numbers(points, job)
    order = np.argsort(number).astype(np.int32)
    room = (0, len(nodes) - len(stale))
    edges = Edges(np.pad(edges.starts, room, "edge"), number[edges.ends]).pick(order)
    is_new = order >= len(stale)
    is_stale = np.pad(stale, room)[order]
    edges = rounds.patched(edges, nodes[~is_new & ~is_stale], nodes[is_new])
    edges = rounds.patched(edges, nodes[is_stale], nodes)
    near, cover = split_edges(rounds.solved(edges, is_new))
    return Job(job.geometry, near), cover, order


def node_numbers(points: Points, job: Job) -> np.ndarray:
    """For each of `points`, its node in a job that has them in another order."""
    number = np.empty(len(job.near), np.int32)
    number[np.argsort(points.row_of)] = np.argsort(job.geometry.points.row_of)
    return number


class _Rounds:
    """A source is finished once a sweep has listed all that it misses, and the exact test confirms edges for those."""

    def __init__(self, points: Points, options: BuildOptions) -> None:
        count = len(points.row_of)
        self.nearest = np.empty((count, min(_LIST_LENGTH, count)), np.int32)
        self.job = arrange(points, options, self.nearest)
        self.options = options
        self.random = np.random.default_rng(options.seed)
        self.precision = UINT8

    def solved(self, edges: Edges, chosen: np.ndarray) -> Edges:
        """`edges`, but the sources whose flag is set have new ones, with which they cover every target."""
        nodes = self.job.geometry.nodes
        edges = edges.without(chosen)
        held = Edges.none(len(nodes))
        missed = self._first_targets(chosen)
        may_miss_more = chosen
        for done in itertools.count():
            # A fresh cover may lose targets that the last one held by luck. Later rounds only add edges, so they end.
            afresh = (missed.degrees > 0) & (held.degrees <= _MAX_HELD) & (done < len(_SWAPS))
            swaps = _SWAPS[min(done, len(_SWAPS) - 1)]
            solved = self._solve(edges.without(~afresh), held.without(~afresh), missed, swaps)
            edges = edges.without(afresh).joined(solved)
            held = held.joined(missed.without(~afresh))
            if not len(sources := nodes[afresh | may_miss_more]):
                break
            stride = _STRIDES[done] if done < len(_STRIDES) else 1
            # A dense graph needs many hard targets, so the quota follows the degree.
            quota = min(_MAX_QUOTA, _FIRST_QUOTA + 2 * int(edges.degrees[sources].mean()))
            missed = self._sweep(edges, sources, nodes[done % stride :: stride].copy(), quota)
            may_miss_more = chosen if stride > 1 else missed.degrees >= quota
        return edges

    def patched(self, edges: Edges, sources: np.ndarray, targets: np.ndarray) -> Edges:
        """`edges` and those that the rising `sources` still need for `targets`."""
        none = Edges.none(len(self.nearest))
        while len(sources):
            missed = self._sweep(edges, sources, targets, _MAX_QUOTA)
            edges = edges.joined(self._solve(none, none, missed, _SWAPS[1]))
            sources = sources[missed.degrees[sources] >= _MAX_QUOTA]
        return edges

    def _first_targets(self, chosen: np.ndarray) -> Edges:
        """Near edges join them, because they are right even where the codes are too coarse to rank neighbours."""
        n = len(self.nearest)
        hard = first_hard_targets(self.nearest).joined(Edges.from_near(self.job.near)).without(~chosen)
        pairs = np.sort(hard.sources.astype(np.int64) * n + hard.ends)
        sources, targets = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], n)
        return Edges.from_pairs(sources, targets, n).where(sources != targets)

    def _solve(self, edges: Edges, held: Edges, missed: Edges, swaps: int) -> Edges:
        """New lists for the sources that have missed targets."""
        sources = np.flatnonzero(missed.degrees).astype(np.int32)
        if not len(sources):
            return Edges.none(len(self.nearest))
        lists = [part.pick(sources) for part in (edges, held, missed)]

        def solve(span: tuple[int, int]) -> Edges:
            covers = Covers(sources[slice(*span)], *(part.between(*span) for part in lists))
            return solve_covers(self.job, self.nearest, covers, swaps, max(self.precision, UINT16))

        with progress_bar("covering", len(sources), self.options.progress) as advance:
            tasks = spans(len(sources), _SOURCES_A_TASK)
            parts = thread_map(solve, tasks, self.options.threads, lambda span: advance(span[1] - span[0]))
        return Edges.spread(parts, sources, len(self.nearest))

    def _sweep(self, edges: Edges, sources: np.ndarray, targets: np.ndarray, quota: int) -> Edges:
        """Up to `quota` uncovered targets for each source. It leaves the sweep early only when it has that many."""
        n = len(self.nearest)
        runs = spans(len(targets), _RUN)
        items = [targets[slice(*runs[pick])] for pick in self.random.permutation(len(runs))]
        missed = Edges.none(n)
        done = 0
        size = 2
        round_ = SweepRound(edges, sources, self.precision, savings_for(self.job, edges, sources, targets))
        with progress_bar("sweeping", len(targets) * len(sources), self.options.progress) as advance:
            while len(sources) and (batch := items[done : done + size]):
                round_ = round_._replace(sources=sources, precision=self.precision)
                found = sweep(self.job, round_, batch, self.options.executor, advance)
                rows = sum(map(len, batch)) // BLOCK * len(sources)
                self.precision += is_too_coarse(self.job, self.precision, found, rows)
                order = self.random.permutation(len(found.sources))
                missed = missed.joined(Edges.from_pairs(found.sources[order], found.targets[order], n))
                missed = missed.where(np.arange(len(missed.ends)) - missed.starts[missed.sources] < quota)
                sources = sources[missed.degrees[sources] < quota]
                done = done + size
                size = max(2, min(3 * done, size * _PAIRS_A_NODE * n // max(len(order), 1)))
        return missed
