"""What workers do with a shard.

Each task names the files of the state that it wants, so it can run on any worker, and more than once. Every graph
that a task builds is saved before it is used, so reading the files back builds nothing and gives the same answers.
One that the background builds is saved when its shard is next written whole.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import navindex
from navindex.errors import IndexFileError
from navindex.proof.certificate import Certificate
from navindex_adapters.dask.shard_folder import Draft, check_files
from navindex_adapters.dask.shard_manifest import Shard
from navindex_adapters.dask.shard_merge import ShardHits, ShardRanges, ranges_with_scores, with_scores
from navindex_adapters.dask.shard_sources import Staged, read_span

MOST_DELTAS = 64  # Opening a shard replays them all, so past this it is written whole.
_WAIT_SECONDS = 0.05  # A task that waits holds up the searches.


class Source(NamedTuple):
    """All that it takes to bring a shard back."""

    folder: Path
    settings: dict[str, Any]
    shard: Shard


class Slot:
    """A worker's copy of a shard. `shard` says which state `index` is in, and is None while that is in doubt."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.shard: Shard | None = None
        self.index: Any = None
        self.saved_progress: tuple | None = None  # That of the index in the shard's first file.

    def __reduce__(self) -> tuple:
        return Slot, ()  # When Dask spills or moves it, the copy in the folder serves.

    @contextmanager
    def holding(self, source: Source, threads: int) -> Iterator["navindex.NavigableIndex"]:
        with self.lock:
            if self.shard != source.shard:
                self.shard = self.index = None
                self.index, self.saved_progress = _read(source, threads)
                self.shard = source.shard
            self.index.threads = threads
            yield self.index

    def store(self, shard: Shard, draft: Draft, delta: dict[str, Any] | None) -> Shard:
        """Write the changed index: as `delta` where that can be replayed with no build, and otherwise whole."""
        if _must_build(self.index):
            self.index.build()
            delta = None
        if delta is not None and 0 < len(shard.files) <= MOST_DELTAS:
            files = (*shard.files, draft.write("npz", lambda stream: np.savez(stream, **delta)))
        else:
            self.saved_progress = _progress(self.index)
            files = (draft.write("navindex", self.index.save),)
        self.shard = Shard(shard.number, self.index.ntotal, files)
        return self.shard


def _must_build(index: "navindex.NavigableIndex") -> bool:
    """Whether the next search would."""
    return not index.background and index.guarantee == "none"


def _progress(index: "navindex.NavigableIndex") -> tuple:
    """It differs once the background has done its work."""
    return tuple(map(index.info().get, ("guarantee", "nodes", "unbuilt_rows", "removed_rows")))


def _read(source: Source, threads: int) -> tuple["navindex.NavigableIndex", tuple]:
    """The shard, and the progress that its first file holds."""
    folder, settings, shard = source
    check_files(folder, shard)
    try:
        if not shard.files:
            index = navindex.NavigableIndex(**settings, progress=False)
        else:
            index = navindex.load(folder / shard.files[0].name)
        progress = _progress(index)
        index.threads = threads
        for file in shard.files[1:]:
            with np.load(folder / file.name, allow_pickle=False) as delta:
                if "replaced" in delta:
                    index.remove(delta["replaced"])
                if "rows" in delta:
                    index.add(delta["rows"], delta["ids"])
                else:
                    index.remove(delta["ids"])
        if (index.ntotal, index.d, index.metric) != (shard.rows, settings["d"], settings["metric"]):
            raise ValueError(f"its files hold {index!r}, which is not what the manifest describes")
    except (OSError, ValueError) as error:
        raise IndexFileError(f"shard {shard.number} cannot be opened: {error}") from error
    return index, progress


def open_shard(slot: Slot, threads: int, source: Source) -> None:
    with slot.holding(source, threads):
        pass


def check_ids(slot: Slot, threads: int, source: Source, staged: Staged, start: int, stop: int, replaces: bool) -> int:
    """Refuse repeats of the ids that this shard is to get, and return the largest.

    Unless the call `replaces`, refuse any new id that it has too.
    """
    pieces = staged.ids or []
    own = np.sort(_ids(staged, start, stop))
    repeated = [own[1:][own[1:] == own[:-1]]]
    repeated += [ids[np.isin(ids, own)] for ids in read_span(pieces, stop, staged.total)]
    if len(twice := np.concatenate(repeated)):
        raise ValueError(f"id {twice[0]} comes more than once in ids; nothing was added")
    with slot.holding(source, threads) as index:
        if not replaces and len(taken := _held(index, staged)):
            raise ValueError(
                f"id {taken[0]} is already in the index; nothing was added. Use upsert to replace its vector."
            )
    return int(own.max(initial=-1))


