"""The `lazy` method for many vectors, on the int8 codes and the exact sweep of the hybrid build."""

import itertools

import numpy as np

from navindex.builders.certify.forecast import check_forecast
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT8, UINT16
from navindex.builders.certify.rounds import SweepRound, is_too_coarse, sweep
from navindex.builders.hybrid import BuildOptions, arrange
from navindex.builders.lazy.coded_cover import Covers, solve_covers
from navindex.builders.lazy.hard_targets import first_hard_targets
from navindex.builders.tasks.executor import LocalExecutor
from navindex.codes.shortlist import nearest_coded
from navindex.graph import Graph
from navindex.graph.edges import Edges
from navindex.kernels.tile import BLOCK
from navindex.paper.problem import Problem
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import default_threads, spans, thread_map
from navindex.spaces.points import Points

_LIST_LENGTH = 64  # Nearest nodes kept for each target: the voters, at 256 bytes a node.
_STRIDES = (16, 4)  # The first sweeps take one target in this many: a poor cover shows its faults on a sample.
_FRESH_ROUNDS = 6  # Each is a sweep of all pairs. After these, edges are only added.
_FIRST_QUOTA = 32  # The fewest missed targets that a source collects in a sweep.
_MAX_QUOTA = 512  # The most, which bounds the memory of a dense graph.
_MAX_HELD = 4096  # A source with more hard targets only gains edges, which bounds its time and memory.
_PAIRS_A_NODE = 64  # A batch of a sweep is sized to find at most about this many uncovered pairs.
_RUN = 4 * BLOCK  # Neighbouring targets in one task.
_SOURCES_A_TASK = 64  # A fraction of a second, so that threads finish together.


def coded_lazy(problem: Problem) -> Graph:
    """`lazy` on distinct rows. A source is finished only when a sweep of all targets finds none uncovered."""
    threads = problem.threads or default_threads()
    options = BuildOptions(problem.alpha, problem.seed, threads, problem.progress, LocalExecutor(threads))
    job = arrange(Points.of(problem.space.table), options)
    check_forecast(job, problem.alpha, threads, problem.seed)
    codes = job.geometry.codes
    nodes = job.geometry.nodes
    edges = _Rounds(job, nearest_coded(codes, nodes, codes, nodes, _LIST_LENGTH, threads), options).run(nodes)
    rows = job.geometry.points.row_of
    by_row = edges.pick(np.argsort(rows))
    return Graph(by_row.starts, rows[by_row.ends])


class _Rounds:
    def __init__(self, job: Job, nearest: np.ndarray, options: BuildOptions) -> None:
        self.job = job
        self.nearest = nearest
        self.options = options
        self.random = np.random.default_rng(options.seed)
        self.precision = UINT8

    def run(self, sources: np.ndarray) -> Edges:
        """Edges with which each of the rising `sources` covers every target."""
        nodes = self.job.geometry.nodes
        edges = held = Edges.none(len(nodes))
        missed = self._first_targets().without(~np.isin(nodes, sources))
        for done in itertools.count():
            # A fresh cover may lose targets that the last one held by luck. Later rounds only add edges, so they end.
            afresh = (missed.degrees > 0) & (held.degrees <= _MAX_HELD) & (done < _FRESH_ROUNDS)
            solved = self._solve(edges.without(~afresh), held.without(~afresh), missed)
            edges = edges.without(afresh).joined(solved)
            held = held.joined(missed.without(~afresh))
            stride = _STRIDES[done] if done < len(_STRIDES) else 1
            # A dense graph needs many hard targets, so the quota follows the degree.
            quota = min(_MAX_QUOTA, _FIRST_QUOTA + 2 * int(edges.degrees[sources].mean()))
            missed = self._sweep(edges, sources, nodes[done % stride :: stride].copy(), quota)
            if stride == 1 and not len(sources := sources[missed.degrees[sources] > 0]):
                break
        return edges

    def _first_targets(self) -> Edges:
        """Near edges join them, because they are right even where the codes are too coarse to rank neighbours."""
        n = len(self.nearest)
        lists = first_hard_targets(self.nearest)
        hard = Edges.from_degrees(np.array(list(map(len, lists))), np.concatenate(lists))
        hard = hard.joined(Edges.from_near(self.job.near))
        pairs = np.sort(hard.sources.astype(np.int64) * n + hard.ends)
        sources, targets = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], n)
        return Edges.from_pairs(sources, targets, n).where(sources != targets)

    def _solve(self, edges: Edges, held: Edges, missed: Edges) -> Edges:
        """New lists for the sources that have missed targets."""
        sources = np.flatnonzero(missed.degrees).astype(np.int32)
        if not len(sources):
            return Edges.none(len(self.nearest))
        lists = [part.pick(sources) for part in (edges, held, missed)]

        def solve(span: tuple[int, int]) -> Edges:
            covers = Covers(sources[slice(*span)], *(part.between(*span) for part in lists))
            return solve_covers(self.job, self.nearest, covers, max(self.precision, UINT16))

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
        with progress_bar("sweeping", len(targets) * len(sources), self.options.progress) as advance:
            while len(sources) and (batch := items[done : done + size]):
                found = sweep(
                    self.job, SweepRound(edges, sources, self.precision), batch, self.options.executor, advance
                )
                rows = sum(map(len, batch)) // BLOCK * len(sources)
                self.precision += is_too_coarse(self.job, self.precision, found, rows)
                order = self.random.permutation(len(found.sources))
                missed = missed.joined(Edges.from_pairs(found.sources[order], found.targets[order], n))
                missed = missed.where(np.arange(len(missed.ends)) - missed.starts[missed.sources] < quota)
                sources = sources[missed.degrees[sources] < quota]
                done = done + size
                size = max(2, min(3 * done, size * _PAIRS_A_NODE * n // max(len(order), 1)))
        return missed
