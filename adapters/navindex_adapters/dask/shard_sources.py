"""Checks new rows and ids where they are, and stages them in the folder, from where each shard takes its part."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np

from navindex.checks import as_ids, as_matrix, as_rows
from navindex.errors import import_extra
from navindex.formats import read_vectors
from navindex.formats.columns import Columns, listed
from navindex.formats.containers import arrow_matrix, vector_fields
from navindex.formats.reader import file_format
from navindex_adapters.dask.shard_folder import Draft
from navindex_adapters.dask.shard_placement import Placement

_PIECE_VALUES = 2**24  # 64 MB of float32: a comfortable size for one Dask task.
_PARQUET_BATCH = 16_384  # Rows decoded at once, which bounds the memory for a large row group.
_SUFFIXES = (".npy", ".parquet", ".pq")


class Piece(NamedTuple):
    """An npy file of checked rows or ids."""

    path: Path
    shape: tuple[int, ...]
    origin: str
    fields: tuple[str, ...] = ()  # The Parquet columns, where a vector is made of several.


class Staged(NamedTuple):
    rows: list[Piece]
    ids: list[Piece] | None  # None for default ids.
    d: int

    @property
    def total(self) -> int:
        return _length(self.rows)


def stage(data: Any, ids: Any, columns: Columns | None, d: int | None, draft: Draft, placement: Placement) -> Staged:
    """Only what the caller already holds in memory is staged by the client."""
    files = _files(data)
    if files is None and (columns is not None or isinstance(ids, str)):
        raise ValueError("columns, and a column's name as ids, are for files; slice an array instead")
    id_column = ids if isinstance(ids, str) else None
    id_pieces = None if ids is None else [] if id_column is not None else _stage_ids(ids, draft, placement)
    if files is not None:
        pieces = _gathered(placement, [dask.delayed(_stage_file)(draft, file, columns, id_column) for file in files])
        rows = [piece for piece in pieces if len(piece.shape) == 2]
        if id_column is not None:
            id_pieces = [piece for piece in pieces if len(piece.shape) == 1]
    elif dask.is_dask_collection(data):
        if getattr(data, "ndim", None) != 2 or not hasattr(data, "chunks"):
            raise ValueError(f"x must be a Dask array of shape (n, d), got {data!r:.200}")
        rows = _stage_blocks(data.rechunk({1: -1}), _write_rows, "x", draft, placement)
    else:
        rows = _write_rows(draft, as_matrix(data, "x", d), "")
    staged = Staged(rows, id_pieces, _width(rows, d))
    if id_pieces is not None and _length(id_pieces) != staged.total:
        raise ValueError(f"x has {staged.total:,} rows, but there are {_length(id_pieces):,} ids; nothing was added")
    return staged


def read_span(pieces: list[Piece], start: int, stop: int) -> Iterator[np.ndarray]:
    """Rows `start` to `stop` of the pieces laid end to end, in mapped parts."""
    for piece in pieces:
        if max(start, 0) < min(stop, piece.shape[0]):
            yield np.load(piece.path, mmap_mode="r")[max(start, 0) : stop]
        start = start - piece.shape[0]
        stop = stop - piece.shape[0]


def _length(pieces: list[Piece]) -> int:
    return sum(piece.shape[0] for piece in pieces)


def _width(rows: list[Piece], d: int | None) -> int:
    if d is None and not rows:
        raise ValueError("the files hold no rows, so the number of dimensions is unknown")
    d = d or rows[0].shape[1]
    named = [piece for piece in rows if piece.fields]
    for piece in rows:
        if piece.shape[1] != d:
            raise ValueError(f"{piece.origin} has rows of {piece.shape[1]} values; expected {d}; nothing was added")
        if piece.fields and piece.fields != named[0].fields:
            raise ValueError(
                f"{piece.origin} has the columns {listed(piece.fields)}, but {named[0].origin} has "
                f"{listed(named[0].fields)}; name them with the columns option"
            )
    return d


def _files(data: Any) -> list[Path] | None:
    """The files that `data` names, or None if it is an array."""
    names = [data] if isinstance(data, str | os.PathLike) else data
    if not isinstance(names, list | tuple) or not names or not all(isinstance(n, str | os.PathLike) for n in names):
        return None
    return [file for name in names for file in _expanded(os.fspath(name))]


def _expanded(name: str) -> list[Path]:
    name = os.path.expanduser(name)
    matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
    files: set[Path] = set()
    for match in (Path(match).absolute() for match in matches):
        if not match.is_dir():
            files.add(match)
            continue
        for file in match.rglob("*"):
            # Spark and others keep their own records under names that start with "_" or ".".
            is_hidden = any(part.startswith(("_", ".")) for part in file.relative_to(match).parts)
            if file.suffix.lower() in _SUFFIXES and not is_hidden and not file.is_dir():
                files.add(file)
    if not files:
        raise FileNotFoundError(
            f"{name} is not a file, a pattern that matches one, or a folder of Parquet or npy files"
        )
    return sorted(files, key=_natural_order)


def _natural_order(file: Path) -> tuple[list[Any], str]:
    """part.2 comes before part.10."""
    parts = re.split(r"([0-9]+)", str(file))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], str(file)


def _gathered(placement: Placement, tasks: Sequence[Any]) -> list[Piece]:
    return [piece for pieces in placement.compute(tasks) for piece in pieces]


def _stage_ids(ids: Any, draft: Draft, placement: Placement) -> list[Piece]:
    if not dask.is_dask_collection(ids):
        return _write_ids(draft, ids, "")
    if getattr(ids, "ndim", None) != 1 or not hasattr(ids, "chunks"):
        raise ValueError(f"ids must be a 1-D Dask array, got {ids!r:.200}")
    return _stage_blocks(ids, _write_ids, "ids", draft, placement)


def _stage_blocks(array: Any, write: Any, name: str, draft: Draft, placement: Placement) -> list[Piece]:
    task = dask.delayed(write)
    blocks = array.to_delayed().ravel()
    return _gathered(placement, [task(draft, block, f"block {at} of {name}") for at, block in enumerate(blocks)])


def _stage_file(draft: Draft, file: Path, columns: Columns | None, id_column: str | None) -> list[Piece]:
    try:
        if file_format(file) == "parquet":
            return list(_stage_parquet(draft, file, columns, id_column))
        if id_column is not None:
            raise ValueError(f"only Parquet files have a column {id_column!r} of ids; pass the ids as an array")
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    return _write_rows(draft, read_vectors(file, columns=columns), str(file))


def _stage_parquet(draft: Draft, file: Path, columns: Columns | None, id_column: str | None) -> Iterator[Piece]:
    """In batches, because one file may be larger than a worker's memory."""
    arrow = import_extra("pyarrow", "parquet")
    start = 0
    with _opened_parquet(file) as source:
        schema = source.schema_arrow
        if id_column is not None and id_column not in schema.names:
            raise ValueError(f"there is no column {id_column!r}; the columns are {listed(schema.names)}")
        if id_column is not None and columns is None:
            schema = schema.remove(schema.names.index(id_column))
        names = vector_fields(schema, columns)
        wanted = list(dict.fromkeys(names if id_column is None else [*names, id_column]))
        try:
            for batch in source.iter_batches(_PARQUET_BATCH, columns=wanted):
                table = arrow.Table.from_batches([batch])
                for piece in _write_rows(draft, arrow_matrix(table, names), ""):
                    yield piece._replace(origin=str(file), fields=tuple(names) if len(names) > 1 else ())
                if id_column is not None:
                    yield from _write_ids(draft, arrow_matrix(table, [id_column]).squeeze(axis=1), "")
                start += len(batch)
        except (arrow.ArrowException, TypeError, ValueError) as error:
            raise ValueError(f"counting from row {start}, {error}" if start else str(error)) from error


