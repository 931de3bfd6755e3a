"""Checks and assembles the matrix of vectors that every reader returns."""

import numpy as np

from navindex.checks import MAX_DIMENSION, check_float32_keeps_rows_apart
from navindex.formats.names import describe_columns, pick_columns, pick_ids
from navindex.formats.reading import Options, Reading

_FLOAT64_BYTES = 1 << 26  # Parsed rows are held as float64 up to this size (64 MB), and then their type is decided.


class ParsedRows:
    """Collects rows that were parsed from text, as float32 unless that would blur the distances between them.

    Timestamps or map coordinates stay float64, so that the caller can subtract an origin, and an index can refuse them.
    """

    def __init__(self) -> None:
        self._values = bytearray()
        self._dtype: type = np.float64
        self._is_decided = False
        self.width = 0  # It stays 0 until there is a row.

    def append(self, rows: np.ndarray) -> None:
        """Add one row, or a matrix of them."""
        self.width = rows.shape[-1]
        self._values += rows.astype(self._dtype).tobytes()
        if len(self._values) > _FLOAT64_BYTES:
            self._decide_type()

    def to_array(self) -> np.ndarray:
        self._decide_type()
        return self._view()

    def _view(self) -> np.ndarray:
        return np.frombuffer(self._values, self._dtype).reshape(-1, self.width or 1)

    def _decide_type(self) -> None:
        if self._is_decided:
            return
        self._is_decided = True
        try:
            check_float32_keeps_rows_apart(self._view(), "the file")
        except ValueError:
            return
        self._values = bytearray(self._view().astype(np.float32))
        self._dtype = np.float32


def as_vectors(array: np.ndarray) -> np.ndarray:
    """Return `array` as rows of real numbers, or refuse it. A 1-D array is one row."""
    if array.dtype.kind not in "fiub":
        raise ValueError(f"it holds {array.dtype}; expected real numbers")
    vectors = array.reshape(1, -1) if array.ndim == 1 else array
    if vectors.ndim != 2 or not 1 <= vectors.shape[1] <= MAX_DIMENSION:
        raise ValueError(f"it holds an array of shape {array.shape}; expected rows of 1 to {MAX_DIMENSION:,} values")
    return vectors


def read_matrix(array: np.ndarray, origin: str, options: Options) -> Reading:
    """Take the columns that the options ask for from an array. With no options, a mapped array stays mapped."""
    matrix = as_vectors(array)
    if options.columns is None and options.ids is None:
        return Reading(matrix, origin)
    names = [""] * matrix.shape[1]
    ids = pick_ids(options.ids, names)
    others = [at for at in range(len(names)) if at != ids]
    chosen = others if options.columns is None else pick_columns(options.columns, names)
    vectors = as_vectors(matrix[:, chosen])
    if ids is not None and matrix.dtype.kind == "f":
        exact = 2 ** (np.finfo(matrix.dtype).nmant + 1)
        if len(large := np.flatnonzero(np.abs(matrix[:, ids]) >= exact)):
            raise ValueError(f"the id in row {large[0]} is {exact:,} or more, so {matrix.dtype} may have rounded it")
    columns, left_out = describe_columns(names, chosen, ids)
    return Reading(vectors, f"{columns} of {origin}", left_out, None if ids is None else matrix[:, ids])
