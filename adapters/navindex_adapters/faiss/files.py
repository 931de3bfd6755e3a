"""Reads and writes FAISS's files: those of flat indexes and id maps here, and the others through the real FAISS."""

import io
import os
from typing import Any

import numpy as np

from navindex.storage.atomic import atomic_write
from navindex_adapters.faiss import layout
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.contents import read_contents, write_contents
from navindex_adapters.faiss.errors import FileError, ForeignIndex
from navindex_adapters.faiss.flat import flat_holding
from navindex_adapters.faiss.id_map import IndexIDMap, IndexIDMap2
from navindex_adapters.faiss.real import is_real, real_faiss
from navindex_adapters.faiss.settings import UNSET, Recall, faiss_for
from navindex_adapters.faiss.streams import IOReader, IOWriter, PyCallbackIOReader, PyCallbackIOWriter, our_reader

_ID_MAPS = {layout.ID_MAP: IndexIDMap, layout.ID_MAP2: IndexIDMap2}


def write_index(index: Index, target: str | os.PathLike[str] | IOWriter, io_flags: int = 0) -> None:
    """Write a file that FAISS opens too. An index with a recall appends its graph.

    That is built first, unless the background does it. A path holds the old file or the new one, whatever happens.
    """
    if not isinstance(target, str | os.PathLike | IOWriter):
        raise TypeError(f"expected a path or an IOWriter, got {type(target).__name__}; try PyCallbackIOWriter(f.write)")
    if index is not None and not is_real(index):  # FAISS has a file for "no index".
        check_index(index)._catch_up()
    if isinstance(target, IOWriter):
        _write(index, target, io_flags)
        return
    try:
        with atomic_write(target) as file:
            _write(index, PyCallbackIOWriter(file.write), io_flags)
    except OSError as error:
        raise FileError(f"could not write {os.fspath(target)}: {error.strerror or error}") from error


def read_index(source: str | os.PathLike[str] | IOReader, io_flags: int = 0, *, recall: Recall = UNSET) -> Index:
    """Open an index. A flat one or an id map is read into memory, and keeps its saved recall unless one is given."""
    if isinstance(source, IOReader):
        return _read(our_reader(source), io_flags, recall)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a path or an IOReader, got {type(source).__name__}; try PyCallbackIOReader(f.read)")
    try:
        with open(source, "rb") as file:
            return _read(
                PyCallbackIOReader(file.read), io_flags, recall, os.fspath(source) if file.seekable() else None
            )
    except OSError as error:
        raise FileError(f"could not read {os.fspath(source)}: {error.strerror or error}") from error


def serialize_index(index: Index, io_flags: int = 0) -> np.ndarray:
    """The bytes of `write_index` as a uint8 array."""
    data = bytearray()
    write_index(index, PyCallbackIOWriter(data.extend), io_flags)
    return np.frombuffer(data, np.uint8)


def deserialize_index(data: Any, io_flags: int = 0, *, recall: Recall = UNSET) -> Index:
    """`read_index` on a uint8 array or on bytes."""
    return _read(PyCallbackIOReader(io.BytesIO(data).read), io_flags, recall)


def check_index(index: Any) -> Index:
    """`index`, if it is one of ours or FAISS's."""
    if not isinstance(index, Index):
        raise TypeError(f"expected an index, got {type(index).__module__}.{type(index).__name__}")
    return index


def read_ours(reader: IOReader, recall: Recall) -> Index:
    """A flat index or an id map. Any other raises ForeignIndex."""
    contents = read_contents(reader, recall)
    if contents.id_map_magic:
        return _ID_MAPS[contents.id_map_magic]._holding(contents)
    return flat_holding(contents)


def _read(reader: IOReader, io_flags: int, recall: Recall, path: str | None = None) -> Index:
    try:
        return read_ours(reader, recall)
    except ForeignIndex as foreign:
        kind = foreign.kind
        head = io.BytesIO(foreign.head)
    faiss = faiss_for(kind, recall)
    # FAISS needs the path itself to map a file, or to find the inverted lists beside it.
    source = path or faiss.PyCallbackIOReader(lambda size: head.read(size) or bytes(reader.read_bytes(size)))
    try:
        return faiss.read_index(source, io_flags)
    except RuntimeError as error:
        raise FileError(str(error)) from error


def _write(index: Index, writer: IOWriter, io_flags: int) -> None:
    if index is not None and not is_real(index):
        write_contents(index._contents(), writer)
        return
    failures: list[BaseException] = []

    def write(data: bytes) -> None:
        try:
            writer.write_bytes(data)
        except BaseException as failure:
            failures.append(failure)
            raise

    faiss = real_faiss()
    try:
        faiss.write_index(index, faiss.PyCallbackIOWriter(write), io_flags)
    finally:
        if failures:
            raise failures[0]  # FAISS reports a full disk, like any failure of a callback, as "py err".
