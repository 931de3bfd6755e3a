"""Checks new rows and ids where they are, and stages them as npy files in the folder. Each shard reads its part."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np

from navindex.checks import as_ids, as_matrix, as_rows, check_float32_keeps_rows_apart
from navindex.formats.names import listed, match_columns, split_numbered
from navindex.formats.parquet import like_first_part, parquet_batches
from navindex.formats.reader import file_format, read_file
from navindex.formats.reading import Columns, Options, Reading
from navindex.formats.sources import folder_parts, natural_order
from navindex_adapters.dask.shard_folder import Draft, is_index_file
from navindex_adapters.dask.shard_placement import Placement

_PIECE_VALUES = 2**24  # 64 MB of float32: a comfortable size for one Dask task.
_SAMPLED_VALUES = 2**12  # Of each piece that was rounded. The client holds the samples of all pieces at once.


class Piece(NamedTuple):
    """An npy file of checked rows or ids."""

    path: Path
    shape: tuple[int, ...]
    origin: str  # Where the rows came from, for error messages.
    names: tuple[str, ...] = ()  # Of the columns that they came from.
    order: np.ndarray | None = None  # The order in which to read its columns, if not as they are stored.
    unrounded: np.ndarray | None = (
        None  # A few of its rows as they were given, if that was in a type wider than float32.
    )


class Staged(NamedTuple):
    rows: list[Piece]
    ids: list[Piece] | None  # None for default ids.
    d: int

    @property
    def total(self) -> int:
        return _count(self.rows)

    @property
    def names(self) -> tuple[str, ...]:
        return next((piece.names for piece in self.rows if piece.names), ())


def stage(data: Any, ids: Any, columns: Columns | None, d: int | None, draft: Draft, placement: Placement) -> Staged:
    """Stage rows and ids. Workers read files and Dask arrays; the client writes only what is already in its memory."""
    files = _list_files(data)
    id_column = ids if isinstance(ids, str) else None
    if files is None and (columns is not None or id_column is not None):
        raise ValueError("columns, and a column's name as ids, are for files; slice an array instead")
    id_pieces = None if ids is None or id_column is not None else _stage_ids(ids, draft, placement)
    if files is not None:
        options = Options(columns=columns, ids=id_column)
        pieces = _compute_pieces(placement, [dask.delayed(_stage_file)(draft, file, options) for file in files])
        rows = [piece for piece in pieces if len(piece.shape) == 2]
        if id_column is not None:
            id_pieces = [piece for piece in pieces if len(piece.shape) == 1]
    elif dask.is_dask_collection(data):
        if getattr(data, "ndim", None) != 2 or not hasattr(data, "chunks"):
            raise ValueError(f"x must be a Dask array of shape (n, d), got {data!r:.200}")
        rows = _stage_blocks(data.rechunk({1: -1}), _write_rows, "x", draft, placement)
    else:
        rows = _write_rows(draft, as_matrix(data, "x", d), "")
    staged = Staged(rows, id_pieces, _check_width(rows, d))
    if id_pieces is not None and _count(id_pieces) != staged.total:
        raise ValueError(f"x has {staged.total:,} rows, but there are {_count(id_pieces):,} ids; nothing was added")
    return _order_columns(staged, staged.names)


def match_index_columns(staged: Staged, names: tuple[str, ...], columns: Columns | None) -> Staged:
    """Have the new rows read in the order of the index's column `names`, in any letter case, or refuse other names.

    Names count only where each dimension has its own. `columns` allows other names, and fixes the order if it
    lists the names.
    """
    if not all(1 < len(set(each)) == len(each) == staged.d for each in (names, staged.names)):
        return staged
    own = [name.casefold() for name in staged.names]
    if sorted(own) == sorted(map(str.casefold, names)):
        asked = ",".join(map(str, columns)) if isinstance(columns, list | tuple) else str(columns)
        if asked.casefold().replace(" ", "") == ",".join(own).replace(" ", ""):
            return staged
        order = match_columns(Reading(np.arange(staged.d)[None], "", names=staged.names), names).vectors[0]
        return _order_columns(staged, tuple(staged.names[at] for at in order))
    is_renumbered = all(map(split_numbered, [*staged.names, *names]))  # Such as f1 to f8 for f0 to f7.
    if columns is None and not is_renumbered:
        origin = next(piece.origin for piece in staged.rows if piece.names)
        raise ValueError(
            f"{origin}: its columns are {listed(staged.names)}, but the index was built from {listed(names)}; "
            "nothing was added. If they are the same, give them in the index's order as columns="
        )
    return staged


def take_unrounded_sample(staged: Staged) -> tuple[Staged, np.ndarray | None]:
    """Return the pieces without their samples, which no shard needs, and the samples as one matrix, if any."""
    samples = [
        piece.unrounded if piece.order is None else piece.unrounded[:, piece.order]
        for piece in staged.rows
        if piece.unrounded is not None
    ]
    rows = [piece._replace(unrounded=None) for piece in staged.rows]
    return staged._replace(rows=rows), np.concatenate(samples) if samples else None


def _order_columns(staged: Staged, names: tuple[str, ...]) -> Staged:
    """Have every file's named columns read in the order of `names`, as `read_vectors` does for a folder."""

    def reorder(piece: Piece) -> Piece:
        # The reader reorders one row that holds the column numbers.
        numbers = Reading(np.arange(staged.d)[None], piece.origin, names=piece.names)
        try:
            return piece._replace(order=like_first_part(numbers, names, staged.d).vectors[0])
        except ValueError as error:
            raise ValueError(f"{piece.origin}: {error}; nothing was added") from error

    rows = [piece._replace(order=None) if piece.names in ((), names) else reorder(piece) for piece in staged.rows]
    return staged._replace(rows=rows)


