"""Values that every task of a build or a round needs, sent to each worker once.

A scattered value that tasks depend on would not do. Between rounds no task waits for it, so Dask's memory manager
drops all copies but one, and if that one's worker dies the tasks fail. So each worker gets a copy under a key of its
own, and tasks look it up. Dask still owns the copies, and frees them even if the client is killed.
"""

import time
import uuid
from typing import Any

import distributed

from navindex.builders.tasks.payloads import laid_out


class Parcel:
    """Carries a nest past Dask, which would look inside it, and lays its arrays out for kernels on arrival."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.contents = laid_out(state["contents"])


class Supply:
    """The client's side: a value, and the workers that it has been sent to."""

    def __init__(self, client: distributed.Client, value: Any) -> None:
        self.value = value
        self.name = f"navindex-supply-{uuid.uuid4().hex}"
        self.sent_at: dict[str, float] = {}
        self._client = client
        self._copies: list[distributed.Future] = []

    def send(self, worker: str) -> None:
        # The timeout is not for the transfer: it is how long the scheduler waits for a worker that is paused.
        copies = self._client.scatter({_key(self.name, worker): Parcel(self.value)}, workers=[worker], timeout=1)
        self._copies += copies.values()
        self.sent_at[worker] = time.perf_counter()

    def close(self) -> None:
        while self._copies:
            self._copies.pop().release()


def local_copy(name: str) -> Any:
    """The worker's side: the parcel of the supply with this name, or None."""
    worker = distributed.get_worker()
    return worker.data.get(_key(name, worker.address))


def _key(name: str, worker: str) -> str:
    return f"{name}-{worker}"
