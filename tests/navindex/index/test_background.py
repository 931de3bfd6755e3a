"""background=True: searches are right at every moment, and never wait for upkeep."""

import copy
import gc
import pickle
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import navindex
import oracle
from indexes import (
    METRICS,
    assert_child_succeeds,
    assert_right,
    built,
    cases,
    filled,
    reloaded,
    search_by,
    start_child,
    violations,
)
from navindex.index import manager, upkeep
from navindex.runtime.threads import thread_map
from oracle import gaussian

pytestmark = pytest.mark.usefixtures("slow_scans")
ROWS = gaussian(9000, 12)
QUERIES = gaussian(300, 12, 1)
PATIENCE = 600  # Seconds. A step may have to compile.


class Steps:
    """Holds each step of the background just before it is published, until it is let go."""

    def __init__(self, patch):
        self.arrived = threading.Semaphore(0)
        self.allowed = threading.Semaphore(0)
        self.is_open = False
        for name in ("up_to_date", "upgrade_guarantee"):
            patch.setattr(upkeep, name, self.held(getattr(upkeep, name)))

    def held(self, step):
        def run(*arguments):
            result = step(*arguments)
            if threading.current_thread() is not threading.main_thread() and not self.is_open:
                self.arrived.release()
                while not (self.is_open or self.allowed.acquire(timeout=0.01)):
                    thread_map(bool, [0])  # Where real work hears that it is to stop.
            return result

        return run

    def arrive(self):
        assert self.arrived.acquire(timeout=PATIENCE)

    def advance(self):
        """Publish the step in hand, and hold the next."""
        self.allowed.release()
        self.arrive()


@pytest.fixture
def steps(monkeypatch):
    monkeypatch.setattr(upkeep, "STAGE_TARGETS", 1500)
    steps = Steps(monkeypatch)
    yield steps
    steps.is_open = True


def assert_finds(index, rows, ids):
    np.testing.assert_array_equal(index.search(rows, 1, beam=1)[1][:, 0], ids)


def upkeep_threads():
    return {thread for thread in threading.enumerate() if thread.name == "navindex-upkeep"}


def test_a_first_load_is_served_by_scans_then_a_reachable_graph_then_a_navigable_one(steps):
    rows = ROWS[:4000]
    index = filled(rows, background=True)
    steps.arrive()
    stages = []
    for _ in range(3):
        assert not index.wait(0.01)
        assert_finds(index, rows, index.ids)
        plan = "walk" if stages else "scan"
        assert oracle.recall(rows, QUERIES, search_by(plan, index, QUERIES)[1]) >= 0.98
        assert oracle.recall(rows, QUERIES, index.search(QUERIES, 10, approximation=1)[1]) == 1
        stages.append((index.guarantee, "nodes" in index.info(), index.info().get("proved_share", 0) > 0))
        steps.advance()
    assert stages == [("none", False, False), ("reachable", True, False), ("reachable", True, True)]
    steps.is_open = True
    assert index.wait(PATIENCE) and index.guarantee == "navigable" and not index.info()["working"]
    assert_right(index, rows, QUERIES)


COPIES = {"file": reloaded, "pickle": lambda index: pickle.loads(pickle.dumps(index)), "copy": copy.deepcopy}


@pytest.mark.parametrize("how", cases(COPIES, ["file"]))
def test_a_save_in_the_middle_keeps_the_stages_that_are_proved_through_further_changes(how, steps, monkeypatch):
    index = filled(ROWS[:4000], background=True)
    steps.arrive()
    steps.advance()
    steps.advance()
    each = COPIES[how](index)
    index.background = False
    steps.is_open = True
    proved = round(4000 * index.info()["proved_share"])
    assert 0 < proved < 4000
    swept = []
    real = upkeep.cover_targets
    monkeypatch.setattr(upkeep, "cover_targets", lambda *given: swept.append(len(given[2])) or real(*given))
    assert (each.background, each.guarantee, each.verify().ok) == (True, "reachable", True)
    each.add(ROWS[4000:5100])
    assert each.wait(PATIENCE) and sum(swept) == 5100 - proved
    assert each.certified and violations(each, ROWS[:5100]) == 0
    index.build()
    assert_right(index, ROWS[:4000], QUERIES)


@pytest.mark.parametrize("metric", cases(METRICS, ["l2"]))
def test_writes_made_during_a_compaction_are_carried_over(steps, metric):
    index = built(ROWS[:4000], metric)
    index.background = True
    index.remove(range(1500))
    steps.arrive()
    assert index.certified and index.info()["removed_rows"] == 1500
    index.add(ROWS[4000:7000])
    index.remove([1500, 4000])
    index.upsert(ROWS[7000:7002], [1501, 3])
    model = dict(enumerate(ROWS[:7000]))
    for gone in (*range(1502), 4000):
        del model[gone]
    model |= {1501: ROWS[7000], 3: ROWS[7001]}
    rows = np.array(list(model.values()))
    steps.advance()
    assert index.info()["removed_rows"] == 3 and index.ids.tolist() == list(model)
    if metric != "ip":
        assert_finds(index, rows, list(model))
    steps.is_open = True
    assert index.wait(PATIENCE) and index.info()["removed_rows"] == index.info()["unbuilt_rows"] == 0
    assert_right(index, rows, QUERIES)


def test_a_graph_for_rows_that_have_all_gone_is_thrown_away(steps):
    index = filled(ROWS[:3000], background=True)
    steps.arrive()
    assert index.remove(range(3000)) == 3000 and (index.search(QUERIES, 2)[1] == -1).all()
    index.add(ROWS[3000:6000])
    steps.is_open = True
    assert index.wait(PATIENCE)
    assert_right(index, ROWS[3000:6000], QUERIES)


