"""The tasks that a worker runs on one shard.

Each names the files of the state that it starts from, so it can run on any worker, and more than once. A task that
changes a shard returns its new entry for the manifest, and the client commits all of those together.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from navindex import NavigableIndex
from navindex.proof.certificate import Certificate
from navindex_adapters.dask.shard_folder import Draft, check_files
from navindex_adapters.dask.shard_manifest import Shard
from navindex_adapters.dask.shard_merge import ShardHits, ShardRanges, score_hits, score_ranges
from navindex_adapters.dask.shard_slot import Slot, Source, keep_permissions, write_purged
from navindex_adapters.dask.shard_sources import Staged, read_span

_WAIT_SECONDS = 0.05  # Short, because searches of the shard queue behind a task that waits.


def open_shard(slot: Slot, threads: int, source: Source) -> None:
    with slot.open(source, threads):
        pass


def check_ids(slot: Slot, threads: int, source: Source, staged: Staged, start: int, stop: int, replaces: bool) -> int:
    """Check the new ids from `start` to `stop`, which this shard is to get, and return the largest.

    None of them may come again. Unless the call `replaces` rows, this shard may have none of the new ids at all.
    """
    own = np.sort(_read_ids(staged, start, stop))
    repeated = [own[1:][own[1:] == own[:-1]]]
    repeated += [ids[np.isin(ids, own)] for ids in read_span(staged.ids or [], stop, staged.total)]
    if len(twice := np.concatenate(repeated)):
        raise ValueError(f"id {twice[0]} comes more than once in ids; nothing was added")
    with slot.open(source, threads) as index:
        if not replaces and len(taken := _find_staged_ids(index, staged)):
            raise ValueError(
                f"id {taken[0]} is already in the index; nothing was added. Use upsert to replace its vector."
            )
    return int(own.max(initial=-1))


def _find_staged_ids(index: NavigableIndex, staged: Staged) -> np.ndarray:
    """Return those of the new ids that this shard already has."""
    held = index.ids
    found = (held[np.isin(held, ids)] for ids in read_span(staged.ids or [], 0, staged.total))
    return np.concatenate([held[:0], *found])


def _read_ids(staged: Staged, start: int, stop: int) -> np.ndarray:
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
    """Add the new rows from `start` to `stop`. If the call `replaces` rows, first remove those with any new id."""
    with slot.open(source, threads) as index:
        if staged.ids is None:
            ids = np.arange(stop - start, dtype=np.int64) + (first_id + start)
        else:
            ids = _read_ids(staged, start, stop)
        replaced = _find_staged_ids(index, staged) if replaces else ids[:0]
        if not len(ids) and not len(replaced):
            return source.shard
        rows = np.concatenate([np.empty((0, staged.d), np.float32), *read_span(staged.rows, start, stop)])
        journal = slot.change_rows(source, replaced, ids, rows)
        del rows  # A build needs the memory.
        return slot.store(source, draft, journal, removed=len(replaced) > 0)


def remove_ids(slot: Slot, threads: int, source: Source, ids: np.ndarray, draft: Draft) -> Shard:
    with slot.open(source, threads) as index:
        held = index.ids
        if not len(held := held[np.isin(held, ids)]):
            return source.shard
        journal = slot.change_rows(source, held, held[:0], np.empty((0, index.d), np.float32))
        return slot.store(source, draft, journal, removed=True)


def lacks_graph(slot: Slot, threads: int, source: Source) -> bool:
    with slot.open(source, threads) as index:
        return index.ntotal > 0 and "nodes" not in index.info()


def build_shard(slot: Slot, threads: int, source: Source, draft: Draft) -> Shard:
    with slot.open(source, threads) as index:
        slot.begin_change(source)
        index.build()
        return slot.store(source, draft)


def calibrate_shard(slot: Slot, threads: int, source: Source, queries: np.ndarray | None, draft: Draft) -> Shard:
    with slot.open(source, threads) as index:
        slot.begin_change(source)
        index.calibrate(queries)
        return slot.store(source, draft)


def poll_background(slot: Slot, threads: int, source: Source) -> bool | None:
    """Return None while the background thread works, and afterwards whether the shard's files lack any of its work."""
    with slot.open(source, threads) as index:
        return slot.has_unsaved_graph if index.wait(_WAIT_SECONDS) else None


def save_graph(slot: Slot, threads: int, source: Source, draft: Draft) -> Shard:
    with slot.open(source, threads):
        slot.begin_change(source)
        return slot.store(source, draft)


def purge_shard(slot: Slot, threads: int, source: Source, draft: Draft) -> Shard:
    """Write the shard to the draft's folder with no removed row. The copy in memory is not changed."""
    with slot.open(source, threads) as index:
        draft = keep_permissions(source, draft) if draft.folder == source.folder else draft
        return write_purged(index, source.shard, draft)


def search_shard(
    slot: Slot, threads: int, source: Source, queries: np.ndarray, k: int, options: dict[str, Any]
) -> ShardHits:
    with slot.open(source, threads) as index:
        return score_hits(index, queries, *index.search(queries, min(k, index.ntotal), **options))


def range_search_shard(
    slot: Slot, threads: int, source: Source, queries: np.ndarray, radius: float, options: dict[str, Any]
) -> ShardRanges:
    with slot.open(source, threads) as index:
        return score_ranges(index, queries, *index.range_search(queries, radius, **options))


def reconstruct_rows(slot: Slot, threads: int, source: Source, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions in `ids` of those that this shard has, and their rows."""
    with slot.open(source, threads) as index:
        positions = np.flatnonzero(np.isin(ids, index.ids))
        return positions, index.reconstruct(ids[positions])


def sample_rows(slot: Slot, threads: int, source: Source, count: int) -> np.ndarray:
    """Return at most `count` rows from all over the shard, the newest among them."""
    with slot.open(source, threads) as index:
        return index.reconstruct(index.ids[:: -(1 + index.ntotal // count)])


def has_id(slot: Slot, threads: int, source: Source, identifier: int) -> bool:
    with slot.open(source, threads) as index:
        return identifier in index


def get_guarantee(slot: Slot, threads: int, source: Source) -> str:
    with slot.open(source, threads) as index:
        return index.guarantee


def get_tolerance(slot: Slot, threads: int, source: Source) -> float:
    with slot.open(source, threads) as index:
        return index.tolerance


def verify_shard(slot: Slot, threads: int, source: Source, targets: int | None) -> Certificate:
    """The certificate's examples are pairs of ids, since positions mean nothing outside the shard."""
    check_files(source.folder, source.shard)
    with slot.open(source, threads) as index:
        certificate = index.verify(targets=targets)
        ids = np.append(index.ids, -1)
        return replace(certificate, examples=tuple((int(ids[s]), int(ids[t])) for s, t in certificate.examples))
