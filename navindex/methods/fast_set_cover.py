"""Set cover by membership queries for each source."""

import numpy as np

from navindex.cover import fast
from navindex.graph import Graph
from navindex.methods.job import Job


def fast_set_cover(job: Job, constants: str = "practical", epsilon: float | None = None) -> Graph:
    """FastSetCover for each source: degrees within O(ln n) of the least, in Õ(n·OPT) time.

    With `epsilon`, a degree is at most 1 + (1 + ε)·ln n times the least. Both hold with high probability under the
    paper's constants. Practical ones take smaller samples, which can cost edges but never navigability.
    """
    return build_and_count(job, constants, epsilon)[0]


def build_and_count(job: Job, constants: str = "practical", epsilon: float | None = None) -> tuple[Graph, int]:
    """The graph, and the number of membership queries that it took."""
    space, n = job.space.tabulated_if_small(job.threads), len(job.space)
    sizes = fast.choose_constants(n, constants == "paper", epsilon)
    seeds = np.random.SeedSequence(job.seed).generate_state(n, np.uint64)
    results = job.for_each(lambda source: fast.fast_set_cover(space.table, job.factor, source, sizes, seeds[source]))
    return Graph.from_lists([edges for edges, _ in results]), sum(queries for _, queries in results)
