"""Checks the definition of α-navigability, pair by pair, or of reachability, route by route."""

import numbers
from functools import partial
from typing import Any

import numpy as np

from navindex.checks import MAX_ROWS, check_integer, check_ratio
from navindex.graph import Graph
from navindex.proof import config
from navindex.proof.certificate import Certificate
from navindex.proof.lower_bound import bound_degrees
from navindex.proof.pairs import find_uncovered
from navindex.proof.routes import find_stuck_pairs
from navindex.runtime.progress import progress_bar
from navindex.spaces.space import Metric, Space, as_nodes, as_space


def verify(data: Any, graph: Graph, *, alpha: float = 1.0, metric: Metric = "l2", targets: Any = None) -> Certificate:
    """Check that a graph is α-navigable.

    For all s and t at a distance above 0, s must have an edge to some u with α·d(u, t) < d(s, t). The inequality is
    strict, and is decided in float64. Time is quadratic, and memory is linear for vectors.

    Parameters
    ----------
    data : array-like or sequence
        Vectors, a distance matrix or items, as for `build_graph`. Vectors are read as float32, and are refused if
        float32 cannot tell them apart.
    graph : Graph
        One node for each point of `data`.
    alpha : float, default 1.0
        At least 1, on true distances.
    metric : str or callable, default "l2"
        As for `build_graph`. With `targets`, a callable is asked at most 2n times for each target.
    targets : int or iterable of int, optional
        Check only these nodes as targets, or a random sample of this size. That proves nothing about the others.

    Returns
    -------
    Certificate
        It is true if no pair that was checked is a violation.

    Examples
    --------
    >>> points = [[0.0], [1.0], [2.0]]
    >>> navindex.verify(points, navindex.Graph.from_lists([[1], [0, 2], [1]])).ok
    True
    >>> navindex.verify(points, navindex.Graph.from_lists([[1], [0], [1]])).examples
    ((1, 2),)
    """
    alpha = check_ratio(alpha, "alpha")
    space = as_space(data, metric, partial(_check_graph, graph), on_demand=targets is not None)
    return verify_space(space, graph, alpha, choose_targets(len(space), targets, np.random.default_rng(0)))


def verify_space(
    space: Space,
    graph: Graph,
    alpha: float,
    chosen: np.ndarray,
    *,
    entries: np.ndarray | None = None,
    bound_sources: int = 0,
    random: np.random.Generator | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Certificate:
    """Check the `chosen` targets in a graph that has one node for each point of `space`.

    With `entries`, it checks only that greedy search from those entry points finds the targets.
    """
    n = len(space)
    degrees = graph.degrees
    if entries is None:
        violations, examples = _count_violations(space, graph, alpha, chosen, threads, progress)
    else:
        stuck = find_stuck_pairs(space, graph, entries, chosen, threads, progress)
        violations = len(stuck)
        examples = [(source, target) for source, target in stuck[: config.MAX_EXAMPLES].tolist()]
    ratio = None
    if bound_sources:
        sources = np.random.default_rng(random).choice(n, min(bound_sources, n), replace=False)
        bound = bound_degrees(space, sources, alpha, threads, progress).sum()
        ratio = float(degrees[sources].sum() / bound) if bound else np.inf if degrees[sources].any() else 1.0
    return Certificate(
        ok=violations == 0,
        violations=violations,
        examples=tuple(sorted(examples[: config.MAX_EXAMPLES])),
        alpha=alpha,
        nodes=n,
        edges=len(graph.indices),
        mean_degree=len(graph.indices) / max(n, 1),
        max_degree=int(degrees.max(initial=0)),
        targets=len(chosen),
        degree_ratio=ratio,
        guarantee="navigable" if entries is None else "reachable",
    )


def _count_violations(
    space: Space, graph: Graph, alpha: float, chosen: np.ndarray, threads: int | None, progress: bool | None
) -> tuple[int, list[tuple[int, int]]]:
    """Return the number of uncovered pairs, and the first few of them."""
    violations = 0
    examples: list[tuple[int, int]] = []
    with progress_bar("verifying", len(chosen), progress) as advance:
        for group, masks in find_uncovered(
            space, graph, space.cover_factor(alpha), np.arange(len(space)), chosen, threads
        ):
            violations += int(np.bitwise_count(masks).sum())
            for source in np.flatnonzero(masks)[: max(config.MAX_EXAMPLES - len(examples), 0)]:
                examples += [(int(source), int(t)) for lane, t in enumerate(group) if masks[source] >> lane & 1]
            advance(len(group))
    return violations, examples


def _check_graph(graph: Any, n: int) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a navindex.Graph(indptr, indices), got {type(graph).__name__}")
    if len(graph) != n:
        raise ValueError(f"the graph has {len(graph)} nodes, but there are {n} points")


def choose_targets(n: int, targets: Any, random: np.random.Generator) -> np.ndarray:
    """Turn a caller's `targets` into sorted node numbers: all `n`, a sample of that size, or those listed."""
    if targets is None:
        return np.arange(n)
    if isinstance(targets, numbers.Integral):
        count = min(check_integer(targets, "targets", 1, MAX_ROWS), n)
        return np.sort(random.choice(n, count, replace=False))
    if not len(nodes := np.unique(as_nodes(targets, "targets", n))):
        raise ValueError("targets is empty, so nothing would be checked; pass None to check every node")
    return nodes
