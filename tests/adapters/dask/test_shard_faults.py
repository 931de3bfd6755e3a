"""Dead workers, damaged files and rival writers."""

import json
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xxhash

from navindex import IndexFileError
from navindex_adapters.dask import shard_folder, shard_placement, shard_tasks
from navindex_adapters.dask.sharded import ShardedIndex
from oracle import gaussian, top_k

ROWS, QUERIES = gaussian(3000, 16), gaussian(200, 16, seed=1)


def answers(index):
    """With so narrow a beam they depend on every edge."""
    return index.search(QUERIES, 10, beam=2)


def assert_holds(index, ids):
    assert len(index) == len(ids)
    np.testing.assert_array_equal(index.search(QUERIES, 10, exact=True)[1], ids[top_k(ROWS[ids], QUERIES, 10)[1]])
    np.testing.assert_array_equal(index.search(ROWS[ids], 1, beam=1)[1][:, 0], ids)


def stalling(work, marker):
    """`work`, but the first worker to finish it leaves its pid in `marker` and hangs before it reports."""

    def stall(*arguments):
        result = work(*arguments)
        try:
            os.symlink(str(os.getpid()), marker)
        except FileExistsError:
            return result
        time.sleep(120)

    return stall


def with_a_death(cluster, marker, call):
    workers = {pid: worker for worker, pid in cluster.client.run(os.getpid).items()}
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(call)
        while not marker.is_symlink():
            assert not running.done(), running.result()
            time.sleep(0.01)
        cluster.kill(workers[int(os.readlink(marker))])
        return running.result()


@pytest.mark.slow
def test_a_death_in_a_build_a_change_or_a_search_changes_no_answer(cluster, tmp_path, monkeypatch):
    def run(folder, call):
        index = call("add_rows", lambda: ShardedIndex.create(ROWS[:2800], folder, cluster.client, shards=4))
        call("add_rows", lambda: index.add(ROWS[2800:], ids=np.arange(2800, 3000)))
        assert call("remove_ids", lambda: index.remove(np.arange(0, 3000, 10))) == 300
        return index, call("search_shard", lambda: answers(index))

    def fatally(task, call):
        cluster.add_workers(2 - len(cluster.workers))
        (marker := tmp_path / "marker").unlink(missing_ok=True)
        with monkeypatch.context() as patch:
            patch.setattr(shard_tasks, task, stalling(getattr(shard_tasks, task), marker))
            return with_a_death(cluster, marker, call)

    calm, wanted = run(tmp_path / "calm", lambda _, call: call())
    index, found = run(tmp_path / "rough", fatally)
    np.testing.assert_array_equal(found, wanted)
    assert not np.array_equal(wanted[1], calm.search(QUERIES, 10, exact=True)[1])
    assert_holds(index, np.flatnonzero(np.arange(3000) % 10))
    assert len(os.listdir(tmp_path / "rough")) == len(os.listdir(tmp_path / "calm"))
    assert index.verify() == calm.verify() and index.verify().violations == 0


@pytest.mark.slow
def test_a_death_while_the_rows_are_read_loses_none(cluster, da, tmp_path):
    blocks = da.from_array(ROWS[:600], chunks=(100, 16))
    x = blocks.map_blocks(stalling(np.copy, tmp_path / "marker"), meta=ROWS[:0])
    index = with_a_death(cluster, tmp_path / "marker", lambda: ShardedIndex.create(x, tmp_path / "a", cluster.client))
    assert_holds(index, np.arange(600))


