"""hnswlib, USearch and SymphonyQG."""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from navindex.graph import Graph
from navindex.spaces.embedding import row_norms
from navindex_eval.contestants.base import Contestant, Search, graph_from_table, padded

_SYMPHONY_MIN_WIDTH = 64  # It refuses shorter vectors.


class Hnswlib(Contestant):
    module = "hnswlib"
    defaults: ClassVar[dict[str, Any]] = {"M": 16, "ef_construction": 200, "centre": False}
    grid = ("M=16/32", "M=4/8/12/16/24/36/48/64/96,ef_construction=500")
    beam_name = "ef"

    def _empty(self) -> Any:
        return self.library.Index("l2" if self.metric == "l2" else "ip", self.d)

    def build(self, rows: np.ndarray, threads: int) -> None:
        self.index = self._empty()
        self.index.init_index(len(rows), self.settings["M"], self.settings["ef_construction"])
        self.index.add_items(rows, num_threads=threads)

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        self.index.set_ef(beam)
        self.index.set_num_threads(threads)
        knn_query = self.index.knn_query
        return lambda queries: knn_query(queries, k)

    def ids(self, answer: Any) -> np.ndarray:
        return answer[0]

    def save(self, file: Path) -> None:
        self.index.save_index(str(file))

    def load(self, file: Path) -> None:
        self.index = self._empty()
        self.index.load_index(str(file))

    def graph(self) -> Graph:
        state = self.index.__getstate__()[0]
        nodes = state["data_level0"].view(np.uint8).reshape(-1, state["size_data_per_element"])
        # A node is its number of edges, its edges, its vector and its label. Threads number nodes out of order.
        links = nodes[:, : state["offset_data"]].copy().view(np.int32)
        labels = nodes[:, state["label_offset"] :].copy().view(np.int64).ravel()
        real = np.arange(links.shape[1] - 1) < (links[:, :1] & 0xFFFF)
        return graph_from_table(np.where(real, labels[links[:, 1:] * real], -1)[np.argsort(labels)])


class Usearch(Contestant):
    module = "usearch.index"
    defaults: ClassVar[dict[str, Any]] = {"M": 16, "ef_construction": 200, "dtype": "auto"}
    grid = ("M=16/32,dtype=auto/f32", "dtype=f16/i8")
    beam_name = "expansion_search"

    def build(self, rows: np.ndarray, threads: int) -> None:
        self.index = self.library.Index(
            ndim=self.d,
            metric={"l2": "l2sq", "cosine": "cos", "ip": "ip"}[self.metric],
            dtype=None if self.settings["dtype"] == "auto" else self.settings["dtype"],
            connectivity=self.settings["M"],
            expansion_add=self.settings["ef_construction"],
        )
        self.index.add(np.arange(len(rows)), rows, threads=threads)

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        self.index.expansion_search = beam
        return partial(self.index.search, count=k, threads=threads)

    def ids(self, answer: Any) -> np.ndarray:
        keys = np.atleast_2d(answer.keys).astype(np.int64)
        if not hasattr(answer, "counts"):  # One query's answer is cut to its length.
            return keys
        return np.where(np.arange(keys.shape[1]) < answer.counts[:, None], keys, -1)

    def distances_computed(self, queries: np.ndarray, k: int, beam: int | None) -> float:
        return self.searcher(k, beam, 1)(queries).computed_distances / len(queries)

    def save(self, file: Path) -> None:
        self.index.save(str(file))

    def load(self, file: Path) -> None:
        self.index = self.library.Index.restore(str(file))


class SymphonyQg(Contestant):
    """With `lift`, inner product becomes L2: one more value gives all rows one length, and is 0 in a query."""

    module = "rabitqlib"
    defaults: ClassVar[dict[str, Any]] = {
        "max_degree": 32,
        "nbits": 32,
        "ef_construction": 200,
        "init": "pipnn",
        "lift": True,
    }
    grid = ("max_degree=32/64,nbits=32/8", "max_degree=32/64/96/128,ef_construction=400", "nbits=32/8,init=random")

    def prepare(self, vectors: np.ndarray) -> np.ndarray:
        return padded(vectors, max(self.d + self._lifted, _SYMPHONY_MIN_WIDTH))

    def prepare_rows(self, rows: np.ndarray) -> np.ndarray:
        prepared = self.prepare(rows)
        if self._lifted:
            squares = row_norms(rows) ** 2
            prepared[:, self.d] = np.sqrt(squares.max() - squares)
        return prepared

    @property
    def _lifted(self) -> bool:
        return self.metric == "ip" and self.settings["lift"]

    def build(self, rows: np.ndarray, threads: int) -> None:
        metric = "l2" if self.metric == "l2" or self._lifted else "ip"
        settings = {name: value for name, value in self.settings.items() if name != "lift"}
        self.index = self.library.SymqgIndex(rows.shape[1], metric=metric, seed=0, **settings)
        self.index.add(rows, num_threads=threads)

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        search = self.index.search
        if threads == 1:  # Its default, and a call with no keyword is quicker.
            return lambda queries: search(queries, k, beam)
        return lambda queries: search(queries, k, beam, num_threads=threads)

    def ids(self, answer: Any) -> np.ndarray:
        return answer[0]

    def save(self, file: Path) -> None:
        self.index.save(file)

    def load(self, file: Path) -> None:
        self.index = self.library.SymqgIndex.load(file)
