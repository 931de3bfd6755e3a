"""NumPy arrays out of what people hold: tensors, sparse matrices, columns of lists and plain iterables.

No library is imported for this. Whoever holds its objects has imported it already.
"""

import math
import operator
import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any

import numpy as np

from navindex.runtime.memory import memory_limit

_DENSE_SHARE = 1 / 3  # Of memory: the index makes a copy of the dense rows, and then codes and a graph.
_FILLED_SHARE = 0.95  # In a column that is less full, the zeros make the spread as large as the values.


def to_rows(values: Any, name: str, wanted: str) -> np.ndarray:
    """`values` as an array, with no copy where it has one inside. `wanted` is the shape that a message asks for."""
    if type(values) is np.ndarray and values.dtype.kind == "f":
        return values
    if _is_stream(values) and not isinstance(values, Mapping | Set):  # Their items are no rows in a known order.
        values = list(values)
    try:
        array = _to_array(values, name)
    except (TypeError, RuntimeError, ValueError):  # Rows of unequal length, or tensors that NumPy cannot take.
        if not isinstance(values, Sequence):
            raise
        return _stacked(values, name, wanted)
    if array.dtype != object or not array.ndim:
        return array
    if array.shape[1:] == (1,) and any(hasattr(cell, "__len__") for cell in array[:, 0]):
        array = array[:, 0]  # A table whose one column holds the rows.
    return _stacked(array.tolist(), name, wanted)


def to_integers(values: Any, name: str) -> np.ndarray:
    """Any iterable of integers as an array of them. Anything else gives an array that the caller can describe."""
    if _is_stream(values):
        values = list(values)
    array = _to_array(values, name)
    # NumPy makes floats of a list that mixes signed and unsigned integers.
    if array.ndim == 1 and (array.dtype == object or (array.dtype.kind == "f" and isinstance(values, Sequence))):
        items = values if isinstance(values, Sequence) else array.tolist()
        if any(isinstance(item, bool | np.bool_) for item in items):
            return array.astype(bool)
        with suppress(TypeError, OverflowError):
            return np.fromiter(map(operator.index, items), np.int64, len(items))
    return array


def _is_stream(values: Any) -> bool:
    """Whether NumPy would take an iterable for a single object."""
    is_array = hasattr(values, "__array__") or hasattr(values, "toarray")
    return not is_array and isinstance(values, Iterable) and not isinstance(values, Sequence)


def _to_array(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "toarray"):
        _check_dense_size(values.shape, name)
        return _from_sparse(values)
    if (torch := sys.modules.get("torch")) is not None and isinstance(values, torch.Tensor):
        return _from_tensor(values.detach(), name, torch)
    array = np.asarray(values)
    if array.dtype.kind == "V" and array.dtype.names is None and np.can_cast(array.dtype, np.float32):
        return array.astype(np.float32)  # The bfloat16 of JAX and TensorFlow.
    return array


def _from_sparse(matrix: Any) -> np.ndarray:
    """Dense rows. They are float32, to save memory, unless some column is mostly filled.

    Such a column may hold timestamps, so it keeps its dtype for `check_float32_keeps_rows_apart` to judge.
    """
    if matrix.dtype.kind in "fiub" and matrix.ndim == 2:
        most_filled = np.bincount(matrix.nonzero()[1]).max(initial=0)
        if np.can_cast(matrix.dtype, np.float32) or most_filled <= _FILLED_SHARE * matrix.shape[0]:
            matrix = matrix.astype(np.float32)
    return matrix.toarray()


def _from_tensor(tensor: Any, name: str, torch: Any) -> np.ndarray:
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if tensor.is_floating_point() and tensor.dtype not in (torch.float16, torch.float32, torch.float64):
        tensor = tensor.float()  # It holds every bfloat16 and float8 exactly.
    if tensor.layout != torch.strided:
        _check_dense_size(tuple(tensor.shape), name)
        tensor = tensor.to_dense()
    return tensor.numpy(force=True)


def _check_dense_size(shape: tuple[int, ...], name: str) -> None:
    size = math.prod(shape) * np.dtype(np.float32).itemsize
    if size > _DENSE_SHARE * (limit := memory_limit()):
        raise ValueError(
            f"{name} is sparse with shape {shape}, and the index holds dense rows: they would take "
            f"{size / 2**30:,.1f} GiB, more than {_DENSE_SHARE:.0%} of the {limit / 2**30:,.1f} GiB of memory. "
            "Reduce the columns first, as TruncatedSVD does."
        )


def _stacked(rows: Sequence[Any], name: str, wanted: str) -> np.ndarray:
    """Rows that are each an object of their own, as one array."""
    if len(rows) and hasattr(rows[0], "toarray"):
        _check_dense_size((len(rows), rows[0].shape[-1]), name)
    arrays = []
    for position, row in enumerate(rows):
        try:
            array = _to_array(row, name)
        except (TypeError, RuntimeError, ValueError):
            if not isinstance(row, Sequence):
                raise
            array = _stacked(row, name, wanted)
        if array.dtype == object and array.ndim:
            array = _stacked(array.tolist(), name, wanted)
        # A model that is given one text returns a batch of one row.
        arrays.append(array[0] if array.ndim == 2 and len(array) == 1 else array)
        if arrays[-1].shape != arrays[0].shape:
            raise ValueError(
                f"the rows of {name} differ in length; expected {wanted}, "
                f"but row 0 {_content(arrays[0])} and row {position} {_content(arrays[-1])}"
            )
    return np.array(arrays)


def _content(row: np.ndarray) -> str:
    return f"has {row.size:,} values" if row.ndim else f"is {row.item()!r:.40}"
