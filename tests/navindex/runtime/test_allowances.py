"""What the machine and the environment allow."""

import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy  # noqa: F401  # threadpoolctl finds navindex by NumPy's libraries.
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from navindex.runtime import cgroups
from navindex.runtime.threads import default_threads, numpy_threads, threads_in_variable

needs_two_cores = pytest.mark.skipif(default_threads() == 1, reason="needs two cores")

NESTED_2 = {
    "proc/self/cgroup": "0::/pod/box\n",
    "sys/fs/cgroup/pod/memory.max": "1000\n",
    "sys/fs/cgroup/pod/cpu.max": "max 100000\n",
    "sys/fs/cgroup/pod/box/memory.max": "max\n",
    "sys/fs/cgroup/pod/box/cpu.max": "150000 100000\n",
    "sys/fs/cgroup/other/memory.max": "1\n",
}
CONTAINER_1 = {
    "proc/self/cgroup": "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n1:name=systemd:/a:b\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "2000\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
}
NO_QUOTA_1 = CONTAINER_1 | {"sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}


def python(program, **variables):
    return subprocess.run([sys.executable, "-c", program], env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("files", "memory", "cores"),
    [(NESTED_2, 1000, 1.5), (CONTAINER_1, 2000, 0.5), (NO_QUOTA_1, 2000, math.inf), ({}, math.inf, math.inf)],
)
def test_the_tightest_control_group_above_the_process_counts(files, memory, cores, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (cgroups.memory_bytes(tmp_path), cgroups.cpu_quota(tmp_path)) == (memory, cores)


@pytest.mark.parametrize(
    ("setting", "expected"), [("1", 1), (" 3,8", 3), ("9999", 1024), ("0", None), ("many", None), ("", None)]
)
def test_a_variable_is_parsed_as_openmp_parses_it(setting, expected, monkeypatch):
    monkeypatch.setenv("THREADS_ON_TRIAL", setting)
    assert threads_in_variable.__wrapped__("THREADS_ON_TRIAL") == expected


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_the_environment_can_only_lower_the_threads(name):
    program = "from navindex.runtime.threads import default_threads; print(default_threads())"
    assert [int(python(program, **{name: setting}).stdout) for setting in ("1", "9999")] == [1, default_threads()]


@needs_two_cores
@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_the_environment_is_read_once(name, monkeypatch):
    before = default_threads(), threads_in_variable(name)
    monkeypatch.setenv(name, "1")
    assert (default_threads(), threads_in_variable(name)) == before


@pytest.mark.slow
@needs_two_cores
def test_a_local_dask_cluster_leaves_the_threads_as_they_were():
    pytest.importorskip("distributed")
    program = """
import os, navindex
from distributed import LocalCluster
LocalCluster(n_workers=1, host="127.0.0.1", scheduler_port=0, dashboard_address=None).close()
from navindex.runtime.threads import default_threads
from navindex_adapters import faiss
print(os.environ["OMP_NUM_THREADS"], default_threads(), faiss.omp_get_max_threads())
"""
    assert python(program).stdout.split() == ["1", str(default_threads()), str(default_threads())]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="Python cannot set the affinity here")
def test_affinity_counts_even_when_it_is_set_late():
    program = """
import os
from navindex.runtime.threads import default_threads
default_threads()
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
print(default_threads())
"""
    assert python(program).stdout == "1\n"


@needs_two_cores
@pytest.mark.parametrize("user_api", [None, "openmp", "blas"])
def test_threadpoolctl_lowers_the_threads_for_as_long_as_its_block_lasts(user_api):
    usual = default_threads()
    with threadpool_limits(1, user_api):
        with threadpool_limits(usual + 1, user_api):
            assert default_threads() == usual
        assert default_threads() == 1
        with ThreadPoolExecutor(1) as other:
            assert other.submit(default_threads).result() == 1
    assert default_threads() == usual


@needs_two_cores
@pytest.mark.parametrize("user_api", ["openmp", "blas"])
def test_overlapping_limits_in_two_threads_are_both_lifted(user_api):
    usual = default_threads()
    ours = ThreadpoolController().select(internal_api="navindex")  # OpenBLAS itself does not survive this.
    with ThreadPoolExecutor(1) as other:
        with ours.limit(limits=1, user_api=user_api):
            second = other.submit(ours.limit, limits=1, user_api=user_api).result()
        assert default_threads() == 1
        other.submit(second.restore_original_limits).result()
        assert default_threads() == usual


def numpys_threads():
    (count,) = [pool["num_threads"] for pool in threadpool_info() if "numpy.libs" in pool["filepath"]] or [None]
    return count or pytest.skip("NumPy does not bring its own BLAS here")


@needs_two_cores
def test_numpy_threads_lowers_numpys_threads_for_a_block_and_nothing_else():
    usual = numpys_threads(), default_threads()
    with numpy_threads(usual[0] + 1):
        assert (numpys_threads(), default_threads()) == usual
        with pytest.raises(ZeroDivisionError), numpy_threads(1):
            with numpy_threads(2):
                assert (numpys_threads(), default_threads()) == (1, usual[1])
            assert numpys_threads() == 1
            raise ZeroDivisionError
        assert numpys_threads() == usual[0]


@needs_two_cores
def test_numpy_threads_holds_and_is_lifted_when_threads_use_it_together():
    def inside(_):
        with numpy_threads(1):
            return numpys_threads()

    usual = numpys_threads()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(inside, range(12))) == {1}
    assert numpys_threads() == usual


@pytest.mark.parametrize("before", [pytest.param("", marks=pytest.mark.slow), "index = navindex.NavigableIndex(16)"])
def test_an_index_starts_no_thread_within_threadpoolctls_limit(before):
    program = f"""
import threading, numpy as np, navindex
from threadpoolctl import threadpool_limits
rows = np.random.default_rng(0).standard_normal((3000, 16))
index = None
{before}
with threadpool_limits(1):
    index = navindex.NavigableIndex(16) if index is None else index
    index.add(rows)
    index.search(rows, 5, beam=20)
    index.search(rows, 5, exact=True)
    print(threading.active_count())
index.search(rows, 5, beam=20)
print(threading.active_count() > 1)
"""
    assert python(program).stdout.split() == ["1", str(default_threads() > 1)]


@pytest.mark.slow
def test_joblibs_workers_keep_to_their_share():
    program = """
import joblib
from navindex.runtime.threads import default_threads
print(*joblib.Parallel(2)(joblib.delayed(default_threads)() for _ in range(2)), max(joblib.cpu_count() // 2, 1))
"""
    pytest.importorskip("joblib")
    *found, share = python(program).stdout.split()
    assert found == [share, share]


@pytest.mark.slow
def test_with_one_thread_asked_for_none_is_started():
    program = """
import threading, numpy as np, navindex
rows = np.random.default_rng(0).standard_normal((3000, 16))
index = navindex.NavigableIndex(16)
index.add(rows)
index.search(rows, 5)
print(index.verify().ok, threading.active_count())
"""
    assert python(program, OMP_NUM_THREADS="1").stdout == "True 1\n"


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_limit_on_the_address_space_counts():
    program = """
import resource
from navindex.runtime.memory import memory_limit
resource.setrlimit(resource.RLIMIT_AS, (limit := int(memory_limit()) - 4096, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(memory_limit() == limit)
"""
    assert python(program).stdout == "True\n"
