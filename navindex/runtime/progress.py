"""Progress bars that appear only for long work, and only where a person is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 2.0  # Shorter work shows no bar.
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"


@contextmanager
def progress_bar(label: str, total: float, show: bool | None = None) -> Iterator[Callable[[float], object]]:
    """Yields `advance(amount)`. With `show=None` the bar appears on a terminal or in a notebook, after two seconds."""
    if not (_is_watched() if show is None else show):
        yield lambda amount: None
        return
    from tqdm.auto import tqdm

    delay = 0.0 if show else _DELAY_SECONDS
    with tqdm(desc=label, total=total, delay=delay, leave=False, bar_format=_FORMAT, smoothing=0.05) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
