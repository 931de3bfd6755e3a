"""Which worker holds which shard, and waiting for tasks while workers come and go."""

import asyncio
import bisect
import concurrent.futures
import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import distributed

_POLL_SECONDS = 0.25  # Often enough to notice a lost worker, at no cost to the scheduler.
_MOST_DEATHS = 3  # A shard too large for any worker would otherwise kill them all, for ever.


class Home(NamedTuple):
    worker: str
    slot: Any  # A future, so that Dask frees the shard when the client lets go of it, or dies.


class Attempt(NamedTuple):
    future: Any
    outcome: concurrent.futures.Future


class Placement:
    """Tasks are pinned to their shard's worker, since Dask would move them to an idle one that lacks the shard."""

    def __init__(self, client: Any, timeout: float, new_slot: Callable[[], Any]) -> None:
        self.client = client
        self._timeout = timeout
        self._new_slot = new_slot
        self._homes: dict[int, Home] = {}

    def workers(self, need: str) -> dict[str, int]:
        """The threads of each worker, once there is one."""
        deadline = time.monotonic() + self._timeout
        while not (workers := self.client.nthreads()):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{need}: the cluster has had no worker for {self._timeout:g} s")
            time.sleep(_POLL_SECONDS)
        return workers

    def compute(self, tasks: Sequence[Any]) -> list[Any]:
        """The values of delayed tasks that may run anywhere. Dask itself repeats those of a worker that dies."""
        futures = self.client.compute(list(tasks))
        try:
            outcome = self._outcome(futures)
            while not concurrent.futures.wait([outcome], _POLL_SECONDS).done:
                self.workers("the rows cannot be read")
            return outcome.result()
        finally:
            self._cancel(futures)

    def run(self, task: Callable[..., Any], arguments: Mapping[int, tuple]) -> dict[int, Any]:
        """`task(slot, threads, *arguments[shard])` on each shard's worker: all the results, or an error."""
        results: dict[int, Any] = {}
        running: dict[int, Attempt] = {}
        deaths: Counter[int] = Counter()
        try:
            while waiting := [shard for shard in arguments if shard not in results]:
                workers = self.workers(f"shard {', '.join(map(str, waiting))} cannot be brought back")
                for shard in [shard for shard in running if self._homes[shard].worker not in workers]:
                    self._cancel([running.pop(shard).future])
                    deaths[shard] += 1
                    if deaths[shard] > _MOST_DEATHS:
                        raise RuntimeError(
                            f"shard {shard} cannot be brought back: {deaths[shard]} workers died while they held it. "
                            "They may have too little memory for it."
                        )
                self._spread(waiting, workers, rebalance=not (results or running))
                sharing = Counter(self._homes[shard].worker for shard in waiting)
                for shard in waiting:
                    if shard not in running:
                        worker, slot = self._homes[shard]
                        threads = max(1, workers[worker] // sharing[worker])
                        future = self._submit(worker, task, slot, threads, *arguments[shard])
                        running[shard] = Attempt(future, self._outcome(future))
                self._collect(running, results, deaths)
        finally:
            self._cancel([attempt.future for attempt in running.values()])
        return {shard: results[shard] for shard in arguments}

    def release(self) -> None:
        while self._homes:
            self._homes.popitem()[1].slot.release()

    def _collect(self, running: dict[int, Attempt], results: dict[int, Any], deaths: Counter[int]) -> None:
        outcomes = [attempt.outcome for attempt in running.values()]
        done = concurrent.futures.wait(outcomes, _POLL_SECONDS, concurrent.futures.FIRST_EXCEPTION).done
        for shard in [shard for shard in running if running[shard].outcome in done]:
            future, outcome = running.pop(shard)
            try:
                results[shard] = outcome.result()
            except (distributed.KilledWorker, concurrent.futures.CancelledError) as error:
                # The cluster was restarted, or Dask's own retries are turned off.
                del self._homes[shard]
                deaths[shard] += 1
                if deaths[shard] > _MOST_DEATHS:
                    raise RuntimeError(f"shard {shard} cannot be brought back: {error}") from error
            finally:
                future.release()  # The client keeps a task's error, whose traceback would keep the task and the shard.

    def _spread(self, shards: list[int], workers: dict[str, int], rebalance: bool) -> None:
        """House the shards that have no worker. With `rebalance`, leave no worker two shards ahead of another."""
        self._homes = {shard: home for shard, home in self._homes.items() if home.worker in workers}
        held: dict[str, list[int]] = {worker: [] for worker in sorted(workers)}
        for shard, home in self._homes.items():
            held[home.worker].append(shard)
        homeless = [shard for shard in reversed(shards) if shard not in self._homes]
        while True:
            emptiest = min(held.values(), key=len)
            fullest = max(held.values(), key=len)
            if not homeless and not (rebalance and len(fullest) > len(emptiest) + 1):
                break
            emptiest.append((homeless or fullest).pop())
        for worker, its_shards in held.items():
            for shard in its_shards:
                if shard not in self._homes or self._homes[shard].worker != worker:
                    self._homes[shard] = Home(worker, self._submit(worker, self._new_slot))

    def _submit(self, worker: str, task: Callable[..., Any], *arguments: Any) -> Any:
        key = f"navindex-{task.__name__}-{secrets.token_hex(16)}"
        return self.client.submit(task, *arguments, key=key, workers=[worker])

    def _outcome(self, futures: Any) -> concurrent.futures.Future:
        """Fetch in the background: a result that dies with its worker would block `gather` for good."""

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        return asyncio.run_coroutine_threadsafe(fetch(), self.client.loop.asyncio_loop)

    def _cancel(self, futures: list[Any]) -> None:
        if futures:
            with suppress(Exception):  # The client may be closed, which must not hide the error that brought us here.
                self.client.cancel(futures)


def even_spans(sizes: Sequence[int], count: int) -> list[tuple[int, int]]:
    """For each shard, the (start, stop) of the `count` new rows that it gets, so that the smallest fill up first."""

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
