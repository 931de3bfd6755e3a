"""Compare indexes on datasets: recall, speed, build time, memory and navigability.

A DATASET is a standard name of ann-benchmarks or VIBE (downloaded once), a file
of vectors, a TEXMEX folder, a folder that Hugging Face's save_to_disk wrote, or
hf:NAME for what its load_dataset reads.

A contestant is FAMILY or FAMILY:SETTING=VALUE,..., with / between alternatives.
A setting of the search pins it to that one search, as in faiss-hnsw:efSearch=64,
hnswlib:beam=50/100 or navindex:recall=0.95.

examples:
  navindex-eval run fashion-mnist-784-euclidean --out results
  navindex-eval run mine.npy --metric cosine -k 1 10 100 --skip all \\
      -c navindex navindex:certify=false hnswlib:M=16/32 symphonyqg
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from navindex.checks import check_recall
from navindex.cli.program import about, add_file_options, file_options, positive, printable
from navindex.runtime.threads import default_threads
from navindex.spaces.embedding import METRICS
from navindex_eval.contestants.roster import COMPACT, FAMILIES, QUICK, choose_entrants
from navindex_eval.datasets.dataset import Dataset, prepare
from navindex_eval.datasets.sources import SourceOptions, check_exists, open_source
from navindex_eval.plan import EXTRAS, Plan
from navindex_eval.runner import evaluate
from navindex_eval.summary import Record, finished


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = add_shared_options(parser, queries=2000).add_argument
    add("--search-threads", nargs="+", type=positive, default=[1], metavar="N", help="one or more (default: 1)")
    add("--repeats", type=positive, default=3, metavar="N", help="rounds of search timing (default: 3)")
    add("--build-repeats", type=positive, default=1, metavar="N", help="default: 1")
    extras = "; ".join(f"{name} ({meaning})" for name, meaning in EXTRAS.items())
    add("--skip", nargs="+", choices=[*EXTRAS, "all"], default=[], metavar="PART", help=f"all, or any of: {extras}")
    ties = "count rows up to T farther than the k-th as hits; ann-benchmarks uses 0.001 (default: float32 rounding)"
    add("--tie-tolerance", type=float, metavar="T", help=ties)

    add = parser.add_argument_group("contestants", _families()).add_argument
    add("-c", "--contestants", nargs="+", action="extend", metavar="C", help=f"default: {' '.join(QUICK)}")
    compact = f"the indexes that store rounded rows: -c {' '.join(COMPACT)}"
    add("--compact", action="store_const", const=list(COMPACT), default=[], help=compact)
    add(
        "--wide", action="store_true", help="every family with its grid of settings, and each navindex method that fits"
    )
    add("--alpha", nargs="+", type=float, default=[1.0], metavar="A", help="for navindex (default: 1)")

    add = add_data_options(parser).add_mutually_exclusive_group().add_argument
    add("--calibrate", type=Path, metavar="FILE", help="sample queries to train on, in place of the dataset's `learn`")
    add("--no-learn", action="store_true", help="keep the dataset's learn queries from the contestants")


def add_shared_options(parser: argparse.ArgumentParser, queries: int) -> argparse._ArgumentGroup:
    """Add the options that `shared_plan` reads. Returns their group, for a command's own."""
    add = parser.add_argument
    add("datasets", nargs="+", metavar="DATASET")
    add("--out", type=Path, metavar="DIR", help="write results.json and report.html here, and resume from here")
    add("--fresh", action="store_true", help="start again, even if DIR holds an interrupted run")

    group = parser.add_argument_group("measurement")
    add = group.add_argument
    add("-k", nargs="+", type=positive, default=[10], help="one or more, on the same builds (default: 10)")
    add("--recall", nargs="+", type=float, default=[0.95, 0.99], metavar="R", help="compare here (default: 0.95 0.99)")
    add("--queries", type=positive, default=queries, metavar="N", help=f"use at most this many (default: {queries})")
    add("--build-threads", type=positive, default=default_threads(), metavar="N", help="default: all cores")
    add("--timeout", type=positive, metavar="SECONDS", help="drop a contestant when one of its steps takes longer")
    add("--seed", type=int, default=0, help="for subsets and samples (default: 0)")
    return group


def add_data_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options that `open_datasets` reads. Returns their group."""
    group = parser.add_argument_group("data")
    add = group.add_argument
    add("--limit", type=positive, metavar="N", help="use a random N rows, and recompute the true neighbours")
    add("--metric", choices=METRICS, help="default: the one that the dataset names, else l2")
    add("--query-file", type=Path, metavar="FILE", help="default: the dataset's queries, or else held-out rows")
    add("--split", default="train", help="of a Hugging Face dataset (default: train)")
    add("--config", help="of a Hugging Face dataset")
    add("--mirror", metavar="URL", help="download standard datasets from URL/NAME.hdf5")
    add_file_options(parser)
    return group


def _families() -> str:
    defaults = {name: ",".join(f"{k}={v}" for k, v in family.defaults.items()) for name, family in FAMILIES.items()}
    return "\n".join(f"{name:13}{settings}".rstrip() for name, settings in defaults.items())


def run(args: argparse.Namespace) -> int:
    if args.tie_tolerance is not None and not 0 <= args.tie_tolerance < float("inf"):
        raise ValueError(f"--tie-tolerance must be finite and at least 0, got {args.tie_tolerance}")
    plan = Plan(
        entrants=choose_entrants([*args.compact, *(args.contestants or [])], args.wide, args.alpha),
        search_threads=list(dict.fromkeys(args.search_threads)),
        skip=sorted(EXTRAS if "all" in args.skip else set(args.skip)),
        **{name: getattr(args, name) for name in ("repeats", "build_repeats", "tie_tolerance")},
        **shared_plan(args),
    )
    datasets = open_datasets(args, learn=not (args.no_learn or args.calibrate), learn_file=args.calibrate)
    return conclude(evaluate(datasets, plan, args.out, args.fresh), args.out)


def shared_plan(args: argparse.Namespace) -> dict[str, Any]:
    """The fields of a `Plan` that come from `add_shared_options`."""
    fields = {name: getattr(args, name) for name in ("build_threads", "timeout", "seed")}
    return fields | {"ks": list(dict.fromkeys(args.k)), "recalls": sorted(set(map(check_recall, args.recall)))}


def open_datasets(
    args: argparse.Namespace, finish: Callable[[Dataset], Dataset] = lambda dataset: dataset, **learning: Any
) -> Iterator[Dataset]:
    """Check all the names now, and read each dataset when its turn comes. `learning` is for `SourceOptions`."""
    for name in args.datasets:
        check_exists(name)
    options = SourceOptions(
        file_options(args), args.metric, args.query_file, args.split, args.config, args.mirror, **learning
    )

    def read(name: str) -> Dataset:
        with about(name):
            return finish(prepare(open_source(name, options), max(args.k), args.queries, args.limit, args.seed))

    return map(read, args.datasets)


def conclude(results: Record, out: Path | None) -> int:
    """Say where the report is. The exit status is 1 if some dataset has no result, or a guarantee is broken."""
    if out is not None:
        print(f"\nReport: {printable(str((out / 'report.html').resolve()))}")
    entries = [finished(dataset) for dataset in results["datasets"]]
    return int(any(_is_refuted(entry) for some in entries for entry in some) or not all(entries))


def _is_refuted(entry: Record) -> bool:
    is_navigable = entry["settings"].get("certify") is True
    has_dead_ends = is_navigable and entry.get("violations", {}).get("count", 0) > 0
    return has_dead_ends or not entry.get("certificate", {"ok": True})["ok"]
