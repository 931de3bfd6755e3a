"""The `navindex-eval` command."""

from collections.abc import Sequence

from navindex.cli.program import run_program
from navindex_eval import paper
from navindex_eval.commands import demo, methods, run
from navindex_eval.workloads import adapter, changes, cluster, floor, joins, limits, scans, startup


def main(argv: Sequence[str] | None = None) -> int:
    commands = {"run": run, "demo": demo, "methods": methods, "paper": paper}
    commands |= {"floor": floor, "scans": scans, "changes": changes, "adapter": adapter, "cluster": cluster}
    commands |= {"joins": joins, "startup": startup, "limits": limits}
    return run_program("navindex-eval", "Measure navindex beside other vector indexes.", commands, argv)
