"""FAISS's readers and writers: where the bytes of an index come from and go to."""

import inspect
import io
import os
import select
import weakref
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from navindex.checks import check_integer
from navindex_adapters.faiss.errors import FileError
from navindex_adapters.faiss.real import is_real
from navindex_adapters.faiss.twins import Twinned
from navindex_adapters.faiss.vector import Vector

_BLOCK = 1 << 20  # FAISS's own default.
# Long enough for a busy `cat` or `gunzip` to refill a pipe. An exact index from an idle, open pipe waits this long.
_PIPE_WAIT_SECONDS = 0.25


class IOWriter(Twinned):
    """What `write_index` takes in place of a path."""

    @abstractmethod
    def write_bytes(self, data: bytes) -> int:
        """Write all of `data` and return its length."""

    def __call__(self, pointer: Any, size: int, count: int) -> int:
        """FAISS's own: write `count` items of `size` bytes from a pointer."""
        return self._real_twin()(pointer, size, count)

    def _make_twin(self, faiss: Any) -> Any:
        writer = weakref.proxy(self)  # The collector cannot see a circle that runs through C++.
        return faiss.PyCallbackIOWriter(lambda data: writer.write_bytes(data))


class PyCallbackIOWriter(IOWriter):
    """Hands the bytes to `callback`, such as a file's `write`, at most `bs` at a time."""

    def __init__(self, callback: Callable[[bytes], Any], bs: int = _BLOCK) -> None:
        self.callback = callback
        self.bs = check_integer(bs, "bs", 1, 2**62)

    def write_bytes(self, data: bytes) -> int:
        # An unbuffered file may take only a part. What other callbacks return means nothing, as in FAISS.
        is_raw = isinstance(getattr(self.callback, "__self__", None), io.RawIOBase)
        done = 0
        while done < len(data):
            block = data[done : done + self.bs]
            taken = self.callback(block)
            if is_raw and not taken:
                raise FileError("the file took no more bytes")
            done += taken if is_raw else len(block)
        return done


class BufferedIOWriter(IOWriter):
    """Passes the bytes on to `writer` at once: they already come in large blocks."""

    def __init__(self, writer: IOWriter, bsz: int = _BLOCK) -> None:
        self.writer = writer
        self.bsz = bsz

    def write_bytes(self, data: bytes) -> int:
        return self.writer.write_bytes(data)


class VectorIOWriter(IOWriter):
    """Collects the bytes in `data`, for `vector_to_array`."""

    def __init__(self) -> None:
        self.data = Vector(np.empty(0, np.uint8))

    def write_bytes(self, data: bytes) -> int:
        self.data.extend(np.frombuffer(data, np.uint8))
        return len(data)


class FileIOWriter(IOWriter):
    """Writes to a new file at once, and closes it when the writer is dropped. Unlike a path, this is not atomic."""

    def __init__(self, fname: str | os.PathLike[str]) -> None:
        self.name = os.fspath(fname)
        self._writer = PyCallbackIOWriter(_open_for(self, self.name, "wb", buffering=0).write)

    def write_bytes(self, data: bytes) -> int:
        try:
            return self._writer.write_bytes(data)
        except OSError as error:
            raise FileError(f"could not write {self.name}: {error.strerror or error}") from error


def _open_for(owner: object, path: str, mode: str, buffering: int = -1) -> Any:
    try:
        file = open(path, mode, buffering)  # noqa: SIM115
    except OSError as error:
        raise FileError(f"could not open {path}: {error.strerror or error}") from error
    weakref.finalize(owner, file.close)
    return file


class IOReader(Twinned):
    """What `read_index` takes in place of a path."""

    @abstractmethod
    def read_bytes(self, size: int) -> bytearray:
        """The next `size` bytes, or fewer at the end. Memory grows with what arrives, whatever `size` claims."""

    @abstractmethod
    def unread(self, data: bytearray) -> None:
        """Put back the bytes just read."""

    def __call__(self, pointer: Any, size: int, count: int) -> int:
        """FAISS's own: read `count` items of `size` bytes to a pointer."""
        return self._real_twin()(pointer, size, count)

    def can_look_for(self, expected: bytes) -> bool:
        """Whether to read on past an index for `expected`: not if that could block, or take another reader's bytes."""
        return True

    def _make_twin(self, faiss: Any) -> Any:
        reader = weakref.proxy(self)
        return faiss.PyCallbackIOReader(lambda size: bytes(reader.read_bytes(size)))


