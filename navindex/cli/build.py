"""Build an index from a file of vectors.

VECTORS may be HDF5, fvecs, bvecs, ivecs, fbin, u8bin, i8bin, npy, npz, Parquet,
a flat FAISS index, CSV, TSV, or GloVe or word2vec text. A vector's id is its
position among the vectors, counted from 0.

example: navindex build embeddings.npy -o embeddings.nav --metric cosine
"""

import argparse
import os
import time
from pathlib import Path

import navindex
from navindex.cli.program import about, add_file_options, file_options, positive, say
from navindex.errors import import_extra
from navindex.formats import read_vectors
from navindex.formats.reader import declared_metric
from navindex.spaces.embedding import METRICS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("vectors", type=Path, metavar="VECTORS", help="the file of vectors")
    add("-o", "--output", type=Path, required=True, metavar="INDEX", help="the index file to write")
    add("--metric", choices=METRICS, help="default: the one that an HDF5 or FAISS file names, else l2")
    add("--alpha", type=float, default=1.0, help="the factor by which an edge must approach a target (default: 1)")
    add("--method", default="hybrid", help="how the graph is built (default: hybrid)")
    add("--recall", type=float, default=0.99, help="the recall that searches aim for (default: 0.99)")
    add("--no-certify", dest="certify", action="store_false", help="build faster, with no proof")
    add("--seed", type=int, default=0, help="default: 0")
    add("--threads", type=positive, help="default: all cores")
    add("--checkpoint", metavar="DIR", help="keep the proof's progress here, and go on from what is here")
    add("--scheduler", metavar="ADDRESS", help="run the proof on this Dask scheduler's workers")
    add("-q", "--quiet", action="store_true", help="report no progress")
    add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    _check_output(args.output, args.vectors)
    dask = None if args.scheduler is None else import_extra("navindex_adapters.dask", "dask")
    with about(args.vectors):
        vectors = read_vectors(args.vectors, **file_options(args))
        metric = args.metric or declared_metric(args.vectors) or "l2"
    settings = {name: getattr(args, name) for name in ("alpha", "method", "recall", "certify", "seed", "threads")}
    index = navindex.NavigableIndex(vectors.shape[1], metric, progress=False if args.quiet else None, **settings)
    if not args.quiet:
        say(f"{args.vectors}: {len(vectors):,} vectors of {vectors.shape[1]} values, metric {metric}")
    start = time.perf_counter()
    with about(args.vectors):
        index.add(vectors)
        if dask is None:
            index.build(checkpoint=args.checkpoint)
        else:
            dask.build(index, args.scheduler, checkpoint=args.checkpoint)
    try:
        index.save(args.output)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(args.output)) from error
    if not args.quiet:
        state = "certified" if index.certified else "not certified"
        say(f"{args.output}: built in {time.perf_counter() - start:.1f} s, {state}")
        if args.checkpoint and os.path.isdir(args.checkpoint):
            say(f"{args.checkpoint}: this checkpoint is no longer needed")
    return 0


def _check_output(output: Path, vectors: Path) -> None:
    """Refuse now what would otherwise fail, or do harm, after a long build."""
    if output.is_dir():
        raise ValueError(f"{output}: it is a folder; give the name of the index file")
    if not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise ValueError(f"{output}: the folder {output.parent} does not exist or is not writable")
    if output.exists() and output.samefile(vectors):
        raise ValueError(f"{output}: the index would replace the vectors; choose another name")
