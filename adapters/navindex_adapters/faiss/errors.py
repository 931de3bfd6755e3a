"""Errors that both an `except` clause written for FAISS and one written for navindex will catch."""

from navindex.errors import IndexFileError


class ArgumentError(AssertionError, ValueError):
    """FAISS checks this with `assert`."""


class FileError(IndexFileError, RuntimeError):
    """An index could not be read or written."""


class NeedsFaiss(NotImplementedError, ImportError):
    """This is left to the real FAISS, which is not installed. Like FAISS's own errors, it is a RuntimeError."""


class ForeignIndex(NotImplementedError):
    """A file holds an index that only the real FAISS has. `head` is what has been read of it."""

    def __init__(self, kind: str, head: bytes = b"") -> None:
        super().__init__(kind, head)
        self.kind = kind
        self.head = head

    def __str__(self) -> str:
        return f"{self.kind} is not offered on navindex, which has flat and IDMap indexes under L2 and inner product"
