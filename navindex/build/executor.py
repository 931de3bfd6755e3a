"""The seam between what a certification computes and where it runs."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from navindex.build.geometry import Geometry
from navindex.build.panel import Panel
from navindex.build.sweep import Workspace
from navindex.runtime.memory import aligned_copy
from navindex.runtime.threads import thread_map

Result = TypeVar("Result")


class Job:
    """What all tasks of one certification share, with scratch space for each thread that works on it."""

    def __init__(self, geometry: Geometry, near: Any) -> None:
        self.geometry, self.near = geometry, near
        self._local = threading.local()

    def scratch(self, coded: bool) -> tuple[Panel, Workspace]:
        if getattr(self._local, "coded", None) != coded:
            self._local.scratch = Panel.empty(self.geometry, coded), Workspace.empty(len(self.near))
            self._local.coded = coded
        return self._local.scratch

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_job, (self.geometry, self.near)


def _unpickle_job(geometry: Geometry, near: Any) -> Job:
    codes = geometry.codes._replace(values=aligned_copy(geometry.codes.values))
    return Job(geometry._replace(codes=codes), near)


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


class LocalExecutor:
    def __init__(self, threads: int) -> None:
        self.threads = threads

    def map(
        self,
        task: Callable[[Job, Any, Any], Result],
        job: Job,
        shared: Any,
        items: Sequence[Any],
        done: Callable[[Any], object],
    ) -> list[Result]:
        return thread_map(lambda item: task(job, shared, item), items, self.threads, done)
