"""NumPy's npz files. `np.load` cannot map their arrays, and allocates whatever a damaged header claims."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from navindex.formats.binary import check_not_pickled, check_size, map_array, npy_header

_DEFLATE_LIMIT = 1032  # The most that deflate can shrink anything by.
_ZIP_ENTRY = struct.Struct("<26xHH")  # It ends with the lengths of the two fields that lie before the data.
_CHUNK_BYTES = 1 << 20


def npz_shapes(file: Path) -> dict[str, tuple[int, ...]]:
    """Find each array's name and shape."""
    shapes = {}
    with _open_npz(file) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as stream:  # Opening an entry also checks that its name is undamaged.
                if entry.filename.endswith(".npy"):
                    shape, _, dtype = npy_header(stream)
                    shapes[entry.filename.removesuffix(".npy")] = () if dtype.hasobject else shape
    return shapes


def read_npz(file: Path, name: str) -> np.ndarray:
    with _open_npz(file) as archive:
        entry = archive.getinfo(f"{name}.npy")
        with archive.open(entry) as stream:
            shape, order, dtype = npy_header(stream)
            check_not_pickled(dtype)
            start = stream.tell()
            size = check_size(shape, dtype, min(entry.file_size, _DEFLATE_LIMIT * file.stat().st_size) - start)
            unpacked = None if entry.compress_type == zipfile.ZIP_STORED else stream.read(size)
            while stream.read(_CHUNK_BYTES):  # zipfile compares the checksum when it reaches the entry's end.
                pass
    if unpacked is not None:
        return np.frombuffer(unpacked, dtype).reshape(shape, order=order)
    with file.open("rb") as raw:
        raw.seek(entry.header_offset)
        start += entry.header_offset + _ZIP_ENTRY.size + sum(_ZIP_ENTRY.unpack(raw.read(_ZIP_ENTRY.size)))
    return map_array(file, dtype, shape, start, order)


@contextmanager
def _open_npz(file: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
                raise ValueError("it is a spreadsheet or an office document; save it as CSV")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise ValueError(f"it cannot be read as npz: {error}") from error
