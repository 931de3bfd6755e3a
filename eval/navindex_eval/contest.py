"""One dataset against every contestant: build each, find its beams, then time them all in turn."""

import copy
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from navindex.cli.program import say
from navindex.methods import check_feasible
from navindex_eval import structure
from navindex_eval.beams import try_beams
from navindex_eval.contestants.roster import FAMILIES, Entrant
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.plan import Plan
from navindex_eval.summary import Record, curve, points_around
from navindex_eval.worker import ContestantError, Worker

CERTIFICATE_ROWS = 50_000  # Checking all pairs is quadratic, and beyond this would outlast the rest of the run.
_SCANNED_ROWS = 1000  # An exact index is too slow to search for every stored row, so it gets a sample.
_BUILD_FIGURES = ("warm_up_seconds", "peak_bytes", "index_bytes", "build_seconds")
_WIDEST_BEAM = 4096  # By then a walk costs as much as a scan of most sets.
_NEGLIGIBLE_TOLERANCE = 0.01  # As a share of the k-th distance. More admits rows that are not ties.


def new_record(dataset: Dataset, plan: Plan) -> Record:
    notes = list(dataset.notes)
    scale = float(np.median(np.abs(dataset.truth.distances[:, min(plan.ks) - 1])))
    if plan.tie_tolerance is not None and plan.tie_tolerance > _NEGLIGIBLE_TOLERANCE * scale:
        notes.append(
            f"The tolerance for ties, {plan.tie_tolerance:g}, is large beside the neighbours' distances (about "
            f"{scale:.2g}) and flatters every recall; without --tie-tolerance, only true ties count."
        )
    return {
        "name": dataset.name,
        "rows": len(dataset.rows),
        "d": dataset.rows.shape[1],
        "queries": len(dataset.queries),
        "metric": dataset.metric,
        "digest": dataset.digest(),
        "notes": notes,
        "complete": False,
        "rounds": 0,
        "lower_bounds": [],
        "contestants": [
            {"label": entrant.label, **entrant._asdict(), "status": "waiting"} for entrant in plan.entrants
        ],
    }