def read_span(pieces: list[Piece], start: int, stop: int) -> Iterator[np.ndarray]:
    """Yield rows `start` to `stop` of the pieces laid end to end, a piece at a time."""
    for piece in pieces:
        if max(start, 0) < min(stop, piece.shape[0]):
            part = np.load(piece.path, mmap_mode="r")[max(start, 0) : stop]
            yield part if piece.order is None else part[:, piece.order]
        start = start - piece.shape[0]
        stop = stop - piece.shape[0]


def _count(pieces: list[Piece]) -> int:
    return sum(piece.shape[0] for piece in pieces)


def _check_width(rows: list[Piece], d: int | None) -> int:
    if d is None and not rows:
        raise ValueError("the files hold no rows, so the number of dimensions is unknown")
    d = d or rows[0].shape[1]
    for piece in rows:
        if piece.shape[1] != d:
            raise ValueError(f"{piece.origin} has rows of {piece.shape[1]} values; expected {d}; nothing was added")
    return d


def _list_files(data: Any) -> list[Path] | None:
    """Return the files that `data` names, or None if it is an array."""
    names = [data] if isinstance(data, str | os.PathLike) else data
    if not isinstance(names, list | tuple) or not names or not all(isinstance(n, str | os.PathLike) for n in names):
        return None
    return [file for name in names for file in _expand(os.path.expanduser(name))]


def _expand(name: str) -> list[Path]:
    matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
    found: set[Path] = set()
    for match in (Path(match).absolute() for match in matches):
        found.update(folder_parts(match, also=[".npy"])[0] if match.is_dir() else [match])
    # An index may lie inside its input folder, with rows that this call or a killed one has staged.
    if not (files := [file for file in found if not is_index_file(file)]):
        raise FileNotFoundError(
            f"{name} is not a file, a pattern that matches one, or a folder of Parquet or npy files"
        )
    return sorted(files, key=natural_order)


def _compute_pieces(placement: Placement, tasks: Sequence[Any]) -> list[Piece]:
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
    return _compute_pieces(placement, [task(draft, block, f"block {at} of {name}") for at, block in enumerate(blocks)])


def _stage_file(draft: Draft, file: Path, options: Options) -> list[Piece]:
    pieces = []
    start = 0
    try:
        for reading in _read_batches(file, options):
            rows = _write_rows(draft, reading.vectors, "", start)
            pieces += [piece._replace(origin=str(file), names=tuple(reading.names)) for piece in rows]
            if (ids := reading.ids) is not None:
                if None in ids:
                    raise ValueError(
                        f"row {start + list(ids).index(None)} of column {options.ids!r} has a missing value"
                    )
                pieces += _write_ids(draft, ids, "")
            start += len(reading.vectors)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{file}: {error}") from error
    return pieces


def _read_batches(file: Path, options: Options) -> Iterator[Reading]:
    if file_format(file) == "parquet":
        yield from parquet_batches(file, options)  # One file may be larger than a worker's memory.
    elif options.ids is not None:
        raise ValueError(f"only Parquet files have a column {options.ids!r} of ids; pass the ids as an array")
    else:
        yield read_file(file, options)


def _write_rows(draft: Draft, values: Any, origin: str, first_row: int = 0) -> list[Piece]:
    matrix = as_matrix(values, "x")
    pieces = []
    step = max(1, _PIECE_VALUES // matrix.shape[1])
    for start in range(0, max(len(matrix), 1), step):  # An empty piece still tells the width.
        given = matrix[start : start + step]
        try:
            rows = as_rows(given, "x", consequence="; nothing was added")
            check_float32_keeps_rows_apart(given, "x", consequence="; nothing was added")
        except ValueError as error:
            row = first_row + start
            where = (f"{origin}: " if origin else "") + (f"counting from row {row}, " if row else "")
            raise ValueError(f"{where}{error}") from error
        piece = _write_piece(draft, rows, origin)
        if not np.can_cast(given.dtype, np.float32):
            piece = piece._replace(unrounded=given[:: 1 + given.size // _SAMPLED_VALUES].copy())
        pieces.append(piece)
    return pieces


def _write_ids(draft: Draft, values: Any, origin: str) -> list[Piece]:
    ids = as_ids(values, "ids")
    if ids.min(initial=0) < 0:
        raise ValueError(f"ids must not be negative, got {ids.min()}; nothing was added")
    return [_write_piece(draft, ids, origin)]


def _write_piece(draft: Draft, array: np.ndarray, origin: str) -> Piece:
    return Piece(draft.write("npy", lambda stream: np.save(stream, array, allow_pickle=False)), array.shape, origin)
