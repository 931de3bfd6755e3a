import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from indexes import filled
from navindex.storage import ids
from navindex.storage.ids import NO_ROW, IdTable
from oracle import gaussian


def longest_probe(index):
    """The longest run of taken slots, which no look-up can exceed."""
    is_free = index._manager.snapshot.table.id_table.slots == NO_ROW
    return np.diff(np.flatnonzero(is_free)).max()


@pytest.mark.parametrize("shift", [0, 16, 32, 46, 49])
def test_no_pattern_of_ids_makes_probes_long(shift):
    index = filled(gaussian(16_000, 1), ids=np.arange(16_000) << shift)
    assert longest_probe(index) < 100


def test_upserts_of_one_id_take_one_slot():
    index = filled(gaussian(4000, 1))
    for _ in range(900):
        index.upsert([1.0], [7])
    assert index.info()["removed_rows"] == 900
    assert np.count_nonzero(index._manager.snapshot.table.id_table.slots != NO_ROW) == 4000


@pytest.mark.parametrize("in_numpy", [False, True])
@given(st.lists(st.lists(st.sampled_from([*range(8), -1, 2**62, 2**63 - 1]), min_size=1, max_size=9), max_size=6))
def test_a_reader_of_any_earlier_count_finds_the_row_that_it_knows(in_numpy, batches):
    register, find = (ids._register_in_numpy, ids._find_in_numpy) if in_numpy else (ids.register_rows, ids.find_rows)
    column = np.array([identifier for batch in batches for identifier in batch], np.int64)
    table = IdTable.empty(len(column))
    stops = np.cumsum([0, *map(len, batches)]).tolist()
    for start, stop in itertools.pairwise(stops):
        register(table, column, start, stop)
    # Version v is the first v rows, and each row is removed by the next that has its id.
    later = [np.flatnonzero(column[row + 1 :] == column[row]) + row + 2 for row in range(len(column))]
    removed_at = np.array([rows.min(initial=2**62) for rows in later], np.int64)
    wanted = np.append(column, 99)
    for count in range(len(column) + 1):
        latest = {identifier: row for row, identifier in enumerate(column[:count].tolist())}
        find(table, column, removed_at, count, count, wanted, rows := np.empty(len(wanted), np.int32))
        assert rows.tolist() == [latest.get(identifier, NO_ROW) for identifier in wanted.tolist()]
