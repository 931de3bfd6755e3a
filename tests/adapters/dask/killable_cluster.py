"""A real scheduler and real worker processes, on loopback and behind TLS, for tests that kill workers."""

import asyncio
import logging
import multiprocessing
import os
import time

import dask
import distributed

from navindex_adapters.dask.cluster import PrivateScheduler, PrivateWorker

# Forking from a server that has imported Dask makes a replacement worker cheap.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["distributed", "dask.array", "pyarrow.parquet", "navindex_adapters.dask"])


def _work(address, credentials, **options):
    async def serve():
        async with PrivateWorker(address, memory_limit=0, death_timeout=60, **options) as worker:
            await worker.finished()

    dask.config.set(credentials)
    logging.disable(logging.ERROR)
    asyncio.run(serve())


class Cluster:
    """`client` is connected to the scheduler at `address`. Workers have no nanny, so the dead stay dead."""

    def __init__(self, credentials, folder):
        self._credentials, self._processes = credentials, {}
        self._options = {"host": "127.0.0.1", "protocol": "tls://", "local_directory": str(folder)}
        with dask.config.set(credentials):
            scheduler = {"cls": PrivateScheduler, "options": self._options | {"port": 0, "dashboard": False}}
            self._scheduler = distributed.SpecCluster(scheduler=scheduler, silence_logs=logging.WARNING)
            self.address = self._scheduler.scheduler_address
            self.client = distributed.Client(self.address, set_as_default=False)

    @property
    def workers(self):
        """The addresses of the live workers."""
        return sorted(self.client.nthreads())

    def add_workers(self, count, threads=1):
        wanted = len(self.workers) + count
        options = self._options | {"nthreads": threads}
        for _ in range(count):
            process = _FORKS.Process(target=_work, args=(self.address, self._credentials), kwargs=options)
            process.start()
            self._processes[process.pid] = process
        if wanted:
            self.client.wait_for_workers(wanted, timeout=90)
        self._pids = self.client.run(os.getpid)

    def kill(self, worker=None):
        """SIGKILL the worker at this address, or the first, and wait until the scheduler has noticed."""
        worker = worker or self.workers[0]
        process = self._processes.pop(self._pids[worker])
        process.kill()
        process.join()
        deadline = time.monotonic() + 30
        while worker in self.workers:
            assert time.monotonic() < deadline, "the scheduler still lists the dead worker"
            time.sleep(0.01)

    def close(self):
        self.client.close()
        for process in self._processes.values():
            process.kill()
            process.join()
        self._scheduler.close()
