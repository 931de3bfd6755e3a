"""Distance matrices, given or computed from a callable, checked entry by entry."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from navindex.checks import quoted
from navindex.runtime.memory import memory_limit
from navindex.runtime.threads import spans

_BLOCK = 256  # A block and its mirror image stay in cache together.


def as_distance_matrix(data: Any) -> np.ndarray:
    """`data` as a checked float64 matrix. It may be the caller's array: do not write to it."""
    if hasattr(data, "toarray"):
        raise TypeError("data is a sparse matrix; a precomputed metric needs every distance in a dense array")
    try:
        matrix = np.asarray(data)
        if matrix.dtype == object:
            matrix = np.array(matrix.tolist())
    except ValueError as error:
        raise ValueError("the rows of data differ in length; a distance matrix must be square") from error
    if matrix.dtype.kind not in "fiub":
        raise TypeError(f"a distance matrix must hold real numbers, got dtype {matrix.dtype}")
    if matrix.shape == (0,):
        matrix = matrix.reshape(0, 0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        hint = "; scipy.spatial.distance.squareform expands a condensed one" if matrix.ndim == 1 else ""
        raise ValueError(f"data has shape {matrix.shape}, but a distance matrix must be square{hint}")
    rounding = 1e-6 if matrix.dtype.kind == "f" and matrix.itemsize < 8 else 1e-12
    return _checked(np.ascontiguousarray(matrix, np.float64), "data[{}, {}]", rounding)


def as_items(data: Any) -> list[Any]:
    """The items of a sequence, by position. Those of a table are its rows."""
    if isinstance(data, set | frozenset | Mapping) or not hasattr(data, "__len__"):
        raise TypeError(f"with a callable metric, data must be a sequence of items, got {type(data).__name__}")
    return list(data.to_numpy() if hasattr(data, "columns") and hasattr(data, "to_numpy") else data)


def call_on_all_pairs(items: list[Any], metric: Callable[[Any, Any], float]) -> np.ndarray:
    """The checked matrix of `metric`. It is called in both orders, which is the only way to see an asymmetry."""
    if (size := 8 * len(items) ** 2) > memory_limit():
        raise MemoryError(f"the distances between {len(items):,} items take {size / 2**30:,.0f} GiB; use fewer items")
    entry = "metric(data[{}], data[{}])"
    matrix = np.empty((len(items), len(items)))
    for i, item in enumerate(items):
        values = [metric(item, other) for other in items]
        matrix[i] = [value if type(value) is float else _as_float(value, entry, i, j) for j, value in enumerate(values)]
        _check_values(matrix[i : i + 1], i, entry)  # Now, so that a bad metric does not run to the end first.
    return _checked(matrix, entry, 1e-12)


def _as_float(value: Any, entry: str, i: int, j: int) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, int | numbers.Real):
        raise TypeError(f"{entry.format(i, j)} is {quoted(value)}, but a distance must be a real number")
    try:
        return float(number)
    except OverflowError:
        return np.inf


def _check_values(block: np.ndarray, first_row: int, entry: str) -> None:
    if (bad := ~(np.isfinite(block) & (block >= 0))).any():
        i, j = np.argwhere(bad)[0]
        fault = "not be negative" if np.isfinite(block[i, j]) else "be finite"
        raise ValueError(f"{entry.format(first_row + i, j)} is {block[i, j]}, but a distance must {fault}")


def _checked(matrix: np.ndarray, entry: str, rounding: float) -> np.ndarray:
    """Libraries return matrices whose symmetry and diagonal are off by rounding, so that much is let through."""
    blocks = spans(len(matrix), _BLOCK)
    for start, stop in blocks:
        _check_values(matrix[start:stop], start, entry)
    for start, stop in blocks:
        block = matrix[start:stop]
        mirror = matrix[:, start:stop].T
        if (bad := np.abs(block - mirror) > 100 * rounding * np.maximum(block, mirror)).any():
            i, j = np.argwhere(bad)[0] + (start, 0)
            raise ValueError(
                f"{entry.format(i, j)} is {matrix[i, j]} and {entry.format(j, i)} is {matrix[j, i]}, "
                "but distances must be symmetric"
            )
    if (diagonal := matrix.diagonal()).any():
        if len(wrong := np.flatnonzero(diagonal > rounding * matrix.max(axis=1))):
            i = wrong[0]
            raise ValueError(f"{entry.format(i, i)} is {diagonal[i]}, but a point must be at distance 0 from itself")
        matrix = matrix.copy()
        np.fill_diagonal(matrix, 0.0)
    return matrix
