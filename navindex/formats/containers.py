"""Formats that hold several named arrays: HDF5, npz and safetensors."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from navindex.errors import import_extra
from navindex.formats.arrow import arrow_matrix, vector_fields  # noqa: F401
from navindex.formats.binary import check_claim, map_array, npy_header
from navindex.formats.matrix import table_of
from navindex.formats.reading import Options, Reading, counted, listed
from navindex.formats.safetensors import read_tensor, tensors_in

KEYED = {"hdf5": "HDF5", "npz": "npz", "safetensors": "safetensors"}  # The formats of named arrays, and their titles.
_DEFLATE_LIMIT = 1032  # The most that deflate can shrink anything by.
_ZIP_ENTRY = struct.Struct("<26xHH")  # It ends with the lengths of the two fields that lie before the data.


def array_shapes(file: Path, kind: str) -> dict[str, tuple[int, ...]]:
    """The name and shape of each array in a file of one of the `KEYED` formats."""
    if kind == "safetensors":
        return {name: tensor.shape for name, tensor in tensors_in(file).items()}
    if kind == "hdf5":
        with open_hdf5(file) as store:
            return _hdf5_shapes(store)
    with _open_npz(file) as archive:
        return _npz_shapes(archive)


def read_keyed(file: Path, kind: str, options: Options) -> Reading:
    """One of a file's arrays. The ids are another array, or a column of this one."""
    read = {"hdf5": _read_hdf5, "npz": _read_npz, "safetensors": read_tensor}[kind]
    shapes = array_shapes(file, kind)
    is_column = options.ids is None or (options.ids not in shapes and options.ids.lstrip("-").isdecimal())
    id_key = None if is_column else _choose_key(shapes, options.ids)
    key = _choose_key({name: shape for name, shape in shapes.items() if name != id_key}, options.key)
    array = read(file, key)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{key!r} holds {array.dtype}; expected real numbers")
    reading = table_of(array, f"array {key!r} of {KEYED[kind]}", options if is_column else options._replace(ids=None))
    if others := [name for name in shapes if name not in (key, id_key)]:
        reading = reading._replace(left_out=[*reading.left_out, counted("array", others)])
    if id_key is None:
        return reading
    ids = read(file, id_key)
    if ids.shape not in ((count := len(reading.vectors),), (count, 1)):
        raise ValueError(f"{id_key!r} has shape {ids.shape}; expected one id for each of {count:,} vectors")
    return reading._replace(ids=ids.reshape(-1))


def _choose_key(shapes: Mapping[str, tuple[int, ...]], key: str | None) -> str:
    if key is not None:
        if key.lstrip("/") not in shapes:
            raise ValueError(f"there is no array {key!r}; it holds {listed(list(shapes)) or 'none'}")
        return key.lstrip("/")
    if "train" in shapes:
        return "train"
    matrices = [name for name, shape in shapes.items() if len(shape) == 2] or list(shapes)
    if len(matrices) != 1:
        raise ValueError(f"choose one of {listed(matrices)} with the key option" if matrices else "it holds no array")
    return matrices[0]


@contextmanager
def open_hdf5(file: Path) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5")
    try:
        with h5py.File(file, "r") as store:
            yield store
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"it cannot be read as HDF5: {error}") from error


def _hdf5_shapes(store: Any) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, Any] = {}
    store.visititems(lambda name, item: shapes.update({name: getattr(item, "shape", None)}))
    return {name: shape for name, shape in shapes.items() if shape is not None}


def _read_hdf5(file: Path, name: str) -> np.ndarray:
    with open_hdf5(file) as store:
        if "size_train" in store:
            raise ValueError("it holds sparse sets; only dense vectors can be read")
        array = store[name]
        if array.chunks is None:
            check_claim(array.shape, array.dtype, array.id.get_storage_size())
        elif array.id.get_num_chunks() < np.prod(np.ceil(np.divide(array.shape, array.chunks))):
            raise ValueError(f"the header claims shape {array.shape} for {name!r}, but part of it was never written")
        offset = None if array.dtype.hasobject else array.id.get_offset()
        return array[()] if offset is None else map_array(file, array.dtype, array.shape, offset)


@contextmanager
def _open_npz(file: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
                raise ValueError("it is a spreadsheet or an office document; save it as CSV")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"it cannot be read as npz: {error}") from error


def _npz_shapes(archive: zipfile.ZipFile) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as stream:
                try:
                    shapes[name.removesuffix(".npy")] = npy_header(stream)[0]
                except ValueError:  # Pickled labels may lie beside the vectors.
                    shapes[name.removesuffix(".npy")] = ()
    return shapes


def _read_npz(file: Path, name: str) -> np.ndarray:
    with _open_npz(file) as archive:
        entry = archive.getinfo(f"{name}.npy")
        with archive.open(entry) as stream:
            shape, order, dtype = npy_header(stream)
            start = stream.tell()
            size = check_claim(shape, dtype, min(entry.file_size, _DEFLATE_LIMIT * file.stat().st_size) - start)
            if entry.compress_type != zipfile.ZIP_STORED:
                return np.frombuffer(stream.read(size), dtype).reshape(shape, order=order)
    with file.open("rb") as raw:
        raw.seek(entry.header_offset)
        start += entry.header_offset + _ZIP_ENTRY.size + sum(_ZIP_ENTRY.unpack(raw.read(_ZIP_ENTRY.size)))
    return map_array(file, dtype, shape, start, order)
