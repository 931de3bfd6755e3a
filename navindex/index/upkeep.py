"""Brings a snapshot's graph up to date: by an update where that is cheaper, and by a fresh build otherwise.

No function changes the snapshot that it is given, so a failure or an interruption leaves the index as it was.

To *prove* a target is to check that every node has an edge that covers it, and to add the missing edges (see
`builders/certify`). The graph is navigable once every node is proved as a target. The background thread does that in
*stages*, each for a share of the targets, and publishes a reachable graph after each stage but the last.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from navindex.builders.catalog import check_feasible
from navindex.builders.certify.job import Job
from navindex.builders.dispatch import build_rows
from navindex.builders.duplicates import group_equal_rows
from navindex.builders.geometry import Geometry
from navindex.builders.hybrid import BuildOptions, assemble_graph, build_hybrid, cover_targets
from navindex.builders.lazy.coded_rounds import build_lazy
from navindex.builders.lazy.rounds import lazy_uses_codes
from navindex.builders.near.entry_points import entry_points
from navindex.builders.tasks.checkpoint import CheckpointExecutor
from navindex.builders.tasks.executor import StreamingExecutor
from navindex.builders.tasks.payloads import digest
from navindex.codes.int8 import encode_int8
from navindex.graph import Graph
from navindex.graph.edges import Edges, split_edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.index.state import BuildHistory, BuiltGraph, Settings, Snapshot
from navindex.index.updates import cover_sizes, update_graph
from navindex.spaces.embedding import INITIAL_NORM_HEADROOM
from navindex.spaces.points import Points
from navindex.tuning.fit import tune

# About the most targets in a stage. Each stage encodes all rows as int8 again, which smaller stages would not repay.
STAGE_TARGETS = 32_768
_STAGE_RUN = 1024  # A stage takes its targets in runs of this many neighbours, which the sweep checks together.
_MAX_HEADROOM = 2.0  # The limit of `BuildHistory.headroom`.
_RADIUS_BITS = 7  # The significant bits that `_choose_radius` keeps.


def up_to_date(
    snapshot: Snapshot,
    settings: Settings,
    options: BuildOptions,
    aim: Guarantee,
    compact: bool,
    in_stages: bool = False,
) -> Snapshot:
    """A snapshot whose graph holds every row and has at least the guarantee `aim`.

    With `compact` it holds no removed row. With `in_stages`, the guarantee may fall short of `aim`, and the caller goes
    on with `upgrade_guarantee`.
    """
    built = snapshot.built
    if snapshot.count == 0:
        return snapshot
    if settings.method != "hybrid":  # The other methods make navigable graphs only, and in one go.
        aim = Guarantee.NAVIGABLE
        in_stages = False
    if built is None:
        return build_afresh(snapshot, settings, options, aim, in_stages)
    is_strong_enough = built.guarantee >= aim or in_stages
    if built.rows == snapshot.count and not (compact and snapshot.removed):
        return snapshot if is_strong_enough else upgrade_guarantee(snapshot, built, settings, options, aim)
    snapshot.table.verify_mapped_rows()
    guarantee = min(aim, built.guarantee)
    updated = update_graph(snapshot, built, settings, options, guarantee, compact) if is_strong_enough else None
    return updated or build_afresh(snapshot, settings, options, aim, in_stages)


def build_afresh(
    snapshot: Snapshot, settings: Settings, options: BuildOptions, aim: Guarantee, in_stages: bool = False
) -> Snapshot:
    """The live rows with a new graph. With `in_stages`, a large one is only reachable so far."""
    snapshot.table.verify_mapped_rows()
    old = snapshot.built
    snapshot = snapshot.compacted_to(snapshot.live_rows()) if snapshot.removed else snapshot
    radius, headroom = _choose_radius(snapshot, settings, old)
    points = snapshot.points(settings.metric, radius)
    first_equal, next_copy = group_equal_rows(points.rows[: snapshot.count])
    points = points.pick(np.flatnonzero(first_equal == points.row_of))
    nodes = len(points.row_of)
    guarantee = min(aim, Guarantee.REACHABLE) if in_stages and nodes > STAGE_TARGETS else aim
    if settings.method == "hybrid":
        graph, unshown = build_hybrid(points, options, guarantee)
    else:
        graph = _build_by_another_method(snapshot, points, settings, options)
        unshown = 0
    graph = graph._replace(next_copy=next_copy)
    tuning = tune(snapshot.tuning_input(settings, graph, guarantee, radius, options.threads))
    proved = np.zeros(nodes, bool) if guarantee < aim else None
    history = BuildHistory(radius, headroom, nodes, 0)
    return snapshot.replace(built=BuiltGraph(graph, tuning, guarantee, cover_sizes(graph), history, unshown, proved))


def _choose_radius(snapshot: Snapshot, settings: Settings, old: BuiltGraph | None) -> tuple[float, float]:
    """The norm that all rows are given under inner product, and its ratio to the largest norm.

    A longer row forces a fresh build, so the room above the largest norm doubles each time that one has come.
    """
    if settings.metric != "ip":
        return 0.0, INITIAL_NORM_HEADROOM
    longest = float(snapshot.table.columns.norms[: snapshot.count].max())
    headroom = INITIAL_NORM_HEADROOM if old is None else old.history.headroom
    if old is not None and longest > old.history.radius:
        headroom = min(2 * headroom - 1, _MAX_HEADROOM)
    # Rounded down by under 2%, so that a saved radius does not reveal the norm of a row that was removed later.
    fraction, exponent = math.frexp(headroom * longest)
    return max(math.ldexp(math.floor(fraction * 2**_RADIUS_BITS), exponent - _RADIUS_BITS), longest), headroom


def _build_by_another_method(
    snapshot: Snapshot, points: Points, settings: Settings, options: BuildOptions
) -> NodeGraph:
    check_feasible(settings.method, len(points.row_of))
    if settings.method == "lazy" and lazy_uses_codes(len(points.row_of)):
        return assemble_graph(*build_lazy(points, options), Guarantee.NAVIGABLE, options.threads)._replace(
            expand_all=True
        )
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


def upgrade_guarantee(
    snapshot: Snapshot,
    built: BuiltGraph,
    settings: Settings,
    options: BuildOptions,
    aim: Guarantee,
    in_stages: bool = False,
) -> Snapshot:
    """The same near edges, with the cover edges that `aim` needs. With `in_stages`, it proves one stage of targets."""
    if settings.method != "hybrid":  # A save has put a reachable hybrid graph in the place of the method's own.
        return build_afresh(snapshot, settings, options, aim)
    snapshot.table.verify_mapped_rows()
    old = built.graph
    nodes = len(old.near)
    points = snapshot.points(settings.metric, built.history.radius).pick(old.first_row)
    job = Job(Geometry.of(points, encode_int8(points, options.threads), options.alpha), old.near)
    cover = Edges.none(nodes)
    unshown = 0
    proved = None
    if aim == Guarantee.NAVIGABLE:
        proved = np.zeros(nodes, bool) if built.proved is None else built.proved.copy()
        cover = old.cover if proved.any() else cover
        targets = _next_stage(proved) if in_stages else job.geometry.nodes[~proved]
        proved[targets] = True
        cover, unshown = cover_targets(job, cover, targets, options, bool(proved.all()))
        proved = None if proved.all() else proved
    guarantee = aim if proved is None else Guarantee.REACHABLE
    graph = assemble_graph(job, cover, guarantee, options.threads)._replace(next_copy=old.next_copy)
    upgraded = BuiltGraph(graph, built.tuning, guarantee, cover_sizes(graph), built.history, unshown, proved)
    snapshot = snapshot.replace(built=upgraded)
    return snapshot if guarantee == built.guarantee else retune(snapshot, settings, options)


def _next_stage(proved: np.ndarray) -> np.ndarray:
    """An even share of the targets that are left, in runs of neighbours from all over the space."""
    left = np.flatnonzero(~proved).astype(np.int32)
    stages = -(-len(left) // STAGE_TARGETS)
    return left[np.arange(len(left)) // min(_STAGE_RUN, STAGE_TARGETS) % stages == 0]


def retune(snapshot: Snapshot, settings: Settings, options: BuildOptions) -> Snapshot:
    """The same graph, with its search fitted again."""
    if (built := snapshot.built) is None:
        return snapshot
    snapshot.table.verify_mapped_rows()
    given = snapshot.tuning_input(settings, built.graph, built.guarantee, built.history.radius, options.threads)
    tuning = tune(given._replace(tolerance=built.tuning.tolerance))
    history = built.history._replace(tuned_nodes=len(built.graph.near), unmeasured_nodes=0)
    return snapshot.replace(built=replace(built, tuning=tuning, history=history))


def with_checkpoint(
    executor: StreamingExecutor, folder: Path, snapshot: Snapshot, settings: Settings
) -> StreamingExecutor:
    """`executor` with a checkpoint in `folder` for the proof of `snapshot`, if there is anything to prove."""
    built = snapshot.built
    live = snapshot.live_rows()
    if not len(live) or (built is not None and built.certified and built.rows == snapshot.count == len(live)):
        return executor
    snapshot.table.verify_mapped_rows()
    facts = settings._replace(certify=True, background=False)._asdict() | {
        "rows": len(live),
        "data": digest((snapshot.table.floats(snapshot.count), live)),
        "starting graph": "none" if built is None else digest((built.graph.near, built.graph.cover)),
    }
    del facts["tolerance"]  # It does not bear on the graph.
    return CheckpointExecutor(executor, folder, facts)


def graph_of(snapshot: Snapshot) -> Graph:
    """The graph as it stands, on the rows that it holds."""
    return Graph([0], []) if snapshot.built is None else snapshot.built.graph.on_rows()
