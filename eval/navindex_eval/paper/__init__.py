"""`navindex-eval paper`: an experiment and a picture for each theorem. They count; none of them is timed."""

import argparse
import importlib
from pathlib import Path

EXPERIMENTS = ("tree", "optimum", "queries", "gadget", "shortcut", "search")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's options."""
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS, help="the experiments to run")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the pictures (default: figures)")
    parser.add_argument("--quick", action="store_true", help="small sizes, done in seconds")
    parser.add_argument("--seed", type=int, default=0, help="seed of the data and the randomised methods (default: 0)")


def run(args: argparse.Namespace) -> int:
    """Print each experiment's table and save its picture as NAME.png."""
    from navindex.checks import check_integer
    from navindex.errors import import_extra
    from navindex_eval.paper.outcome import as_text, draw

    import_extra("matplotlib", "eval")  # Now, not after minutes of work.
    seed = check_integer(args.seed, "--seed", 0, 2**32)
    args.out.mkdir(parents=True, exist_ok=True)
    for name in dict.fromkeys(args.only):
        outcome = importlib.import_module(f"navindex_eval.paper.{name}").experiment(args.quick, seed)
        draw(outcome, picture := args.out / f"{name}.png")
        print(f"{as_text(outcome)}\nPicture: {picture}\n", flush=True)
    return 0
