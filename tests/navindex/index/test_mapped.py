"""Rows that stay in a file: in a mapped index, and in the command's build."""

import json
import os
import shutil
import struct
import subprocess
import sys

import numpy as np
import pytest

import navindex
from indexes import assert_child_succeeds, assert_same, built, cases, saved
from navindex.cli import main
from navindex.storage import mapping
from oracle import gaussian, top_k

ROWS = gaussian(2600, 8) @ gaussian(8, 50, seed=1)
QUERIES = ROWS[:40] + gaussian(40, 50, seed=2)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(mapping, "SMALL_BYTES", 1000)


@pytest.mark.parametrize("precision", cases([32, 16, 8], [16]))
def test_a_mapped_index_changes_as_a_loaded_one_does_and_leaves_its_file_alone(precision, tmp_path, all_is_large):
    index = navindex.NavigableIndex(50, "cosine", precision=precision)
    index.add(ROWS[:1200])
    index.build()
    index.save(path := tmp_path / "index")
    content = path.read_bytes()
    both = navindex.load(path), navindex.load(path, mmap=True)
    steps = [lambda i: i.add(ROWS[1200]), lambda i: i.add(ROWS[1201:1400]), lambda i: i.remove(range(0, 99, 3))]
    steps += [lambda i: i.build(), lambda i: i.upsert(ROWS[1400:2600], range(500, 1700)), lambda i: i.add(ROWS[:9])]
    for step in steps:
        for each in both:
            step(each)
        assert_same(*(each.search(QUERIES, 5, exact=True) for each in both))
        assert np.array_equal(*(each.reconstruct(each.ids) for each in both))
        assert (both[1].search(both[1].reconstruct(both[1].ids), 1, beam=1)[0] > 1 - 1e-6).all()
        assert both[1]._manager.snapshot.table.columns.is_in_file or os.name != "posix"
    assert both[1].verify().ok and path.read_bytes() == content and list(tmp_path.iterdir()) == [path]


def test_damage_to_mapped_codes_is_found_even_after_an_add(tmp_path, all_is_large):
    index = navindex.NavigableIndex(50)
    index.add(ROWS[:300])
    content = bytearray(saved(index))
    length = struct.unpack("<Q", content[:8])[0]
    entries = json.loads(content[8 : 8 + length])
    assert all((8 + length + e["data_offsets"][0]) % 64 == 0 for name, e in entries.items() if name[0] not in "_p")
    content[8 + length + entries["codes.values"]["data_offsets"][0]] ^= 1
    (path := tmp_path / "index").write_bytes(content)
    index = navindex.load(path, mmap=True)
    index.add(ROWS[300])
    for call in (index.verify, index.build, lambda: saved(index)):
        with pytest.raises(navindex.IndexFileError, match=r"codes\.values"):
            call()


def overwrite_a_row(path):
    with open(path, "r+b") as file:
        file.seek(path.read_bytes().index(ROWS[100].tobytes()))
        file.write(ROWS[101].tobytes())