def test_writes_that_outrun_the_upkeep_wait_and_searches_do_not(steps, monkeypatch):
    monkeypatch.setattr(manager, "_FREE_BACKLOG", 100)
    index = filled(ROWS[:3000], background=True)
    steps.arrive()
    writer = threading.Thread(target=lambda: [index.upsert(ROWS[:1000], range(1000)) for _ in range(20)])
    writer.start()
    while index.info()["removed_rows"] < 4000:
        time.sleep(0.01)
    writer.join(0.3)
    assert writer.is_alive() and index.info()["removed_rows"] == 4000
    assert_finds(index, ROWS[:3000], range(3000))
    steps.is_open = True
    writer.join(PATIENCE)
    assert index.wait(PATIENCE) and len(index) == 3000


@pytest.mark.parametrize("call", cases(["wait", "add"], ["add"]))
def test_an_error_in_the_background_loses_nothing_and_is_raised_once(call, monkeypatch):
    def fail(fit):
        raise MemoryError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(upkeep, "tune", fail)
        index = filled(ROWS[:3000], background=True)
        while index.info()["working"]:
            time.sleep(0.01)
    assert_finds(index, ROWS[:3000], range(3000))
    with pytest.raises(MemoryError, match="no room"):
        index.wait() if call == "wait" else index.add(QUERIES)
    assert index.wait(PATIENCE)
    assert_right(index, ROWS[:3000], QUERIES)


def test_build_and_calibrate_take_over_from_the_background(steps):
    index = filled(ROWS[:3000], background=True)
    steps.arrive()
    index.calibrate(QUERIES + 2)
    steps.arrive()
    assert index.guarantee == "none"
    index.build()
    assert index.certified and index.wait(0)
    assert oracle.recall(ROWS[:3000], QUERIES + 2, search_by("walk", index, QUERIES + 2)[1]) >= 0.98


def test_dropping_the_index_ends_its_work(steps):
    before = upkeep_threads()
    index = filled(ROWS[:3000], background=True)
    steps.arrive()
    (thread,) = upkeep_threads() - before
    del index
    gc.collect()
    thread.join(PATIENCE)
    assert not thread.is_alive()


def _go_on(index, steps):
    steps.is_open = True
    assert_finds(index, ROWS[:3000], range(3000))
    assert index.wait(PATIENCE) and index.certified


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_forked_child_goes_on_by_itself(steps):
    index = filled(ROWS[:3000], background=True)
    steps.arrive()
    assert_child_succeeds(_go_on, index, steps)
    _go_on(index, steps)


@pytest.mark.parametrize("ending", ["pass", "threading.Timer(0.2, _thread.interrupt_main).start(); busy_wait()"])
def test_exit_and_ctrl_c_do_not_wait_for_the_work(ending):
    program = f"""
import _thread, signal, threading, time, numpy as np, navindex
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell has its background jobs ignore it.
from navindex.index import upkeep
from navindex.runtime.threads import thread_map
upkeep.up_to_date = lambda *_: thread_map(time.sleep, [0.01] * 10**6, 2)
index = navindex.NavigableIndex(4, background=True)
index.add(np.ones((3000, 4)))
def busy_wait():
    try:
        while not index.wait(0.05): pass
    except KeyboardInterrupt:
        assert index.info()["working"] and len(index) == 3000
time.sleep(0.1)
{ending}
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr


@pytest.mark.parametrize("versions", cases([20, 200], [20]))
def test_no_search_beside_upserts_misses_both_versions_of_a_row(versions):
    """Row i is at (10 i, v) in version v, so the hit for (10 i, 0) tells which row and version a search saw."""
    count = 3000
    index = navindex.NavigableIndex(2, background=True)
    ids = np.arange(count)
    index.add(np.column_stack([10 * ids, 0 * ids]))
    random = np.random.default_rng(0)

    def write():
        for version in range(1, versions):
            chosen = random.choice(count, 100, replace=False)
            index.upsert(np.column_stack([10 * chosen, np.full(100, version / 100)]), chosen)

    writer = threading.Thread(target=write)
    writer.start()
    while True:
        found = index.search(np.column_stack([10 * ids, 0 * ids]), 2, beam=40)[1]
        assert (found[:, 0] == ids).all() and (found[:, 1] != ids).all()
        if not writer.is_alive():
            break
    assert index.wait(PATIENCE) and index.certified and index.verify().ok and len(index) == count


def test_wait_returns_at_once_with_no_background_and_checks_its_timeout():
    index = filled(ROWS[:3000])
    assert index.wait() and index.guarantee == "none"
    with pytest.raises(ValueError, match="timeout must not be negative"):
        index.wait(-1)


def _write_and_save(path):
    upkeep.STAGE_TARGETS = 1500
    index = filled(ROWS[:5000], background=True)
    random = np.random.default_rng(0)
    while True:
        index.save(path)
        ids = random.choice(5000, 20, replace=False)
        index.upsert(ROWS[ids], ids)
        time.sleep(0.005)


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.parametrize("delay", cases([0, 0.3, 0.6, 1.5], [0.3]))
def test_a_process_that_is_killed_leaves_a_whole_file_with_the_guarantee_that_it_claims(delay, tmp_path):
    child = start_child(_write_and_save, tmp_path / "index")
    while child.is_alive() and not (tmp_path / "index").exists():
        time.sleep(0.01)
    time.sleep(delay)
    child.kill()
    child.join()
    index = navindex.load(tmp_path / "index")
    claim = index.guarantee
    assert claim == "none" or ((certificate := index.verify()).ok and certificate.guarantee == claim)
    assert_finds(index, ROWS[:5000], range(5000))
