"""Parquet in batches and in folders, as the shards read it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from navindex.formats import read_vectors
from navindex.formats.arrow import read_table
from navindex.formats.parquet import parquet_batches
from navindex.formats.reading import Options

ROWS = np.arange(18, dtype=np.float32).reshape(6, 3) / 4
TABLE = pd.DataFrame({"year": range(1990, 1996), "score": ROWS[:, 0], "output": list(map(str, ROWS.tolist()))})


def test_batches_row_groups_and_tables_give_the_columns_of_the_whole_file(tmp_path):
    TABLE.to_parquet(file := tmp_path / "a.parquet", row_group_size=2)
    batches = list(parquet_batches(file, Options(ids="year"), row_groups=[1, 2], batch_rows=3))
    np.testing.assert_array_equal(np.concatenate([batch.vectors for batch in batches]), ROWS[2:])
    assert [batch.ids for batch in batches] == [[1992, 1993, 1994], [1995]]
    np.testing.assert_array_equal(read_table(pa.Table.from_pandas(TABLE), Options()).vectors, ROWS)


def test_a_folder_gives_the_rows_that_pandas_gives(tmp_path):
    for name in ("parts", "elsewhere"):
        (tmp_path / name).mkdir()
    (tmp_path / "parts/d").symlink_to(tmp_path / "elsewhere", target_is_directory=True)
    for start, name in enumerate(["a.parquet", "b.parquet.gzip", "c.000", "d/e.parq", "f", "g.c000.snappy"]):
        TABLE[start : start + 1].to_parquet(tmp_path / "parts" / name, index=False)
    assert len(pd.read_parquet(tmp_path / "parts")) == len(ROWS)
    np.testing.assert_array_equal(read_vectors(tmp_path / "parts"), ROWS)
    (tmp_path / "parts/b.parquet.gzip").write_bytes(b"damaged")
    with pytest.raises(ValueError, match=r"b\.parquet\.gzip: it cannot be read as Parquet"):
        read_vectors(tmp_path / "parts")


def test_the_parts_of_a_folder_are_matched_by_column_name(tmp_path):
    table = pd.DataFrame(ROWS, columns=list("xyz"))
    table[:3].to_parquet(tmp_path / "a.parquet")
    table[3:][list("zxy")].to_parquet(tmp_path / "b.parquet")
    np.testing.assert_array_equal(read_vectors(tmp_path), ROWS)
