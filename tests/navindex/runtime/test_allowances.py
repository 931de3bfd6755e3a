"""What the machine and the environment allow."""

import math
import os
import subprocess
import sys

import pytest

from navindex.runtime import cgroups
from navindex.runtime.threads import default_threads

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


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_the_environment_can_only_lower_the_threads(name, monkeypatch):
    monkeypatch.delenv(name, raising=False)
    usual = default_threads()
    for setting, expected in [("1", 1), (" 1,8", 1), ("9999", usual), ("0", usual), ("many", usual), ("", usual)]:
        monkeypatch.setenv(name, setting)
        assert default_threads() == expected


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


@pytest.mark.parametrize("user_api", [None, "openmp", "blas"])
def test_threadpoolctl_lowers_the_threads_for_as_long_as_its_block_lasts(user_api, monkeypatch):
    limits = pytest.importorskip("threadpoolctl").threadpool_limits
    if (usual := default_threads()) == 1:
        pytest.skip("needs two cores")
    with limits(1, user_api):
        with limits(usual + 1, user_api):
            assert default_threads() == usual
        assert default_threads() == 1
    assert default_threads() == usual
    with monkeypatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        with limits(1, user_api):
            pass
    assert default_threads() == usual


@pytest.mark.parametrize("before", ["", "index = navindex.NavigableIndex(16)"])
def test_an_index_starts_no_thread_within_threadpoolctls_limit(before):
    pytest.importorskip("threadpoolctl")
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


def test_threadpoolctl_is_optional():
    program = """
import sys
sys.modules["threadpoolctl"] = None
from navindex.runtime.threads import default_threads
print(default_threads())
"""
    assert python(program).stdout == f"{default_threads()}\n"


def test_joblibs_workers_keep_to_their_share():
    program = """
import joblib
from navindex.runtime.threads import default_threads
print(*joblib.Parallel(2)(joblib.delayed(default_threads)() for _ in range(2)), max(joblib.cpu_count() // 2, 1))
"""
    pytest.importorskip("joblib")
    *found, share = python(program).stdout.split()
    assert found == [share, share]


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
