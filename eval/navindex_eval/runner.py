"""A whole run: each dataset in turn, kept in results.json so that an interrupted run resumes."""

import dataclasses
import datetime
import json
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from navindex.cli.program import say
from navindex.errors import import_extra
from navindex.storage.atomic import atomic_write
from navindex_eval import machine
from navindex_eval.blas import describe_blas, narrow_kernel_notes
from navindex_eval.contest import IndexContest, new_entries, new_record
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.graph_contest import GraphContest
from navindex_eval.plan import Plan
from navindex_eval.report.page import write_report
from navindex_eval.report.terminal import print_dataset
from navindex_eval.summary import Record, alpha_of, finished


def evaluate(datasets: Iterable[Dataset], plan: Plan, out: Path | None, fresh: bool = False) -> Record:
    """Measure and print each dataset. With `out`, also write results.json and report.html there."""
    for module in ("psutil", "matplotlib", "plotly"):
        import_extra(module, "eval")
    results: Record = {
        "complete": False,
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "plan": {**dataclasses.asdict(plan), "entrants": [entrant.label for entrant in plan.entrants]},
        "hardware": machine.hardware(),
        "versions": machine.versions(),
        "datasets": [],
    }
    if out is None:
        with tempfile.TemporaryDirectory(prefix="navindex-eval-") as folder:
            _measure(datasets, plan, results, Path(folder), fresh)
        return results
    out.mkdir(parents=True, exist_ok=True)
    try:
        _measure(datasets, plan, results, out, fresh)
    except KeyboardInterrupt:
        if plan.graphs_only and results["datasets"]:  # A graph's figures, unlike an index's, need no other's.
            write_report(results, out)
            say(f"the finished graphs are in {out / 'report.html'}; run the command again to go on")
        raise
    write_report(results, out)
    return results


def _measure(datasets: Iterable[Dataset], plan: Plan, results: Record, out: Path, fresh: bool) -> None:
    file = out / "results.json"
    indexes = out / ".navindex-eval-indexes"
    say(describe_blas(results["hardware"]["blas"]))
    records = results["datasets"] = [] if fresh else _interrupted_records(file, results, plan)

    def checkpoint() -> None:
        with atomic_write(file) as stream:
            stream.write(json.dumps(results, indent=1).encode())

    count = 0
    for count, dataset in enumerate(datasets, 1):
        say(f"{dataset.name}: {len(dataset.rows):,} × {dataset.rows.shape[1]}, {dataset.metric}")
        record = new_record(dataset, plan)
        record["notes"] += narrow_kernel_notes(results["hardware"]["blas"])
        if count <= len(records) and all(records[count - 1][key] == record[key] for key in ("name", "digest")):
            say(f"resuming the interrupted run in {out}")
            record = records[count - 1]
        else:
            records[count - 1 :] = [record]
        if not record["complete"]:
            indexes.mkdir(exist_ok=True)
            (GraphContest if plan.graphs_only else IndexContest)(dataset, plan, record, indexes, checkpoint).run()
            shutil.rmtree(indexes)
        print_dataset(record, results["plan"])
    del records[count:]
    results["complete"] = True
    checkpoint()


def _interrupted_records(file: Path, results: Record, plan: Plan) -> list[Record]:
    """What an unfinished run of the same plan on the same machine left. A finished run is measured again.

    Graphs are measured one by one, so the finished ones are kept even if the list of them or the timeout has changed.
    """
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        earlier = json.loads(file.read_text())
        if any(earlier[key] != results[key] for key in ("complete", "hardware", "versions")):
            return []
        changed = {name for name, value in results["plan"].items() if earlier["plan"][name] != value}
        if not changed:
            return earlier["datasets"]
        if plan.graphs_only and changed <= {"entrants", "timeout"}:
            return [_with_entrants(record, plan) for record in earlier["datasets"]]
    return []


def _with_entrants(record: Record, plan: Plan) -> Record:
    done = {entry["label"]: entry for entry in finished(record)}
    entries = [done.get(entry["label"], entry) for entry in new_entries(plan)]
    alphas = set(map(alpha_of, entries))
    bounds = [bound for bound in record["lower_bounds"] if bound["alpha"] in alphas]
    return record | {"complete": False, "contestants": entries, "lower_bounds": bounds}
