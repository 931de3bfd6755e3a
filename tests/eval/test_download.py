import io
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import oracle
from navindex_eval.datasets import download
from navindex_eval.datasets.sources import SourceOptions, open_source
from navindex_eval.datasets.standard import STANDARD_SETS

ROWS = oracle.gaussian(300, 8)
NAME = "mnist-784-euclidean"
NOW = "Tue, 02 Jan 2024 12:00:00 GMT"


def benchmark_bytes(rows, queries=ROWS[:20]):
    with h5py.File(content := io.BytesIO(), "w") as store:
        store.update(train=rows, test=queries)
        store.attrs["distance"] = "euclidean"
    return content.getvalue()


OLD = benchmark_bytes(ROWS)
NEW = benchmark_bytes(-ROWS)
# The headers of the old file and of the new one.
VALIDATORS = {
    "tag": [{"ETag": '"old"'}, {"ETag": '"new"'}],
    "date": [{"Last-Modified": f"Mon, 01 Jan 2024 0{hour}:00:00 GMT"} for hour in (1, 2)],
    "weak tag and date": [
        {"ETag": 'W/"both"', "Last-Modified": f"Mon, 01 Jan 2024 0{hour}:00:00 GMT"} for hour in (1, 2)
    ],
    "none": [{}, {}],
    "weak tag": [{"ETag": 'W/"both"'}] * 2,
    "date of this second": [{"Last-Modified": NOW}] * 2,
}
STRONG = ["tag", "date", "weak tag and date"]


