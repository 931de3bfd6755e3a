"""Threads, children, copies, and what a long life does to memory."""

import copy
import gc
import os
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import navindex
import oracle
from indexes import assert_answers_and_grows, assert_child_succeeds, assert_same, built, filled
from navindex.index.state import Snapshot
from oracle import gaussian

ROWS, QUERIES = gaussian(3000, 16), gaussian(200, 16, 1)


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, pytest.param(copy.deepcopy, marks=pytest.mark.slow), lambda index: pickle.loads(pickle.dumps(index))],
)
def test_a_copy_answers_alike_and_changes_alone(duplicate):
    index = built(ROWS, threads=3)
    index.remove([4])
    expected, other = index.search(QUERIES, 10), duplicate(index)
    assert (other.threads, other.info()["unbuilt_rows"]) == (3, 0)
    assert_answers_and_grows(other, QUERIES, expected)
    assert_same(index.search(QUERIES, 10), expected)


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_child_uses_an_index_that_its_parent_used(method):
    index = built(ROWS, threads=2)
    expected = index.search(QUERIES, 10)
    assert_child_succeeds(assert_answers_and_grows, index, QUERIES, expected, method=method)
    assert_same(index.search(QUERIES, 10), expected)


def test_a_child_forked_during_a_removal_sees_none_of_it(monkeypatch):
    index, real = filled(ROWS[:100]), Snapshot.replace
    stamped, forked = threading.Event(), threading.Event()

    def pause_once(snapshot, **changes):
        if not stamped.is_set():
            stamped.set()
            forked.wait()
        return real(snapshot, **changes)

    def in_child():
        index.remove([0])
        assert index.ids.tolist() == list(range(1, 100))

    monkeypatch.setattr(Snapshot, "replace", pause_once)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(index.remove, [1])
        try:
            assert stamped.wait(120)
            assert_child_succeeds(in_child)
        finally:
            forked.set()


@pytest.mark.parametrize(("turns", "least_moments"), [(5, 2), pytest.param(60, 6, marks=pytest.mark.slow)])
def test_each_answer_beside_a_writer_is_right_for_some_moment(turns, least_moments):
    rows, step = gaussian(9000, 8), 100
    index, queries, finished = built(rows[:3000]), gaussian(4, 8, 1), [0]
    table = oracle.scores(rows, queries)
    # After write w the live ids are windows[w]: an add and a removal take turns.
    windows = [(write // 2 * step, 3000 + (write + 1) // 2 * step) for write in range(2 * turns + 1)]
    truths = [low + np.argsort(table[:, low:high], axis=1)[:, :10] for low, high in windows]
    searched, done = threading.Semaphore(0), threading.Event()

    def read(how):
        moments = set()
        while not done.wait(0.001):
            first = finished[0]
            values, found = index.search(queries, 10, **how)
            possible = range(first, min(finished[0] + 2, len(windows)))
            searched.release()
            np.testing.assert_allclose(values, np.take_along_axis(table, found, 1), rtol=1e-6)
            assert any(windows[w][0] <= found.min() and found.max() < windows[w][1] for w in possible)
            assert not how or any(np.array_equal(found, truths[w]) for w in possible)
            moments.add(first)
        return moments

    with ThreadPoolExecutor(8) as pool:
        readers = [pool.submit(read, how) for how in [{}, {}, {"exact": True}, {"approximation": 1}] * 2]
        try:
            for turn in range(turns):
                index.add(rows[3000 + turn * step :][:step])
                finished[0] += 1
                index.remove(range(turn * step, (turn + 1) * step))
                finished[0] += 1
                searched.acquire(timeout=1)
                if turn % 25 == 3:
                    index.build()
                done.wait(0.005)
        finally:
            done.set()
        assert len(set().union(*(reader.result() for reader in readers))) >= least_moments


def test_writers_side_by_side_lose_no_row():
    index = filled(ROWS[:0])
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda row: index.add(ROWS[row], row), range(3000)))
    np.testing.assert_array_equal(index.reconstruct(range(3000)), ROWS)
    assert index.ntotal == 3000


@pytest.mark.slow
def test_a_read_only_install_compiles_in_memory(tmp_path):
    # Permissions do not stop root, so a plain file stands wherever a cache folder would go.
    package = shutil.copytree(
        Path(navindex.__file__).parent, tmp_path / "navindex", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    before = sorted(tmp_path.rglob("*"))
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_CACHE", "XDG_"))}
    program = "import navindex as n; i = n.NavigableIndex(1); i.add([[0], [5]]); print(i.search([4], 1)[1], n.__file__)"
    program += "; assert n.verify([[0], [5]], n.Graph([0, 1, 2], [1, 0])).ok"
    run = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=inherited | {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.stdout.strip() == f"[[1]] {package / '__init__.py'}", run.stderr
    assert "no folder is writable" in run.stderr
    assert sorted(tmp_path.rglob("*")) == before


def growth(work, times):
    """The resident memory that `times` calls add, after a tenth as many to warm up."""
    sizes = []
    for count in (times // 10, times):
        for _ in range(count):
            work()
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    return sizes[1] - sizes[0]


@pytest.mark.slow
def test_dropped_indexes_leave_no_memory_behind():
    rows = gaussian(16, 1024)  # 64 kB, so even the 100 that are built would show.

    def make_ten():
        for make in [built] + [filled] * 9:
            make(rows, threads=1).search(rows, 3, exact=make is filled)

    assert growth(make_ten, 100) < 5e6


@pytest.mark.slow
def test_a_million_searches_leave_no_memory_behind():
    index, batch = built(ROWS[:500]), ROWS[:9]
    assert growth(lambda: (index.search(batch, 1, beam=1), index.search(batch[0], 1, beam=1)), 100_000) < 4e6
