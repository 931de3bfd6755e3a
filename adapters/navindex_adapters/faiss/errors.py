"""Errors that both an `except` clause written for FAISS and one written for navindex will catch."""

import os

from navindex.errors import IndexFileError


class ArgumentError(AssertionError, ValueError):
    """FAISS checks this with `assert`."""


class FileError(IndexFileError, RuntimeError):
    """An index could not be read or written."""


class FilePermissionError(FileError, PermissionError):
    """The system does not allow this process to read or write the file."""


def file_error(action: str, path: str | os.PathLike[str], cause: OSError) -> FileError:
    """The error to raise when `action`, such as "write", has failed on `path`."""
    cls = FilePermissionError if isinstance(cause, PermissionError) else FileError
    return cls(f"could not {action} {os.fspath(path)}: {cause.strerror or cause}")


class NeedsFaiss(NotImplementedError, ImportError):
    """This is left to the real FAISS, which is not installed. Like FAISS's own errors, it is a RuntimeError."""


class ForeignIndex(NotImplementedError):
    """A file holds an index that only the real FAISS has. `head` is the bytes that were read to find that out."""

    def __init__(self, kind: str, head: bytes = b"") -> None:
        super().__init__(kind, head)
        self.kind = kind
        self.head = head

    def __str__(self) -> str:
        return f"{self.kind} is not offered on navindex, which has flat and IDMap indexes under L2 and inner product"
