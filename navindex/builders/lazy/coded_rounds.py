"""The rounds of the `lazy` method for large sets of vectors, on the int8 codes and the sweep of the hybrid build."""

import itertools

import numpy as np

from navindex.builders import config
from navindex.builders.certify.forecast import check_forecast
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT8, UINT16
from navindex.builders.certify.rounds import SweepRound, discounts_for, needs_wider_panel, sweep
from navindex.builders.hybrid import BuildOptions, arrange_with_nearest
from navindex.builders.lazy.coded_cover import CoverProblems, solve_covers
from navindex.builders.lazy.hard_targets import first_hard_targets
from navindex.builders.tasks.executor import LocalExecutor
from navindex.graph import Graph
from navindex.graph.edges import Edges, split_edges
from navindex.kernels.tile import BLOCK
from navindex.paper.problem import Problem
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import default_threads, spans, thread_map
from navindex.spaces.points import Points


def coded_lazy(problem: Problem) -> Graph:
    """Run `lazy` on distinct rows, and number the nodes as the rows are."""
    threads = problem.threads or default_threads()
    options = BuildOptions(problem.alpha, problem.seed, threads, problem.progress, LocalExecutor(threads))
    job, cover = build_lazy(Points.of(problem.space.table), options)
    rows = job.geometry.points.row_of
    by_row = Edges.from_near(job.near).joined(cover).pick(np.argsort(rows))
    return Graph(by_row.starts, rows[by_row.ends])


def build_lazy(points: Points, options: BuildOptions) -> tuple[Job, Edges]:
    """Return a job with the points in a new order and the first 32 edges of each as near edges, and the other edges."""
    rounds = _Rounds(points, options)
    job = rounds.job
    check_forecast(job, options.alpha, options.threads, options.seed)
    n = len(job.near)
    near, cover = split_edges(rounds.solve(Edges.none(n), np.ones(n, bool)))
    return Job(job.geometry, near), cover


def extend_lazy(
    points: Points, edges: Edges, needs_check: np.ndarray, options: BuildOptions
) -> tuple[Job, Edges, np.ndarray]:
    """Insert the points that follow the graph's nodes. The old sources only gain edges.

    All sources but those in the mask `needs_check` must cover the old nodes already. Returns what `build_lazy` does,
    and for each node its position in `points`.
    """
    rounds = _Rounds(points, options)
    job = rounds.job
    nodes = job.geometry.nodes
    number = find_node_numbers(points, job)
    order = np.argsort(number).astype(np.int32)
    padding = (0, len(nodes) - len(needs_check))
    edges = Edges(np.pad(edges.starts, padding, "edge"), number[edges.ends]).pick(order)
    is_new = order >= len(needs_check)
    is_unchecked = np.pad(needs_check, padding)[order]
    edges = rounds.patch(edges, nodes[~is_new & ~is_unchecked], nodes[is_new])
    edges = rounds.patch(edges, nodes[is_unchecked], nodes)
    near, cover = split_edges(rounds.solve(edges, is_new))
    return Job(job.geometry, near), cover, order


def find_node_numbers(points: Points, job: Job) -> np.ndarray:
    """For each of `points`, its node in a job that has them in another order."""
    number = np.empty(len(job.near), np.int32)
    number[np.argsort(points.row_of)] = np.argsort(job.geometry.points.row_of)
    return number


