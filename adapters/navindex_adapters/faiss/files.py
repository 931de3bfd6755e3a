"""Reads and writes FAISS's files of flat indexes and id maps."""

import io
import os
from typing import Any

import numpy as np

from navindex.storage.atomic import atomic_write
from navindex_adapters.faiss import layout
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.contents import read_contents, write_contents
from navindex_adapters.faiss.errors import FileError
from navindex_adapters.faiss.flat import flat_holding
from navindex_adapters.faiss.id_map import IndexIDMap, IndexIDMap2
from navindex_adapters.faiss.settings import UNSET, Recall
from navindex_adapters.faiss.streams import IOReader, IOWriter, PyCallbackIOReader, PyCallbackIOWriter

_ID_MAPS = {layout.ID_MAP: IndexIDMap, layout.ID_MAP2: IndexIDMap2}


def write_index(index: Index, target: str | os.PathLike[str] | IOWriter, io_flags: int = 0) -> None:
    """Write a file that FAISS opens too. An index with a recall builds its graph first, and appends it.

    A path holds the old file or the new one, whole, whatever happens meanwhile.
    """
    if not isinstance(target, str | os.PathLike | IOWriter):
        raise TypeError(f"expected a path or an IOWriter, got {type(target).__name__}; try PyCallbackIOWriter(f.write)")
    check_index(index).build()
    if isinstance(target, IOWriter):
        write_contents(index._contents(), target)
        return
    try:
        with atomic_write(target) as file:
            write_contents(index._contents(), PyCallbackIOWriter(file.write))
    except OSError as error:
        raise FileError(f"could not write {os.fspath(target)}: {error.strerror or error}") from error


def read_index(source: str | os.PathLike[str] | IOReader, io_flags: int = 0, *, recall: Recall = UNSET) -> Index:
    """Open a flat index or an id map, always into memory. It keeps its saved recall unless `recall` is given."""
    if isinstance(source, IOReader):
        return _read(source, recall)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a path or an IOReader, got {type(source).__name__}; try PyCallbackIOReader(f.read)")
    try:
        with open(source, "rb") as file:
            return _read(PyCallbackIOReader(file.read), recall)
    except OSError as error:
        raise FileError(f"could not read {os.fspath(source)}: {error.strerror or error}") from error


def serialize_index(index: Index, io_flags: int = 0) -> np.ndarray:
    """The bytes of `write_index` as a uint8 array."""
    data = bytearray()
    write_index(index, PyCallbackIOWriter(data.extend))
    return np.frombuffer(data, np.uint8)


def deserialize_index(data: Any, io_flags: int = 0, *, recall: Recall = UNSET) -> Index:
    """`read_index` on a uint8 array or on bytes."""
    return _read(PyCallbackIOReader(io.BytesIO(data).read), recall)


def check_index(index: Any) -> Index:
    """`index`, if it is one of ours."""
    if not isinstance(index, Index):
        found = f"{type(index).__module__}.{type(index).__name__}"
        raise TypeError(f"expected an index of navindex_adapters.faiss, got {found}; from_faiss converts FAISS's")
    return index


def _read(reader: IOReader, recall: Recall) -> Index:
    contents = read_contents(reader, recall)
    if contents.id_map_magic:
        return _ID_MAPS[contents.id_map_magic]._holding(contents)
    return flat_holding(contents)