class Handler(BaseHTTPRequestHandler):
    """Serves ranges as RFC 9110 says, with the faults that a test sets on the server."""

    def do_GET(self):
        server = self.server
        asked = self.headers["Range"]
        server.ranges.append(asked)
        server.asked.set()
        server.may_answer.wait()
        size = len(server.content)
        own = VALIDATORS[server.validators][server.content is NEW]
        if not self.path.endswith(f"/{NAME}.hdf5"):
            return self.answer(404, {})
        if server.refusals:
            return self.answer(*server.refusals.pop(0))
        if_range = self.headers["If-Range"]
        strong = own.get("ETag", own.get("Last-Modified", ""))
        if if_range and (if_range != strong or strong.startswith("W/")) and server.heeds_conditions:
            asked = None
        if self.headers["If-Unmodified-Since"] not in (None, own.get("Last-Modified")) and server.heeds_conditions:
            return self.answer(412, {})
        if not (asked and server.resumes):
            return self.answer(200, own, server.content)
        start = int(asked[6:-1])
        if start >= size:
            return self.answer(416, {"Content-Range": f"bytes */{size}"})
        start -= start % server.alignment
        stop = min(size, start + server.longest_range)
        total = size if server.tells_size else "*"
        self.answer(206, {**own, "Content-Range": f"bytes {start}-{stop - 1}/{total}"}, server.content[start:stop])

    def answer(self, status, headers, body=b""):
        self.send_response_only(status)
        for name, value in {**headers, "Date": NOW, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: self.server.cuts.pop(0) if self.server.cuts and body else None])


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("NAVINDEX_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(STANDARD_SETS, NAME, STANDARD_SETS[NAME]._replace(rows=300, d=8))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(content=OLD, validators="tag", ranges=[], pauses=[], cuts=[], refusals=[])
        vars(server).update(resumes=True, heeds_conditions=True, tells_size=True, alignment=1, longest_range=10**9)
        vars(server).update(asked=threading.Event(), may_answer=threading.Event(), file=tmp_path / f"{NAME}.hdf5")
        server.may_answer.set()
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.fetch = lambda name=NAME: open_source(name, SourceOptions({}, mirror=server.url))
        monkeypatch.setattr(download, "time", SimpleNamespace(sleep=server.pauses.append))
        threading.Thread(target=server.serve_forever, args=(0.002,), daemon=True).start()
        yield server
        server.may_answer.set()
        server.shutdown()


def give_up_after(server, count):
    server.cuts = [count] * 3 if server.validators not in STRONG else [count, 0, 0, 0]
    with pytest.raises(ValueError, match="run the command again"):
        server.fetch()
    assert not server.file.exists()
    server.ranges.clear()


def test_a_standard_set_is_downloaded_once(server, tmp_path):
    for _ in range(2):
        source = server.fetch()
        np.testing.assert_array_equal(source.rows, ROWS)
    assert (source.name, source.metric, server.ranges) == (NAME, "l2", [None])
    assert [file for file in tmp_path.iterdir() if file.suffix != ".lock"] == [server.file]


@pytest.mark.parametrize("resumes", [True, False])
def test_a_broken_download_carries_on_where_it_stopped(server, resumes):
    server.cuts = [5000]
    server.resumes = resumes
    server.fetch()
    assert server.ranges == [None, "bytes=5000-"] and server.file.read_bytes() == OLD


@pytest.mark.parametrize("validators", VALIDATORS)
def test_a_later_run_resumes_only_with_a_strong_validator(server, validators):
    server.validators = validators
    give_up_after(server, 9000)
    server.fetch()
    assert server.ranges == ["bytes=9000-" if validators in STRONG else None] and server.file.read_bytes() == OLD


@pytest.mark.parametrize("heeds_conditions", [True, False])
@pytest.mark.parametrize("validators", VALIDATORS)
def test_two_versions_of_a_file_are_never_spliced(server, validators, heeds_conditions):
    server.validators = validators
    server.heeds_conditions = heeds_conditions
    give_up_after(server, 9000)
    server.content = NEW
    server.fetch()
    assert server.file.read_bytes() == NEW


def test_a_part_from_another_address_is_not_resumed(server):
    give_up_after(server, 9000)
    server.url += "/mirror"
    server.fetch()
    assert server.ranges == [None] and server.file.read_bytes() == OLD


@pytest.mark.parametrize("version", ["", '"four"', NOW, "[1, 2]"])
def test_a_part_of_unknown_version_is_not_resumed(server, version):
    server.file.with_suffix(".part").write_bytes(NEW[:9000])
    server.file.with_suffix(".version").write_text(version)
    server.fetch()
    assert server.ranges == [None] and server.file.read_bytes() == OLD


def test_a_server_that_starts_again_and_never_finishes_is_given_up(server):
    server.resumes = False
    server.cuts = [5000, 3000] * 10
    with pytest.raises(ValueError, match="run the command again"):
        server.fetch()
    assert len(server.ranges) == 4


@pytest.mark.parametrize(("alignment", "tells_size"), [(1, True), (1, False), (512, True)])
def test_short_ranges_are_joined(server, alignment, tells_size):
    vars(server).update(cuts=[700], longest_range=1024, alignment=alignment, tells_size=tells_size)
    server.fetch()
    starts = [int(asked[6:-1]) for asked in server.ranges[1:]]
    assert server.file.read_bytes() == OLD and starts == sorted(set(starts)) and not server.pauses


@pytest.mark.parametrize(("left", "requests"), [(OLD, 1), (OLD + b"more", 2)], ids=["whole", "too long"])
def test_a_range_past_the_end_keeps_a_whole_part_and_no_other(server, left, requests):
    give_up_after(server, 9000)
    server.file.with_suffix(".part").write_bytes(left)
    server.fetch()
    assert server.file.read_bytes() == OLD and len(server.ranges) == requests


@pytest.mark.parametrize(
    ("status", "headers", "pause"),
    [
        (429, {"Retry-After": "7"}, 7),
        (503, {"Retry-After": "Tue, 02 Jan 2024 12:00:30 GMT"}, 30),
        (429, {"Retry-After": "soon"}, 1),
        (408, {}, 1),
    ],
)
def test_a_busy_server_is_given_the_pause_that_it_asks_for(server, status, headers, pause):
    give_up_after(server, 9000)
    server.pauses.clear()
    server.refusals = [(status, headers)]
    server.fetch()
    assert server.pauses == [pause] and server.ranges == ["bytes=9000-"] * 2 and server.file.read_bytes() == OLD


def test_a_long_pause_is_left_to_the_user(server):
    server.refusals = [(429, {"Retry-After": "3600"})]
    with pytest.raises(ValueError, match=r"429.*pause of 3,600 s.*run the command again"):
        server.fetch()
    assert server.ranges == [None] and not server.pauses


@pytest.mark.slow
def test_a_second_process_waits_for_the_first_and_asks_for_nothing(server):
    program = "import sys, pathlib; from navindex_eval.datasets.download import download as get;"
    program += "get(sys.argv[1], pathlib.Path(sys.argv[2]), print)"
    command = [sys.executable, "-c", program, f"{server.url}/{NAME}.hdf5", os.fspath(server.file)]
    server.may_answer.clear()
    (first := threading.Thread(target=server.fetch)).start()
    assert server.asked.wait(60)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as second:
        said = second.stderr.readline()
        server.may_answer.set()
    first.join()
    assert "waiting for another process" in said and second.returncode == 0
    assert server.ranges == [None] and server.file.read_bytes() == OLD


def test_an_error_page_is_never_cached(server, tmp_path):
    with pytest.raises(ValueError, match=r"404.*put it at .*glove-25-angular\.hdf5"):
        server.fetch("glove-25-angular")
    server.content = b"<html>sign in</html>"
    with pytest.raises(ValueError, match="did not send an HDF5 file"):
        server.fetch()
    assert not list(tmp_path.glob("*.hdf5"))


@pytest.mark.parametrize(
    ("rows", "queries"), [(ROWS[:, :4], ROWS[:20, :4]), (ROWS[:200], ROWS[:20]), (ROWS, ROWS[:20, :4]), (ROWS[0], ROWS)]
)
def test_a_file_of_another_shape_is_never_cached(server, tmp_path, rows, queries):
    server.content = benchmark_bytes(rows, queries)
    with pytest.raises(ValueError, match=r"sent another dataset.*this set has 300 rows of 8 values"):
        server.fetch()
    assert {file.suffix for file in tmp_path.iterdir()} <= {".lock"}


def test_a_standard_set_has_the_width_in_its_name():
    unlike = {name for name, standard in STANDARD_SETS.items() if f"-{standard.d}-" not in name}
    assert {name.split("-")[0] for name in unlike} == {"lastfm", "dbpedia"}


def test_a_misspelt_name_gets_a_suggestion_and_no_request(server):
    with pytest.raises(ValueError, match="did you mean glove-25-angular"):
        server.fetch("glove-25-anglar")
    assert server.ranges == []


def test_a_folder_with_a_standard_name_is_read_only_if_it_holds_vectors(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / NAME).mkdir()
    (tmp_path / NAME / "results.json").write_text("{}")
    np.testing.assert_array_equal(server.fetch().rows, ROWS)
    np.insert((-ROWS).view(np.int32), 0, 8, axis=1).tofile(tmp_path / NAME / "base.fvecs")
    np.testing.assert_array_equal(server.fetch().rows, -ROWS)
