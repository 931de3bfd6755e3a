"""FAISS's readers and writers: where the bytes of an index come from and go to."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from navindex.checks import check_integer
from navindex_adapters.faiss.errors import FileError
from navindex_adapters.faiss.vector import Vector

_BLOCK = 1 << 20  # FAISS's own default.


class IOWriter(ABC):
    """What `write_index` takes in place of a path."""

    @abstractmethod
    def write_bytes(self, data: bytes) -> int:
        """Write all of `data` and return its length."""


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


class IOReader(ABC):
    """What `read_index` takes in place of a path."""

    @abstractmethod
    def read_bytes(self, size: int) -> bytearray:
        """The next `size` bytes, or fewer at the end. Memory grows with what arrives, whatever `size` claims."""

    @abstractmethod
    def unread(self, data: bytearray) -> None:
        """Put back the bytes just read."""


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
        file = getattr(self.callback, "__self__", None)
        if data and isinstance(file, io.IOBase) and file.seekable():
            file.seek(-len(data), io.SEEK_CUR)
        else:
            self._put_back = data + self._put_back


class BufferedIOReader(IOReader):
    """Reads from `reader`, never ahead: the bytes are already asked for in large blocks."""

    def __init__(self, reader: IOReader, bsz: int = _BLOCK) -> None:
        self.reader = reader
        self.bsz = bsz

    def read_bytes(self, size: int) -> bytearray:
        return self.reader.read_bytes(size)

    def unread(self, data: bytearray) -> None:
        self.reader.unread(data)
