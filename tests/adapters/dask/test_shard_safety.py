"""What a shard folder must not lose, leak or change."""

import itertools
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import filelock
import numpy as np
import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

import navindex
from navindex import IndexFileError, NavigableIndex
from navindex_adapters.dask import ShardedIndex
from navindex_adapters.dask.shard_folder import open_draft
from oracle import gaussian

ROWS, NEW = gaussian(120, 12), gaussian(10, 12, seed=1)
IDS = np.arange(120) * 1_000_003 + 0x1234_5678_9ABC  # Long enough to be recognised among a file's bytes.


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def traces(folder, *values):
    return [name for name, data in contents(folder).items() for value in values if value.tobytes() in data]


def row_files(folder):
    return [path for path in folder.iterdir() if path.suffix in (".navindex", ".npz", ".npy")]


def all_hits(index):
    """Every id with its distances from two points."""
    return [part.tolist() for part in index.search(NEW[:2], 500, exact=True)]


@pytest.mark.parametrize("options", [{}, {"background": True}, {"precision": 8}], ids=str)
def test_no_removed_or_replaced_row_is_in_a_save_or_in_the_folder_after_close(client, tmp_path, options):
    folder, backup = tmp_path / "a", tmp_path / "backup"
    with ShardedIndex.create(ROWS, folder, client, ids=IDS, shards=2, **options) as index:
        index.save(backup)
        index.add(NEW[:2], IDS[:2] + 1)
        index.remove([IDS[7], IDS[0] + 1])  # One from an index file, and one from a journal.
        index.upsert(NEW[2], IDS[100])
        gone = [ROWS[7], IDS[7], NEW[0], IDS[0] + 1, ROWS[100]]
        assert traces(folder, IDS[7])
        index.save(backup)
        assert not traces(backup, *gone)
        live = np.append(np.delete(IDS, 7), IDS[1] + 1)
        stored = index.reconstruct(live)
    assert not traces(folder, *gone) and traces(folder, IDS[8])
    for path in (folder, backup):
        with ShardedIndex.load(path, client) as index:
            np.testing.assert_array_equal(index.reconstruct(live), stored)
            np.testing.assert_array_equal(index.search(stored, 1, beam=1)[1][:, 0], live)
            assert index.guarantee == "navigable" and len(index) == len(live)


@pytest.mark.slow
def test_shards_are_still_navigable_after_a_purge_of_many_rows(inline, tmp_path):
    with ShardedIndex.create(gaussian(2500, 12), tmp_path, shards=1) as index:
        index.remove(range(0, 2500, 6))
    (facts,) = [navindex.load(path).info() for path in row_files(tmp_path)]
    assert (facts["guarantee"], facts["removed_rows"], facts["nodes"]) == ("navigable", 0, 2083)


def test_the_next_writer_purges_what_a_killed_one_removed_and_a_reader_writes_nothing(inline, tmp_path):
    first = ShardedIndex.create(ROWS, tmp_path, ids=IDS)
    first.remove(IDS[7])
    before = contents(tmp_path)
    ShardedIndex.load(tmp_path).close()
    assert contents(tmp_path) == before
    with ShardedIndex.load(tmp_path) as second:
        second.add(NEW)
        with pytest.warns(RuntimeWarning, match="still holds removed rows"):
            first.close()
    assert not traces(tmp_path, ROWS[7], IDS[7])


@pytest.mark.parametrize("call", [lambda index: index.remove(IDS[7]), lambda index: index.upsert(NEW[:0], [])])
def test_a_rerun_that_finds_nothing_to_remove_still_purges(inline, tmp_path, call):
    ShardedIndex.create(ROWS, tmp_path, ids=IDS).remove(IDS[7])
    with ShardedIndex.load(tmp_path) as rerun:
        assert not call(rerun) and traces(tmp_path, ROWS[7])
    assert not traces(tmp_path, ROWS[7], IDS[7])


