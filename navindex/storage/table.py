"""The rows of an index, in the order added.

A table only grows, and a removal only marks its row with a version number. So a count and a version name a fixed set
of rows, which any number of searches can read while a writer goes on.

At `precision` 16 or 8 the rows are *rounded*: they are stored as byte matrices called planes (`planes.py`), and not as
float32. The *codes* are int8 approximations of the rows, which scans read.
"""

import copy
import math
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from navindex.checks import MAX_NORM, MAX_ROWS
from navindex.codes.int8 import SQUARE, Int8Codes, encode_points, fit_codes
from navindex.kernels.arrays import Float32Matrix, Float64Array, Int64Array
from navindex.kernels.compiler.jit import Use, inline, kernel_for
from navindex.kernels.vector import peek, prefetch
from navindex.runtime.memory import aligned_copy, aligned_zeros, memory_limit
from navindex.runtime.threads import spans
from navindex.spaces.embedding import COSINE, unit_rows
from navindex.spaces.points import VALUES_PER_BATCH, Points, inner_product, ordered_sums, prefetch_row
from navindex.storage.ids import IdTable, find_rows, register_rows
from navindex.storage.mapping import MappedFile, is_in_file, with_capacity, zeros_in
from navindex.storage.planes import (
    NOT_ROUNDED,
    Planes,
    codes_of_planes,
    decode_1,
    decode_rows,
    decoded,
    factors_of,
    is_rounded,
    measure_codes,
    prefetch_rounded,
)

NEVER = np.iinfo(np.int64).max  # The `removed_at` of a live row.
_MIN_CAPACITY = 64
_GROWTH = 1 / 2
_GROWTH_IN_FILE = 1 / 16  # Smaller, because the system counts even the unused room of a mapping as private memory.
_MAX_DECODED_SHARE = 1 / 8  # Of memory. A larger float copy of rounded rows goes to a temporary file.


