"""The pieces of FAISS's file layout. All are little-endian and unpadded."""

import struct
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex_adapters.faiss.arguments import describe_metric, metric_name
from navindex_adapters.faiss.constants import METRIC_INNER_PRODUCT, METRIC_L2
from navindex_adapters.faiss.errors import FileError, ForeignIndex
from navindex_adapters.faiss.streams import IOReader

Bytes = TypeVar("Bytes", bytearray, np.ndarray)

FLAT_L2 = b"IxF2"
FLAT_IP = b"IxFI"
FLAT_OTHER = b"IxFl"
ID_MAP = b"IxMp"
ID_MAP2 = b"IxM2"
ID_MAPS = (ID_MAP, ID_MAP2)
_FLATS = (FLAT_L2, FLAT_IP, FLAT_OTHER)
MAGIC_SIZE = 4
COUNT = struct.Struct("<Q")
_FIELDS = struct.Struct("<iqqq?i")  # d, ntotal, two unused numbers, is_trained, metric_type
_UNUSED = 1 << 20  # What FAISS writes there.
# Written in the first unused number, so that a reader of a pipe knows whether to wait for a trailer.
_TRAILER_FOLLOWS = int.from_bytes(b"NAVGRAPH", "little")

# The first prefix that fits names the index.
_OTHER_INDEXES = {
    b"IwFl": "IndexIVFFlat",
    b"IwPQ": "IndexIVFPQ",
    b"IwSq": "IndexIVFScalarQuantizer",
    b"Iw": "IndexIVF",
    b"Iv": "IndexIVF",
    b"IHNf": "IndexHNSWFlat",
    b"IH": "IndexHNSW",
    b"INS": "IndexNSG",
    b"INN": "IndexNNDescent",
    b"IB": "IndexBinary",
    b"IxPq": "IndexPQ",
    b"IxPT": "IndexPreTransform",
    b"IxSQ": "IndexScalarQuantizer",
    b"IxHe": "IndexLSH",
    b"IxRF": "IndexRefine",
    b"Ixrq": "IndexRaBitQ",
}


class Header(NamedTuple):
    """What every index starts with."""

    magic: bytes
    d: int
    ntotal: int
    metric: str
    has_trailer: bool

    def pack(self) -> bytes:
        """The header's bytes."""
        metric_type = METRIC_L2 if self.metric == "l2" else METRIC_INNER_PRODUCT
        mark = _TRAILER_FOLLOWS if self.has_trailer else _UNUSED
        return self.magic + _FIELDS.pack(self.d, self.ntotal, mark, _UNUSED, True, metric_type)


def pack_array(values: np.ndarray, dtype: str) -> bytes:
    """A count, then that many values."""
    array = np.asarray(values, dtype)
    return COUNT.pack(array.size) + array.tobytes()


def read_exactly(reader: IOReader, size: int, what: str) -> bytearray:
    """The next `size` bytes, which hold `what`."""
    return _whole(reader.read_bytes(size), size, what)


def _whole(data: Bytes, size: int, what: str) -> Bytes:
    if len(data) < size:
        raise FileError(f"the index is cut short: {what} should take {size:,} bytes, but {len(data):,} are left")
    return data


def read_headers(reader: IOReader, magic: bytes) -> tuple[Header, Header]:
    """The outer header and that of the flat index, which without an id map are one. `magic` has been read."""
    head = bytearray(magic)
    outer = _read_header(reader, head, (*_FLATS, *ID_MAPS))
    if outer.magic in _FLATS:
        return outer, outer
    head += read_exactly(reader, MAGIC_SIZE, "the type of the index inside it")
    inner = _read_header(reader, head, _FLATS)
    if inner[1:] != outer[1:]:
        raise FileError(f"the index is damaged: {outer} does not fit the {inner} inside it")
    return outer, inner


def _read_header(reader: IOReader, head: bytearray, accepted: tuple[bytes, ...]) -> Header:
    """Read the header whose magic is at the end of `head`, and append its bytes to `head`."""
    magic = bytes(head[-MAGIC_SIZE:])
    if magic not in accepted:
        name = next((name for prefix, name in _OTHER_INDEXES.items() if magic.startswith(prefix)), None)
        if name is None and not (magic.isascii() and magic.decode().isprintable()):
            raise FileError(f"index type {magic!r} not recognized: this is not an index of FAISS")
        raise ForeignIndex(f"An {name or 'index'} ({magic.decode('latin-1')!r})", bytes(head))
    fields = read_exactly(reader, _FIELDS.size, "its header")
    head += fields
    d, ntotal, mark, _, _, metric_type = _FIELDS.unpack(fields)
    if (metric := metric_name(metric_type)) is None:
        raise ForeignIndex(f"An index under {describe_metric(metric_type)}", bytes(head))
    if not 0 <= d <= MAX_DIMENSION or ntotal < 0 or (ntotal and not d):
        raise FileError(f"the header gives {ntotal:,} rows of d = {d:,}; d must be from 1 to {MAX_DIMENSION:,}")
    return Header(magic, d, ntotal, metric, mark == _TRAILER_FOLLOWS)


def read_array(
    reader: IOReader, count: int, dtype: str, what: str, fetch: Callable[[int], np.ndarray] | None = None
) -> np.ndarray:
    """What `pack_array` wrote, which must be `count` values. `fetch` gives their bytes in place of `reader`."""
    (stated,) = COUNT.unpack(read_exactly(reader, COUNT.size, f"the count of {what}"))
    if stated != count:
        raise FileError(f"the index is damaged: its header calls for {count:,} values in {what}, not {stated:,}")
    size = count * np.dtype(dtype).itemsize
    if fetch is not None:
        return _whole(fetch(size), size, what).view(dtype)
    return np.frombuffer(read_exactly(reader, size, what), dtype)
