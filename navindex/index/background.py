"""The thread that builds, updates and proves an index's graph while searches go on. It ends when no work is left."""

import atexit
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from navindex.runtime.threads import check_between_items

_workers: "weakref.WeakSet[Worker]" = weakref.WeakSet()


class _StoppedError(Exception):
    """Ends a step early. Nothing of a step shows until it is complete."""


class Worker:
    """Runs `step` for as long as `is_due`. After an error it waits until a caller has been given that error."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None
        self._pauses = 0
        self._is_stopping = False
        _workers.add(self)

    @property
    def is_working(self) -> bool:
        return self._thread is not None

    def start(self, is_due: Callable[[], bool], step: Callable[[], object]) -> None:
        with self._changed:
            if self._thread is None and self._error is None and not self._pauses and is_due():
                thread = threading.Thread(target=self._run, args=(is_due, step), name="navindex-upkeep", daemon=True)
                self._is_stopping = False
                try:
                    thread.start()
                    self._thread = thread
                except RuntimeError as error:  # The process is ending, or may have no more threads.
                    self._error = error

    def _run(self, is_due: Callable[[], bool], step: Callable[[], object]) -> None:
        check_between_items(self._check)
        error = None
        while True:
            with self._changed:
                self._changed.notify_all()
                # Under the lock, so that a write cannot slip in between this check and the end of the thread.
                if error is not None or self._is_stopping or not is_due():
                    self._error = error
                    self._thread = None
                    return
            try:
                step()
            except _StoppedError:
                pass
            except BaseException as raised:
                raised.add_note("This stopped navindex's background work. The index is whole, and will try again.")
                error = raised

    def _check(self) -> None:
        if self._is_stopping:
            raise _StoppedError

    def raise_error(self) -> None:
        """Raise what the last step raised, once."""
        if self._error is not None:
            with self._changed:
                error = self._error
                self._error = None
            if error is not None:
                raise error

    def wait(self, timeout: float | None, is_enough: Callable[[], bool] = lambda: False) -> bool:
        """Wait until the work ends, or a step leaves `is_enough` true. False if the time ran out."""
        with self._changed:
            return self._changed.wait_for(lambda: not (self._thread or self._pauses) or is_enough(), timeout)

    def stop(self) -> None:
        """Give up the running step, without waiting for that."""
        self._is_stopping = True

    def abandon(self) -> None:
        """For a forked child, which must not wait at its exit for a thread that it lacks."""
        _workers.discard(self)

    def join(self) -> None:
        with self._changed:
            thread = self._thread
            self.stop()
            self._changed.wait_for(lambda: thread is None or self._thread is not thread)

    def close(self) -> None:
        """End the work for good, whatever daemon threads still write."""
        with self._changed:
            self._pauses += 1
        self.join()

    @contextmanager
    def paused(self) -> Iterator[None]:
        with self._changed:
            self._pauses += 1
        try:
            self.join()
            yield
        finally:
            with self._changed:
                self._pauses -= 1
                self._changed.notify_all()


def _give_up_steps() -> None:
    for worker in list(_workers):
        worker.join()


def _end_all_work() -> None:
    for worker in list(_workers):
        worker.close()


# The first runs before Python waits for the threads that help a step; the second after the program's own have ended.
with suppress(AttributeError, RuntimeError):
    threading._register_atexit(_give_up_steps)  # type: ignore[attr-defined]
atexit.register(_end_all_work)
