"""Sends each worker one copy of a value that every task of a build or a round needs.

Dask's own `scatter(broadcast=True)` is not enough. Between rounds no task depends on the value, so Dask's memory
manager drops all copies but one, and if that one's worker dies the tasks fail. Here each worker's copy has its own key,
which tasks look up. Dask still owns the copies, and frees them even if the client is killed.
"""

import time
import uuid
from typing import Any

import distributed

from navindex.builders.tasks.payloads import copy_for_kernels


class Payload:
    """Hides nested values from Dask, which would search them for tasks. Unpickling aligns their arrays for kernels."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.contents = copy_for_kernels(state["contents"])


class Broadcast:
    """A value on the client, and when each worker was sent its copy."""

    def __init__(self, client: distributed.Client, value: Any) -> None:
        self.value = value
        self.name = f"navindex-broadcast-{uuid.uuid4().hex}"
        self.sent_at: dict[str, float] = {}
        self._client = client
        self._copies: list[distributed.Future] = []

    def send(self, worker: str) -> None:
        # The timeout is not for the transfer: it is how long the scheduler waits for a worker that is paused.
        copies = self._client.scatter({_key(self.name, worker): Payload(self.value)}, workers=[worker], timeout=1)
        self._copies += copies.values()
        self.sent_at[worker] = time.perf_counter()

    def close(self) -> None:
        while self._copies:
            self._copies.pop().release()


def local_copy(name: str) -> Any:
    """On a worker, return its copy of the broadcast with this name, or None if it has none."""
    worker = distributed.get_worker()
    return worker.data.get(_key(name, worker.address))


def _key(name: str, worker: str) -> str:
    return f"{name}-{worker}"
