"""What an index is at one moment. A writer makes a new snapshot; a search reads the one that it began with.

A *row* is a vector's position in the table, and is not its id. A row is *live* until it is removed. The graph holds
the table's first rows, and the later ones are *waiting*. Equal rows share one *node* of the graph.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from navindex.builders.catalog import METHODS
from navindex.checks import (
    MAX_DIMENSION,
    check_certify,
    check_choice,
    check_flag,
    check_integer,
    check_precision,
    check_ratio,
    check_recall,
    check_tolerance,
)
from navindex.graph.edges import Edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.search.filters import Filter
from navindex.search.scan import Scan
from navindex.search.walk.plan import GraphSearcher, WalkPlan
from navindex.spaces.embedding import METRICS, extra_axis
from navindex.spaces.points import Points
from navindex.storage.labels import Labels
from navindex.storage.table import Table
from navindex.tuning.fit import Tuning, TuningInput

# Every search scans the waiting rows (the tail of the table) by brute force. They are linked into the graph once
# there are more than MIN_TAIL, and more than TAIL_SHARE of the graph's rows.
MIN_TAIL = 1024
TAIL_SHARE = 1 / 32
# Up to this many rows a scan is about as fast as a graph search. See `Snapshot.needs_build`.
MAX_ROWS_WITHOUT_GRAPH = 2048
# With this share of the rows removed, nearly every node loses an edge, so repair would cost as much as a fresh build.
MAX_REMOVED_SHARE = 1 / 4


class Settings(NamedTuple):
    """The constructor's arguments that are saved with the index."""

    d: int
    metric: str
    alpha: float
    method: str
    recall: float
    certify: bool | str
    seed: int
    background: bool = False
    precision: int = 32
    tolerance: float | None = None

    @classmethod
    def checked(
        cls,
        d: Any,
        metric: Any,
        alpha: Any,
        method: Any,
        recall: Any,
        certify: Any,
        seed: Any,
        background: Any = False,
        precision: Any = 32,
        tolerance: Any = None,
    ) -> "Settings":
        settings = cls(
            check_integer(d, "d", 1, MAX_DIMENSION),
            check_choice(metric, "metric", METRICS),
            check_ratio(alpha, "alpha"),
            check_choice(method, "method", METHODS),
            check_recall(recall),
            check_certify(certify),
            check_integer(seed, "seed", 0, 2**64 - 1),
            check_flag(background, "background"),
            check_precision(precision),
            check_tolerance(tolerance),
        )
        if settings.tolerance and settings.metric == "ip":
            raise ValueError(
                "a tolerance is a distance, which inner product lacks: a row need not be its own best match. Use "
                "metric='cosine' or 'l2', or leave tolerance out."
            )
        if settings.tolerance and settings.method == "hybrid" and settings.certify is not True:
            raise ValueError(
                f"a tolerance can be proved only on a navigable graph, which certify={settings.certify!r} does not "
                "build. Use certify=True, or leave tolerance out."
            )
        return settings

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee.asked_by(self.certify)

    def empty_table(self, capacity: int = 0) -> Table:
        return Table.empty(capacity, self.d, METRICS.index(self.metric), self.precision)


class BuildHistory(NamedTuple):
    """What later updates need to know of how a graph came about."""

    radius: float  # Under inner product, the norm that an extra coordinate gives all rows.
    headroom: float  # The radius over the largest norm, when it was chosen.
    tuned_nodes: int  # The number of nodes when the search was last tuned.
    dropped_nodes: int  # The number of nodes that updates have dropped since the last fresh build.
    unmeasured_nodes: int = 0  # The nodes that updates have added or dropped since the recall was last measured.


class SampleQueries(NamedTuple):
    """The queries that were given to `calibrate`, and the rows that the index held then."""

    vectors: np.ndarray
    live_rows: int  # The number of live rows then.
    end: int  # Those of them that are still live all lie before this position in the table.


