"""Named arrays in the safetensors layout, with checksums over every byte.

The layout is read and written here because the safetensors package neither streams to an open file nor maps an
array in place. docs/internals/file-format.md describes it.
"""

import json
import math
import os
import struct
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import xxhash

from navindex.errors import IndexFileError
from navindex.runtime.memory import CACHE_LINE, aligned_zeros
from navindex.storage import mapping

VERSION = 4
_DTYPES = {"F64": "<f8", "F32": "<f4", "I64": "<i8", "I32": "<i4", "U8": "u1"}
_MAX_HEADER = 1 << 20  # Hundreds of times a real one, and little to allocate for a damaged length.
_PADDING = "padding."
_BLANK_CHECKSUM = "0" * 16
_CHECKSUM_KEY = b'"header_xxh3":"'
_FAISS_TYPES = (b"IxF2", b"IxFI", b"IxFl", b"IxMp", b"IxM2")  # How the files of the drop-in begin.
_OPENING_BYTES = 256  # The header's checksum lies within these.


def digest(array: np.ndarray) -> str:
    return xxhash.xxh3_64_hexdigest(_raw(array))


def header_checksum(path: str | os.PathLike[str]) -> str | None:
    """The checksum that an index file's header states, which covers those of all its arrays. None for other files."""
    with open(path, "rb") as file:
        opening = file.read(_OPENING_BYTES)
    _, key, rest = opening.partition(_CHECKSUM_KEY)
    return rest[: len(_BLANK_CHECKSUM)].decode(errors="replace") if key and opening[8:9] == b"{" else None


