"""Glass and deglib, which walk a graph on 8-bit codes and rerank on the rows.

Each saves only its graph, so the rows are saved beside it and the codes are made again on loading.
"""

import tempfile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from navindex_eval.contestants.base import Contestant, Search

_ROWS_PER_ENTRY_POINT = 100  # deglib picks its entry points from 3% of the rows, so a small set must ask for few.
_ENTRY_POINTS = 256  # Its default.


class Glass(Contestant):
    """`refine=FP16` is not the default because pyglass-portable 2.1 scores it wrongly on some data."""

    module = "glass"
    extra = "more-peers"
    defaults: ClassVar[dict[str, Any]] = {"R": 32, "L": 200, "codes": "SQ8U", "refine": "FP32", "centre": False}
    grid = ("R=32/48,codes=SQ8U/SQ4U", "R=8/16/32/48/64,L=400,codes=SQ8U/SQ4U,refine=FP32/FP16")

    @property
    def _metric_name(self) -> str:
        return "L2" if self.metric == "l2" else "IP"

    def build(self, rows: np.ndarray, threads: int) -> None:
        self.library.set_num_threads(threads)
        builder = self.library.Index("HNSW", self._metric_name, "FP32", self.settings["R"], self.settings["L"])
        self._open(builder.build(rows), rows)

    def _open(self, edges: Any, rows: np.ndarray) -> None:
        self._rows = rows
        with tempfile.TemporaryDirectory() as folder:  # The searcher empties the graph that it is given.
            edges.save(str(file := Path(folder, "graph")))
            self._saved_graph = file.read_bytes()
        self.index = self.library.Searcher(
            edges, rows, self._metric_name, self.settings["codes"], self.settings["refine"]
        )
        self.index.optimize(1)

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        self.index.set_ef(beam)
        search_one = self.index.search
        search_many = self.index.batch_search
        return lambda queries: search_many(queries, k, threads) if len(queries) > 1 else search_one(queries[0], k)

    def ids(self, answer: Any) -> np.ndarray:
        return np.atleast_2d(answer[0])

    def save(self, file: Path) -> None:
        file.mkdir(exist_ok=True)
        np.save(file / "rows.npy", self._rows)
        (file / "graph").write_bytes(self._saved_graph)

    def load(self, file: Path) -> None:
        self._open(self.library.Graph(str(file / "graph")), np.load(file / "rows.npy"))


class Deglib(Contestant):
    """The best `rerank` times k rows of a walk are scored exactly."""

    module = "deglib"
    extra = "more-peers"
    defaults: ClassVar[dict[str, Any]] = {"degree": 32, "prune": True, "rerank": 2, "centre": False}
    grid = ("prune=true/false,rerank=2/4/10",)
    search_settings = ("rerank",)

    def _space(self, values: str) -> Any:
        metric = self.library.Metric[f"{values}_{'L2' if self.metric == 'l2' else 'InnerProduct'}"]
        return self.library.FloatSpace.create(self.d, metric)

    def build(self, rows: np.ndarray, threads: int) -> None:
        edges = self.library.builder.build_from_data(
            rows,
            edges_per_vertex=self.settings["degree"],
            metric=self._space("FP32").metric(),
            seed=0,
            thread_count=threads,
        )
        if self.settings["prune"]:
            self.library.optimization.prune_non_rng_edges(edges, threads)
        self._open(edges, rows)

    def _open(self, edges: Any, rows: np.ndarray) -> None:
        self._rows = rows
        self._edges = edges
        quantizer = self.library.optimization.ScalarQuantizerInt8()
        quantizer.fit(rows)
        self._coded = edges.to_readonly(self._space("Int8"), quantizer.quantize(rows))
        self.index = self.library.search.create_searcher(self._coded, quantizer, self._space("FP32"), rows)
        self.index.optimize(max(1, min(_ENTRY_POINTS, len(rows) // _ROWS_PER_ENTRY_POINT)))

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        search = self.index.search
        rerank = self.settings["rerank"]
        return lambda queries: search(queries, k, beam, rerank, threads)

    def ids(self, answer: Any) -> np.ndarray:
        return np.atleast_2d(answer).astype(np.int32)

    def save(self, file: Path) -> None:
        file.mkdir(exist_ok=True)
        np.save(file / "rows.npy", self._rows)
        self._edges.save_graph(file / "graph")

    def load(self, file: Path) -> None:
        self._open(self.library.load_mutable_graph(file / "graph"), np.load(file / "rows.npy"))