@pytest.mark.slow
def test_with_no_worker_left_a_call_names_the_shards_and_works_again_later(cluster, da, tmp_path, monkeypatch):
    index = ShardedIndex.create(ROWS[:600], tmp_path, cluster.client, timeout=0.3)
    wanted = answers(index)
    cluster.kill()
    with monkeypatch.context() as patch:
        patch.setattr(shard_tasks, "search_shard", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        with pytest.raises(TimeoutError, match="shard 0, 1 cannot be brought back"):
            answers(index)
    with pytest.raises(TimeoutError, match="no worker"):
        index.add(da.from_array(ROWS[600:700]))
    cluster.add_workers(2)
    np.testing.assert_array_equal(answers(index), wanted)
    assert len(index) == 600


@pytest.mark.slow
def test_a_shard_that_kills_its_workers_is_given_up(cluster, tmp_path, monkeypatch):
    index = ShardedIndex.create(ROWS[:100], tmp_path, cluster.client, shards=1)
    monkeypatch.setattr(shard_placement, "_MAX_WORKER_DEATHS", 0)
    monkeypatch.setattr(shard_tasks, "search_shard", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    with pytest.raises(RuntimeError, match=r"shard 0 cannot be brought back.*died"):
        answers(index)
    assert len(cluster.workers) == 1


@pytest.mark.slow
def test_a_lost_shard_is_an_error_and_never_a_partial_answer(cluster, tmp_path):
    index = ShardedIndex.create(ROWS[:600], tmp_path / "a", cluster.client)
    wanted = answers(index)
    shutil.copytree(tmp_path / "a", tmp_path / "backup")
    for path in (tmp_path / "a").glob("*.navindex"):
        path.unlink()
    cluster.kill()
    with pytest.raises(IndexFileError, match=r"shard [01] cannot be opened.*is missing"):
        answers(index)
    shutil.copytree(tmp_path / "backup", tmp_path / "a", dirs_exist_ok=True)
    np.testing.assert_array_equal(answers(index), wanted)


@pytest.mark.parametrize("which", [0, 1], ids=["index", "journal"])
def test_damage_is_named_and_a_save_from_memory_mends_it(client, tmp_path, which):
    index = ShardedIndex.create(ROWS[:600], tmp_path, client)
    index.add(ROWS[600:610])
    path = tmp_path / json.loads((tmp_path / "manifest.json").read_text())["shards"][1]["files"][which]["name"]
    whole = path.read_bytes()
    for damaged, message in [(whole[:-1], "bytes, not"), (whole[:300] + bytes([whole[300] ^ 1]) + whole[301:], "sum")]:
        path.write_bytes(damaged)
        with pytest.raises(IndexFileError, match=f"shard 1 cannot be opened.*{path.name} is damaged.*{message}"):
            ShardedIndex.load(tmp_path, client)
    index.save(tmp_path)
    np.testing.assert_array_equal(answers(ShardedIndex.load(tmp_path, client)), answers(index))
    assert index.verify().ok
    next(tmp_path.glob("*.navindex")).write_bytes(whole)
    with pytest.raises(IndexFileError, match="is damaged"):
        index.verify()


def test_a_bad_manifest_is_refused(client, tmp_path):
    with pytest.raises(FileNotFoundError, match="no sharded index"):
        ShardedIndex.load(tmp_path, client)
    ShardedIndex.create(ROWS[:50], folder := tmp_path / "a", client, shards=1).close()
    text = (folder / "manifest.json").read_text()
    name = shutil.copy(next(folder.glob("*.navindex")), tmp_path).rsplit(os.sep)[-1]

    def edited(old, new):
        fields = json.loads(text.replace(old, new))
        del fields["checksum"]
        canonical = json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()
        return json.dumps(fields | {"checksum": xxhash.xxh3_64_hexdigest(canonical)})

    for manifest, message in [
        (text[:-5], "damaged"),
        (text.replace('"next_id": 50', '"next_id": 40'), "checksum"),
        ('{"name": "an app"}', "not the manifest"),
        (edited('"version": 3', '"version": 4'), "newer"),
        (edited(name, f"../{name}"), "not the name of a shard's file"),
        (edited(name, str(tmp_path / name)), "not the name of a shard's file"),
        (edited('"l2"', '"l7"'), "metric"),
        (edited('"rows": 50', '"rows": 51'), "shard 0 .* not what the manifest describes"),
    ]:
        (folder / "manifest.json").write_text(manifest)
        with pytest.raises(IndexFileError, match=message):
            ShardedIndex.load(folder, client)


def test_a_change_that_fails_on_one_shard_or_at_the_manifest_is_on_none(client, tmp_path, monkeypatch):
    index, add_rows = ShardedIndex.create(ROWS[:600], tmp_path, client), shard_tasks.add_rows
    wanted, files = answers(index), sorted(os.listdir(tmp_path))

    def full_disk(*_):
        raise OSError("No space left on device")

    def fails_on_one(slot, threads, source, *rest):
        return full_disk() if source.shard.number else add_rows(slot, threads, source, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(shard_folder, "write_manifest", full_disk)
        for change in (lambda: index.add(ROWS[600:700]), lambda: index.remove(range(0, 600, 2))):
            with pytest.raises(OSError, match="No space"):
                change()
        assert sorted(os.listdir(tmp_path)) == files
        patch.setattr(shard_tasks, "add_rows", fails_on_one)
        with pytest.raises(OSError, match="No space"):
            index.add(ROWS[600:700])
        assert sorted(os.listdir(tmp_path)) == files
    np.testing.assert_array_equal(answers(index), wanted)
    index.add(ROWS[600:650])
    assert_holds(index, np.arange(650))
    assert_holds(ShardedIndex.load(tmp_path, client), np.arange(650))


def test_a_stale_writer_is_refused(client, tmp_path, monkeypatch):
    first = ShardedIndex.create(ROWS[:600], tmp_path, client)
    second, third = ShardedIndex.load(tmp_path, client), ShardedIndex.load(tmp_path, client)
    commit = third._shards.commit

    def overtaken(*arguments, **fields):
        first.add(ROWS[600:650])
        commit(*arguments, **fields)

    monkeypatch.setattr(third._shards, "commit", overtaken)
    for call in (third.add, second.add, lambda _: second.remove([1]), lambda _: second.save(tmp_path)):
        with pytest.raises(RuntimeError, match="another writer"):
            call(ROWS[700:720])
    with pytest.raises(FileExistsError):
        ShardedIndex.create(ROWS[:5], tmp_path, client)
    assert_holds(third, np.arange(600))
    assert_holds(ShardedIndex.load(tmp_path, client), np.arange(650))


def test_a_save_replaces_an_older_one_whole_and_spares_other_files(client, tmp_path, monkeypatch):
    index, copy = ShardedIndex.create(ROWS[:600], tmp_path / "a", client), tmp_path / "copy"
    index.save(copy)
    (copy / "mine.npy").write_text("kept")
    index.add(ROWS[600:650])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(shard_folder, "write_manifest", lambda *_: 1 / 0)
        index.save(copy)
    assert_holds(ShardedIndex.load(copy, client), np.arange(600))
    index.save(copy)
    assert_holds(ShardedIndex.load(copy, client), np.arange(650))
    assert sorted(path.suffix for path in copy.iterdir()) == ["", ".json", ".navindex", ".navindex", ".npy"]
