"""ScaNN and LoRANN, which split the rows into clusters. The beam is the number of clusters searched.

Both score those clusters' rows roughly, and then the best `rerank` times k of them exactly.
"""

import math
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from navindex.spaces.embedding import row_norms
from navindex_eval.contestants.base import Contestant, Search, padded

_MIN_ROWS_PER_CLUSTER = 32  # On a small set there are fewer clusters than asked for, so that each can be trained.
_LORANN_MIN_WIDTH = 64  # It refuses shorter vectors,
_LORANN_AXES_STEP = 32  # and keeps a multiple of this many axes.


class _Partitioned(Contestant):
    extra = "more-peers"
    beam_below_k = True
    search_settings = ("rerank",)
    widest_beam_setting = "clusters"

    def _clusters(self, rows: np.ndarray) -> int:
        return max(1, min(self.settings["clusters"], len(rows) // _MIN_ROWS_PER_CLUSTER))


class Scann(_Partitioned):
    """`block` values share a 4-bit code. `threshold` is the anisotropic loss's, over the median length; 0 for none."""

    module = "scann"
    defaults: ClassVar[dict[str, Any]] = {
        "clusters": 1024,
        "block": 2,
        "threshold": 0.2,
        "spherical": True,
        "centre": False,
        "rerank": 20,
    }
    grid = ("clusters=512/1024/2048,block=2/4,threshold=0/0.1/0.25/0.4/0.55,rerank=2/5/10/20/40/100",)

    def build(self, rows: np.ndarray, threads: int) -> None:
        is_l2 = self.metric == "l2"
        threshold = 0 if is_l2 else self.settings["threshold"] * float(np.median(row_norms(rows)))
        # Each search says how many hits, clusters and candidates it wants, so the 1s here are never used.
        builder = self.library.scann_ops_pybind.builder(rows, 1, "squared_l2" if is_l2 else "dot_product")
        spherical = self.settings["spherical"] and not is_l2
        builder.tree(self._clusters(rows), 1, len(rows), spherical=spherical, quantize_centroids=True)
        builder.score_ah(self.settings["block"], anisotropic_quantization_threshold=threshold or math.nan)
        builder.reorder(1)
        builder.set_n_training_threads(threads)
        self.index = builder.build()

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        candidates = k * self.settings["rerank"]
        search_one = self.index.search
        search_many = self.index.search_batched
        if threads > 1:
            self.index.set_num_threads(threads)
            search_many = self.index.search_batched_parallel
        return lambda queries: (
            search_many(queries, k, candidates, beam)
            if len(queries) > 1
            else search_one(queries[0], k, candidates, beam)
        )

    def ids(self, answer: Any) -> np.ndarray:
        ids, scores = np.atleast_2d(*answer)
        return np.where(np.isnan(scores), -1, ids.astype(np.int64))

    def save(self, file: Path) -> None:
        file.mkdir(exist_ok=True)
        self.index.serialize(str(file), relative_path=True)

    def load(self, file: Path) -> None:
        self.index = self.library.scann_ops_pybind.load_searcher(str(file))


class Lorann(_Partitioned):
    """It keeps at most `axes` principal axes, and fits each cluster's scores with a model of rank `rank`."""

    module = "lorann"
    defaults: ClassVar[dict[str, Any]] = {"clusters": 1024, "axes": 256, "rank": 32, "centre": False, "rerank": 10}
    grid = (
        "clusters=256/1024,rerank=2/5/10/20/40/100",
        "clusters=2048/4096,axes=128/256/384/512,rank=32/64,rerank=2/5/10/20/40/100",
    )

    def prepare(self, vectors: np.ndarray) -> np.ndarray:
        return padded(vectors, max(_LORANN_MIN_WIDTH, math.ceil(self.d / _LORANN_AXES_STEP) * _LORANN_AXES_STEP))

    def build(self, rows: np.ndarray, threads: int) -> None:
        self.index = self.library.LorannIndex(
            rows,
            n_clusters=self._clusters(rows),
            global_dim=min(self.settings["axes"], rows.shape[1]),
            rank=self.settings["rank"],
            distance=self.library.L2 if self.metric == "l2" else self.library.IP,
            copy=True,
        )
        learn = None if self.learn is None else self.prepare(np.array(self.learn))
        self.index.build(n_threads=threads, training_queries=learn)

    def searcher(self, k: int, beam: int | None, threads: int) -> Search:
        search = self.index.search
        clusters = min(beam or 1, self.index.n_clusters)
        candidates = k * self.settings["rerank"]
        return lambda queries: search(queries, k, clusters, candidates, False, threads)

    def ids(self, answer: Any) -> np.ndarray:
        return np.atleast_2d(answer)

    def save(self, file: Path) -> None:
        self.index.save(str(file))

    def load(self, file: Path) -> None:
        self.index = self.library.LorannIndex.load(str(file))
