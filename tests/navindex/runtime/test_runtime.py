import os
import pty
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import navindex
from navindex.kernels.compiler.jit import direct
from navindex.kernels.compiler.pinned import pin
from navindex.runtime.threads import thread_map

SLOW_WORK = """
import time
from navindex.runtime.progress import progress_bar
with progress_bar("certifying", 25) as advance:
    for _ in range(25):
        time.sleep(0.1)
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


def test_long_work_shows_a_bar_with_an_estimate_on_a_terminal_only():
    assert subprocess.run([sys.executable, "-c", SLOW_WORK], capture_output=True, check=True).stderr == b""
    screen, terminal = pty.openpty()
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


def test_a_cached_kernel_is_compiled_again_when_a_file_that_it_calls_changes(tmp_path):
    package = tmp_path / "navindex"
    for part in ("kernels", "runtime"):
        shutil.copytree(Path(navindex.__file__).parent / part, package / part)
    (package / "__init__.py").touch()
    decorators = "from navindex.kernels.compiler.jit import inline, kernel\n"
    (package / "caller.py").write_text(
        f"{decorators}from navindex.callee import (\n    value,\n)\n@kernel\ndef call():\n    return value()\n"
    )

    def answer(value):
        (package / "callee.py").write_text(f"{decorators}@inline\ndef value():\n    return {value}\n")
        program = "from navindex.caller import call; print(call())"
        done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
        return int(done.stdout), "compiling" in done.stderr

    assert [answer(1), answer(1), answer(22)] == [(1, True), (1, False), (22, True)]
    with open(
        package / "kernels" / "compiler" / "references.py", "a"
    ) as naming:  # So no release loads another's symbols.
        naming.write("# Changed.\n")
    assert answer(22) == (22, True)


class Inner(NamedTuple):
    flag: bool
    table: np.ndarray


class Outer(NamedTuple):
    inner: Inner
    weight: float
    out: np.ndarray


def test_a_kernel_reads_and_writes_through_a_pinned_tuple():
    @direct
    @numba.njit
    def weigh(outer, row):
        outer.out[0] = outer.inner.table[row, -1] * (outer.weight if outer.inner.flag else 1.0)

    out = np.zeros(1)
    first = pin(Outer(Inner(True, np.arange(6).reshape(2, 3)), 0.5, out))
    second = pin(Outer(Inner(False, np.arange(8).reshape(4, 2)), 0.5, out))
    assert [(weigh(pinned, 1), out[0])[1] for pinned in (first, second, first)] == [2.5, 3.0, 2.5]
