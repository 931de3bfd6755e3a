import os

import psutil
import pytest

from navindex_adapters.dask.cluster import start_local_cluster


def listening(pids):
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}


def test_a_local_cluster_listens_on_loopback_only_has_no_dashboard_and_ends_with_its_client():
    before = listening([os.getpid()])
    with start_local_cluster(1, 1) as client:
        (worker,) = client.run(os.getpid).values()
        assert {address.ip for address in listening([os.getpid(), worker]) - before} == {"127.0.0.1"}
        assert not client.cluster.scheduler.http_application.applications
    assert not psutil.pid_exists(worker) and listening([os.getpid()]) <= before
    # Closing a cluster takes a lock that Dask may be holding when the collector finds the client.
    client.cluster.close = lambda: pytest.fail("the cluster was closed twice")
    client.close()
