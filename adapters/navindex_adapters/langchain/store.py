"""The vector store."""

import copy
import os
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

from navindex import NavigableIndex
from navindex.checks import MAX_ROWS, as_rows, check_choice, check_integer, check_recall, quoted
from navindex.spaces.embedding import METRICS
from navindex_adapters.langchain import archive
from navindex_adapters.langchain.filters import Filter, compile_filter


class NavigableVectorStore(VectorStore):
    """Documents in memory. Search is exact; with a `recall`, it runs on the certified graph.

    Scores are squared distances under "l2", and similarities under "cosine" and "ip". A `filter` is applied before
    the search, so it gives k documents whenever k match. Calls from several threads take turns.
    """

    def __init__(self, embedding: Embeddings, *, metric: str = "l2", recall: float | None = None) -> None:
        self._embedding = embedding
        self._metric = check_choice(metric, "metric", METRICS)
        self._recall = None if recall is None else check_recall(recall)
        self._index: NavigableIndex | None = None  # The first vector sets its width.
        self._documents: dict[int, Document] = {}  # By key, which is the id in the index.
        self._keys: dict[str, int] = {}
        self._next_key = 0
        self._lock = threading.RLock()

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """A store of `texts`. Other keywords go to the constructor."""
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    def from_faiss_store(cls, source: Any, *, recall: float | None = None) -> Self:
        """A copy of one of LangChain's FAISS stores. Nothing is embedded again."""
        if not isinstance(source.embeddings, Embeddings):
            raise TypeError("the FAISS store must have an Embeddings object, not a bare function")
        metric = "cosine" if source._normalize_L2 else "l2" if source.index.metric_type == 1 else "ip"
        store = cls(source.embeddings, metric=metric, recall=recall)
        ids = [source.index_to_docstore_id[position] for position in range(source.index.ntotal)]
        documents = [source.docstore.search(name) for name in ids]
        texts = [found.page_content for found in documents]
        metadatas = [found.metadata for found in documents]
        store._store(_new_documents(texts, metadatas, ids), source.index.reconstruct_n(0, len(ids)))
        return store

    @classmethod
    def load_local(cls, folder_path: str | os.PathLike[str], embeddings: Embeddings, index_name: str = "index") -> Self:
        """Open what `save_local` wrote. No code from the file is run."""
        contents = archive.load(_file_in(folder_path, index_name))
        store = cls(embeddings, metric=contents.metric, recall=contents.recall)
        store._index = contents.vectors
        store._documents = contents.documents
        store._keys = {str(document.id): key for key, document in contents.documents.items()}
        store._next_key = max(contents.documents, default=-1) + 1
        return store

    def save_local(self, folder_path: str | os.PathLike[str], index_name: str = "index") -> None:
        """Write `index_name`.navstore into the folder, atomically. A store with a recall builds its graph first."""
        Path(folder_path).mkdir(parents=True, exist_ok=True)
        with self._lock:
            if self._index is not None and self._recall is not None:
                self._index.build()
            contents = archive.Contents(self._metric, self._recall, self._documents, self._index)
            archive.save(_file_in(folder_path, index_name), contents)

    @property
    def embeddings(self) -> Embeddings:
        """What turns texts into vectors."""
        return self._embedding

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Embed and store `texts`, and return their ids. A document whose id is present replaces the old one."""
        if isinstance(texts, str):
            raise TypeError("texts must be a list of strings, got one string")
        texts = list(texts)
        documents = _new_documents(texts, metadatas, ids)
        return self._store(documents, self._embedding.embed_documents(texts) if texts else [])

    def add_embeddings(
        self,
        text_embeddings: Iterable[tuple[str, Sequence[float]]],
        metadatas: list[dict[str, Any]] | None = None,
        ids: list[str] | None = None,
    ) -> list[str]:
        """`add_texts` for pairs of a text and its vector."""
        pairs = list(text_embeddings)
        return self._store(_new_documents([text for text, _ in pairs], metadatas, ids), [row for _, row in pairs])

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """Remove the documents with these ids. Ids that are not there are ignored."""
        if ids is None or isinstance(ids, str):
            raise ValueError(f"delete needs a list of ids, got {quoted(ids)}")
        with self._lock:
            self._forget(ids)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents with these ids, in that order, leaving out those that are not there."""
        with self._lock:
            return [self._copy_of(self._keys[name]) for name in ids if name in self._keys]

    def similarity_search(self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any) -> list[Document]:
        """The `k` documents nearest to `query`, best first."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, filter, **kwargs)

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

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """`k` of the `fetch_k` nearest documents, chosen to differ from each other. It takes a `filter` too."""
        embedding = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(embedding, k, fetch_k, lambda_mult, **kwargs)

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
            chosen = maximal_marginal_relevance(np.asarray(embedding, np.float32), candidates, lambda_mult, k)
            return [self._copy_of(keys[rank]) for rank in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """For embeddings of length 1, every metric's relevance is the cosine, or 0 where that is negative."""
        if self._metric == "l2":
            return lambda squared_distance: max(0.0, 1 - squared_distance / 2)
        return lambda similarity: min(1.0, max(0.0, similarity))

    def _store(self, documents: list[Document], vectors: Any) -> list[str]:
        if len(vectors) != len(documents):
            raise ValueError(f"got {len(vectors)} embeddings for {len(documents)} texts; nothing was added")
        names = [str(document.id) for document in documents]
        if not names:
            return names
        last_of_each = sorted({name: place for place, name in enumerate(names)}.values())
        with self._lock:
            rows = as_rows(vectors, "embeddings", None if self._index is None else self._index.d, "; nothing was added")
            if self._index is None:
                self._index = NavigableIndex(rows.shape[1], self._metric)
            keys = range(self._next_key, self._next_key + len(last_of_each))
            self._index.add(rows[last_of_each], np.array(keys))
            self._next_key = keys.stop
            self._forget(names)
            for key, place in zip(keys, last_of_each, strict=True):
                self._documents[key] = documents[place]
                self._keys[names[place]] = key
        return names

    def _forget(self, names: Iterable[str]) -> None:
        keys = {name: self._keys[name] for name in names if name in self._keys}
        if keys and self._index is not None:
            self._index.remove(list(keys.values()))
        for name, key in keys.items():
            del self._documents[key], self._keys[name]

    def _search(self, embedding: list[float], k: int, filter: Filter | None) -> dict[int, float]:
        """The scores of the best documents by key, best first."""
        count = min(check_integer(k, "k", 0, MAX_ROWS), len(self._documents))
        allow = None
        if filter is not None:
            test = compile_filter(filter)
            allow = np.array([key for key, document in self._documents.items() if test(document.metadata)], np.int64)
            count = min(count, len(allow))
        if self._index is None or not count:
            return {}
        scores, keys = self._index.search(
            embedding, count, recall=self._recall, exact=self._recall is None, allow=allow
        )
        return dict(zip(keys[0].tolist(), scores[0].tolist(), strict=True))

    def _copy_of(self, key: int) -> Document:
        # Callers annotate what they get, such as with a score; that must not change the store.
        return self._documents[key].model_copy(deep=True)


def _new_documents(texts: list[str], metadatas: Sequence[Any] | None, ids: Sequence[Any] | None) -> list[Document]:
    for name, values in (("metadatas", metadatas), ("ids", ids)):
        if values is not None and len(values) != len(texts):
            raise ValueError(f"got {len(values)} {name} for {len(texts)} texts; nothing was added")
    return [
        Document(
            text,
            id=str(uuid.uuid4() if ids is None or ids[place] is None else ids[place]),
            metadata={} if metadatas is None else copy.deepcopy(metadatas[place] or {}),
        )
        for place, text in enumerate(texts)
    ]


def _file_in(folder: str | os.PathLike[str], index_name: str) -> Path:
    return Path(folder) / f"{index_name}.navstore"
