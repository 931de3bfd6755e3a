"""Dask arrays and files as input."""

import tracemalloc

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from navindex_adapters.dask.sharded import ShardedIndex
from oracle import gaussian

ROWS = gaussian(120, 3)


def found_ids(index, rows=ROWS):
    D, I = index.search(rows, 1)
    assert len(index) == len(rows) and not D.any()
    return I[:, 0].tolist()


def write_table(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    table = pa.table(columns)
    pq.write_table(table, path, row_group_size=max(7, len(table) // 4))


@pytest.mark.parametrize("source", ["array", "npy", "parquet"])
def test_the_rows_do_not_pass_through_the_client(cluster, tmp_path, source):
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


def test_npy_files_are_read_in_natural_order_however_they_are_named(cluster, tmp_path):
    (folder := tmp_path / "rows [v1]").mkdir()
    for part, block in enumerate(np.split(ROWS, 12)):
        np.save(folder / f"part.{part}.npy", np.asfortranarray(block, ">f8") if part % 2 else block)
    np.save(folder / "part.12.npy", ROWS[:0])
    (folder / "notes.txt").write_text("not vectors")
    listed = [str(folder / f"part.{part}.npy") for part in range(12)]
    for number, x in enumerate([folder, str(tmp_path / "rows*" / "*.npy"), listed]):
        assert found_ids(ShardedIndex.create(x, tmp_path / str(number), cluster.client)) == list(range(120))
    index = ShardedIndex.create(folder, tmp_path / "cut", cluster.client, columns="1:", ids=np.arange(120)[::-1])
    assert found_ids(index, ROWS[:, 1:]) == list(range(119, -1, -1))


def test_parquet_gives_vectors_and_ids(cluster, tmp_path):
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
    index = ShardedIndex.create(tmp_path / "lists", tmp_path / "index", cluster.client, columns="one", ids="doc")
    assert found_ids(index) == ids.tolist()
    index.add(tmp_path / "flat.parquet", ids="doc")
    assert found_ids(index, np.vstack([ROWS, ROWS * [1, 1, -1]])) == [*ids, *(ids + 1)]


def test_a_dask_array_may_have_blocks_of_unknown_length(cluster, tmp_path):
    array, kept = da.from_array(ROWS, chunks=(25, 2)), ROWS[:, 0] > 0
    mask = array[:, 0] > 0
    index = ShardedIndex.create(array[mask], tmp_path, cluster.client, ids=da.arange(120, chunks=25)[mask])
    assert found_ids(index, ROWS[kept]) == np.flatnonzero(kept).tolist()


def test_a_bad_file_is_named_and_leaves_no_index(cluster, tmp_path):
    np.save(tmp_path / "good.npy", ROWS)
    np.save(tmp_path / "wide.npy", gaussian(5, 4))
    np.save(tmp_path / "nan.npy", ROWS * np.nan)
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    write_table(tmp_path / "xy.parquet", id=[1, None], name=["a", "b"], x=[1.0, 2.0], y=[3.0, 4.0])
    write_table(tmp_path / "yx.parquet", y=[1.0], x=[2.0])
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
        (["xy.parquet", "yx.parquet"], {}, "yx.parquet has the columns 'y', 'x'"),
        (["xy.parquet"], {"ids": "id"}, "xy.parquet: row 1 of column 'id' has a missing value"),
        (["xy.parquet"], {"ids": "name"}, "xy.parquet: column 'name' holds string"),
        (["xy.parquet"], {"ids": "x"}, "xy.parquet: ids must hold integers"),
        (["xy.parquet"], {"ids": "key"}, "xy.parquet: there is no column 'key'"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            ShardedIndex.create([tmp_path / name for name in names], tmp_path / "index", cluster.client, **options)
        assert not (tmp_path / "index" / "manifest.json").exists()
