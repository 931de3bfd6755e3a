"""One index, certified by a cluster."""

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
    """`index.build(certify, checkpoint=checkpoint)`, with the proof spread over workers. The graph is the same.

    `client` is a Dask client, which stays open, or a scheduler's address. With neither, a cluster runs on loopback for
    as long as the build needs it. Only this process reads and writes the checkpoint.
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
    try:  # A client that meets a bad address is left half open, and holds up the interpreter's exit.
        host, port = get_address_host_port(address)
        if not host or not 0 < port < 2**16:
            raise ValueError("it needs a host, and a port from 1 to 65535")
    except ValueError as error:
        raise ValueError(f"{address!r} is not a scheduler's address like tcp://HOST:8786: {error}") from error
    try:
        return distributed.Client(address, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from error
