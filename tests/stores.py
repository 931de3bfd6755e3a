"""A small LangChain store."""

from langchain_core.embeddings import DeterministicFakeEmbedding

from navindex_adapters.langchain import NavigableVectorStore

EMBEDDING = DeterministicFakeEmbedding(size=8)
TEXTS = [f"text {number}" for number in range(300)]
METADATAS = [{"n": number, "colour": ["red", "green", "blue"][number % 3]} for number in range(300)]


def make(kind=NavigableVectorStore, **options):
    return kind.from_texts(TEXTS, EMBEDDING, METADATAS, ids=TEXTS, **options)
