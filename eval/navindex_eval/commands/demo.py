"""Build a certified index on real vectors and compare it with FAISS. Nothing is downloaded.

The vectors are patches of the two photographs that come with scikit-learn,
each less its mean colour and compared by cosine. hnswlib and SymphonyQG take
part too, if they are installed.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

from navindex.cli.program import positive
from navindex_eval.commands.run import conclude
from navindex_eval.contestants.roster import FAMILIES, choose_entrants
from navindex_eval.datasets.dataset import prepare
from navindex_eval.datasets.photographs import photo_patches
from navindex_eval.plan import Plan
from navindex_eval.runner import evaluate
from navindex_eval.summary import lead

_ROWS = 21_000  # Enough for graphs to beat a scan, and few enough to check all pairs in seconds.
_QUERIES = 1000  # Gives a recall to about 0.001.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("out/demo"), metavar="DIR", help="default: out/demo")
    parser.add_argument("--limit", type=positive, default=_ROWS, metavar="N", help=f"rows to index (default: {_ROWS})")


def run(args: argparse.Namespace) -> int:
    peers = [name for name in ("hnswlib", "symphonyqg") if find_spec(FAMILIES[name].module)]
    plan = Plan(choose_entrants(["navindex", "faiss-flat", "faiss-hnsw", "faiss-pipnn", *peers]))
    results = evaluate([prepare(photo_patches(), max(plan.ks), _QUERIES, args.limit)], plan, args.out, fresh=True)
    return conclude(results, args.out) or int(lead(results["datasets"][0]) is None)