class PyCallbackIOReader(IOReader):
    """Asks `callback`, such as a file's `read`, for at most `bs` bytes at a time."""

    def __init__(self, callback: Callable[[int], Any], bs: int = _BLOCK) -> None:
        self.callback = callback
        self.bs = check_integer(bs, "bs", 1, 2**62)
        self._put_back = bytearray()

    def read_bytes(self, size: int) -> bytearray:
        data = self._put_back[:size]
        self._put_back = self._put_back[size:]
        while len(data) < size and (block := self.callback(min(size - len(data), self.bs))):
            data += block
        return data

    def unread(self, data: bytearray) -> None:
        # Where we can, we rewind the file itself: its owner may go on to read what follows the index.
        if data and (file := self._seekable_file()) is not None:
            file.seek(-len(data), io.SEEK_CUR)
        else:
            self._put_back = data + self._put_back

    def can_look_for(self, expected: bytes) -> bool:
        if self._seekable_file() is not None:
            return True
        coming = self._put_back or _peek_at_pipe(self._file())
        return bool(coming) and expected.startswith(coming[: len(expected)])

    def _file(self) -> Any:
        # The `read` of a named temporary file is a wrapper around the file's own.
        return getattr(inspect.unwrap(self.callback), "__self__", None)

    def _seekable_file(self) -> Any:
        file = self._file()
        return file if hasattr(file, "seekable") and file.seekable() else None


def _peek_at_pipe(file: Any) -> bytes:
    """Some of the bytes that a buffered pipe has, or soon gets, left unread. Any other stream shows none."""
    if os.name != "posix" or not isinstance(file, io.BufferedReader) or not isinstance(file.raw, io.FileIO):
        return b""
    descriptor = file.fileno()
    was_blocking = os.get_blocking(descriptor)
    os.set_blocking(descriptor, False)  # The only way to see the buffer without waiting for the pipe.
    try:
        if not file.peek():
            arrivals = select.poll()
            arrivals.register(descriptor, select.POLLIN)
            arrivals.poll(1000 * _PIPE_WAIT_SECONDS)
        return file.peek()
    finally:
        os.set_blocking(descriptor, was_blocking)


class _PassingReader(IOReader):
    reader: IOReader

    def read_bytes(self, size: int) -> bytearray:
        return self.reader.read_bytes(size)

    def unread(self, data: bytearray) -> None:
        self.reader.unread(data)

    def can_look_for(self, expected: bytes) -> bool:
        return self.reader.can_look_for(expected)


class BufferedIOReader(_PassingReader):
    """Reads from `reader`, never ahead: the bytes are already asked for in large blocks."""

    def __init__(self, reader: IOReader, bsz: int = _BLOCK) -> None:
        self.reader = our_reader(reader)
        self.bsz = bsz


class FileIOReader(_PassingReader):
    """Reads a file, and closes it when the reader is dropped."""

    def __init__(self, fname: str | os.PathLike[str]) -> None:
        self.name = os.fspath(fname)
        self.reader = PyCallbackIOReader(_open_for(self, self.name, "rb").read)


class VectorIOReader(IOReader):
    """Reads `data`, which `copy_array_to_vector` fills, from the position `rp`."""

    def __init__(self) -> None:
        self.data = Vector(np.empty(0, np.uint8))
        self.rp = 0

    def read_bytes(self, size: int) -> bytearray:
        data = bytearray(self.data.view()[self.rp : self.rp + size])
        self.rp += len(data)
        return data

    def unread(self, data: bytearray) -> None:
        self.rp -= len(data)


def our_reader(reader: IOReader) -> IOReader:
    """`reader`, or one of ours around it if it is the real FAISS's."""
    return PyCallbackIOReader(reader.read_bytes) if is_real(reader, "IOReader") else reader
