"""The sparsest graph, by an integer program for each source."""

import time

import numpy as np

from navindex.graph import Graph
from navindex.paper.problem import Problem
from navindex.paper.set_cover.integer_program import smallest_cover
from navindex.runtime.progress import progress_bar


def optimal(problem: Problem, time_limit: float = 600.0) -> Graph:
    """Every source gets its least degree, so both the size and the maximum degree are the least.

    The problem is NP-hard. After `time_limit` seconds in all this raises TimeoutError, and never returns a graph that
    is not proved optimal.
    """
    deadline = time.monotonic() + time_limit
    distances = problem.space.precompute(problem.threads).table
    edges = []
    with progress_bar("covering", len(distances), problem.progress) as advance, np.errstate(over="ignore"):
        needed = problem.cover_factor * distances.T
        for limits in distances:
            try:
                edges.append(smallest_cover((needed < limits[:, None])[limits > 0], deadline))
            except TimeoutError:
                raise TimeoutError(
                    f"method 'optimal' solved {len(edges)} of {len(distances)} sources within "
                    f"time_limit={time_limit:g} seconds; raise the limit, or use 'greedy' or 'lazy'"
                ) from None
            advance(1)
    return Graph.from_lists(edges)
