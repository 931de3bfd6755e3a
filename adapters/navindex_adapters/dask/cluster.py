"""A Dask cluster on this machine that no other user of the machine can reach.

Whoever can connect to a Dask scheduler or worker can run code as its owner, and loopback is open to every local user.
"""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import distributed
from distributed.deploy.utils import nprocesses_nthreads

from navindex.errors import import_extra

_LOOPBACK = "127.0.0.1"


class _WithoutHttp:
    """Dask serves logs and call stacks over plain HTTP even with no dashboard, and has no option to turn that off."""

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        pass


class PrivateScheduler(_WithoutHttp, distributed.Scheduler):
    """A scheduler that listens only on its own port."""


class PrivateWorker(_WithoutHttp, distributed.Worker):
    """A worker that listens only on its own port."""


class _OwningClient(distributed.Client):
    """A client that also closes `resources`, which hold its cluster."""

    def __init__(self, cluster: distributed.SpecCluster, resources: ExitStack) -> None:
        self._resources = resources
        super().__init__(cluster, set_as_default=False)

    def close(self, *arguments: Any, **options: Any) -> None:
        # The garbage collector closes a client again, maybe while Dask holds the lock that closing a cluster takes.
        # The stack is empty by then.
        with self._resources:
            super().close(*arguments, **options)


def start_local_cluster(workers: int | None = None, threads: int | None = None) -> distributed.Client:
    """Start `workers` processes of `threads` threads each, and return a client. Closing it ends the cluster.

    The defaults are Dask's, which divide the cores. Every port is on loopback and demands a TLS certificate that only
    this process and its workers have.
    """
    import_extra("cryptography", "dask")
    default_workers, default_threads = nprocesses_nthreads()
    security = distributed.Security.temporary()
    with ExitStack() as stack, _restoring_environment():
        # Dask puts its scratch folder on sys.path, and by default all users share that folder.
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(
                prefix="navindex-dask-", dir=dask.config.get("temporary-directory"), ignore_cleanup_errors=True
            )
        )
        common = {"host": _LOOPBACK, "protocol": "tls://", "security": security, "local_directory": scratch}
        scheduler = {"cls": PrivateScheduler, "options": common | {"port": 0, "dashboard": False}}
        worker_options = {
            "worker_class": PrivateWorker,
            "nthreads": threads or default_threads,
            "silence_logs": logging.WARNING,
            # Dask cannot spill an index to disk, so a worker that passed a memory limit would stay paused.
            "memory_limit": 0,
        }
        worker = {"cls": distributed.Nanny, "options": common | worker_options}
        cluster = distributed.SpecCluster(
            dict.fromkeys(range(workers or default_workers), worker),
            scheduler,
            security=security,
            silence_logs=logging.WARNING,
        )
        stack.callback(cluster.close)
        client = _OwningClient(cluster, resources := ExitStack())
        resources.push(stack.pop_all())
        return client


@contextmanager
def _restoring_environment() -> Iterator[None]:
    """Dask sets OMP_NUM_THREADS=1 and the like in this process for its workers. Later children would inherit them."""
    unset = [name for name in dask.config.get("distributed.nanny.pre-spawn-environ") if name not in os.environ]
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)
