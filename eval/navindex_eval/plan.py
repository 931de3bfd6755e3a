"""What a run measures."""

from dataclasses import dataclass, field

from navindex.runtime.threads import default_threads
from navindex_eval.contestants.roster import Entrant
from navindex_eval.structure import SAMPLED_SOURCES

EXTRAS = {
    "curve": "timing the beams that are not next to a target recall",
    "single": "one query a call, and its latency",
    "distances": "distances computed",
    "not-found": "stored rows not found",
    "violations": "the share of pairs that violate navigability",
    "lower-bound": "the lower bound on the degree",
    "certificate": "navindex's check of all pairs",
}


@dataclass(frozen=True)
class Plan:
    entrants: list[Entrant]
    ks: list[int] = field(default_factory=lambda: [10])
    recalls: list[float] = field(default_factory=lambda: [0.95, 0.99])
    build_threads: int = field(default_factory=default_threads)
    search_threads: list[int] = field(default_factory=lambda: [1])
    repeats: int = 3
    build_repeats: int = 1
    tie_tolerance: float | None = None  # An absolute distance. None counts only ties within float32 rounding.
    skip: list[str] = field(default_factory=list)
    timeout: float | None = None
    seed: int = 0
    bound_rows: int = SAMPLED_SOURCES
    graphs_only: bool = False  # Compare the graphs alone, in place of the indexes.
    targets: int | None = None  # With `graphs_only`, verify this many sampled targets in place of the usual ones.

    def wants(self, extra: str) -> bool:
        return extra not in self.skip
