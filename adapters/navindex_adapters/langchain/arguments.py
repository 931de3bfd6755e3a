"""Checks the texts, ids and keywords that a store is given."""

import copy
import difflib
import re
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from langchain_core.documents import Document

from navindex.checks import quoted

Id: TypeAlias = str | int | uuid.UUID  # Kept as a string, as LangChain's documents keep it.

# What other vector stores call their filter: `where_document`, `pre_filter`, `expr` and the like.
_OTHER_NAME_OF_FILTER = re.compile(
    r"filter|where|predicate|condition|(^|_)expr(ession)?s?($|_)|^(metadata|namespace|tenant)$", re.IGNORECASE
)
_MISSPELLING_SIMILARITY = 0.8  # By difflib's ratio, "fitler" has 0.83 and "filtr" 0.91.


def as_texts(texts: Iterable[str], name: str) -> list[str]:
    """`texts` as a list. One string is refused, since it would be read as its letters."""
    if isinstance(texts, str):
        raise TypeError(f"{name} must be a list of strings, got one string")
    return list(texts)


def as_document_ids(ids: Iterable[Id] | None, call: str) -> list[str]:
    """`ids` as a list of strings. `call` names the method for the error."""
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise ValueError(f"{call} needs a list of ids, got {quoted(ids)}")
    return list(map(str, ids))


def new_documents(texts: list[str], metadatas: Iterable[Any] | None, ids: Iterable[Any] | None) -> list[Document]:
    """Documents with distinct ids and their own copies of the metadata. An id of None becomes a random UUID."""
    metadatas = [None] * len(texts) if metadatas is None else list(metadatas)
    ids = [None] * len(texts) if ids is None else list(ids)
    for name, values in (("metadatas", metadatas), ("ids", ids)):
        if len(values) != len(texts):
            raise ValueError(f"got {len(values)} {name} for {len(texts)} texts; nothing was added")
    ids = [str(uuid.uuid4() if given is None else given) for given in ids]
    for document_id, count in Counter(ids).most_common(1):
        if count > 1:
            raise ValueError(f"{count} texts have the id {document_id!r}, but each needs its own; nothing was added")
    return [
        Document(text, id=document_id, metadata=copy.deepcopy(metadata or {}))
        for text, metadata, document_id in zip(texts, metadatas, ids, strict=True)
    ]


def refuse_misnamed_filter(keywords: Mapping[str, Any], right_way: str = "filter=") -> None:
    """LangChain's stores ignore unknown keywords. An ignored filter would show the documents that it excludes."""
    for name, value in keywords.items():
        if _is_filter(name, value):
            raise TypeError(f"this call does not take {name}=; pass a dict or a function as {right_way}")


def _is_filter(name: str, value: Any) -> bool:
    """Whether a keyword is named like a filter, or holds one that is, as a misplaced `search_kwargs` does."""
    if value is None:
        return False
    if _OTHER_NAME_OF_FILTER.search(name) or difflib.get_close_matches(name, ["filter"], 1, _MISSPELLING_SIMILARITY):
        return True
    return isinstance(value, Mapping) and any(_is_filter(str(key), item) for key, item in value.items())
