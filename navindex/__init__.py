"""A vector index that proves it can find every vector it stores."""

import importlib
from typing import TYPE_CHECKING, Any

from navindex.errors import IndexFileError
from navindex.runtime import threads as _threads  # noqa: F401  # threadpoolctl must know us before a block begins.

if TYPE_CHECKING:
    from navindex.builders.dispatch import build_graph
    from navindex.graph import Graph
    from navindex.index.navigable import NavigableIndex, load
    from navindex.joins.neighbors import knn_graph
    from navindex.joins.pairs import close_pairs
    from navindex.paper.greedy_search import beam_search, greedy_search
    from navindex.proof.certificate import Certificate
    from navindex.proof.lower_bound import degree_lower_bound
    from navindex.proof.verify import verify

__version__ = "0.1.0"
__all__ = [
    "Certificate",
    "Graph",
    "IndexFileError",
    "NavigableIndex",
    "beam_search",
    "build_graph",
    "close_pairs",
    "degree_lower_bound",
    "greedy_search",
    "knn_graph",
    "load",
    "verify",
]

# Loaded on first use, so that importing the package, and the command's help, are quick.
_HOMES = {
    "Certificate": "proof.certificate",
    "Graph": "graph",
    "NavigableIndex": "index.navigable",
    "beam_search": "paper.greedy_search",
    "build_graph": "builders.dispatch",
    "close_pairs": "joins.pairs",
    "degree_lower_bound": "proof.lower_bound",
    "greedy_search": "paper.greedy_search",
    "knn_graph": "joins.neighbors",
    "load": "index.navigable",
    "verify": "proof.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'navindex' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"navindex.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
