"""Checks distances that come from the user, as a matrix or from a callable."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from navindex.checks import quoted
from navindex.runtime.memory import memory_limit
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import spans

MATRIX_ENTRY = "data[{}, {}]"  # How an error message names one distance.
CALLABLE_ENTRY = "metric(data[{}], data[{}])"

_BLOCK_ROWS = 256  # A block of rows and the matching columns stay in cache together.
# A distance such as 1 - cos is a difference of larger numbers, so its rounding error does not shrink with it. This is
# the error that is accepted, as a share of a large distance: about 100 roundings in float32.
_ROUNDING = 1e-5
_ASYMMETRY = 1e-4  # The two directions of a pair may also differ by this share of their own size.


def as_distance_matrix(data: Any) -> np.ndarray:
    """Return `data` as a checked float64 matrix. It may be the caller's array: do not write to it."""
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
    return _check_matrix(matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64), MATRIX_ENTRY)


def as_items(data: Any) -> list[Any]:
    """Return the items of a sequence, by position. Those of a table are its rows."""
    if isinstance(data, set | frozenset | Mapping) or not hasattr(data, "__len__"):
        raise TypeError(f"with a callable metric, data must be a sequence of items, got {type(data).__name__}")
    return list(data.to_numpy() if hasattr(data, "columns") and hasattr(data, "to_numpy") else data)


def call_on_all_pairs(items: list[Any], metric: Callable[[Any, Any], float], progress: bool | None) -> np.ndarray:
    """Return the checked matrix of `metric`. It is called in both orders, which is the only way to see an asymmetry."""
    if (size := 8 * len(items) ** 2) > memory_limit():
        raise MemoryError(f"the distances between {len(items):,} items take {size / 2**30:,.0f} GiB; use fewer items")
    matrix = np.empty((len(items), len(items)))
    with progress_bar("measuring distances", len(items), progress) as advance:
        for i, item in enumerate(items):
            matrix[i] = [as_distance(metric(item, other), i, j) for j, other in enumerate(items)]
            check_range(matrix[i : i + 1], i, CALLABLE_ENTRY)  # Now, so that a bad metric does not run to the end.
            advance(1)
    return _check_matrix(matrix, CALLABLE_ENTRY)


def as_distance(value: Any, i: int, j: int) -> float:
    """Return what a callable gave for the items i and j as a float."""
    if type(value) is float:
        return value
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, int | numbers.Real):
        raise TypeError(f"{CALLABLE_ENTRY.format(i, j)} is {quoted(value)}, but a distance must be a real number")
    try:
        return float(number)
    except OverflowError:
        return np.inf


def _check_matrix(matrix: np.ndarray, entry: str) -> np.ndarray:
    """Check a square matrix of floats, and return it in float64 with a zero diagonal and no negative entry."""
    blocks = spans(len(matrix), _BLOCK_ROWS)
    for start, stop in blocks:
        check_range(matrix[start:stop], start, entry)
    for start, stop in blocks:
        check_symmetry_and_diagonal(matrix[start:stop], matrix[:, start:stop].T, start, entry)
    if matrix.diagonal().any() or matrix.min(initial=0) < 0:
        matrix = np.maximum(matrix, 0, dtype=np.float64, order="C", casting="same_kind")
        np.fill_diagonal(matrix, 0.0)
    return np.ascontiguousarray(matrix, np.float64)


def check_range(rows: np.ndarray, first_row: int, entry: str, transposed: bool = False) -> None:
    """Raise if these rows of a distance matrix hold a value that is not finite, or negative by more than rounding.

    If `transposed`, they are the matrix's columns.
    """
    fault = "be finite"
    bad = ~np.isfinite(rows)
    if not bad.any() and rows.min() < 0:
        fault = "not be negative"
        bad = rows < -_rounding(rows) * _scale(rows)
    if bad.any():
        i, j = np.argwhere(bad)[0]
        name = entry.format(j, first_row + i) if transposed else entry.format(first_row + i, j)
        raise ValueError(f"{name} is {rows[i, j]}, but a distance must {fault}")


def check_symmetry_and_diagonal(rows: np.ndarray, columns: np.ndarray, first_row: int, entry: str) -> None:
    """Raise if these rows differ from the matching columns, or are not 0 on the diagonal, by more than rounding."""
    rounding = _rounding(rows)
    scale = _scale(rows)
    if (bad := np.abs(rows - columns) > np.maximum(_ASYMMETRY * rows, rounding * scale)).any():
        i, j = np.argwhere(bad)[0]
        raise ValueError(
            f"{entry.format(first_row + i, j)} is {rows[i, j]} and {entry.format(j, first_row + i)} is "
            f"{columns[i, j]}, but distances must be symmetric"
        )
    # A Euclidean distance is the root of a rounded square, and an angle is like one. Near 0 a root magnifies the error.
    diagonal = rows.diagonal(first_row)
    if len(wrong := np.flatnonzero(diagonal > np.sqrt(rounding) * scale[:, 0])):
        name = entry.format(first_row + wrong[0], first_row + wrong[0])
        raise ValueError(f"{name} is {diagonal[wrong[0]]}, but a point must be at distance 0 from itself")


def _rounding(rows: np.ndarray) -> float:
    """The relative error to accept. A float64 matrix may have been computed in float32, so it gets the same."""
    return max(_ROUNDING, 4 * float(np.finfo(rows.dtype).eps))


def _scale(rows: np.ndarray) -> np.ndarray:
    """For each row, the size of the numbers that its distances were computed from, as an array of shape (rows, 1).

    That is taken to be a large distance, but not the largest, which may stand for "unreachable". Cosine distances
    within one tight cluster are all tiny and yet come from numbers near 1. They give themselves away by being exact
    differences from 1.
    """
    sample = rows[:, :: 1 + rows.shape[1] // 256]
    large = np.sort(np.abs(sample), axis=1)[:, [int(0.9 * sample.shape[1])]].astype(np.float64)
    is_difference_from_one = (1 - (1 - sample) == sample).all(axis=1, keepdims=True)
    return np.maximum(large, is_difference_from_one)
