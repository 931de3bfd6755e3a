"""Progress bars that appear only for long work, and only where a person is watching."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 2.0  # Shorter work shows no bar, since nobody wonders about it. Also the time between log lines.
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"


@contextmanager
def progress_bar(label: str, total: float, show: bool | None = None) -> Iterator[Callable[[float], object]]:
    """Yields `advance(amount)`. With `show=None` the bar appears on a terminal or in a notebook, after two seconds."""
    if not (_is_watched() if show is None else show):
        yield lambda amount: None
        return
    from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # tqdm would start a thread.

        def refresh(self, nolock: bool = False, lock_args: object = None) -> object:
            # tqdm itself keeps its lock if Ctrl-C interrupts the drawing, and other threads then wait for ever.
            with self.get_lock():
                return super().refresh(nolock=True)

    delay = 0.0 if show else _DELAY_SECONDS
    with Bar(desc=label, total=total, delay=delay, leave=False, bar_format=_FORMAT, smoothing=0.05) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))


@contextmanager
def logged_progress(label: str, total: float, show: bool | None = None) -> Iterator[Callable[[float], object]]:
    """Like `progress_bar`, for a wait that users do not expect: with `show=None` a log gets a line now and then."""
    if show is not None or _is_watched() or sys.stderr is None:
        with progress_bar(label, total, show) as advance:
            yield advance
        return
    done = 0.0
    last_line = time.monotonic()

    def log(amount: float) -> None:
        nonlocal done, last_line
        done += amount
        if time.monotonic() - last_line > _DELAY_SECONDS:
            last_line = time.monotonic()
            print(f"navindex: {label}: {done / total:.0%}", file=sys.stderr, flush=True)

    yield log


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