def is_index_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as an index file does. It may be damaged further on, or of a newer version."""
    return header_checksum(path) is not None


def _raw(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _with_padding(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for name, array in arrays.items():
        yield name, array
        if gap := -array.nbytes % CACHE_LINE:
            yield f"{_PADDING}{name}", np.zeros(gap, np.uint8)


def write_arrays(file: BinaryIO, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """Write a file, and return its header's checksum.

    Each array starts on a cache line. The layout allows no gaps, so arrays of zeros fill them.
    """
    arrays = dict(_with_padding(arrays))
    names = {np.dtype(dtype): name for name, dtype in _DTYPES.items()}
    header: dict[str, Any] = {
        "__metadata__": {
            "format": "navindex",
            "version": str(VERSION),
            "header_xxh3": _BLANK_CHECKSUM,
            "settings": json.dumps(settings),
            "xxh3": json.dumps({name: digest(array) for name, array in arrays.items()}),
        }
    }
    end = 0
    for name, array in arrays.items():
        start = end
        end = end + array.nbytes
        header[name] = {"dtype": names[array.dtype], "shape": array.shape, "data_offsets": [start, end]}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(len(text) + 8) % CACHE_LINE)
    checksum = xxhash.xxh3_64_hexdigest(text)
    text = text.replace(_CHECKSUM_KEY + _BLANK_CHECKSUM.encode(), _CHECKSUM_KEY + checksum.encode(), 1)
    for piece in (memoryview(struct.pack("<Q", len(text)) + text), *map(_raw, arrays.values())):
        while piece:  # An unbuffered file may take only a part.
            written = file.write(piece)
            piece = piece[len(piece) if written is None else written :]
    return checksum


class Reader:
    """Checks the header and the file's length on opening, before anything is allocated."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self.file = file
        self.name = name
        self._mapped: dict[str, np.ndarray] = {}
        origin = file.tell()
        size = file.seek(0, os.SEEK_END) - origin
        file.seek(origin)
        opening = file.read(9)
        if len(opening) < 9:
            raise IndexFileError(f"{name} is cut short, or is not a navindex index: it has only {size} bytes")
        if opening.startswith(_FAISS_TYPES):
            raise IndexFileError(
                f"{name} is a FAISS file, not a navindex index; navindex_adapters.faiss.read_index opens it"
            )
        (length,) = struct.unpack("<Q", opening[:8])
        if opening[8:] != b"{" or not 2 <= length <= _MAX_HEADER:
            raise IndexFileError(f"{name} is not a navindex index, or its first bytes are damaged")
        if 8 + length > size:
            raise IndexFileError(
                f"{name} is cut short, or damaged: its header needs {8 + length:,} bytes and it has {size:,}"
            )
        try:
            self._read_header(opening[8:] + file.read(length - 1), size - 8 - length)
        except IndexFileError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
            raise self.damaged("its header cannot be read") from error
        self._data = origin + 8 + length
        for padding in filter(lambda name: name.startswith(_PADDING), self._arrays):
            self.read(padding, np.uint8, None)

    def damaged(self, cause: str) -> IndexFileError:
        return IndexFileError(f"{self.name} is damaged: {cause}")

    def _read_header(self, text: bytes, size: int) -> None:
        header = json.loads(text.decode())
        metadata = header.pop("__metadata__", {})
        if _CHECKSUM_KEY not in text and metadata.get("format") != "navindex":
            raise IndexFileError(f"{self.name} is not a navindex index, or its header is damaged")
        self.checksum: str = metadata["header_xxh3"]
        blanked = text.replace(_CHECKSUM_KEY + self.checksum.encode(), _CHECKSUM_KEY + _BLANK_CHECKSUM.encode(), 1)
        intact = xxhash.xxh3_64_hexdigest(blanked) == self.checksum
        self.version = int(metadata["version"])
        if self.version > VERSION:
            raise IndexFileError(
                f"{self.name} has the newer format version {metadata['version']}{'' if intact else ', or is damaged'}; "
                f"this release reads up to version {VERSION}. Upgrade navindex."
            )
        if not intact:
            raise self.damaged("its header does not match its checksum")
        self.settings: dict[str, Any] = dict(json.loads(metadata["settings"]))
        checksums = json.loads(metadata["xxh3"])
        end = 0
        self._arrays: dict[str, tuple[np.dtype, tuple[int, ...], int, str]] = {}
        for name, entry in sorted(header.items(), key=lambda item: item[1]["data_offsets"]):
            dtype = np.dtype(_DTYPES[entry["dtype"]])
            shape = tuple(entry["shape"])
            if len(shape) > 2 or not all(type(side) is int and 0 <= side < 2**40 for side in shape):
                raise self.damaged(f"the array {name!r} has an impossible shape")
            start = end
            end = end + math.prod(shape) * dtype.itemsize
            if entry["data_offsets"] != [start, end]:
                raise self.damaged(f"the place of the array {name!r} does not fit its shape")
            self._arrays[name] = dtype, shape, start, checksums[name]
        if end != size:
            fault = "is cut short" if size < end else "is damaged"
            raise IndexFileError(
                f"{self.name} {fault}: its header lists {end:,} bytes of arrays, and it holds {size:,}"
            )

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def _entry(self, name: str, dtype: type, shape: tuple[int | None, ...]) -> tuple[tuple[int, ...], int]:
        if name not in self._arrays:
            raise self.damaged(f"the array {name!r} is missing")
        found_dtype, found, start, _ = self._arrays[name]
        if (
            found_dtype != dtype
            or len(found) != len(shape)
            or any(a not in (None, b) for a, b in zip(shape, found, strict=True))
        ):
            raise self.damaged(f"the array {name!r} is {found_dtype} of shape {found}, which does not fit the rest")
        return found, self._data + start

    def read(self, name: str, dtype: type, *shape: int | None) -> np.ndarray:
        """An array, checked against its checksum, `dtype` and `shape`, where None stands for any length."""
        found, start = self._entry(name, dtype, shape)
        array = aligned_zeros(found, dtype)
        self.file.seek(start)
        unfilled = _raw(array)
        while unfilled and (count := self.file.readinto(unfilled)):  # type: ignore[attr-defined]
            unfilled = unfilled[count:]
        self.check(name, array)
        return array

    def map(self, name: str, dtype: type, *shape: int | None) -> np.ndarray:
        """An array left in the file, read-only and unread. `check_mapped` checks it."""
        found, start = self._entry(name, dtype, shape)
        if start % np.dtype(dtype).itemsize or not math.prod(found):  # Before version 3, only `rows` was aligned.
            return self.read(name, dtype, *shape)
        self._mapped[name] = mapping.mapped(self.file.fileno(), start, found, dtype)
        return self._mapped[name]

    def map_if_large(self, name: str, dtype: type, *shape: int | None) -> np.ndarray:
        is_large = math.prod(self._entry(name, dtype, shape)[0]) * np.dtype(dtype).itemsize >= mapping.SMALL_BYTES
        return (self.map if is_large else self.read)(name, dtype, *shape)

    def check_mapped(self) -> None:
        for name, array in self._mapped.items():
            self.check(name, array)

    def check(self, name: str, array: np.ndarray) -> None:
        if digest(array) != self._arrays[name][3]:
            raise self.damaged(f"the array {name!r} does not match its checksum")