class Contest:
    """Fills in `record`, calling `checkpoint` whenever a later run could carry on from it and from `indexes`."""

    def __init__(
        self, dataset: Dataset, plan: Plan, record: Record, indexes: Path, checkpoint: Callable[[], None]
    ) -> None:
        self._dataset = dataset
        self._plan = plan
        self._record = record
        self._indexes = indexes
        self._checkpoint = checkpoint
        self._workers: dict[str, Worker] = {}

    def run(self) -> None:
        with tempfile.TemporaryDirectory(prefix="navindex-eval-") as folder:
            np.save(Path(folder, "rows.npy"), self._dataset.rows)
            np.save(Path(folder, "queries.npy"), self._dataset.queries)
            if self._dataset.learn is not None:
                np.save(Path(folder, "learn.npy"), self._dataset.learn)
            try:
                for entry in self._record["contestants"]:
                    with self._recording_failure(entry):
                        self._enter(entry, Path(folder))
                    self._checkpoint()
                while self._record["rounds"] < self._plan.repeats:
                    self._time_round()
                    self._checkpoint()
                self._repeat_builds()
            finally:
                for worker in self._workers.values():
                    worker.close()
        self._bound_degrees()
        self._record["complete"] = True
        self._checkpoint()

    @contextmanager
    def _recording_failure(self, entry: Record) -> Iterator[None]:
        try:
            yield
        except ContestantError as error:
            entry.update(status=error.status, error=str(error))
            say(f"{entry['label']}: {error.status}: {error}")
            if worker := self._workers.pop(entry["label"], None):
                worker.close()

    def _running(self) -> list[Record]:
        return [entry for entry in self._record["contestants"] if entry["status"] == "ok"]

    def _enter(self, entry: Record, data: Path) -> None:
        if entry["status"] not in ("waiting", "built", "ok"):
            return
        self._check_fits(entry)
        worker = self._workers[entry["label"]] = Worker(self._plan.timeout)
        worker.call("start", Entrant(entry["family"], entry["settings"]), self._dataset.metric, data)
        builder = self._builder_for(entry)
        saved = self._indexes / f"{self._record['contestants'].index(builder)}.index"
        if builder["status"] != "waiting" and saved.exists():
            say(f"{entry['label']}: loading the saved index of {builder['label']}")
            if entry["status"] == "waiting":
                entry.update({name: copy.copy(builder[name]) for name in _BUILD_FIGURES}, status="built")
            worker.call("load", saved)
        else:
            say(f"{entry['label']}: building")
            entry["warm_up_seconds"] = worker.call("warm_up", self._plan.build_threads)
            seconds, entry["peak_bytes"] = self._build(worker)
            entry.update(index_bytes=worker.call("save", saved), build_seconds=[seconds], status="built")
            self._checkpoint()
        if entry["status"] == "built":
            say(f"{entry['label']}: built in {entry['build_seconds'][0]:.1f} s; measuring recall")
            entry["points"] = [point for k in self._plan.ks for point in self._find_points(entry, worker, k)]
            self._examine(entry, worker)
            entry["status"] = "ok"
        else:
            for point in entry["points"] if entry["family"] == "navindex" else []:
                worker.call("search", point["k"], point["beam"], 1)  # Its code is loaded on first use.

    def _builder_for(self, entry: Record) -> Record:
        """The first entry with the same build as `entry`, unless that one has failed."""
        build = Entrant(entry["family"], entry["settings"]).build
        return next(
            other
            for other in self._record["contestants"]
            if other is entry
            or (other["status"] == "ok" and Entrant(other["family"], other["settings"]).build == build)
        )

    def _check_fits(self, entry: Record) -> None:
        if entry["family"] == "navindex" and entry["settings"]["method"] != "hybrid":
            try:
                check_feasible(entry["settings"]["method"], len(self._dataset.rows))
            except (ValueError, MemoryError) as error:
                raise ContestantError("too large", str(error)) from error

    def _build(self, worker: Worker) -> tuple[float, int]:
        """Seconds and peak bytes. A build that had to compile is not counted, but done again."""
        for _ in range(2):
            worker.call("get_ready")
            (seconds, compiled), peak = worker.call_watching_memory("build", self._plan.build_threads)
            if not compiled:
                break
        return seconds, peak

    def _repeat_builds(self) -> None:
        for count in range(1, self._plan.build_repeats):
            for entry in self._running():
                if len(entry["build_seconds"]) == count:
                    say(f"{entry['label']}: building again")
                    with self._recording_failure(entry):
                        entry["build_seconds"].append(self._build(self._workers[entry["label"]])[0])
                    self._checkpoint()

    def _find_points(self, entry: Record, worker: Worker, k: int) -> list[Record]:
        family = FAMILIES[entry["family"]]
        plan = self._plan
        points: list[Record] = []

        def measure(beam: int | None) -> float:
            found = worker.call("search", k, beam, plan.build_threads)
            recall = self._dataset.truth.recall(found, plan.tie_tolerance)
            distances = worker.call("distances_computed", k, beam) if plan.wants("distances") else None
            default = beam is None and family.has_beam
            points.append({"k": k, "beam": beam, "default": default, "recall": recall, "distances": distances})
            return recall

        if family.has_beam:
            widest = min(len(self._dataset.rows), max(_WIDEST_BEAM, 4 * k))
            widest = min(widest, entry["settings"].get(family.widest_beam_setting, widest))
            try_beams(measure, k, 1 if family.beam_below_k else k, widest, plan.recalls)
            points.sort(key=lambda point: point["beam"])
        if entry["family"] == "navindex" or not family.has_beam:
            measure(None)
        return points

    def _examine(self, entry: Record, worker: Worker) -> None:
        plan = self._plan
        n = len(self._dataset.rows)
        ours = entry["family"] == "navindex"
        if plan.wants("not-found") and self._dataset.metric != "ip":  # There, a row need not be its own best match.
            points = points_around(entry, plan.ks[0], min(plan.recalls)) or curve(entry, plan.ks[0])
            beam = 1 if ours else points[-1]["beam"]
            step = 1 if beam else max(1, n // _SCANNED_ROWS)
            count = worker.call("count_not_found", beam, plan.build_threads, step)
            entry["not_found"] = {"count": count, "asked": len(range(0, n, step)), "beam": beam}
        if (graph := worker.call("graph")) is not None:
            entry["degrees"] = structure.degree_figures(graph, plan.seed)
            # A graph of rounded rows says nothing of the given ones. Its certificate checks it.
            if plan.wants("violations") and entry["settings"].get("precision", 32) == 32:
                alpha = entry["settings"].get("alpha", 1.0)
                entry["violations"] = structure.violation_figures(self._dataset, graph, alpha, plan.seed)
        if ours and entry["settings"]["certify"] and plan.wants("certificate") and n <= CERTIFICATE_ROWS:
            say(f"{entry['label']}: checking its guarantee on all {n:,} rows")
            entry["certificate"] = worker.call("certificate")

    def _time_round(self) -> None:
        """Time every point once. Points of like recall run back to back, so that a slow spell falls on all alike."""
        plan = self._plan
        round_number = self._record["rounds"]
        say(f"timing, round {round_number + 1} of {plan.repeats}")
        turns = [(point, entry) for entry in self._running() for point in entry["points"]]
        turns.sort(key=lambda turn: (turn[0]["k"], turn[0]["recall"]), reverse=round_number % 2 == 1)
        timings: list[tuple[Record, str, Any]] = []
        for point, entry in turns:
            k = point["k"]
            beam = point["beam"]
            decisive = beam is None or any(point in points_around(entry, k, target) for target in plan.recalls)
            if entry["status"] != "ok" or not (decisive or plan.wants("curve")):
                continue
            with self._recording_failure(entry):
                call = self._workers[entry["label"]].call
                timings += [(point, f"qps_{t}", call("time_batch", k, beam, t)) for t in plan.search_threads]
                if decisive and plan.wants("single"):
                    figures = zip(("qps_single", "p50", "p99"), call("time_singly", k, beam), strict=True)
                    timings += [(point, series, value) for series, value in figures]
        # Only a whole round is recorded: after an interruption every point still has the same repeats.
        for point, series, value in timings:
            point.setdefault(series, []).append(value)
        self._record["rounds"] += 1

    def _bound_degrees(self) -> None:
        alphas = sorted({entry["settings"]["alpha"] for entry in self._running() if entry["family"] == "navindex"})
        if alphas and self._plan.wants("lower-bound"):
            say("bounding the degree from below")
            try:
                bounds = [structure.lower_bound_figures(self._dataset, alpha, self._plan.seed) for alpha in alphas]
                self._record["lower_bounds"] = bounds
            except (ValueError, MemoryError) as error:
                self._record["notes"].append(f"There is no lower bound on the degree: {error}")
