"""The table of methods: their names, their limits, and a build that skips the checks of `build_graph`.

`build_graph` itself can be imported from here too.
"""

from navindex.builders.catalog import METHODS, check_feasible
from navindex.builders.dispatch import build_graph, build_rows

__all__ = ["METHODS", "build_graph", "build_rows", "check_feasible"]
