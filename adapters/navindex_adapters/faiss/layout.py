"""The pieces of FAISS's file layout. All are little-endian and unpadded."""

import struct
from typing import NamedTuple

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex_adapters.faiss.arguments import metric_name
from navindex_adapters.faiss.constants import METRIC_INNER_PRODUCT, METRIC_L2
from navindex_adapters.faiss.errors import FileError, not_offered
from navindex_adapters.faiss.streams import IOReader

FLAT_L2 = b"IxF2"
FLAT_IP = b"IxFI"
FLAT_OTHER = b"IxFl"
ID_MAP = b"IxMp"
ID_MAP2 = b"IxM2"
HNSW_FLAT = b"IHNf"
ID_MAPS = (ID_MAP, ID_MAP2)
COUNT = struct.Struct("<Q")
_FIELDS = struct.Struct("<iqqq?i")  # d, ntotal, two unused numbers, is_trained, metric_type
_UNUSED = 1 << 20  # What FAISS writes there.

# The first prefix that fits names the index.
_OTHER_INDEXES = {
    b"IwFl": "IndexIVFFlat",
    b"IwPQ": "IndexIVFPQ",
    b"IwSq": "IndexIVFScalarQuantizer",
    b"Iw": "IndexIVF",
    b"Iv": "IndexIVF",
    HNSW_FLAT: "IndexHNSWFlat",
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

    def pack(self) -> bytes:
        """The header's bytes."""
        metric_type = METRIC_L2 if self.metric == "l2" else METRIC_INNER_PRODUCT
        return self.magic + _FIELDS.pack(self.d, self.ntotal, _UNUSED, _UNUSED, True, metric_type)


def flat_prefix(d: int, ntotal: int, metric: str) -> bytes:
    """All of a flat index that comes before its rows."""
    return Header(FLAT_L2 if metric == "l2" else FLAT_IP, d, ntotal, metric).pack() + COUNT.pack(ntotal * d)


def pack_array(values: np.ndarray | list[float], dtype: str) -> bytes:
    """A count, then that many values."""
    array = np.asarray(values, dtype)
    return COUNT.pack(array.size) + array.tobytes()


def read_exactly(reader: IOReader, size: int, what: str) -> bytearray:
    """The next `size` bytes, which hold `what`."""
    if len(data := reader.read_bytes(size)) < size:
        raise FileError(f"the index is cut short: {what} should take {size:,} bytes, but {len(data):,} are left")
    return data


def read_header(reader: IOReader) -> Header:
    """The header of a flat index or an id map. Any other index is refused by name."""
    magic = bytes(read_exactly(reader, 4, "its type"))
    if magic not in (FLAT_L2, FLAT_IP, FLAT_OTHER, ID_MAP, ID_MAP2):
        for prefix, name in _OTHER_INDEXES.items():
            if magic.startswith(prefix):
                raise not_offered(f"This index is an {name} ({magic.decode('latin-1')!r}), which")
        raise FileError(f"index type {magic!r} not recognized: this is not a flat or IDMap index of FAISS")
    d, ntotal, _, _, _, metric_type = _FIELDS.unpack(read_exactly(reader, _FIELDS.size, "its header"))
    if not 0 <= d <= MAX_DIMENSION or ntotal < 0 or (ntotal and not d):
        raise FileError(f"the header gives {ntotal:,} rows of d = {d:,}; d must be from 1 to {MAX_DIMENSION:,}")
    return Header(magic, d, ntotal, metric_name(metric_type))


def read_array(reader: IOReader, count: int, dtype: str, what: str) -> np.ndarray:
    """What `pack_array` wrote, which must be `count` values."""
    (stated,) = COUNT.unpack(read_exactly(reader, COUNT.size, f"the count of {what}"))
    if stated != count:
        raise FileError(f"the index is damaged: its header calls for {count:,} values in {what}, not {stated:,}")
    return np.frombuffer(read_exactly(reader, count * np.dtype(dtype).itemsize, what), dtype)
