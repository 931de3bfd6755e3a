"""FastSetCover's membership queries grow as n·OPT, not as n³."""

import numpy as np

from navindex import degree_lower_bound
from navindex.paper.fast_set_cover import build_and_count
from navindex.paper.problem import Problem
from navindex.spaces.margin import MARGIN
from navindex.spaces.space import as_space
from navindex_eval.paper.outcome import Panel

_SAMPLED_SOURCES = 40  # In a square the sources are much alike.


def experiment(quick: bool, seed: int) -> list[Panel]:
    """Counted queries on points in a square. OPT is estimated from the lower bound of sampled sources."""
    sizes = [100, 200, 400] if quick else [1000, 2000, 4000, 8000]
    counts = []
    optima = []
    for n in sizes:
        points = np.random.default_rng([seed, n]).random((n, 2))
        problem = Problem(as_space(points, "l2"), 1.0, MARGIN, seed, drop_redundant=False)
        counts.append(float(build_and_count(problem)[1]))
        optima.append(n * n * float(degree_lower_bound(points, range(_SAMPLED_SOURCES)).mean()))
    exponent = np.polyfit(np.log(sizes), np.log(counts), 1)[0]
    references = {"n³, to list every set": [float(n) ** 3 for n in sizes], "n·OPT": optima}
    title = f"Points in a square: growth as n^{exponent:.2f}"
    return [Panel(title, "n", "membership queries", sizes, {"fast-set-cover": counts}, references, True, True)]
