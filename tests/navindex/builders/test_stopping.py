"""A build that is told to stop, as at an exit, does so after a small share of its work. Work is counted in calls."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.optimize

from navindex.methods import METHODS, build_rows
from navindex.paper.set_cover import integer_program
from navindex.runtime.threads import check_between_items
from oracle import gaussian


class StoppedError(Exception):
    pass


@pytest.fixture(autouse=True)
def no_check_afterwards():
    yield
    check_between_items(None)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_asks_often_whether_it_should_stop(method):
    rows = gaussian({"hybrid": 3000, "optimal": 30}.get(method, 120), 6)
    calls = [0]

    def count(frame, event, argument):
        calls[-1] += 1

    def build():
        build_rows(rows, method=method, alpha=1.0, seed=0, threads=1)

    build()  # Imports and loading kernels are not the method's work.
    check_between_items(lambda: calls.append(0))
    sys.setprofile(count)
    try:
        build()
    finally:
        sys.setprofile(None)
    assert max(calls) < sum(calls) / 3


def test_a_long_integer_program_is_not_waited_for(monkeypatch):
    released, limits = threading.Event(), []

    def never_finishes(*arguments, options, **others):
        limits.append(options["time_limit"])
        if options["time_limit"] > 10:
            released.wait(10)
            released.set()
        return scipy.optimize.OptimizeResult(status=1)

    def stop_after_the_first_try():
        if limits:
            raise StoppedError

    monkeypatch.setattr(scipy.optimize, "milp", never_finishes)
    check_between_items(stop_after_the_first_try)
    with pytest.raises(StoppedError):
        build_rows(gaussian(10, 2), method="optimal", alpha=1.0, seed=0)
    assert not released.is_set()
    released.set()


def test_a_program_that_outlasts_the_first_try_has_the_same_answer(monkeypatch):
    covers = np.random.default_rng(0).random((40, 30)) < 0.3
    expected = integer_program.smallest_cover(covers, np.inf)
    threads, real = [], scipy.optimize.milp
    monkeypatch.setattr(integer_program, "_BLOCKING_SECONDS", 1e-9)
    monkeypatch.setattr(scipy.optimize, "milp", lambda *a, **k: threads.append(threading.get_ident()) or real(*a, **k))
    assert np.array_equal(integer_program.smallest_cover(covers, np.inf), expected)
    assert threads[-1] != threading.get_ident()


EXIT_DURING_A_HARD_PROGRAM = """
import sys, threading, numpy as np
from navindex.paper.set_cover import integer_program
from navindex.runtime.threads import check_between_items
integer_program._FIRST_ELEMENTS = 1000
checks = []
def exit_while_highs_runs():
    checks.append(threading.active_count())
    if len(checks) > 10 and checks[-1] > 1:
        sys.exit(7)
check_between_items(exit_while_highs_runs)
integer_program.smallest_cover(np.random.default_rng(0).random((600, 600)) < 0.04, np.inf)
"""


@pytest.mark.slow
def test_the_process_ends_cleanly_while_highs_is_still_at_work():
    ended = subprocess.run([sys.executable, "-c", EXIT_DURING_A_HARD_PROGRAM], capture_output=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (7, b"")