def _held(index: "navindex.NavigableIndex", staged: Staged) -> np.ndarray:
    """Those of the new ids that this shard has."""
    held = index.ids
    found = (held[np.isin(held, ids)] for ids in read_span(staged.ids or [], 0, staged.total))
    return np.concatenate([held[:0], *found])


def _ids(staged: Staged, start: int, stop: int) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *read_span(staged.ids or [], start, stop)])


def add_rows(
    slot: Slot,
    threads: int,
    source: Source,
    staged: Staged,
    start: int,
    stop: int,
    first_id: int,
    replaces: bool,
    draft: Draft,
) -> Shard:
    """Add the span, which may be empty. If the call `replaces`, first remove the rows that have any of its ids."""
    if staged.ids is None:
        ids = np.arange(stop - start, dtype=np.int64) + (first_id + start)
    else:
        ids = _ids(staged, start, stop)
    rows = np.concatenate([np.empty((0, staged.d), np.float32), *read_span(staged.rows, start, stop)])
    with slot.holding(source, threads) as index:
        replaced = _held(index, staged) if replaces else ids[:0]
        if not len(ids) and not len(replaced):
            return source.shard
        slot.shard = None
        index.remove(replaced)
        index.add(rows, ids)
        # How a row is rounded depends on the table that it meets, which the background compacts when it likes.
        can_replay = not _must_build(index) and not (index.background and index.precision < 32)
        delta = {"replaced": replaced, "ids": ids, "rows": rows} if can_replay else None
        del rows  # A build needs the memory.
        return slot.store(source.shard, draft, delta)


def remove_ids(slot: Slot, threads: int, source: Source, ids: np.ndarray, draft: Draft) -> Shard:
    with slot.holding(source, threads) as index:
        held = index.ids
        if not len(held := held[np.isin(held, ids)]):
            return source.shard
        slot.shard = None
        index.remove(held)
        return slot.store(source.shard, draft, {"ids": held})


def lacks_graph(slot: Slot, threads: int, source: Source) -> bool:
    with slot.holding(source, threads) as index:
        return index.ntotal > 0 and "nodes" not in index.info()


def build_shard(slot: Slot, threads: int, source: Source, draft: Draft) -> Shard:
    with slot.holding(source, threads) as index:
        slot.shard = None
        index.build()
        return slot.store(source.shard, draft, None)


def guarantee_of(slot: Slot, threads: int, source: Source) -> str:
    with slot.holding(source, threads) as index:
        return index.guarantee


def wait_briefly(slot: Slot, threads: int, source: Source) -> bool | None:
    """None while the background works, and then whether it has done any that the shard's files lack."""
    with slot.holding(source, threads) as index:
        if not index.wait(_WAIT_SECONDS):
            return None
        return len(source.shard.files) > 1 or _progress(index) != slot.saved_progress


def calibrate_shard(slot: Slot, threads: int, source: Source, queries: np.ndarray, draft: Draft) -> Shard:
    with slot.holding(source, threads) as index:
        slot.shard = None
        index.calibrate(queries)
        return slot.store(source.shard, draft, None)


def copy_shard(slot: Slot, threads: int, source: Source, draft: Draft, is_own_folder: bool) -> Shard:
    with slot.holding(source, threads) as index:
        progress = _progress(index)
        copy = source.shard._replace(files=(draft.write("navindex", index.save),))
        if is_own_folder:
            slot.shard = copy
            slot.saved_progress = progress
        return copy


def search_shard(
    slot: Slot, threads: int, source: Source, queries: np.ndarray, k: int, options: dict[str, Any]
) -> ShardHits:
    with slot.holding(source, threads) as index:
        return with_scores(index, queries, *index.search(queries, min(k, index.ntotal), **options))


def range_search_shard(
    slot: Slot, threads: int, source: Source, queries: np.ndarray, radius: float, options: dict[str, Any]
) -> ShardRanges:
    with slot.holding(source, threads) as index:
        return ranges_with_scores(index, queries, *index.range_search(queries, radius, **options))


def reconstruct_held(slot: Slot, threads: int, source: Source, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in `ids` of those that this shard has, and their rows."""
    with slot.holding(source, threads) as index:
        places = np.flatnonzero(np.isin(ids, index.ids))
        return places, index.reconstruct(ids[places])


def has_id(slot: Slot, threads: int, source: Source, identifier: int) -> bool:
    with slot.holding(source, threads) as index:
        return identifier in index


def verify_shard(slot: Slot, threads: int, source: Source, targets: int | None) -> Certificate:
    """Its examples are pairs of ids, since positions mean nothing outside the shard."""
    check_files(source.folder, source.shard)
    with slot.holding(source, threads) as index:
        certificate = index.verify(targets=targets)
        ids = np.append(index.ids, -1)
        return replace(certificate, examples=tuple((int(ids[s]), int(ids[t])) for s, t in certificate.examples))
