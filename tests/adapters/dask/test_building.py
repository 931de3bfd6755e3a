import multiprocessing
import os
import re
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import closing

import dask
import distributed
import numpy as np
import pytest

from indexes import built, filled, reloaded, saved, violations
from navindex.builders.certify.job import Job
from navindex.cli import main
from navindex_adapters.dask import build, executor
from navindex_adapters.dask.broadcast import Broadcast
from navindex_adapters.dask.executor import DaskExecutor
from oracle import gaussian

pytestmark = pytest.mark.slow
ROWS = gaussian(4000, 12)


@pytest.fixture(scope="module")
def expected():
    """The local build's file. Making it first also compiles the kernels for the workers."""
    return saved(built(ROWS))


@pytest.fixture
def after_results(monkeypatch):
    """`after_results({count: action})` calls each action in mid-build, when that many results have come."""
    run, results = DaskExecutor.run, []

    def install(actions):
        def hooked(self, task, job, shared, items, deliver):
            def count(position, result):
                deliver(position, result)
                results.append(position)
                actions.pop(len(results), lambda: None)()

            run(self, task, job, shared, items, count)

        results.clear()
        monkeypatch.setattr(DaskExecutor, "run", hooked)
        return results

    return install


@pytest.fixture
def sent(monkeypatch):
    """How often each (broadcast, worker) was sent, with "job" for the broadcast that holds the vectors."""
    counts, send = Counter(), Broadcast.send

    def counted(self, worker):
        send(self, worker)
        counts["job" if isinstance(self.value, Job) else self.name, worker] += 1

    monkeypatch.setattr(Broadcast, "send", counted)
    return counts


def assert_workers_are_freed(client):
    """Slots are not a build's. They belong to sharded indexes that other tests left open on this cluster."""
    deadline = time.monotonic() + 20
    while held := [
        key for keys in client.has_what().values() for key in keys if re.search("navindex-(?!Slot)", str(key))
    ]:
        assert time.monotonic() < deadline, held
        time.sleep(0.02)


def test_workers_build_the_local_index_and_each_unpacks_the_vectors_once(cluster, expected, after_results, sent):
    def count_arrivals():
        unpack, Job.arrivals = Job.__setstate__, 0

        def counted(self, state):
            Job.arrivals += 1
            unpack(self, state)

        Job.__setstate__ = counted

    cluster.client.run(count_arrivals)
    # Dask's memory manager drops the spare copies of what it thinks is one value.
    results = after_results(dict.fromkeys(range(1, 200, 3), cluster.client.amm.run_once))
    build(index := filled(ROWS), cluster.client)
    assert saved(index) == expected and len(results) > 20
    assert cluster.client.run(lambda: Job.arrivals) == dict.fromkeys(cluster.workers, 1)
    assert set(sent.values()) == {1}
    assert_workers_are_freed(cluster.client)


@pytest.mark.parametrize(("metric", "alpha"), [("cosine", 1.0), ("ip", 1.0), ("l2", 1.5)])
def test_a_late_proof_and_an_update_match_the_local_ones(cluster, metric, alpha):
    rows = gaussian(600, 21)
    local = built(rows[:550], metric, alpha=alpha, certify=False)
    spread = reloaded(local)
    for change in (lambda index: None, lambda index: (index.add(rows[550:] / 2), index.remove([7]))):
        change(local), change(spread)
        local.build(True)
        build(spread, cluster.client, certify=True)
        assert spread.certified and saved(spread) == saved(local)


def test_a_worker_killed_in_mid_build_changes_nothing(cluster, expected, after_results):
    after_results({10: cluster.kill})
    build(index := filled(ROWS), cluster.client)
    assert len(cluster.workers) == 1 and saved(index) == expected and violations(index, ROWS) == 0


def test_a_replacement_gets_the_vectors_when_every_worker_has_died(cluster, expected, after_results, sent):
    after_results({10: lambda: (cluster.kill(), cluster.kill(), cluster.add_workers(1, threads=2))})
    build(index := filled(ROWS), cluster.client)
    assert saved(index) == expected and sent["job", cluster.workers[0]] == 1 and set(sent.values()) == {1}
    cluster.kill()


