"""FAISS: the flat scan and its three graphs. `codes` is a factory string's storage, such as Flat or SQ8."""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from navindex.graph import Graph
from navindex_eval.contestants.base import Contestant, Search, graph_from_table


class FaissFlat(Contestant):
    module = "faiss"
    extra = "faiss"
    has_beam = False
    factory = "Flat"

    def build(self, rows: np.ndarray, threads: int) -> None:
        self.library.omp_set_num_threads(threads)
        self.index = self.library.index_factory(self.d, self.factory.format(**self.settings), self._metric_type())
        self._configure()
        self.index.train(rows)
        self.index.add(rows)

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        self.library.omp_set_num_threads(threads)
        self._set_beam(beam)
        return partial(self.index.search, k=k)

    def save(self, file: Path) -> None:
        self.library.write_index(self.index, str(file))

    def load(self, file: Path) -> None:
        self.index = self.library.read_index(str(file))

    def distances_computed(self, queries: np.ndarray, k: int, beam: int | None) -> float | None:
        return None if self.has_beam else float(self.index.ntotal)

    def _metric_type(self) -> int:
        return self.library.METRIC_L2 if self.metric == "l2" else self.library.METRIC_INNER_PRODUCT

    def _configure(self) -> None:
        """Settings that the factory string cannot carry."""

    def _set_beam(self, beam: int | None) -> None:
        """A scan has no beam."""


class FaissHnsw(FaissFlat):
    defaults: ClassVar[dict[str, Any]] = {"M": 16, "ef_construction": 200, "codes": "Flat"}
    grid = ("M=16/32,codes=Flat/SQ8", "M=4/8/12/16/24/36/48/64/96,ef_construction=500,codes=Flat/SQ8")
    has_beam = True
    beam_below_k = True
    beam_name = "efSearch"
    factory = "HNSW{M},{codes}"

    def _configure(self) -> None:
        self.index.hnsw.efConstruction = self.settings["ef_construction"]

    def _set_beam(self, beam: int | None) -> None:
        self.index.hnsw.efSearch = beam

    def distances_computed(self, queries: np.ndarray, k: int, beam: int | None) -> float:
        self.library.cvar.hnsw_stats.reset()
        self.searcher(k, beam, 1)(queries)
        return self.library.cvar.hnsw_stats.ndis / len(queries)

    def graph(self) -> Graph:
        hnsw = self.index.hnsw
        as_array = self.library.vector_to_array
        starts = as_array(hnsw.offsets)[:-1].astype(np.int64)
        return graph_from_table(as_array(hnsw.neighbors)[starts[:, None] + np.arange(hnsw.nb_neighbors(0))])


class FaissNsg(FaissFlat):
    defaults: ClassVar[dict[str, Any]] = {"R": 32, "codes": "Flat"}
    grid = ("R=32", "R=8/12/16/24/36/48/64/96,codes=Flat/SQ8")
    has_beam = True
    beam_name = "search_L"
    factory = "NSG{R},{codes}"

    def _metric_type(self) -> int:
        # NSG's pruning rule needs a true distance, and on unit rows L2 ranks as cosine does.
        return self.library.METRIC_INNER_PRODUCT if self.metric == "ip" else self.library.METRIC_L2

    def _set_beam(self, beam: int | None) -> None:
        # With a pool as large as the index, FAISS looks for unvisited nodes for ever.
        self.index.nsg.search_L = min(beam or 1, self.index.ntotal - 1)

    def graph(self) -> Graph:
        table = self.index.nsg.get_final_graph()
        return graph_from_table(self.library.rev_swig_ptr(table.data, table.N * table.K).reshape(table.N, table.K))


class FaissPipnn(FaissFlat):
    defaults: ClassVar[dict[str, Any]] = {"R": 32, "leaf_k": 2, "codes": "Flat"}
    grid = ("codes=Flat/SQ8", "R=64,leaf_k=4,codes=Flat/SQ8")
    has_beam = True
    beam_name = "search_L"
    factory = "PiPNN{R},{codes}"

    def _configure(self) -> None:
        self.index.pipnn.leaf_k = self.settings["leaf_k"]

    def _set_beam(self, beam: int | None) -> None:
        self.index.pipnn.search_L = beam

    def graph(self) -> Graph:
        # PiPNN chains equal rows behind the first. Each copy shows that row's edges, as in navindex.
        table = self.library.vector_to_array(self.index.pipnn.graph).reshape(self.index.ntotal, -1)
        copies = self.library.vector_to_array(self.index.pipnn.next_copy)
        for row in np.flatnonzero(copies >= 0):
            if table[copies[row], 0] < 0:
                table[copies[row]] = table[row]
        return graph_from_table(table)
