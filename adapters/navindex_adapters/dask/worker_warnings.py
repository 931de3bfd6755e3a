"""Carries a task's warnings back to the client, since a worker's log is on another machine.

`warnings.catch_warnings` would not do: it is not thread-safe, and a worker runs several tasks at once.
"""

import threading
import warnings
from collections.abc import Callable
from typing import Any

_this_thread = threading.local()


class _ShowOrRecord:
    """Takes the place of `warnings.showwarning`. It changes nothing for a thread that is not recording."""

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: Any, *details: Any, **options: Any) -> None:
        if (recorded := getattr(_this_thread, "recorded", None)) is None:
            self._show(message, *details, **options)
        else:
            recorded.append(message)


def call_recording_warnings(task: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Warning]]:
    """Return `task(*arguments)`, and the warnings that this thread would have shown meanwhile."""
    if not isinstance(warnings.showwarning, _ShowOrRecord):
        warnings.showwarning = _ShowOrRecord(warnings.showwarning)
    _this_thread.recorded = recorded = list[Warning]()
    try:
        return task(*arguments), recorded
    finally:
        _this_thread.recorded = None
