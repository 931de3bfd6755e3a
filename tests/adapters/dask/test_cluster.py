import os
import socket
import ssl
import sys
from contextlib import suppress
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def listening(pids):
    import psutil

    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}


def reply_without_a_certificate(address):
    """What one of this test's own servers says to a TLS client that has no certificate. Dask greets any it accepts."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with socket.create_connection(address, 30) as plain, suppress(ssl.SSLError, ConnectionError):
        return context.wrap_socket(plain).recv(1)
    return b""


def test_a_local_cluster_lets_in_nobody_else_and_leaves_nothing_behind(monkeypatch):
    import psutil

    from navindex_adapters.dask.cluster import start_local_cluster

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before, paths = listening([os.getpid()]), set(sys.path)
    with start_local_cluster(1, 1) as client:
        (worker,) = client.run(os.getpid).values()
        ports = listening([os.getpid(), worker]) - before
        nannies = [nanny.address for nanny in client.cluster.workers.values()]
        assert {f"tls://127.0.0.1:{port.port}" for port in ports if port.ip == "127.0.0.1"} == {
            client.scheduler.address,
            *client.nthreads(),
            *nannies,
        }
        assert [reply_without_a_certificate(tuple(port)) for port in ports] == [b""] * 3
        added = [Path(path) for path in set(sys.path) - paths]
        assert added and all(any(not up.stat().st_mode & 0o077 for up in path.parents) for path in added)
        assert "OMP_NUM_THREADS" not in os.environ
    assert not psutil.pid_exists(worker) and listening([os.getpid()]) <= before
    assert not any(path.exists() for path in added)
    # Closing a cluster takes a lock that Dask may be holding when the collector finds the client.
    client.cluster.close = lambda: pytest.fail("the cluster was closed twice")
    client.close()
