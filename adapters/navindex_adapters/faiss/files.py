"""Reads and writes FAISS's files of flat indexes and id maps."""

import io
import os
from typing import Any

import numpy as np

from navindex.storage.atomic import atomic_write
from navindex_adapters.faiss import layout
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.errors import FileError
from navindex_adapters.faiss.flat import IndexFlatIP, IndexFlatL2
from navindex_adapters.faiss.id_map import IndexIDMap, IndexIDMap2
from navindex_adapters.faiss.settings import UNSET, Recall, resolve_recall
from navindex_adapters.faiss.streams import IOReader, IOWriter, PyCallbackIOReader, PyCallbackIOWriter
from navindex_adapters.faiss.trailer import read_trailer, write_trailer

_ID_MAPS = {layout.ID_MAP: IndexIDMap, layout.ID_MAP2: IndexIDMap2}


def write_index(index: Index, target: str | os.PathLike[str] | IOWriter, io_flags: int = 0) -> None:
    """Write a file that FAISS opens too. An index with a recall builds its graph first, and appends it.

    A path holds the old file or the new one, whole, whatever happens meanwhile.
    """
    if not isinstance(target, str | os.PathLike | IOWriter):
        raise TypeError(f"expected a path or an IOWriter, got {type(target).__name__}; try PyCallbackIOWriter(f.write)")
    check_index(index).build()
    if isinstance(target, IOWriter):
        _write(index, target)
        return
    try:
        with atomic_write(target) as file:
            _write(index, PyCallbackIOWriter(file.write))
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


def to_bytes(index: Index) -> bytes:
    """The index as it stands, with nothing built first."""
    file = io.BytesIO()
    _write(index, PyCallbackIOWriter(file.write))
    return file.getvalue()


def check_index(index: Any) -> Index:
    """`index`, if it is one of ours."""
    if not isinstance(index, Index):
        found = f"{type(index).__module__}.{type(index).__name__}"
        raise TypeError(f"expected an index of navindex_adapters.faiss, got {found}; from_faiss converts FAISS's")
    return index


def _write(index: Index, writer: IOWriter) -> None:
    rows = index._stored()
    if isinstance(index, IndexIDMap):
        magic = layout.ID_MAP2 if isinstance(index, IndexIDMap2) else layout.ID_MAP
        writer.write_bytes(layout.Header(magic, rows.d, rows.count, rows.metric).pack())
    writer.write_bytes(layout.flat_prefix(rows.d, rows.count, rows.metric))
    for _, vectors in rows.blocks():
        writer.write_bytes(vectors.astype("<f4", copy=False).tobytes())
    if isinstance(index, IndexIDMap):
        writer.write_bytes(layout.pack_array(index._labels(), "<i8"))
    if index.recall is not None:
        write_trailer(writer, rows, index.recall)


def _read(reader: IOReader, recall: Recall) -> Index:
    asked = resolve_recall(recall)
    outer = layout.read_header(reader)
    id_map = _ID_MAPS.get(outer.magic)
    header = layout.read_header(reader) if id_map else outer
    if header.magic in _ID_MAPS or header[1:] != outer[1:]:
        raise FileError(f"the index is damaged: {outer} does not fit the {header} inside it")
    vectors = layout.read_array(reader, header.ntotal * header.d, "<f4", "the vectors").reshape(header.ntotal, header.d)
    labels = layout.read_array(reader, header.ntotal, "<i8", "the ids") if id_map else np.empty(0)

    flat = (IndexFlatL2 if header.metric == "l2" else IndexFlatIP)(header.d, recall=asked)
    if recall is not None and (saved := read_trailer(reader, vectors, header.metric)):
        flat._rows = saved[0]
        if recall is UNSET:
            flat.recall = saved[1]
    else:
        flat.add(vectors)
    return id_map._around(flat, labels) if id_map else flat
