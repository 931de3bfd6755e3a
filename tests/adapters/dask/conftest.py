"""Fixtures that run the shards' tasks: in this thread for the quick tests, and on real workers for the slow ones."""

from types import SimpleNamespace

import pytest


class InlinePlacement:
    """Runs each task at once in this thread, as a cluster of two workers would."""

    def __init__(self, client, timeout, new_slot):
        self.slots, self._new_slot = {}, new_slot

    def wait_for_workers(self, consequence):
        return {"first": 1, "second": 1}

    def compute(self, tasks):
        return [task.compute(scheduler="synchronous") for task in tasks]

    def run(self, task, arguments):
        return {at: task(self.slots.setdefault(at, self._new_slot()), 1, *rest) for at, rest in arguments.items()}

    def placed_shards(self):
        return list(self.slots)

    def close(self):
        self.slots.clear()


@pytest.fixture
def inline(monkeypatch):
    """A sharded index with no client starts no cluster, and runs its tasks in this thread."""
    from navindex_adapters.dask import sharded

    monkeypatch.setattr(sharded, "Placement", InlinePlacement)
    monkeypatch.setattr(sharded, "start_local_cluster", lambda: SimpleNamespace(close=lambda: None))


@pytest.fixture(params=["inline", pytest.param("cluster", marks=pytest.mark.slow)])
def client(request):
    """The `client` argument. A test runs once with no cluster, and once on real workers."""
    found = request.getfixturevalue(request.param)
    return found and found.client


@pytest.fixture
def da():
    import dask.array

    return dask.array


@pytest.fixture(scope="session")
def _credentials(tmp_path_factory):
    """Temporary TLS credentials as Dask's configuration, which is how a user's own cluster has them."""
    import distributed

    security = distributed.Security.temporary()
    folder = tmp_path_factory.mktemp("credentials")
    (folder / "cert").write_text(security.tls_ca_file)
    (folder / "key").touch(0o600)
    (folder / "key").write_text(security.tls_client_key)
    pair = {"cert": str(folder / "cert"), "key": str(folder / "key")}
    tls = {f"{role}.{part}": file for role in ("client", "scheduler", "worker") for part, file in pair.items()}
    return {f"distributed.comm.tls.{name}": file for name, file in (tls | {"ca-file": pair["cert"]}).items()}


@pytest.fixture
def _configured(_credentials):
    import dask

    with dask.config.set(_credentials):
        yield


@pytest.fixture(scope="session")
def _shared_cluster(_credentials, tmp_path_factory):
    from adapters.dask.killable_cluster import Cluster

    cluster = Cluster(_credentials, tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(_shared_cluster, _configured):
    """Two workers that tests share. A test may kill them: the next one gets replacements."""
    while len(_shared_cluster.workers) > 2:
        _shared_cluster.kill()
    _shared_cluster.add_workers(2 - len(_shared_cluster.workers))
    return _shared_cluster


@pytest.fixture
def empty_cluster(_credentials, _configured, tmp_path_factory):
    """A cluster of the test's own, with no worker yet."""
    from adapters.dask.killable_cluster import Cluster

    cluster = Cluster(_credentials, tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.close()
