"""Parquet in batches and in folders, as the shards read it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from navindex.formats import read_vectors
from navindex.formats.arrow import read_table, select_columns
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


@pytest.mark.parametrize("view", [pa.list_view, pa.large_list_view])
def test_a_list_view_is_a_list(tmp_path, view):
    table = pa.Table.from_pandas(TABLE[["year", "score"]]).append_column(
        "v", pa.array(ROWS.tolist(), view(pa.float32()))
    )
    pq.write_table(table, tmp_path / "a.parquet")
    np.testing.assert_array_equal(read_vectors(tmp_path / "a.parquet"), ROWS)


def test_the_list_of_column_names_is_not_rebuilt_for_each_column():
    class CountingSchema:
        """pyarrow builds `names` anew on each use, in time proportional to the columns."""

        def __init__(self, width):
            self.fields = [pa.field(f"f{at}", pa.float32()) for at in range(width)]
            self.pandas_metadata = None
            self.uses = 0

        def __iter__(self):
            return iter(self.fields)

        @property
        def names(self):
            self.uses += 1
            return [field.name for field in self.fields]

    for columns in (None, ":"):
        schema = CountingSchema(200)
        assert len(select_columns(schema, Options(columns=columns), None).vector) == 200
        assert schema.uses == 1


def test_decimal_columns_are_numbers(tmp_path):
    table = pd.DataFrame(ROWS, columns=list("xyz"))
    table.assign(y=[Decimal(float(value)) for value in table["y"]]).to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal(read_vectors(tmp_path / "a.parquet"), ROWS)
