"""Adding and removing rows. Each gives a new snapshot, and leaves the old one whole if it fails."""

import numpy as np

from navindex.checks import bad_rows_error
from navindex.index.state import Snapshot
from navindex.storage.rounding import round_rows
from navindex.storage.table import NEVER, admit_rows

MAX_ID = 2**63 - 1
_SPARE_SHARE = 0.01
_NOTHING_ADDED = "; nothing was added"


def with_rows(snapshot: Snapshot, matrix: np.ndarray, ids: np.ndarray | None, replaces: bool = False) -> Snapshot:
    """If it `replaces`, ids may be live already, and the caller must remove their old rows."""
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
    if len(columns.planes.centres):
        if (planes := round_rows(columns.planes, columns.norms, matrix, start, columns.metric)) is None:
            raise bad_rows_error(matrix, "x", _NOTHING_ADDED)
        table.columns = columns._replace(planes=planes)
    elif matrix.itemsize > 4:
        with np.errstate(over="ignore"):  # The row becomes infinite, and is refused below.
            columns.rows[start:stop] = matrix
    else:
        columns.rows[start:stop] = matrix
    if ids is not None:
        columns.ids[start:stop] = ids
    if not admit_rows(columns, table.slots, start, stop, first_id):
        raise bad_rows_error(matrix, "x", _NOTHING_ADDED)
    return Snapshot(
        table,
        stop,
        snapshot.removed,
        snapshot.version,
        next_id,
        snapshot.built,
        snapshot.sample_queries,
        snapshot.searched,
        snapshot.labels,
    )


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


def without_rows(snapshot: Snapshot, rows: np.ndarray, keeps_graph: bool) -> Snapshot:
    """A row of -1 is passed over. The caller holds the write lock, and calls `unstamp` if it then fails.

    Unless it `keeps_graph`, a worn table gives its memory back, and loses its graph.
    """
    rows = np.unique(rows[rows >= 0])
    if not len(rows):
        return snapshot
    after = snapshot.replace(removed=snapshot.removed + len(rows), version=snapshot.version + 1)
    if after.is_worn and (not keeps_graph or after.removed == after.count):
        return snapshot.keeping(np.setdiff1d(snapshot.live_rows(), rows, assume_unique=True))
    snapshot.table.columns.removed_at[rows] = after.version
    return after


def carried_over(base: Snapshot, result: Snapshot, current: Snapshot) -> Snapshot | None:
    """`current` with the graph that was made from the earlier `base`. None if more than rows has changed since."""
    if current.table.numbering is not base.table.numbering or current.built is not base.built:
        return None
    if current.sample_queries is not base.sample_queries:
        return None
    if result.table.numbering is base.table.numbering:
        return current.replace(built=result.built)
    rows = np.concatenate([base.live_rows(), current.table.positions[base.count : current.count]])
    compacted = current.keeping(rows)
    return compacted.replace(removed=current.removed - base.removed, built=result.built)


def trimmed(snapshot: Snapshot, threads: int) -> Snapshot:
    """Rounded rows are chosen to save memory, so their table gives up its spare room. Needs the write lock."""
    if not snapshot.table.is_rounded or len(snapshot.table.positions) <= (1 + _SPARE_SHARE) * snapshot.count:
        return snapshot
    table = snapshot.table.resized(snapshot.count, snapshot.count)
    table.codes(snapshot.count, threads)
    return snapshot.replace(table=table)


def unstamp(snapshot: Snapshot) -> None:
    """Take back the stamps of a removal that was interrupted before it replaced `snapshot`."""
    removed_at = snapshot.table.columns.removed_at
    removed_at[removed_at > snapshot.version] = NEVER
