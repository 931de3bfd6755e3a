"""Processes that have no kernels yet, or may not run any."""

import os
import subprocess
import sys

import numpy as np
import pytest

from indexes import built
from oracle import gaussian, top_k

WITHOUT_EXECUTABLE_MEMORY = """
import ctypes, sys
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE, PR_MDWE_REFUSE_EXEC_GAIN
    sys.exit(77)
import numpy as np, navindex
from navindex.kernels.compiler import jit
from navindex_adapters import faiss

jit._StandIns.seconds = 1e9  # As after a long life.
rows, queries = np.load("rows.npy"), np.load("queries.npy")
index, flat = navindex.NavigableIndex(8), faiss.IndexFlatL2(8)
index.add(rows)
flat.add(rows)
index.add(queries, np.arange(10) + 5000)
index.remove(np.arange(10) + 5000)
for refused in (index.build, lambda: index.search(queries, 5, beam=10), index.verify):
    try:
        refused()
    except RuntimeError as error:
        print(error)
found = [each.search(queries, 5, exact=True)[1] for each in (index, navindex.load("saved"))]
np.save("found.npy", [*found, flat.search(queries, 5)[1]])
assert "numba" not in sys.modules and not jit.supply._State.background_workers
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs prctl")
def test_where_executable_memory_is_forbidden_exact_search_works_and_the_rest_names_the_cause(tmp_path):
    rows, queries = gaussian(3000, 8), gaussian(10, 8, 1)
    np.save(tmp_path / "rows.npy", rows)
    np.save(tmp_path / "queries.npy", queries)
    built(rows).save(tmp_path / "saved")
    command = [sys.executable, "-c", WITHOUT_EXECUTABLE_MEMORY]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this kernel of Linux lacks PR_SET_MDWE")
    assert done.returncode == 0, done.stderr
    assert ["MemoryDenyWriteExecute" in line for line in done.stdout.splitlines()] == [True] * 3
    assert (np.load(tmp_path / "found.npy") == top_k(rows, queries, 5)[1]).all()


SHORT_SCRIPT = """
import numpy as np
from navindex.kernels.compiler import jit, supply
from navindex_adapters import faiss
rows = np.random.default_rng(0).standard_normal((20_000, 32), np.float32)
index = faiss.IndexFlatL2(32)
index.add(rows)
for _ in range(100):
    assert index.search(rows[:50], 1)[1].ravel().tolist() == list(range(50))
    if jit._StandIns.seconds > 0.3:
        break
workers = supply._State.background_workers or ()
print(jit._StandIns.seconds == 0, supply.seconds_compiling(), *(worker.pid for worker in workers))
"""


@pytest.mark.slow
def test_a_short_script_leaves_kernels_for_its_later_runs(tmp_path):
    psutil = pytest.importorskip("psutil")

    def run():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-W", "error::ResourceWarning", "-c", SHORT_SCRIPT]
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()

    only_kernels, waited, pid = run()
    assert (only_kernels, waited) == ("False", "0.0")
    worker = psutil.Process(int(pid))
    try:
        while not list(tmp_path.glob("navindex/background-0.lock")):
            assert is_running(worker, 0.05)
        assert run() == ["False", "0.0"], "a second run starts no worker beside the first's"
        while is_running(worker, 0.2):
            pass
    finally:
        if is_running(worker, 0):
            worker.kill()
    assert run() == ["True", "0.0"]


def is_running(process, after_seconds):
    """An orphan stays a zombie in a container whose first process reaps none."""
    import psutil

    try:
        return bool(psutil.wait_procs([process], after_seconds)[1]) and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