def test_a_close_that_cannot_purge_says_so_and_saving_in_place_purges(inline, tmp_path, monkeypatch):
    index = ShardedIndex.create(ROWS, tmp_path, ids=IDS)
    index.remove(IDS[7])
    with failing_at(monkeypatch, 0), pytest.raises(OSError, match="still holds removed rows"):
        index.close()
    index.close()
    ShardedIndex.load(tmp_path).save(tmp_path)
    assert not traces(tmp_path, ROWS[7], IDS[7])


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes")
def test_private_files_stay_private_in_every_change_and_in_a_backup(inline, tmp_path, monkeypatch):
    folder, backup = tmp_path / "a", tmp_path / "backup"
    index = ShardedIndex.create(ROWS, folder)
    for path in row_files(folder):
        path.chmod(0o600)
    seen, replace = set(), os.replace

    def watched(source, target):
        seen.add((Path(target).suffix, os.stat(source).st_mode & 0o777))
        replace(source, target)

    monkeypatch.setattr(os, "replace", watched)
    index.add(NEW)
    index.calibrate(NEW)
    index.remove([1])
    index.save(backup)
    index.close()
    assert {pair for pair in seen if pair[0] != ".json"} == {(".npy", 0o600), (".npz", 0o600), (".navindex", 0o600)}


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes")
def test_a_backup_gets_the_stricter_of_its_own_mode_and_that_of_the_index(inline, tmp_path):
    folder, backup = tmp_path / "a", tmp_path / "backup"
    (index := ShardedIndex.create(ROWS, folder)).save(backup)
    for own, earlier in [(0o600, 0o644), (0o600, 0o640), (0o640, 0o644), (0o644, 0o640), (0o640, 0o600)]:
        for place, mode in ((folder, own), (backup, earlier)):
            for path in row_files(place):
                path.chmod(mode)
        index.save(backup)
        assert [path.stat().st_mode & 0o777 for path in row_files(backup)] == [own & earlier] * 2


def test_a_save_replaces_only_its_own_unchanged_copy(inline, tmp_path):
    a, b, backup = tmp_path / "a", tmp_path / "b", tmp_path / "backup"
    index = ShardedIndex.create(ROWS, a)
    ShardedIndex.create(ROWS, b).save(tmp_path / "backup of b")
    index.save(backup)
    assert ShardedIndex.load(backup).verify().ok
    index.add(NEW)
    ShardedIndex.load(a).save(backup)
    (copy := ShardedIndex.load(backup)).add(NEW + 1)
    for source, target in [(index, b), (index, tmp_path / "backup of b"), (index, backup), (copy, a)]:
        before = contents(target)
        with pytest.raises(FileExistsError, match="overwrite=True"):
            source.save(target)
        assert contents(target) == before
    index.save(b, overwrite=True)
    index.save(b)
    copy.save(a, overwrite=True)
    assert (len(ShardedIndex.load(b)), len(ShardedIndex.load(a))) == (130, 140)
    with pytest.raises(RuntimeError, match="another writer"):
        index.save(a)
    index.save(a, overwrite=True)
    index.remove([0])
    assert len(ShardedIndex.load(a)) == 129


def test_a_folder_of_version_1_keeps_one_identity_and_is_purged_by_its_first_writer(inline, tmp_path):
    folder, backup = tmp_path / "a", tmp_path / "backup"
    ShardedIndex.create(ROWS, folder, ids=IDS).remove(IDS[7])
    new = json.loads((folder / "manifest.json").read_text())
    old = {name: new[name] for name in ("format", "generation", "change", "next_id")} | {
        "version": 1,
        "settings": {name: new["settings"][name] for name in ("d", "metric", "alpha", "recall", "seed")},
        "shards": [{"rows": shard["rows"], "files": shard["files"]} for shard in new["shards"]],
    }
    checksum = xxhash.xxh3_64_hexdigest(json.dumps(old, sort_keys=True, separators=(",", ":")).encode())
    (folder / "manifest.json").write_text(json.dumps(old | {"checksum": checksum}))
    ShardedIndex.load(folder).save(backup)
    with ShardedIndex.load(folder) as index:
        index.add(NEW)
    ShardedIndex.load(folder).save(backup)
    assert len(ShardedIndex.load(backup)) == 129 and not traces(folder, ROWS[7])


