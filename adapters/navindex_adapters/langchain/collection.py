"""The documents of a store and the index of their vectors, kept in step."""

import copy
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from langchain_core.documents import Document

from navindex import NavigableIndex
from navindex.checks import MAX_ROWS, as_matrix, as_rows, check_integer
from navindex.index.filters import PreparedFilter
from navindex_adapters.langchain.filters import Filter, compile_filter, refuse_empty_conditions
from navindex_adapters.langchain.metadata_index import MetadataIndex
from navindex_adapters.langchain.metadata_json import unsavable_fields
from navindex_adapters.langchain.options import Options

# A filter function is first tried on this many documents for each hit. That is nearly always enough if one document
# in ten passes.
_CANDIDATES_PER_HIT = 32
_NOTHING_ADDED = "; nothing was added"


class Collection:
    """Documents by key. A key is the id of the document's row in the index. The caller must not overlap calls."""

    def __init__(self, options: Options, documents: dict[int, Document], index: NavigableIndex | None) -> None:
        self.options = options
        self.documents = documents  # In the order of the index's rows.
        self.index = index  # None until the first vector gives its dimension.
        self.key_of = {str(document.id): key for key, document in documents.items()}
        self._next_key = max(documents, default=-1) + 1
        self._metadata: MetadataIndex | None = None  # Made for the first filter.
        self._unsavable_fields: set[Any] = set()  # Those that a warning has named.

    def copy(self) -> "Collection":
        """An independent copy. It can share the documents, which are never changed in place."""
        return Collection(self.options, dict(self.documents), copy.deepcopy(self.index))

    def as_vectors(self, vectors: Any, name: str, consequence: str = "") -> np.ndarray:
        """The checked matrix of `vectors`, with rows of length 1 under `normalize_L2`.

        It keeps its dtype, so that the index can refuse rows that float32 cannot tell apart.
        """
        matrix = as_matrix(vectors, name, None if self.index is None else self.index.d)
        as_rows(matrix, name, None, consequence)
        if not self.options.normalize_L2:
            return matrix
        lengths = np.linalg.norm(matrix.astype(np.float64), axis=1, keepdims=True)
        return matrix / np.where(lengths > 0, lengths, 1)

    def add(self, documents: list[Document], vectors: Any) -> list[str]:
        """Store documents with their embeddings, in place of any that have the same ids, and return the ids."""
        if len(vectors) != len(documents):
            raise ValueError(f"got {len(vectors)} embeddings for {len(documents)} texts{_NOTHING_ADDED}")
        if documents:
            self.add_rows(documents, self.as_vectors(vectors, "embeddings", _NOTHING_ADDED))
        return [str(document.id) for document in documents]

    def add_rows(self, documents: list[Document], rows: np.ndarray) -> None:
        """`add` for a matrix that is to be stored as it is."""
        self._warn_of_unsavable_fields(documents)
        ids = [str(document.id) for document in documents]
        keys = [self.key_of.get(document_id, key) for key, document_id in enumerate(ids, self._next_key)]
        index = self.index or self.options.new_index(rows.shape[1])
        index.upsert(rows, np.array(keys, np.int64))
        self.index = index
        self._next_key += len(ids)
        self._drop_documents(self.keys_of(ids))  # A replaced document moves to the end, as its row does.
        added = dict(zip(keys, documents, strict=True))
        self.documents |= added
        self.key_of |= zip(ids, keys, strict=True)
        if self._metadata is not None:
            self._metadata.add(added)

    def delete(self, ids: list[str] | None, filter: Filter | None) -> None:
        """Remove the documents that have one of `ids` and pass `filter`. None for either sets no condition."""
        keys = list(self.documents) if ids is None else self.keys_of(dict.fromkeys(ids))
        if filter is not None:
            compile_filter(filter)  # Refuses a malformed filter, which the next check does not expect.
            refuse_empty_conditions(filter)
            keys = self._keys_passing(filter, keys).tolist()
        if keys and self.index is not None:
            self.index.remove(keys)
            self._drop_documents(keys)

    def keys_of(self, ids: Iterable[str]) -> list[int]:
        """The keys of those of `ids` that are present."""
        return [self.key_of[document_id] for document_id in ids if document_id in self.key_of]

    def get(self, key: int) -> Document:
        """A copy of the document, since callers annotate what they get, such as with a score."""
        return self.documents[key].model_copy(deep=True)

    def calibrate(self, queries: Any) -> None:
        """Pass embedded queries to `NavigableIndex.calibrate`."""
        matrix = self.as_vectors(queries, "the embedded queries")
        self.index = self.index or self.options.new_index(matrix.shape[1])
        self.index.calibrate(matrix)

    def build_if_due(self) -> None:
        """Build the graph if a search would have to, or if it still passes through removed rows.

        A save would otherwise repair a copy of the graph for the file, and do so again the next time.
        """
        if self.index is None or self.options.recall is None or self.options.background:
            return
        if self.index.guarantee == "none" or self.index.info()["removed_rows"]:
            self.index.build()

    def search(self, embedding: Any, k: int, filter: Filter | None) -> dict[int, float]:
        """The scores of the `k` best documents that pass `filter`, by key, best first."""
        k = check_integer(k, "k", 0, MAX_ROWS)
        if self.options.normalize_L2:
            embedding = self.as_vectors(embedding, "embedding")
        if filter is None:
            return self._nearest(embedding, k)
        if callable(filter) and _CANDIDATES_PER_HIT * k < len(self.documents):
            candidates = self._nearest(embedding, _CANDIDATES_PER_HIT * k)
            if len(passed := [key for key in candidates if filter(self.documents[key].metadata)]) >= k:
                return {key: candidates[key] for key in passed[:k]}
        if (index := self.index) is None:
            compile_filter(filter)  # A bad filter is refused, though there is nothing to search.
            return {}
        allow = self._metadata_index().cached_filter(filter, lambda: index.filter(self._keys_passing(filter)))
        return self._nearest(embedding, k, allow)

    def _warn_of_unsavable_fields(self, documents: list[Document]) -> None:
        """A store that is never saved may hold any object, so this is no error. It warns once for each field."""
        for document in documents:
            for name, reason in unsavable_fields(document.metadata).items():
                if name not in self._unsavable_fields:
                    warnings.warn(
                        f"save_local will fail on the metadata field {name!r} of document {document.id!r}: {reason}. "
                        "Convert the field before adding documents, unless this store is never saved.",
                        stacklevel=2,
                    )
                    self._unsavable_fields.add(name)

    def _nearest(self, embedding: Any, k: int, allow: PreparedFilter | None = None) -> dict[int, float]:
        count = min(k, len(self.documents))
        if self.index is None or not count:
            return {}
        recall = self.options.recall
        scores, keys = self.index.search(embedding, count, recall=recall, exact=recall is None, allow=allow)
        hits = dict(zip(keys[0].tolist(), scores[0].tolist(), strict=True))
        hits.pop(-1, None)  # The padding, if fewer documents pass.
        return hits

    def _keys_passing(self, filter: Filter, among: list[int] | None = None) -> np.ndarray:
        select = compile_filter(filter)
        metadata = self._metadata_index()
        candidates = metadata.live if among is None else metadata.live & np.isin(metadata.keys, among)
        return metadata.keys.take(np.flatnonzero(select(metadata, candidates)))

    def _metadata_index(self) -> MetadataIndex:
        self._metadata = self._metadata or MetadataIndex(self.documents)
        return self._metadata

    def _drop_documents(self, keys: list[int]) -> None:
        for key in keys:
            del self.key_of[str(self.documents.pop(key).id)]
        if keys and self._metadata is not None:
            self._metadata.remove(keys)
            if len(self._metadata.keys) > 2 * len(self.documents):  # Most of it describes removed documents.
                self._metadata = None