@dataclass(eq=False)
class BuiltGraph:
    """A graph over the table's first rows, removed ones included, with all that a search of it needs."""

    graph: NodeGraph
    tuning: Tuning
    guarantee: Guarantee
    solved_sizes: np.ndarray  # For each node, its number of cover edges when they were last chosen afresh.
    history: BuildHistory
    unshown_sources: int = 0  # For how many nodes the last full proof could not show the degree bound.
    # Set only on a reachable graph that is to become navigable: a mask of the targets that every node covers so far.
    proved: np.ndarray | None = None
    searcher: GraphSearcher = field(init=False)
    rows: int = field(init=False)

    def __post_init__(self) -> None:
        self.searcher = self.tuning.make_searcher(self.graph, self.guarantee, self.history.radius)
        self.rows = len(self.graph.next_copy)

    @property
    def certified(self) -> bool:
        return self.guarantee == Guarantee.NAVIGABLE

    @property
    def aim(self) -> Guarantee:
        """The guarantee that it has, or is on its way to."""
        return self.guarantee if self.proved is None else Guarantee.NAVIGABLE

    def beam_for(self, k: int, recall: float) -> int:
        return min(self.tuning.calibration.fixed_beams.look_up(k, recall).beam, len(self.graph.near))

    def summary(self) -> dict[str, Any]:
        near = Edges.from_near(self.graph.near).degrees
        cover = self.graph.cover.degrees
        return {
            "nodes": len(near),
            "mean_degree": float((near + cover).mean()),
            "max_degree": int((near + cover).max()),
            "mean_cover_degree": float(cover.mean()),
            "degree_bound_unshown": self.unshown_sources,
            "proved_share": float(self.certified if self.proved is None else self.proved.mean()),
            "learned_edges": len(self.tuning.shortcuts.edges.ends),
            "code_bits": self.tuning.codes.bits,
            "code_coordinates": self.tuning.codes.coordinates,
        }

    @property
    def nbytes(self) -> int:
        parts = [*self.graph, *self.graph.cover, *self.tuning.codes, self.tuning.spacing, self.solved_sizes]
        parts += [self.tuning.fingerprints, self.searcher.bloom_filter]
        if self.searcher.edges is not self.graph.near:
            parts += [self.searcher.edges, *self.tuning.shortcuts.edges]
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))


_SNAPSHOT_FIELDS = (
    *("table", "count", "removed", "version", "next_id", "built"),
    *("sample_queries", "searched", "labels", "column_names"),
)


