"""Hands a snapshot's graph, as searches use it, to the independent check."""

from dataclasses import replace
from typing import Any

import numpy as np

from navindex.graph.guarantee import Guarantee
from navindex.index.state import Settings, Snapshot
from navindex.index.upkeep import graph_of
from navindex.proof.certificate import Certificate
from navindex.proof.verify import choose_targets, verify_space
from navindex.spaces.space import Space

REMOVED_ROW = -1  # In an example, in place of the position of a source that was removed.


def verify_snapshot(
    snapshot: Snapshot, settings: Settings, targets: Any, bound_sources: int, threads: int, progress: bool | None
) -> Certificate:
    """Check the graph that searches use.

    Searches pass through removed rows, so those count as sources. A waiting row is scanned, and needs no edge.
    """
    snapshot.table.verify_mapped_rows()
    built = snapshot.built
    in_graph = snapshot.replace(count=0 if built is None else built.rows)
    points = in_graph.points(settings.metric, 0.0 if built is None else built.history.radius)
    live = snapshot.live_rows()
    random = np.random.default_rng(settings.seed)
    chosen = live[choose_targets(len(live), targets, random)]
    certificate = verify_space(
        Space.of_rows(points.dense() if points.extra.any() else points.rows),
        graph_of(snapshot),
        settings.alpha,
        chosen[chosen < in_graph.count].astype(np.int64),
        entries=built.graph.first_row[built.graph.entries]
        if built and built.guarantee == Guarantee.REACHABLE
        else None,
        bound_sources=bound_sources,
        random=random,
        threads=threads,
        progress=progress,
    )
    positions = np.full(snapshot.count, REMOVED_ROW)
    positions[live] = np.arange(len(live))
    examples = tuple((int(positions[source]), int(positions[target])) for source, target in certificate.examples)
    return replace(certificate, examples=examples, nodes=len(live), targets=len(chosen))