def _opened_parquet(file: Path) -> Any:
    try:
        return import_extra("pyarrow.parquet", "parquet").ParquetFile(file)
    except (import_extra("pyarrow", "parquet").ArrowException, OSError) as error:
        raise ValueError(f"it cannot be read as Parquet: {error}") from error


def _write_rows(draft: Draft, values: Any, origin: str) -> list[Piece]:
    matrix = as_matrix(values, "x")
    pieces = []
    step = max(1, _PIECE_VALUES // matrix.shape[1])
    for start in range(0, max(len(matrix), 1), step):  # An empty piece still tells the width.
        try:
            rows = as_rows(matrix[start : start + step], "x", consequence="; nothing was added")
        except ValueError as error:
            where = (f"{origin}: " if origin else "") + (f"counting from row {start}, " if start else "")
            raise ValueError(f"{where}{error}") from error
        pieces.append(_write_piece(draft, rows, origin))
    return pieces


def _write_ids(draft: Draft, values: Any, origin: str) -> list[Piece]:
    ids = as_ids(values, "ids")
    if ids.min(initial=0) < 0:
        raise ValueError(f"ids must not be negative, got {ids.min()}; nothing was added")
    return [_write_piece(draft, ids, origin)]


def _write_piece(draft: Draft, array: np.ndarray, origin: str) -> Piece:
    np.save(path := draft.new_path("npy"), array, allow_pickle=False)
    return Piece(path, array.shape, origin)
