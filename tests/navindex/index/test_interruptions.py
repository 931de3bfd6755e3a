"""A write that fails leaves nothing, and one that returns is kept. The state machine fails writes at every step."""

import signal
import sys

import numpy as np
import pytest

import navindex
from indexes import assert_child_succeeds, built, filled
from navindex.index import upkeep
from navindex.storage import mapping
from oracle import gaussian

ROWS = gaussian(700, 32)
needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, signals or resource limits")


@needs_posix
def test_upserts_that_fail_on_a_full_disk_leave_no_ids(tmp_path, monkeypatch):
    import resource

    monkeypatch.setattr(mapping, "SMALL_BYTES", 1000)
    filled(ROWS[:600]).save(tmp_path / "index")
    index = navindex.load(tmp_path / "index", mmap=True)
    index.upsert(ROWS[:150], range(150))  # The next such write must compact the rows into a new file.

    def write_with_no_room():
        signal.alarm(60)  # A look-up in a full hash table would never end.
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        for turn in range(100):
            with pytest.raises(OSError, match="too large"):
                index.upsert(ROWS[600:], [*range(200, 270), *range(1000 + 30 * turn, 1030 + 30 * turn)])
            assert 10**9 not in index and 1000 not in index
        np.testing.assert_array_equal(index.reconstruct(range(600)), ROWS[:600])

    assert_child_succeeds(write_with_no_room)


@pytest.fixture
def signal_during_build(monkeypatch):
    """Call it with a handler, which runs in the middle of the next build."""
    tune = upkeep.tune
    monkeypatch.setattr(upkeep, "tune", lambda fit: signal.raise_signal(signal.SIGTERM) or tune(fit))
    previous = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    yield lambda handler: signal.signal(signal.SIGTERM, lambda *_: handler())
    signal.signal(signal.SIGTERM, previous)


CHANGES = {
    "add": lambda index: index.add(ROWS[600]),
    "remove": lambda index: index.remove([1]),
    "upsert": lambda index: index.upsert(ROWS[600], [1]),
    "build": lambda index: index.build(),
    "calibrate": lambda index: index.calibrate(ROWS[600:]),
    "wait": lambda index: index.wait(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_signal_handler_cannot_change_an_index_that_its_thread_is_building(change, signal_during_build):
    index = filled(ROWS[:200])
    refusals = []

    def handle():
        with pytest.raises(RuntimeError, match="signal handler") as caught:
            CHANGES[change](index)
        refusals.append(caught)

    signal_during_build(handle)
    index.build()
    assert len(refusals) == 1 and len(index) == 200 and index.ids.tolist() == list(range(200))


def test_a_signal_handler_can_search_and_save_during_a_build(signal_during_build, tmp_path):
    index = filled(ROWS[:200])
    found = []
    signal_during_build(lambda: (found.append(index.search(ROWS[5], 1, beam=1)[1]), index.save(tmp_path / "index")))
    index.build()
    assert found == [5] and len(navindex.load(tmp_path / "index")) == 200


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("batch", [1, 100])
@pytest.mark.parametrize(
    "rows",
    [1_700_000_000 + np.arange(100)[:, None], [48.8584, 2.2945] + np.random.default_rng(0).random((100, 2)) * 2e-4],
)
def test_rows_that_float32_would_blur_are_refused_however_they_come(rows, batch, metric):
    index = navindex.NavigableIndex(rows.shape[1], metric)
    with pytest.raises(ValueError, match=r"nothing was added\. Subtract an origin"):
        for start in range(0, len(rows), batch):
            index.add(rows[start : start + batch])
    assert len(index) == start < 30
    assert len(built(rows - rows[0])) == 100
