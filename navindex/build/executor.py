"""The seam between what a certification computes and where it runs."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from navindex.build.geometry import Geometry
from navindex.build.nests import laid_out
from navindex.build.panel import PRECISIONS, Panel
from navindex.build.sweep import Workspace
from navindex.codes.words import WordCodes, word_codes
from navindex.runtime.threads import thread_map

Result = TypeVar("Result")


class Job:
    """What all tasks of one certification share, with scratch space for each thread that works on it."""

    def __init__(self, geometry: Geometry, near: np.ndarray) -> None:
        self.geometry, self.near = geometry, near
        self._local, self._encoding = threading.local(), threading.Lock()

    @property
    def words(self) -> WordCodes:
        """Made on first use: a build without a proof needs none, and a worker makes its own."""
        with self._encoding:
            if not hasattr(self, "_words"):
                self._words = word_codes(self.geometry.points, self.geometry.codes)
        return self._words

    def panel(self, precision: int, rows: int | None = None) -> Panel:
        """This thread's panel with a row for each node, or with `rows`."""
        panels = self._local.__dict__.setdefault("panels", {})
        if rows not in panels or panels[rows].bounds.dtype != PRECISIONS[precision]:
            panels[rows] = Panel.empty(self.geometry, precision, rows or len(self.near))
        return panels[rows]

    def workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace.empty(len(self.near))
        return self._local.workspace

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(laid_out(state), _local=threading.local(), _encoding=threading.Lock())


Task = Callable[[Job, Any, Any], Any]


class Executor(Protocol):
    """Runs tasks. A task is a module-level function whose result depends on its arguments alone."""

    def map(
        self,
        task: Callable[[Job, Any, Any], Result],
        job: Job,
        shared: Any,
        items: Sequence[Any],
        done: Callable[[Any], object],
    ) -> list[Result]:
        """`[task(job, shared, item) for item in items]`, calling `done(item)` as each ends. `job` outlives the call."""


class StreamingExecutor(ABC):
    """An executor that hands over each result as it comes, which is what a checkpoint needs."""

    @abstractmethod
    def run(
        self, task: Task, job: Job, shared: Any, items: Sequence[Any], deliver: Callable[[int, Any], object]
    ) -> None:
        """Call `deliver(position, result)` once for each item, in any order and from any thread."""

    def map(
        self,
        task: Callable[[Job, Any, Any], Result],
        job: Job,
        shared: Any,
        items: Sequence[Any],
        done: Callable[[Any], object],
    ) -> list[Result]:
        results: list[Any] = [None] * len(items)
        reporting = threading.Lock()

        def deliver(position: int, result: Result) -> None:
            results[position] = result
            with reporting:
                done(items[position])

        self.run(task, job, shared, items, deliver)
        return results


class LocalExecutor(StreamingExecutor):
    def __init__(self, threads: int) -> None:
        self.threads = threads

    def run(
        self, task: Task, job: Job, shared: Any, items: Sequence[Any], deliver: Callable[[int, Any], object]
    ) -> None:
        thread_map(lambda place: deliver(place, task(job, shared, items[place])), range(len(items)), self.threads)
