"""Argument checks. Input is checked once, here, and kernels trust it from then on."""

import math
import numbers
import operator
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from navindex.conversion import to_integers, to_rows

MAX_DIMENSION = 65_536  # A product of two 8-bit codes fits int32.
MAX_ROWS = 2**30 - 1  # A node and a flag share 31 bits of a search key.
MAX_K = 2**24
PRECISIONS = (32, 16, 8)
MAX_NORM = 9e18  # Two such rows are at a squared distance that still fits float32.
_LONGEST_SQUARE = MAX_NORM**2 * (1 + 1e-10)  # Two float64 sums of 65,536 squares differ by under 65,536 · 2⁻⁵².
_SURELY_SHORT = 0.9 * MAX_NORM**2  # A float32 sum of 65,536 squares errs by under 65,536 · 2⁻²⁴, which is 0.4%.
_SHORT = reprlib.Repr()  # It shows a list of lists, or a line of text.
_SHORT.maxlevel = 2
_SHORT.maxstring = 80
_SHORT.maxother = 80


def quoted(value: Any) -> str:
    """A wrong argument, for a message. It may be a whole data set in the wrong place, so it is cut short."""
    return _SHORT.repr(value)


def check_integer(value: Any, name: str, low: int, high: int) -> int:
    """`value` as an int from `low` to `high`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {quoted(value)}")
    if not low <= (number := operator.index(value)) <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, got {number}")
    return number


def check_real(value: Any, name: str) -> float:
    """`value` as a float that is not NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {quoted(value)}")
    try:
        number = float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf
    if math.isnan(number):
        raise ValueError(f"{name} must be a number, got nan")
    return number


def check_ratio(value: Any, name: str) -> float:
    """`value` as a finite float of at least 1, such as alpha."""
    if not 1 <= (ratio := check_real(value, name)) < math.inf:
        raise ValueError(f"{name} must be finite and at least 1, got {value}")
    return ratio


def check_recall(value: Any) -> float:
    """`value` as a share above 0 and at most 1."""
    if not 0 < (recall := check_real(value, "recall")) <= 1:
        raise ValueError(f"recall must be above 0 and at most 1, got {value}")
    return recall


def check_flag(value: Any, name: str) -> bool:
    """`value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {quoted(value)}")
    return bool(value)


def check_certify(value: Any) -> bool | str:
    """`value` as a bool, or "reachable"."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "reachable":
        return "reachable"
    raise TypeError(f"certify must be True or False, or 'reachable', got {quoted(value)}")


def check_precision(value: Any) -> int:
    """`value` as the bits that each stored value takes."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"precision must be the integer 32, 16 or 8, got {quoted(value)}")
    if (bits := operator.index(value)) not in PRECISIONS:
        raise ValueError(f"precision must be 32, 16 or 8, got {bits}")
    return bits


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {quoted(value)}")
    return value


def as_matrix(values: Any, name: str, d: int | None = None) -> np.ndarray:
    """`values` as a 2-D array of real numbers, `d` wide, with no copy of an array. A 1-D array is one row."""
    wanted = f"shape (n, {'d' if d is None else d})"
    array = to_rows(values, name, wanted)
    if array.dtype.kind not in "fiub":
        found = {"U": "strings", "S": "strings", "c": "complex numbers"}.get(array.dtype.kind, "other objects")
        raise TypeError(f"{name} must hold real numbers, got {found} (dtype {array.dtype})")
    shape = array.shape
    if array.ndim == 1:
        array = array.reshape(1, -1) if array.size or d is None else array.reshape(0, d)
    if array.ndim != 2 or (d is not None and array.shape[1] != d):
        raise ValueError(f"{name} has shape {shape}; expected {wanted}")
    if not 1 <= array.shape[1] <= MAX_DIMENSION or len(array) > MAX_ROWS:
        raise ValueError(f"{name} has shape {shape}; the limits are {MAX_ROWS:,} rows of 1 to {MAX_DIMENSION:,} values")
    return array


def as_rows(values: Any, name: str, d: int | None = None, consequence: str = "") -> np.ndarray:
    """`values` as C-ordered float32 rows, finite and short enough. It may be the caller's array: do not write to it."""
    matrix = as_matrix(values, name, d)
    with np.errstate(over="ignore"):
        rows = np.ascontiguousarray(matrix, np.float32)
        # A float32 sum is quick but rounds, and a row that `add` accepted must pass here when its file is loaded.
        doubtful = rows[~(np.einsum("ij,ij->i", rows, rows) <= _SURELY_SHORT)]
        if len(doubtful) and not (np.square(doubtful, dtype=np.float64).sum(axis=1) <= _LONGEST_SQUARE).all():
            raise bad_rows_error(matrix, name, consequence)
    return rows


def bad_rows_error(matrix: np.ndarray, name: str, consequence: str = "") -> ValueError:
    """The error for a matrix with a row that is not finite, or too long."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.einsum("ij,ij->i", matrix, matrix, dtype=np.float64, casting="unsafe")
    bad = np.flatnonzero(~(squares <= MAX_NORM**2))
    first = int(bad[0]) if len(bad) else int(squares.argmax())
    count = f" ({len(bad)} bad rows in all)" if len(bad) > 1 else ""
    if np.isfinite(matrix[first]).all():
        cause = f"has a norm above {MAX_NORM:g}, so its squared distances could overflow float32"
        remedy = "Scale the data down."
    else:
        cause = f"contains {'NaN' if np.isnan(matrix[first]).any() else 'inf'}"
        remedy = f"Drop such rows with {name}[np.isfinite({name}).all(axis=1)]."
    return ValueError(f"row {first} of {name} {cause}{count}{consequence}. {remedy}")


def as_ids(values: Any, name: str) -> np.ndarray:
    """`values` as a 1-D int64 array. It may be one integer, or any iterable of them."""
    array = np.atleast_1d(to_integers(values, name))
    if array.ndim != 1:
        raise ValueError(f"{name} must be 1-D, got shape {array.shape}")
    if array.size and array.dtype.kind == "b":
        raise TypeError(f"{name} must hold ids, got booleans; np.flatnonzero turns a mask into positions")
    if array.size and array.dtype.kind not in "iu":
        culprit = next((item for item in array if not (isinstance(item, int) and abs(item) < 2**63)), array[0])
        raise TypeError(f"{name} must hold integers that fit int64, got {array.dtype} such as {quoted(culprit)}")
    if array.size and array.dtype == np.uint64 and array.max() >= 2**63:
        raise ValueError(f"{name} must fit int64, got {array.max()}")
    return np.ascontiguousarray(array, np.int64)
