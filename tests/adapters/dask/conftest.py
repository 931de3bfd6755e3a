"""A real scheduler and real worker processes on loopback."""

import os
import subprocess
import sys
import time
from pathlib import Path

import distributed
import pytest

ROOT = Path(__file__).parents[3]


class Cluster:
    """`client` is connected to the scheduler at `address`. Workers have one thread and no nanny: the dead stay dead."""

    def __init__(self, workers, folder):
        self._scheduler = distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}
        )
        self.address = self._scheduler.scheduler_address
        self.client = distributed.Client(self.address, set_as_default=False)
        self._folder, self._processes = folder, {}
        try:
            self.add_workers(workers)
        except BaseException:
            self.close()
            raise

    @property
    def workers(self):
        """The addresses of the live workers."""
        return sorted(self.client.nthreads())

    def add_workers(self, count, threads=1):
        wanted = len(self.workers) + count
        paths = os.pathsep.join(str(ROOT / name) for name in ("", "adapters", "eval", "tests"))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", self.address, f"--nthreads={threads}"]
        command += ["--no-nanny", "--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        command += ["--memory-limit=0", "--death-timeout=60", f"--local-directory={self._folder}"]
        with open(self._folder / "workers.log", "ab") as log:
            for _ in range(count):
                process = subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, stdout=log, stderr=log)
                self._processes[process.pid] = process
        if wanted:
            self.client.wait_for_workers(wanted, timeout=90)
        self._pids = self.client.run(os.getpid)

    def kill(self, worker=None):
        """SIGKILL the worker at this address, or the first, and wait until the scheduler has noticed."""
        worker = worker or self.workers[0]
        process = self._processes.pop(self._pids[worker])
        process.kill()
        process.wait()
        deadline = time.monotonic() + 30
        while worker in self.workers:
            assert time.monotonic() < deadline, "the scheduler still lists the dead worker"
            time.sleep(0.01)

    def close(self):
        self.client.close()
        for process in self._processes.values():
            process.kill()
            process.wait()
        self._scheduler.close()


@pytest.fixture(scope="session")
def _shared_cluster(tmp_path_factory):
    cluster = Cluster(2, tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(_shared_cluster):
    """Two workers that tests share. A test may kill them: the next one gets replacements."""
    while len(_shared_cluster.workers) > 2:
        _shared_cluster.kill()
    _shared_cluster.add_workers(2 - len(_shared_cluster.workers))
    return _shared_cluster


@pytest.fixture
def start_cluster(tmp_path_factory):
    """`start_cluster(workers)` gives a cluster of the test's own."""
    started = []

    def start(workers):
        started.append(Cluster(workers, tmp_path_factory.mktemp("cluster")))
        return started[-1]

    yield start
    for cluster in started:
        cluster.close()
