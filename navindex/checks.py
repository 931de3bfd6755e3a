"""Argument checks. Input is checked once, here, and kernels trust it from then on."""

import math
import numbers
import operator
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from navindex.conversion import to_integers, to_rows

MAX_DIMENSION = 65_536  # The inner product of two 8-bit codes then fits int32.
MAX_ROWS = 2**30 - 1  # A node and a flag share 31 bits of a search key.
MAX_K = 2**24
PRECISIONS = (32, 16, 8)
MAX_NORM = 9e18  # Two such rows are at a squared distance that still fits float32.
_MAX_SQUARE = MAX_NORM**2 * (1 + 1e-10)  # Two float64 sums of 65,536 squares differ by under 65,536 · 2⁻⁵².
_SAFE_SQUARE = 0.9 * MAX_NORM**2  # A float32 sum of 65,536 squares errs by under 65,536 · 2⁻²⁴, which is 0.4%.

# The limits of `check_float32_keeps_rows_apart`.
_SAMPLED_ROWS = 256  # It looks at no more rows than this, so its cost does not grow with the input.
_NEIGHBOR_RANK = 8  # Rounding is compared with the distance to this neighbour, which a few near copies leave alone.
_MAX_ERROR_TO_NEIGHBOR = 0.01  # Rounding by 1% of that distance changes about 1% of the true neighbours.
_ORDINARY_ERROR_TO_SPREAD = 2.0**-20  # 16 times float32's own precision. Below this, no other origin would gain much.
_OUTLIER_SHARE = 0.02  # The spread ignores this share of the rows, such as a few missing values written as 0.
_MAX_COORDINATES = 4  # In so few dimensions, close rows are places or times. In more, they are near copies.
_NOISE_TO_ERROR = 1e-4  # Rows that are this much closer than float32 can show differ only by float64's rounding.

_BRIEF_REPR = reprlib.Repr()  # Long enough for a small list of lists, or a line of text.
_BRIEF_REPR.maxlevel = 2
_BRIEF_REPR.maxstring = 80
_BRIEF_REPR.maxother = 80


def quoted(value: Any) -> str:
    """Quote a wrong argument for a message. It may be a whole data set in the wrong place, so it is cut short."""
    return _BRIEF_REPR.repr(value)


