"""Errors that both an `except` clause written for FAISS and one written for navindex will catch."""

from typing import Any, NoReturn

from navindex.errors import IndexFileError


class ArgumentError(AssertionError, ValueError):
    """FAISS checks this with `assert`."""


class FileError(IndexFileError, RuntimeError):
    """An index could not be read or written."""


def not_offered(what: str) -> NotImplementedError:
    """The error for a part of FAISS that is absent here. Like FAISS's own errors, it is a RuntimeError."""
    return NotImplementedError(
        f"{what} is not offered by navindex_adapters.faiss, which has flat and IDMap indexes under L2 and inner "
        "product, on the CPU. For fast approximate search use IndexFlatL2(d, recall=0.99); for the rest, FAISS itself."
    )


def absent_class(name: str) -> type:
    """A class that can stand in annotations and `isinstance`, but cannot be instantiated."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise not_offered(name)

    return type(name, (), {"__new__": refuse, "__doc__": "Not offered."})
