"""Figures about a graph alone: its degrees, how far it is from navigable, and how sparse it could be."""

from functools import cached_property
from typing import Any

import numpy as np

from navindex.graph import Graph
from navindex.proof.lower_bound import bound_degrees
from navindex.proof.verify import verify_space
from navindex.runtime.threads import thread_map
from navindex.spaces.space import Space

SAMPLED_TARGETS = 256  # Each is paired with every source, which makes millions of pairs.
SAMPLED_SOURCES = 8  # Each costs a linear program over all rows.


class RememberingSpace(Space):
    """A space that estimates all its distances once. Most of the time of `verify` goes to those matrix products."""

    def estimate(
        self, targets: np.ndarray, threads: int | None = None, out: np.ndarray | None = None, nodes: slice = slice(None)
    ) -> np.ndarray:
        return np.take(self._estimates[:, nodes], targets, axis=0, out=out, mode="clip")  # "raise" would copy `out`.

    @cached_property
    def _estimates(self) -> np.ndarray:
        return super().estimate(np.arange(len(self)))


def degree_figures(graph: Graph, sources: np.ndarray) -> dict[str, Any]:
    """`sampled_mean` is over `sources`, the rows that the lower bound is about."""
    degrees = graph.degrees
    return {
        "mean": float(degrees.mean()),
        "max": int(degrees.max()),
        "sampled_mean": float(degrees[sources].mean()),
        "histogram": np.bincount(degrees).tolist(),
    }


def violation_figures(space: Space, graph: Graph, alpha: float, targets: np.ndarray) -> dict[str, Any]:
    """What `verify` finds for every source against `targets`."""
    count = int(verify_space(space, graph, alpha, targets).violations)
    pairs = len(targets) * (len(space) - 1)
    return {"alpha": alpha, "count": count, "targets": len(targets), "pairs": pairs, "share": count / max(pairs, 1)}


def lower_bound_figures(space: Space, alpha: float, sources: np.ndarray) -> dict[str, Any]:
    # A linear program runs on one core, so the sources get a core each.
    bounds = thread_map(lambda source: bound_degrees(space, source, alpha, 1, False), sources[:, None])
    return {"alpha": alpha, "mean": float(np.mean(bounds)), "sources": sources.tolist()}


def sample_rows(n: int, count: int, seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).choice(n, min(count, n), replace=False))
