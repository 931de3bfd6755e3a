"""Formats that hold several named arrays or columns: HDF5, npz and Parquet."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from navindex.errors import import_extra
from navindex.formats.binary import check_claim, map_array, npy_header
from navindex.formats.columns import Columns, listed, names_a_label, pick_columns

_DEFLATE_LIMIT = 1032  # The most that deflate can shrink anything by.
_ZIP_ENTRY = struct.Struct("<26xHH")  # It ends with the lengths of the two fields that lie before the data.


def array_shapes(file: Path, kind: str) -> dict[str, tuple[int, ...]]:
    """The name and shape of each array in an "hdf5" or "npz" file."""
    if kind == "hdf5":
        with open_hdf5(file) as store:
            return _hdf5_shapes(store)
    with _open_npz(file) as archive:
        return _npz_shapes(archive)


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


def read_hdf5(file: Path, key: str | None) -> np.ndarray:
    with open_hdf5(file) as store:
        if "size_train" in store:
            raise ValueError("it holds sparse sets; only dense vectors can be read")
        name = _choose_key(_hdf5_shapes(store), key)
        array = store[name]
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{name!r} holds {array.dtype}; expected real numbers")
        if array.chunks is None:
            check_claim(array.shape, array.dtype, array.id.get_storage_size())
        elif array.id.get_num_chunks() < np.prod(np.ceil(np.divide(array.shape, array.chunks))):
            raise ValueError(f"the header claims shape {array.shape} for {name!r}, but part of it was never written")
        offset = array.id.get_offset()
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


def read_npz(file: Path, key: str | None) -> np.ndarray:
    with _open_npz(file) as archive:
        entry = archive.getinfo(_choose_key(_npz_shapes(archive), key) + ".npy")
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


def read_parquet(file: Path, columns: Columns | None) -> np.ndarray:
    arrow = import_extra("pyarrow", "parquet")
    try:
        with import_extra("pyarrow.parquet", "parquet").ParquetFile(file, memory_map=True) as source:
            names = vector_fields(source.schema_arrow, columns)
            table = source.read(columns=list(dict.fromkeys(names)))
        return arrow_matrix(table, names)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"it cannot be read as Parquet: {error}") from error


def vector_fields(schema: Any, columns: Columns | None) -> list[str]:
    """Those asked for; else the one column of an Arrow table that holds lists of numbers; else its numeric ones."""
    if columns is not None:
        return [schema.names[position] for position in pick_columns(columns, schema.names)]
    lists = [field.name for field in schema if _is_list(field.type) and _is_number(field.type.value_type)]
    if len(lists) > 1:
        raise ValueError(f"{listed(lists)} all hold lists of numbers; choose one with the columns option")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    scalars = [f.name for f in schema if _is_number(f.type) and f.name not in index and not names_a_label(f.name)]
    if not lists and not scalars:
        raise ValueError(f"none of its columns ({listed(schema.names)}) holds vectors")
    return lists or scalars


def _is_list(kind: Any) -> bool:
    types = import_extra("pyarrow.types", "parquet")
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _is_number(kind: Any) -> bool:
    types = import_extra("pyarrow.types", "parquet")
    return types.is_floating(kind) or types.is_integer(kind)


def arrow_matrix(table: Any, names: list[str]) -> np.ndarray:
    """Arrow columns of numbers, or of equally long lists of them, side by side."""
    return np.hstack([_column_matrix(table[name], name) for name in names])


def _column_matrix(column: Any, name: str) -> np.ndarray:
    compute = import_extra("pyarrow.compute", "parquet")
    if not _is_number(column.type.value_type if _is_list(column.type) else column.type):
        raise ValueError(f"column {name!r} holds {column.type}; expected numbers or lists of numbers")
    if len(column) == 0:
        raise ValueError(f"column {name!r} has no rows")
    width = 1
    values = column
    if _is_list(column.type) and not column.null_count:
        lengths = compute.list_value_length(column).to_numpy()
        width = int(lengths[0])
        values = compute.list_flatten(column)
        if len(other := np.flatnonzero(lengths != width)):
            raise ValueError(f"row {other[0]} of column {name!r} has {lengths[other[0]]} values, but row 0 has {width}")
    if values.null_count:
        raise ValueError(f"row {values.is_null().to_numpy().argmax() // width} of column {name!r} has a missing value")
    return values.to_numpy().reshape(len(column), width)
