"""Formats that are one array behind a small header. Each is mapped, once its header agrees with its size."""

import math
import struct
from pathlib import Path
from tokenize import TokenError
from typing import IO, Literal

import numpy as np
from numpy.typing import DTypeLike

from navindex.checks import MAX_DIMENSION
from navindex.formats.reading import UNKNOWN_FORMAT

VECS_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
BIN_TYPES = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1"}
_FAISS_HEADER = struct.Struct("<4siq16x?iQ")
_ROWS_CHECKED = 100_000  # Only this many rows' length fields are checked, so that a mapped file is not read whole.

Order = Literal["C", "F"]


def read_vecs(file: Path, dtype: str) -> np.ndarray:
    """Map a TEXMEX file, in which each row is its length as an int32, then its values."""
    (d,) = _unpack(file, struct.Struct("<i"))
    if not 1 <= d <= MAX_DIMENSION:
        raise ValueError(f"the first row claims {d:,} values; expected 1 to {MAX_DIMENSION:,}")
    row = np.dtype([("d", "<i4"), ("values", dtype, (d,))])
    count, rest = divmod(file.stat().st_size, row.itemsize)
    if rest:
        raise ValueError(f"it ends inside row {count} (rows of {d} values); it is cut short or not {file.suffix}")
    rows = map_array(file, row, (count,), 0)
    step = max(1, count // _ROWS_CHECKED)
    if len(wrong := np.flatnonzero(rows["d"][::step] != d) * step):
        raise ValueError(f"row {wrong[0]} claims {rows['d'][wrong[0]]:,} values, but the first row has {d}")
    return rows["values"]


def read_bin(file: Path, dtype: str) -> np.ndarray:
    """Map a big-ann file, which has the numbers of rows and columns as uint32, then the values."""
    shape = _unpack(file, struct.Struct("<II"))
    held = file.stat().st_size - 8
    if held > (claimed := math.prod(shape) * np.dtype(dtype).itemsize):
        raise ValueError(f"the header accounts for {claimed:,} of {held:,} bytes; it is damaged or not {file.suffix}")
    return map_array(file, dtype, shape, 8)


def read_npy(file: Path) -> np.ndarray:
    with file.open("rb") as stream:
        shape, order, dtype = npy_header(stream)
        check_not_pickled(dtype)
        return map_array(file, dtype, shape, stream.tell(), order)


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], Order, np.dtype]:
    """Read the shape, order and type of the array that follows in `stream`."""
    try:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(stream)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError("it does not start with a valid npy header") from error
    return shape, "F" if fortran else "C", dtype


def check_not_pickled(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save np.stack(rows) instead")


def read_faiss_flat(file: Path) -> np.ndarray:
    magic, d, count, _, _, values = _unpack(file, _FAISS_HEADER)
    if magic not in (b"IxF2", b"IxFI"):
        raise ValueError(f"it is {UNKNOWN_FORMAT}. Of FAISS indexes, only IndexFlatL2 and IndexFlatIP are flat")
    if values != count * d:
        raise ValueError(f"the header is damaged: {count:,} rows of {d:,} values, but {values:,} values in all")
    return map_array(file, "<f4", (count, d), _FAISS_HEADER.size)


def map_array(file: Path, dtype: DTypeLike, shape: tuple[int, ...], offset: int, order: Order = "C") -> np.ndarray:
    """Map the array that starts `offset` bytes into `file`, read-only."""
    if not check_size(shape, dtype, file.stat().st_size - offset):
        return np.empty(shape, dtype)
    return np.memmap(file, np.dtype(dtype), "r", offset, shape, order)


def check_size(shape: tuple[int, ...], dtype: DTypeLike, held: int) -> int:
    """Return the bytes that an array needs, or refuse it if the file holds fewer."""
    claimed = math.prod(shape) * np.dtype(dtype).itemsize
    if claimed > held or min(shape, default=0) < 0:
        raise ValueError(f"the header claims shape {shape}, which is {claimed:,} bytes, but the file holds {held:,}")
    return claimed


def _unpack(file: Path, layout: struct.Struct) -> tuple:
    with file.open("rb") as stream:
        start = stream.read(layout.size)
    if len(start) < layout.size:
        raise ValueError(f"it ends inside its header, after {len(start)} bytes")
    return layout.unpack(start)
