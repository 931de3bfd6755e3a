"""Which methods exist, the options that each takes, and the sizes that it can finish."""

from collections.abc import Callable
from typing import Any, NamedTuple

from navindex.builders.hybrid import hybrid_graph
from navindex.builders.lazy.rounds import lazy
from navindex.checks import MAX_ROWS, check_choice, check_real
from navindex.graph import Graph
from navindex.paper.bicriteria import bicriteria
from navindex.paper.fast_set_cover import fast_set_cover
from navindex.paper.greedy import greedy
from navindex.paper.optimal import optimal
from navindex.paper.problem import Problem
from navindex.paper.set_cover.oracle import MAX_POINTS
from navindex.paper.slow_diskann import slow_diskann
from navindex.runtime.memory import memory_limit

MIN_EPSILON = 0.01  # Time grows as 1/ε for `bicriteria`, and as 1/ε³ for `fast-set-cover`.
_MATRIX_AND_CODES_BYTES = 10.3  # For each pair: a float64 distance, its code, and a share of the nearest points' lists.


class Method(NamedTuple):
    """One line of the table of methods."""

    build: Callable[..., Graph]
    max_points: int  # Mostly where minutes turn into hours. It may only rise, since stored indexes are rebuilt.
    cost: str  # The reason for that limit, for the error message.
    bytes_per_pair: float = 0  # For a method whose memory grows with n².
    options: tuple[str, ...] = ()  # The keywords of `build_graph` that it takes.


def _build_hybrid(problem: Problem) -> Graph:
    return hybrid_graph(
        problem.space.table, alpha=problem.alpha, seed=problem.seed, threads=problem.threads, progress=problem.progress
    )


CATALOG = {
    "hybrid": Method(_build_hybrid, MAX_ROWS, "one sweep of all pairs"),
    "lazy": Method(lazy, 200_000, "a dozen sweeps of all pairs"),
    "slow-diskann": Method(slow_diskann, 100_000, "several exact distances for each pair"),
    "greedy": Method(greedy, 20_000, "n³ steps", 2.5),
    "fast-set-cover": Method(fast_set_cover, MAX_POINTS, "a code for each pair", 2.3, ("constants", "epsilon")),
    "bicriteria": Method(bicriteria, 4_000, "many products of n × n matrices", 64, ("constants", "epsilon")),
    "optimal": Method(optimal, 1_000, "an integer program for each point", 32, ("time_limit",)),
}
METHODS = tuple(CATALOG)
"""The names of the methods, as `build_graph` and `NavigableIndex` take them."""


def check_feasible(method: str, n: int) -> None:
    """Refuse a method that cannot finish on `n` points, without doing any work.

    Parameters
    ----------
    method : str
        One of `METHODS`.
    n : int
        The number of points.

    Raises
    ------
    ValueError
        If `method` would refuse `n` points, for its time or its memory. The message names a method that can.

    Examples
    --------
    >>> from navindex.methods import check_feasible
    >>> check_feasible("greedy", 1000)
    >>> check_feasible("greedy", 50_000)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: method 'greedy' takes n³ steps and is limited to 20,000 points, got 50,000; use 'lazy', ...
    """
    check_fits(check_choice(method, "method", METHODS), n, has_matrix=False)


def check_fits(method: str, n: int, has_matrix: bool) -> None:
    """`check_feasible`, also for a build that holds a float64 matrix of distances as its input."""
    entry = CATALOG[method]
    instead = "'hybrid' (for vectors)" if n > CATALOG["lazy"].max_points else "'lazy', or 'hybrid' for vectors"
    if n > entry.max_points:
        raise ValueError(
            f"method {method!r} takes {entry.cost} and is limited to {entry.max_points:,} points, got {n:,}; "
            f"use {instead}"
        )
    size = max(entry.bytes_per_pair, _MATRIX_AND_CODES_BYTES if has_matrix else 0) * n * n
    if entry.bytes_per_pair and size > memory_limit():
        raise ValueError(
            f"method {method!r} needs {size / 2**20:,.0f} MiB for {n:,} points, more than there is; use {instead}"
        )


def check_options(method: str, **options: Any) -> dict[str, Any]:
    """Return the options that are not None, after checking their values and that `method` takes them."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in CATALOG[method].options:
            takers = " and ".join(repr(other) for other, entry in CATALOG.items() if name in entry.options)
            raise ValueError(f"method {method!r} takes no {name}; that is an option of {takers}")
    if "constants" in given:
        check_choice(given["constants"], "constants", ("paper", "practical"))
    for name in given.keys() - {"constants"}:
        given[name] = check_real(given[name], name)
    if not MIN_EPSILON <= given.get("epsilon", 1) <= 1:
        raise ValueError(f"epsilon must be from {MIN_EPSILON} to 1, got {given['epsilon']}")
    if given.get("time_limit", 1) <= 0:
        raise ValueError(f"time_limit must be above 0 seconds, got {given['time_limit']}")
    return given
