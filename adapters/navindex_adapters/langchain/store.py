"""The vector store: how it is made, changed, saved and copied. Its searches are in `searches`."""

import copy
import os
import pickle
import threading
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor

from navindex.checks import check_flag, quoted
from navindex_adapters.langchain import archive, migration, relevance
from navindex_adapters.langchain.arguments import Id, as_document_ids, as_texts, new_documents
from navindex_adapters.langchain.collection import Collection
from navindex_adapters.langchain.filters import Filter
from navindex_adapters.langchain.options import Options
from navindex_adapters.langchain.relevance import Relevance
from navindex_adapters.langchain.searches import SearchMethods


class NavigableVectorStore(SearchMethods):
    """A LangChain vector store in memory. Search is exact unless a `recall` is given.

    A filter is applied before the search, so it gives k documents whenever k match. Calls from several threads take
    turns. `len(store)` counts the documents, and `id in store` looks for one. The examples of the methods go on from
    the one below.

    Parameters
    ----------
    embedding : Embeddings
        Turns texts into vectors.
    relevance_score_fn : callable, optional
        Turns a score into a relevance. The default gives the cosine for unit vectors, and is always from 0 to 1.
    metric : {"l2", "ip", "cosine"}, default "l2"
        Scores are squared distances under "l2", and similarities under the others.
    recall : float, optional
        The mean recall that searches of the graph are calibrated to, such as 0.99.
    certify, background, tolerance
        As for `NavigableIndex`. They matter only with a `recall`.
    precision : {32, 16, 8}, default 32
        The bits that a stored value takes. Scores are those of the rounded vectors.
    normalize_L2 : bool, default False
        Scale every embedding to length 1 first, as LangChain's FAISS store does.
    **options
        The keywords above, from `metric` on. No others are accepted.

    Examples
    --------
    >>> from langchain_core.embeddings import DeterministicFakeEmbedding
    >>> from navindex_adapters.langchain import NavigableVectorStore
    >>> embedding = DeterministicFakeEmbedding(size=8)
    >>> store = NavigableVectorStore(embedding, metric="cosine")
    >>> store.add_texts(["oak", "cod"], [{"kind": "tree"}, {"kind": "fish"}], ids=["a", "b"])
    ['a', 'b']
    >>> store.similarity_search("oak", k=1, filter={"kind": "fish"})[0].page_content
    'cod'
    """

    def __init__(self, embedding: Embeddings, *, relevance_score_fn: Relevance | None = None, **options: Any) -> None:
        if relevance_score_fn is not None and not callable(relevance_score_fn):
            raise TypeError(f"relevance_score_fn must be a function of the score, got {quoted(relevance_score_fn)}")
        self._embedding = embedding
        self._relevance_score_fn = relevance_score_fn
        self._collection = Collection(Options(**options).checked(), {}, None)
        # By path, as this store or a copy of it last loaded or saved each.
        self._known_files: dict[str, archive.Checksums] = {}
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
        """Make a store and add texts to it.

        Parameters
        ----------
        texts, metadatas, ids
            As for `add_texts`.
        embedding, **kwargs
            As for the constructor.

        Returns
        -------
        NavigableVectorStore
            The new store.

        Examples
        --------
        >>> len(NavigableVectorStore.from_texts(["oak", "cod"], embedding, metric="ip"))
        2
        """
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
        """`from_texts`, by the embedding's async method.

        Parameters
        ----------
        texts, embedding, metadatas, ids, **kwargs
            As for `from_texts`.

        Returns
        -------
        NavigableVectorStore
            The new store.

        Examples
        --------
        >>> import asyncio
        >>> len(asyncio.run(NavigableVectorStore.afrom_texts(["oak"], embedding)))
        1
        """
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
        """Make a store of texts whose vectors you have already.

        Parameters
        ----------
        text_embeddings : iterable of (str, sequence of float)
            Each text with its vector.
        embedding : Embeddings
            Kept for queries and later texts.
        metadatas, ids, **kwargs
            As for `from_texts`.

        Returns
        -------
        NavigableVectorStore
            The new store.

        Examples
        --------
        >>> len(NavigableVectorStore.from_embeddings([("oak", [1.0] * 8)], embedding))
        1
        """
        store = cls(embedding, **kwargs)
        store.add_embeddings(text_embeddings, metadatas, ids)
        return store

    @classmethod
    async def afrom_embeddings(cls, *args: Any, **kwargs: Any) -> Self:
        """`from_embeddings`, off the event loop.

        Parameters
        ----------
        *args, **kwargs
            As for `from_embeddings`.

        Returns
        -------
        NavigableVectorStore
            The new store.

        Examples
        --------
        >>> import asyncio
        >>> len(asyncio.run(NavigableVectorStore.afrom_embeddings([("oak", [1.0] * 8)], embedding)))
        1
        """
        return await run_in_executor(None, cls.from_embeddings, *args, **kwargs)

    @classmethod
    def from_faiss_store(cls, source: Any, **kwargs: Any) -> Self:
        """Copy one of LangChain's FAISS stores. Nothing is embedded again.

        Parameters
        ----------
        source : langchain_community.vectorstores.FAISS
            Its index must use L2 or inner product, and have one row for each document.
        **kwargs
            Passed to the constructor. The copy has the source's scores and relevance function, so that thresholds keep
            their meaning, unless a `metric` is given.

        Returns
        -------
        NavigableVectorStore

        Examples
        --------
        >>> from langchain_community.vectorstores import FAISS
        >>> len(NavigableVectorStore.from_faiss_store(FAISS.from_texts(["oak"], embedding), recall=0.99))
        1
        """
        if not isinstance(source.embeddings, Embeddings):
            raise TypeError("the FAISS store must have an Embeddings object, not a bare function")
        scoring = migration.scoring_options(source)
        store = cls(source.embeddings, **(kwargs if "metric" in kwargs else scoring | kwargs))
        documents, rows = migration.documents_and_rows(source)
        if store._collection.options.normalize_L2 and not scoring["normalize_L2"]:
            store._collection.add(documents, rows)
        else:
            store._collection.add_rows(documents, rows)
        return store

    @classmethod
    def load_local(
        cls,
        folder_path: str | os.PathLike[str],
        embeddings: Embeddings,
        index_name: str = "index",
        *,
        relevance_score_fn: Relevance | None = None,
    ) -> Self:
        """Open what `save_local` wrote. No code from the file is run.

        Parameters
        ----------
        folder_path, index_name
            As given to `save_local`.
        embeddings : Embeddings
            The model that made the saved vectors.
        relevance_score_fn : callable, optional
            If the saved store had a function of your own, relevance scores raise an error unless it is given again.

        Returns
        -------
        NavigableVectorStore

        Examples
        --------
        >>> store.save_local("notes")
        >>> len(NavigableVectorStore.load_local("notes", embedding))
        2
        """
        given, real = archive.names_of(folder_path, index_name)
        collection, relevance_name, checksums = archive.load(Path(real))
        store = cls(embeddings)
        store._collection = collection
        store._relevance_score_fn = relevance_score_fn or relevance.function_named(relevance_name)
        store._known_files = {given: checksums, real: checksums}
        return store

    def save_local(
        self, folder_path: str | os.PathLike[str], index_name: str = "index", *, overwrite: bool = False
    ) -> None:
        """Write the store to one file, atomically. Nothing of a deleted or replaced document is in it.

        With a `recall` and no `background`, the graph is built first if a search would have to build it, or if
        documents were deleted or replaced.

        Parameters
        ----------
        folder_path : str or path
            The folder, which is made if it is missing.
        index_name : str, default "index"
            The file is `index_name` + ".navstore".
        overwrite : bool, default False
            Replace the file even if another writer has replaced it since this store, or a copy of it, loaded or saved
            it. Otherwise that raises FileExistsError.

        Examples
        --------
        >>> store.save_local("notes", "trees-and-fish")
        """
        overwrite = check_flag(overwrite, "overwrite")
        given, real = archive.names_of(folder_path, index_name)
        Path(real).parent.mkdir(parents=True, exist_ok=True)
        with self._lock:
            self._collection.build_if_due()
            is_known = given in self._known_files or real in self._known_files
            # Any file of this store's may be replaced, since a program may save elsewhere and then rename.
            own_files = list(self._known_files.values()) if is_known and not overwrite else None
            relevance_name = relevance.name_of(self._relevance_score_fn)
            checksums = archive.save(Path(real), self._collection, relevance_name, own_files)
            self._known_files.update({given: checksums, real: checksums})

    @property
    def embeddings(self) -> Embeddings:
        """The model that turns texts into vectors.

        Examples
        --------
        >>> store.embeddings is embedding
        True
        """
        return self._embedding

    @property
    def guarantee(self) -> str:
        """`NavigableIndex.guarantee`. It is "none" for a store with no `recall` or no vector yet.

        Examples
        --------
        >>> store.guarantee
        'none'
        """
        index = self._collection.index
        return "none" if self._collection.options.recall is None or index is None else index.guarantee

    def wait(self, timeout: float | None = None) -> bool:
        """Wait for the background work, as `NavigableIndex.wait` does. Other calls go on meanwhile.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait.

        Returns
        -------
        bool
            False if the time ran out.

        Examples
        --------
        >>> store.wait()
        True
        """
        index = self._collection.index
        return index is None or index.wait(timeout)

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[Id] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Embed and store texts. If the call fails, nothing is added.

        Parameters
        ----------
        texts : iterable of str
            The documents' contents.
        metadatas : list of dict, optional
            One for each text. They are copied. A field that `save_local` cannot write gives one warning.
        ids : sequence of str, int or UUID, optional
            One for each text, all different; random by default. An id that is present replaces that document.
        **kwargs
            Ignored.

        Returns
        -------
        list of str
            The ids.

        Examples
        --------
        >>> store.add_texts(["elm"], [{"kind": "tree"}], ids=["c"])
        ['c']
        """
        texts = as_texts(texts, "texts")
        documents = new_documents(texts, metadatas, ids)
        return self._add_embedded(documents, self._embedding.embed_documents(texts) if texts else [])

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[Id] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """`add_texts`, by the embedding's async method.

        Parameters
        ----------
        texts, metadatas, ids, **kwargs
            As for `add_texts`.

        Returns
        -------
        list of str
            The ids.

        Examples
        --------
        >>> import asyncio
        >>> asyncio.run(store.aadd_texts(["elm"], ids=["c"]))
        ['c']
        """
        texts = as_texts(texts, "texts")
        documents = await run_in_executor(None, new_documents, texts, metadatas, ids)
        vectors = await self._embedding.aembed_documents(texts) if texts else []
        return await run_in_executor(None, self._add_embedded, documents, vectors)

    def add_embeddings(
        self,
        text_embeddings: Iterable[tuple[str, Sequence[float]]],
        metadatas: Iterable[dict[str, Any]] | None = None,
        ids: Sequence[Id] | None = None,
    ) -> list[str]:
        """Store texts whose vectors you have already.

        Parameters
        ----------
        text_embeddings : iterable of (str, sequence of float)
            Each text with its vector.
        metadatas, ids
            As for `add_texts`.

        Returns
        -------
        list of str
            The ids.

        Examples
        --------
        >>> store.add_embeddings([("elm", [1.0] * 8)], ids=["c"])
        ['c']
        """
        pairs = list(text_embeddings)
        documents = new_documents([text for text, _ in pairs], metadatas, ids)
        return self._add_embedded(documents, [vector for _, vector in pairs])

    def delete(self, ids: Sequence[Id] | None = None, *, filter: Filter | None = None, **kwargs: Any) -> bool:
        """Remove documents by id, by filter, or by both.

        Parameters
        ----------
        ids : sequence of str, int or UUID, optional
            Ids that are not in the store are ignored.
        filter : dict or callable, optional
            Only documents that pass it are removed. With no `ids`, it is required. No part of it may be empty.
        **kwargs
            Any other keyword raises TypeError, unless it is None, since it may be meant to spare some documents.

        Returns
        -------
        bool
            Always True.

        Examples
        --------
        >>> store.delete(filter={"kind": "fish"}), len(store)
        (True, 1)
        """
        if unknown := [name for name, value in kwargs.items() if value is not None]:
            raise TypeError(f"delete does not take {unknown[0]}=, only ids= and filter=; nothing was deleted")
        if ids is None and not filter:  # That would delete every document.
            raise ValueError("delete needs a list of ids, or a filter that is not empty")
        document_ids = None if ids is None else as_document_ids(ids, "delete")
        with self._lock:
            self._collection.delete(document_ids, filter)
        return True

    def get_by_ids(self, ids: Sequence[Id], /) -> list[Document]:
        """Get documents by id.

        Parameters
        ----------
        ids : sequence of str, int or UUID
            Ids that are not in the store are left out.

        Returns
        -------
        list of Document
            Copies, in the order of `ids`.

        Examples
        --------
        >>> [document.page_content for document in store.get_by_ids(["b", "z"])]
        ['cod']
        """
        document_ids = as_document_ids(ids, "get_by_ids")
        with self._lock:
            return list(map(self._collection.get, self._collection.keys_of(document_ids)))

    def calibrate(self, queries: Iterable[str] | None) -> None:
        """Make `recall` hold for queries like these, which matters if they are unlike the documents.

        Parameters
        ----------
        queries : iterable of str, or None
            Some hundreds of texts. They are embedded as queries, and passed to `NavigableIndex.calibrate`. None forgets
            the earlier ones.

        Examples
        --------
        >>> store = NavigableVectorStore.from_texts(["oak", "cod"], embedding, recall=0.99)
        >>> store.calibrate(["a large tree", "a white fish"])
        """
        if queries is None:
            with self._lock:
                if self._collection.index is not None:
                    self._collection.index.calibrate(None)
            return
        if not (texts := as_texts(queries, "queries")):
            raise ValueError("calibrate needs at least one query, got none")
        if self._collection.options.recall is None:
            warnings.warn("this store has no recall, so its searches are exact and need no calibration", stacklevel=2)
            return
        vectors = [self._embedding.embed_query(text) for text in texts]
        with self._lock:
            self._collection.calibrate(vectors)

    def __len__(self) -> int:
        with self._lock:
            return len(self._collection.documents)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, identifier: object) -> bool:
        with self._lock:
            return str(identifier) in self._collection.key_of

    def __getstate__(self) -> dict[str, Any]:
        # Pickle reads the state after this returns, when other threads may be changing the store, so it holds copies.
        with self._lock:
            left_out = ("_collection", "_known_files", "_lock")
            state = {name: value for name, value in vars(self).items() if name not in left_out}
            state |= {f"_{name}": value for name, value in self._collection.options._asdict().items()}
            index = pickle.dumps(self._collection.index)
            return state | {"_index": index, "_documents": dict(self._collection.documents)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"_relevance_score_fn": None} | state  # Older pickles lack it.
        options = Options(**{name: state.pop(f"_{name}") for name in Options._fields if f"_{name}" in state})
        collection = Collection(options, state.pop("_documents"), pickle.loads(state.pop("_index")))
        for derived in ("_keys", "_next_key"):  # Older pickles hold these too.
            state.pop(derived, None)
        vars(self).update(state, _collection=collection, _known_files={}, _lock=threading.RLock())

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The copy shares the embedding, which may be a large model, or a client that cannot be copied.

        It also shares the record of known files, so a program may take a new copy for each save.
        """
        clone = memo[id(self)] = type(self).__new__(type(self))
        with self._lock:
            for shared in (self._embedding, self._relevance_score_fn, self._known_files):
                memo.setdefault(id(shared), shared)
            memo[id(self._collection)] = self._collection.copy()
            memo[id(self._lock)] = threading.RLock()
            vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone

    def _add_embedded(self, documents: list[Document], vectors: Any) -> list[str]:
        with self._lock:
            return self._collection.add(documents, vectors)
