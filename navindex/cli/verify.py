"""Check that the index's graph is navigable, or reachable if that is what it claims.

The exit status is 0 if it holds, 1 if a pair violates it, and 2 if the file
cannot be read. For a navigable graph the time grows with the square of the
number of vectors.
"""

import argparse
from pathlib import Path

import navindex
from navindex.cli.program import about, print_facts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX", help="the index file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    with about(args.index):
        index = navindex.load(args.index)
        certificate = index.verify()
    ids = [*index.ids.tolist(), -1]  # A source that was removed has the position -1.
    facts = {
        "ok": certificate.ok,
        "guarantee": certificate.guarantee,
        "violations": certificate.violations,
        "examples": [[ids[source], ids[target]] for source, target in certificate.examples],
        "ntotal": index.ntotal,
        "alpha": index.alpha,
        "mean_degree": certificate.mean_degree,
        "max_degree": certificate.max_degree,
    }
    print_facts(facts, args.json)
    return 0 if certificate.ok else 1
