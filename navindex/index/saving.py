"""What a save writes, and where it may write it.

A removed row stays in the graph, because searches pass through it. People remove rows because they must, and then
ship or back up the file. So a save writes a copy of the snapshot without those rows, and repairs the copy's graph. The
index itself is not changed, and its writers and its background work go on.
"""

import errno
import os
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from navindex.builders.hybrid import BuildOptions
from navindex.graph.guarantee import Guarantee
from navindex.index.files import write_snapshot
from navindex.index.keeper import Keeper
from navindex.index.state import BuiltGraph, Settings, Snapshot
from navindex.index.updates import UPDATED_METHODS, apply_update, find_survivors, near_edges_are_thin
from navindex.index.upkeep import build_afresh
from navindex.storage.atomic import atomic_write
from navindex.storage.container import header_checksum

# Checking a source against all n targets costs time in n, and so does a reachable build. They cost about the same at
# this number of sources, whatever n is. With more to check, the file gets a reachable graph.
MAX_CHECKED_SOURCES = 8192


def save_to_path(keeper: Keeper, path: str, overwrite: bool, keep_removed: bool) -> None:
    """The snapshot is taken under the path's lock, so that of two threads' saves the later one wins."""
    with atomic_write(path) as file:
        if not overwrite:
            _check_no_other_writer(keeper, path)
        checksum = write_snapshot(file, *contents_to_save(keeper, keep_removed), keeper.threads)
        keeper.last_written = checksum  # Before the lock is released, for another thread that saves this index.
    keeper.file_checksums[os.path.realpath(path)] = checksum


def save_to_file(keeper: Keeper, file: BinaryIO, keep_removed: bool) -> None:
    checksum = write_snapshot(file, *contents_to_save(keeper, keep_removed), keeper.threads)
    remember_file(keeper, file, checksum)


def remember_file(keeper: Keeper, file: BinaryIO, checksum: str) -> None:
    """Note which index the file held when it was read or written, if it has a path."""
    if isinstance(name := getattr(file, "name", None), str | bytes):
        keeper.file_checksums[os.path.realpath(os.fsdecode(name))] = checksum


def _check_no_other_writer(keeper: Keeper, path: str) -> None:
    known = dict(keeper.file_checksums)
    if os.path.realpath(path) not in known or not os.path.isfile(path) or not os.path.getsize(path):
        return
    # Any of this index's own files will do, since a program may save elsewhere and then rename.
    if header_checksum(path) not in (*known.values(), keeper.last_written):
        raise FileExistsError(
            errno.EEXIST,
            "the file has been replaced since this index loaded or saved it, and saving would undo that writer's "
            "changes. Load it again and repeat yours, or pass overwrite=True",
            path,
        )


def contents_to_save(keeper: Keeper, keep_removed: bool) -> tuple[Settings, Snapshot]:
    """The index at this moment, and unless `keep_removed`, without its removed rows."""
    snapshot = keeper.snapshot
    settings = keeper.settings
    snapshot.table.check_rows()
    if keep_removed or not snapshot.removed:
        return settings, snapshot
    live = snapshot.live_rows()
    compacted = snapshot.keeping(live)
    if (built := snapshot.built) is None:
        return settings, compacted
    in_graph = compacted.replace(count=int(np.searchsorted(live, built.rows)))  # The rows after these go on waiting.
    if in_graph.count == built.rows:
        return settings, compacted.replace(built=built)
    if in_graph.count == 0:
        return settings._replace(certify=max(built.aim, settings.guarantee).certify), compacted.replace(searched=True)
    repaired = _repair_graph(in_graph, built, live, settings, keeper.build_options())
    if repaired.aim < built.aim:  # This records that all pairs are to be proved again, whatever the settings say.
        repaired = replace(repaired, proved=np.zeros(len(repaired.graph.near), bool))
    return settings, compacted.replace(built=repaired)


def _repair_graph(
    in_graph: Snapshot, built: BuiltGraph, live_rows: np.ndarray, settings: Settings, options: BuildOptions
) -> BuiltGraph:
    """A graph for the live rows of `built`. It keeps the guarantee where that is cheap, and is reachable otherwise."""
    hybrid = settings._replace(method="hybrid")
    if not built.graph.expand_all:
        settings = hybrid
    weaker = min(built.guarantee, Guarantee.REACHABLE)
    survivors = find_survivors(built, live_rows, built.guarantee)
    is_cheap = np.count_nonzero(survivors.needs_check) * survivors.is_proved.mean() <= MAX_CHECKED_SOURCES
    is_hybrid = settings.method == "hybrid"
    can_update = settings.method in UPDATED_METHODS and not (is_hybrid and near_edges_are_thin(built, survivors))
    if can_update and is_cheap:
        return apply_update(in_graph, built, survivors, settings, options, built.guarantee)
    if can_update and is_hybrid:  # The near edges stay, and the proof of all pairs goes.
        unproved = replace(built, proved=None)
        return apply_update(in_graph, unproved, find_survivors(unproved, live_rows, weaker), settings, options, weaker)
    is_small = is_hybrid and len(survivors.near) <= MAX_CHECKED_SOURCES
    fresh = build_afresh(in_graph, hybrid, options, built.guarantee if is_small else weaker).built
    assert fresh is not None
    return fresh
