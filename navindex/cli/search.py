"""Print each query's nearest stored vectors, as CSV.

The columns are query (from 0, or its name), rank (from 1), id and
distance. The distance is squared for l2, and is the similarity for cosine and
ip. An index that was built with --ids or --labels prints those. If it was built
from named columns, the queries' columns are matched to them by name.

The output is UTF-8. A label that starts like a spreadsheet formula, after any
spaces or apostrophes, gets an apostrophe in front. On a terminal, control
characters are spelled out.

example: navindex search embeddings.nav queries.csv -k 5 > neighbours.csv
"""

import argparse
import sys
from pathlib import Path

import navindex
from navindex.cli.inputs import input_file, read_queries
from navindex.cli.output import LINES_AT_ONCE, add_label_option, start_csv
from navindex.cli.program import about, add_file_options, file_options, positive
from navindex.formats.labels import as_labels
from navindex.formats.reading import Options
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX", help="the index file")
    parser.add_argument(
        "queries", type=Path, metavar="QUERIES", help="a file of vectors, in any format that build reads"
    )
    parser.add_argument("-k", type=positive, default=10, help="neighbours for each query (default: 10)")
    parser.add_argument("--ids", metavar="COLUMN", help="the column or array of QUERIES that names each query")
    add_label_option(parser)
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
    cell = start_csv("query,rank,id,distance", args)
    query_cells = range(len(queries)) if names is None else list(map(cell, names))
    with progress_bar("searching", len(queries), False if sys.stdout.isatty() else None) as advance:
        for start, stop in spans(len(queries), max(1, LINES_AT_ONCE // k)):
            D, I = index.search(queries[start:stop], k, **effort)
            found = I >= 0
            labels = labels_of(index, I[found])
            cells = I[found].tolist() if labels is None else list(map(cell, labels))
            rows, ranks = found.nonzero()
            hits = zip((rows + start).tolist(), (ranks + 1).tolist(), cells, D[found], strict=True)
            sys.stdout.writelines(f"{query_cells[query]},{rank},{hit},{value!s}\n" for query, rank, hit, value in hits)
            advance(stop - start)
    return 0
