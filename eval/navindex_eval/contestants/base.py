"""What the harness needs from an index."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from navindex.graph import Graph

Search = Callable[[np.ndarray], Any]
Effort = int | float | None  # How hard to search: a beam, a recall to ask navindex for, or the index's default.


class Contestant(ABC):
    """An index with its build settings. `beam` is whatever the index calls the width of its search."""

    module: ClassVar[str]  # What it imports, and
    extra: ClassVar[str] = "peers"  # the extra that installs it.
    defaults: ClassVar[dict[str, Any]] = {}
    grid: ClassVar[tuple[str, ...]] = ("",)  # The settings of a wide run. They include those that VIBE gives the index.
    has_beam: ClassVar[bool] = True
    beam_name: ClassVar[str] = "beam"  # The library's own name for it.
    beam_below_k: ClassVar[bool] = False  # Whether a beam narrower than k makes the search any cheaper.
    search_settings: ClassVar[tuple[str, ...]] = ()  # Entrants that differ only in these share one build.
    widest_beam_setting: ClassVar[str | None] = None  # The setting beyond which a wider beam changes nothing.

    def __init__(
        self, library: Any, d: int, metric: str, settings: dict[str, Any], learn: np.ndarray | None = None
    ) -> None:
        self.library = library
        self.d = d
        self.metric = metric
        self.settings = settings
        self.learn = learn  # Sample queries, for the indexes that can train on some.
        self.index: Any = None

    @abstractmethod
    def build(self, rows: np.ndarray, threads: int) -> None:
        """Everything that must happen before the first search."""

    @abstractmethod
    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        """The call that is timed, with nothing in it but the library's own search."""

    @abstractmethod
    def save(self, file: Path) -> None:
        """`file` may be made a folder."""

    @abstractmethod
    def load(self, file: Path) -> None: ...

    def warm_up(self, rows: np.ndarray, threads: int) -> None:
        """Get code ready that is compiled on first use. Most libraries have none."""
        return

    def prepare(self, vectors: np.ndarray) -> np.ndarray:
        """Queries as the library wants them. This is not timed."""
        return vectors

    def prepare_rows(self, rows: np.ndarray) -> np.ndarray:
        """The same for all the rows to index."""
        if self.metric == "ip" and self.settings.get("centre"):
            # This changes no ranking by inner product, but it changes clusters, edges and codes.
            rows = rows - rows.mean(axis=0, dtype=np.float64).astype(np.float32)
        return self.prepare(rows)

    def ids(self, answer: Any) -> np.ndarray:
        """The ids in what a searcher returned, with -1 for a missing hit."""
        return answer[1]

    def as_stored(self, rows: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Those of the given `rows` that a search should find, if the index promises that only for rounded ones."""
        return rows[ids]

    def nbytes(self, saved: Path) -> int:
        """The index's size in memory. Most libraries save just what they hold."""
        return sum(file.stat().st_size for file in (saved.iterdir() if saved.is_dir() else [saved]))

    def distances_computed(self, queries: np.ndarray, k: int, beam: int | None) -> float | None:
        """The mean for a query, if the library counts them."""
        return None

    def graph(self) -> Graph | None:
        """The graph that holds every row, if it can be read."""
        return None


def padded(vectors: np.ndarray, width: int) -> np.ndarray:
    """With zeros after each vector, if it has fewer than `width` values."""
    missing = width - vectors.shape[1]
    return np.pad(vectors, [(0, 0), (0, missing)]) if missing > 0 else vectors


def graph_from_table(table: np.ndarray) -> Graph:
    """Row `s` of `table` lists the edges of node `s`, ended by -1."""
    real = np.logical_and.accumulate(table >= 0, axis=1)
    return Graph(np.concatenate([[0], np.cumsum(real.sum(axis=1))]), table[real])
