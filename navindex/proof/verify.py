"""Checks the definition of α-navigability, pair by pair, or of reachability, route by route."""

import numbers
from functools import partial
from typing import Any

import numpy as np

from navindex.checks import MAX_ROWS, check_integer, check_ratio
from navindex.graph import Graph
from navindex.proof.certificate import Certificate
from navindex.proof.lower_bound import lower_bounds
from navindex.proof.pairs import sweep
from navindex.proof.routes import stuck_pairs
from navindex.runtime.progress import progress_bar
from navindex.spaces.space import Metric, Space, as_nodes, as_space

_EXAMPLES = 10  # Enough to debug with.


def verify(data: Any, graph: Graph, *, alpha: float = 1.0, metric: Metric = "l2", targets: Any = None) -> Certificate:
    """Check that for all s and t at a distance above 0, s has an edge to some u with α·d(u, t) < d(s, t).

    `metric` is "l2", "cosine" or "ip" for vectors, which are read as float32; "precomputed" for a distance matrix; or
    a callable on two items of the sequence `data`. The inequality is strict and in float64. Time is quadratic, and
    memory linear for vectors. `targets` limits the check to those nodes, or to a random sample of that size.
    """
    alpha = check_ratio(alpha, "alpha")
    space = as_space(data, metric, partial(_check_graph, graph), on_demand=targets is not None)
    return verify_space(space, graph, alpha, choose_targets(len(space), targets, np.random.default_rng(0)))


def verify_rows(
    rows: np.ndarray,
    graph: Graph,
    alpha: float,
    *,
    targets: Any = None,
    bound_sources: int = 0,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Certificate:
    """`verify` for checked and embedded float32 rows. `degree_ratio` comes from `bound_sources` sampled sources."""
    _check_graph(graph, len(rows))
    random = np.random.default_rng(seed)
    return verify_space(
        Space.of_rows(rows),
        graph,
        alpha,
        choose_targets(len(rows), targets, random),
        bound_sources=check_integer(bound_sources, "bound_sources", 0, MAX_ROWS),
        random=random,
        threads=threads,
        progress=progress,
    )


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
    """The certificate, for the `chosen` targets, of a graph that has one node for each point of `space`.

    With `entries`, it is about the routes from those nodes, and not about all sources.
    """
    n = len(space)
    degrees = graph.degrees
    if entries is None:
        violations, examples = _uncovered_pairs(space, graph, alpha, chosen, threads, progress)
    else:
        stuck = stuck_pairs(space, graph, entries, chosen, threads, progress)
        violations = len(stuck)
        examples = [(source, target) for source, target in stuck[:_EXAMPLES].tolist()]
    ratio = None
    if bound_sources:
        sources = np.random.default_rng(random).choice(n, min(bound_sources, n), replace=False)
        bound = lower_bounds(space, sources, alpha, progress).sum()
        ratio = float(degrees[sources].sum() / bound) if bound else np.inf if degrees[sources].any() else 1.0
    return Certificate(
        ok=violations == 0,
        violations=violations,
        examples=tuple(sorted(examples[:_EXAMPLES])),
        alpha=alpha,
        nodes=n,
        edges=len(graph.indices),
        mean_degree=len(graph.indices) / max(n, 1),
        max_degree=int(degrees.max(initial=0)),
        targets=len(chosen),
        degree_ratio=ratio,
        guarantee="navigable" if entries is None else "reachable",
    )


def _uncovered_pairs(
    space: Space, graph: Graph, alpha: float, chosen: np.ndarray, threads: int | None, progress: bool | None
) -> tuple[int, list[tuple[int, int]]]:
    """How many there are, and some of them."""
    violations = 0
    examples: list[tuple[int, int]] = []
    with progress_bar("verifying", len(chosen), progress) as advance:
        for tile, masks in sweep(space, graph, space.cover_factor(alpha), np.arange(len(space)), chosen, threads):
            violations += int(np.bitwise_count(masks).sum())
            for source in np.flatnonzero(masks)[: max(_EXAMPLES - len(examples), 0)]:
                examples += [(int(source), int(t)) for lane, t in enumerate(tile) if masks[source] >> lane & 1]
            advance(len(tile))
    return violations, examples


def _check_graph(graph: Any, n: int) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a navindex.Graph(indptr, indices), got {type(graph).__name__}")
    if len(graph) != n:
        raise ValueError(f"the graph has {len(graph)} nodes, but there are {n} points")


def choose_targets(n: int, targets: Any, random: np.random.Generator) -> np.ndarray:
    """A caller's `targets` as rising numbers below `n`: all of them, a sample of that size, or those listed."""
    if targets is None:
        return np.arange(n)
    if isinstance(targets, numbers.Integral):
        count = min(check_integer(targets, "targets", 1, MAX_ROWS), n)
        return np.sort(random.choice(n, count, replace=False))
    if not len(nodes := np.unique(as_nodes(targets, "targets", n))):
        raise ValueError("targets is empty, so nothing would be checked; pass None to check every node")
    return nodes