DAMAGE = {
    "another index": lambda path: path.write_bytes(saved(built(ROWS[300:600]))),
    "emptied": lambda path: path.write_bytes(b""),
    "halved": lambda path: os.truncate(path, path.stat().st_size // 2),
    "one row": overwrite_a_row,
}


@pytest.mark.skipif(os.name != "posix", reason="Windows does not shorten a mapped file")
@pytest.mark.parametrize("damage", DAMAGE)
def test_every_use_of_a_file_that_was_changed_in_place_raises(damage, tmp_path):
    built(ROWS[:300]).save(path := tmp_path / "index")
    index = navindex.load(path, mmap=True)
    index.add(ROWS[600])
    calls = [lambda: index.search(QUERIES, 1), lambda: index.search(QUERIES, 1, exact=True, allow=[1, 2])]
    calls += [lambda: index.range_search(QUERIES, 1), lambda: index.count_distances(QUERIES, 1), index.verify]
    calls += [lambda: index.reconstruct(7), lambda: saved(index)]
    for call in calls:
        call()
    DAMAGE[damage](path)
    calls += [lambda: index.add(ROWS[0]), lambda: index.remove(range(200)), index.build, lambda: index.graph]

    def use():  # In a child, since a read past the file's end would kill the process.
        for call in [*calls, lambda: index.calibrate(QUERIES)]:
            with pytest.raises(navindex.IndexFileError, match="changed in place"):
                call()
        assert index.guarantee == "none"

    assert_child_succeeds(use)


def test_a_mapped_file_may_be_touched(tmp_path):
    built(ROWS[:300]).save(path := tmp_path / "index")
    index = navindex.load(path, mmap=True)
    os.utime(path, (0, 0))
    assert index.search(ROWS[7], 1)[1] == 7 and index.certified


@pytest.mark.skipif(os.name != "posix", reason="Windows does not delete a mapped file")
def test_a_mapped_index_is_compacted_in_the_temporary_folder_once_its_own_is_gone(tmp_path, all_is_large):
    (folder := tmp_path / "folder").mkdir()
    built(ROWS[:300]).save(folder / "index")
    index = navindex.load(folder / "index", mmap=True)
    shutil.rmtree(folder)
    assert index.remove(range(100)) == 100 and index._manager.snapshot.table.columns.is_in_file
    assert np.array_equal(index.reconstruct(index.ids), ROWS[100:300])


@pytest.mark.parametrize("precision", cases([32, 8], [8]))
def test_a_streamed_build_writes_the_file_that_python_does(precision, tmp_path, all_is_large):
    np.save(source := tmp_path / "rows.npy", ROWS)
    options = ["--certify", "reachable", "--precision", str(precision), "-q"]
    assert main(["build", str(source), "-o", str(tmp_path / "index"), *options]) == 0
    index = navindex.NavigableIndex(50, certify="reachable", precision=precision)
    index.add(ROWS)
    index.build()
    assert (tmp_path / "index").read_bytes() == saved(index) and len(list(tmp_path.iterdir())) == 2


def test_the_command_searches_a_mapped_index_as_a_loaded_one(tmp_path, capsys):
    np.save(source := tmp_path / "rows.npy", ROWS[:300])
    main(["build", str(source), "-o", str(tmp_path / "index"), "-q"])
    printed = []
    for options in ([], ["--mmap"]):
        assert main(["search", str(tmp_path / "index"), str(source), *options]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] and printed[0].count("\n") == 3001


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_adds_to_a_mapped_index_on_its_own(tmp_path, all_is_large):
    index = navindex.NavigableIndex(50)
    index.add(ROWS[:300])
    index.save(tmp_path / "index")
    index = navindex.load(tmp_path / "index", mmap=True)
    index.remove(range(100))  # The rest move to a nameless file.
    index.add(ROWS[300])
    index.search(QUERIES, 1, exact=True)
    wait, go = os.pipe()
    if not (child := os.fork()):
        try:
            os.read(wait, 1)
            index.add(ROWS[400:403])
            index.search(QUERIES, 1, exact=True)
        finally:
            os._exit(0)
    index.add(ROWS[301:304])
    index.search(QUERIES, 1, exact=True)
    os.write(go, b".")
    os.waitpid(child, 0)
    assert np.array_equal(
        index.search(ROWS[295:304], 3, exact=True)[1], 100 + top_k(ROWS[100:304], ROWS[295:304], 3)[1]
    )


# The limit counts every private page that can be written, used or not.
WITH_LITTLE_MEMORY = """
import resource, sys, numpy as np, navindex, navindex.cli, navindex.index.navigable
small = navindex.NavigableIndex(8); small.add(np.random.default_rng(0).random((3000, 8))); small.build("reachable")
np.linalg.eigh(np.ones((600, 600)) @ np.ones((600, 600)))
used = int(next(line for line in open("/proc/self/status") if line.startswith("VmData")).split()[1]) * 1024
rows = np.load("rows.npy", mmap_mode="r")
resource.setrlimit(resource.RLIMIT_DATA, (used + int(0.9 * rows.nbytes),) * 2)
assert navindex.cli.main(["build", "rows.npy", "-o", "index", "--certify", "none", "-q"]) == 0
resource.setrlimit(resource.RLIMIT_DATA, (used + int(0.6 * rows.nbytes),) * 2)
index = navindex.load("index", mmap=True)
index.add(rows[7] + 1)
index.remove([8])
print(index.search(np.array([rows[7] + 1, rows[9]]), 1)[1].ravel())
try:
    navindex.load("index")
except MemoryError:
    print("too large to load")
"""


@pytest.mark.slow
@linux_only
def test_more_rows_than_memory_holds_are_built_mapped_and_changed(tmp_path):
    rows = np.lib.format.open_memmap(tmp_path / "rows.npy", "w+", np.float32, (16_000, 4096))
    np.matmul(gaussian(16_000, 6), gaussian(6, 4096, seed=1), out=rows)
    variables = os.environ | {"OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", WITH_LITTLE_MEMORY]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[16000     9]", "too large to load"], done.stderr
