"""Time the import, and a first add and search, in new processes.

Each is timed with an empty cache of compiled code, and again with that cache
filled. The exit status is 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from navindex_eval.workloads.timing import Figure, print_rows, seconds_for

# The project's targets, in seconds.
_IMPORT_SECONDS = 1
_COLD_SECONDS = 30
_WARM_SECONDS = 2
_FIRST_SEARCH = """
import numpy, navindex
rows = numpy.random.default_rng(0).standard_normal(({rows}, 32))
index = navindex.NavigableIndex(32)
index.add(rows)
index.search(rows[:10], 10)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help_text = "default: 1000, which are scanned, and 5000, which get a graph"
    parser.add_argument("--rows", nargs="+", type=int, default=[1000, 5000], metavar="N", help=help_text)


def run(args: argparse.Namespace) -> int:
    return 0 if print_rows(_figures(args.rows)) else 1


def _figures(sizes: list[int]) -> Iterator[Figure]:
    yield Figure("import navindex: seconds", _seconds("import navindex", None), high=_IMPORT_SECONDS)
    for rows in sizes:
        with tempfile.TemporaryDirectory() as cache:
            program = _FIRST_SEARCH.format(rows=rows)
            yield Figure(f"{rows:,} rows, empty cache: seconds", _seconds(program, cache), high=_COLD_SECONDS)
            yield Figure(f"{rows:,} rows, filled cache: seconds", _seconds(program, cache), high=_WARM_SECONDS)


def _seconds(program: str, cache: str | None) -> float:
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    return seconds_for(lambda: subprocess.run([sys.executable, "-c", program], env=environment, check=True))
