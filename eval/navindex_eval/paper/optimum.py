"""Each method against the sparsest graph."""

import math
from typing import Any

import numpy as np

from navindex import build_graph, degree_lower_bound
from navindex_eval.paper.outcome import Panel

EPSILON = 0.2  # The slack in the bicriteria theorem; a smaller one costs more time.


def experiment(quick: bool, seed: int) -> list[Panel]:
    """Edges over the optimum's as α grows, and `bicriteria` against the optimum that its theorem names."""
    n = 30 if quick else 200
    alphas = [1.0, 2.0] if quick else [1.0, 1.2, 1.5, 2.0]
    points = np.random.default_rng(seed).random((n, 3))

    def degree(method: str, alpha: float, **options: Any) -> float:
        graph = build_graph(points, alpha=alpha, method=method, seed=seed, drop_redundant=False, **options)
        return float(graph.degrees.mean())

    least = np.array([degree("optimal", alpha) for alpha in alphas])
    ratios = {
        method: ([degree(method, alpha) for alpha in alphas] / least).tolist()
        for method in ("slow-diskann", "fast-set-cover", "greedy", "lazy")
    }
    bounds = [degree_lower_bound(points, range(n), alpha=alpha).mean() for alpha in alphas] / least
    bicriteria = {
        f"bicriteria, {constants} schedule": [
            degree("bicriteria", alpha, constants=constants, epsilon=EPSILON) for alpha in alphas
        ]
        for constants in ("practical", "paper")
    }
    optima = {
        f"optimum at 2α(1 + {EPSILON})": [degree("optimal", 2 * alpha * (1 + EPSILON)) for alpha in alphas],
        "optimum at α": least.tolist(),
    }
    title = f"{n} points in a cube (ln n + 1 = {math.log(n) + 1:.1f})"
    return [
        Panel(title, "α", "edges over the optimum's", alphas, ratios, {"lower bound": bounds.tolist()}),
        Panel("The bicriteria method on the same points", "α", "mean degree", alphas, bicriteria, optima),
    ]
