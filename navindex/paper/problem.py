"""The problem that every method is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import thread_map
from navindex.spaces.space import Space

Result = TypeVar("Result")


@dataclass(frozen=True)
class Problem:
    """Give each source s, for each target t, an edge to a u with `cover_factor * distance(u, t) < distance(s, t)`."""

    space: Space
    alpha: float
    margin: float = 0.0
    seed: int = 0
    threads: int | None = None
    progress: bool | None = None
    drop_redundant: bool = True  # Read by `greedy`, `fast-set-cover` and `bicriteria`.

    @property
    def cover_factor(self) -> float:
        """Alpha and the margin, as they apply to the space's distances, which may be squared."""
        return self.space.cover_factor(self.alpha, self.margin)

    def for_each(
        self, solve: Callable[[int], Result], sources: Sequence[int] | None = None, label: str = "covering"
    ) -> list[Result]:
        """Call `solve` for each source (all, by default) on the threads, and return the results in order."""
        nodes = range(len(self.space)) if sources is None else sources
        with progress_bar(label, len(nodes), self.progress) as advance:
            return thread_map(solve, nodes, self.threads, lambda source: advance(1))
