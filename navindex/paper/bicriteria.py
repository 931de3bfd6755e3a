"""BuildNav and VerifyNav: random edges to uncovered targets, checked by matrix multiplication."""

import math

import numpy as np

from navindex.graph import Graph
from navindex.paper.problem import Problem
from navindex.paper.set_cover.greedy import drop_redundant
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import check_now, numpy_threads


def bicriteria(problem: Problem, constants: str = "practical", epsilon: float = 0.2) -> Graph:
    """BuildNav: an α-navigable graph whose degrees are within O(ln n) of the sparsest 2α(1 + ε)-navigable one's.

    That holds with high probability under the paper's schedule and the triangle inequality, in Õ(n^ω·log Δ / ε) time.
    The practical schedule doubles the budget every log₂ n rounds, where the paper's waits 120·ln n / ln(16/15).
    Distances are rounded to powers of √(1 + ε), since the proof loses that factor twice.
    """
    n = len(problem.space)
    random = np.random.default_rng(problem.seed)
    step = problem.space.power * math.log1p(epsilon) / 2
    distances = problem.space.precompute(problem.threads).table
    scales = round_down(distances, step)
    gap = 1 + math.log(problem.cover_factor) / step + 1e-6  # The last term is far more than a logarithm's rounding.
    rounds_per_budget = math.ceil(120 * math.log(n, 16 / 15) if constants == "paper" else math.log2(n))
    adjacency = np.zeros((n, n), np.float32)
    uncovered = scales >= 0
    # Every unfinished source has been through the same rounds, so one counter and one budget serve them all.
    rounds = 0
    unfinished = np.flatnonzero(uncovered.any(axis=1))
    with progress_bar("covering", len(unfinished), problem.progress) as advance:
        while before := len(unfinished):
            budget = min(2 ** (rounds // rounds_per_budget), n)
            for source in unfinished:
                check_now()
                adjacency[source, random.choice(np.flatnonzero(uncovered[source]), budget)] = 1
            uncovered = verify_nav(scales, adjacency, gap, uncovered, problem.threads)
            rounds = rounds + 1
            unfinished = np.flatnonzero(uncovered.any(axis=1))
            advance(before - len(unfinished))
    edges = [np.flatnonzero(row) for row in adjacency]
    if problem.drop_redundant:
        edges = problem.for_each(
            lambda source: _needed_edges(distances, problem.cover_factor, source, edges[source]), label="dropping edges"
        )
    return Graph.from_lists(edges)


def _needed_edges(distances: np.ndarray, cover_factor: float, source: int, edges: np.ndarray) -> np.ndarray:
    """`edges` without those that the others make redundant, on the true distances."""
    covers = np.zeros((len(edges), -(-len(distances) // 64) * 64), bool)
    with np.errstate(over="ignore"):
        covers[:, : len(distances)] = cover_factor * distances[edges] < distances[source]
    sets = np.packbits(covers, axis=1).view(np.uint64)
    return edges[drop_redundant(sets, np.arange(len(edges), dtype=np.int32))]


def round_down(distances: np.ndarray, step: float) -> np.ndarray:
    """Return each distance's scale: its logarithm to the base e^step, counted from the least distance above 0.

    Scales are rounded down, and a distance of 0 is below every scale.
    """
    with np.errstate(divide="ignore"):
        logs = np.log(distances)
    return np.floor((logs - logs.min(where=distances > 0, initial=np.finfo(float).max)) / step)


def verify_nav(
    scales: np.ndarray, adjacency: np.ndarray, gap: float, uncovered: np.ndarray, threads: int | None = None
) -> np.ndarray:
    """VerifyNav: which of the `uncovered` pairs (s, t) still have no edge to a u more than `gap` scales nearer to t.

    One product A·B for each scale, 0 included, cut down to the sources and targets that have such a pair there.
    """
    pairs = np.flatnonzero(uncovered)
    pairs = pairs[np.argsort(scales.flat[pairs])]
    still_uncovered = np.zeros_like(uncovered)
    for group in np.split(pairs, np.flatnonzero(np.diff(scales.flat[pairs])) + 1) if len(pairs) else []:
        check_now()
        (sources, row), (targets, column) = (_renumber(side, len(scales)) for side in np.divmod(group, len(scales)))
        edges = adjacency[sources]
        neighbors = np.flatnonzero(edges.any(axis=0))
        nearer = scales[np.ix_(neighbors, targets)] < scales.flat[group[0]] - gap
        with numpy_threads(threads):
            covering_edges = edges[:, neighbors] @ nearer.astype(np.float32)
        still_uncovered.flat[group] = covering_edges[row, column] == 0
    return still_uncovered


def _renumber(nodes: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct nodes, and where each of `nodes` is among them."""
    present = np.bincount(nodes, minlength=n) > 0
    return np.flatnonzero(present), np.cumsum(present)[nodes] - 1
