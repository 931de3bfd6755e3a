"""Brings a snapshot's graph up to date: by changing it where that is cheaper, and afresh otherwise."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from navindex.builders.catalog import check_feasible
from navindex.builders.certify.degree_bound import enforce_degree_bound
from navindex.builders.certify.job import Job
from navindex.builders.dispatch import build_rows
from navindex.builders.duplicates import group_equal_rows
from navindex.builders.geometry import Geometry
from navindex.builders.hybrid import BuildOptions, build_hybrid, cover_targets, node_graph
from navindex.builders.lazy.coded_rounds import build_lazy, extend_lazy
from navindex.builders.lazy.rounds import is_coded
from navindex.builders.near.entry_points import entry_points
from navindex.builders.tasks.checkpoint import CheckpointExecutor
from navindex.builders.tasks.executor import StreamingExecutor
from navindex.builders.tasks.payloads import digest
from navindex.builders.update import drop_nodes, extend
from navindex.codes.int8 import encode_int8
from navindex.graph import Graph
from navindex.graph.edges import Edges, split_edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.index.state import Built, Settings, Snapshot, Tuning, Upkeep
from navindex.index.tuning import Fit, encode, near_shortcuts, still_holds, tune
from navindex.runtime.memory import aligned_zeros
from navindex.spaces.embedding import FIRST_HEADROOM, extra_axis
from navindex.spaces.points import Points

_MOST_CHANGED = 1 / 3  # With more sources than this to sweep, a fresh build costs no more.
_FREE_GROWTH = 8  # A cover that has doubled, and gained so many edges more, is chosen afresh.
_MOST_DROPPED = 1 / 5  # Near edges that lost their end are not replaced, so they wear out.
# Updates only add edges to a lazy graph. Solving all sources afresh costs a third as much for each as solving a few.
_MOST_LAZY_GROWTH = 1 / 12
_MOST_LAZY_CHANGED = 1 / 8
# The right beam grows slowly with the graph, so codes fitted at one size serve up to this many times it.
_RETUNE_GROWTH = 1.3
# In the background the proof takes so many targets at a time. Fewer would not repay coding the rows for each stage.
STAGE_TARGETS = 32_768
_STAGE_RUN = 1024  # Neighbouring targets that the sweep takes together.


def row_points(snapshot: Snapshot, metric: str, radius: float) -> Points:
    """Every row, removed or not, in the space that the graph is about."""
    columns = snapshot.table.columns
    count = snapshot.count
    extra = extra_axis(columns.norms[:count], metric, radius)
    # The table's spare room is left out, because a build may send these rows to workers or digest them.
    return Points(snapshot.table.floats(count), snapshot.table.positions[:count], extra)


def checkpointed(
    executor: StreamingExecutor, folder: Path, snapshot: Snapshot, settings: Settings
) -> StreamingExecutor:
    """`executor` with a checkpoint in `folder` for certifying `snapshot`, if there is anything to certify."""
    built = snapshot.built
    live = snapshot.live_rows()
    if not len(live) or (built is not None and built.certified and built.rows == snapshot.count == len(live)):
        return executor
    facts = settings._replace(certify=True, background=False)._asdict() | {
        "rows": len(live),
        "data": digest((snapshot.table.floats(snapshot.count), live)),
        "starting graph": "none" if built is None else digest((built.graph.near, built.graph.cover)),
    }
    return CheckpointExecutor(executor, folder, facts)


def up_to_date(
    snapshot: Snapshot,
    settings: Settings,
    options: BuildOptions,
    aim: Guarantee,
    compact: bool,
    in_stages: bool = False,
) -> Snapshot:
    """A snapshot whose graph holds every row; with `compact`, and no removed one.

    `in_stages`, a large graph may be left reachable only, for `raised` to go on with.
    """
    built = snapshot.built
    if snapshot.count == 0:
        return snapshot
    if settings.method != "hybrid":
        aim = Guarantee.NAVIGABLE
    if built is not None and built.rows == snapshot.count and not (compact and snapshot.removed):
        return snapshot if built.guarantee >= aim or in_stages else raised(snapshot, built, settings, options, aim)
    snapshot.table.check_rows()
    if built is not None and settings.method in ("hybrid", "lazy") and (built.guarantee >= aim or in_stages):
        changed = _changed(snapshot, built, settings, options, min(aim, built.guarantee), compact)
        if changed is not None:
            return changed
    return _fresh(snapshot, settings, options, aim, in_stages)


def _fresh(snapshot: Snapshot, settings: Settings, options: BuildOptions, aim: Guarantee, in_stages: bool) -> Snapshot:
    old = snapshot.built
    snapshot = snapshot.keeping(snapshot.live_rows()) if snapshot.removed else snapshot
    longest = float(snapshot.table.columns.norms[: snapshot.count].max())
    headroom = FIRST_HEADROOM if old is None else old.upkeep.headroom
    if old is not None and longest > old.upkeep.radius:
        headroom = min(2 * headroom - 1, 2.0)
    points = row_points(snapshot, settings.metric, headroom * longest)
    first_equal, next_copy = group_equal_rows(points.rows[: snapshot.count])
    points = points.pick(np.flatnonzero(first_equal == points.row_of))
    nodes = len(points.row_of)
    guarantee = aim
    unshown = 0
    if settings.method == "hybrid":
        if in_stages and nodes > STAGE_TARGETS:
            guarantee = min(aim, Guarantee.REACHABLE)
        graph, unshown = build_hybrid(points, options, guarantee)
    else:
        graph = _by_another_method(snapshot, points, settings, options)
    graph = graph._replace(next_copy=next_copy)
    upkeep = Upkeep(headroom * longest, headroom, nodes, 0)
    tuning = tune(Fit(snapshot, settings, graph, upkeep.radius, options.threads))
    solved = _cover_sizes(graph)
    proved = np.zeros(nodes, bool) if guarantee < aim else None
    return snapshot.replace(built=Built(graph, tuning, guarantee, solved, upkeep, unshown, proved))


def _by_another_method(snapshot: Snapshot, points: Points, settings: Settings, options: BuildOptions) -> NodeGraph:
    check_feasible(settings.method, len(points.row_of))
    if settings.method == "lazy" and is_coded(len(points.row_of)):
        return node_graph(*build_lazy(points, options), Guarantee.NAVIGABLE, options.threads)._replace(expand_all=True)
    plain = build_rows(
        points.dense(),
        method=settings.method,
        alpha=options.alpha,
        seed=options.seed,
        threads=options.threads,
        progress=options.progress,
    )
    near, cover = split_edges(Edges.from_degrees(plain.degrees, plain.indices))
    entries = entry_points(snapshot.table.codes(snapshot.count, options.threads), points.row_of)
    return NodeGraph(near, cover, points.row_of, entries=entries, expand_all=True)


def _cover_sizes(graph: NodeGraph) -> np.ndarray:
    """For each node, the edges that set cover chose: all of them, except in a hybrid graph."""
    return (graph.cover.degrees + (Edges.from_near(graph.near).degrees if graph.expand_all else 0)).astype(np.int32)


def raised(
    snapshot: Snapshot, built: Built, settings: Settings, options: BuildOptions, aim: Guarantee, in_stages: bool = False
) -> Snapshot:
    """The same near edges, with the cover edges that `aim` needs. `in_stages`, it takes one step towards that."""
    snapshot.table.check_rows()
    old = built.graph
    nodes = len(old.near)
    points = row_points(snapshot, settings.metric, built.upkeep.radius).pick(old.first_row)
    job = Job(Geometry.of(points, encode_int8(points, options.threads), options.alpha), old.near)
    cover = Edges.none(nodes)
    unshown = 0
    proved = None
    if aim == Guarantee.NAVIGABLE:
        proved = np.zeros(nodes, bool) if built.proved is None else built.proved.copy()
        cover = old.cover if proved.any() else cover
        targets = _next_stage(proved) if in_stages else job.geometry.nodes[~proved]
        cover = cover_targets(job, cover, targets, options)
        proved[targets] = True
        if proved.all():
            cover, unshown = enforce_degree_bound(job, cover, options.executor, options.progress)
            proved = None
    guarantee = aim if proved is None else Guarantee.REACHABLE
    graph = node_graph(job, cover, guarantee, options.threads)._replace(next_copy=old.next_copy)
    solved = graph.cover.degrees.astype(np.int32)
    snapshot = snapshot.replace(built=Built(graph, built.tuning, guarantee, solved, built.upkeep, unshown, proved))
    return snapshot if guarantee == built.guarantee else retuned(snapshot, settings, options)


def _next_stage(proved: np.ndarray) -> np.ndarray:
    """An even share of the targets that are left, in runs of neighbours from all over the space."""
    left = np.flatnonzero(~proved).astype(np.int32)
    stages = -(-len(left) // STAGE_TARGETS)
    return left[np.arange(len(left)) // min(_STAGE_RUN, STAGE_TARGETS) % stages == 0]


def _changed(
    snapshot: Snapshot, built: Built, settings: Settings, options: BuildOptions, guarantee: Guarantee, compact: bool
) -> Snapshot | None:
    """The graph with new rows wired in and, with `compact`, removed ones dropped. None if a fresh build is better."""
    old = built.graph
    upkeep = built.upkeep
    if settings.metric == "ip" and snapshot.table.columns.norms[: snapshot.count].max() > upkeep.radius:
        return None
    is_certified = guarantee == Guarantee.NAVIGABLE
    is_staged = guarantee == Guarantee.REACHABLE and built.proved is not None
    proved = built.proved if built.proved is not None and is_staged else np.full(len(old.near), is_certified)
    near = old.near
    cover = old.cover if proved.any() else Edges.none(len(near))  # Routes start anew, and so do their edges.
    kept = np.ones(len(old.near), bool)
    node_rows = old.first_row
    stale = np.zeros(len(old.near), bool)
    if compact and snapshot.removed:
        live = snapshot.live_rows()
        node_rows = _first_live_copies(old, live, snapshot.count)
        kept = node_rows >= 0
        near, cover, stale = drop_nodes(near, cover, kept)
        node_rows = node_rows[kept]
    upkeep = upkeep._replace(dropped_nodes=upkeep.dropped_nodes + len(kept) - len(near))
    added = snapshot.count - built.rows
    if settings.method == "lazy":
        overgrown = np.zeros(len(near), bool)
        is_sparse = _cover_sizes(old).sum() <= (1 + _MOST_LAZY_GROWTH) * built.solved_sizes.sum()
        is_worth_it = is_sparse and added + len(kept) - len(near) < _MOST_LAZY_CHANGED * len(near)
    else:
        overgrown = cover.degrees > 2 * built.solved_sizes[kept] + _FREE_GROWTH
        stale |= overgrown
        to_sweep = int(np.count_nonzero(stale)) + added
        is_worth_it = to_sweep <= _MOST_CHANGED * len(near) and upkeep.dropped_nodes <= _MOST_DROPPED * len(near)
    if not is_worth_it:
        return None
    if compact and snapshot.removed:
        snapshot = snapshot.keeping(live)

    points = row_points(snapshot, settings.metric, upkeep.radius)
    first_equal, next_copy = group_equal_rows(points.rows[: snapshot.count])
    is_new = first_equal == points.row_of
    is_new[node_rows] = False
    new_rows = points.row_of[is_new]
    points = points.pick(np.concatenate([node_rows, new_rows]))
    proved = np.pad(proved[kept], (0, len(new_rows)), constant_values=is_certified)
    if settings.method == "lazy":
        check_feasible(settings.method, len(points.row_of))
        job, cover, order = extend_lazy(points, Edges.from_near(near).joined(cover), stale, options)
    else:
        job, cover, order = extend(points, near, cover.without(overgrown), stale, proved, options)
    graph = node_graph(job, cover, guarantee, options.threads)._replace(next_copy=next_copy, expand_all=old.expand_all)
    del job
    solved = np.pad(np.where(overgrown, -1, built.solved_sizes[kept]), (0, len(new_rows)), constant_values=-1)[order]
    solved = np.where(solved < 0, _cover_sizes(graph), solved).astype(np.int32)
    fit = Fit(snapshot, settings, graph, upkeep.radius, options.threads, int(new_rows.min(initial=snapshot.count)))
    is_due = len(order) > _RETUNE_GROWTH * upkeep.tuned_nodes or guarantee != built.guarantee
    if is_due or not still_holds(fit, tuning := _carried_over(fit, built.tuning, kept, new_rows, order)):
        tuning = tune(fit)
        upkeep = upkeep._replace(tuned_nodes=len(order))
    built = Built(graph, tuning, guarantee, solved, upkeep, built.unshown_sources, proved[order] if is_staged else None)
    return snapshot.replace(built=built)


def _carried_over(fit: Fit, tuning: Tuning, kept: np.ndarray, new_rows: np.ndarray, order: np.ndarray) -> Tuning:
    """For a graph of the `kept` nodes and then `new_rows`, put in `order`."""
    added = encode(fit, tuning.codes, new_rows).records
    records = aligned_zeros((len(order), added.shape[1]), np.uint8)
    np.take(np.concatenate([tuning.codes.records[kept], added]), order, axis=0, out=records, mode="clip")
    number = np.full(len(kept), -1, np.int32)
    number[kept] = np.argsort(order)[: np.count_nonzero(kept)]
    shortcuts = tuning.shortcuts.renumbered(number, len(order))
    if fit.settings.method == "lazy" and len(shortcuts.edges.ends):
        shortcuts = near_shortcuts(fit)
    return Tuning(tuning.codes._replace(records=records), shortcuts, tuning.calibration)


def _first_live_copies(graph: NodeGraph, live: np.ndarray, count: int) -> np.ndarray:
    """For each node, the place among `live` of its first live row, or -1."""
    place = np.full(count, -1, np.int32)
    place[live] = np.arange(len(live))
    rows = graph.first_row.copy()
    moving = np.flatnonzero(place[rows] < 0)
    while len(moving := moving[graph.next_copy[rows[moving]] >= 0]):
        rows[moving] = graph.next_copy[rows[moving]]
        moving = moving[place[rows[moving]] < 0]
    return place[rows]


def retuned(snapshot: Snapshot, settings: Settings, options: BuildOptions) -> Snapshot:
    """The same graph, with its search fitted again."""
    if (built := snapshot.built) is None:
        return snapshot
    snapshot.table.check_rows()
    tuning = tune(Fit(snapshot, settings, built.graph, built.upkeep.radius, options.threads))
    upkeep = built.upkeep._replace(tuned_nodes=len(built.graph.near))
    return snapshot.replace(built=replace(built, tuning=tuning, upkeep=upkeep))


def graph_of(snapshot: Snapshot) -> Graph:
    """The graph as it stands, on the rows that it holds."""
    return Graph([0], []) if snapshot.built is None else snapshot.built.graph.on_rows()
