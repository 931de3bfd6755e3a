"""Runs a method and verifies what it built."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from navindex.builders.catalog import CATALOG, METHODS, check_feasible, check_fits, check_options
from navindex.builders.duplicates import group_equal_rows
from navindex.checks import check_choice, check_flag, check_integer, check_progress, check_ratio
from navindex.graph import Graph
from navindex.paper.problem import Problem
from navindex.proof.verify import verify_space
from navindex.runtime.threads import MAX_THREADS
from navindex.spaces.embedding import METRICS
from navindex.spaces.margin import MARGIN
from navindex.spaces.space import Metric, Space, as_space

# The margin of "optimal". The optimum is defined by the plain inequality, so only float64's rounding is allowed for.
ROUNDING_MARGIN = 1e-12


def build_graph(
    data: Any,
    *,
    alpha: float = 1.0,
    method: str = "lazy",
    metric: Metric = "l2",
    seed: int = 0,
    constants: str | None = None,
    epsilon: float | None = None,
    time_limit: float | None = None,
    drop_redundant: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> Graph:
    """Build an α-navigable graph, and verify all pairs before returning it.

    docs/research/algorithms.md compares the methods, and gives their bounds and the most points that each takes.

    Parameters
    ----------
    data : array-like or sequence
        Vectors of shape (n, d), a distance matrix of shape (n, n), or any sequence of items, according to `metric`.
        Vectors are read as float32.
    alpha : float, default 1.0
        At least 1, on true distances. Every source s gets, for every target t at a distance above 0, an edge to some u
        with α·d(u, t) < d(s, t).
    method : str, default "lazy"
        "lazy", "greedy", "optimal", "fast-set-cover", "bicriteria", "slow-diskann" or, for vectors only, "hybrid".
    metric : str or callable, default "l2"
        "l2", "cosine" or "ip" for vectors, "precomputed" for a matrix, or a callable on two items. The callable is
        asked for all n² ordered pairs.
    seed : int, default 0
        Decides the method's random choices.
    constants : {"practical", "paper"}, optional
        For "fast-set-cover" and "bicriteria". The default is "practical", and "paper" takes those of the proofs.
    epsilon : float, optional
        From 0.01 to 1. It selects the (1 + ε) variant of "fast-set-cover". For "bicriteria" the default is 0.2.
    time_limit : float, optional
        For "optimal": the seconds for the whole graph, 600 by default.
    drop_redundant : bool, default True
        Whether "greedy", "fast-set-cover" and "bicriteria" end by dropping each edge that a source's other edges make
        redundant. That only lowers degrees, so their bounds hold either way. It does not affect the other methods.
    threads : int, optional
        By default, all the cores that the process may use. The graph does not depend on it.
    progress : bool, optional
        Whether to show progress bars, with the time left. By default they appear on a terminal or in a notebook, after
        two seconds.

    Returns
    -------
    Graph
        One node for each point of `data`, in the same order.

    Raises
    ------
    ValueError
        If the method does not take an option that was given, or cannot finish on this many points. If a distance is
        not finite, or is negative, asymmetric or not 0 on the diagonal by more than rounding. If the vectors lie so
        close together, and so far from the origin, that float32 cannot tell them apart.
    TimeoutError
        If "optimal" passes its `time_limit`.

    Examples
    --------
    >>> graph = navindex.build_graph([[0.0], [1.0], [2.0], [3.0]])
    >>> sorted(graph.neighbors(1).tolist())
    [0, 2]
    >>> navindex.build_graph(["a", "ab", "abc"], metric=lambda x, y: abs(len(x) - len(y)))
    Graph(3 nodes, 4 edges)
    """
    alpha = check_ratio(alpha, "alpha")
    seed = check_integer(seed, "seed", 0, 2**63 - 1)
    drop_redundant = check_flag(drop_redundant, "drop_redundant")
    threads = None if threads is None else check_integer(threads, "threads", 1, MAX_THREADS)
    progress = check_progress(progress)
    check_choice(method, "method", METHODS)
    options = check_options(method, constants=constants, epsilon=epsilon, time_limit=time_limit)
    has_matrix = callable(metric) or metric == "precomputed"
    if method == "hybrid" and has_matrix:
        raise ValueError(f"method 'hybrid' needs vectors under one of {', '.join(METRICS)}; use 'lazy' for any metric")
    space = as_space(data, metric, partial(check_fits, method, has_matrix=has_matrix), progress=progress)
    margin = 0.0 if not space.has_rows else ROUNDING_MARGIN if method == "optimal" else MARGIN
    return _build(Problem(space, alpha, margin, seed, threads, progress, drop_redundant), method, options)


def build_rows(
    rows: np.ndarray, *, method: str, alpha: float, seed: int, threads: int | None = None, progress: bool | None = None
) -> Graph:
    """Build and verify a graph as an index does, on rows that need no checks.

    Unlike in `build_graph`, "optimal" too keeps the margin of 10⁻⁵ that searches need.

    Parameters
    ----------
    rows : ndarray of shape (n, d)
        C-ordered float32 rows, under Euclidean distance. Their values are not checked.
    method : str
        One of `METHODS`, with its default options.
    alpha : float
        At least 1, on true distances.
    seed : int
        Decides the method's random choices.
    threads : int, optional
        By default, all the cores that the process may use. The graph does not depend on it.
    progress : bool, optional
        Whether to show progress bars. By default they appear on a terminal or in a notebook, after two seconds.

    Returns
    -------
    Graph
        An α-navigable graph with one node for each row.

    Examples
    --------
    >>> from navindex.methods import build_rows
    >>> rows = np.array([[0], [1], [2]], np.float32)
    >>> build_rows(rows, method="greedy", alpha=1.0, seed=0).degrees.tolist()
    [1, 2, 1]
    """
    check_feasible(method, len(rows))
    return _build(Problem(Space.of_rows(rows), alpha, MARGIN, seed, threads, progress), method, {})


def run_method(problem: Problem, method: str, **options: Any) -> Graph:
    """Run the method on the distinct points, and give each copy the edges of its original. Nothing is verified."""
    distinct, copy_of = _distinct_points(problem.space)
    if len(distinct) < 2:
        return Graph.from_lists([[]] * len(problem.space))
    if len(distinct) == len(problem.space):
        return CATALOG[method].build(problem, **options)
    # Equal rows have the same cover, and as targets or candidates one of them stands for all.
    small = CATALOG[method].build(replace(problem, space=Space.of_rows(problem.space.table[distinct])), **options)
    return Graph.from_lists([distinct[small.neighbors(node)] for node in copy_of])


def _build(problem: Problem, method: str, options: dict[str, Any]) -> Graph:
    """Run the method, and verify all pairs."""
    graph = run_method(problem, method, **options)
    targets = np.arange(len(problem.space))
    certificate = verify_space(
        problem.space, graph, problem.alpha, targets, threads=problem.threads, progress=problem.progress
    )
    if not certificate.ok:
        raise RuntimeError(
            f"method {method!r} left {certificate.violations} pairs uncovered, such as {certificate.examples[0]}; "
            "this is a bug in navindex"
        )
    return graph


def _distinct_points(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The first of each group of equal rows, in order, and each row's group. A matrix is left as it is."""
    first = group_equal_rows(space.table)[0] if space.has_rows else np.arange(len(space))
    return np.unique(first, return_inverse=True)
