"""Build an index from a file of vectors.

VECTORS may be HDF5, fvecs, bvecs, ivecs, fbin, u8bin, i8bin, npy, npz,
safetensors, Parquet or a folder of its parts, a flat FAISS index, CSV, TSV,
JSON, JSON Lines, GloVe, word2vec, or - for standard input. Without --ids, a
vector's id is its position among the vectors, counted from 0.

example: navindex build embeddings.npy -o embeddings.nav --metric cosine
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np

import navindex
from navindex.cli.inputs import input_file, read_queries, say_origin
from navindex.cli.program import about, add_file_options, file_options, positive, say
from navindex.errors import import_extra
from navindex.formats.labels import ids_or_labels
from navindex.formats.reader import declared_metric, file_format, read_file
from navindex.formats.reading import Options, Reading
from navindex.formats.sources import is_standard_input, is_stored_in, source_name
from navindex.spaces.embedding import METRICS

_CERTIFY: dict[str, bool | str] = {"all": True, "reachable": "reachable", "none": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("vectors", type=Path, metavar="VECTORS", help="the file of vectors")
    add("-o", "--output", type=Path, required=True, metavar="INDEX", help="the index file to write")
    add("--ids", metavar="COLUMN", help="the column or array of ids or labels that search prints: a name or a position")
    add("--calibrate", type=Path, metavar="QUERIES", help="a file of sample queries on which the recall is to hold")
    add("--metric", choices=METRICS, help="default: the one that an HDF5 or FAISS file names, else l2")
    add("--alpha", type=float, default=1.0, help="the factor by which an edge must approach a target (default: 1)")
    add("--method", default="hybrid", help="how the graph is built (default: hybrid)")
    add("--recall", type=float, default=0.99, help="the recall that searches aim for (default: 0.99)")
    proof = parser.add_mutually_exclusive_group().add_argument
    proof(
        "--certify",
        choices=_CERTIFY,
        default="all",
        help="prove all pairs (default), that all rows are found, or nothing",
    )
    proof("--no-certify", dest="certify", action="store_const", const="none", help="the same as --certify none")
    add(
        "--precision",
        type=int,
        choices=(32, 16, 8),
        default=32,
        help="the bits that a stored value takes (default: 32)",
    )
    add("--seed", type=int, default=0, help="default: 0")
    add("--threads", type=positive, help="default: all cores")
    add("--checkpoint", metavar="DIR", help="keep the proof's progress here, and go on from what is here")
    add("--scheduler", metavar="ADDRESS", help="run the proof on this Dask scheduler's workers")
    add("-q", "--quiet", action="store_true", help="report no progress")
    add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    from navindex.index.internals import keep_rows_in, set_labels  # It loads LLVM, which --help has no need of.

    _check_paths(args.output, args.vectors, args.calibrate)
    dask = None if args.scheduler is None else import_extra("navindex_adapters.dask", "dask")
    with input_file(args.vectors) as file:
        reading = read_file(file, Options(**file_options(args), ids=args.ids))
        metric = args.metric or declared_metric(file) or "l2"
        kind = file_format(file)
    count, d = reading.vectors.shape
    ids = None if reading.ids is None else ids_or_labels(reading.ids)
    settings = {name: getattr(args, name) for name in ("alpha", "method", "recall", "precision", "seed", "threads")}
    settings["certify"] = _CERTIFY[args.certify]
    index = navindex.NavigableIndex(d, metric, progress=False if args.quiet else None, **settings)
    if not args.output.exists() or args.output.is_file():
        keep_rows_in(index, args.output.resolve().parent)
    if not args.quiet:
        say(f"{source_name(args.vectors)}: {count:,} vectors of {d} values, metric {metric}")
        say_origin(reading)
        say(f"  ids: {_id_origin(ids, args.ids)}")
    queries = None if args.calibrate is None else _sample_queries(args, kind, d)
    start = time.perf_counter()
    with about(source_name(args.vectors)):
        index.add(reading.vectors, ids if isinstance(ids, np.ndarray) else None)
        if isinstance(ids, list):
            set_labels(index, ids)
        if dask is None:
            index.build(checkpoint=args.checkpoint)
        else:
            dask.build(index, args.scheduler, checkpoint=args.checkpoint)
    if queries is not None:
        index.calibrate(queries.vectors)
    try:
        index.save(args.output)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(args.output)) from error
    if not args.quiet:
        state = {"navigable": "certified", "reachable": "certified as reachable", "none": "not certified"}[
            index.guarantee
        ]
        say(f"{args.output}: built in {time.perf_counter() - start:.1f} s, {state}")
        if args.checkpoint and os.path.isdir(args.checkpoint):
            say(f"{args.checkpoint}: this checkpoint is no longer needed")
    return 0


def _id_origin(ids: np.ndarray | list[str] | None, column: str | None) -> str:
    if ids is None:
        return "positions from 0; --ids takes them from a column"
    if isinstance(ids, np.ndarray):
        return f"the whole numbers in {column!r}"
    repeats = len(ids) - len(set(ids))
    return f"the labels in {column!r}" + f", of which {repeats:,} repeat an earlier one" * bool(repeats)


def _sample_queries(args: argparse.Namespace, vectors_kind: str, d: int) -> Reading:
    with input_file(args.calibrate) as file:
        # The options describe VECTORS, and so can describe only another file of its format.
        options = Options(**file_options(args)) if file_format(file) == vectors_kind else Options()
        queries = read_queries(file, options._replace(key=None), ("learn", "test", *filter(None, [options.key])), d)
        if not len(queries.vectors):
            raise ValueError("it holds no queries")
    if not args.quiet:
        say(f"{source_name(args.calibrate)}: {len(queries.vectors):,} queries to calibrate on")
        say_origin(queries)
    return queries


def _check_paths(output: Path, vectors: Path, queries: Path | None) -> None:
    """Refuse now what would otherwise fail, or do harm, after a long build."""
    if output.is_dir():
        raise ValueError(f"{output}: it is a folder; give the name of the index file")
    if not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise ValueError(f"{output}: the folder {output.parent} does not exist or is not writable")
    for name, source in (("vectors", vectors), ("queries", queries)):
        if source is not None and is_stored_in(source, output):
            raise ValueError(f"{output}: the index would replace the {name}; choose another name")
    if queries is not None and is_standard_input(vectors) and is_standard_input(queries):
        raise ValueError("standard input can give the vectors or the queries, but not both")
