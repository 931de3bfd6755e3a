"""The public names of the table of methods."""

from navindex.builders.catalog import METHODS, check_feasible
from navindex.builders.dispatch import build_graph, build_rows

__all__ = ["METHODS", "build_graph", "build_rows", "check_feasible"]
