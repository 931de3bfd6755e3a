"""An array as vectors: the checks and the choice of columns that all formats without column names share."""

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex.formats.columns import account, pick_columns, pick_ids
from navindex.formats.reading import Options, Reading


def checked(array: np.ndarray) -> np.ndarray:
    """`array` as rows of real numbers."""
    if array.dtype.kind not in "fiub":
        raise ValueError(f"it holds {array.dtype}; expected real numbers")
    vectors = array.reshape(1, -1) if array.ndim == 1 else array
    if vectors.ndim != 2 or not 1 <= vectors.shape[1] <= MAX_DIMENSION:
        raise ValueError(f"it holds an array of shape {array.shape}; expected rows of 1 to {MAX_DIMENSION:,} values")
    return vectors


def table_of(array: np.ndarray, form: str, options: Options) -> Reading:
    """The columns of `array` that the options ask for. With no options, a mapped array stays mapped."""
    matrix = checked(array)
    if options.columns is None and options.ids is None:
        return Reading(matrix, form)
    names = [""] * matrix.shape[1]
    ids = pick_ids(options.ids, names)
    others = [at for at in range(len(names)) if at != ids]
    chosen = others if options.columns is None else pick_columns(options.columns, names)
    vectors = checked(matrix[:, chosen])
    if ids is not None and matrix.dtype.kind == "f":
        exact = 2 ** (np.finfo(matrix.dtype).nmant + 1)
        if len(large := np.flatnonzero(np.abs(matrix[:, ids]) >= exact)):
            raise ValueError(f"the id in row {large[0]} is {exact:,} or more, so {matrix.dtype} may have rounded it")
    columns, left_out = account(names, chosen, ids)
    return Reading(vectors, f"{columns} of {form}", left_out, None if ids is None else matrix[:, ids])
