"""Executors run the tasks of a certification, so that the build need not know where they run."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from navindex.builders.certify.job import Job
from navindex.runtime.threads import thread_map

Result = TypeVar("Result")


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
        """Return `[task(job, shared, item) for item in items]`, and call `done(item)` as each task ends.

        Many calls have the same `job`, so a cluster may keep it on its workers. `shared` lasts for one call.
        """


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
    """Runs tasks on this process's threads."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def run(
        self, task: Task, job: Job, shared: Any, items: Sequence[Any], deliver: Callable[[int, Any], object]
    ) -> None:
        thread_map(
            lambda position: deliver(position, task(job, shared, items[position])), range(len(items)), self.threads
        )
