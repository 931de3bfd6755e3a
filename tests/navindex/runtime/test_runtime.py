import os
import subprocess
import sys
import threading
import time

import pytest
from tqdm.auto import tqdm

from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import thread_map

SLOW_WORK = """
import time
from navindex.runtime import progress
progress._DELAY_SECONDS = 0.05
with progress.progress_bar("certifying", 25) as advance:
    for _ in range(25):
        time.sleep(0.01)
        advance(1)
"""


def test_results_keep_their_order_and_work_is_shared():
    both_busy = threading.Barrier(2, timeout=30)
    assert thread_map(lambda item: (both_busy.wait(), item)[1], range(10), 2) == list(range(10))


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_error_stops_the_other_threads_before_it_is_raised(error):
    started = []

    def work(item):
        started.append(item)
        if item == 3:
            raise error
        threading.Event().wait(0.01)

    with pytest.raises(error):
        thread_map(work, range(10_000), 3)
    count = len(started)
    threading.Event().wait(0.1)
    assert len(started) == count < 10_000


def test_helpers_that_are_slow_to_wake_do_not_pile_up():
    # Helpers cannot wake while the caller keeps the GIL, which is how busy cores look to them.
    program = """
import sys, threading
from navindex.runtime.threads import thread_map
sys.setswitchinterval(10)
for _ in range(300):
    thread_map(abs, range(4), 2)
print(threading.active_count())
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "2\n"


def test_long_work_shows_a_bar_with_an_estimate_on_a_terminal_only():
    assert subprocess.run([sys.executable, "-c", SLOW_WORK], capture_output=True, check=True).stderr == b""
    if not hasattr(os, "openpty"):
        pytest.skip("needs a pseudo-terminal")
    screen, terminal = os.openpty()
    try:
        subprocess.run(
            [sys.executable, "-c", SLOW_WORK],
            stderr=terminal,
            env=os.environ | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"},
            check=True,
        )
        os.write(terminal, b".")
        shown = os.read(screen, 65536).decode()
    finally:
        os.close(screen)
        os.close(terminal)
    assert "certifying" in shown and "left" in shown


def test_ctrl_c_while_a_bar_is_drawn_leaves_no_other_thread_waiting(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with progress_bar("work", 10, show=True) as advance, monkeypatch.context() as patch:
        patch.setattr(tqdm, "display", interrupt)
        time.sleep(0.11)  # tqdm draws at most ten times a second.
        with pytest.raises(KeyboardInterrupt):
            advance(1)
        other = threading.Thread(target=lambda: (tqdm.get_lock().acquire(), tqdm.get_lock().release()), daemon=True)
        other.start()
        other.join(30)
        assert not other.is_alive()