class _Rounds:
    """Alternates between solving sources and sweeping them.

    A source is finished once a sweep has listed all the targets that it misses, and it has gained edges that cover
    those by the exact test.
    """

    def __init__(self, points: Points, options: BuildOptions) -> None:
        count = min(config.CODED_LAZY_NEIGHBORS, len(points.row_of))
        self.job, self.nearest = arrange_with_nearest(points, options, count)
        self.options = options
        self.random = np.random.default_rng(options.seed)
        self.panel_type = UINT8

    def solve(self, edges: Edges, is_chosen: np.ndarray) -> Edges:
        """Return `edges` with new lists, which cover every target, for the sources in the mask `is_chosen`."""
        nodes = self.job.geometry.nodes
        edges = edges.without(is_chosen)
        covered = Edges.none(len(nodes))
        missed = self._first_targets(is_chosen)
        may_miss_more = is_chosen
        for done in itertools.count():
            # A new cover may lose targets that the last one covered by luck. Later rounds only add edges, so they end.
            is_early = done < len(config.CODED_LAZY_SWAPS)
            from_scratch = is_early & (missed.degrees > 0) & (covered.degrees <= config.CODED_LAZY_MAX_TARGETS)
            swaps = config.CODED_LAZY_SWAPS[min(done, len(config.CODED_LAZY_SWAPS) - 1)]
            solved = self._solve_covers(edges.without(~from_scratch), covered.without(~from_scratch), missed, swaps)
            edges = edges.without(from_scratch).joined(solved)
            covered = covered.joined(missed.without(~from_scratch))
            if not len(sources := nodes[from_scratch | may_miss_more]):
                break
            stride = config.CODED_LAZY_STRIDES[done] if done < len(config.CODED_LAZY_STRIDES) else 1
            # A dense graph needs many hard targets, so the quota follows the degree.
            degree = int(edges.degrees[sources].mean())
            quota = min(config.CODED_LAZY_MAX_QUOTA, config.CODED_LAZY_MIN_QUOTA + 2 * degree)
            missed = self._sweep(edges, sources, nodes[done % stride :: stride].copy(), quota)
            may_miss_more = is_chosen if stride > 1 else missed.degrees >= quota
        return edges

    def patch(self, edges: Edges, sources: np.ndarray, targets: np.ndarray) -> Edges:
        """Return `edges` plus those that `sources`, which must be sorted, still need for `targets`."""
        none = Edges.none(len(self.nearest))
        while len(sources):
            missed = self._sweep(edges, sources, targets, config.CODED_LAZY_MAX_QUOTA)
            edges = edges.joined(self._solve_covers(none, none, missed, config.CODED_LAZY_SWAPS[1]))
            sources = sources[missed.degrees[sources] >= config.CODED_LAZY_MAX_QUOTA]
        return edges

    def _first_targets(self, is_chosen: np.ndarray) -> Edges:
        """The first hard targets, with each source's near neighbours, which are right even where the codes are not."""
        n = len(self.nearest)
        hard = first_hard_targets(self.nearest).joined(Edges.from_near(self.job.near)).without(~is_chosen)
        pairs = np.sort(hard.sources.astype(np.int64) * n + hard.ends)
        sources, targets = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], n)
        return Edges.from_pairs(sources, targets, n).where(sources != targets)

    def _solve_covers(self, edges: Edges, covered: Edges, missed: Edges, swaps: int) -> Edges:
        """Return new lists of edges for the sources that have `missed` targets."""
        sources = np.flatnonzero(missed.degrees).astype(np.int32)
        if not len(sources):
            return Edges.none(len(self.nearest))
        lists = [part.pick(sources) for part in (edges, covered, missed)]

        def solve(span: tuple[int, int]) -> Edges:
            problems = CoverProblems(sources[slice(*span)], *(part.pick_range(*span) for part in lists))
            return solve_covers(self.job, self.nearest, problems, swaps, max(self.panel_type, UINT16))

        with progress_bar("covering", len(sources), self.options.progress) as advance:
            tasks = spans(len(sources), config.CODED_LAZY_SOURCES_PER_TASK)
            parts = thread_map(solve, tasks, self.options.threads, lambda span: advance(span[1] - span[0]))
        return Edges.from_parts(parts, sources, len(self.nearest))

    def _sweep(self, edges: Edges, sources: np.ndarray, targets: np.ndarray, quota: int) -> Edges:
        """Find up to `quota` uncovered targets for each source. A source that gets fewer has no others."""
        n = len(self.nearest)
        runs = spans(len(targets), config.CODED_LAZY_BLOCKS_PER_TASK * BLOCK)
        items = [targets[slice(*runs[pick])] for pick in self.random.permutation(len(runs))]
        missed = Edges.none(n)
        done = 0
        size = 2
        round_ = SweepRound(edges, sources, self.panel_type, discounts_for(self.job, edges, sources, targets))
        with progress_bar("sweeping", len(targets) * len(sources), self.options.progress) as advance:
            while len(sources) and (batch := items[done : done + size]):
                round_ = round_._replace(sources=sources, panel_type=self.panel_type)
                found = sweep(self.job, round_, batch, self.options.executor, advance)
                rows = sum(map(len, batch)) // BLOCK * len(sources)
                self.panel_type += needs_wider_panel(self.job, self.panel_type, found, rows)
                order = self.random.permutation(len(found.sources))
                missed = missed.joined(Edges.from_pairs(found.sources[order], found.targets[order], n))
                missed = missed.where(np.arange(len(missed.ends)) - missed.starts[missed.sources] < quota)
                sources = sources[missed.degrees[sources] < quota]
                done = done + size
                # As in `certify`, the next batch is sized to find a number of pairs that is linear in n.
                size = max(2, min(3 * done, size * config.PAIRS_PER_NODE * n // max(len(order), 1)))
        return missed
