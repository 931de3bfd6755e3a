"""The vector store."""

import copy
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

from navindex import NavigableIndex
from navindex.checks import (
    MAX_ROWS,
    as_rows,
    check_certify,
    check_choice,
    check_flag,
    check_integer,
    check_precision,
    check_recall,
)
from navindex.index.filters import PreparedFilter
from navindex.spaces.embedding import METRICS
from navindex_adapters.langchain import archive
from navindex_adapters.langchain.arguments import Id, as_names, as_texts, new_documents
from navindex_adapters.langchain.catalogue import Catalogue
from navindex_adapters.langchain.filters import Filter, compile_filter
from navindex_adapters.langchain.relevance import OF_UNIT_VECTORS, relevance_function

_TRIED_FIRST = 32  # Times k. A function that passes one document in ten nearly always finds its k among so many.


class NavigableVectorStore(VectorStore):
    """Documents in memory. Search is exact; with a `recall`, it runs on the certified graph.

    Scores are squared distances under "l2", and similarities under "cosine" and "ip". A `filter` is applied before
    the search, so it gives k documents whenever k match. Calls from several threads take turns. `certify` and
    `background` are those of `NavigableIndex`, and matter only with a `recall`. With `precision` 16 or 8 the vectors
    are stored rounded, and searches are about those.
    """

    def __init__(
        self,
        embedding: Embeddings,
        *,
        metric: str = "l2",
        recall: float | None = None,
        certify: bool | str = True,
        background: bool = False,
        precision: int = 32,
    ) -> None:
        self._embedding = embedding
        self._metric = check_choice(metric, "metric", METRICS)
        self._recall = None if recall is None else check_recall(recall)
        self._certify = check_certify(certify)
        self._background = check_flag(background, "background") and recall is not None
        self._precision = check_precision(precision)
        self._index: NavigableIndex | None = None  # The first vector sets its width.
        self._documents: dict[int, Document] = {}  # By key, which is the id in the index.
        self._keys: dict[str, int] = {}
        self._next_key = 0
        self._catalogue: Catalogue | None = None  # The first filter makes it.
        self._lock = threading.RLock()

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[Id] | None = None,
        **kwargs: Any,
    ) -> Self:
        """A store of `texts`. Other keywords go to the constructor."""
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    async def afrom_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[Id] | None = None,
        **kwargs: Any,
    ) -> Self:
        """`from_texts`, by the embedding's async method."""
        store = cls(embedding, **kwargs)
        await store.aadd_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    def from_embeddings(
        cls,
        text_embeddings: Iterable[tuple[str, Sequence[float]]],
        embedding: Embeddings,
        metadatas: Iterable[dict[str, Any]] | None = None,
        ids: Sequence[Id] | None = None,
        **kwargs: Any,
    ) -> Self:
        """`from_texts` for pairs of a text and its vector. `embedding` is kept for queries and later texts."""
        store = cls(embedding, **kwargs)
        store.add_embeddings(text_embeddings, metadatas, ids)
        return store

    @classmethod
    async def afrom_embeddings(cls, *args: Any, **kwargs: Any) -> Self:
        """`from_embeddings`, off the event loop."""
        return await run_in_executor(None, cls.from_embeddings, *args, **kwargs)

    @classmethod
    def from_faiss_store(cls, source: Any, *, recall: float | None = None, **kwargs: Any) -> Self:
        """A copy of one of LangChain's FAISS stores. Nothing is embedded again. Keywords go to the constructor."""
        if not isinstance(source.embeddings, Embeddings):
            raise TypeError("the FAISS store must have an Embeddings object, not a bare function")
        metric = "cosine" if source._normalize_L2 else "l2" if source.index.metric_type == 1 else "ip"
        store = cls(source.embeddings, metric=metric, recall=recall, **kwargs)
        ids = [source.index_to_docstore_id[position] for position in range(source.index.ntotal)]
        documents = [source.docstore.search(name) for name in ids]
        texts = [found.page_content for found in documents]
        metadatas = [found.metadata for found in documents]
        store._store(new_documents(texts, metadatas, ids), source.index.reconstruct_n(0, len(ids)))
        return store

    @classmethod
    def load_local(cls, folder_path: str | os.PathLike[str], embeddings: Embeddings, index_name: str = "index") -> Self:
        """Open what `save_local` wrote. No code from the file is run."""
        contents = archive.load(_file_in(folder_path, index_name))
        store = cls(embeddings, **contents.settings._asdict())
        store._index = contents.vectors
        store._documents = contents.documents
        store._keys = {str(document.id): key for key, document in contents.documents.items()}
        store._next_key = max(contents.documents, default=-1) + 1
        return store

    def save_local(self, folder_path: str | os.PathLike[str], index_name: str = "index") -> None:
        """Write `index_name`.navstore into the folder, atomically. A graph is built first, if not in the background."""
        Path(folder_path).mkdir(parents=True, exist_ok=True)
        with self._lock:
            if self._index is not None and self._recall is not None and not self._background:
                self._index.build()
            settings = archive.Settings(self._metric, self._recall, self._certify, self._background, self._precision)
            archive.save(_file_in(folder_path, index_name), archive.Contents(settings, self._documents, self._index))

    @property
    def embeddings(self) -> Embeddings:
        """What turns texts into vectors."""
        return self._embedding

    @property
    def guarantee(self) -> str:
        """What holds of the graph now: "navigable", "reachable" or "none". An exact store uses no graph."""
        return "none" if self._recall is None or self._index is None else self._index.guarantee

    def wait(self, timeout: float | None = None) -> bool:
        """`NavigableIndex.wait`. Other calls go on meanwhile."""
        return self._index is None or self._index.wait(timeout)

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[Id] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Embed and store `texts`, and return their ids. A document whose id is present replaces the old one."""
        texts = as_texts(texts, "texts")
        documents = new_documents(texts, metadatas, ids)
        return self._store(documents, self._embedding.embed_documents(texts) if texts else [])

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[Id] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """`add_texts`, by the embedding's async method."""
        texts = as_texts(texts, "texts")
        documents = await run_in_executor(None, new_documents, texts, metadatas, ids)
        vectors = await self._embedding.aembed_documents(texts) if texts else []
        return await run_in_executor(None, self._store, documents, vectors)

    def add_embeddings(
        self,
        text_embeddings: Iterable[tuple[str, Sequence[float]]],
        metadatas: Iterable[dict[str, Any]] | None = None,
        ids: Sequence[Id] | None = None,
    ) -> list[str]:
        """`add_texts` for pairs of a text and its vector."""
        pairs = list(text_embeddings)
        return self._store(new_documents([text for text, _ in pairs], metadatas, ids), [row for _, row in pairs])

    def delete(self, ids: Sequence[Id] | None = None, **kwargs: Any) -> bool:
        """Remove the documents with these ids. Ids that are not there are ignored."""
        names = as_names(ids, "delete")
        with self._lock:
            keys = {name: self._keys[name] for name in names if name in self._keys}
            if keys and self._index is not None:
                self._index.remove(list(keys.values()))
                self._forget(keys)
        return True

    def get_by_ids(self, ids: Sequence[Id], /) -> list[Document]:
        """The documents with these ids, in that order, leaving out those that are not there."""
        names = as_names(ids, "get_by_ids")
        with self._lock:
            return [self._copy_of(self._keys[name]) for name in names if name in self._keys]

    def calibrate(self, queries: Iterable[str]) -> None:
        """Fit the search's effort to these texts, embedded as queries. Give some hundreds like the real ones."""
        if not (texts := as_texts(queries, "queries")):
            raise ValueError("calibrate needs at least one query, got none")
        if self._recall is None:
            warnings.warn("this store has no recall, so its searches are exact and need no calibration", stacklevel=2)
            return
        vectors = as_rows([self._embedding.embed_query(text) for text in texts], "the embedded queries")
        with self._lock:
            self._index_for(vectors).calibrate(vectors)

    def similarity_search(self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any) -> list[Document]:
        """The `k` documents nearest to `query`, best first."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, filter, **kwargs)

    async def asimilarity_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """`similarity_search`, by the embedding's async method."""
        return await self._with_embedded(query, self.similarity_search_by_vector, k, filter, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """The `k` documents nearest to a vector, best first."""
        return [document for document, _ in self.similarity_search_with_score_by_vector(embedding, k, filter, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """The `k` documents nearest to `query`, with their scores."""
        return self.similarity_search_with_score_by_vector(self._embedding.embed_query(query), k, filter, **kwargs)

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """`similarity_search_with_score`, by the embedding's async method."""
        return await self._with_embedded(query, self.similarity_search_with_score_by_vector, k, filter, **kwargs)

    def similarity_search_with_score_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        filter: Filter | None = None,
        *,
        score_threshold: float | None = None,
        **kwargs: Any,
    ) -> list[tuple[Document, float]]:
        """The `k` documents nearest to a vector, with their scores, leaving out any worse than `score_threshold`."""
        with self._lock:
            hits = [(self._copy_of(key), score) for key, score in self._search(embedding, k, filter).items()]
        if score_threshold is None:
            return hits
        sign = 1 if self._metric == "l2" else -1
        return [(document, score) for document, score in hits if sign * score <= sign * score_threshold]

    async def asimilarity_search_with_score_by_vector(self, *args: Any, **kwargs: Any) -> list[tuple[Document, float]]:
        """`similarity_search_with_score_by_vector`, off the event loop."""
        return await run_in_executor(None, self.similarity_search_with_score_by_vector, *args, **kwargs)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """`k` of the `fetch_k` nearest documents, chosen to differ from each other. It takes a `filter` too."""
        embedding = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(embedding, k, fetch_k, lambda_mult, **kwargs)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """`max_marginal_relevance_search`, by the embedding's async method."""
        search = self.max_marginal_relevance_search_by_vector
        return await self._with_embedded(query, search, k, fetch_k, lambda_mult, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """`max_marginal_relevance_search` for a vector."""
        with self._lock:
            keys = list(self._search(embedding, max(k, fetch_k), filter))
            if self._index is None or not keys:
                return []
            candidates = self._index.reconstruct(keys).tolist()
            chosen = maximal_marginal_relevance(as_rows(embedding, "embedding")[0], candidates, lambda_mult, k)
            return [self._copy_of(keys[rank]) for rank in chosen]

    def __len__(self) -> int:
        with self._lock:
            return len(self._documents)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, identifier: object) -> bool:
        with self._lock:
            return str(identifier) in self._keys

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:  # The state is read after this returns, when other threads may be changing the store.
            state = {name: value for name, value in vars(self).items() if name not in ("_lock", "_catalogue")}
            return state | {
                "_index": pickle.dumps(self._index),
                "_documents": dict(self._documents),
                "_keys": dict(self._keys),
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_certify=True, _background=False, _precision=32)  # Older pickles lack them.
        vars(self).update(state, _index=pickle.loads(state["_index"]), _catalogue=None, _lock=threading.RLock())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The copy shares the embedding, which may be a large model, or a client that cannot be copied."""
        memo.setdefault(id(self._embedding), self._embedding)
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    async def _with_embedded(self, query: str, search: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return await run_in_executor(None, search, await self._embedding.aembed_query(query), *args, **kwargs)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return OF_UNIT_VECTORS[self._metric]

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return self._relevant_to(self._embedding.embed_query(query), k, **kwargs)

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return await self._with_embedded(query, self._relevant_to, k, **kwargs)

    def _relevant_to(self, embedding: list[float], k: int, **kwargs: Any) -> list[tuple[Document, float]]:
        relevance = self._select_relevance_score_fn()  # LangChain has subclasses put their own here.
        with self._lock:
            hits = self.similarity_search_with_score_by_vector(embedding, k, **kwargs)
            if hits and self._index is not None and relevance is OF_UNIT_VECTORS[self._metric]:
                best = self._index.reconstruct(self._keys[str(hits[0][0].id)])
                relevance = relevance_function(self._metric, as_rows(embedding, "embedding")[0], best)
        return [(document, relevance(score)) for document, score in hits]

    def _index_for(self, rows: np.ndarray) -> NavigableIndex:
        if self._index is None:
            self._index = NavigableIndex(
                rows.shape[1],
                self._metric,
                certify=self._certify,
                background=self._background,
                precision=self._precision,
            )
        return self._index

    def _store(self, documents: list[Document], vectors: Any) -> list[str]:
        if len(vectors) != len(documents):
            raise ValueError(f"got {len(vectors)} embeddings for {len(documents)} texts; nothing was added")
        names = [str(document.id) for document in documents]
        if not names:
            return names
        last_of_each = sorted({name: place for place, name in enumerate(names)}.values())
        with self._lock:
            rows = as_rows(vectors, "embeddings", None if self._index is None else self._index.d, "; nothing was added")
            replaced = {name: self._keys[name] for name in names if name in self._keys}
            keys = [replaced.get(names[place], self._next_key + place) for place in last_of_each]
            self._index_for(rows).upsert(rows[last_of_each], np.array(keys))
            self._next_key += len(names)
            self._forget(replaced)  # So that the documents stay in the order of the index's rows.
            added = {key: documents[place] for key, place in zip(keys, last_of_each, strict=True)}
            self._documents |= added
            self._keys |= {str(document.id): key for key, document in added.items()}
            if self._catalogue is not None:
                self._catalogue.add(added)
        return names

    def _forget(self, keys: dict[str, int]) -> None:
        for name, key in keys.items():
            del self._documents[key], self._keys[name]
        if keys and self._catalogue is not None:
            self._catalogue.remove(list(keys.values()))
            if len(self._catalogue.keys) > 2 * len(self._documents):  # Most of it is of removed documents.
                self._catalogue = None

    def _search(self, embedding: list[float], k: int, filter: Filter | None) -> dict[int, float]:
        """The scores of the best documents by key, best first."""
        k = check_integer(k, "k", 0, MAX_ROWS)
        if filter is None:
            return self._nearest(embedding, k)
        if callable(filter) and _TRIED_FIRST * k < len(self._documents):
            near = self._nearest(embedding, _TRIED_FIRST * k)
            if len(passed := [key for key in near if filter(self._documents[key].metadata)]) >= k:
                return {key: near[key] for key in passed[:k]}
        select = compile_filter(filter)
        if (index := self._index) is None:
            return {}
        catalogue = self._catalogue = self._catalogue or Catalogue(self._documents)
        allow = catalogue.prepared(
            filter, lambda: index.filter(catalogue.keys.take(np.flatnonzero(select(catalogue, catalogue.live))))
        )
        return self._nearest(embedding, k, allow)

    def _nearest(self, embedding: list[float], k: int, allow: PreparedFilter | None = None) -> dict[int, float]:
        count = min(k, len(self._documents))
        if self._index is None or not count:
            return {}
        scores, keys = self._index.search(
            embedding, count, recall=self._recall, exact=self._recall is None, allow=allow
        )
        hits = dict(zip(keys[0].tolist(), scores[0].tolist(), strict=True))
        hits.pop(-1, None)  # The padding, if fewer documents pass.
        return hits

    def _copy_of(self, key: int) -> Document:
        # Callers annotate what they get, such as with a score; that must not change the store.
        return self._documents[key].model_copy(deep=True)


def _file_in(folder: str | os.PathLike[str], index_name: str) -> Path:
    return Path(folder) / f"{index_name}.navstore"