def check_integer(value: Any, name: str, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {quoted(value)}")
    if not low <= (number := operator.index(value)) <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, got {number}")
    return number


def check_real(value: Any, name: str) -> float:
    """Return `value` as a float that is not NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {quoted(value)}")
    try:
        number = float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf
    if math.isnan(number):
        raise ValueError(f"{name} must be a number, got nan")
    return number


def check_tolerance(tolerance: Any) -> float | None:
    """Return `tolerance` as a distance, or None."""
    if tolerance is not None and not 0 <= (tolerance := check_real(tolerance, "tolerance")) <= 2 * MAX_NORM:
        raise ValueError(f"tolerance must be a distance from 0 to {2 * MAX_NORM:g}, got {tolerance}")
    return tolerance


def check_radius(radius: Any) -> np.float32:
    """Return `radius` as the float32 that results are compared with. One that is too large becomes infinite."""
    with np.errstate(over="ignore"):
        return np.float32(check_real(radius, "radius"))


def check_progress(progress: Any) -> bool | None:
    return None if progress is None else check_flag(progress, "progress")


def check_timeout(timeout: Any) -> float:
    """Return `timeout` as seconds, which may be zero or infinite."""
    if (seconds := check_real(timeout, "timeout")) < 0:
        raise ValueError(f"timeout must not be negative, got {seconds:g}")
    return seconds


def check_ratio(value: Any, name: str) -> float:
    """Return `value` as a finite float of at least 1, such as alpha."""
    if not 1 <= (ratio := check_real(value, name)) < math.inf:
        raise ValueError(f"{name} must be finite and at least 1, got {value}")
    return ratio


def check_recall(value: Any) -> float:
    """Return `value` as a share above 0 and at most 1."""
    if not 0 < (recall := check_real(value, "recall")) <= 1:
        raise ValueError(f"recall must be above 0 and at most 1, got {value}")
    return recall


def check_flag(value: Any, name: str) -> bool:
    """Return `value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {quoted(value)}")
    return bool(value)


def check_certify(value: Any) -> bool | str:
    """Return `value` as a bool, or "reachable"."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "reachable":
        return "reachable"
    raise TypeError(f"certify must be True or False, or 'reachable', got {quoted(value)}")


def check_precision(value: Any) -> int:
    """Return `value` as the bits that each stored value takes."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"precision must be the integer 32, 16 or 8, got {quoted(value)}")
    if (bits := operator.index(value)) not in PRECISIONS:
        raise ValueError(f"precision must be 32, 16 or 8, got {bits}")
    return bits


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {quoted(value)}")
    return value


def as_matrix(values: Any, name: str, d: int | None = None) -> np.ndarray:
    """Return `values` as a 2-D array of real numbers, `d` wide, with no copy of an array. A 1-D array is one row."""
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
    """Return `values` as C-ordered float32 rows that are finite and within MAX_NORM.

    It may be the caller's array: do not write to it. `consequence`, such as "; nothing was added", goes into an error.
    """
    matrix = as_matrix(values, name, d)
    with np.errstate(over="ignore"):
        rows = np.ascontiguousarray(matrix, np.float32)
        # A float32 sum is quick but rounds, and a row that `add` accepted must pass here when its file is loaded.
        long_rows = rows[~(np.einsum("ij,ij->i", rows, rows) <= _SAFE_SQUARE)]
        if len(long_rows) and not (np.square(long_rows, dtype=np.float64).sum(axis=1) <= _MAX_SQUARE).all():
            raise bad_rows_error(matrix, name, consequence)
    return rows


def bad_rows_error(matrix: np.ndarray, name: str, consequence: str = "") -> ValueError:
    """Make the error for a matrix with a row that is not finite, or too long."""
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


def check_float32_keeps_rows_apart(
    matrix: np.ndarray, name: str, stored: np.ndarray | None = None, consequence: str = ""
) -> None:
    """Raise ValueError if rounding to float32 would blur the distances between neighbouring rows.

    That happens when rows lie close together and far from the origin, as timestamps and map coordinates do.

    `matrix` is the result of `as_matrix`, in the caller's dtype, and must have passed `as_rows`. `stored` is a few
    dozen float32 rows of the same index, so that rows which arrive one at a time are judged too. `consequence` is put
    into the message, as by `as_rows`.
    """
    if np.can_cast(matrix.dtype, np.float32) or not len(matrix):
        return
    sample = matrix
    if len(matrix) > _SAMPLED_ROWS:
        sample = matrix[np.sort(np.random.default_rng(0).choice(len(matrix), _SAMPLED_ROWS, replace=False))]
    if sample.dtype.kind != "f":
        sample = sample.astype(np.int64)  # Differences of integers are exact, also where float64 would round.
    errors = sample - sample.astype(np.float32).astype(sample.dtype)
    if len(sample) > _NEIGHBOR_RANK:  # A constant column is rounded alike in every row, which changes no distance.
        errors[:, (sample == sample[0]).all(axis=0)] = 0
    error = _quantile(_lengths(errors), 0.75)
    if error == 0:
        return

    centre = np.sort(sample[:: 1 + len(sample) // 8], axis=0)
    centre = centre[len(centre) // 2]
    centred = (sample - centre).astype(np.float64)
    spread = _quantile(_lengths(centred), 1 - _OUTLIER_SHARE)
    others = centred[:0]
    if stored is not None and len(stored):
        others = stored - centre.astype(np.float64)
        spread = max(spread, _quantile(_lengths(others), 0.5))
    is_spread_out = error <= _ORDINARY_ERROR_TO_SPREAD * spread
    # Places and times can still be blurred, where they form tight groups that lie far apart.
    may_form_groups = len(sample) > _NEIGHBOR_RANK and (matrix.shape[1] <= _MAX_COORDINATES or error >= 0.5)
    if is_spread_out and not may_form_groups:
        return

    distinct = np.unique(np.vstack([centred, others]), axis=0)
    gap = _neighbor_distance(distinct) if len(distinct) > 1 else math.inf
    # A handful of close rows, or rows that differ in their last bits, are near-duplicates. But where float32 cannot
    # even hold whole numbers, small differences are data.
    if error < 0.5 and (len(distinct) <= _NEIGHBOR_RANK or gap < _NOISE_TO_ERROR * error):
        return
    if not is_spread_out:
        # All the rows lie closer together than the sample does. Repeats in the sample show that few rows are distinct.
        repeats = len(centred) - len(np.unique(centred, axis=0))
        distinct_rows = min(len(matrix), len(sample) ** 2 / (2 * repeats) if repeats else math.inf)
        gap /= max(distinct_rows / len(sample), 1) ** (1 / matrix.shape[1])
    if error > _MAX_ERROR_TO_NEIGHBOR * gap:
        is_tiny = np.abs(sample).max() < np.finfo(np.float32).tiny
        remedy = "Scale the data up" if is_tiny else f"Subtract an origin, such as {name}[0], from all rows and queries"
        raise ValueError(
            f"the rows of {name} are too close together for float32: rounding moves a row by about {error:.2g}, and "
            f"its neighbours are about {gap:.2g} away{consequence}. {remedy}, or cast to float32 to accept the loss."
        )


def _lengths(vectors: np.ndarray) -> np.ndarray:
    vectors = vectors.astype(np.float64, copy=False)
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _quantile(values: np.ndarray, share: float) -> float:
    """Many times quicker than `np.quantile` on a few values, which matters to an `add` of one row."""
    return float(np.sort(values)[int(share * len(values))])


def _neighbor_distance(rows: np.ndarray) -> float:
    """The median distance from a row to its 8th nearest, or to its farthest if there are fewer."""
    rank = min(_NEIGHBOR_RANK, len(rows) - 1)
    return _quantile(np.array([np.sort(_lengths(rows - row))[rank] for row in rows[:: 1 + len(rows) // 16]]), 0.5)


def as_ids(values: Any, name: str) -> np.ndarray:
    """Return `values` as a 1-D int64 array. It may be one integer, or any iterable of them."""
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
