"""The default build: near edges for speed, then cover edges for the proof."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from navindex.build.cells import partition
from navindex.build.certify import certify
from navindex.build.degree_bound import enforce_degree_bound
from navindex.build.duplicates import group_equal_rows
from navindex.build.edges import Edges
from navindex.build.executor import Executor, Job, LocalExecutor
from navindex.build.forecast import check_forecast
from navindex.build.geometry import Geometry
from navindex.build.near import near_edges
from navindex.codes.bytes import byte_codes
from navindex.graph import Graph
from navindex.runtime.progress import progress_bar
from navindex.runtime.threads import default_threads
from navindex.spaces.points import Points


@dataclass(frozen=True)
class BuildOptions:
    alpha: float
    seed: int
    threads: int
    progress: bool | None
    executor: Executor


class Wiring(NamedTuple):
    """A graph on distinct rows, with its nodes in an order that keeps near ones together."""

    first_row: np.ndarray
    near: np.ndarray
    cover: Edges


def arrange(points: Points, options: BuildOptions) -> Job:
    """Order the points and give them their near edges."""
    codes = byte_codes(points, options.threads)
    cells = partition(points, codes, np.random.default_rng(options.seed), options.threads)
    geometry = Geometry.of(points.pick(cells.order), codes.pick(cells.order), options.alpha)
    del codes
    return Job(geometry, near_edges(geometry, cells, options.threads, options.progress))


def cover_everything(job: Job, options: BuildOptions) -> Edges:
    """The cover edges that make the near edges navigable."""
    nodes, random = job.geometry.nodes, np.random.default_rng(options.seed)
    check_forecast(job, options.alpha, options.threads, options.seed)
    with progress_bar("certifying", len(nodes) ** 2, options.progress) as advance:
        cover = certify(job, Edges.none(len(nodes)), nodes, nodes, options.executor, random, advance)
    return enforce_degree_bound(job, cover, options.executor, options.progress)


def wire(points: Points, options: BuildOptions, certified: bool) -> Wiring:
    job = arrange(points, options)
    cover = cover_everything(job, options) if certified else Edges.none(len(job.near))
    return Wiring(job.geometry.points.row_of, job.near, cover)


def row_graph(edges: Edges, first_row: np.ndarray, first_equal: np.ndarray) -> Graph:
    """The graph on rows: each copy has its node's edges, which lead to first copies."""
    node_of = np.zeros(len(first_equal), np.int32)
    node_of[first_row] = np.arange(len(first_row))
    by_row = edges.pick(node_of[first_equal])
    return Graph(by_row.starts, first_row[by_row.ends])


def hybrid_graph(
    rows: np.ndarray, *, alpha: float, seed: int, threads: int | None = None, progress: bool | None = None
) -> Graph:
    """The graph that NavigableIndex builds by default, on float32 rows under Euclidean distance."""
    if len(rows) == 0:
        return Graph([0], [])
    points, threads = Points.of(rows), threads or default_threads()
    first_equal, _ = group_equal_rows(points.rows)
    options = BuildOptions(alpha, seed, threads, progress, LocalExecutor(threads))
    first_row, near, cover = wire(points.pick(np.unique(first_equal)), options, True)
    return row_graph(Edges.from_near(near).joined(cover), first_row, first_equal)