@pytest.mark.parametrize(
    "between",
    [
        "search",
        "save in place",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("range_search", "verify", "save")),
    ],
)
@pytest.mark.parametrize("precision", [16, pytest.param(8, marks=pytest.mark.slow)])
def test_a_rounded_row_never_changes_whatever_came_between(inline, tmp_path, precision, between):
    folder, rows = tmp_path / "a", gaussian(1300, 12)
    index = ShardedIndex.create(rows[:0], folder, shards=1, precision=precision)
    index.calibrate(NEW)
    index.add(rows)
    index.remove(range(300))
    index = ShardedIndex.load(folder)
    {
        "search": lambda: index.search(NEW, 1, beam=10),
        "range_search": lambda: index.range_search(NEW, 5),
        "verify": index.verify,
        "save": lambda: index.save(tmp_path / "backup"),
        "save in place": lambda: index.save(folder),
    }[between]()
    index.add(gaussian(100, 12, seed=2) + 0.5)
    stored = index.reconstruct(range(300, 1400))
    np.testing.assert_array_equal(ShardedIndex.load(folder).reconstruct(range(300, 1400)), stored)


@pytest.mark.parametrize("damage", ["deleted", "overwritten"])
def test_a_change_that_meets_a_lost_file_leaves_the_copy_in_memory_usable(client, tmp_path, damage):
    index = ShardedIndex.create(ROWS, tmp_path / "a", client)
    wanted, path = all_hits(index), row_files(tmp_path / "a")[0]
    path.write_bytes(path.read_bytes()[::-1])
    if damage == "deleted":
        path.unlink()
    for change in (lambda: index.add(NEW), lambda: index.remove([0, 119]), lambda: index.calibrate(NEW)):
        with pytest.raises(IndexFileError, match=path.name):
            change()
    index.save(tmp_path / "b")
    assert all_hits(ShardedIndex.load(tmp_path / "b", client)) == wanted


@contextmanager
def failing_at(monkeypatch, step):
    """Raise at this step of a call. A step is the start of any of these functions, or the end of an index's method."""
    steps, failed = itertools.count(), []

    def count(name):
        if next(steps) == step:
            failed.append(name)
            raise OSError("injected")

    def counted(function, name, at_end):
        def wrapper(*arguments, **options):
            count(name)
            result = function(*arguments, **options)
            if at_end:
                count(name)
            return result

        return wrapper

    functions = {
        NavigableIndex: ["add", "remove", "build", "save"],
        np: ["save", "savez", "load"],
        os: ["fsync", "replace"],
        Path: ["touch"],
        xxhash: ["xxh3_64"],
        filelock.FileLock: ["acquire"],
    }
    with monkeypatch.context() as patch:
        for owner, names in functions.items():
            for name in names:
                patch.setattr(owner, name, counted(getattr(owner, name), name, owner is NavigableIndex))
        yield failed


CHANGES = {
    "add": (lambda index, folder: index.add(NEW), "savez"),
    "upsert": (lambda index, folder: index.upsert(NEW[:3], [2, 119, 500]), "savez"),
    "remove": (lambda index, folder: index.remove([2, 119]), "savez"),
    "remove enough to compact": (lambda index, folder: index.remove(range(20, 100)), "build"),
    "purge": (lambda index, folder: index.save(folder), "build"),
}


