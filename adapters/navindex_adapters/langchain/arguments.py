"""Checks the texts and ids that a store is given."""

import copy
import uuid
from collections.abc import Iterable
from typing import Any, TypeAlias

from langchain_core.documents import Document

from navindex.checks import quoted

Id: TypeAlias = str | int | uuid.UUID  # Kept as its text, as LangChain's documents keep it.


def as_texts(texts: Iterable[str], name: str) -> list[str]:
    if isinstance(texts, str):
        raise TypeError(f"{name} must be a list of strings, got one string")
    return list(texts)


def as_names(ids: Iterable[Id] | None, call: str) -> list[str]:
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise ValueError(f"{call} needs a list of ids, got {quoted(ids)}")
    return list(map(str, ids))


def new_documents(texts: list[str], metadatas: Iterable[Any] | None, ids: Iterable[Any] | None) -> list[Document]:
    metadatas = [None] * len(texts) if metadatas is None else list(metadatas)
    ids = [None] * len(texts) if ids is None else list(ids)
    for name, values in (("metadatas", metadatas), ("ids", ids)):
        if len(values) != len(texts):
            raise ValueError(f"got {len(values)} {name} for {len(texts)} texts; nothing was added")
    return [
        Document(text, id=str(uuid.uuid4() if given is None else given), metadata=copy.deepcopy(metadata or {}))
        for text, metadata, given in zip(texts, metadatas, ids, strict=True)
    ]
