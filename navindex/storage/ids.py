"""The hash table from an id to its row. Searches read it with no lock while one writer adds to it.

An id that was removed or replaced has several rows. Its slot holds the latest, and each row links to the one before,
so that a reader of an earlier snapshot can step back to the row that it knows. The cost of a look-up therefore does
not grow with the number of upserts.
"""

import secrets
from typing import Any, NamedTuple

import numpy as np

from navindex.kernels.arrays import Int32Array, Int64Array
from navindex.kernels.compiler.jit import Use, inline, instruction, kernel_for

NO_ROW = -1
_MULTIPLIER = -0x61C8864680B583EB  # 2^64 over the golden ratio, as an int64.
_LOW_HALF = 2**32 - 1


class IdTable(NamedTuple):
    """Open addressing with linear probing. There are over twice as many slots as rows, so every probe ends."""

    slots: Int32Array  # The latest row of some id, or NO_ROW.
    earlier_row: Int32Array  # For each row, the last one before it with the same id, or NO_ROW.
    salt: int  # Random, so that no pattern of ids collides. No result depends on it.

    @classmethod
    def empty(cls, capacity: int) -> "IdTable":
        slots = np.full(1 << (2 * capacity).bit_length(), NO_ROW, np.int32)
        return cls(slots, np.empty(capacity, np.int32), secrets.randbits(63))


@inline
def _first_slot(table: IdTable, identifier: Any) -> Any:
    """For one id, or in NumPy for many. A product only carries bits upwards, so the high half is folded down."""
    mixed = identifier ^ table.salt
    for _ in range(2):
        mixed = (mixed ^ ((mixed >> 32) & _LOW_HALF)) * _MULTIPLIER
    return (mixed >> 32) & (len(table.slots) - 1)


@inline
def _slot_of(table: IdTable, ids: np.ndarray, identifier: int) -> tuple[int, int]:
    """The slot of an id and its latest row, or else the free slot that it would take and NO_ROW."""
    slot = _first_slot(table, identifier)
    row = table.slots[slot]
    while row != NO_ROW and ids[row] != identifier:
        slot = (slot + 1) & (len(table.slots) - 1)
        row = table.slots[slot]
    return slot, row


def _slots_in_numpy(table: IdTable, ids: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_slot_of` for each of `wanted`."""
    slots = _first_slot(table, wanted)
    rows = table.slots[slots]
    probing = np.flatnonzero(rows != NO_ROW)
    while len(probing := probing[ids[rows[probing]] != wanted[probing]]):
        slots[probing] = (slots[probing] + 1) & (len(table.slots) - 1)
        rows[probing] = table.slots[slots[probing]]
        probing = probing[rows[probing] != NO_ROW]
    return slots, rows


@instruction
def _release_fence(types: Any) -> Any:
    """A thread that sees a later store also sees the earlier ones. x86 promises that anyway, and ARM does not."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.fence("release")
        return context.get_dummy_value()

    return types.none(), emit


def _register_in_numpy(table: IdTable, ids: np.ndarray, start: int, stop: int) -> None:
    rows = start + np.argsort(ids[start:stop], kind="stable")
    repeats = ids[rows[1:]] == ids[rows[:-1]]
    table.earlier_row[rows] = _slots_in_numpy(table, ids, ids[rows])[1]
    table.earlier_row[rows[1:][repeats]] = rows[:-1][repeats]
    latest = rows[np.append(~repeats, True)]
    while len(latest):  # Of several ids that want one free slot, one gets it and the others probe again.
        slots = _slots_in_numpy(table, ids, ids[latest])[0]
        table.slots[slots] = latest
        latest = latest[table.slots[slots] != latest]


@kernel_for(Use.SCAN, _register_in_numpy)
def register_rows(table: IdTable, ids: Int64Array, start: int, stop: int) -> None:
    """Enter the rows from `start` to `stop`, of which there is at least one. Each row is entered once, in order."""
    for row in range(start, stop):
        slot, earlier = _slot_of(table, ids, ids[row])
        table.earlier_row[row] = earlier
        _release_fence()
        table.slots[slot] = row


def _find_in_numpy(
    table: IdTable,
    ids: np.ndarray,
    removed_at: np.ndarray,
    count: int,
    version: int,
    wanted: np.ndarray,
    rows: np.ndarray,
) -> None:
    rows[:] = _slots_in_numpy(table, ids, wanted)[1]
    while len(later := np.flatnonzero(rows >= count)):
        rows[later] = table.earlier_row[rows[later]]
    found = np.flatnonzero(rows != NO_ROW)
    rows[found[removed_at[rows[found]] <= version]] = NO_ROW


@kernel_for(Use.SCAN, _find_in_numpy)
def find_rows(
    table: IdTable,
    ids: Int64Array,
    removed_at: Int64Array,
    count: int,
    version: int,
    wanted: Int64Array,
    rows: Int32Array,
) -> None:
    """For each of `wanted`, write the row among the first `count` that has this id and is live at `version`."""
    for position in range(len(wanted)):
        identifier = wanted[position]
        row = identifier - ids[0] if count else NO_ROW  # Where ids count up, this guess spares the hash table.
        if not (0 <= row < count and ids[row] == identifier and removed_at[row] > version):
            row = _slot_of(table, ids, identifier)[1]
            while row >= count:
                row = table.earlier_row[row]
            if row != NO_ROW and removed_at[row] <= version:
                row = NO_ROW
        rows[position] = row