def test_a_worker_that_dies_as_the_vectors_are_sent_is_passed_over(cluster, expected, monkeypatch):
    doomed, send = cluster.workers[0], Broadcast.send
    monkeypatch.setattr(Broadcast, "send", lambda self, to: (to == doomed and cluster.kill(to), send(self, to)))
    build(index := filled(ROWS), cluster.client)
    assert len(cluster.workers) == 1 and saved(index) == expected


def test_an_interrupted_build_goes_on_elsewhere_from_its_checkpoint(cluster, expected, after_results, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    results = after_results({})
    build(filled(ROWS), cluster.client)
    tasks, index = len(results), filled(ROWS)
    after_results({tasks // 2: interrupt})
    with pytest.raises(KeyboardInterrupt):
        build(index, cluster.client, checkpoint=tmp_path)
    assert not index.certified
    assert_workers_are_freed(cluster.client)
    after_results({})
    build(index, cluster.address, checkpoint=tmp_path)
    assert len(results) == tasks - tasks // 2 and saved(index) == expected
    files = set(tmp_path.iterdir())
    (local := filled(ROWS)).build(checkpoint=tmp_path)
    assert saved(local) == expected and set(tmp_path.iterdir()) == files


def test_an_empty_cluster_is_waited_for_and_a_lost_scheduler_is_an_error(empty_cluster, after_results):
    cluster, index = empty_cluster, filled(ROWS)

    def join_after_the_warning():
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline and not any("no workers" in str(warning.message) for warning in caught):
            time.sleep(0.01)
        cluster.add_workers(1)

    joining = threading.Thread(target=join_after_the_warning)
    after_results({3: lambda: (joining.join(), cluster._scheduler.close())})
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), pytest.warns(match="no workers") as caught:
        joining.start()
        with pytest.raises(ConnectionError, match="lost its scheduler"):
            build(index, cluster.address)
    assert not index.certified and index.ntotal == len(ROWS)


def test_a_task_that_kills_its_workers_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(cluster._scheduler.scheduler, "allowed_failures", 0)
    with closing(DaskExecutor(lambda: cluster.client)) as tasks, pytest.raises(ChildProcessError, match="logs say why"):
        tasks.run(lambda job, shared, item: os._exit(1), Job(None, None), None, [0], print)


def test_a_worker_with_other_code_is_refused(cluster, monkeypatch):
    def version(client=os.getpid()):  # noqa: B008
        return "1.0" if os.getpid() == client else "2.0"

    monkeypatch.setattr(executor, "code_version", version)
    with pytest.raises(ValueError, match=r"has navindex 2.0, and this process has 1.0"):
        build(filled(ROWS[:100]), cluster.client)


def test_with_no_client_a_cluster_runs_only_for_a_proof_and_ends_with_it(expected, after_results):
    before, during = set(multiprocessing.active_children()), set()
    after_results({1: lambda: during.update(multiprocessing.active_children())})
    build(rough := filled(ROWS, certify=False))
    assert not during and saved(rough) == saved(built(ROWS, certify=False))
    build(index := filled(ROWS))
    assert saved(index) == expected and during > before and set(multiprocessing.active_children()) <= before


def test_bad_arguments_are_named(cluster):
    (closed := distributed.Client(cluster.address, set_as_default=False)).close()
    for arguments, error, message in [
        ((ROWS, cluster.client), TypeError, "NavigableIndex"),
        ((filled(ROWS), 8786), TypeError, "address, got int"),
        *(((filled(ROWS), bad), ValueError, "tcp://HOST:8786") for bad in ("", "bad://x", "127.0.0.1", ":99999")),
        ((filled(ROWS), closed), ValueError, "closed"),
        ((filled(ROWS, method="lazy"), cluster.client), ValueError, "method='lazy'"),
    ]:
        with pytest.raises(error, match=message):
            build(*arguments)


def test_the_command_uses_a_running_scheduler(cluster, expected, sent, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    command = ["build", "rows.npy", "-o", "out.nav", "--scheduler"]
    assert main([*command, cluster.address, "--checkpoint", "progress"]) == 0
    assert (tmp_path / "out.nav").read_bytes() == expected and sent and list(tmp_path.glob("progress/*.result"))
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        assert main([*command, f"tcp://127.0.0.1:{deaf.getsockname()[1]}"]) == 2
    assert "no Dask scheduler answers" in capsys.readouterr().err


def test_the_library_and_its_command_do_not_import_dask():
    program = "import sys, navindex.cli, navindex.index.navigable; sys.exit('distributed' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
