"""HDF5 files, whose arrays may be links, or virtual datasets that lie in other files."""

from collections import deque
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from navindex.errors import import_extra
from navindex.formats.binary import check_size, map_array

_BENCHMARK_ARRAYS = ("train", "test", "learn", "neighbors")


@contextmanager
def open_hdf5(file: Path) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5")
    try:
        with h5py.File(file, "r") as store:
            yield store
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"it cannot be read as HDF5: {error}") from error


def hdf5_shapes(file: Path, keys: Collection[str] = ()) -> dict[str, tuple[int, ...]]:
    """Find each array's name and shape, following links.

    An array with several names is listed once, and also under any name in `keys` or of a benchmark file's arrays.
    """
    shapes: dict[str, tuple[int, ...]] = {}
    seen = set()
    with open_hdf5(file) as store:
        wanted = [name for name in (*keys, *_BENCHMARK_ARRAYS) if name and name in store]
        pending = deque([*wanted, *store])
        while pending:
            name = pending.popleft()
            if (item := store.get(name)) is None:
                shapes[name] = (0, 0)  # A broken link counts as a matrix, so that no other is read in its place.
            elif getattr(item, "shape", None) is not None and (name in wanted or item.id not in seen):
                shapes[name] = item.shape
                seen.add(item.id)
            elif hasattr(item, "keys") and item.id not in seen:
                pending += (f"{name}/{child}" for child in item)
                seen.add(item.id)
    return dict(sorted(shapes.items()))


def read_hdf5(file: Path, name: str) -> np.ndarray:
    with open_hdf5(file) as store:
        if "size_train" in store:
            raise ValueError("it holds sparse sets; only dense vectors can be read")
        if (array := store.get(name)) is None:
            raise ValueError(f"{name!r} is a link to a file or an array that is missing")
        _check_written(array, name)
        offset = None if array.dtype.hasobject else array.id.get_offset()
        # An external link leads to another file.
        return array[()] if offset is None else map_array(Path(array.file.filename), array.dtype, array.shape, offset)


def _check_written(array: Any, name: str) -> None:
    """Refuse an array with missing parts, for which HDF5 would give zeros."""
    if array.is_virtual:
        sources = array.virtual_sources()
        for source in sources:
            _check_virtual_source(array, name, source.file_name, source.dset_name)
        is_whole = sum(source.vspace.get_select_npoints() for source in sources) >= array.size
    elif array.chunks is not None:
        is_whole = array.id.get_num_chunks() >= np.prod(np.ceil(np.divide(array.shape, array.chunks)))
    else:
        check_size(array.shape, array.dtype, array.id.get_storage_size())
        return
    if not is_whole:
        raise ValueError(f"the header claims shape {array.shape} for {name!r}, but part of it was never written")


def _check_virtual_source(array: Any, name: str, file_name: str, source_name: str) -> None:
    own_file = Path(array.file.filename)
    # HDF5 looks for a source beside the file and then in the working folder. "." is the file itself.
    places = [own_file] if file_name == "." else [own_file.parent / file_name, own_file.with_name(Path(file_name).name)]
    if found := next(filter(Path.is_file, [*places, Path(file_name)]), None):
        with open_hdf5(found) as store:
            if getattr(source := store.get(source_name), "shape", None) is not None:
                _check_written(source, source_name)
                return
    raise ValueError(f"{name!r} is a virtual dataset, and its source {source_name!r} in {file_name!r} is missing")
