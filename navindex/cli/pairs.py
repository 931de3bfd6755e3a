"""Print every pair of vectors within a radius, or the groups that they form, as CSV.

The columns are first, second and distance. The distance and the radius are
squared for l2, and are similarities for cosine and ip. No pair is missed.

With --groups the columns are group and id, for each vector that is in a pair.
A chain of pairs makes one group, which is named after its first vector. To
remove near-duplicates, drop the ids that differ from their group.

example: navindex pairs texts.parquet --metric cosine --radius 0.95 --ids id --groups
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from navindex.cli.inputs import input_file, say_origin
from navindex.cli.output import LINES_AT_ONCE, add_label_option, start_csv
from navindex.cli.program import about, add_file_options, file_options, positive, say
from navindex.formats.labels import as_labels
from navindex.formats.reader import declared_metric, read_file
from navindex.formats.reading import Options
from navindex.formats.sources import source_name
from navindex.runtime.threads import spans
from navindex.spaces.embedding import METRICS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("vectors", type=Path, metavar="VECTORS", help="a file of vectors, in any format that build reads")
    add("--radius", type=float, required=True, help="a squared distance to be below, or a similarity to be above")
    add("--metric", choices=METRICS, help="default: the one that an HDF5 or FAISS file names, else l2")
    add("--ids", metavar="COLUMN", help="the column or array that names each vector (default: positions from 0)")
    add(
        "--groups", action="store_true", help="print groups in place of pairs; memory then does not grow with the pairs"
    )
    add_label_option(parser)
    add("--threads", type=positive, help="default: all cores")
    add("-q", "--quiet", action="store_true", help="report no progress")
    add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    from navindex.joins.pairs import close_groups, close_pairs  # They load LLVM, which --help does not need.

    with input_file(args.vectors) as file:
        reading = read_file(file, Options(**file_options(args), ids=args.ids))
        labels = None if reading.ids is None else as_labels(reading.ids, args.encoding)
        metric = args.metric or declared_metric(file) or "l2"
    count, d = reading.vectors.shape
    if not args.quiet:
        say(f"{source_name(args.vectors)}: {count:,} vectors of {d} values, metric {metric}")
        say_origin(reading)
    arguments = reading.vectors, args.radius, metric, args.threads
    progress = False if args.quiet else None
    with about(source_name(args.vectors)):
        if args.groups:
            roots = close_groups(*arguments, progress=progress)
            second = np.flatnonzero(np.bincount(roots)[roots] > 1)
            second = second[np.argsort(roots[second], kind="stable")]
            first = roots[second]
            summary = f"{len(second):,} vectors in {np.count_nonzero(first == second):,} groups"
        else:
            first, second, values = close_pairs(*arguments, progress=progress)
            summary = f"{len(first):,} pairs"
    cell = start_csv("group,id" if args.groups else "first,second,distance", args)
    names = list(map(str, range(count)) if labels is None else map(cell, labels))
    for part in (slice(*span) for span in spans(len(first), LINES_AT_ONCE)):
        columns = [[names[row] for row in rows[part].tolist()] for rows in (first, second)]
        if not args.groups:
            columns.append(list(map(str, values[part])))
        sys.stdout.writelines(",".join(line) + "\n" for line in zip(*columns, strict=True))
    if not args.quiet:
        say(summary)
    return 0
