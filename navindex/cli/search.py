"""Print each query's nearest stored vectors, as CSV.

The columns are query (from 0), rank (from 1), id and distance. The distance is
squared for l2, and is the similarity for cosine and ip.

example: navindex search embeddings.nav queries.csv -k 5 > neighbours.csv
"""

import argparse
import sys
from pathlib import Path

import navindex
from navindex.checks import as_rows
from navindex.cli.program import about, add_file_options, file_options, positive
from navindex.formats import read_vectors
from navindex.formats.reader import array_names
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans

_HITS_AT_ONCE = 100_000  # A few megabytes of output, so that the first lines come early.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX", help="the index file")
    parser.add_argument(
        "queries", type=Path, metavar="QUERIES", help="a file of vectors, in any format that build reads"
    )
    parser.add_argument("-k", type=positive, default=10, help="neighbours for each query (default: 10)")
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--recall", type=float, help="the recall to aim for (default: the index's)")
    effort.add_argument("--beam", type=positive, help="the search's width, in place of a recall")
    effort.add_argument("--exact", action="store_true", help="compare each query with every vector")
    parser.add_argument("--threads", type=positive, help="default: all cores")
    add_file_options(parser, "test")


def run(args: argparse.Namespace) -> int:
    with about(args.index):
        index = navindex.load(args.index)
    with about(args.queries):
        options = file_options(args)
        if args.key is None and "test" in array_names(args.queries):
            options["key"] = "test"
        queries = read_vectors(args.queries, **options)
        if queries.shape[1] != index.d:
            hint = "; choose the vector's columns with --columns" if queries.shape[1] > index.d else ""
            raise ValueError(f"its vectors have {queries.shape[1]} values, but the index's have {index.d}{hint}")
        queries = as_rows(queries, "queries")
    k = max(1, min(args.k, index.ntotal))
    effort = {"recall": args.recall, "beam": args.beam, "exact": args.exact, "threads": args.threads}
    index.search(queries[:0], k, **effort)  # A bad option is refused before anything is printed.
    print("query,rank,id,distance")
    with progress_bar("searching", len(queries), False if sys.stdout.isatty() else None) as advance:
        for start, stop in spans(len(queries), max(1, _HITS_AT_ONCE // k)):
            D, I = index.search(queries[start:stop], k, **effort)
            for query, (distances, ids) in enumerate(zip(D, I.tolist(), strict=True), start):
                hits = enumerate(zip(ids, distances, strict=True), 1)
                sys.stdout.write(
                    "".join(f"{query},{rank},{hit},{value!s}\n" for rank, (hit, value) in hits if hit >= 0)
                )
            advance(stop - start)
    return 0
