"""Adding and removing rows. Each change gives a new snapshot, and leaves the old one whole if it fails.

A write has two parts. `append_rows` and `remove_rows` make the new snapshot and do everything that can reject the input
or run out of memory. They write only past the old snapshot's last row, where no reader looks. `commit` then enters the
new ids and the removal marks in the table, which the old snapshot and the new one may share.
"""

import numpy as np

from navindex.checks import bad_rows_error, check_float32_keeps_rows_apart
from navindex.index.state import Snapshot
from navindex.storage.rounding import round_rows
from navindex.storage.table import admit_rows

MAX_ID = 2**63 - 1
NO_ROWS = np.empty(0, np.int32)
_MAX_SPARE_SHARE = 0.01  # The unused capacity that `trim_spare_room` tolerates, as a share of the rows.
_COMPARED_ROWS = 32  # The stored rows sampled to check that float32 can tell new float64 or int64 rows from them.
_NOTHING_ADDED = "; nothing was added"


def append_rows(snapshot: Snapshot, matrix: np.ndarray, ids: np.ndarray | None, replaces: bool = False) -> Snapshot:
    """The snapshot with more rows. With `replaces`, ids may be in use, and the caller must remove their old rows."""
    start = snapshot.count
    stop = snapshot.count + len(matrix)
    if ids is None:
        first_id = snapshot.next_id
        next_id = snapshot.next_id + len(matrix)
        if next_id > MAX_ID + 1:
            raise ValueError(
                f"default ids follow the largest id so far, {first_id - 1}, and would not fit int64; pass ids"
            )
    else:
        _check_ids(ids, len(matrix))
        if not replaces:
            _check_unused(snapshot, ids)
        first_id = -1
        next_id = max(snapshot.next_id, int(ids.max(initial=-1)) + 1)
    if start == stop:
        return snapshot
    table = snapshot.table.with_room(start, len(matrix))
    columns = table.columns
    if len(columns.planes.centres):  # The table stores rows rounded to 8 or 16 bits.
        if (planes := round_rows(columns.planes, columns.norms, matrix, start, columns.metric)) is None:
            raise bad_rows_error(matrix, "x", _NOTHING_ADDED)
        table = table.with_planes(planes)
    elif matrix.itemsize > 4:
        with np.errstate(over="ignore"):  # The row becomes infinite, and is refused below.
            columns.rows[start:stop] = matrix
    else:
        columns.rows[start:stop] = matrix
    if ids is not None:
        columns.ids[start:stop] = ids
    if not admit_rows(columns, start, stop, first_id):
        raise bad_rows_error(matrix, "x", _NOTHING_ADDED)
    if not np.can_cast(matrix.dtype, np.float32):
        check_float32_keeps_rows_apart(matrix, "x", _stored_sample(snapshot), _NOTHING_ADDED)
    return Snapshot(  # Spelled out, because `replace` would be a third of the time of adding one row.
        table,
        stop,
        snapshot.removed,
        snapshot.version,
        next_id,
        snapshot.built,
        snapshot.sample_queries,
        snapshot.searched,
        snapshot.labels,
        snapshot.column_names,
    )


def _stored_sample(snapshot: Snapshot) -> np.ndarray:
    """Some live rows from all over the table, the newest among them."""
    table = snapshot.table
    rows = table.positions[: snapshot.count][:: -(1 + snapshot.count // _COMPARED_ROWS)]
    return table.columns.as_given(rows[table.columns.removed_at[rows] > snapshot.version])


def _check_ids(ids: np.ndarray, count: int) -> None:
    if len(ids) != count:
        raise ValueError(f"x has {count:,} rows, but there are {len(ids):,} ids{_NOTHING_ADDED}")
    ordered = np.sort(ids)
    if count and ordered[0] < 0:
        raise ValueError(f"ids must not be negative, got {ordered[0]}{_NOTHING_ADDED}")
    if count > 1 and len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise ValueError(f"id {repeated[0]} comes more than once in ids{_NOTHING_ADDED}")


def _check_unused(snapshot: Snapshot, ids: np.ndarray) -> None:
    if ids.min(initial=MAX_ID) < snapshot.next_id and len(taken := ids[snapshot.find(ids) >= 0]):
        raise ValueError(f"id {taken[0]} is already in the index{_NOTHING_ADDED}. Use upsert to replace its vector.")


def remove_rows(snapshot: Snapshot, rows: np.ndarray, defers_compaction: bool) -> tuple[Snapshot, np.ndarray]:
    """The snapshot without these distinct live rows, and the rows that `commit` must mark as removed.

    Once more than `MAX_REMOVED_SHARE` of the rows are removed, the rest move to a new table, which frees memory and
    drops the graph. With `defers_compaction` that is left to the background thread, unless no live row remains.
    """
    after = snapshot.replace(removed=snapshot.removed + len(rows), version=snapshot.version + 1)
    if after.needs_compaction and (not defers_compaction or after.removed == after.count):
        return snapshot.compacted_to(np.setdiff1d(snapshot.live_rows(), rows, assume_unique=True)), NO_ROWS
    return after, rows


def commit(before: Snapshot, after: Snapshot, removed_rows: np.ndarray) -> None:
    """Enter the new ids and the removals in the table.

    Readers of `before` see neither: the new rows are past its count, and the marks carry a later version.
    If this is interrupted, or `after` is not published, the next write must begin with `roll_back`.
    """
    if after.table.numbering is before.table.numbering:  # Otherwise the table is new, and has them already.
        after.table.register(before.count, after.count)
        if len(removed_rows):
            after.table.columns.removed_at[removed_rows] = after.version


def roll_back(snapshot: Snapshot) -> Snapshot:
    """The same snapshot, on a table without whatever an interrupted `commit` entered."""
    return snapshot.replace(table=snapshot.table.rolled_back(snapshot.count, snapshot.version))


def merge_background_result(base: Snapshot, result: Snapshot, current: Snapshot) -> Snapshot | None:
    """`current` with the graph of `result`, which was made from the earlier `base`.

    Returns None if the graph no longer fits, because more has happened since `base` than adding and removing rows.
    """
    if current.table.numbering is not base.table.numbering or current.built is not base.built:
        return None
    if current.sample_queries is not base.sample_queries:
        return None
    if result.table.numbering is base.table.numbering:
        return current.replace(built=result.built)
    rows = np.concatenate([base.live_rows(), current.table.positions[base.count : current.count]])
    compacted = current.compacted_to(rows)
    return compacted.replace(removed=current.removed - base.removed, built=result.built)


def trim_spare_room(snapshot: Snapshot, threads: int) -> Snapshot:
    """Rounded rows are chosen to save memory, so their table gives up its spare room. Needs the write lock."""
    if not snapshot.table.is_rounded or len(snapshot.table.positions) <= (1 + _MAX_SPARE_SHARE) * snapshot.count:
        return snapshot
    table = snapshot.table.resized(snapshot.count, snapshot.count)
    table.codes(snapshot.count, threads)
    return snapshot.replace(table=table)
