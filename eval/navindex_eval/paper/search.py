"""Greedy search on an α-navigable graph ends within (α + 1)/(α − 1) of the nearest point."""

import numpy as np

from navindex import build_graph, greedy_search
from navindex_eval.paper.outcome import Panel


def experiment(quick: bool, seed: int) -> list[Panel]:
    """The worst ratio over queries that are not stored, from random starts."""
    n = 100 if quick else 1000
    queries = 50 if quick else 2000
    alphas = [1.1, 1.5, 2.0, 3.0]
    random = np.random.default_rng(seed)
    points = random.random((n, 3), np.float32)
    distances = np.linalg.norm(random.random((queries, 1, 3)) - points, axis=2)
    worst = []
    for alpha in alphas:
        graph = build_graph(points, alpha=alpha, method="greedy", drop_redundant=False)
        ends = [row[greedy_search(graph, row, int(random.integers(n)))[-1]] for row in distances]
        worst.append(float((ends / distances.min(axis=1)).max()))
    bound = {"(α + 1)/(α − 1)": [(alpha + 1) / (alpha - 1) for alpha in alphas]}
    title = f"Greedy search, {n} points in a cube"
    y_label = "distance found over the least"
    return [Panel(title, "α", y_label, alphas, {f"worst of {queries} queries": worst}, bound, log_y=True)]
