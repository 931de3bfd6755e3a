"""The `navindex` command."""

from collections.abc import Sequence

from navindex.cli import build, compile, info, pairs, search, verify
from navindex.cli.program import run_program

__all__ = ["main"]

COMMANDS = {"build": build, "search": search, "pairs": pairs, "verify": verify, "compile": compile, "info": info}


def main(argv: Sequence[str] | None = None) -> int:
    return run_program("navindex", "A vector index that proves it can find every vector it stores.", COMMANDS, argv)
