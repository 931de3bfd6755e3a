"""Quantises new rows to 8 or 16 bits, a slice at a time. It uses NumPy alone, so it needs no compiled kernel."""

import numpy as np

from navindex.checks import MAX_NORM
from navindex.runtime.threads import spans
from navindex.spaces.embedding import COSINE, row_norms, unit_rows
from navindex.storage.centres import (
    add_group_centres,
    add_outlier_centre,
    choose_centres,
    distances,
    distances_to_centres,
    move_home,
    nearest_centres,
)
from navindex.storage.planes import CENTRE, ORIGIN, ROUNDING_DISTANCE, ROW_STEP, SCALE, SHIFT, Planes, decoded

_SLICE_VALUES = 1 << 17  # Its few float64 copies stay in the second-level cache.
_SAMPLE_VALUES = 1 << 19
_SAMPLE_ROWS = 1024
_MIN_FITTED_ROWS = 64  # Centres are fitted on a batch of this size or more, or else on each 64 rows that come.
_OUTLIER_FACTOR = 4  # An outlier lies this many times farther from its centre than recent rows did.
_REACH_DECAY = 0.9  # After a small batch, `Planes.reach` is at least this share of what it was.
_MAX_EXACT_INTEGER = 2**22  # Sums of two such numbers are exact in float32.
_MIN_STEP = np.float32(2.0**-149)


