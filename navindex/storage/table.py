"""The rows of an index, in the order added.

A table only grows, and a removal only stamps its row with a version. So a count and a version name a fixed set of
rows, which any number of searches can read while a writer goes on.
"""

import math
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from navindex.checks import MAX_NORM, MAX_ROWS
from navindex.codes.int8 import Int8Codes, encode_points, fit_codes
from navindex.kernels.arrays import Float32Matrix, Float64Array, Int32Array, Int64Array
from navindex.kernels.compiler.jit import Use, inline, kernel_for
from navindex.kernels.vector import peek, prefetch
from navindex.runtime.memory import aligned_copy, aligned_zeros, memory_limit
from navindex.runtime.threads import spans
from navindex.spaces.embedding import COSINE, unit_rows
from navindex.spaces.points import VALUES_AT_ONCE, Points, inner_product, ordered_sums, prefetch_row
from navindex.storage.mapping import is_in_file, with_capacity, zeros_in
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

_LEAST_CAPACITY = 64
_FILE_GROWTH = 16  # A table in a file grows by this share, since the system counts even unused room as private.
_DECODED_SHARE = 1 / 8  # Of memory. A build's float copy of more rounded rows goes to a temporary file.
NEVER = np.iinfo(np.int64).max
_GOLDEN = -0x61C8864680B583EB  # Multiplying by 2^64 over the golden ratio spreads any run of ids evenly.


class Columns(NamedTuple):
    rows: Float32Matrix  # (capacity, d); unit or zero rows under cosine. (0, d) where `planes` hold them.
    norms: Float64Array  # Of the stored rows; under cosine, of the rows as they were given.
    ids: Int64Array
    removed_at: Int64Array  # The first version that lacks the row.
    metric: int
    planes: Planes = NOT_ROUNDED
    is_in_file: bool = False  # Reading a row may then wait for storage.

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        """A float32 copy of these stored rows."""
        return decoded(self.planes, rows) if is_rounded(self.planes) else self.rows[rows]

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


