"""The default build: near edges for speed, then cover edges for the proof.

`arrange` orders the nodes and gives each its pruned near edges (`near/`). `cover_targets` adds the edges that make
the graph navigable (`certify/`), and `assemble_graph` chooses the entry points.
"""

from dataclasses import dataclass

import numpy as np

from navindex.builders.certify.degree_bound import enforce_degree_bound
from navindex.builders.certify.forecast import check_forecast
from navindex.builders.certify.job import Job
from navindex.builders.certify.reach import make_reachable
from navindex.builders.certify.rounds import certify
from navindex.builders.config import CELLS_PER_NODE
from navindex.builders.duplicates import group_equal_rows
from navindex.builders.geometry import Geometry
from navindex.builders.near.cells import partition
from navindex.builders.near.entry_points import entry_points
from navindex.builders.near.long_edges import add_long_edges
from navindex.builders.near.pruning import build_near_edges
from navindex.builders.tasks.executor import Executor, LocalExecutor
from navindex.codes.int8 import encode_int8
from navindex.graph import Graph
from navindex.graph.edges import Edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import default_threads
from navindex.spaces.points import Points


@dataclass(frozen=True)
class BuildOptions:
    """The settings of one build. The graph depends only on `alpha` and `seed`."""

    alpha: float
    seed: int
    threads: int
    progress: bool | None
    executor: Executor


def arrange(points: Points, options: BuildOptions) -> Job:
    """Encode the points, put close ones together in the node order, and give each node its near edges."""
    job = arrange_with_nearest(points, options, 0)[0]
    add_long_edges(job.geometry, job.near, np.ones(len(job.near), bool), options.threads)
    return job


def arrange_with_nearest(points: Points, options: BuildOptions, count: int) -> tuple[Job, np.ndarray]:
    """`arrange` with no long edges, and each node's `count` approximately nearest nodes, itself included."""
    codes = encode_int8(points, options.threads)
    cells = partition(points, codes, np.random.default_rng(options.seed), options.threads, CELLS_PER_NODE)
    geometry = Geometry.of(points, codes, options.alpha).reordered(cells.order)
    near, nearest = build_near_edges(geometry, cells, options.threads, options.progress, count)
    return Job(geometry, near), nearest


def cover_targets(
    job: Job, cover: Edges, targets: np.ndarray, options: BuildOptions, are_last: bool = True
) -> tuple[Edges, int]:
    """Return `cover` plus the edges that all sources still need for `targets`.

    If these `are_last` to be proved, the graph is now navigable, and the degree bound is enforced. The second result
    is then the number of sources for which that bound is not shown, and otherwise 0.
    """
    nodes = job.geometry.nodes
    random = np.random.default_rng(options.seed)
    if not len(cover.ends):
        check_forecast(job, options.alpha, options.threads, options.seed, len(targets) == len(nodes))
    with progress_bar("certifying", len(nodes) * len(targets), options.progress) as advance:
        cover = certify(job, cover, nodes, targets, options.executor, random, advance)
    return enforce_degree_bound(job, cover, options.executor, options.progress) if are_last else (cover, 0)


def assemble_graph(job: Job, cover: Edges, guarantee: Guarantee, threads: int) -> NodeGraph:
    """Choose entry points and assemble the graph. A reachable graph also gets the edges that its routes need."""
    geometry = job.geometry
    graph = NodeGraph(job.near, cover, geometry.points.row_of, entries=entry_points(geometry.codes, geometry.nodes))
    if guarantee != Guarantee.REACHABLE:
        return graph
    return graph._replace(cover=make_reachable(job, graph, threads))


def build_hybrid(points: Points, options: BuildOptions, guarantee: Guarantee) -> tuple[NodeGraph, int]:
    """Build a graph on distinct points. Also returns the number of sources for which the degree bound is not shown."""
    job = arrange(points, options)
    cover = Edges.none(len(job.near))
    unshown_sources = 0
    if guarantee == Guarantee.NAVIGABLE:
        cover, unshown_sources = cover_targets(job, cover, job.geometry.nodes, options)
    return assemble_graph(job, cover, guarantee, options.threads), unshown_sources


def hybrid_graph(
    rows: np.ndarray, *, alpha: float, seed: int, threads: int | None = None, progress: bool | None = None
) -> Graph:
    """Build the graph that NavigableIndex builds by default, on float32 rows under Euclidean distance."""
    if len(rows) == 0:
        return Graph([0], [])
    points = Points.of(rows)
    threads = threads or default_threads()
    first_equal, next_copy = group_equal_rows(points.rows)
    options = BuildOptions(alpha, seed, threads, progress, LocalExecutor(threads))
    graph, _ = build_hybrid(points.pick(np.unique(first_equal)), options, Guarantee.NAVIGABLE)
    return graph._replace(next_copy=next_copy).on_rows()
