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
    """Find edges so that each source s has, for each target t, a u with `factor * value(u, t) < value(s, t)`."""

    space: Space
    alpha: float
    margin: float = 0.0
    seed: int = 0
    threads: int | None = None
    progress: bool | None = None

    @property
    def factor(self) -> float:
        """Alpha and the margin, as they apply to the space's values."""
        return self.space.cover_factor(self.alpha, self.margin)

    def for_each(
        self, solve: Callable[[int], Result], sources: Sequence[int] | None = None, label: str = "covering"
    ) -> list[Result]:
        """`solve` for each source (all, by default), shared between the threads."""
        nodes = range(len(self.space)) if sources is None else sources
        with progress_bar(label, len(nodes), self.progress) as advance:
            return thread_map(solve, nodes, self.threads, lambda source: advance(1))
