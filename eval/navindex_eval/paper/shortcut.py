"""A build that skips distances misses the hidden shortcut."""

import numpy as np

from navindex import build_graph, verify
from navindex.constructions import perturbed_path
from navindex_eval.paper.outcome import Panel


def experiment(quick: bool, seed: int) -> list[Panel]:
    """The builder knows the path, and asks only for a random share of the distances: the best that it can do."""
    n = 12 if quick else 48
    trials = 20 if quick else 300
    shares = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
    random = np.random.default_rng(seed)
    pairs = np.column_stack(np.triu_indices(n, 1))
    path = 1 + np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / (n - 1) - np.eye(n)
    missed = []
    for share in shares:
        failures = 0
        for _ in range(trials):
            distances, _, _ = perturbed_path(n, seed=int(random.integers(2**63)))
            i, j = random.permutation(pairs)[: round(share * len(pairs))].T
            believed = path.copy()
            believed[i, j] = believed[j, i] = distances[i, j]
            graph = build_graph(believed, metric="precomputed", method="greedy", drop_redundant=False)
            failures += not verify(distances, graph, metric="precomputed").ok
        missed.append(failures / trials)
    # A shortcut between neighbours on the path is an edge already.
    expected = {"(1 − share)·(1 − 2/n)": [(1 - share) * (1 - 2 / n) for share in shares]}
    title = f"The perturbed path, n = {n}, {trials} trials"
    return [Panel(title, "share of pairs asked", "graphs not navigable", shares, {"greedy": missed}, expected)]
