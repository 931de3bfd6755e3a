"""The outcome of checking a graph."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """Whether a graph is α-navigable, and how sparse it is. It is true in a condition when `ok` is."""

    ok: bool
    """No pair that was checked is a violation."""
    violations: int
    """The number of pairs (s, t) at a distance above 0 where s has no edge to a u with α·d(u, t) < d(s, t)."""
    examples: tuple[tuple[int, int], ...]
    """Up to ten such pairs. For an index they are positions among its live rows, with -1 for a removed source."""
    alpha: float
    nodes: int
    edges: int
    mean_degree: float
    max_degree: int
    targets: int
    """The number of targets checked, each from every source. Only if it equals `nodes` is `ok` a proof."""
    degree_ratio: float | None = None
    """If asked for: the edges of some sampled sources over a lower bound on what any α-navigable graph gives them."""
    guarantee: str = "navigable"
    """What was checked. For "reachable", only sources on a greedy route from the entry points count, at α = 1."""

    def __bool__(self) -> bool:
        return self.ok
