"""Build an index from a file of vectors.

VECTORS may be HDF5, fvecs, bvecs, ivecs, fbin, u8bin, i8bin, npy, npz,
safetensors, Parquet or a folder of its parts, a flat FAISS index, CSV, TSV,
JSON, JSON Lines, GloVe, word2vec, or - for standard input. Without --ids, a
vector's id is its position among the vectors, counted from 0.

INDEX may be a new file, an empty one or an earlier index. COLUMN is a name, a
position from 0, or another array of the file: --ids 0 keeps the words of GloVe.
With --ids, whole numbers must be distinct and from 0 to 2**63 - 1. Labels may
repeat or be empty. From --calibrate, the array learn is read, or else test.

The rows are kept in nameless files beside INDEX until the end. Memory holds the
graph and one byte for each value, or three with --certify all, if VECTORS is a
binary format that can be mapped.

example: navindex build embeddings.npy -o embeddings.nav --metric cosine
"""

import argparse
import os
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import navindex
from navindex.cli.inputs import column_names, input_file, read_queries, say_origin
from navindex.cli.program import about, add_file_options, file_options, positive, say
from navindex.errors import import_extra
from navindex.formats.labels import as_labels, ids_or_labels
from navindex.formats.reader import declared_metric, file_format, read_file
from navindex.formats.reading import Options, Reading
from navindex.formats.sources import is_standard_input, is_stored_in, source_name
from navindex.spaces.embedding import METRICS

_CERTIFY: dict[str, bool | str] = {"all": True, "reachable": "reachable", "none": False}
_GUARANTEES = {"navigable": "certified", "reachable": "certified as reachable", "none": "not certified"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("vectors", type=Path, metavar="VECTORS", help="the file of vectors")
    add("-o", "--output", type=Path, required=True, metavar="INDEX", help="the index file to write")
    identity = parser.add_mutually_exclusive_group().add_argument
    identity(
        "--ids", metavar="COLUMN", help="the column or array that search prints: whole numbers are ids, text labels"
    )
    identity("--labels", metavar="COLUMN", help="the same, but numbers are labels too, and the ids are positions")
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
    add(
        "--tolerance",
        type=float,
        metavar="DISTANCE",
        help="prove that a query this near a vector finds its nearest (default: chosen from the vectors)",
    )
    add("--seed", type=int, default=0, help="default: 0")
    add("--threads", type=positive, help="default: all cores")
    add("--checkpoint", metavar="DIR", help="keep the proof's progress here, and go on from what is here")
    add("--scheduler", metavar="ADDRESS", help="run the proof on this Dask scheduler's workers")
    add("-q", "--quiet", action="store_true", help="report no progress")
    add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    # This loads LLVM, which --help does not need.
    from navindex.index.internals import keep_rows_in, set_column_names, set_labels

    _check_paths(args.output, args.vectors, args.calibrate)
    dask = None if args.scheduler is None else import_extra("navindex_adapters.dask", "dask")
    id_column = args.ids if args.labels is None else args.labels
    with input_file(args.vectors) as file:
        reading = read_file(file, Options(**file_options(args), ids=id_column))
        convert = ids_or_labels if args.labels is None else as_labels
        ids = None if reading.ids is None else convert(reading.ids, args.encoding)
        metric = args.metric or declared_metric(file) or "l2"
        kind = file_format(file, args.encoding)
    count, d = reading.vectors.shape
    names = column_names(reading)
    passed_on = "alpha", "method", "recall", "precision", "tolerance", "seed", "threads"
    settings = {name: getattr(args, name) for name in passed_on}
    settings["certify"] = _CERTIFY[args.certify]
    index = navindex.NavigableIndex(d, metric, progress=False if args.quiet else None, **settings)
    if not args.output.exists() or args.output.is_file():
        keep_rows_in(index, args.output.resolve().parent)
    if not args.quiet:
        say(f"{source_name(args.vectors)}: {count:,} vectors of {d} values, metric {metric}")
        say_origin(reading)
        say(f"  ids: {_id_origin(ids, id_column)}")
    queries = None if args.calibrate is None else _sample_queries(args, kind, d, names)
    start = time.perf_counter()
    with about(source_name(args.vectors)):
        index.add(reading.vectors, ids if isinstance(ids, np.ndarray) else None)
        if isinstance(ids, list):
            set_labels(index, ids)
        if names is not None:
            set_column_names(index, names)
        if dask is None:
            index.build(checkpoint=args.checkpoint)
        else:
            dask.build(index, args.scheduler, checkpoint=args.checkpoint)
    if queries is not None:
        index.calibrate(queries.vectors)
    _check_replaceable(args.output)  # Another file may have been put there during a long build.
    try:
        index.save(args.output)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(args.output)) from error
    if not args.quiet:
        say(f"{args.output}: built in {time.perf_counter() - start:.1f} s, {_GUARANTEES[index.guarantee]}")
        if args.checkpoint and os.path.isdir(args.checkpoint):
            say(f"{args.checkpoint}: this checkpoint is no longer needed")
    return 0


def _id_origin(ids: np.ndarray | list[str] | None, column: str | None) -> str:
    if ids is None:
        return "positions from 0; --ids takes them from a column"
    if isinstance(ids, np.ndarray):
        return f"the whole numbers in {column!r}"
    repeats = len(ids) - len(set(ids))
    empty = ids.count("")
    remarks = f"; {repeats:,} repeat an earlier one" * bool(repeats) + f"; {empty:,} are empty" * bool(empty)
    return f"positions from 0, with the labels in {column!r}{remarks}"


def _sample_queries(args: argparse.Namespace, vectors_kind: str, d: int, names: Sequence[str] | None) -> Reading:
    with input_file(args.calibrate) as file:
        # The options describe VECTORS, and so can describe only another file of its format.
        options = Options(**file_options(args)) if file_format(file, args.encoding) == vectors_kind else Options()
        keys = ("learn", "test", *filter(None, [options.key]))
        queries = read_queries(file, options._replace(key=None), keys, d, names)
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
    _check_replaceable(output)


def _check_replaceable(output: Path) -> None:
    """Refuse to replace any file but an index, or an empty one such as `mktemp` makes."""
    from navindex.storage.container import is_index_file

    if not output.is_file():
        return
    if output.stat().st_size and not is_index_file(output):
        raise ValueError(f"{output}: it exists and is not a navindex index; remove it or choose another name")
    if not os.access(output, os.W_OK):
        raise ValueError(f"{output}: it is read-only")