@pytest.mark.parametrize(
    "change", [name if name in ("upsert", "purge") else pytest.param(name, marks=pytest.mark.slow) for name in CHANGES]
)
@pytest.mark.parametrize("precision", [32, pytest.param(8, marks=pytest.mark.slow)])
def test_a_change_that_fails_at_any_step_leaves_nothing(inline, tmp_path, monkeypatch, change, precision):
    start, folder, (call, expected_step) = tmp_path / "start", tmp_path / "a", CHANGES[change]
    ShardedIndex.create(ROWS, start, precision=precision).remove([0, 118])
    shutil.copytree(start, tmp_path / "calm")
    call(calm := ShardedIndex.load(tmp_path / "calm"), tmp_path / "calm")
    before, after, failed_steps, index = all_hits(ShardedIndex.load(start)), all_hits(calm), set(), None
    for step in itertools.count():
        if index is None:
            shutil.rmtree(folder, ignore_errors=True)
            index = ShardedIndex.load(shutil.copytree(start, folder))
        try:
            with failing_at(monkeypatch, step) as failed:
                call(index, folder)
        except OSError as error:
            assert "injected" in str(error)
            if contents(folder) == contents(start):
                failed_steps.update(failed)
                folder.rename(tmp_path / "away")  # The workers' memory is right too, with no help from the files.
                assert all_hits(index) == before
                (tmp_path / "away").rename(folder)
                continue
            assert change == "purge"  # It reads the shards back after its commit, which changed no row.
        assert all_hits(index) == all_hits(ShardedIndex.load(folder)) == after
        assert len(contents(folder)) == len(contents(tmp_path / "calm"))
        if not failed:
            break
        index = None
    assert {expected_step, "touch", "fsync", "replace", "acquire"} <= failed_steps


def test_a_task_that_outlives_its_call_leaves_no_file(tmp_path):
    with open_draft(tmp_path, None) as draft:
        assert draft.write("npy", lambda stream: stream.write(b"rows")).exists()
    with pytest.raises(FileNotFoundError):
        draft.write("npy", lambda stream: stream.write(b"rows"))
    assert not contents(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"precision": 8}, {"precision": 16, "background": True}, {"metric": "cosine"}], ids=str
)
def test_any_series_of_calls_leaves_the_stored_rows_as_they_were_first_read(inline, tmp_path_factory, options):
    calls = st.sampled_from(["upsert", "upsert", "remove", "search", "load", "close", "save in place"])

    @settings(max_examples=12)
    @given(st.lists(st.tuples(calls, st.integers(0, 300), st.sampled_from([1, 70, 400])), min_size=5, max_size=10))
    def check(steps):
        folder, stored = tmp_path_factory.mktemp("series"), {}
        index = ShardedIndex.create(ROWS[:0], folder, shards=2, **options)
        index.calibrate(NEW)
        for number, (call, start, count) in enumerate(steps):
            ids = range(start, start + count)
            if call == "upsert":
                index.upsert(gaussian(count, 12, seed=number) + 20 * (start % 3), ids)
                stored.update(zip(ids, index.reconstruct(ids), strict=True))
            elif call == "remove":
                assert index.remove(ids) == sum(stored.pop(each, None) is not None for each in ids)
            elif call == "search":
                index.search(NEW, 1, beam=5)
            elif call == "save in place":
                index.save(folder)
            else:
                if call == "close":
                    index.close()
                index = ShardedIndex.load(folder)
            for each in (index, ShardedIndex.load(folder)):
                assert len(each) == len(stored)
                np.testing.assert_array_equal(each.reconstruct(list(stored)), np.reshape([*stored.values()], (-1, 12)))

    check()


@pytest.mark.slow
def test_a_close_after_the_client_has_closed_raises_only_if_rows_are_left_to_purge(cluster, tmp_path):
    import distributed

    with distributed.Client(cluster.address, set_as_default=False) as client:
        clean, unpurged = (ShardedIndex.create(ROWS, tmp_path / name, client) for name in "ab")
        unpurged.remove([7])
    clean.close()
    with pytest.raises(ConnectionError, match="still holds removed rows"):
        unpurged.close()
