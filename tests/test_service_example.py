"""The example of a service, in this process and as servers that are killed."""

import http.client
import json
import runpy
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import oracle
from oracle import gaussian

EXAMPLE = Path(__file__).parents[1] / "examples" / "service.py"
Service = runpy.run_path(str(EXAMPLE))["Service"]
VECTORS = gaussian(100_000, 8)


def test_two_services_see_each_others_writes_and_filter_by_attributes(tmp_path):
    first, second = Service(tmp_path, 8), Service(tmp_path, 8)
    with closing(first.database), closing(second.database):
        assert first.search(VECTORS[0], 0) == []
        for number in range(60):
            (first, second)[number % 2].put(f"doc {number}", number % 3, 2000 + number, VECTORS[number].tolist())
            if number == 40:
                first.checkpoint()
        first.delete("doc 30")
        first.put("doc 33", 1, 2033, VECTORS[33].tolist())
        with pytest.raises(ValueError, match="NaN"):
            first.put("bad", 0, 2050, [float("nan")] * 8)
        wanted = np.array([number for number in range(21, 60, 3) if number not in (30, 33)])
        nearest = wanted[oracle.top_k(VECTORS[wanted], VECTORS[99], 5, "cosine")[1][0]]
        for service in (first, second):
            assert [name for name, _ in service.search(VECTORS[99], 0, 2020, 5)] == [f"doc {n}" for n in nearest]
            assert service.index._manager.snapshot.table.file is not None and len(service.index) == 59


class Server:
    def __init__(self, folder):
        command = [sys.executable, EXAMPLE, folder, "--dimension", "8", "--port", "0"]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        with self.process.stdout:
            self.port = int(self.process.stdout.readline().split()[-1])

    def call(self, name, /, **arguments):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=300)) as connection:
            connection.request("POST", f"/{name}", json.dumps(arguments), {"Content-Type": "application/json"})
            return json.loads(connection.getresponse().read())["result"]

    def close(self):
        self.process.kill()
        self.process.wait()


@pytest.mark.slow
def test_no_acknowledged_write_is_lost_in_twenty_kills(tmp_path):
    numbers = count()
    present, deleted = set(), set()

    def write_until_killed(server, has_written):
        with suppress(OSError, http.client.HTTPException):
            for number in numbers:
                server.call("put", name=str(number), tenant=1, year=0, vector=VECTORS[number].tolist())
                present.add(number)
                has_written.set()
                if number % 5 == 0:
                    present.remove(victim := min(present))  # Until the answer comes, either outcome is right.
                    server.call("delete", name=str(victim))
                    deleted.add(victim)
                if number % 7 == 0:
                    server.call("checkpoint")

    with closing(Server(tmp_path)) as reader:
        reader.call("put", name="first", tenant=0, year=0, vector=VECTORS[-1].tolist())
        reader.call("checkpoint")
        for kill in range(20):
            with closing(Server(tmp_path)) as server:
                writer = threading.Thread(target=write_until_killed, args=(server, has_written := threading.Event()))
                writer.start()
                assert has_written.wait(300)
                time.sleep(0.013 * kill)
            writer.join()
            names = {int(name) for name, _ in reader.call("search", vector=[1] * 8, tenant=1, k=len(VECTORS))}
            assert present <= names and not deleted & names
    with closing(Server(tmp_path)) as restarted:
        for number in present:
            assert restarted.call("search", vector=VECTORS[number].tolist(), tenant=1, k=1)[0][0] == str(number)
    assert len(present) >= 15 and deleted
