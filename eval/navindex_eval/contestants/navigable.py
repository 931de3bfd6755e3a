"""navindex itself."""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from navindex.builders.dispatch import ROUNDING_MARGIN, run_method
from navindex.graph import Graph
from navindex.paper.problem import Problem
from navindex.spaces.margin import MARGIN
from navindex.spaces.space import Space
from navindex_eval.contestants.base import Contestant, Search

# Rows of a build that only compiles. The paper's methods take up to cubic time.
_WARM_UP_ROWS = 2000
_PAPER_WARM_UP_ROWS = 40


class Navindex(Contestant):
    module = "navindex"
    defaults: ClassVar[dict[str, Any]] = {"method": "hybrid", "alpha": 1.0, "certify": True, "precision": 32}
    grid = ("", "certify=false", "precision=16/8")
    beam_below_k = True

    def build(self, rows: np.ndarray, threads: int) -> None:
        self.index = self.library.NavigableIndex(self.d, self.metric, threads=threads, **self.settings)
        self.index.add(rows)
        if self.learn is not None:
            self.index.calibrate(self.learn)
        self.index.build()
        self.index.beam_for(10)  # Calibration is part of the build, whenever it is done.

    def warm_up(self, rows: np.ndarray, threads: int) -> None:
        self.build(few := self._few_of(rows), threads)
        self.index.search(few[:2], 1)

    def _few_of(self, rows: np.ndarray) -> np.ndarray:
        count = _WARM_UP_ROWS if self.settings["method"] == "hybrid" else _PAPER_WARM_UP_ROWS
        return np.array(rows[:: max(1, len(rows) // count)])

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        return partial(self.index.search, k=k, beam=beam, threads=threads)

    def searcher_for_recall(self, k: int, recall: float, threads: int) -> Search:
        """The search that chooses its own effort, which may be a scan."""
        return partial(self.index.search, k=k, recall=recall, threads=threads)

    def save(self, file: Path) -> None:
        self.index.save(file)

    def load(self, file: Path) -> None:
        self.index = self.library.load(file)

    def as_stored(self, rows: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return rows[ids] if self.index.precision == 32 else self.index.reconstruct(ids)

    def nbytes(self, saved: Path) -> int:
        return int(self.index.nbytes)

    def distances_computed(self, queries: np.ndarray, k: int, beam: int | None) -> float:
        return float(self.index.count_distances(queries, k, beam=beam).mean())

    def graph(self) -> Graph:
        return self.index.graph


class NavindexGraph(Navindex):
    """A method's graph, as `build_graph` makes it. It is read, and never searched or saved."""

    def build(self, rows: np.ndarray, threads: int) -> None:
        """Without the final check, which the harness runs itself and does not time."""
        method = self.settings["method"]
        margin = ROUNDING_MARGIN if method == "optimal" else MARGIN
        self.index = run_method(Problem(Space.of_rows(rows), self.settings["alpha"], margin, 0, threads), method)

    def warm_up(self, rows: np.ndarray, threads: int) -> None:
        self.build(self._few_of(rows), threads)

    def graph(self) -> Graph:
        return self.index
