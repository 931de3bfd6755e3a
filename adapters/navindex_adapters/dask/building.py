"""Builds one index, with its proof computed by a cluster."""

import os
from contextlib import ExitStack, closing

import distributed
from distributed.comm import get_address_host_port

from navindex.index.internals import build_with
from navindex.index.navigable import NavigableIndex
from navindex_adapters.dask.cluster import start_local_cluster
from navindex_adapters.dask.executor import DaskExecutor


def build(
    index: NavigableIndex,
    client: distributed.Client | str | None = None,
    *,
    certify: bool | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> None:
    """Build `index` in place, with the proof computed by Dask workers. The graph is the one that `index.build` gives.

    Parameters
    ----------
    index : NavigableIndex
        Its method must be "hybrid". After an error or Ctrl-C it is as it was.
    client : distributed.Client or str, optional
        A client, which stays open, or the address of a scheduler. By default a private cluster runs on this machine
        while the build needs it. A script then needs the usual ``if __name__ == "__main__":`` guard.
    certify, checkpoint
        As for `NavigableIndex.build`. Only this process reads and writes the checkpoint.

    Examples
    --------
    >>> from navindex_adapters.dask import build
    >>> from distributed import Client
    >>> index = navindex.NavigableIndex(4)
    >>> index.add(np.eye(4))
    >>> with Client(processes=False, dashboard_address=None) as client:
    ...     build(index, client, checkpoint="progress")
    >>> index.guarantee
    'navigable'
    """
    if not isinstance(index, NavigableIndex):
        raise TypeError(f"index must be a NavigableIndex, got {type(index).__name__}")
    if not isinstance(client, distributed.Client | str | None):
        raise TypeError(f"client must be a distributed.Client or a scheduler's address, got {type(client).__name__}")
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(closing(_connect(client)))
        if client is not None and client.asynchronous:
            raise ValueError("build blocks until it is done, so it needs a client with asynchronous=False")
        if client is not None and client.status != "running":
            raise ValueError(f"the client is {client.status}; build needs one that is connected")
        executor = DaskExecutor(lambda: client or stack.enter_context(closing(start_local_cluster())))
        with closing(executor):
            build_with(index, executor, certify, checkpoint)


def _connect(address: str) -> distributed.Client:
    try:  # Dask leaves a client with a bad address half open, which delays the interpreter's exit.
        host, port = get_address_host_port(address)
        if not host or not 0 < port < 2**16:
            raise ValueError("it needs a host, and a port from 1 to 65535")
    except ValueError as error:
        raise ValueError(f"{address!r} is not a scheduler's address like tcp://HOST:8786: {error}") from error
    try:
        return distributed.Client(address, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from error
