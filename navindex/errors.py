"""Errors that callers can act on."""

import importlib
import inspect
import warnings
from types import ModuleType


class CompileError(RuntimeError):
    """A kernel cannot run: numba could not compile it, or the system forbids this process to load machine code."""


class IndexFileError(OSError, ValueError):
    """A file is not a navindex index, is damaged, or comes from a newer release.

    It is both an `OSError` and a `ValueError`, so a handler for either catches it. The message names the cause.

    Examples
    --------
    >>> with open("notes.txt", "w") as file:
    ...     print("not an index", file=file)
    >>> try:
    ...     navindex.load("notes.txt")
    ... except navindex.IndexFileError:
    ...     print("refused")
    refused
    """


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f'in a clone of navindex, run: pip install ".[{extra}]"'
        raise ImportError(f"{module} is needed for this and comes with the extra {extra!r}; {advice}") from error


def warn_at_caller(message: str) -> None:
    """Warn at the line of the first caller outside the library."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("navindex."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
