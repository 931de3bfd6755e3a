"""Figures about a graph alone: its degrees, how far it is from navigable, and how sparse it could be."""

from typing import Any

import numpy as np

import navindex
from navindex.graph import Graph
from navindex.proof.verify import verify_rows
from navindex.spaces.embedding import embed
from navindex_eval.datasets.dataset import Dataset

SAMPLED_TARGETS = 256  # Each is paired with every source, which makes millions of pairs.
SAMPLED_SOURCES = 8  # Each costs a linear program over all rows.


def degree_figures(graph: Graph, seed: int) -> dict[str, Any]:
    """`sampled_mean` is over the rows that the lower bound is about."""
    degrees = graph.degrees
    return {
        "mean": float(degrees.mean()),
        "max": int(degrees.max()),
        "sampled_mean": float(degrees[_sample(len(graph), SAMPLED_SOURCES, seed)].mean()),
        "histogram": np.bincount(degrees).tolist(),
    }


def violation_figures(dataset: Dataset, graph: Graph, alpha: float, seed: int) -> dict[str, Any]:
    """Every source against a sample of targets, the same for each graph."""
    n = len(dataset.rows)
    targets = _sample(n, SAMPLED_TARGETS, seed)
    count = int(verify_rows(embed(dataset.rows, dataset.metric), graph, alpha, targets=targets).violations)
    pairs = len(targets) * (n - 1)
    return {"alpha": alpha, "count": count, "pairs": pairs, "share": count / max(pairs, 1)}


def lower_bound_figures(dataset: Dataset, alpha: float, seed: int) -> dict[str, Any]:
    sources = _sample(len(dataset.rows), SAMPLED_SOURCES, seed)
    bounds = navindex.degree_lower_bound(dataset.rows, sources, alpha=alpha, metric=dataset.metric)
    return {"alpha": alpha, "mean": float(np.mean(bounds)), "sources": sources.tolist()}


def _sample(n: int, count: int, seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).choice(n, min(count, n), replace=False))
