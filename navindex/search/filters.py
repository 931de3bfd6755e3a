"""The rows of one snapshot that a search may return.

Listing them takes longer than a walk, which asks about a few hundred rows only. So a filter is made of what the caller
gave, at no cost in the number of rows, and lists its rows and nodes when a scan first needs them.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from navindex.kernels.arrays import Int32Array, Int64Array, UInt8Array
from navindex.search.config import MAX_MASK_BYTES_PER_ID
from navindex.storage.table import Table

_NO_MASK = np.empty(0, np.uint8)
_NO_IDS = np.empty(0, np.int64)
NO_ROWS = np.empty(0, np.int32)
NODE_PADDING = 3  # Zeros that end a list of nodes, because kernels read nodes in fours.


class RowTest(NamedTuple):
    """What a kernel needs to say whether it may return a row. A row must pass each test whose field is not empty."""

    row_mask: UInt8Array = _NO_MASK  # A byte for each row.
    rows: Int32Array = NO_ROWS  # The same as a rising list, where a mask would be far larger.
    id_mask: UInt8Array = _NO_MASK  # A byte for each id. Ids past its end do not pass.
    excluded_ids: Int64Array = _NO_IDS  # Rising.
    version: int = -1  # Rows that were removed up to this version of the table do not pass. -1 skips that test.


class Rows(Protocol):
    """What a filter reads of a snapshot."""

    table: Table
    count: int
    removed: int
    version: int

    def live_rows(self, start: int = 0) -> np.ndarray: ...
    def find(self, ids: np.ndarray) -> np.ndarray: ...


class Filter:
    """The rows of `snapshot` that pass `test`.

    `count` is an upper bound on their number: it may include excluded ids, and ids of a mask that are not live.

    `superset` is the same filter without the excluded ids. Other calls share it, and so the rows that it has listed.
    """

    def __init__(self, snapshot: Rows, test: RowTest, count: int, superset: "Filter | None" = None) -> None:
        self.snapshot = snapshot
        self.test = test
        self.count = count
        self.superset = superset
        self.nodes: np.ndarray | None = None if superset is None else superset.nodes  # Set by `list_nodes`.

    @classmethod
    def of_live_rows(cls, snapshot: Rows) -> "Filter":
        return cls(snapshot, RowTest(version=_version_to_test(snapshot)), snapshot.count - snapshot.removed)

    @classmethod
    def of_mask(cls, snapshot: Rows, mask: np.ndarray) -> "Filter":
        """For a boolean array that is indexed by id."""
        count = min(int(np.count_nonzero(mask)), snapshot.count - snapshot.removed)
        return cls(
            snapshot, RowTest(_NO_MASK, NO_ROWS, mask.view(np.uint8), _NO_IDS, _version_to_test(snapshot)), count
        )

    @classmethod
    def of_ids(cls, snapshot: Rows, ids: np.ndarray) -> "Filter":
        found = snapshot.find(ids)  # An id that is not live gives -1.
        if snapshot.count > MAX_MASK_BYTES_PER_ID * len(ids):
            rows = _distinct(found)
            return cls(snapshot, RowTest(rows=rows), len(rows))
        mask = np.zeros(snapshot.count + 1, np.uint8)
        mask[found] = 1  # -1 marks the spare last place.
        return cls(snapshot, RowTest(row_mask=mask[:-1]), int(np.count_nonzero(mask[:-1].view(bool))))

    def without(self, ids: np.ndarray) -> "Filter":
        row_mask, rows, id_mask, _, version = self.test
        return Filter(self.snapshot, RowTest(row_mask, rows, id_mask, np.sort(ids), version), self.count, self)

    @property
    def max_rejected_rows(self) -> int:
        """An upper bound on the number of rows that do not pass."""
        test = self.test
        if len(test.row_mask) or len(test.rows) or len(test.id_mask):
            return self.snapshot.count
        return self.snapshot.removed + len(test.excluded_ids)

    @cached_property
    def rows(self) -> np.ndarray:
        """All rows that pass, as rising int32."""
        test = self.test
        snapshot = self.snapshot
        if self.superset is not None:
            rows = self.superset.rows
            excluded = _distinct(snapshot.find(test.excluded_ids))
            places = np.searchsorted(rows, excluded)
            return np.delete(rows, places[rows.take(places, mode="clip") == excluded]) if len(rows) else rows
        if len(test.rows) or not self.count:
            return test.rows
        if len(test.row_mask):
            return np.flatnonzero(test.row_mask.view(bool)).astype(np.int32)
        if len(test.id_mask):
            return _distinct(snapshot.find(np.flatnonzero(test.id_mask.view(bool))))
        return snapshot.live_rows()

    def among(self, rows: np.ndarray) -> np.ndarray:
        """Those of the live `rows`, which are the table's last ones, that pass."""
        test = self.test
        if len(test.rows):
            rows = test.rows[np.searchsorted(test.rows, rows[0]) :]
        if len(test.row_mask):
            rows = rows[test.row_mask[rows] != 0]
        ids = self.snapshot.table.columns.ids
        if len(test.id_mask):
            rows = rows[(test.id_mask.take(ids[rows], mode="clip") != 0) & (ids[rows] < len(test.id_mask))]
        if len(excluded := test.excluded_ids):
            rows = rows[excluded.take(np.searchsorted(excluded, ids[rows]), mode="clip") != ids[rows]]
        return rows

    def list_nodes(self, node_of_row: np.ndarray) -> np.ndarray:
        """The nodes that have a row that passes, rising, and the padding. Those of excluded ids may be among them."""
        if self.nodes is None and self.superset is not None:
            self.nodes = self.superset.list_nodes(node_of_row)
        if self.nodes is None:
            nodes = _distinct(node_of_row[self.rows[: np.searchsorted(self.rows, np.int32(len(node_of_row)))]])
            self.nodes = np.concatenate([nodes, np.zeros(NODE_PADDING, np.int32)])
        return self.nodes


def _version_to_test(snapshot: Rows) -> int:
    return snapshot.version if snapshot.removed else -1


def _distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values that are not negative, rising. `np.unique` takes several times as long."""
    values = np.sort(values)
    is_wanted = values >= 0
    is_wanted[1:] &= values[1:] != values[:-1]
    return values[is_wanted]
