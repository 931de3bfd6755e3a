"""Assigns shards to workers, and runs tasks on them while workers join and die."""

import asyncio
import bisect
import concurrent.futures
import secrets
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import distributed

from navindex_adapters.dask.worker_warnings import call_recording_warnings

_POLL_SECONDS = 0.25  # Often enough to notice a lost worker, at no cost to the scheduler.
_MAX_WORKER_DEATHS = 3  # A shard too large for any worker would otherwise kill them all, for ever.


class Location(NamedTuple):
    worker: str
    slot: Any  # A future, so that Dask frees the shard when the client releases it or dies.


class Attempt(NamedTuple):
    future: Any
    outcome: concurrent.futures.Future


class Placement:
    """Tasks are pinned to their shard's worker, since Dask would move them to an idle one that lacks the shard."""

    def __init__(self, client: Any, timeout: float, new_slot: Callable[[], Any]) -> None:
        self.client = client
        self._timeout = timeout
        self._new_slot = new_slot
        self._locations: dict[int, Location] = {}

    def wait_for_workers(self, consequence: str) -> dict[str, int]:
        """Return each worker's number of threads, as soon as there is a worker. A timeout names the `consequence`."""
        if self.client.status in ("closing", "closed"):
            raise ConnectionError(f"{consequence}: the Dask client is {self.client.status}")
        deadline = time.monotonic() + self._timeout
        while not (workers := self.client.nthreads()):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{consequence}: the cluster has had no worker for {self._timeout:g} s")
            time.sleep(_POLL_SECONDS)
        return workers

    def compute(self, tasks: Sequence[Any]) -> list[Any]:
        """Compute delayed tasks that may run on any worker. Dask itself repeats those of a worker that dies."""
        futures = self.client.compute(list(tasks))
        try:
            outcome = self._fetch(futures)
            while not concurrent.futures.wait([outcome], _POLL_SECONDS).done:
                self.wait_for_workers("the rows cannot be read")
            return outcome.result()
        finally:
            self._cancel(futures)

    def run(self, task: Callable[..., Any], arguments: Mapping[int, tuple]) -> dict[int, Any]:
        """Run `task(slot, threads, *arguments[shard])` on each shard's worker. Return all the results, or raise.

        The tasks' warnings are given here.
        """
        results: dict[int, Any] = {}
        running: dict[int, Attempt] = {}
        deaths: Counter[int] = Counter()
        try:
            while waiting := [shard for shard in arguments if shard not in results]:
                workers = self.wait_for_workers(f"shard {', '.join(map(str, waiting))} cannot be brought back")
                for shard in [shard for shard in running if self._locations[shard].worker not in workers]:
                    self._cancel([running.pop(shard).future])
                    deaths[shard] += 1
                    if deaths[shard] > _MAX_WORKER_DEATHS:
                        raise RuntimeError(
                            f"shard {shard} cannot be brought back: {deaths[shard]} workers died while they held it. "
                            "They may have too little memory for it."
                        )
                self._place(waiting, workers, rebalance=not (results or running))
                sharing = Counter(self._locations[shard].worker for shard in waiting)
                for shard in waiting:
                    if shard not in running:
                        worker, slot = self._locations[shard]
                        threads = max(1, workers[worker] // sharing[worker])
                        future = self._submit(
                            worker, task.__name__, call_recording_warnings, task, slot, threads, *arguments[shard]
                        )
                        running[shard] = Attempt(future, self._fetch(future))
                self._collect(running, results, deaths)
        finally:
            self._cancel([attempt.future for attempt in running.values()])
        for warning in {str(each): each for _, recorded in results.values() for each in recorded}.values():
            warnings.warn(warning, stacklevel=1)
        return {shard: results[shard][0] for shard in arguments}

    def placed_shards(self) -> list[int]:
        """Return the shards whose worker is alive."""
        workers = self.client.nthreads()
        return [shard for shard, location in self._locations.items() if location.worker in workers]

    def close(self) -> None:
        while self._locations:
            self._locations.popitem()[1].slot.release()

    def _collect(self, running: dict[int, Attempt], results: dict[int, Any], deaths: Counter[int]) -> None:
        outcomes = [attempt.outcome for attempt in running.values()]
        done = concurrent.futures.wait(outcomes, _POLL_SECONDS, concurrent.futures.FIRST_EXCEPTION).done
        for shard in [shard for shard in running if running[shard].outcome in done]:
            future, outcome = running.pop(shard)
            try:
                results[shard] = outcome.result()
            except (distributed.KilledWorker, concurrent.futures.CancelledError) as error:
                # The cluster was restarted, or Dask's own retries are turned off.
                del self._locations[shard]
                deaths[shard] += 1
                if deaths[shard] > _MAX_WORKER_DEATHS:
                    raise RuntimeError(f"shard {shard} cannot be brought back: {error}") from error
            finally:
                future.release()  # Or the traceback of a failed task would keep it, and the shard, in memory.

    def _place(self, shards: list[int], workers: dict[str, int], rebalance: bool) -> None:
        """Give each of `shards` a worker. With `rebalance`, the workers' numbers of shards then differ by at most 1."""
        self._locations = {shard: location for shard, location in self._locations.items() if location.worker in workers}
        held: dict[str, list[int]] = {worker: [] for worker in sorted(workers)}
        for shard, location in self._locations.items():
            held[location.worker].append(shard)
        unplaced = [shard for shard in reversed(shards) if shard not in self._locations]
        while True:
            emptiest = min(held.values(), key=len)
            fullest = max(held.values(), key=len)
            if not unplaced and not (rebalance and len(fullest) > len(emptiest) + 1):
                break
            emptiest.append((unplaced or fullest).pop())
        for worker, its_shards in held.items():
            for shard in its_shards:
                if shard not in self._locations or self._locations[shard].worker != worker:
                    self._locations[shard] = Location(worker, self._submit(worker, "Slot", self._new_slot))

    def _submit(self, worker: str, name: str, task: Callable[..., Any], *arguments: Any) -> Any:
        key = f"navindex-{name}-{secrets.token_hex(16)}"
        return self.client.submit(task, *arguments, key=key, workers=[worker])

    def _fetch(self, futures: Any) -> concurrent.futures.Future:
        """Fetch in the background: a result that dies with its worker would block `gather` for good."""

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        return asyncio.run_coroutine_threadsafe(fetch(), self.client.loop.asyncio_loop)

    def _cancel(self, futures: list[Any]) -> None:
        if futures:
            with suppress(Exception):  # The client may be closed, which must not hide the error that brought us here.
                self.client.cancel(futures)


def even_spans(sizes: Sequence[int], count: int) -> list[tuple[int, int]]:
    """Divide `count` new rows so that the smallest shards fill up first. Return each shard's (start, stop)."""

    def needed(level: int) -> int:
        return sum(max(level - size, 0) for size in sizes)

    level = bisect.bisect_right(range(min(sizes) + count + 1), count, key=needed) - 1
    spans = []
    start = 0
    spare = count - needed(level)
    for size in sizes:
        extra = size <= level and spare > 0
        spans.append((start, start := start + max(level - size, 0) + extra))
        spare -= extra
    return spans
