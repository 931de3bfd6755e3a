"""Reads and writes FAISS's files: those of flat indexes and id maps here, and the others through the real FAISS."""

import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from navindex.storage.atomic import atomic_write
from navindex_adapters.faiss import layout
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.constants import IO_FLAG_MMAP_IFC
from navindex_adapters.faiss.contents import read_contents, write_contents
from navindex_adapters.faiss.errors import FileError, ForeignIndex, file_error
from navindex_adapters.faiss.flat import flat_from_contents
from navindex_adapters.faiss.id_map import IndexIDMap, IndexIDMap2
from navindex_adapters.faiss.real import is_real, real_faiss
from navindex_adapters.faiss.settings import faiss_for
from navindex_adapters.faiss.streams import (
    IOReader,
    IOWriter,
    MappingReader,
    PyCallbackIOReader,
    PyCallbackIOWriter,
    our_reader,
)

_ID_MAPS = {layout.ID_MAP: IndexIDMap, layout.ID_MAP2: IndexIDMap2}


def write_index(index: Index, target: str | os.PathLike[str] | IOWriter, io_flags: int = 0) -> None:
    """Write a file that FAISS opens too. It holds no removed row.

    An index with a recall appends the graph that it has. Call `index.build()` first to include an up-to-date one.

    Parameters
    ----------
    index : Index
        One of ours or of the real FAISS.
    target : str, path or IOWriter
        A path holds the old file or the new one, whatever happens. A read-only file raises PermissionError.
    io_flags : int, default 0
        Passed on for an index of the real FAISS.

    Examples
    --------
    >>> from navindex_adapters import faiss
    >>> index = faiss.IndexFlatL2(4, recall=0.99)
    >>> index.add(np.eye(4))
    >>> index.build()
    >>> faiss.write_index(index, "flat.index")
    >>> faiss.read_index("flat.index").guarantee
    'navigable'
    """
    if not isinstance(target, str | os.PathLike | IOWriter):
        raise TypeError(f"expected a path or an IOWriter, got {type(target).__name__}; try PyCallbackIOWriter(f.write)")
    # None is allowed, since FAISS has a file for "no index".
    if index is not None and not is_real(check_index(index)) and index.recall is not None:
        index._stored().apply_pending_queries()  # A file holds calibration queries only with the graph.
    if isinstance(target, IOWriter):
        _write(index, target, io_flags)
        return
    try:
        with atomic_write(target) as file:
            _write(index, PyCallbackIOWriter(file.write), io_flags)
    except OSError as error:
        raise file_error("write", target, error) from error


def read_index(source: str | os.PathLike[str] | IOReader, io_flags: int = 0, **options: Any) -> Index:
    """Open an index that `write_index` or FAISS wrote.

    Parameters
    ----------
    source : str, path or IOReader
    io_flags : int, default 0
        FAISS's flags. With IO_FLAG_MMAP_IFC and a path, the vectors stay in the file, and processes share their pages.
    **options
        Those of `IndexFlat`. They take precedence over the options of a saved graph. `recall=None` leaves that unread.

    Returns
    -------
    Index
        Ours for a flat index or an id map, and otherwise the real FAISS's.

    Examples
    --------
    >>> from navindex_adapters import faiss
    >>> faiss.write_index(faiss.IndexFlatL2(4), "flat.index")
    >>> faiss.read_index("flat.index", recall=0.95)
    <navindex IndexFlatL2: d=4, ntotal=0, recall=0.95>
    """
    if isinstance(source, IOReader):
        return _read(our_reader(source), io_flags, options)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a path or an IOReader, got {type(source).__name__}; try PyCallbackIOReader(f.read)")
    try:
        with open(source, "rb") as file:
            path = os.fspath(source) if file.seekable() else None
            reader = (
                MappingReader(file, path) if path and io_flags & IO_FLAG_MMAP_IFC else PyCallbackIOReader(file.read)
            )
            return _read(reader, io_flags, options, path)
    except OSError as error:
        raise file_error("read", source, error) from error


def serialize_index(index: Index, io_flags: int = 0) -> np.ndarray:
    """The bytes of `write_index` as a uint8 array."""
    data = bytearray()
    write_index(index, PyCallbackIOWriter(data.extend), io_flags)
    return np.frombuffer(data, np.uint8)


def deserialize_index(data: Any, io_flags: int = 0, **options: Any) -> Index:
    """`read_index` on a uint8 array or on bytes."""
    return _read(PyCallbackIOReader(io.BytesIO(data).read), io_flags, options)


def check_index(index: Any) -> Index:
    """`index`, if it is one of ours or FAISS's."""
    if not isinstance(index, Index):
        raise TypeError(f"expected an index, got {type(index).__module__}.{type(index).__name__}")
    return index


def read_ours(reader: IOReader, options: Mapping[str, Any]) -> Index:
    """A flat index or an id map. Any other raises ForeignIndex."""
    contents = read_contents(reader, options)
    if contents.id_map_magic:
        return _ID_MAPS[contents.id_map_magic]._from_contents(contents)
    return flat_from_contents(contents)


def _read(reader: IOReader, io_flags: int, options: Mapping[str, Any], path: str | None = None) -> Index:
    try:
        return read_ours(reader, options)
    except ForeignIndex as foreign:
        kind = foreign.kind
        head = io.BytesIO(foreign.head)
    faiss = faiss_for(kind, options)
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
