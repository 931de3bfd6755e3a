"""The search methods of LangChain's interface. All of them end in `Collection.search`."""

import threading
from collections.abc import Callable
from typing import Any

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore, VectorStoreRetriever
from langchain_core.vectorstores.utils import maximal_marginal_relevance

from navindex.checks import as_rows
from navindex_adapters.langchain import relevance
from navindex_adapters.langchain.arguments import refuse_misnamed_filter
from navindex_adapters.langchain.collection import Collection
from navindex_adapters.langchain.filters import Filter
from navindex_adapters.langchain.relevance import Relevance


class SearchMethods(VectorStore):
    """The read-only half of `NavigableVectorStore`, which sets these attributes."""

    _embedding: Embeddings
    _relevance_score_fn: Relevance | None
    _collection: Collection
    _lock: threading.RLock

    def similarity_search(self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any) -> list[Document]:
        """Find the documents nearest to a text. The other searches take the same arguments.

        Parameters
        ----------
        query : str
            The text to search for.
        k : int, default 4
            The most documents to return.
        filter : dict or callable, optional
            Conditions on the metadata, such as `{"year": {"$gte": 2020}, "tags": "tax"}`, or a function of it.
        **kwargs
            `score_threshold` leaves out documents with a worse score. A keyword that looks like a filter, such as
            `where`, raises TypeError. Others, such as `fetch_k`, are ignored.

        Returns
        -------
        list of Document
            Copies of at most `k` documents, best first.

        Examples
        --------
        >>> store.similarity_search("oak", k=1)[0].page_content
        'oak'
        """
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, filter, **kwargs)

    async def asimilarity_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """`similarity_search`, by the embedding's async method.

        Parameters
        ----------
        query, k, filter, **kwargs
            As for `similarity_search`.

        Returns
        -------
        list of Document
            Copies, best first.

        Examples
        --------
        >>> import asyncio
        >>> asyncio.run(store.asimilarity_search("oak", k=1))[0].page_content
        'oak'
        """
        return await self._embed_and_search(query, self.similarity_search_by_vector, k, filter, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """The `k` documents nearest to a vector, best first.

        Parameters
        ----------
        embedding : list of float
            The query's vector.
        k, filter, **kwargs
            As for `similarity_search`.

        Returns
        -------
        list of Document
            Copies, best first.

        Examples
        --------
        >>> store.similarity_search_by_vector(embedding.embed_query("oak"))[0].page_content
        'oak'
        """
        return [document for document, _ in self.similarity_search_with_score_by_vector(embedding, k, filter, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """The `k` documents nearest to `query`, with their scores.

        Parameters
        ----------
        query, k, filter, **kwargs
            As for `similarity_search`.

        Returns
        -------
        list of (Document, float)
            Copies with their scores, best first.

        Examples
        --------
        >>> round(store.similarity_search_with_score("oak")[0][1], 3)
        1.0
        """
        return self.similarity_search_with_score_by_vector(self._embedding.embed_query(query), k, filter, **kwargs)

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """`similarity_search_with_score`, by the embedding's async method.

        Parameters
        ----------
        query, k, filter, **kwargs
            As for `similarity_search`.

        Returns
        -------
        list of (Document, float)
            Copies with their scores, best first.

        Examples
        --------
        >>> import asyncio
        >>> round(asyncio.run(store.asimilarity_search_with_score("oak"))[0][1], 3)
        1.0
        """
        return await self._embed_and_search(query, self.similarity_search_with_score_by_vector, k, filter, **kwargs)

    def similarity_search_with_score_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        filter: Filter | None = None,
        *,
        score_threshold: float | None = None,
        **kwargs: Any,
    ) -> list[tuple[Document, float]]:
        """The `k` documents nearest to a vector, with their scores.

        Parameters
        ----------
        embedding : list of float
            The query's vector.
        k, filter, **kwargs
            As for `similarity_search`.
        score_threshold : float, optional
            Documents with a worse score are left out.

        Returns
        -------
        list of (Document, float)
            Copies with their scores, best first.

        Examples
        --------
        >>> len(store.similarity_search_with_score_by_vector(embedding.embed_query("oak"), score_threshold=0.99))
        1
        """
        refuse_misnamed_filter(kwargs)
        with self._lock:
            scores = self._collection.search(embedding, k, filter)
            hits = [(self._collection.get(key), score) for key, score in scores.items()]
        if score_threshold is None:
            return hits
        sign = 1 if self._collection.options.metric == "l2" else -1
        return [(document, score) for document, score in hits if sign * score <= sign * score_threshold]

    async def asimilarity_search_with_score_by_vector(self, *args: Any, **kwargs: Any) -> list[tuple[Document, float]]:
        """`similarity_search_with_score_by_vector`, off the event loop.

        Parameters
        ----------
        *args, **kwargs
            As for `similarity_search_with_score_by_vector`.

        Returns
        -------
        list of (Document, float)
            Copies with their scores, best first.

        Examples
        --------
        >>> import asyncio
        >>> len(asyncio.run(store.asimilarity_search_with_score_by_vector([1.0] * 8)))
        2
        """
        return await run_in_executor(None, self.similarity_search_with_score_by_vector, *args, **kwargs)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """Choose documents that are near a text and differ from each other.

        Parameters
        ----------
        query, k, **kwargs
            As for `similarity_search`. It takes a `filter` too.
        fetch_k : int, default 20
            The number of nearest documents to choose from.
        lambda_mult : float, default 0.5
            From 0, for the most varied documents, to 1, for the nearest.

        Returns
        -------
        list of Document
            Copies, in the order chosen.

        Examples
        --------
        >>> store.max_marginal_relevance_search("oak", k=2)[0].page_content
        'oak'
        """
        embedding = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(embedding, k, fetch_k, lambda_mult, **kwargs)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """`max_marginal_relevance_search`, by the embedding's async method.

        Parameters
        ----------
        query, k, fetch_k, lambda_mult, **kwargs
            As for `max_marginal_relevance_search`.

        Returns
        -------
        list of Document
            Copies, in the order chosen.

        Examples
        --------
        >>> import asyncio
        >>> asyncio.run(store.amax_marginal_relevance_search("oak"))[0].page_content
        'oak'
        """
        search = self.max_marginal_relevance_search_by_vector
        return await self._embed_and_search(query, search, k, fetch_k, lambda_mult, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """`max_marginal_relevance_search` for a vector.

        Parameters
        ----------
        embedding : list of float
            The query's vector.
        k, fetch_k, lambda_mult, filter, **kwargs
            As for `max_marginal_relevance_search`.

        Returns
        -------
        list of Document
            Copies, in the order chosen.

        Examples
        --------
        >>> store.max_marginal_relevance_search_by_vector(embedding.embed_query("oak"))[0].page_content
        'oak'
        """
        refuse_misnamed_filter(kwargs)
        collection = self._collection
        with self._lock:
            keys = list(collection.search(embedding, max(k, fetch_k), filter))
            if collection.index is None or not keys:
                return []
            candidates = collection.index.reconstruct(keys).tolist()
            chosen = maximal_marginal_relevance(as_rows(embedding, "embedding")[0], candidates, lambda_mult, k)
            return [collection.get(keys[rank]) for rank in chosen]

    def as_retriever(self, **kwargs: Any) -> VectorStoreRetriever:
        """Make LangChain's retriever for this store.

        Parameters
        ----------
        **kwargs
            As in LangChain, such as `search_type` and `search_kwargs`. A filter outside those raises TypeError.

        Returns
        -------
        VectorStoreRetriever
            It searches this store as it is at each call.

        Examples
        --------
        >>> store.as_retriever(search_kwargs={"filter": {"kind": "fish"}}).invoke("oak")[0].page_content
        'cod'
        """
        ignored = {name: value for name, value in kwargs.items() if name not in VectorStoreRetriever.model_fields}
        refuse_misnamed_filter(ignored, 'search_kwargs={"filter": ...}')
        return super().as_retriever(**kwargs)

    async def _embed_and_search(self, query: str, search: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return await run_in_executor(None, search, await self._embedding.aembed_query(query), *args, **kwargs)

    def _select_relevance_score_fn(self) -> Relevance:
        return self._relevance_score_fn or relevance.FOR_UNIT_VECTORS[self._collection.options.metric]

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return self._search_with_relevance(self._embedding.embed_query(query), k, **kwargs)

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return await self._embed_and_search(query, self._search_with_relevance, k, **kwargs)

    def _search_with_relevance(self, embedding: list[float], k: int, **kwargs: Any) -> list[tuple[Document, float]]:
        to_relevance = self._select_relevance_score_fn()  # LangChain lets a subclass override this.
        collection = self._collection
        metric = collection.options.metric
        with self._lock:
            hits = self.similarity_search_with_score_by_vector(embedding, k, **kwargs)
            if hits and collection.index is not None and to_relevance is relevance.FOR_UNIT_VECTORS[metric]:
                query = collection.as_vectors(embedding, "embedding")[0]
                best_hit = collection.index.reconstruct(collection.key_of[str(hits[0][0].id)])
                to_relevance = relevance.default_relevance(metric, query, best_hit)
        return [(document, to_relevance(score)) for document, score in hits]
