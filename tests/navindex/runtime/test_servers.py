"""Servers that fork, and then let gevent replace the threads."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork")

PATCHED = """
import os, signal, sys, time
from navindex.runtime.threads import thread_map
def work(item):
    sum(range(20_000))
    return item
thread_map(work, range(50), 2)
if sys.argv[1] == "forked" and os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
signal.alarm(30)
from gevent import monkey
monkey.patch_all()
print(all(thread_map(work, range(50), 3) == list(range(50)) for _ in range(3)))
"""
APPLICATION = """
import numpy as np, navindex
rows = np.random.default_rng(0).standard_normal((3000, 16))
index = navindex.NavigableIndex(16, threads=2)
index.add(rows)
index.build()

def application(environment, start_response):
    first = int(environment["QUERY_STRING"])
    walked = index.search(rows[first : first + 200], 1, beam=200)[1]
    scanned = index.search(rows[first : first + 200], 1, exact=True)[1]
    start_response("200 OK", [])
    return [str([walked.ravel().tolist(), scanned.ravel().tolist()]).encode()]
"""


@pytest.mark.parametrize("process", ["forked", "same"])
def test_work_is_shared_after_gevent_has_patched_the_threads(process):
    pytest.importorskip("gevent")
    done = subprocess.run([sys.executable, "-c", PATCHED, process], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "True\n"), done.stderr


@pytest.mark.slow
def test_gunicorn_with_gevent_answers_batches_from_a_preloaded_index(tmp_path):
    pytest.importorskip("gevent")
    pytest.importorskip("gunicorn")
    (tmp_path / "service.py").write_text(APPLICATION)
    subprocess.run([sys.executable, "service.py"], cwd=tmp_path, check=True)  # So that no request waits for a compile.

    def ask(first):
        connection = HTTPConnection(*listener.getsockname(), timeout=60)
        connection.request("GET", f"/?{first}")
        return connection.getresponse().read().decode()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = ["--preload", "-k", "gevent", "--no-control-socket", "--graceful-timeout", "1"]
        options += ["-b", f"fd://{listener.fileno()}"]
        command = [sys.executable, "-m", "gunicorn", *options, "service:application"]
        server = subprocess.Popen(command, cwd=tmp_path, pass_fds=[listener.fileno()])
        try:
            with ThreadPoolExecutor(4) as clients:
                answers = list(clients.map(ask, range(0, 800, 100)))
        finally:
            server.terminate()
            server.wait()
    assert answers == [str([list(range(first, first + 200))] * 2) for first in range(0, 800, 100)]
