"""The `navindex-eval` command."""

from collections.abc import Sequence

from navindex.cli.program import run_program
from navindex_eval import paper
from navindex_eval.commands import demo, run


def main(argv: Sequence[str] | None = None) -> int:
    commands = {"run": run, "demo": demo, "paper": paper}
    return run_program("navindex-eval", "Measure navindex beside other vector indexes.", commands, argv)
