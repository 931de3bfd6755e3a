"""Dask arrays and files as input."""

import tracemalloc

import numpy as np
import pytest

from navindex_adapters.dask import shard_tasks
from navindex_adapters.dask.sharded import ShardedIndex
from oracle import gaussian

ROWS = gaussian(120, 3)


def found_ids(index, rows=ROWS):
    D, I = index.search(rows, 1)
    assert len(index) == len(rows) and not D.any()
    return I[:, 0].tolist()


@pytest.fixture
def pa():
    import pyarrow

    return pyarrow


def write_table(path, **columns):
    import pyarrow as pa
    import pyarrow.parquet as pq

    path.parent.mkdir(parents=True, exist_ok=True)
    table = pa.table(columns)
    pq.write_table(table, path, row_group_size=max(7, len(table) // 4))


@pytest.mark.parametrize("source", ["array", "npy", "parquet"])
@pytest.mark.slow
def test_the_rows_do_not_pass_through_the_client(cluster, da, pa, tmp_path, source):
    """This process is the scheduler too, and never holds as much as one of the two blocks."""
    distinct = da.random.default_rng(0).standard_normal((100, 128), chunks=(50, 128), dtype=np.float32)
    array = distinct.map_blocks(np.repeat, 160, axis=0, chunks=(8000, 128))  # Copies make the build quick.
    rows = array.compute(scheduler="synchronous")
    for part, block in enumerate(np.split(rows, 2)):
        np.save(tmp_path / f"{part}.npy", block)
        write_table(tmp_path / f"{part}.parquet", v=pa.FixedSizeListArray.from_arrays(block.ravel(), 128))
    x = array if source == "array" else tmp_path / f"*.{source}"
    ShardedIndex.create(ROWS, tmp_path / "imports", cluster.client).close()
    tracemalloc.start()
    try:
        index = ShardedIndex.create(x, tmp_path / "index", cluster.client)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < rows.nbytes / 4
    assert index.search(rows[::160], 160, exact=True)[1].ravel().tolist() == list(range(16_000))


def test_npy_files_are_read_in_natural_order_however_they_are_named(client, tmp_path):
    (folder := tmp_path / "rows [v1]").mkdir()
    for part, block in enumerate(np.split(ROWS, 12)):
        np.save(folder / f"part.{part}.npy", np.asfortranarray(block, ">f8") if part % 2 else block)
    np.save(folder / "part.12.npy", ROWS[:0])
    (folder / "notes.txt").write_text("not vectors")
    listed = [str(folder / f"part.{part}.npy") for part in range(12)]
    for number, x in enumerate([folder, str(tmp_path / "rows*" / "*.npy"), listed]):
        assert found_ids(ShardedIndex.create(x, tmp_path / str(number), client)) == list(range(120))
    index = ShardedIndex.create(folder, tmp_path / "cut", client, columns="1:", ids=np.arange(120)[::-1])
    assert found_ids(index, ROWS[:, 1:]) == list(range(119, -1, -1))


def test_parquet_gives_vectors_and_ids(client, pa, tmp_path):
    ids = np.arange(120) * 2**33
    for name, span in [
        ("day=1/a", slice(50)),
        ("day=2/a", slice(50, 120)),
        ("day=2/b", slice(0)),
        ("_tmp/a", slice(9)),
    ]:
        vectors = pa.array(ROWS[span].tolist(), pa.list_(pa.float64()))
        write_table(tmp_path / "lists" / f"{name}.parquet", doc=ids[span], one=vectors, other=vectors)
    write_table(tmp_path / "flat.parquet", doc=ids + 1, x=ROWS[:, 0], y=ROWS[:, 1], z=-ROWS[:, 2])
    index = ShardedIndex.create(tmp_path / "lists", tmp_path / "index", client, columns="one", ids="doc")
    assert found_ids(index) == ids.tolist()
    index.add(tmp_path / "flat.parquet", ids="doc")
    assert found_ids(index, np.vstack([ROWS, ROWS * [1, 1, -1]])) == [*ids, *(ids + 1)]


def test_a_dask_array_may_have_blocks_of_unknown_length(client, da, tmp_path):
    array, kept = da.from_array(ROWS, chunks=(25, 2)), ROWS[:, 0] > 0
    mask = array[:, 0] > 0
    index = ShardedIndex.create(array[mask], tmp_path, client, ids=da.arange(120, chunks=25)[mask])
    assert found_ids(index, ROWS[kept]) == np.flatnonzero(kept).tolist()


def test_a_bad_file_is_named_and_leaves_no_index(client, tmp_path):
    np.save(tmp_path / "good.npy", ROWS)
    np.save(tmp_path / "wide.npy", gaussian(5, 4))
    np.save(tmp_path / "nan.npy", ROWS * np.nan)
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    write_table(tmp_path / "xy.parquet", id=[1, None], name=["a", "b"], x=[1.0, 2.0], y=[3.0, 4.0])
    write_table(tmp_path / "xy2.parquet", x=[1.0], y=[2.0])
    write_table(tmp_path / "xz.parquet", x=[1.0], z=[2.0])
    np.save(tmp_path / "times.npy", 1_700_000_000 + np.arange(100)[:, None])
    write_table(tmp_path / "long.parquet", x=np.append(np.zeros(20_000), np.inf))
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "xy.parquet").read_bytes()[:-9])
    for names, options, message in [
        (["good.npy", "wide.npy"], {}, "wide.npy has rows of 4 values; expected 3"),
        (["good.npy", "nan.npy"], {}, "nan.npy: row 0 of x contains NaN"),
        (["objects.npy"], {}, "objects.npy: it holds pickled objects"),
        (["good.npy"], {"ids": "id"}, "good.npy: only Parquet"),
        (["good.npy", "absent*"], {}, "absent"),
        (["cut.parquet"], {}, "cut.parquet: it cannot be read as Parquet"),
        (["long.parquet"], {}, "long.parquet: counting from row 16384, row 3616 of x contains inf"),
        (["xy2.parquet", "xz.parquet"], {}, "xz.parquet: its vectors are in columns 'x', 'z'"),
        (["times.npy"], {}, "times.npy: .* Subtract an origin"),
        (["xy.parquet"], {"ids": "id"}, "xy.parquet: row 1 of column 'id' has a missing value"),
        (["xy.parquet"], {"ids": "name"}, "xy.parquet: ids must hold integers"),
        (["xy.parquet"], {"ids": "x"}, "xy.parquet: ids must hold integers"),
        (["xy.parquet"], {"ids": "key"}, "xy.parquet: there is no column 'key'"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            ShardedIndex.create([tmp_path / name for name in names], tmp_path / "index", client, **options)
        assert not (tmp_path / "index" / "manifest.json").exists()


def test_parquet_is_read_as_read_vectors_reads_it(inline, tmp_path):
    cells = [str(row.tolist()) for row in ROWS]
    write_table(tmp_path / "text" / "a.parquet", year=[2020] * 60, score=ROWS[:60, 0], embedding=cells[:60])
    write_table(tmp_path / "text" / "b_000000_0", year=[2021] * 60, score=ROWS[60:, 0], embedding=cells[60:])
    assert found_ids(ShardedIndex.create(tmp_path / "text", tmp_path / "index")) == list(range(120))


def test_columns_are_matched_by_name_between_files_and_between_calls(inline, tmp_path):
    for name, order, rows in [("a", "xyz", ROWS[:40]), ("b", "zxy", ROWS[40:80]), ("c", "yzx", ROWS[80:])]:
        write_table(tmp_path / f"{name}.parquet", **{axis: rows[:, "xyz".index(axis)] for axis in order})
    ShardedIndex.create(tmp_path / "[ab].parquet", tmp_path / "index").close()
    (index := ShardedIndex.load(tmp_path / "index")).add(tmp_path / "c.parquet")
    np.testing.assert_array_equal(index.reconstruct(range(120)), ROWS)


@pytest.mark.parametrize(("x", "folder"), [("data", "data/index"), ("data/**/*.npy", "data/index"), ("data/*", "data")])
def test_an_index_inside_its_input_never_reads_its_own_files(inline, tmp_path, x, folder):
    (tmp_path / "data" / "index").mkdir(parents=True)
    np.save(tmp_path / "data" / "rows.npy", ROWS)
    np.save(left := tmp_path / folder / "00000001-0123abcd-4567cdef.npy", ROWS)  # As a killed `create` leaves it.
    index = ShardedIndex.create(tmp_path / x, tmp_path / folder)
    assert found_ids(index) == list(range(120)) and not left.exists()
    index.add(tmp_path / x)
    assert len(index) == 240


@pytest.mark.parametrize("starts_empty", [False, True])
def test_later_files_are_matched_in_any_letter_case_and_other_names_need_columns(inline, tmp_path, starts_empty):
    write_table(first := tmp_path / "first.parquet", age=[1.5], income=[2.5])
    write_table(swapped := tmp_path / "swapped.parquet", Income=[4.5], Age=[3.5])
    write_table(other := tmp_path / "other.parquet", lat=[5.5], lon=[6.5])
    index = ShardedIndex.create(np.empty((0, 2)) if starts_empty else first, tmp_path / "index")
    index.upsert(first, [0])
    index.add(swapped)
    with pytest.raises(ValueError, match=r"other.parquet: its columns are 'lat', 'lon'.*columns="):
        index.add(other)
    index.add(other, columns=["lon", "lat"])
    index.add(swapped, columns="0:")
    index.add(swapped, columns=["Income", "Age"])
    assert index.reconstruct(range(5)).tolist() == [[1.5, 2.5], [3.5, 4.5], [6.5, 5.5], [3.5, 4.5], [4.5, 3.5]]


@pytest.mark.parametrize("source", ["array", "file", "dask"])
def test_timestamps_are_refused_when_they_come_one_at_a_time(inline, da, tmp_path, source):
    times = 1_700_000_000 + np.arange(12)[:, None]
    index = ShardedIndex.create(times[:1], tmp_path / "index")
    np.save(tmp_path / "next.npy", times[1:2])
    x = {"array": times[1:2], "file": tmp_path / "next.npy", "dask": da.from_array(times[1:2])}[source]
    with pytest.raises(ValueError, match="too close together for float32"):
        index.add(x)
    assert len(index) == 1


def test_timestamps_are_refused_when_each_block_holds_one(inline, da, tmp_path):
    with pytest.raises(ValueError, match="too close together for float32"):
        ShardedIndex.create(da.from_array(1_700_000_000 + np.arange(12)[:, None], chunks=1), tmp_path)


def test_stored_rows_are_fetched_only_for_input_that_is_not_float32(inline, tmp_path, monkeypatch):
    index = ShardedIndex.create(ROWS, tmp_path / "index")
    samples, sample_rows = [], shard_tasks.sample_rows
    monkeypatch.setattr(shard_tasks, "sample_rows", lambda *given: samples.append(sample_rows(*given)) or samples[-1])
    np.save(tmp_path / "more.npy", np.float32(ROWS[:2] + 1))
    index.add(tmp_path / "more.npy")
    assert not samples
    index.add(np.float64(ROWS[:2]) + 0.1)
    assert 16 <= sum(map(len, samples)) <= 32 and len(index) == 124
