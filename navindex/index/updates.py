"""Updates a graph instead of building a fresh one: drops the nodes of removed rows, and links new rows in.

`update_graph` takes three steps, and leaves the old graph unchanged for the searches that are using it:

1. `find_survivors` drops the nodes that have no live row, and marks the nodes that lose an edge to them.
2. The method's `plan` in `_METHODS` decides whether an update is better than a fresh build.
3. `apply_update` makes the edges with the method's `link`, and keeps or redoes the tuning of the search.

`builders/certify` defines *source*, *target* and *cover*. `graph/nodes.py` defines *near edges* and *cover edges*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from navindex.builders.catalog import check_feasible
from navindex.builders.certify.job import Job
from navindex.builders.duplicates import group_equal_rows
from navindex.builders.hybrid import BuildOptions, assemble_graph
from navindex.builders.lazy.coded_rounds import extend_lazy
from navindex.builders.update import drop_nodes, extend
from navindex.graph.edges import Edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.index.state import BuiltGraph, Settings, Snapshot
from navindex.spaces.points import Points
from navindex.tuning.fit import carry_over, recalibrate, tune, with_tolerance

_MAX_CHECKED_SHARE = 1 / 3  # Of the nodes. With more sources to check, a fresh build costs no more.
# Near edges to dropped nodes are not replaced, so the graph thins out. It is built afresh once the nodes dropped since
# the last fresh build exceed this share of those that remain.
_MAX_DROPPED_SHARE = 1 / 5
_COVER_GROWTH_ALLOWANCE = 8  # A node's cover edges are chosen afresh once they have doubled and gained this many more.
# Updates only add edges to a lazy graph, so it is built afresh once its edges have grown by this share.
_MAX_LAZY_EDGE_GROWTH = 1 / 12
# Or if an update adds and drops this share of the nodes. For each source, an update costs three times a fresh build.
_MAX_LAZY_CHANGED_SHARE = 1 / 8
_RETUNE_GROWTH = 1.3  # The right beam grows slowly with the graph, so a tuning serves until the graph grows by 30%.
# The recall is measured again once updates have added or dropped this share of the nodes. Fewer cannot move it far.
_MAX_UNMEASURED_SHARE = 1 / 256
_NOT_SOLVED = -1  # In `solved_sizes`: the node's cover edges are chosen afresh in this update.


class Survivors(NamedTuple):
    """The nodes of a graph that stay in an update, renumbered, and the edges between them."""

    is_kept: np.ndarray  # For each node of the old graph. The other arrays have an entry for each kept node.
    near: np.ndarray
    cover: Edges
    first_row: np.ndarray  # The node's first row, numbered as in the table that the new graph is built on.
    needs_check: np.ndarray  # The node lost an edge, so it may no longer cover every target.
    is_proved: np.ndarray  # In the old graph, every source covered this node as a target. The new graph keeps that.
    solved_sizes: np.ndarray  # As in `BuiltGraph`, or _NOT_SOLVED.

    @property
    def dropped(self) -> int:
        return len(self.is_kept) - len(self.near)


def update_graph(
    snapshot: Snapshot,
    built: BuiltGraph,
    settings: Settings,
    options: BuildOptions,
    guarantee: Guarantee,
    compact: bool,
) -> Snapshot | None:
    """Link the waiting rows in and, with `compact`, drop the removed ones. Returns None if a fresh build is better."""
    if (method := _METHODS.get(settings.method)) is None:
        return None
    if settings.metric == "ip" and snapshot.table.columns.norms[: snapshot.count].max() > built.history.radius:
        return None  # A longer row needs a larger radius, which changes all distances and so voids the proof.
    compact = compact and snapshot.removed > 0
    survivors = find_survivors(built, snapshot.live_rows() if compact else None, guarantee)
    if (planned := method.plan(built, survivors, snapshot.count - built.rows)) is None:
        return None
    if compact:
        snapshot = snapshot.compacted_to(snapshot.live_rows())
    return snapshot.replace(built=apply_update(snapshot, built, planned, settings, options, guarantee))


def find_survivors(built: BuiltGraph, live_rows: np.ndarray | None, guarantee: Guarantee) -> Survivors:
    """What stays of the graph, for a new one with `guarantee`. With no `live_rows`, every node stays."""
    graph = built.graph
    nodes = len(graph.near)
    is_proved = np.full(nodes, guarantee == Guarantee.NAVIGABLE)
    if guarantee == Guarantee.REACHABLE and built.proved is not None:
        is_proved = built.proved
    # With no proof to keep, the cover edges are discarded. `assemble_graph` adds those that a reachable graph needs.
    cover = graph.cover if is_proved.any() else Edges.none(nodes)
    if live_rows is None:
        everything = np.ones(nodes, bool)
        return Survivors(everything, graph.near, cover, graph.first_row, ~everything, is_proved, built.solved_sizes)
    first_row = _first_live_copies(graph, live_rows)
    is_kept = first_row >= 0
    near, cover, lost_edge = drop_nodes(graph.near, cover, is_kept)
    return Survivors(
        is_kept, near, cover, first_row[is_kept], lost_edge, is_proved[is_kept], built.solved_sizes[is_kept]
    )


def _first_live_copies(graph: NodeGraph, live_rows: np.ndarray) -> np.ndarray:
    """For each node, the position among `live_rows` of its first live row, or -1."""
    in_graph = live_rows[live_rows < len(graph.next_copy)]
    position = np.full(len(graph.next_copy), -1, np.int32)
    position[in_graph] = np.arange(len(in_graph))
    rows = graph.first_row.copy()
    searching = np.flatnonzero(position[rows] < 0)
    while len(searching := searching[graph.next_copy[rows[searching]] >= 0]):
        rows[searching] = graph.next_copy[rows[searching]]
        searching = searching[position[rows[searching]] < 0]
    return position[rows]


def near_edges_are_thin(built: BuiltGraph, survivors: Survivors) -> bool:
    """Whether a hybrid graph has lost enough nodes since its fresh build to be slow to search."""
    return built.history.dropped_nodes + survivors.dropped > _MAX_DROPPED_SHARE * len(survivors.near)


def _plan_hybrid(built: BuiltGraph, survivors: Survivors, added_rows: int) -> Survivors | None:
    """The survivors, with overgrown lists of cover edges emptied to be chosen again. None asks for a fresh build."""
    is_overgrown = survivors.cover.degrees > 2 * survivors.solved_sizes + _COVER_GROWTH_ALLOWANCE
    needs_check = survivors.needs_check | is_overgrown
    too_many = np.count_nonzero(needs_check) + added_rows > _MAX_CHECKED_SHARE * len(survivors.near)
    if too_many or near_edges_are_thin(built, survivors):
        return None
    return survivors._replace(
        cover=survivors.cover.without(is_overgrown),
        needs_check=needs_check,
        solved_sizes=np.where(is_overgrown, _NOT_SOLVED, survivors.solved_sizes),
    )


def _link_hybrid(
    points: Points, survivors: Survivors, is_proved: np.ndarray, options: BuildOptions
) -> tuple[Job, Edges, np.ndarray]:
    return extend(points, survivors.near, survivors.cover, survivors.needs_check, is_proved, options)


def _plan_lazy(built: BuiltGraph, survivors: Survivors, added_rows: int) -> Survivors | None:
    is_sparse = cover_sizes(built.graph).sum() <= (1 + _MAX_LAZY_EDGE_GROWTH) * built.solved_sizes.sum()
    is_small = added_rows + survivors.dropped < _MAX_LAZY_CHANGED_SHARE * len(survivors.near)
    return survivors if is_sparse and is_small else None


def _link_lazy(
    points: Points, survivors: Survivors, is_proved: np.ndarray, options: BuildOptions
) -> tuple[Job, Edges, np.ndarray]:
    check_feasible("lazy", len(points.row_of))
    return extend_lazy(points, Edges.from_near(survivors.near).joined(survivors.cover), survivors.needs_check, options)


class _Method(NamedTuple):
    plan: Callable[[BuiltGraph, Survivors, int], Survivors | None]
    # Takes the points of the kept nodes followed by those of the new ones. Returns a job with the near edges, the cover
    # edges, and for each node of the new graph its position among those points.
    link: Callable[[Points, Survivors, np.ndarray, BuildOptions], tuple[Job, Edges, np.ndarray]]


_METHODS = {"hybrid": _Method(_plan_hybrid, _link_hybrid), "lazy": _Method(_plan_lazy, _link_lazy)}
UPDATED_METHODS = tuple(_METHODS)


def apply_update(
    snapshot: Snapshot,
    built: BuiltGraph,
    survivors: Survivors,
    settings: Settings,
    options: BuildOptions,
    guarantee: Guarantee,
) -> BuiltGraph:
    """The graph on all rows of `snapshot`: the `survivors` of `built`, and a node for each new distinct vector."""
    points = snapshot.points(settings.metric, built.history.radius)
    first_equal, next_copy = group_equal_rows(points.rows[: snapshot.count])
    is_new = first_equal == points.row_of
    is_new[survivors.first_row] = False
    new_rows = points.row_of[is_new]
    points = points.pick(np.concatenate([survivors.first_row, new_rows]))

    is_proved = np.pad(survivors.is_proved, (0, len(new_rows)), constant_values=guarantee == Guarantee.NAVIGABLE)
    job, cover, order = _METHODS[settings.method].link(points, survivors, is_proved, options)
    graph = assemble_graph(job, cover, guarantee, options.threads)
    graph = graph._replace(next_copy=next_copy, expand_all=built.graph.expand_all)
    del job  # Its codes are most of the update's memory, and tuning needs its own.
    solved = np.pad(survivors.solved_sizes, (0, len(new_rows)), constant_values=_NOT_SOLVED)[order]
    solved = np.where(solved == _NOT_SOLVED, cover_sizes(graph), solved).astype(np.int32)

    history = built.history._replace(
        dropped_nodes=built.history.dropped_nodes + survivors.dropped,
        unmeasured_nodes=built.history.unmeasured_nodes + survivors.dropped + len(new_rows),
    )
    given = snapshot.tuning_input(settings, graph, guarantee, history.radius, options.threads)
    given = given._replace(first_new_row=int(new_rows.min(initial=snapshot.count)), tolerance=built.tuning.tolerance)
    may_keep_tuning = len(order) <= _RETUNE_GROWTH * history.tuned_nodes and guarantee == built.guarantee
    tuning = carry_over(given, built.tuning, survivors.is_kept, new_rows, order) if may_keep_tuning else None
    if tuning is not None and history.unmeasured_nodes > _MAX_UNMEASURED_SHARE * len(order):
        tuning = recalibrate(given, tuning)
        history = history._replace(unmeasured_nodes=0)
    if tuning is None:
        tuning = tune(given)
        history = history._replace(tuned_nodes=len(order), unmeasured_nodes=0)
    else:
        tuning = with_tolerance(given, tuning)
    is_half_proved = guarantee == Guarantee.REACHABLE and built.proved is not None
    proved = is_proved[order] if is_half_proved else None
    return BuiltGraph(graph, tuning, guarantee, solved, history, built.unshown_sources, proved)


def cover_sizes(graph: NodeGraph) -> np.ndarray:
    """For each node, the number of edges that set cover chose: all of them, except in a hybrid graph."""
    return (graph.cover.degrees + (Edges.from_near(graph.near).degrees if graph.expand_all else 0)).astype(np.int32)
