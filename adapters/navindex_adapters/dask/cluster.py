"""A cluster on this machine, for callers who bring none."""

from typing import Any

import distributed

_LOOPBACK = "127.0.0.1"


class _OwningClient(distributed.Client):
    """A client whose cluster ends with it."""

    def close(self, *arguments: Any, **options: Any) -> None:
        # Only once: the collector closes a client again, maybe while Dask holds the lock that a cluster's close takes.
        cluster = None if self.status == "closed" else self.cluster
        try:
            super().close(*arguments, **options)
        finally:
            if cluster is not None:
                cluster.close()


def start_local_cluster(workers: int | None = None, threads: int | None = None) -> distributed.Client:
    """A client of a new cluster that listens on loopback only and has no dashboard. Closing the client ends it.

    `workers` processes have `threads` threads each; by default Dask shares out the cores.
    """
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=True,
        host=_LOOPBACK,
        # Dask serves its health routes even with no dashboard, and by default on every interface.
        dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        # An equal share of the memory would pause a worker for good when it holds more, and it cannot spill an index.
        memory_limit=0,
    )
    try:
        return _OwningClient(cluster, set_as_default=False)
    except BaseException:
        cluster.close()
        raise
