"""The ways to build a navigable graph, one file each."""

from navindex.methods.catalog import METHODS, check_feasible
from navindex.methods.dispatch import build_graph, build_rows

__all__ = ["METHODS", "build_graph", "build_rows", "check_feasible"]
