"""Runs a build's tasks on Dask workers. Dask places them, and runs again those of a worker that dies."""

import math
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from functools import cached_property
from typing import Any, NamedTuple

import distributed
from distributed.comm import CommClosedError

from navindex.builders.certify.job import Job
from navindex.builders.tasks.checkpoint import code_version
from navindex.builders.tasks.executor import StreamingExecutor, Task
from navindex.runtime.threads import thread_map
from navindex_adapters.dask.broadcast import Broadcast, Payload, local_copy

_BATCH_SECONDS = 0.25  # Dask spends some milliseconds on each of its tasks, so short tasks are batched.
_BATCHES_PER_THREAD = 2  # One runs while the next is being sent.
_PARALLEL_SENDS = 4  # Workers that are sent the job at once: enough to fill a link, with few copies in memory.
_MAX_FAILED_SENDS = 10  # In a row. More than this means that receiving the job is what kills the workers.
_WORKER_GONE = (OSError, KeyError)  # The scheduler raises KeyError for an address that it has dropped.


class _Finished(NamedTuple):
    results: Payload
    seconds: float


class _MissingBroadcasts(NamedTuple):
    """The answer of a worker that lacks these broadcasts, because it joined late or lost its copies."""

    worker: str
    names: list[str]


def _run_batch(task: Task, names: list[str], items: Payload) -> _Finished | _MissingBroadcasts:
    copies = {name: local_copy(name) for name in names}
    if missing := [name for name, copy in copies.items() if copy is None]:
        return _MissingBroadcasts(distributed.get_worker().address, missing)
    job, shared = (copy.contents for copy in copies.values() if copy is not None)
    started = time.perf_counter()
    results = [task(job, shared, item) for item in items.contents]
    return _Finished(Payload(results), time.perf_counter() - started)


class DaskExecutor(StreamingExecutor):
    """`connect` gives the client, and is called only if there is a task to run. `close` frees the workers' memory."""

    def __init__(self, connect: Callable[[], distributed.Client]) -> None:
        self._connect = connect
        self._job: Broadcast | None = None

    @cached_property
    def _client(self) -> distributed.Client:
        return self._connect()

    def close(self) -> None:
        if self._job is not None:
            self._job.close()
            self._job = None

    def run(
        self, task: Task, job: Job, shared: Any, items: Sequence[Any], deliver: Callable[[int, Any], object]
    ) -> None:
        if not len(items):
            return
        if self._job is None or self._job.value is not job:
            self.close()
            self._job = Broadcast(self._client, job)
        try:
            with (
                closing(Broadcast(self._client, shared)) as broadcast,
                closing(_Round(self._client, task, [self._job, broadcast])) as tasks,
            ):
                tasks.run(items, deliver)
        except distributed.KilledWorker as error:
            raise ChildProcessError(
                "one task was on several workers as they died; their logs say why, and often it is lack of memory"
            ) from error
        except Exception as error:
            # Which error a lost scheduler causes depends on the call that it interrupts.
            if isinstance(error, CancelledError | CommClosedError) or self._client.status != "running":
                raise ConnectionError(f"the build lost its scheduler, or was cancelled there: {error}") from error
            raise


class _Round:
    """The tasks of one call. Submitting a few at a time bounds what Dask holds, and what a killed client loses."""

    def __init__(self, client: distributed.Client, task: Task, broadcasts: list[Broadcast]) -> None:
        self._client = client
        self._task = task
        self._broadcasts = broadcasts
        self._threads = client.nthreads()
        self._running: dict[distributed.Future, tuple[list[int], float]] = {}
        self._failed_sends = 0

    def close(self) -> None:
        for future in self._running:
            future.release()

    def run(self, items: Sequence[Any], deliver: Callable[[int, Any], object]) -> None:
        if not self._threads:
            warnings.warn("the Dask cluster has no workers; the build waits for one", RuntimeWarning, stacklevel=1)
        thread_map(self._send_at_start, self._threads, _PARALLEL_SENDS)
        waiting = deque(range(len(items)))
        ended = distributed.as_completed(loop=self._client.loop)
        batch_size = 1
        while waiting or self._running:
            window = _BATCHES_PER_THREAD * max(sum(self._threads.values()), 1)
            while waiting and len(self._running) < window:
                # Batches shrink towards the end of a round, so that the workers finish together.
                size = max(1, min(batch_size, len(waiting) // window))
                ended.add(self._submit(items, [waiting.popleft() for _ in range(size)]))
            answer = (future := next(ended)).result()
            batch, submitted_at = self._running.pop(future)
            future.release()
            if isinstance(answer, _MissingBroadcasts):
                self._send_missing(answer, submitted_at)
                waiting.extendleft(batch)
                continue
            batch_size = int(_BATCH_SECONDS * len(batch) / max(answer.seconds, 1e-6))
            self._failed_sends = 0
            for position, result in zip(batch, answer.results.contents, strict=True):
                deliver(position, result)

    def _submit(self, items: Sequence[Any], batch: list[int]) -> distributed.Future:
        names = [broadcast.name for broadcast in self._broadcasts]
        payload = Payload([items[position] for position in batch])
        future = self._client.submit(_run_batch, self._task, names, payload, key=f"navindex-{uuid.uuid4().hex}")
        self._running[future] = batch, time.perf_counter()
        return future

    def _send_at_start(self, worker: str) -> None:
        with suppress(*_WORKER_GONE):  # If it is still there, it will ask.
            self._send(worker, [broadcast for broadcast in self._broadcasts if worker not in broadcast.sent_at])

    def _send_missing(self, answer: _MissingBroadcasts, submitted_at: float) -> None:
        worker = answer.worker
        self._threads = self._client.nthreads()
        if worker not in self._threads:
            return
        missing = [broadcast for broadcast in self._broadcasts if broadcast.name in answer.names]
        try:
            # A batch that was submitted before the last send cannot tell what the worker has now.
            self._send(worker, [each for each in missing if each.sent_at.get(worker, -math.inf) < submitted_at])
        except _WORKER_GONE as error:
            self._failed_sends += 1
            if self._failed_sends > _MAX_FAILED_SENDS:
                raise ConnectionError(
                    f"workers keep failing to take the vectors, which each must hold whole; last {worker}: {error!r}"
                ) from error

    def _send(self, worker: str, broadcasts: list[Broadcast]) -> None:
        if not any(worker in broadcast.sent_at for broadcast in self._broadcasts):
            _check_version(self._client, worker)
        for broadcast in broadcasts:
            broadcast.send(worker)


def _check_version(client: distributed.Client, worker: str) -> None:
    """Kernels do not check their input, so another version could crash on ours, or certify a wrong graph."""
    try:
        version = client.run(code_version, workers=[worker])[worker]
    except ImportError as error:
        raise ImportError(f"the worker {worker} needs navindex {code_version()} installed: {error}") from error
    if version != code_version():
        raise ValueError(f"the worker {worker} has navindex {version}, and this process has {code_version()}")
