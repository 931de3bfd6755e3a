"""Runs a method and verifies what it built."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from navindex.builders.catalog import CATALOG, METHODS, check_feasible, check_options
from navindex.builders.duplicates import group_equal_rows
from navindex.checks import check_choice, check_integer, check_ratio
from navindex.graph import Graph
from navindex.paper.problem import Problem
from navindex.proof.verify import verify_space
from navindex.spaces.embedding import METRICS
from navindex.spaces.margin import MARGIN
from navindex.spaces.space import Metric, Space, as_space

# The optimum is about the plain inequality, so it gives up only the ties that float64 rounding could flip.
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
) -> Graph:
    """An α-navigable graph on `data`, verified before it is returned. `data` and `metric` are as for `verify`.

    `method` is "lazy", "greedy", "optimal", "fast-set-cover", "bicriteria", "slow-diskann" or, for vectors, "hybrid".
    "fast-set-cover" and "bicriteria" take `constants` ("practical", or "paper" for those of the proofs) and `epsilon`.
    "optimal" takes `time_limit`, in seconds (600), and raises TimeoutError past it.
    """
    alpha = check_ratio(alpha, "alpha")
    seed = check_integer(seed, "seed", 0, 2**63 - 1)
    check_choice(method, "method", METHODS)
    options = check_options(method, constants=constants, epsilon=epsilon, time_limit=time_limit)
    if method == "hybrid" and (callable(metric) or metric == "precomputed"):
        raise ValueError(f"method 'hybrid' needs vectors under one of {', '.join(METRICS)}; use 'lazy' for any metric")
    space = as_space(data, metric, partial(check_feasible, method))
    margin = 0.0 if not space.has_rows else ROUNDING_MARGIN if method == "optimal" else MARGIN
    return _build(Problem(space, alpha, margin, seed), method, options)


def build_rows(
    rows: np.ndarray, *, method: str, alpha: float, seed: int, threads: int | None = None, progress: bool | None = None
) -> Graph:
    """`build_graph` for an index's checked and embedded float32 rows. Here "optimal" keeps the search margin too."""
    check_feasible(method, len(rows))
    return _build(Problem(Space.of_rows(rows), alpha, MARGIN, seed, threads, progress), method, {})


def _build(problem: Problem, method: str, options: dict[str, Any]) -> Graph:
    distinct, copy_of = _distinct_points(problem.space)
    inner = (
        problem
        if len(distinct) == len(problem.space)
        else replace(problem, space=Space.of_rows(problem.space.table[distinct]))
    )
    if len(distinct) < 2:
        graph = Graph.from_lists([[]] * len(problem.space))
    elif inner is problem:
        graph = CATALOG[method].build(problem, **options)
    else:
        # Equal rows have the same cover, and as targets or candidates one of them stands for all.
        small = CATALOG[method].build(inner, **options)
        graph = Graph.from_lists([distinct[small.neighbors(node)] for node in copy_of])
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
