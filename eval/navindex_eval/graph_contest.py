"""One dataset against every method: build each graph, then measure it alone, with no index around it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from navindex.builders.duplicates import group_equal_rows
from navindex.cli.program import say
from navindex.graph import Graph
from navindex.spaces.embedding import embed
from navindex_eval import structure
from navindex_eval.beams import try_beams
from navindex_eval.contest import WIDEST_BEAM, Contest
from navindex_eval.contestants.base import padded
from navindex_eval.contestants.roster import Entrant
from navindex_eval.datasets.dataset import Dataset
from navindex_eval.graph_search import GraphSearch
from navindex_eval.plan import Plan
from navindex_eval.recall import Truth, exact_neighbors
from navindex_eval.summary import Record, alpha_of, method_of
from navindex_eval.worker import TIMED_OUT, ContestantError, Worker

_BUILDER = "builder"  # One process builds all the graphs in turn, since starting one can take longer than a build.
_REMEMBERED_ROWS = 12_000  # Their distances take 1.2 GB, and serve the checks of all the graphs.


def as_points(dataset: Dataset) -> Dataset:
    """The dataset as the paper has it: distinct points under a true distance. Recall stays under its own metric."""
    notes = list(dataset.notes)
    points = embed(dataset.rows, dataset.metric)
    truth = dataset.truth
    distinct = np.unique(group_equal_rows(points)[0])
    if len(distinct) < max(2, k := truth.neighbors.shape[1]):
        raise ValueError(f"there are {len(distinct):,} distinct rows, too few for a graph and k = {k}")
    if len(distinct) < len(points):
        notes.append(f"Rows that equal an earlier one are left out: {len(points) - len(distinct):,} of them.")
        points = points[distinct]
        rows = dataset.rows[distinct]
        truth = Truth(rows, dataset.queries, dataset.metric, exact_neighbors(rows, dataset.queries, dataset.metric, k))
    if dataset.metric != "l2":
        change = "scaled to unit length" if dataset.metric == "cosine" else "that one more value brings to equal length"
        notes.append(f"Distances are Euclidean, between rows {change}.")
    return replace(dataset, rows=points, queries=padded(dataset.queries, points.shape[1]), truth=truth, notes=notes)


class GraphContest(Contest):
    """For a dataset that has been through `as_points`. Each finished graph's figures are kept at once."""

    def __init__(
        self, dataset: Dataset, plan: Plan, record: Record, indexes: Path, checkpoint: Callable[[], None]
    ) -> None:
        super().__init__(replace(dataset, metric="l2"), plan, record, indexes, checkpoint)
        self._search = GraphSearch(dataset.rows, dataset.queries)
        self._warm_methods: set[str] = set()
        if len(dataset.rows) <= _REMEMBERED_ROWS and plan.targets is None:
            self._space = structure.RememberingSpace.of_rows(dataset.rows)

    def _measure(self, data: Path) -> None:
        for entry in self._record["contestants"]:
            if entry["status"] == "waiting":
                with self._recording_failure(entry):
                    self._check_fits(entry)
                    self._check_smaller_alphas(entry)
                    self._measure_graph(entry, self._build_graph(entry, data))
                self._checkpoint()
            self._bound_degrees()

    def _check_smaller_alphas(self, entry: Record) -> None:
        """A larger α takes more edges and more time, so waiting for the same timeout again would show nothing."""
        for other in self._record["contestants"]:
            is_smaller = method_of(other) == method_of(entry) and (alpha_of(other) or 1) < (alpha_of(entry) or 1)
            if is_smaller and other["status"] == TIMED_OUT:
                raise ContestantError("not tried", f"it timed out at α = {alpha_of(other):g}")

    def _build_graph(self, entry: Record, data: Path) -> Graph:
        say(f"{entry['label']}: building")
        if _BUILDER not in self._workers:
            self._workers[_BUILDER] = Worker(self._plan.timeout)
            self._warm_methods.clear()
        worker = self._workers[_BUILDER]
        try:
            worker.call("start", Entrant(entry["family"], entry["settings"]), "l2", data, True)
            if method_of(entry) not in self._warm_methods:
                worker.call("warm_up", self._plan.build_threads)
                self._warm_methods.add(method_of(entry))
            seconds, entry["peak_bytes"] = self._build(entry, worker)
            entry["build_seconds"] = [seconds]
            return worker.call("graph")
        except ContestantError:
            self._workers.pop(_BUILDER).close()
            raise

    def _measure_graph(self, entry: Record, graph: Graph) -> None:
        plan = self._plan
        n = len(graph)
        alpha = alpha_of(entry)
        entry["degrees"] = structure.degree_figures(graph, self._bounded_rows)
        # A peer promises nothing, so a sample will do for its share of dead ends.
        targets = structure.sample_rows(n, plan.targets or (n if alpha else structure.SAMPLED_TARGETS), plan.seed)
        entry["violations"] = structure.violation_figures(self._space, graph, alpha or 1.0, targets)
        found, distances = self._search.search(graph, 1, 1)
        entry["greedy"] = {
            "recall": self._dataset.truth.recall(found),
            "distances": distances,
            "worst_ratio": self._search.worst_ratio(found[:, 0]),
            "worst_ratio_any_start": self._search.worst_ratio(self._search.worst_dead_ends(graph)),
        }
        points: list[Record] = []
        for k in plan.ks:
            try_beams(partial(self._try_beam, graph, points, k), k, k, min(n, max(WIDEST_BEAM, 4 * k)), plan.recalls)
        entry.update(points=sorted(points, key=lambda point: (point["k"], point["beam"])), status="ok")
        say(
            f"{entry['label']}: built in {entry['build_seconds'][0]:.1f} s; mean degree "
            f"{entry['degrees']['mean']:.2f}; {entry['violations']['count']:,} violations"
        )

    def _try_beam(self, graph: Graph, points: list[Record], k: int, beam: int) -> float:
        found, distances = self._search.search(graph, k, beam)
        recall = self._dataset.truth.recall(found)
        points.append({"k": k, "beam": beam, "default": False, "recall": recall, "distances": distances})
        return recall
