"""Print each query's nearest stored vectors, as CSV.

The columns are query (from 0, or its name), rank (from 1), id and
distance. The distance is squared for l2, and is the similarity for cosine and
ip. An index that was built with --ids or --labels prints those.

example: navindex search embeddings.nav queries.csv -k 5 > neighbours.csv
"""

import argparse
import re
import sys
from functools import partial
from pathlib import Path

import navindex
from navindex.cli.inputs import input_file, read_queries
from navindex.cli.program import about, add_file_options, file_options, positive, printable
from navindex.formats.labels import as_labels
from navindex.formats.reading import Options
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans

_HITS_AT_ONCE = 100_000  # A few megabytes of output, so that the first lines come early.
# The start of a spreadsheet formula. One that is already behind apostrophes gets another, so the escape is reversible.
_FORMULA = re.compile(r"'*(\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^ | $')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX", help="the index file")
    parser.add_argument(
        "queries", type=Path, metavar="QUERIES", help="a file of vectors, in any format that build reads"
    )
    parser.add_argument("-k", type=positive, default=10, help="neighbours for each query (default: 10)")
    parser.add_argument("--ids", metavar="COLUMN", help="the column or array of QUERIES that names each query")
    parser.add_argument(
        "--raw-labels",
        action="store_true",
        help="print labels and names unchanged, for programs; a spreadsheet may then run them as formulas",
    )
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--recall", type=float, help="the recall to aim for (default: the index's)")
    effort.add_argument("--beam", type=positive, help="the beam width (HNSW's ef), in place of a recall")
    effort.add_argument("--exact", action="store_true", help="compare each query with every vector")
    parser.add_argument("--threads", type=positive, help="default: all cores")
    parser.add_argument("--mmap", action="store_true", help="leave the index's vectors in its file, unchecked")
    add_file_options(parser, "test")


def run(args: argparse.Namespace) -> int:
    from navindex.index.internals import column_names_of, labels_of  # It loads LLVM, which --help does not need.

    with about(args.index):
        index = navindex.load(args.index, mmap=args.mmap)
    with input_file(args.queries) as file:
        options = Options(**file_options(args), ids=args.ids)
        reading = read_queries(file, options, ["test"], index.d, column_names_of(index))
        names = None if reading.ids is None else as_labels(reading.ids, args.encoding)
    queries = reading.vectors
    k = max(1, min(args.k, index.ntotal))
    effort = {"recall": args.recall, "beam": args.beam, "exact": args.exact, "threads": args.threads}
    index.search(queries[:0], k, **effort)  # A bad option is refused before anything is printed.
    is_terminal = sys.stdout.isatty()
    if not is_terminal and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # A code page would lose labels.
    cell = partial(_cell, is_terminal=is_terminal, is_raw=args.raw_labels)
    query_cells = range(len(queries)) if names is None else list(map(cell, names))
    print("query,rank,id,distance")
    with progress_bar("searching", len(queries), False if is_terminal else None) as advance:
        for start, stop in spans(len(queries), max(1, _HITS_AT_ONCE // k)):
            D, I = index.search(queries[start:stop], k, **effort)
            found = I >= 0
            labels = labels_of(index, I[found])
            cells = I[found].tolist() if labels is None else list(map(cell, labels))
            rows, ranks = found.nonzero()
            hits = zip((rows + start).tolist(), (ranks + 1).tolist(), cells, D[found], strict=True)
            sys.stdout.writelines(f"{query_cells[query]},{rank},{hit},{value!s}\n" for query, rank, hit, value in hits)
            advance(stop - start)
    return 0


def _cell(label: str, is_terminal: bool, is_raw: bool) -> str:
    """Escape a label as one CSV cell that a terminal will not execute, nor a spreadsheet unless `is_raw`."""
    text = printable(label) if is_terminal else label
    if not is_raw and _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