class Table:
    def __init__(self, rows: np.ndarray, metric: int, planes: Planes = NOT_ROUNDED, folder: Path | None = None) -> None:
        """An empty table that will keep its rows in `rows`, or else in `planes`.

        With a `folder`, it and its successors make their large arrays as nameless files there, and not in memory.
        """
        capacity = max(len(rows), len(planes.high))
        small = np.empty(capacity), np.empty(capacity, np.int64), np.full(capacity, NEVER)
        self.columns = Columns(rows, *small, metric, planes, is_in_file(rows) or is_in_file(planes.high))
        self.folder = folder
        self.positions = np.arange(capacity, dtype=np.int32)
        # Open addressing from id to row + 1. An id that was removed and added again has an entry for each row.
        self.slots = np.zeros(1 << (2 * capacity).bit_length(), np.int32)
        self._coded: tuple[Int8Codes | None, int] = None, 0
        self._fitted = 0
        # Set for rows that are mapped from a file and have not been checked against its checksum.
        self.unchecked: Callable[[], None] | None = None
        self.encoding = threading.Lock()
        self.numbering = object()  # Shared by tables in which the same number names the same row.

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

    def floats(self, count: int) -> np.ndarray:
        """The first `count` stored rows, to be read only. Rounded rows are decoded anew for each call."""
        if not self.is_rounded:
            return self.columns.rows[:count]
        shape = count, self.columns.rows.shape[1]
        is_large = 4 * math.prod(shape) > _DECODED_SHARE * memory_limit()
        rows = zeros_in(self.folder or (Path(tempfile.gettempdir()) if is_large else None), shape, np.float32)
        decode_rows(self.columns.planes, self.positions[:count], rows)
        return rows

    def with_room(self, count: int, extra: int) -> "Table":
        """This table, or a larger one with the same first `count` rows."""
        if count + extra <= len(self.positions):
            return self
        if count + extra > MAX_ROWS:
            raise ValueError(
                f"an index holds at most {MAX_ROWS:,} rows; this one has {count:,}, and {extra:,} more came"
            )
        if not count and extra >= _LEAST_CAPACITY:
            return self._successor(lambda array: zeros_in(self.folder, (extra, *array.shape[1:]), array.dtype), 0)
        growth = count // (_FILE_GROWTH if self.columns.is_in_file else 2)
        return self.resized(count, min(max(count + extra, count + growth, _LEAST_CAPACITY), MAX_ROWS))

    def resized(self, count: int, capacity: int) -> "Table":
        """A new table with the same first `count` rows. Those that lie in a file are neither copied nor read."""
        table = self._successor(lambda array: with_capacity(array, count, capacity), count)
        table.unchecked = self.unchecked
        codes, encoded = self._coded
        # Rounded rows in memory are measured again when next needed, since most may have another centre by then.
        if codes is not None and (self.columns.is_in_file or not self.is_rounded):
            encoded = min(encoded, count)
            table.adopt_codes(table._with_room_for(codes, encoded), encoded, self._fitted)
        return table

    def _successor(self, remade: Callable[[np.ndarray], np.ndarray], count: int) -> "Table":
        """With the first `count` rows, and the same numbering. `remade` gives each array that holds the vectors."""
        table = self._with_vectors(remade)
        for old, new in zip(self.columns[1:4], table.columns[1:4], strict=True):
            new[:count] = old[:count]
        table.register(count)
        table.numbering = self.numbering
        return table

    def _with_vectors(self, remade: Callable[[np.ndarray], np.ndarray]) -> "Table":
        columns = self.columns
        if not self.is_rounded:
            return Table(remade(columns.rows), columns.metric, folder=self.folder)
        old = columns.planes
        planes = old._replace(high=remade(old.high), low=remade(old.low), factors=remade(old.factors))
        return Table(columns.rows, columns.metric, planes, self.folder)

    def _with_room_for(self, codes: Int8Codes, count: int) -> Int8Codes:
        capacity = len(self.positions)
        values = self.columns.planes.high if self.is_rounded else with_capacity(codes.values, count, capacity)
        return codes._replace(values=values, stats=with_capacity(codes.stats, count, capacity))

    def pick(self, rows: np.ndarray) -> "Table":
        """A new table of `rows`, which rise."""
        self.check_rows()

        def taken(array: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
            out = zeros_in(self.folder, (len(rows), *array.shape[1:]), array.dtype)
            return np.take(array, rows, axis=0, out=out, mode="clip")

        table = self._with_vectors(taken)
        for old, new in zip(self.columns[1:4], table.columns[1:4], strict=True):
            np.take(old, rows, axis=0, out=new, mode="clip")
        table.register(len(rows))
        codes, encoded = self._coded
        if self.is_rounded:  # Here and not when a table grows, so that rounding does not depend on its capacity.
            table.columns = table.columns._replace(planes=table.columns.planes.without_unused_centres())
        elif codes is not None and 2 * len(rows) > encoded:
            coded = rows[rows < encoded]
            codes = codes._replace(values=taken(codes.values, coded), stats=aligned_copy(codes.stats[coded]))
            table.adopt_codes(
                codes if len(coded) == len(rows) else table._with_room_for(codes, len(coded)), len(coded), self._fitted
            )
        return table

    def check_rows(self) -> None:
        """Check mapped rows before anything is derived from them, so that damage cannot spread into a sound file."""
        if (check := self.unchecked) is not None:
            check()
            self.unchecked = None

    def register(self, count: int) -> None:
        """Make the first `count` rows findable by id."""
        if count:
            _register_rows(self.columns.ids, self.slots, count)

    def adopt_codes(self, codes: Int8Codes, count: int, fitted: int) -> None:
        """Take codes that hold the first `count` rows, and were centred when there were `fitted`."""
        self._coded = (codes, count)
        self._fitted = fitted

    def codes(self, count: int, threads: int) -> Int8Codes:
        """Int8 codes for the first `count` rows. They are made on first use, so that adding stays cheap."""
        codes, encoded = self._coded
        if codes is not None and encoded >= count:
            return codes
        with self.encoding:
            codes, encoded = self._coded
            planes = self.columns.planes
            points = Points(self.columns.rows, self.positions[:count], np.zeros(count, np.float32))
            if codes is None or (count >= 2 * self._fitted and count > encoded):
                codes = codes_of_planes(planes, count) if self.is_rounded else self._room_for_codes(points)
                encoded = 0
            if encoded < count:
                if self.is_rounded:
                    measure_codes(planes, codes, encoded, count, threads)
                else:
                    encode_points(points, codes, encoded, threads)
                if len(codes.stats) < len(self.positions):
                    codes = self._with_room_for(codes, count)
                self._coded = (codes, count)
                self._fitted = self._fitted if encoded else count
        return codes

    def _room_for_codes(self, points: Points) -> Int8Codes:
        """A file gets no spare room, which a forked child would share."""
        codes = fit_codes(points, 0)
        rows = len(self.positions if self.folder is None else points.row_of)
        values = zeros_in(self.folder, (rows, codes.values.shape[1]), np.uint8)
        return codes._replace(values=values, stats=aligned_zeros((rows, 4), np.float64))

    def find(self, ids: np.ndarray, count: int, version: int) -> np.ndarray:
        """The live row of each id, or -1."""
        rows = np.empty(len(ids), np.int32)
        _find_rows(self.columns, self.slots, np.ascontiguousarray(ids, np.int64), count, version, rows)
        return rows

    @property
    def nbytes(self) -> int:
        arrays = [*self.columns[:4], *self.columns.planes[:4], self.positions, self.slots]
        if (codes := self._coded[0]) is not None:
            arrays += [codes.stats] if self.is_rounded else [codes.stats, codes.values]
        return sum(array.nbytes for array in arrays)


@inline
def _first_slot(identifier: int, slots: np.ndarray) -> int:
    return ((identifier * _GOLDEN) >> 32) & (len(slots) - 1)


@inline
def _register(ids: np.ndarray, slots: np.ndarray, row: int) -> None:
    slot = _first_slot(ids[row], slots)
    while slots[slot] != 0 and slots[slot] != row + 1:
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = row + 1


def _register_in_numpy(ids: np.ndarray, slots: np.ndarray, count: int, start: int = 0) -> None:
    rows = np.arange(start, count)
    places = _first_slot(ids[rows], slots)  # type: ignore[arg-type]
    while len(rows):
        is_free = slots[places] == 0
        slots[places[is_free]] = rows[is_free] + 1  # type: ignore[index]
        is_left = slots[places] != rows + 1
        rows = rows[is_left]
        places = (places[is_left] + 1) & (len(slots) - 1)  # type: ignore[index]


@kernel_for(Use.SCAN, _register_in_numpy)
def _register_rows(ids: Int64Array, slots: Int32Array, count: int) -> None:
    for row in range(count):
        _register(ids, slots, row)


def _find_in_numpy(
    columns: Columns, slots: np.ndarray, ids: np.ndarray, count: int, version: int, rows: np.ndarray
) -> None:
    waiting = np.arange(len(ids))
    places: Any = _first_slot(ids, slots)  # type: ignore[arg-type]
    while len(waiting):
        rows[waiting] = met = slots[places] - 1
        is_left = met >= 0
        met = met[is_left]
        is_left[is_left] = (
            (met >= count) | (columns.ids[met] != ids[waiting[is_left]]) | (columns.removed_at[met] <= version)
        )
        waiting = waiting[is_left]
        places = (places[is_left] + 1) & (len(slots) - 1)


@kernel_for(Use.SCAN, _find_in_numpy)
def _find_rows(
    columns: Columns, slots: Int32Array, ids: Int64Array, count: int, version: int, rows: Int32Array
) -> None:
    for position in range(len(ids)):
        identifier = ids[position]
        row = identifier - columns.ids[0] if count else -1  # Right for ids that count up.
        slot = _first_slot(identifier, slots)
        while not (0 <= row < count and columns.ids[row] == identifier and columns.removed_at[row] > version):
            row = slots[slot] - 1
            slot = (slot + 1) & (len(slots) - 1)
            if row < 0:
                break
        rows[position] = row


@inline
def admit_vector(rows: np.ndarray, row: int, metric: int) -> float:
    """Bring a row or query into stored form, in place. Returns its norm, or NaN if it cannot be accepted."""
    norm = math.sqrt(inner_product(rows, row, rows, row, row))
    if not norm <= MAX_NORM:
        return np.nan
    if metric == COSINE and norm > 0:
        for axis in range(rows.shape[1]):
            rows[row, axis] = np.float32(rows[row, axis] / norm)
    return norm


def admit_in_numpy(vectors: np.ndarray, metric: int) -> np.ndarray | None:
    """`admit_vector` for every float32 row. Returns their norms, or None if one cannot be accepted."""
    norms = np.empty(len(vectors))
    for start, stop in spans(len(vectors), max(VALUES_AT_ONCE // vectors.shape[1], 1)):
        part = vectors[start:stop]
        with np.errstate(invalid="ignore"):
            norms[start:stop] = np.sqrt(ordered_sums(np.square(part, dtype=np.float64)))
        if not (norms[start:stop] <= MAX_NORM).all():
            return None
        if metric == COSINE:
            unit_rows(part, norms[start:stop], part)
    return norms


def _admit_in_numpy(columns: Columns, slots: np.ndarray, start: int, stop: int, first_id: int) -> bool:
    if not is_rounded(columns.planes):
        if (norms := admit_in_numpy(columns.rows[start:stop], columns.metric)) is None:
            return False
        columns.norms[start:stop] = norms
    if first_id >= 0:
        columns.ids[start:stop] = first_id + np.arange(stop - start)
    _register_in_numpy(columns.ids, slots, stop, start)
    return True


@kernel_for(Use.SCAN, _admit_in_numpy)
def admit_rows(columns: Columns, slots: Int32Array, start: int, stop: int, first_id: int) -> bool:
    """Finish rows that were written past the table's count. Their ids count from `first_id`, unless that is -1."""
    for row in range(start, start if is_rounded(columns.planes) else stop):  # Rounded rows have their form already.
        columns.norms[row] = admit_vector(columns.rows, row, columns.metric)
        if math.isnan(columns.norms[row]):
            return False
    for row in range(start, stop):
        if first_id >= 0:
            columns.ids[row] = first_id + (row - start)
        _register(columns.ids, slots, row)
    return True
