"""The outcome of checking a graph."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """The result of `verify`: whether a graph is α-navigable, and how sparse it is.

    `bool(certificate)` is its `ok`.

    Attributes
    ----------
    ok : bool
        Whether no pair that was checked is a violation.
    violations : int
        The number of pairs (s, t) at a distance above 0 where s has no edge to a u with α·d(u, t) < d(s, t).
    examples : tuple of (int, int)
        Up to ten such pairs. For an index they are positions among its live rows, with -1 for a removed source.
    alpha : float
        The α that was checked.
    nodes : int
        The number of nodes; for an index, of live rows.
    edges : int
        The number of edges in the graph that was checked.
    mean_degree : float
        Its mean out-degree.
    max_degree : int
        Its largest out-degree.
    targets : int
        The number of targets that were checked. `ok` is a proof only if this equals `nodes`.
    degree_ratio : float or None
        The edges of some sampled sources, over a lower bound on what any α-navigable graph gives them. It is None
        unless `NavigableIndex.verify` was given `bound_sources`.
    guarantee : {"navigable", "reachable"}
        What was checked. For "reachable", a violation is a greedy search for t from the entry points that gets stuck
        at s, and α plays no part.

    Examples
    --------
    >>> certificate = navindex.verify([[0.0], [1.0]], navindex.Graph.from_lists([[1], []]))
    >>> bool(certificate), certificate.violations, certificate.examples
    (False, 1, ((1, 0),))
    """

    ok: bool
    violations: int
    examples: tuple[tuple[int, int], ...]
    alpha: float
    nodes: int
    edges: int
    mean_degree: float
    max_degree: int
    targets: int
    degree_ratio: float | None = None
    guarantee: str = "navigable"

    def __bool__(self) -> bool:
        return self.ok