def round_rows(planes: Planes, norms: np.ndarray, matrix: np.ndarray, start: int, metric: int) -> Planes | None:
    """Write `matrix` from row `start` on. Returns the planes with any new centres, or None if a row is refused."""
    count, d = matrix.shape
    stop = start + count
    if count >= _MIN_FITTED_ROWS:
        size = min(count, _SAMPLE_ROWS, max(_SAMPLE_VALUES // d, _MIN_FITTED_ROWS))
        if (admitted := _check_and_normalise(matrix[np.linspace(0, count - 1, size).astype(np.intp)], metric)) is None:
            return None
        planes = _fit_centres(planes, admitted[1], start)
    for first, last in spans(count, max(_SLICE_VALUES // d, _MIN_FITTED_ROWS)):
        if (admitted := _check_and_normalise(matrix[first:last], metric)) is None:
            return None
        planes = _round_slice(planes, norms, *admitted, start + first, metric, count < _MIN_FITTED_ROWS)
    if count < _MIN_FITTED_ROWS and stop // _MIN_FITTED_ROWS > start // _MIN_FITTED_ROWS:
        planes = _fit_centres(planes, decoded(planes, np.arange(stop - _MIN_FITTED_ROWS, stop)), start)
    return planes


def _check_and_normalise(matrix: np.ndarray, metric: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The rows in float32, the same as an unrounded table would store them, and their norms."""
    given = matrix
    if matrix.dtype != np.float32 or not matrix.flags.c_contiguous:
        with np.errstate(over="ignore"):  # The row becomes infinite, and is refused below.
            given = np.ascontiguousarray(matrix, np.float32)
    norms = row_norms(given)
    if not norms.max() <= MAX_NORM:
        return None
    return given, unit_rows(given, norms, np.empty_like(given)) if metric == COSINE else given, norms


def _fit_centres(planes: Planes, sample: np.ndarray, count: int) -> Planes:
    planes = move_home(planes, sample, count)
    if not np.array_equal(sample, np.rint(sample)) or np.ptp(sample) > 255:
        planes = add_group_centres(planes, sample, count)
    return planes._replace(reach=float(np.median(distances_to_centres(planes, sample))))


def _round_slice(
    planes: Planes,
    norms: np.ndarray,
    given: np.ndarray,
    vectors: np.ndarray,
    given_norms: np.ndarray,
    start: int,
    metric: int,
    is_small: bool,
) -> Planes:
    rows = np.arange(start, start + len(given), dtype=np.int32)
    is_whole = _write_whole_rows(planes, rows, given, metric)
    if is_whole is None:
        planes = _write_nearest_levels(planes, slice(start, start + len(given)), vectors, start, is_small)
    elif not is_whole.all():
        planes = _write_nearest_levels(planes, rows[~is_whole], vectors[~is_whole], start, is_small)
    planes.high[start : start + len(given), given.shape[1] :] = 128
    factors = planes.factors[start : start + len(given)]
    factors[:, SCALE] = 1
    stored = decoded(planes, rows)
    lengths = row_norms(stored)
    if metric == COSINE:
        factors[:, SCALE] = 1 / np.where(lengths > 0, lengths, 1.0)
        stored *= factors[:, SCALE, None]
        lengths = given_norms
    elif lengths.max() > MAX_NORM:  # Rounding took a row past the limit.
        factors[lengths > MAX_NORM, SCALE] = (1 - 1e-6) * MAX_NORM / lengths[lengths > MAX_NORM]
        stored *= factors[:, SCALE, None]
        lengths = row_norms(stored)
    norms[start : start + len(given)] = lengths
    factors[:, ROUNDING_DISTANCE] = distances(stored, vectors)
    if is_whole is not None:
        factors[is_whole, ROUNDING_DISTANCE] = 0
    return planes


def _write_nearest_levels(
    planes: Planes, rows: np.ndarray | slice, vectors: np.ndarray, count: int, is_small: bool
) -> Planes:
    gaps = vectors - planes.centres[nearest_centres(planes, vectors)]
    lengths = row_norms(gaps)
    longest = float(lengths.max())
    if longest > _OUTLIER_FACTOR * planes.reach:
        outliers = vectors[lengths > _OUTLIER_FACTOR * planes.reach]
        known = len(planes.centres)
        planes = add_group_centres(planes, outliers, count)
        if is_small and len(planes.centres) == known:
            planes = add_outlier_centre(planes, outliers[-1], count)
    planes, numbers = choose_centres(planes, vectors, count)
    gaps = vectors - planes.centres[numbers]
    steps = np.abs(gaps).max(axis=1) / np.float32(127) + _MIN_STEP
    gaps /= steps[:, None]
    _write(planes, rows, gaps, -128, steps, numbers)
    return planes._replace(reach=max(longest, _REACH_DECAY * planes.reach)) if is_small else planes


def _write_whole_rows(planes: Planes, rows: np.ndarray, given: np.ndarray, metric: int) -> np.ndarray | None:
    """Write the rows of whole numbers that the levels can hold exactly. Returns which they are, or None for none."""
    is_whole = (given == np.rint(given)).all(axis=1)
    if not is_whole.any():
        return None
    is_left = is_whole & (np.abs(given).max(axis=1) <= _MAX_EXACT_INTEGER)
    is_whole = is_left.copy()
    home = planes.centres[planes.home]
    tries_home = metric != COSINE and (home == np.rint(home)).all() and np.abs(home).max() <= _MAX_EXACT_INTEGER
    for centre in (planes.home, ORIGIN) if tries_home else (ORIGIN,):
        if not len(left := is_left.nonzero()[0]):
            break
        gaps = given[left] - planes.centres[centre]
        low = gaps.min(axis=1)
        high = gaps.max(axis=1)
        # The least power of two whose levels span the row. The low plane then holds what lies between two levels.
        steps = np.ldexp(np.float32(1), np.frexp((high - low) // 256)[1])
        lowest = -128 * steps - steps // 2
        middles = np.minimum(np.maximum(high - (lowest + 256 * steps - 1), 0), low - lowest)
        fits = steps <= (256 if planes.precision == 16 else 1)
        levels = (gaps - middles[:, None]) / steps[:, None]
        _write(planes, rows[left[fits]], levels[fits], (middles / steps - 128)[fits], steps[fits], centre)
        is_left[left[fits]] = False
    return is_whole & ~is_left


def _write(
    planes: Planes,
    rows: np.ndarray | slice,
    levels: np.ndarray,
    shifts: np.ndarray | int,
    steps: np.ndarray,
    centres: np.ndarray | int,
) -> None:
    """Round `levels`, which lie from -128.5 to under 127.5."""
    d = levels.shape[1]
    if planes.low.shape[1]:
        fine = np.rint(levels * 256).astype(np.int32)
        planes.low[rows] = fine.astype(np.int8)
        planes.high[rows, :d] = (fine + (128 + 128 * 256)) >> 8
    else:
        planes.high[rows, :d] = np.rint(levels) + 128
    planes.factors[rows, SHIFT] = shifts
    planes.factors[rows, ROW_STEP] = steps
    planes.factors[rows, CENTRE] = centres
