"""Recognises a file's format and hands the file to that format's reader."""

import os
import stat
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from navindex.checks import check_choice, check_flag, quoted
from navindex.formats import binary, containers
from navindex.formats.hdf5 import open_hdf5
from navindex.formats.lines import find_encoding
from navindex.formats.matrix import as_vectors, read_matrix
from navindex.formats.parquet import read_parquet
from navindex.formats.reading import Options, Reading, option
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
    encoding: str | None = None,
) -> np.ndarray:
    """Read the vectors in a file.

    It reads CSV, TSV, JSON, JSON Lines, GloVe, word2vec, Parquet, HDF5, npy, npz, safetensors, flat FAISS indexes,
    fvecs, bvecs, ivecs, fbin, u8bin and i8bin. From a table it takes the column that holds embeddings, or else the
    numeric columns that are not ids or labels. Where a file leaves the choice open, it raises an error that names the
    option to set. The docstring of `navindex.formats` has the rules.

    Parameters
    ----------
    path : str or os.PathLike
        A file, a folder of Parquet parts, a pipe, or "-" for standard input.
    key : str, optional
        The array in an HDF5, npz or safetensors file. By default "train", or the only matrix there is.
    columns : str or sequence of int or str, optional
        The columns that make a vector, in the order wanted: names, positions from 0 and slices, as in "0:128" or
        ["x", "y"].
    header : bool, optional
        Whether the first line of numbers in a text table holds column names.
    decimal : {".", ","}, optional
        The decimal mark of a text table.
    encoding : str, optional
        The encoding of text that has no byte-order mark, such as "cp1252" or "utf-16-le". By default UTF-8. The
        numbers in a code page that extends ASCII are read without it.

    Returns
    -------
    numpy.ndarray of shape (n, d)
        One vector a row. Binary formats keep their number type, and are mapped read-only where their layout allows.
        Text and JSON give float32, or float64 if float32 would blur the rows, as it does timestamps.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or of another format. The message names the file and the cause.

    Examples
    --------
    >>> from pathlib import Path
    >>> from navindex.formats import read_vectors
    >>> _ = Path("people.csv").write_text("name,age,height\\nAda,36,1.5\\nBob,41,1.75\\n")
    >>> read_vectors("people.csv").tolist()
    [[36.0, 1.5], [41.0, 1.75]]
    >>> read_vectors("people.csv", columns=["height"]).shape
    (2, 1)
    """
    header = None if header is None else check_flag(header, "header")
    decimal = None if decimal is None else check_choice(decimal, "decimal", (".", ","))
    if not isinstance(encoding, str | None):
        raise TypeError(f"encoding must be a name such as 'cp1252', got {quoted(encoding)}")
    with opened(path) as file:
        return read_file(file, Options(key, columns, header, decimal, encoding)).vectors


def read_file(file: Path, options: Options) -> Reading:
    """Read the vectors and ids at a path that `opened` gave, and describe where they were found."""
    find_encoding(options.encoding)  # A misspelt name is an error for every format.
    kind = file_format(file, options.encoding)
    if kind in containers.CONTAINERS:
        return containers.read_container(file, kind, options)
    if options.key is not None:
        raise ValueError(f"only HDF5, npz and safetensors files have keys; choose columns with {option('columns')}")
    if kind not in _TABLES:
        return read_matrix(
            _read_array(file, kind), "a flat FAISS index" if kind == "faiss" else kind.lstrip("."), options
        )
    reading = _TABLES[kind](file, options)
    return reading._replace(vectors=as_vectors(reading.vectors))


def file_format(file: Path, encoding: str | None = None) -> str:
    """Name a file's format. Its signature outranks its suffix, but formats such as fvecs have only a suffix."""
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
    return "word2vec" if is_word2vec(file) else "json" if is_json(file, encoding) else "text"


def array_names(file: Path) -> list[str]:
    """List the keys of an HDF5, npz or safetensors file. Other formats have none."""
    kind = file_format(file)
    return list(containers.array_shapes(file, kind)) if kind in containers.CONTAINERS else []


def declared_metric(file: Path) -> str | None:
    """Find the metric that a benchmark file or a FAISS index names, if it names one."""
    kind = file_format(file)
    if kind == "faiss":
        with file.open("rb") as stream:
            return "ip" if stream.read(4) == b"IxFI" else "l2"
    if kind != "hdf5":
        return None
    with open_hdf5(file) as store:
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
