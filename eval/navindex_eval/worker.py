"""A process for each index: a crash takes no other with it, and its memory can be measured."""

import multiprocessing
import os
import signal
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from tqdm import tqdm

from navindex.errors import import_extra
from navindex_eval.bench import Bench

TIMED_OUT = "timed out"
_POLL_SECONDS = 0.01  # Between samples of memory: short beside a build, and too rare to slow it.
_TIMEOUT_POLL_SECONDS = 1.0  # --timeout is in whole seconds.
_EXIT_SECONDS = 5  # For a process whose pipe has closed to give its exit status.


class ContestantError(Exception):
    """An index cannot go on. `status` says why in a word or two, such as "not installed" or "failed"."""

    def __init__(self, status: str, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class Worker:
    """Calls the methods of a `Bench` in another process. The call "start" makes one."""

    def __init__(self, timeout: float | None = None) -> None:
        self._psutil = import_extra("psutil", "eval")
        self._timeout = timeout
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(other_end,), daemon=True)
        self._process.start()
        other_end.close()

    def call(self, method: str, *args: Any) -> Any:
        return self._exchange(method, args, None)

    def call_watching_memory(self, method: str, *args: Any) -> tuple[Any, int]:
        """Also the most that the resident memory rose by."""
        samples: list[int] = []
        answer = self._exchange(method, args, samples)
        return answer, max(samples) - samples[0]

    def _exchange(self, method: str, args: tuple, samples: list[int] | None) -> Any:
        start = time.monotonic()
        try:
            self._sample(samples)
            self._pipe.send((method, args))
            while not self._pipe.poll(_TIMEOUT_POLL_SECONDS if samples is None else _POLL_SECONDS):
                self._sample(samples)
                if self._timeout is not None and time.monotonic() - start > self._timeout:
                    raise ContestantError(TIMED_OUT, f"{method} took more than {self._timeout:g} s")
            status, answer = self._pipe.recv()
            self._sample(samples)
        except (EOFError, OSError, self._psutil.Error):
            self._process.join(_EXIT_SECONDS)
            code = self._process.exitcode or 0
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            raise ContestantError("failed", f"its process crashed in {method} ({cause})") from None
        if status != "ok":
            raise ContestantError(status, answer)
        return answer

    def _sample(self, samples: list[int] | None) -> None:
        if samples is not None:
            samples.append(self._psutil.Process(self._process.pid).memory_info().rss)

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    os.dup2(2, 1)  # What a library prints must not land in the table.
    tqdm.set_lock(
        threading.RLock()
    )  # Its own is a named semaphore, which would outlive this process when it is killed.
    threading.Thread(target=_die_with_parent, daemon=True).start()
    bench = None
    with suppress(EOFError, BrokenPipeError):
        while True:
            method, args = pipe.recv()
            try:
                if method == "start":
                    bench = Bench(*args)
                    answer = None
                else:
                    answer = getattr(bench, method)(*args)
            except Exception as error:
                missing = isinstance(error, ImportError) and method == "start"
                cause = " ".join(f"{error}".split())
                status = TIMED_OUT if isinstance(error, TimeoutError) else "failed"
                pipe.send(("not installed", cause) if missing else (status, f"{type(error).__name__}: {cause}"))
            else:
                pipe.send(("ok", answer))


def _die_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
