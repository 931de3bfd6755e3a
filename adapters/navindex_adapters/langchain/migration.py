"""Reads one of LangChain's FAISS stores, so that a copy gives the same documents and scores."""

from typing import Any

import numpy as np
from langchain_core.documents import Document

from navindex_adapters.faiss.arguments import describe_metric, metric_name
from navindex_adapters.langchain.arguments import new_documents


def scoring_options(source: Any) -> dict[str, Any]:
    """The constructor's keywords with which a store scores as `source` does."""
    if (metric := metric_name(source.index.metric_type)) is None:
        raise ValueError(
            f"the FAISS store's index uses {describe_metric(source.index.metric_type)}; "
            "only METRIC_L2 and METRIC_INNER_PRODUCT can be copied"
        )
    try:
        relevance = source._select_relevance_score_fn()
    except ValueError:  # Its distance strategy has none, so no threshold can depend on one.
        relevance = None
    return {"metric": metric, "normalize_L2": bool(source._normalize_L2), "relevance_score_fn": relevance}


def documents_and_rows(source: Any) -> tuple[list[Document], np.ndarray]:
    """The documents of `source` and their vectors, or ValueError if the two do not match one to one."""
    index = source.index
    id_of_row = source.index_to_docstore_id
    if index.ntotal != len(id_of_row):
        raise ValueError(f"the FAISS store is inconsistent: it has {index.ntotal} rows for {len(id_of_row)} documents")
    faiss_ids = list(range(index.ntotal))
    if hasattr(index, "id_map"):  # Its own reconstruct_n takes ids, and ends the process if one is missing.
        faiss_ids = list(map(index.id_map.at, faiss_ids))
        index = index.index
    if missing := [faiss_id for faiss_id in faiss_ids if faiss_id not in id_of_row]:
        raise ValueError(f"the FAISS store is inconsistent: its row {missing[0]} is not in index_to_docstore_id")
    ids = [id_of_row[faiss_id] for faiss_id in faiss_ids]
    found = [source.docstore.search(document_id) for document_id in ids]
    for document_id, document in zip(ids, found, strict=True):
        if not isinstance(document, Document):  # A docstore answers an unknown id with a message.
            raise ValueError(f"the FAISS store is inconsistent: it has no document for the id {document_id!r}")
    documents = new_documents([each.page_content for each in found], [each.metadata for each in found], ids)
    return documents, index.reconstruct_n(0, len(ids))
