"""A vector index that proves it can find every vector it stores."""

from navindex.errors import IndexFileError
from navindex.graph import Graph

__version__ = "0.1.0"
__all__ = ["Graph", "IndexFileError"]
