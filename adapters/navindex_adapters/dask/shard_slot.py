"""A shard in a worker's memory, and how it is read from its files and written to them.

A shard is stored as an index file and up to 64 journals, each of which holds one small change. Replaying the journals
must give the index that is in memory, down to how new rows are rounded. So a change is journalled only if nothing else
has altered the index since the last file. Otherwise a new index file is written.
"""

import copy
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import navindex
from navindex import NavigableIndex
from navindex.errors import IndexFileError
from navindex.storage.centres import without_exclusive_centres
from navindex_adapters.dask.shard_folder import Draft, check_files, check_sizes, describe_file, most_private_file
from navindex_adapters.dask.shard_manifest import File, Shard

MAX_JOURNALS = 64  # Opening a shard replays them all.


class Source(NamedTuple):
    """All that a worker needs to read a shard in a given state."""

    folder: Path
    settings: dict[str, Any]
    shard: Shard


class Slot:
    """A worker's copy of a shard. `shard` says which state `index` is in, and is None in the middle of a change."""

    def __init__(self) -> None:
        self.shard: Shard | None = None
        self.index: Any = None
        self._lock = threading.Lock()
        self._stored_state: tuple | None = None  # The `_graph_state` that reading the files gives.
        self._checked_files: dict[File, int] = {}

    def __reduce__(self) -> tuple:
        return Slot, ()  # If Dask spills or moves a slot, the shard is read from the folder again.

    @contextmanager
    def open(self, source: Source, threads: int) -> Iterator[NavigableIndex]:
        """Lock the slot and give the shard in the state that `source` names, reading it if need be."""
        with self._lock:
            if self.shard != source.shard:
                self.shard = self.index = None
                self._checked_files = check_files(source.folder, source.shard)
                self.index, self._stored_state = _read(source, threads)
                self.shard = source.shard
            self.index.threads = threads
            yield self.index

    @property
    def has_unsaved_graph(self) -> bool:
        """Whether a search or the background thread has built something that the files lack."""
        return _graph_state(self.index) != self._stored_state

    def begin_change(self, source: Source) -> None:
        """Call before changing `index`. A failed change is undone by reading the files, so they must be intact."""
        self._checked_files = check_files(source.folder, source.shard, self._checked_files)
        self.shard = None

    def change_rows(self, source: Source, removed: np.ndarray, ids: np.ndarray, rows: np.ndarray) -> dict | None:
        """Remove and then add rows. Return the journal of that, or None if replaying one could give another index."""
        index = self.index
        # How a row is rounded depends on the rows in the table, which the background thread may compact at any time.
        can_replay = (index.precision == 32 or not len(ids)) if index.background else not self.has_unsaved_graph
        journal = {"ids": removed}
        if len(ids):
            journal = {"replaced": removed, "ids": ids, "rows": rows, "exclusive_centres": np.array(True)}
        self.begin_change(source)
        _apply(journal, index)
        return journal if can_replay and not _needs_build(index) else None

    def store(self, source: Source, draft: Draft, journal: dict | None = None, *, removed: bool = False) -> Shard:
        """End a change by writing `journal`, or else the whole index. `removed` says whether it removed a row."""
        index = self.index
        old = source.shard
        draft = keep_permissions(source, draft)
        if _needs_build(index):
            index.build()
        state: tuple | None = _graph_state(index)
        if journal is not None and 0 < len(old.files) <= MAX_JOURNALS:
            files = (*old.files, describe_file(draft.write("npz", lambda stream: np.savez(stream, **journal))))
            state = None if index.background else state  # Its files lack whatever the thread has built meanwhile.
        else:
            files = (describe_file(draft.write("navindex", lambda stream: index.save(stream, keep_removed=True))),)
        shard = Shard(old.number, index.ntotal, files, old.needs_purge or removed)
        self._checked_files = check_sizes(source.folder, shard)
        self._stored_state = state
        self.shard = shard
        return shard


def write_purged(index: NavigableIndex, shard: Shard, draft: Draft) -> Shard:
    """Write the shard as one file with no removed row in it. `index` is not changed."""
    if index.info()["removed_rows"] and not index.background:
        # `save` alone may settle for a reachable graph, and only a background thread would make it navigable again.
        index = copy.deepcopy(index)
        index.build()
    return Shard(shard.number, shard.rows, (describe_file(draft.write("navindex", index.save)),))


def keep_permissions(source: Source, draft: Draft) -> Draft:
    """Return a draft whose new files get the permissions of this shard's index file."""
    return draft._replace(like=most_private_file(source.folder, [source.shard]) or draft.like)


def _needs_build(index: NavigableIndex) -> bool:
    """Whether the next search would have to build first."""
    return not index.background and index.guarantee == "none"


def _graph_state(index: NavigableIndex) -> tuple:
    """Figures that change whenever the index builds, proves or compacts its graph."""
    return tuple(map(index.info().get, ("guarantee", "nodes", "unbuilt_rows", "removed_rows")))


def _apply(journal: Mapping[str, np.ndarray], index: NavigableIndex) -> None:
    if "rows" not in journal:
        index.remove(journal["ids"])
        return
    if "replaced" in journal:
        index.remove(journal["replaced"])
    with nullcontext() if "exclusive_centres" in journal else without_exclusive_centres():
        index.add(journal["rows"], journal["ids"])


def _read(source: Source, threads: int) -> tuple[NavigableIndex, tuple | None]:
    """Return the shard and its `_graph_state`, which is None if a background thread may have changed it already."""
    folder, settings, shard = source
    try:
        if shard.files:
            index = navindex.load(folder / shard.files[0].name)
        else:
            index = NavigableIndex(**settings, progress=False)
        index.threads = threads
        for file in shard.files[1:]:
            with np.load(folder / file.name, allow_pickle=False) as journal:
                _apply(journal, index)
        if (index.ntotal, index.d, index.metric) != (shard.rows, settings["d"], settings["metric"]):
            raise ValueError(f"its files hold {index!r}, which is not what the manifest describes")
    except (OSError, ValueError) as error:
        raise IndexFileError(f"shard {shard.number} cannot be opened: {error}") from error
    return index, None if index.background and len(shard.files) > 1 else _graph_state(index)
