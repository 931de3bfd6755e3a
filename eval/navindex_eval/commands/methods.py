"""Compare the graphs that the methods build: degree, build time, and recall against distances computed.

Each graph is searched alone, by plain greedy and beam search on exact distances,
with none of an index's near edges, codes or entry points. The base layers of
hnswlib and FAISS's NSG are searched the same way. A method that does not fit the
number of rows is left out. A DATASET is anything that `run` takes.

examples:
  navindex-eval methods fashion-mnist-784-euclidean --limit 10000 --alpha 1 1.05 1.1 --out methods
  navindex-eval methods mine.npy --limit 300 -m optimal greedy bicriteria hnswlib:M=8
"""

import argparse

from navindex.checks import check_choice
from navindex.cli.program import positive
from navindex.methods import METHODS
from navindex_eval import structure
from navindex_eval.commands.run import add_data_options, add_shared_options, conclude, open_datasets, shared_plan
from navindex_eval.contestants.base import Contestant
from navindex_eval.contestants.roster import FAMILIES, Entrant, choose_entrants
from navindex_eval.graph_contest import as_points
from navindex_eval.plan import Plan
from navindex_eval.runner import evaluate

_PEERS = [name for name, family in FAMILIES.items() if name != "navindex" and family.graph is not Contestant.graph]
_DEFAULT = (*METHODS, "hnswlib", "faiss-nsg")
_QUERIES = 1000  # Their distances to all rows are held in memory, at 8 bytes each.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_shared_options(parser, _QUERIES)
    add = group.add_argument
    bounded = f"bound the degree of N sampled rows from below (default: {structure.SAMPLED_SOURCES})"
    add("--bound-rows", type=positive, default=structure.SAMPLED_SOURCES, metavar="N", help=bounded)
    add("--no-bound", dest="skip", action="store_const", const=["lower-bound"], default=[], help="of no rows")
    sampling = f"default: all pairs for a method, {structure.SAMPLED_TARGETS} targets for a peer"
    add("--targets", type=positive, metavar="N", help=f"verify all sources against N sampled targets ({sampling})")

    add = parser.add_argument_group("graphs").add_argument
    choices = f"methods, and {', '.join(_PEERS)} with settings as for `run` (default: {' '.join(_DEFAULT)})"
    add("-m", "--methods", nargs="+", action="extend", metavar="M", help=choices)
    add("--alpha", nargs="+", type=float, default=[1.0], metavar="A", help="one or more (default: 1)")
    add_data_options(parser)


def run(args: argparse.Namespace) -> int:
    entrants = _choose_graphs(args.methods or list(_DEFAULT), args.alpha)
    options = {"skip": args.skip, "bound_rows": args.bound_rows, "targets": args.targets}
    plan = Plan(entrants, graphs_only=True, **options, **shared_plan(args))
    return conclude(evaluate(open_datasets(args, finish=as_points), plan, args.out, args.fresh), args.out)


def _choose_graphs(names: list[str], alphas: list[float]) -> list[Entrant]:
    """By rising α, with the peers at the end of α = 1. An interrupted run then has whole comparisons."""
    for name in names:
        check_choice(
            name.partition(":")[0] if name.startswith(tuple(_PEERS)) else name, "a method", [*METHODS, *_PEERS]
        )
    entrants = choose_entrants(
        [f"navindex:method={name}" if name in METHODS else name for name in names], False, alphas
    )
    if pinned := next((entrant for entrant in entrants if entrant.pin), None):
        raise ValueError(f"{pinned.label} pins a setting of the search, but here all graphs are searched alike")
    return sorted(entrants, key=lambda entrant: (entrant.settings.get("alpha", 1.0), entrant.family != "navindex"))
