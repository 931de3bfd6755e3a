"""A LangChain vector store on navindex. It needs only langchain-core."""

from navindex.errors import import_extra

import_extra("langchain_core", "langchain")

from navindex_adapters.langchain.store import NavigableVectorStore  # noqa: E402

__all__ = ["NavigableVectorStore"]