class Snapshot:
    """The first `count` rows of `table`, of which `removed` were removed up to `version`, and the graph on them.

    `version` rises with each write that marks rows as removed. `next_id` is the id of the next row added without one.
    `searched` says that a search has been made, which shows that a small index is in use and not still being filled.
    """

    __slots__ = (
        *_SNAPSHOT_FIELDS,
        "_live_filter",
        "_scan",
        "_waiting",
        "_without_plans",
        "filters",
        "plans",
        "requests",
        "walks",
    )

    def __init__(
        self,
        table: Table,
        count: int = 0,
        removed: int = 0,
        version: int = 0,
        next_id: int = 0,
        built: BuiltGraph | None = None,
        sample_queries: SampleQueries | None = None,
        searched: bool = False,
        labels: Labels | None = None,
        column_names: Labels | None = None,
    ) -> None:
        self.table = table
        self.count = count
        self.removed = removed
        self.version = version
        self.next_id = next_id
        self.built = built
        self.sample_queries = sample_queries
        self.searched = searched
        self._without_plans: Snapshot | None = None
        self._live_filter: Filter | None = None
        self._scan: Scan | None = None
        self._waiting: Scan | None = None
        self.labels = labels
        self.column_names = column_names  # Of the file that the command built the index from.
        self.plans: dict[Any, Any] = {}  # For requests with no filter.
        self.requests: dict[Any, Any] = {}  # For each search that needs no build first, how it is to be answered.
        self.walks: dict[Any, WalkPlan] = {}  # Some of the `plans`, by the unchecked arguments of their calls.
        self.filters: Any = None  # What prepared filters have found in it.

    def without_plans(self) -> "Snapshot":
        """The same rows and graph. Every search after a change calls this, so it avoids the slower `replace`."""
        if self._without_plans is None:
            self._without_plans = Snapshot(self.table, self.count, self.removed, self.version, self.next_id, self.built)
        return self._without_plans

    def replace(self, **changes: Any) -> "Snapshot":
        return Snapshot(**{name: getattr(self, name) for name in _SNAPSHOT_FIELDS} | changes)

    @property
    def needs_build(self) -> bool:
        """Whether a search of the graph must first bring it up to date."""
        if self.built is None:
            return self.count > (MAX_ROWS_WITHOUT_GRAPH if self.searched else 0)
        return self.count - self.built.rows > max(MIN_TAIL, TAIL_SHARE * self.built.rows)

    @property
    def needs_compaction(self) -> bool:
        return self.removed > MAX_REMOVED_SHARE * self.count

    @property
    def searcher(self) -> GraphSearcher | None:
        return None if self.built is None else self.built.searcher

    @property
    def is_navigable(self) -> bool:
        return self.built is not None and self.built.certified

    @property
    def live_filter(self) -> Filter:
        if self._live_filter is None:
            self._live_filter = Filter.of_live_rows(self.without_plans())
        return self._live_filter

    @property
    def trusted_queries(self) -> np.ndarray | None:
        """The sample queries, unless they are stale: most of the rows that they were given for are gone."""
        if (sample := self.sample_queries) is None:
            return None
        remaining = np.count_nonzero(self.table.columns.removed_at[: sample.end] > self.version)
        return sample.vectors if 2 * remaining >= sample.live_rows else None

    def with_sample_queries(self, vectors: np.ndarray | None) -> "Snapshot":
        sample = None if vectors is None else SampleQueries(vectors, self.count - self.removed, self.count)
        return self.replace(sample_queries=sample)

    def live_rows(self, start: int = 0) -> np.ndarray:
        rows = self.table.positions[start : self.count]
        return rows[self.table.columns.removed_at[start : self.count] > self.version] if self.removed else rows

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or -1."""
        return self.table.find(ids, self.count, self.version)

    def find_live(self, ids: np.ndarray) -> np.ndarray:
        """The distinct live rows that have any of these ids, in ascending order."""
        rows = self.find(ids)
        return np.unique(rows[rows >= 0])

    def points(self, metric: str, radius: float) -> Points:
        """Every row, removed or not, in the Euclidean space that the graph is built and proved in."""
        extra = extra_axis(self.table.columns.norms[: self.count], metric, radius)
        # The table's spare room is left out, because a build may send these rows to workers or take their checksum.
        return Points(self.table.floats(self.count), self.table.positions[: self.count], extra)

    def tuning_input(
        self, settings: Settings, graph: NodeGraph, guarantee: Guarantee, radius: float, threads: int
    ) -> TuningInput:
        """What the search of `graph`, a graph on these rows, is fitted to."""
        return TuningInput(
            table=self.table,
            rows_in_use=self.count,
            graph=graph,
            guarantee=guarantee,
            lifted_norm=radius,
            method=settings.method,
            recall=settings.recall,
            seed=settings.seed,
            sample_queries=self.trusted_queries,
            threads=threads,
        )

    def scan_of(self, rows: np.ndarray, threads: int) -> Scan:
        return Scan(self.table.columns, self.table.codes(self.count, threads), rows)

    def scan(self, threads: int) -> Scan:
        """All live rows."""
        if self._scan is None:
            self._scan = self.scan_of(self.live_rows(), threads)
        return self._scan

    def scan_of_waiting(self, threads: int) -> Scan:
        """The live rows that are not in the graph."""
        if self._waiting is None:
            self._waiting = self.scan_of(self.live_rows(self.built.rows if self.built else 0), threads)
        return self._waiting

    def compacted_to(self, rows: np.ndarray) -> "Snapshot":
        """Compact the snapshot: copy `rows` to a new table, where they are numbered from 0, and drop the graph.

        The rows keep their removal marks, but `removed` is set to 0. A caller that keeps removed rows must correct it.
        """
        sample = self.sample_queries
        sample = sample and sample._replace(end=int(np.searchsorted(rows, sample.end)))
        return self.replace(table=self.table.pick(rows), count=len(rows), removed=0, built=None, sample_queries=sample)
