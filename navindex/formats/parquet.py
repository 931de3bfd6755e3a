"""Parquet files, whole or in batches, and folders of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from navindex.errors import import_extra
from navindex.formats.arrow import Selection, read_selection, select_columns
from navindex.formats.columns import SAMPLE_ROWS
from navindex.formats.names import match_columns
from navindex.formats.reading import Options, Reading, counted, listed
from navindex.formats.sources import folder_parts

_BATCH_ROWS = 16_384  # Rows decoded at once, which bounds the memory that a large row group takes.


def read_parquet(path: Path, options: Options) -> Reading:
    """Read a Parquet file, or the parts under a folder laid end to end."""
    if path.is_dir():
        return _read_folder(path, options)
    with _open_parquet(path) as source:
        return _read_whole(source, options)


def parquet_batches(
    file: Path, options: Options, row_groups: Sequence[int] | None = None, batch_rows: int = _BATCH_ROWS
) -> Iterator[Reading]:
    """Read a Parquet file, or some of its row groups, in batches. A file with no rows gives no batch.

    The columns are chosen for the whole file, so every row group gives the ones that `read_parquet` would.
    """
    with _open_parquet(file) as source:
        if not source.metadata.num_rows:
            return
        selection = _select(source, options)
        start = 0
        for batch in source.iter_batches(batch_rows, row_groups=row_groups, columns=selection.names):
            try:
                reading = read_selection(batch, selection, "Parquet")
            except ValueError as error:
                raise ValueError(f"counting from row {start}, {error}" if start else str(error)) from error
            yield reading
            start += len(batch)


@contextmanager
def _open_parquet(file: Path) -> Iterator[Any]:
    arrow = import_extra("pyarrow", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")
    try:
        with parquet.ParquetFile(file, memory_map=True, page_checksum_verification=True) as source:
            yield source
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"it cannot be read as Parquet: {error}") from error


def _select(source: Any, options: Options) -> Selection:
    return select_columns(source.schema_arrow, options, lambda names: source.iter_batches(SAMPLE_ROWS, columns=names))


def _read_whole(source: Any, options: Options) -> Reading:
    selection = _select(source, options)
    return read_selection(source.read(columns=selection.names), selection, "Parquet")


def _read_folder(folder: Path, options: Options) -> Reading:
    files, others = folder_parts(folder)
    if not files:
        raise ValueError("it is a folder with no Parquet files in it")
    parts: list[Reading] = []
    for file in files:
        try:
            with _open_parquet(file) as source:
                if source.metadata.num_rows:  # Spark writes a part for every task, even one with no rows.
                    part = _read_whole(source, options)
                    parts.append(like_first_part(part, parts[0].names, parts[0].vectors.shape[1]) if parts else part)
        except ValueError as error:
            raise ValueError(f"{file.relative_to(folder)}: {error}") from error
    if not parts:
        raise ValueError("its Parquet files have no rows")

    def shown(files: list[Path]) -> str:
        return counted("file", [str(file.relative_to(folder)) for file in files])

    return Reading(
        np.concatenate([part.vectors for part in parts]),
        f"{parts[0].origin} {shown(files)}",
        [*parts[0].left_out, *([shown(others)] if others else [])],
        None if options.ids is None else [value for part in parts if part.ids is not None for value in part.ids],
        parts[0].names,
    )


def like_first_part(part: Reading, names: Sequence[str], d: int) -> Reading:
    """Put a part's columns in the order of the first part's, or refuse it if it has other columns or another width."""
    if sorted(part.names) != sorted(names):
        raise ValueError(f"its vectors are in {counted('column', part.names)}, but those before it in {listed(names)}")
    if (width := part.vectors.shape[1]) != d:
        raise ValueError(f"its vectors have {width} values, but those before it have {d}")
    return match_columns(part, names)
