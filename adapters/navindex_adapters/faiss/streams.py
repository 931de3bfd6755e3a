"""FAISS's readers and writers: where the bytes of an index come from and go to."""

import inspect
import io
import os
import weakref
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from navindex.checks import check_integer
from navindex.storage.mapping import MappedFile, mapped
from navindex_adapters.faiss.errors import FileError, file_error
from navindex_adapters.faiss.real import is_real
from navindex_adapters.faiss.swig import SwigArgument
from navindex_adapters.faiss.vector import ByteVector

_BLOCK_BYTES = 1 << 20  # FAISS's own default.


class IOWriter(SwigArgument):
    """What `write_index` takes in place of a path."""

    @abstractmethod
    def write_bytes(self, data: bytes) -> int:
        """Write all of `data` and return its length."""

    def __call__(self, pointer: Any, size: int, count: int) -> int:
        """FAISS's own: write `count` items of `size` bytes from a pointer."""
        return self._real_counterpart()(pointer, size, count)

    def _make_counterpart(self, faiss: Any) -> Any:
        writer = weakref.proxy(self)  # The garbage collector cannot see a cycle that runs through C++.
        return faiss.PyCallbackIOWriter(lambda data: writer.write_bytes(data))


class PyCallbackIOWriter(IOWriter):
    """Hands the bytes to `callback`, such as a file's `write`, at most `bs` at a time."""

    def __init__(self, callback: Callable[[bytes], Any], bs: int = _BLOCK_BYTES) -> None:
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

    def __init__(self, writer: IOWriter, bsz: int = _BLOCK_BYTES) -> None:
        self.writer = writer
        self.bsz = bsz

    def write_bytes(self, data: bytes) -> int:
        return self.writer.write_bytes(data)


class VectorIOWriter(IOWriter):
    """Collects the bytes in `data`, for `vector_to_array`."""

    def __init__(self) -> None:
        self.data = ByteVector()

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
            raise file_error("write", self.name, error) from error


def _open_for(owner: object, path: str, mode: str, buffering: int = -1) -> Any:
    try:
        file = open(path, mode, buffering)  # noqa: SIM115
    except OSError as error:
        raise file_error("open", path, error) from error
    weakref.finalize(owner, file.close)
    return file


class IOReader(SwigArgument):
    """What `read_index` takes in place of a path."""

    @abstractmethod
    def read_bytes(self, size: int) -> bytearray:
        """The next `size` bytes, or fewer at the end. Memory grows with what arrives, whatever `size` claims."""

    def __call__(self, pointer: Any, size: int, count: int) -> int:
        """FAISS's own: read `count` items of `size` bytes to a pointer."""
        return self._real_counterpart()(pointer, size, count)

    def can_rewind(self) -> bool:
        """Whether `rewind` works. Reading past an index then neither blocks nor takes the next reader's bytes."""
        return False

    def rewind(self, size: int) -> None:
        """Go back by `size` bytes."""
        raise io.UnsupportedOperation(f"{type(self).__name__} cannot rewind")

    def _make_counterpart(self, faiss: Any) -> Any:
        reader = weakref.proxy(self)
        return faiss.PyCallbackIOReader(lambda size: bytes(reader.read_bytes(size)))


class PyCallbackIOReader(IOReader):
    """Asks `callback`, such as a file's `read`, for at most `bs` bytes at a time."""

    def __init__(self, callback: Callable[[int], Any], bs: int = _BLOCK_BYTES) -> None:
        self.callback = callback
        self.bs = check_integer(bs, "bs", 1, 2**62)

    def read_bytes(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size and (block := self.callback(min(size - len(data), self.bs))):
            data += block
        return data

    def can_rewind(self) -> bool:
        file = self._file()
        return hasattr(file, "seekable") and file.seekable()

    def rewind(self, size: int) -> None:
        self._file().seek(-size, io.SEEK_CUR)

    def _file(self) -> Any:
        # The `read` of a named temporary file is a wrapper around the file's own.
        return getattr(inspect.unwrap(self.callback), "__self__", None)


class MappingReader(PyCallbackIOReader):
    """Reads a seekable file whose vectors are to be mapped, so that processes share their pages."""

    def __init__(self, file: BinaryIO, path: str) -> None:
        super().__init__(file.read)
        self.mapped_file = MappedFile(file.fileno(), path)

    def map_bytes(self, size: int) -> np.ndarray:
        """`read_bytes`, but as a read-only array in the file."""
        file = self._file()
        start = file.tell()
        stop = file.seek(min(start + size, file.seek(0, io.SEEK_END)))
        return mapped(file.fileno(), start, (stop - start,), np.uint8) if stop > start else np.empty(0, np.uint8)


class _ForwardingReader(IOReader):
    reader: IOReader

    def read_bytes(self, size: int) -> bytearray:
        return self.reader.read_bytes(size)

    def can_rewind(self) -> bool:
        return self.reader.can_rewind()

    def rewind(self, size: int) -> None:
        self.reader.rewind(size)


class BufferedIOReader(_ForwardingReader):
    """Reads from `reader`, never ahead: the bytes are already asked for in large blocks."""

    def __init__(self, reader: IOReader, bsz: int = _BLOCK_BYTES) -> None:
        self.reader = our_reader(reader)
        self.bsz = bsz


class FileIOReader(_ForwardingReader):
    """Reads a file, and closes it when the reader is dropped."""

    def __init__(self, fname: str | os.PathLike[str]) -> None:
        self.name = os.fspath(fname)
        self.reader = PyCallbackIOReader(_open_for(self, self.name, "rb").read)


class VectorIOReader(IOReader):
    """Reads `data`, which `copy_array_to_vector` fills, from the position `rp`."""

    def __init__(self) -> None:
        self.data = ByteVector()
        self.rp = 0

    def read_bytes(self, size: int) -> bytearray:
        data = bytearray(self.data.view()[self.rp : self.rp + size])
        self.rp += len(data)
        return data

    def can_rewind(self) -> bool:
        return True

    def rewind(self, size: int) -> None:
        self.rp -= size


def our_reader(reader: IOReader) -> IOReader:
    """`reader`, or one of ours around it if it is the real FAISS's."""
    return PyCallbackIOReader(reader.read_bytes) if is_real(reader, "IOReader") else reader
