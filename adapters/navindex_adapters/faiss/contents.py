"""What a file or a pickle holds, and its bytes. This knows no index class, so the classes can use it."""

import io
from typing import NamedTuple

import numpy as np

from navindex_adapters.faiss import layout
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.settings import UNSET, Recall, resolve_recall
from navindex_adapters.faiss.streams import IOReader, IOWriter, PyCallbackIOWriter
from navindex_adapters.faiss.trailer import read_magic, read_trailer, write_trailer

_NO_LABELS = np.empty(0, np.int64)


class Contents(NamedTuple):
    """A flat index, and the id map around it if there is one."""

    rows: Rows
    recall: float | None
    id_map_magic: bytes | None = None
    labels: np.ndarray = _NO_LABELS

    def to_bytes(self) -> bytes:
        """What `write_contents` writes."""
        file = io.BytesIO()
        write_contents(self, PyCallbackIOWriter(file.write))
        return file.getvalue()


def write_contents(contents: Contents, writer: IOWriter) -> None:
    """Write the index as it stands, with nothing built first."""
    rows = contents.rows
    magic = layout.FLAT_L2 if rows.metric == "l2" else layout.FLAT_IP
    header = layout.Header(magic, rows.d, rows.count, rows.metric, has_trailer=contents.recall is not None)
    if contents.id_map_magic:
        writer.write_bytes(header._replace(magic=contents.id_map_magic).pack())
    writer.write_bytes(header.pack() + layout.COUNT.pack(rows.count * rows.d))
    for _, vectors in rows.blocks():
        writer.write_bytes(vectors.astype("<f4", copy=False).tobytes())
    if contents.id_map_magic:
        writer.write_bytes(layout.pack_array(contents.labels, "<i8"))
    if contents.recall is not None:
        write_trailer(writer, rows, contents.recall)


def read_contents(reader: IOReader, recall: Recall) -> Contents:
    """Read a flat index or an id map, or raise ForeignIndex. It keeps its saved recall unless `recall` is given."""
    asked = resolve_recall(recall)
    outer, header = layout.read_headers(reader, read_magic(reader))
    id_map_magic = outer.magic if outer.magic in layout.ID_MAPS else None
    vectors = layout.read_array(reader, header.ntotal * header.d, "<f4", "the vectors").reshape(header.ntotal, header.d)
    labels = layout.read_array(reader, header.ntotal, "<i8", "the ids") if id_map_magic else _NO_LABELS

    if recall is not None and (saved := read_trailer(reader, vectors, header)):
        rows, saved_recall = saved
        return Contents(rows, saved_recall if recall is UNSET else asked, id_map_magic, labels)
    rows = Rows(header.d, header.metric)
    rows.add(vectors)
    return Contents(rows, asked, id_map_magic, labels)
