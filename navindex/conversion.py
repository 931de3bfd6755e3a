"""Makes NumPy arrays from tensors, sparse matrices, columns of lists and plain iterables.

It imports none of those libraries. A caller who passes a library's objects has imported it already.
"""

import math
import operator
import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any

import numpy as np

from navindex.runtime.memory import memory_limit

_DENSE_SHARE = 1 / 3  # The share of memory that dense rows may take. The index makes a copy, codes and a graph too.
_FILLED_SHARE = 0.95  # In a column that is less full, the zeros make the spread as large as the values.


def to_rows(values: Any, name: str, wanted: str) -> np.ndarray:
    """Return `values` as an array, without a copy where possible. `wanted` names the right shape in an error."""
    if type(values) is np.ndarray and values.dtype.kind == "f":
        return values
    if _is_stream(values) and not isinstance(values, Mapping | Set):  # These have no order of rows.
        values = list(values)
    try:
        array = to_array(values, name)
    except (TypeError, RuntimeError, ValueError):  # Rows of unequal length, or tensors that NumPy cannot take.
        if not isinstance(values, Sequence):
            raise
        return _stack_rows(values, name, wanted)
    if array.dtype != object or not array.ndim:
        return array
    if array.shape[1:] == (1,) and any(hasattr(cell, "__len__") for cell in array[:, 0]):
        array = array[:, 0]  # A table whose one column holds the rows.
    return _stack_rows(array.tolist(), name, wanted)


def to_integers(values: Any, name: str) -> np.ndarray:
    """Return any iterable of integers as an array. Other input gives an array too, for the caller to refuse."""
    if _is_stream(values):
        values = list(values)
    try:
        array = to_array(values, name)
    except ValueError:  # The items differ in shape.
        if not isinstance(values, Sequence):
            raise
        array = np.fromiter(values, object)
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


def to_array(values: Any, name: str) -> np.ndarray:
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


def _stack_rows(rows: Sequence[Any], name: str, wanted: str) -> np.ndarray:
    """Stack rows that are separate objects into one array."""
    if len(rows) and hasattr(rows[0], "toarray"):
        _check_dense_size((len(rows), rows[0].shape[-1]), name)
    arrays = []
    for position, row in enumerate(rows):
        try:
            array = to_array(row, name)
        except (TypeError, RuntimeError, ValueError):
            if not isinstance(row, Sequence):
                raise
            array = _stack_rows(row, name, wanted)
        if array.dtype == object and array.ndim:
            array = _stack_rows(array.tolist(), name, wanted)
        # A model that is given one text returns a batch of one row.
        arrays.append(array[0] if array.ndim == 2 and len(array) == 1 else array)
        if arrays[-1].shape != arrays[0].shape:
            raise ValueError(
                f"the rows of {name} differ in length; expected {wanted}, "
                f"but row 0 {_describe_row(arrays[0])} and row {position} {_describe_row(arrays[-1])}"
            )
    return np.array(arrays)


def _describe_row(row: np.ndarray) -> str:
    return f"has {row.size:,} values" if row.ndim else f"is {row.item()!r:.40}"
