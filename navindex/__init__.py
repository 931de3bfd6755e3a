"""A vector index that proves it can find every vector it stores."""

from navindex.errors import IndexFileError
from navindex.graph import Graph
from navindex.index.navigable import NavigableIndex, load
from navindex.methods import build_graph
from navindex.proof.certificate import Certificate
from navindex.proof.lower_bound import degree_lower_bound
from navindex.proof.verify import verify
from navindex.search.greedy import greedy_search

__version__ = "0.1.0"
__all__ = [
    "Certificate",
    "Graph",
    "IndexFileError",
    "NavigableIndex",
    "build_graph",
    "degree_lower_bound",
    "greedy_search",
    "load",
    "verify",
]
