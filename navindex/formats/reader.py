"""Tells a file's format and hands it to that format's reader."""

import os
import stat
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from navindex.checks import check_choice, check_flag
from navindex.formats import binary, containers
from navindex.formats.matrix import checked, table_of
from navindex.formats.parquet import read_parquet
from navindex.formats.reading import Options, Reading
from navindex.formats.records import is_json, read_json
from navindex.formats.safetensors import is_safetensors
from navindex.formats.sources import PARQUET_MAGIC, PARQUET_SUFFIXES, opened
from navindex.formats.text import read_text
from navindex.formats.word2vec import is_word2vec, read_word2vec

_BY_MAGIC = {
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    PARQUET_MAGIC: "parquet",
    b"IxF2": "faiss",
    b"IxFI": "faiss",
}
_BY_SUFFIX = {
    **dict.fromkeys([".hdf5", ".h5"], "hdf5"),
    **dict.fromkeys(PARQUET_SUFFIXES, "parquet"),
    **dict.fromkeys([".faiss", ".faissindex", ".index"], "faiss"),
    ".npy": "npy",
    ".npz": "npz",
    ".safetensors": "safetensors",
}
_SIGNATURE_BYTES = 9  # The longest is that of safetensors: a length of 8 bytes, and a brace.
_TABLES = {"text": read_text, "json": read_json, "parquet": read_parquet, "word2vec": read_word2vec}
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
    A file that cannot be understood raises a `ValueError` that names it, and a doubtful choice gives a warning.

    path: a file, a folder of Parquet parts, a pipe, or "-" for standard input.
    key: the array in an HDF5, npz or safetensors file. By default "train", or the only matrix there is.
    columns: the columns that make a vector: names, positions from 0 and slices, as in "0:128" or ["x", "y"].
    header: whether a text file has a line of column names, where the file cannot tell.
    decimal: a text file's decimal mark, "." or ",", where the file cannot tell.
    """
    header = None if header is None else check_flag(header, "header")
    decimal = None if decimal is None else check_choice(decimal, "decimal", (".", ","))
    with opened(path) as file:
        return read_file(file, Options(key, columns, header, decimal)).vectors


def read_file(file: Path, options: Options) -> Reading:
    """The vectors at a path that `opened` gave, with their ids and an account of what was read."""
    kind = file_format(file)
    if kind in containers.KEYED:
        return containers.read_keyed(file, kind, options)
    if options.key is not None:
        raise ValueError("only HDF5, npz and safetensors files have keys; choose columns with the columns option")
    if kind not in _TABLES:
        return table_of(_read_array(file, kind), "a flat FAISS index" if kind == "faiss" else kind.lstrip("."), options)
    reading = _TABLES[kind](file, options)
    return reading._replace(vectors=checked(reading.vectors))


def file_format(file: Path) -> str:
    """A format's name: by the suffix where the format has no signature, then by the signature, then by the suffix."""
    status = file.stat()
    if stat.S_ISDIR(status.st_mode):
        return "parquet"
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("it is not a regular file")
    if status.st_size == 0:
        raise ValueError("the file is empty")
    suffix = file.suffix.lower()
    if suffix in binary.VECS_TYPES or suffix in binary.BIN_TYPES:
        return suffix
    with file.open("rb") as stream:
        start = stream.read(_SIGNATURE_BYTES)
    if is_safetensors(start):
        return "safetensors"
    if kind := next((kind for magic, kind in _BY_MAGIC.items() if start.startswith(magic)), _BY_SUFFIX.get(suffix)):
        return kind
    return "word2vec" if is_word2vec(file) else "json" if is_json(file) else "text"


def array_names(file: Path) -> list[str]:
    """The keys of an HDF5, npz or safetensors file. Other formats have none."""
    kind = file_format(file)
    return list(containers.array_shapes(file, kind)) if kind in containers.KEYED else []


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


def _read_array(file: Path, kind: str) -> np.ndarray:
    if kind in binary.VECS_TYPES:
        return binary.read_vecs(file, binary.VECS_TYPES[kind])
    if kind in binary.BIN_TYPES:
        return binary.read_bin(file, binary.BIN_TYPES[kind])
    return binary.read_npy(file) if kind == "npy" else binary.read_faiss_flat(file)
