"""The recall and the graph, written after an index, where FAISS does not look.

Layout: the magic; the fields; the int64 positions of the rows that are not in the graph; a CRC-32 of the fields and
positions; the graph, which has its own checksum and is tied to the vectors by a digest.
"""

import struct
import zlib

import numpy as np

from navindex.errors import IndexFileError
from navindex.index.trailer import graph_to_bytes, index_from_graph_bytes
from navindex.storage.mapping import MappedFile
from navindex_adapters.faiss.errors import FileError
from navindex_adapters.faiss.layout import MAGIC_SIZE, Header, read_exactly
from navindex_adapters.faiss.rows import Rows
from navindex_adapters.faiss.streams import IOReader, IOWriter

_MAGIC = b"NAVGRAPH"
_VERSION = 1
_FIELDS = struct.Struct("<IdQQ")  # version, recall, the number of positions, the graph's size in bytes
_CHECKSUM = struct.Struct("<I")


def write_trailer(writer: IOWriter, rows: Rows) -> None:
    """Write the recall, and the graph without its removed rows."""
    graph = graph_to_bytes(rows.core)
    irregular = rows.irregular_positions
    summary = (
        _FIELDS.pack(_VERSION, rows.options.recall, len(irregular), len(graph)) + irregular.astype("<i8").tobytes()
    )
    writer.write_bytes(_MAGIC + summary + _CHECKSUM.pack(zlib.crc32(summary)))
    writer.write_bytes(graph)


def read_trailer(reader: IOReader, vectors: np.ndarray, header: Header, file: MappedFile | None) -> Rows | None:
    """`vectors` with their graph and recall, if a trailer comes next. Other bytes are left unread.

    `file` is the one that `vectors` are mapped from, if any.
    """
    # In the oldest files the header does not announce the trailer. Looking for it in a stream could block for ever.
    if not (header.has_trailer or reader.can_rewind()):
        return None
    start = reader.read_bytes(len(_MAGIC))
    if start != _MAGIC and not header.has_trailer:
        reader.rewind(len(start))
        return None
    try:
        if start != _MAGIC:
            raise FileError("the header announces one, but none follows the index")
        return _read_graph(reader, vectors, header.metric, file)
    except IndexFileError as error:
        raise FileError(f"cannot use the saved graph: {error}. Pass recall=None to read the vectors alone") from error


def read_magic(reader: IOReader) -> bytes:
    """The type of the next index in a stream, past a trailer that was left unread with the index before it."""
    magic = read_exactly(reader, MAGIC_SIZE, "its type")
    if magic == _MAGIC[:MAGIC_SIZE]:
        rest = read_exactly(reader, len(_MAGIC) - MAGIC_SIZE + _FIELDS.size, "a trailer's header")
        _, _, irregular_count, graph_size = _FIELDS.unpack(rest[-_FIELDS.size :])
        read_exactly(reader, 8 * irregular_count + _CHECKSUM.size + graph_size, "the trailer before it")
        magic = read_exactly(reader, MAGIC_SIZE, "its type")
    return bytes(magic)


def _read_graph(reader: IOReader, vectors: np.ndarray, metric: str, file: MappedFile | None) -> Rows:
    fields = read_exactly(reader, _FIELDS.size, "the trailer's header")
    version, recall, irregular_count, graph_size = _FIELDS.unpack(fields)
    if version != _VERSION:
        raise FileError(f"it has format {version} and this release reads format {_VERSION}")
    listed = read_exactly(reader, 8 * irregular_count, "the list of rows outside the graph")
    if read_exactly(reader, _CHECKSUM.size, "a checksum") != _CHECKSUM.pack(zlib.crc32(fields + listed)):
        raise FileError("the trailer's header is damaged")
    irregular = np.frombuffer(listed, "<i8")
    if not 0 < recall <= 1 or (np.diff(irregular, prepend=-1, append=len(vectors)) <= 0).any():
        raise FileError("the trailer's header does not fit this index")
    graph = bytes(read_exactly(reader, graph_size, "the graph"))
    if len(irregular):
        core = index_from_graph_bytes(np.delete(vectors, irregular, axis=0), graph)
    else:
        core = index_from_graph_bytes(vectors, graph, file)
    if core.metric != metric:
        raise FileError(f"it is for the metric {core.metric}, not {metric}")
    return Rows.from_saved(core, recall, vectors[irregular], irregular)
