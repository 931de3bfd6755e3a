"""What a save writes.

A removed row stays in the graph, because searches pass through it. But a row may have been removed for legal
or privacy reasons, and files get shipped and backed up. So a save writes a copy of the snapshot without those rows, and
repairs the copy's graph. The index itself is not changed, and its writers and its background work go on.

Where few nodes lost an edge, they are checked against all others and repaired. Where more did, each takes over the
edges of the removed nodes that it led to, while that adds under a fifth to the graph. Both keep the graph navigable.
Beyond that, or for a method that cannot repair, the copy gets a reachable graph.
"""

from dataclasses import replace
from typing import BinaryIO

import numpy as np

from navindex.builders.bypass import bypass_dropped_nodes
from navindex.builders.hybrid import BuildOptions
from navindex.graph.edges import Edges
from navindex.graph.guarantee import Guarantee
from navindex.index.attrs import encode_attrs
from navindex.index.files import write_snapshot
from navindex.index.manager import SnapshotManager
from navindex.index.state import BuiltGraph, Settings, Snapshot
from navindex.index.updates import (
    UPDATED_METHODS,
    Survivors,
    apply_update,
    cover_sizes,
    find_survivors,
    near_edges_are_thin,
)
from navindex.index.upkeep import build_afresh
from navindex.storage.atomic import atomic_write

# A node that lost an edge must be checked against all n targets. That takes the distances to all targets from about
# _NODES_PER_SOURCE nodes for each checked one, and from n nodes at most. A fresh reachable build costs about as much as
# those distances from MAX_CHECKED_NODES nodes. Both costs are about linear in n, so the limit does not depend on n.
MAX_CHECKED_NODES = 12_000
_NODES_PER_SOURCE = 7
MAX_BYPASS_SHARE = 1 / 5  # Of the graph's edges: the most that may have been added since set cover last chose them.


def save_to_path(manager: SnapshotManager, path: str, overwrite: bool, keep_removed: bool) -> None:
    """The snapshot is taken under the path's lock, so that of two threads' saves the later one wins."""
    with atomic_write(path) as file:
        if not overwrite:
            manager.known_files.check_no_other_writer(path)
        checksum = _write(manager, file, keep_removed)
        manager.known_files.remember(checksum)  # Before the lock is released, for another thread that saves this index.
    manager.known_files.remember(checksum, path)


def save_to_file(manager: SnapshotManager, file: BinaryIO, keep_removed: bool) -> None:
    checksum = _write(manager, file, keep_removed)
    manager.known_files.remember(checksum, getattr(file, "name", None))


def _write(manager: SnapshotManager, file: BinaryIO, keep_removed: bool) -> str:
    table = manager.snapshot.table
    attrs = encode_attrs(manager.attrs)  # Before the snapshot is taken, so that they describe no later write.
    checksum = write_snapshot(file, *contents_to_save(manager, keep_removed), attrs, manager.threads)
    table.check_file()  # Rows that changed in a mapped file meanwhile would have been given valid checksums.
    return checksum


def contents_to_save(manager: SnapshotManager, keep_removed: bool) -> tuple[Settings, Snapshot]:
    """The index at this moment, and unless `keep_removed`, without its removed rows."""
    # No lock is taken. A write sets the settings first, so settings read after the snapshot are at least as new.
    snapshot = manager.snapshot
    settings = manager.settings
    snapshot.table.verify_mapped_rows()
    if keep_removed or not snapshot.removed:
        return settings, snapshot
    live = snapshot.live_rows()
    compacted = snapshot.compacted_to(live)
    if (built := snapshot.built) is None:
        return settings, compacted
    in_graph = compacted.replace(count=int(np.searchsorted(live, built.rows)))  # The rows after these go on waiting.
    if in_graph.count == built.rows:  # Only waiting rows were removed.
        return settings, compacted.replace(built=built)
    if in_graph.count == 0:  # No node is left. The file has no graph, so its settings carry the guarantee.
        return settings._replace(certify=max(built.aim, settings.guarantee).certify), compacted.replace(searched=True)
    repaired = _repair_graph(in_graph, built, live, settings, manager.build_options())
    if repaired.aim < built.aim:  # An all-false mask makes the loaded index prove all pairs at its next `build`.
        repaired = replace(repaired, proved=np.zeros(len(repaired.graph.near), bool))
    return settings, compacted.replace(built=repaired)


def _repair_graph(
    in_graph: Snapshot, built: BuiltGraph, live_rows: np.ndarray, settings: Settings, options: BuildOptions
) -> BuiltGraph:
    """A graph for the live rows of `built`. It keeps the guarantee where that is cheap, and is reachable otherwise.

    The first of these that applies is used:

    1. Check the nodes that lost an edge against all targets, as an update does.
    2. Give those nodes the edges of the dropped ones, which needs no check (`builders/bypass.py`).
    3. Keep a hybrid graph's near edges, and make it only reachable.
    4. Build a fresh hybrid graph. It is navigable only if the old graph was a small, navigable hybrid one.
    """
    hybrid = settings._replace(method="hybrid")
    if not built.graph.expand_all:  # The graph is hybrid. An earlier save may have put it in place of another method's.
        settings = hybrid
    weaker = min(built.guarantee, Guarantee.REACHABLE)
    survivors = find_survivors(built, live_rows, built.guarantee)
    is_hybrid = settings.method == "hybrid"
    if settings.method in UPDATED_METHODS and not (is_hybrid and near_edges_are_thin(built, survivors)):
        repairable = survivors if _is_cheap_to_check(survivors) else _with_bypasses(built, survivors)
        if repairable is not None:
            return apply_update(in_graph, built, repairable, settings, options, built.guarantee)
        if is_hybrid:
            built = replace(built, proved=None)
            return apply_update(in_graph, built, find_survivors(built, live_rows, weaker), settings, options, weaker)
    is_small = is_hybrid and len(survivors.near) <= MAX_CHECKED_NODES
    fresh = build_afresh(in_graph, hybrid, options, built.guarantee if is_small else weaker).built
    assert fresh is not None
    return fresh


def _is_cheap_to_check(survivors: Survivors) -> bool:
    nodes = min(_NODES_PER_SOURCE * np.count_nonzero(survivors.needs_check), len(survivors.near))
    return nodes * survivors.is_proved.mean() <= MAX_CHECKED_NODES


def _with_bypasses(built: BuiltGraph, survivors: Survivors) -> Survivors | None:
    """The survivors with edges around the dropped nodes, which spares the check. None if that takes too many."""
    graph = built.graph
    edges = Edges.from_near(graph.near).joined(graph.cover)
    added_before = np.maximum(cover_sizes(graph) - built.solved_sizes, 0).sum()
    bypasses = bypass_dropped_nodes(edges, survivors.is_kept, MAX_BYPASS_SHARE * len(edges.ends) - added_before)
    if bypasses is None:
        return None
    return survivors._replace(cover=survivors.cover.joined(bypasses), needs_check=np.zeros_like(survivors.needs_check))
