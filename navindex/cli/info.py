"""Check every byte of an index file against its checksums, and describe the index."""

import argparse
from pathlib import Path

import navindex
from navindex.cli.program import about, print_facts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX", help="the index file to describe")
    parser.add_argument("--json", action="store_true", help="print the facts as one JSON object")


def run(args: argparse.Namespace) -> int:
    from navindex.index.internals import check_mapped_rows  # It loads LLVM, which --help has no need of.

    with about(args.index):
        index = navindex.load(args.index, mmap=True)
        check_mapped_rows(index)
        facts = index.info()
    print_facts({**facts, "file_bytes": args.index.stat().st_size}, args.json)
    return 0