class Columns(NamedTuple):
    rows: Float32Matrix  # (capacity, d); unit or zero rows under cosine. (0, d) where `planes` hold them.
    norms: Float64Array  # Of the stored rows; under cosine, of the rows as they were given.
    ids: Int64Array
    removed_at: Int64Array  # The first version that lacks the row, or NEVER.
    metric: int
    planes: Planes = NOT_ROUNDED
    is_in_file: bool = False  # Reading a row may then wait for storage.

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        """A float32 copy of these stored rows."""
        return decoded(self.planes, rows) if is_rounded(self.planes) else self.rows[rows]

    def as_given(self, rows: np.ndarray) -> np.ndarray:
        """`vectors`, and under cosine scaled back to the lengths that they were given with."""
        vectors = self.vectors(rows)
        if self.metric == COSINE:
            np.multiply(vectors, self.norms[rows, None], out=vectors, casting="same_kind")
        return vectors

    def readable(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A float32 matrix, and where these stored rows are in it. Only rounded rows are copied."""
        if is_rounded(self.planes):
            return decoded(self.planes, rows), np.arange(len(rows), dtype=np.int32)
        return self.rows, rows


@inline
def prefetch_stored(columns: Columns, row: int) -> None:
    if is_rounded(columns.planes):
        prefetch_rounded(columns.planes, row)
    else:
        prefetch_row(columns.rows, row)


@inline
def stored_value(columns: Columns, row: int, axis: int, upcoming: int) -> float:
    """One value, for a scan that is reading the rows' codes. It asks for the same value of the `upcoming` row."""
    planes = columns.planes
    if is_rounded(planes):
        prefetch(planes.low, upcoming * planes.low.shape[1] + min(axis, planes.low.shape[1]))
        return np.float64(decode_1(planes, row, factors_of(planes, row), axis))
    prefetch(columns.rows, upcoming * columns.rows.shape[1] + axis)
    return np.float64(peek(columns.rows, row * columns.rows.shape[1] + axis))


class _CodeCache:
    """The int8 codes of a table's first rows. They are made on first use, so that adding stays cheap."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # A signal handler may search or save while its thread is encoding.
        self.state: tuple[Int8Codes | None, int] = None, 0  # The codes, and how many rows they hold.
        self.fitted_rows = 0  # The size of the table when the codes' centre was chosen.


class Table:
    """Rows with their norms, ids and int8 codes. It has a fixed capacity, and grows by making a larger table."""

    def __init__(self, rows: np.ndarray, metric: int, planes: Planes = NOT_ROUNDED, folder: Path | None = None) -> None:
        """An empty table that will keep its rows in `rows`, or else in `planes`.

        With a `folder`, it and the tables made from it keep their large arrays in nameless files there.
        """
        capacity = max(len(rows), len(planes.high))
        per_row = np.empty(capacity), np.empty(capacity, np.int64), np.full(capacity, NEVER)
        self.columns = Columns(rows, *per_row, metric, planes, is_in_file(rows) or is_in_file(planes.high))
        self.folder = folder
        self.positions = np.arange(capacity, dtype=np.int32)  # All row numbers. Its length is the capacity.
        self.id_table = IdTable.empty(capacity)
        self.file: MappedFile | None = None  # The index file, if the rows are mapped from it.
        self.numbering = object()  # A token that tables share as long as their rows have the same numbers.
        self._cache = _CodeCache()

    @classmethod
    def empty(cls, capacity: int, d: int, metric: int, precision: int = 32) -> "Table":
        if precision == 32:
            return cls(aligned_zeros((capacity, d), np.float32), metric)
        return cls.of_planes(Planes.empty(capacity, d, precision), metric)

    @classmethod
    def of_planes(cls, planes: Planes, metric: int) -> "Table":
        return cls(np.empty((0, planes.centres.shape[1]), np.float32), metric, planes)

    @property
    def is_rounded(self) -> bool:
        return is_rounded(self.columns.planes)

    @property
    def nbytes(self) -> int:
        arrays = [*self.columns[:4], *self.columns.planes[:4], self.positions, *self.id_table[:2]]
        if (codes := self._cache.state[0]) is not None:
            arrays += [codes.stats] if self.is_rounded else [codes.stats, codes.values]
        return sum(array.nbytes for array in arrays)

    def floats(self, count: int) -> np.ndarray:
        """The first `count` stored rows, to be read only. Rounded rows are decoded anew for each call."""
        if not self.is_rounded:
            return self.columns.rows[:count]
        shape = count, self.columns.rows.shape[1]
        is_large = 4 * math.prod(shape) > _MAX_DECODED_SHARE * memory_limit()
        rows = zeros_in(self.folder or (Path(tempfile.gettempdir()) if is_large else None), shape, np.float32)
        decode_rows(self.columns.planes, self.positions[:count], rows)
        return rows

    def check_file(self) -> None:
        """Raise `IndexFileError` if the rows are mapped from a file that has been changed in place."""
        if self.file is not None:
            self.file.check_unchanged()

    def verify_mapped_rows(self) -> None:
        """Check mapped rows before anything is derived from them, so that damage cannot spread into a new file."""
        if self.file is not None:
            self.file.check_contents()

    def register(self, start: int, stop: int) -> None:
        """Make these rows findable by id."""
        if start < stop:
            register_rows(self.id_table, self.columns.ids, start, stop)

    def find(self, ids: np.ndarray, count: int, version: int) -> np.ndarray:
        """The live row of each id, or -1."""
        rows = np.empty(len(ids), np.int32)
        wanted = np.ascontiguousarray(ids, np.int64)
        find_rows(self.id_table, self.columns.ids, self.columns.removed_at, count, version, wanted, rows)
        return rows

    def with_planes(self, planes: Planes) -> "Table":
        """The same arrays with other rounding centres. This table keeps its own, in case the write fails."""
        table = copy.copy(self)
        table.columns = self.columns._replace(planes=planes)
        return table

    def with_room(self, count: int, extra: int) -> "Table":
        """This table, or a larger one with the same first `count` rows."""
        if count + extra <= len(self.positions):
            return self
        if count + extra > MAX_ROWS:
            raise ValueError(
                f"an index holds at most {MAX_ROWS:,} rows; this one has {count:,}, and {extra:,} more came"
            )
        if not count and extra >= _MIN_CAPACITY:
            return self._successor(lambda array: zeros_in(self.folder, (extra, *array.shape[1:]), array.dtype), 0)
        growth = int(count * (_GROWTH_IN_FILE if self.columns.is_in_file else _GROWTH))
        return self.resized(count, min(max(count + extra, count + growth, _MIN_CAPACITY), MAX_ROWS))

    def resized(self, count: int, capacity: int) -> "Table":
        """A new table with the same first `count` rows. Those that lie in a file are neither copied nor read."""
        table = self._successor(lambda array: with_capacity(array, count, capacity), count)
        codes, encoded = self._cache.state
        # Rounded rows in memory are measured again when next needed, since most may have another centre by then.
        if codes is not None and (self.columns.is_in_file or not self.is_rounded):
            encoded = min(encoded, count)
            table.adopt_codes(table._with_room_for(codes, encoded), encoded, self._cache.fitted_rows)
        return table

    def rolled_back(self, count: int, version: int) -> "Table":
        """The table without the ids and removals that an interrupted write entered. The vectors are not copied."""
        table = self._successor(lambda array: array, count)
        table.columns.removed_at[table.columns.removed_at > version] = NEVER
        table._cache = self._cache
        return table

    def pick(self, rows: np.ndarray) -> "Table":
        """A new table of `rows`, which are in ascending order. It holds no copy of any other row."""
        self.verify_mapped_rows()

        def taken(array: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
            out = zeros_in(self.folder, (len(rows), *array.shape[1:]), array.dtype)
            return np.take(array, rows, axis=0, out=out, mode="clip")

        table = self._with_vectors(taken, rows)
        # Unused centres are dropped here and not when a table grows, so that rounding does not depend on its capacity.
        if self.is_rounded:
            return table.with_planes(table.columns.planes.without_unused_centres())
        codes, encoded = self._cache.state
        coded = rows[rows < encoded]
        # The codes are carried over unless half of their rows have gone, in which case their centre may no longer fit.
        if codes is not None and 2 * len(rows) > encoded and not _centre_is_dropped(codes, encoded, coded):
            codes = codes._replace(values=taken(codes.values, coded), stats=aligned_copy(codes.stats[coded]))
            codes = codes if len(coded) == len(rows) else table._with_room_for(codes, len(coded))
            table.adopt_codes(codes, len(coded), self._cache.fitted_rows)
        return table

    def _successor(self, remade: Callable[[np.ndarray], np.ndarray], count: int) -> "Table":
        """A table with the first `count` rows under the same numbers."""
        table = self._with_vectors(remade, self.positions[:count])
        table.numbering = self.numbering
        table.file = self.file
        return table

    def _with_vectors(self, remade: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> "Table":
        """A new table that starts with the norms, ids and removal marks of `rows`.

        `remade` is called on each array that holds this table's vectors, and returns the new table's array.
        """
        columns = self.columns
        if self.is_rounded:
            old = columns.planes
            planes = old._replace(high=remade(old.high), low=remade(old.low), factors=remade(old.factors))
            table = Table(columns.rows, columns.metric, planes, self.folder)
        else:
            table = Table(remade(columns.rows), columns.metric, folder=self.folder)
        for source, target in zip(columns[1:4], table.columns[1:4], strict=True):
            np.take(source, rows, out=target[: len(rows)], mode="clip")
        table.register(0, len(rows))
        return table

    def adopt_codes(self, codes: Int8Codes, count: int, fitted_rows: int) -> None:
        """Take codes that hold the first `count` rows, and were centred when there were `fitted_rows`."""
        self._cache.state = codes, count
        self._cache.fitted_rows = fitted_rows

    def codes(self, count: int, threads: int) -> Int8Codes:
        """Int8 codes for the first `count` rows. They are centred afresh each time that the table has doubled."""
        cache = self._cache
        codes, encoded = cache.state
        if codes is not None and encoded >= count:
            return codes
        with cache.lock:
            codes, encoded = cache.state
            planes = self.columns.planes
            points = Points(self.columns.rows, self.positions[:count], np.zeros(count, np.float32))
            if codes is None or (count >= 2 * cache.fitted_rows and count > encoded):
                codes = codes_of_planes(planes, count) if self.is_rounded else self._room_for_codes(points)
                encoded = 0
            if encoded < count:
                if self.is_rounded:
                    measure_codes(planes, codes, encoded, count, threads)
                else:
                    encode_points(points, codes, encoded, threads)
                if len(codes.stats) < len(self.positions):
                    codes = self._with_room_for(codes, count)
                self.adopt_codes(codes, count, cache.fitted_rows if encoded else count)
        return codes

    def reset_lock(self) -> None:
        """For a forked child, which lacks the thread that may have been encoding."""
        self._cache.lock = threading.RLock()

    def _room_for_codes(self, points: Points) -> Int8Codes:
        """Codes in a file get no spare room, because a forked child would share it."""
        codes = fit_codes(points, 0)
        rows = len(self.positions if self.folder is None else points.row_of)
        values = zeros_in(self.folder, (rows, codes.values.shape[1]), np.uint8)
        return codes._replace(values=values, stats=aligned_zeros((rows, 4), np.float64))

    def _with_room_for(self, codes: Int8Codes, count: int) -> Int8Codes:
        capacity = len(self.positions)
        values = self.columns.planes.high if self.is_rounded else with_capacity(codes.values, count, capacity)
        return codes._replace(values=values, stats=with_capacity(codes.stats, count, capacity))


def _centre_is_dropped(codes: Int8Codes, encoded: int, kept: np.ndarray) -> bool:
    """Whether the codes' centre equals a row that is not `kept`, as it does if it was fitted on copies of that row."""
    is_centre = codes.stats[:encoded, SQUARE] == 0
    return bool(is_centre.any() and not is_centre[kept].any())


@inline
def admit_vector(rows: np.ndarray, row: int, metric: int) -> float:
    """Bring a row or query into stored form, in place. Returns its norm, or NaN if it cannot be accepted."""
    norm = math.sqrt(inner_product(rows, row, rows, row))
    if not norm <= MAX_NORM:
        return np.nan
    if metric == COSINE and norm > 0:
        for axis in range(rows.shape[1]):
            rows[row, axis] = np.float32(rows[row, axis] / norm)
    return norm


def admit_in_numpy(vectors: np.ndarray, metric: int) -> np.ndarray | None:
    """`admit_vector` for every float32 row. Returns their norms, or None if one cannot be accepted."""
    norms = np.empty(len(vectors))
    for start, stop in spans(len(vectors), max(VALUES_PER_BATCH // vectors.shape[1], 1)):
        part = vectors[start:stop]
        with np.errstate(invalid="ignore"):
            norms[start:stop] = np.sqrt(ordered_sums(np.square(part, dtype=np.float64)))
        if not (norms[start:stop] <= MAX_NORM).all():
            return None
        if metric == COSINE:
            unit_rows(part, norms[start:stop], part)
    return norms


def _admit_in_numpy(columns: Columns, start: int, stop: int, first_id: int) -> bool:
    if not is_rounded(columns.planes):
        if (norms := admit_in_numpy(columns.rows[start:stop], columns.metric)) is None:
            return False
        columns.norms[start:stop] = norms
    if first_id >= 0:
        columns.ids[start:stop] = first_id + np.arange(stop - start)
    return True


@kernel_for(Use.SCAN, _admit_in_numpy)
def admit_rows(columns: Columns, start: int, stop: int, first_id: int) -> bool:
    """Check and normalise rows that were written past the table's count, and say whether all can be accepted.

    Their ids count up from `first_id`, unless that is -1.
    """
    for row in range(start, stop):
        if first_id >= 0:
            columns.ids[row] = first_id + (row - start)
        if not is_rounded(columns.planes):  # Rounded rows were checked as they were rounded.
            columns.norms[row] = admit_vector(columns.rows, row, columns.metric)
            if math.isnan(columns.norms[row]):
                return False
    return True
