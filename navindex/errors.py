"""Errors that callers can act on."""

import importlib
from types import ModuleType


class CompileError(RuntimeError):
    """A kernel is not at hand, and numba could not compile it."""


class IndexFileError(OSError, ValueError):
    """A file is not a navindex index, is damaged, or comes from a newer release."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f'in a clone of navindex, run: pip install ".[{extra}]"'
        raise ImportError(f"{module} is needed for this and comes with the extra {extra!r}; {advice}") from error
