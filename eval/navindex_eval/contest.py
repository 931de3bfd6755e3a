"""One dataset against every contestant. `IndexContest` builds each, finds its beams, then times them all in turn."""

import copy
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from navindex.cli.program import say
from navindex.methods import check_feasible
from navindex.spaces.embedding import embed
from navindex.spaces.space import Space
from navindex_eval import machine, structure
from navindex_eval.beams import try_beams
from navindex_eval.contestants.base import Effort
from navindex_eval.contestants.roster import FAMILIES, Entrant
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.plan import Plan
from navindex_eval.summary import Record, alpha_of, curve, effort_of, finished, method_of, ways_to_reach, wide_beam
from navindex_eval.worker import ContestantError, Worker

CERTIFICATE_ROWS = 50_000  # Checking all pairs is quadratic, and beyond this would outlast the rest of the run.
_SCANNED_ROWS = 1000  # An exact index is too slow to search for every stored row, so it gets a sample.
_BUILD_FIGURES = ("warm_up_seconds", "peak_bytes", "index_bytes", "build_seconds")
WIDEST_BEAM = 4096  # By then a walk costs as much as a scan of most sets.
_ASKED_RECALLS = (0.8, 0.9, 0.95, 0.98, 0.995, 0.999)  # For navindex's `recall=`, with the targets and its default.
_BUSY_SHARE = 0.1  # Of all cores, taken by other programs. An idle desktop stays well below it.
_SHORTEST_WATCH = 0.5  # Seconds. The system counts processor time in steps of 10 ms.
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
        "busy": [],
        "contestants": new_entries(plan),
    }


def new_entries(plan: Plan) -> list[Record]:
    entries = [{"label": entrant.label, **entrant._asdict(), "status": "waiting"} for entrant in plan.entrants]
    for entry in filter(alpha_of, entries) if plan.graphs_only else []:
        entry["label"] = f"{method_of(entry)} at α = {alpha_of(entry):.12g}"
    return entries


class Contest(ABC):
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
        self._bounded_rows = structure.sample_rows(len(dataset.rows), plan.bound_rows, plan.seed)

    def run(self) -> None:
        with tempfile.TemporaryDirectory(prefix="navindex-eval-") as folder:
            np.save(Path(folder, "rows.npy"), self._dataset.rows)
            np.save(Path(folder, "queries.npy"), self._dataset.queries)
            if self._dataset.learn is not None:
                np.save(Path(folder, "learn.npy"), self._dataset.learn)
            try:
                self._measure(Path(folder))
            finally:
                for worker in self._workers.values():
                    worker.close()
        self._bound_degrees()
        self._record["complete"] = True
        self._checkpoint()

    @abstractmethod
    def _measure(self, data: Path) -> None:
        """Measure every contestant. `data` is a folder with the vectors, for their processes to read."""

    @contextmanager
    def _recording_failure(self, entry: Record) -> Iterator[None]:
        try:
            yield
        except ContestantError as error:
            entry.update(status=error.status, error=str(error))
            say(f"{entry['label']}: {error.status}: {error}")
            if worker := self._workers.pop(entry["label"], None):
                worker.close()

    @contextmanager
    def _watching_load(self, work: str) -> Iterator[None]:
        """Record it if other programs kept the machine busy while `work` was timed."""
        before = machine.seconds_used_by_others()
        yield
        seconds, used = np.subtract(machine.seconds_used_by_others(), before)
        if seconds > _SHORTEST_WATCH and used > _BUSY_SHARE * seconds:
            self._record["busy"].append({"during": work, "share": min(1.0, float(used / seconds))})

    @cached_property
    def _space(self) -> Space:
        """Shared by all the checks and bounds, since it holds a float64 copy of the rows."""
        return Space.of_rows(embed(self._dataset.rows, self._dataset.metric))

    def _check_fits(self, entry: Record) -> None:
        if entry["family"] == "navindex" and entry["settings"]["method"] != "hybrid":
            try:
                check_feasible(entry["settings"]["method"], len(self._dataset.rows))
            except (ValueError, MemoryError) as error:
                raise ContestantError("too large", str(error)) from error

    def _build(self, entry: Record, worker: Worker) -> tuple[float, int]:
        """Seconds and peak bytes. A build that had to compile is not counted, but done again."""
        with self._watching_load(f"the build of {entry['label']}"):
            for _ in range(2):
                worker.call("get_ready")
                (seconds, compiled), peak = worker.call_watching_memory("build", self._plan.build_threads)
                if not compiled:
                    break
        return seconds, peak

    def _bound_degrees(self) -> None:
        """At each α that a graph has been finished at, and that has no bound yet."""
        bounds = self._record["lower_bounds"]
        alphas = set(filter(None, map(alpha_of, finished(self._record)))) - {bound["alpha"] for bound in bounds}
        for alpha in sorted(alphas) if self._plan.wants("lower-bound") else []:
            say(f"bounding the degree from below, at α = {alpha:g}")
            try:
                bounds.append(structure.lower_bound_figures(self._space, alpha, self._bounded_rows))
            except (ValueError, MemoryError) as error:
                if (note := f"There is no lower bound on the degree: {error}") not in self._record["notes"]:
                    self._record["notes"].append(note)
            self._checkpoint()


