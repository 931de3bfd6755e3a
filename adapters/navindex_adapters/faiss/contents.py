"""Reads and writes the bytes of a file or a pickle. It imports no index class, so that those can import it."""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from navindex_adapters.faiss import layout, settings
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.streams import IOReader, IOWriter, MappingReader, PyCallbackIOWriter
from navindex_adapters.faiss.trailer import read_magic, read_trailer, write_trailer

_NO_IDS = np.empty(0, np.int64)


class Contents(NamedTuple):
    """A flat index, and the id map around it if there is one."""

    rows: Rows
    id_map_magic: bytes | None = None
    ids: np.ndarray = _NO_IDS

    def to_bytes(self) -> bytes:
        """What `write_contents` writes."""
        file = io.BytesIO()
        write_contents(self, PyCallbackIOWriter(file.write))
        return file.getvalue()


def write_contents(contents: Contents, writer: IOWriter) -> None:
    """Write the live rows in FAISS's layout, and the trailer if the index has a recall."""
    rows = contents.rows
    magic = layout.FLAT_L2 if rows.metric == "l2" else layout.FLAT_IP
    header = layout.Header(magic, rows.d, rows.count, rows.metric, has_trailer=rows.options.recall is not None)
    if contents.id_map_magic:
        writer.write_bytes(header._replace(magic=contents.id_map_magic).pack())
    writer.write_bytes(header.pack() + layout.COUNT.pack(rows.count * rows.d))
    for _, vectors in rows.blocks():
        writer.write_bytes(vectors.astype("<f4", copy=False).tobytes())
    if contents.id_map_magic:
        writer.write_bytes(layout.pack_array(contents.ids, "<i8"))
    if rows.options.recall is not None:
        write_trailer(writer, rows)


def read_contents(reader: IOReader, options: Mapping[str, Any]) -> Contents:
    """Read a flat index or an id map, or raise ForeignIndex.

    The given `options` take precedence over those of a saved graph, and those over the defaults.
    """
    options_without_graph = settings.default_options.updated(options)
    outer, header = layout.read_headers(reader, read_magic(reader))
    id_map_magic = outer.magic if outer.magic in layout.ID_MAPS else None
    file = reader.mapped_file if isinstance(reader, MappingReader) else None
    fetch = reader.map_bytes if isinstance(reader, MappingReader) else None
    values = layout.read_array(reader, header.ntotal * header.d, "<f4", "the vectors", fetch)
    vectors = values.reshape(header.ntotal, header.d)
    ids = layout.read_array(reader, header.ntotal, "<i8", "the ids") if id_map_magic else _NO_IDS

    ignores_trailer = "recall" in options and options["recall"] is None
    if not ignores_trailer and (rows := read_trailer(reader, vectors, header, file)):
        rows.configure(options)
    else:
        rows = Rows(header.d, header.metric, options_without_graph)
        rows.fill(vectors, file)
    return Contents(rows, id_map_magic, ids)
