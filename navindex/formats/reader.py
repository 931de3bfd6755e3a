"""Tells a file's format and hands it to that format's reader."""

import os
import stat
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from navindex.checks import MAX_DIMENSION, check_choice, check_flag
from navindex.formats import binary, containers
from navindex.formats.columns import pick_columns
from navindex.formats.text import read_text

_BY_MAGIC = {
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PAR1\x15": "parquet",
    b"IxF2": "faiss",
    b"IxFI": "faiss",
}
_BY_SUFFIX = {
    **dict.fromkeys([".hdf5", ".h5"], "hdf5"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".faiss", ".faissindex", ".index"], "faiss"),
    ".npy": "npy",
    ".npz": "npz",
}
_METRIC_NAMES = {
    **dict.fromkeys(["euclidean", "l2"], "l2"),
    **dict.fromkeys(["angular", "cosine", "normalized"], "cosine"),
    **dict.fromkeys(["ip", "dot"], "ip"),
}


def read_vectors(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    columns: str | Sequence[int | str] | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """The vectors in a file, as a 2-D array with one a row.

    Binary formats keep their number type, and are mapped read-only where their layout allows. Text gives float32.
    A file that cannot be understood raises a `ValueError` that names it.

    key: the array in an HDF5 or npz file. By default "train", or the only matrix there is.
    columns: the columns that make a vector: names, positions from 0 and slices, as in "0:128" or ["x", "y"].
    header: whether a text file has a line of column names, where the file cannot tell.
    decimal: a text file's decimal mark, "." or ",", where the file cannot tell.
    """
    file = Path(path)
    header = None if header is None else check_flag(header, "header")
    decimal = None if decimal is None else check_choice(decimal, "decimal", (".", ","))
    try:
        kind = file_format(file)
        if key is not None and kind not in ("hdf5", "npz"):
            raise ValueError("only HDF5 and npz files have keys; choose columns with the columns option")
        if kind == "text":
            return _checked(read_text(file, columns, header, decimal))
        if kind == "parquet":
            return _checked(containers.read_parquet(file, columns))
        vectors = _checked(_read_array(file, kind, key))
        return vectors if columns is None else vectors[:, pick_columns(columns, [""] * vectors.shape[1])]
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def file_format(file: Path) -> str:
    """A format's name: by the suffix where the format has no signature, then by the signature, then by the suffix."""
    status = file.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("it is a folder, not a file" if file.is_dir() else "it is not a regular file")
    if status.st_size == 0:
        raise ValueError("the file is empty")
    suffix = file.suffix.lower()
    if suffix in binary.VECS_TYPES or suffix in binary.BIN_TYPES:
        return suffix
    with file.open("rb") as stream:
        start = stream.read(8)
    return next((kind for magic, kind in _BY_MAGIC.items() if start.startswith(magic)), _BY_SUFFIX.get(suffix, "text"))


def array_names(file: Path) -> list[str]:
    """The keys of an HDF5 or npz file. Other formats have none."""
    kind = file_format(file)
    return list(containers.array_shapes(file, kind)) if kind in ("hdf5", "npz") else []


def declared_metric(file: Path) -> str | None:
    """The metric that a benchmark file or a FAISS index names, if it names one."""
    kind = file_format(file)
    if kind == "faiss":
        with file.open("rb") as stream:
            return "ip" if stream.read(4) == b"IxFI" else "l2"
    if kind != "hdf5":
        return None
    with containers.open_hdf5(file) as store:
        name = store.attrs.get("distance")
    if name is None:
        return None
    name = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    if name.lower() not in _METRIC_NAMES:
        raise ValueError(f"its distance is {name!r}, which is not supported; choose l2, cosine or ip as the metric")
    return _METRIC_NAMES[name.lower()]


def _read_array(file: Path, kind: str, key: str | None) -> np.ndarray:
    if kind in binary.VECS_TYPES:
        return binary.read_vecs(file, binary.VECS_TYPES[kind])
    if kind in binary.BIN_TYPES:
        return binary.read_bin(file, binary.BIN_TYPES[kind])
    if kind == "hdf5":
        return containers.read_hdf5(file, key)
    if kind == "npz":
        return containers.read_npz(file, key)
    return binary.read_npy(file) if kind == "npy" else binary.read_faiss_flat(file)


def _checked(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "fiub":
        raise ValueError(f"it holds {array.dtype}; expected real numbers")
    vectors = array.reshape(1, -1) if array.ndim == 1 else array
    if vectors.ndim != 2 or not 1 <= vectors.shape[1] <= MAX_DIMENSION:
        raise ValueError(f"it holds an array of shape {array.shape}; expected rows of 1 to {MAX_DIMENSION:,} values")
    return vectors