class IndexContest(Contest):
    """Every index has a process of its own, and they all stay in memory, so that their timings can take turns."""

    def _measure(self, data: Path) -> None:
        for entry in self._record["contestants"]:
            with self._recording_failure(entry):
                self._enter(entry, data)
            self._checkpoint()
        while self._record["rounds"] < self._plan.repeats:
            with self._watching_load(f"timing round {self._record['rounds'] + 1}"):
                self._time_round()
            self._checkpoint()
        self._repeat_builds()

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
            seconds, entry["peak_bytes"] = self._build(entry, worker)
            entry.update(index_bytes=worker.call("save", saved), build_seconds=[seconds], status="built")
            self._checkpoint()
        if entry["status"] == "built":
            say(f"{entry['label']}: built in {entry['build_seconds'][0]:.1f} s; measuring recall")
            entry["points"] = [point for k in self._plan.ks for point in self._find_points(entry, worker, k)]
            entry["wide_beam_recalls"] = [self._recall_at_wide_beam(entry, worker, k) for k in self._plan.ks]
            self._examine(entry, worker)
            entry["status"] = "ok"
        else:
            for point in entry["points"] if entry["family"] == "navindex" else []:
                worker.call("search", point["k"], effort_of(point), 1)  # Its first use loads code and calibrates.

    def _builder_for(self, entry: Record) -> Record:
        """The first entry with the same build as `entry`, unless that one has failed."""
        build = Entrant(entry["family"], entry["settings"]).build
        return next(
            other
            for other in self._record["contestants"]
            if other is entry
            or (other["status"] == "ok" and Entrant(other["family"], other["settings"]).build == build)
        )

    def _repeat_builds(self) -> None:
        for count in range(1, self._plan.build_repeats):
            for entry in finished(self._record):
                if len(entry["build_seconds"]) == count:
                    say(f"{entry['label']}: building again")
                    with self._recording_failure(entry):
                        entry["build_seconds"].append(self._build(entry, self._workers[entry["label"]])[0])
                    self._checkpoint()

    def _find_points(self, entry: Record, worker: Worker, k: int) -> list[Record]:
        family = FAMILIES[entry["family"]]
        plan = self._plan
        points: list[Record] = []

        def measure(effort: Effort) -> float:
            is_asked = isinstance(effort, float)
            default = effort is None and family.has_beam
            counts = plan.wants("distances") and not is_asked
            point: Record = {
                "k": k,
                "beam": None if is_asked else effort,
                "asked": effort if is_asked else worker.call("default_recall") if default else None,
                "default": default,
                "recall": self._recall(worker, k, effort),
                "distances": worker.call("distances_computed", k, effort) if counts else None,
            }
            points.append(point)
            return point["recall"]

        if entry["pin"] is not None or not family.has_beam:
            measure(entry["pin"])
            return points
        widest = self._usable_beam(entry, max(WIDEST_BEAM, 4 * k))
        try_beams(measure, k, 1 if family.beam_below_k else k, widest, plan.recalls)
        if entry["family"] == "navindex":
            measure(None)
            for recall in sorted({*_ASKED_RECALLS, *plan.recalls} - {points[-1]["asked"]}):
                measure(float(recall))
        return sorted(points, key=lambda point: (point["asked"] or 0, point["beam"]))

    def _recall(self, worker: Worker, k: int, effort: Effort) -> float:
        found = worker.call("search", k, effort, self._plan.build_threads)
        return self._dataset.truth.recall(found, self._plan.tie_tolerance)

    def _usable_beam(self, entry: Record, beam: int) -> int:
        limit = entry["settings"].get(FAMILIES[entry["family"]].widest_beam_setting, beam)
        return min(beam, limit, len(self._dataset.rows))

    def _recall_at_wide_beam(self, entry: Record, worker: Worker, k: int) -> float:
        """What the index can reach, at an effort that does not depend on where its curve ended."""
        has_beam = FAMILIES[entry["family"]].has_beam
        return self._recall(worker, k, self._usable_beam(entry, wide_beam(k)) if has_beam else None)

    def _examine(self, entry: Record, worker: Worker) -> None:
        plan = self._plan
        n = len(self._dataset.rows)
        ours = entry["family"] == "navindex"
        if plan.wants("not-found") and self._dataset.metric != "ip":  # There, a row need not be its own best match.
            ways = ways_to_reach(entry, plan.ks[0], min(plan.recalls)) or [curve(entry, plan.ks[0])]
            beam = 1 if ours else ways[0][-1]["beam"]
            step = 1 if beam else max(1, n // _SCANNED_ROWS)
            count = worker.call("count_not_found", beam, plan.build_threads, step)
            entry["not_found"] = {"count": count, "asked": len(range(0, n, step)), "beam": beam}
        if (graph := worker.call("graph")) is not None:
            entry["degrees"] = structure.degree_figures(graph, self._bounded_rows)
            # A graph of rounded rows says nothing of the given ones. Its certificate checks it.
            if plan.wants("violations") and entry["settings"].get("precision", 32) == 32:
                targets = structure.sample_rows(n, structure.SAMPLED_TARGETS, plan.seed)
                entry["violations"] = structure.violation_figures(self._space, graph, alpha_of(entry) or 1.0, targets)
        if ours and entry["settings"]["certify"] and plan.wants("certificate") and n <= CERTIFICATE_ROWS:
            say(f"{entry['label']}: checking its guarantee on all {n:,} rows")
            entry["certificate"] = worker.call("certificate")

    def _time_round(self) -> None:
        """Time every point once. Points of like recall run back to back, so that a slow spell falls on all alike."""
        plan = self._plan
        round_number = self._record["rounds"]
        say(f"timing, round {round_number + 1} of {plan.repeats}")
        turns = [(point, entry) for entry in finished(self._record) for point in entry["points"]]
        turns.sort(key=lambda turn: (turn[0]["k"], turn[0]["recall"]), reverse=round_number % 2 == 1)
        timings: list[tuple[Record, str, Any]] = []
        for point, entry in turns:
            k = point["k"]
            effort = effort_of(point)
            is_at_target = any(point in way for target in plan.recalls for way in ways_to_reach(entry, k, target))
            decisive = is_at_target or effort is None or entry["pin"] is not None
            if entry["status"] != "ok" or not (decisive or plan.wants("curve")):
                continue
            with self._recording_failure(entry):
                call = self._workers[entry["label"]].call
                timings += [(point, f"qps_{t}", call("time_batch", k, effort, t)) for t in plan.search_threads]
                if decisive and plan.wants("single"):
                    figures = zip(("qps_single", "p50", "p99"), call("time_singly", k, effort), strict=True)
                    timings += [(point, series, value) for series, value in figures]
        # Only a whole round is recorded: after an interruption every point still has the same repeats.
        for point, series, value in timings:
            point.setdefault(series, []).append(value)
        self._record["rounds"] += 1
