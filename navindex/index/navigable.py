"""The index class. It holds state and checks arguments; the algorithms live below it."""

import io
import os
import threading
import weakref
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike

from navindex.builders.tasks.checkpoint import as_folder
from navindex.builders.tasks.executor import StreamingExecutor
from navindex.checks import (
    MAX_K,
    as_ids,
    as_matrix,
    as_rows,
    check_certify,
    check_flag,
    check_integer,
    check_ratio,
    check_real,
    check_recall,
)
from navindex.graph import Graph
from navindex.graph.guarantee import Guarantee
from navindex.index import upkeep
from navindex.index.changes import MAX_ID
from navindex.index.files import read_snapshot
from navindex.index.filters import PreparedFilter, as_allowed, filter_of
from navindex.index.keeper import Keeper
from navindex.index.planning import Plan, Question, describe_plan, make_plan, scan_plan
from navindex.index.saving import remember_file, save_to_file, save_to_path
from navindex.index.state import Settings, Snapshot
from navindex.index.tuning import MOST_SAMPLE_QUERIES
from navindex.index.verifying import verify_snapshot
from navindex.proof.certificate import Certificate
from navindex.runtime.threads import MAX_THREADS
from navindex.search.within_radius import search_within_radius
from navindex.storage.container import VERSION, Reader

_FLOAT32 = np.dtype(np.float32)
_MOST_PLANS = 8  # Each keeps scratch space for its threads.


class NavigableIndex:
    """Nearest-neighbour search on a graph that is proved to reach every stored row.

    `metric` is "l2", "ip" or "cosine". `alpha` divides true distances. `recall` is what a search aims for unless told
    otherwise. `certify="reachable"` proves only that searches find every row, in near-linear time, and `certify=False`
    nothing. With `background`, graphs are built and proved behind the searches. `threads` defaults to all cores, and
    `progress` to a bar for long work on a terminal or in a notebook. With `precision` 16 or 8, rows are rounded to so
    many bits a value as they are added, and all that the index says or proves is about the rounded rows.

    Any calls may run together. Searches do not wait for writers, unless they need the graph built first.
    """

    def __init__(
        self,
        d: int,
        metric: str = "l2",
        *,
        alpha: float = 1.0,
        method: str = "hybrid",
        recall: float = 0.99,
        certify: bool | str = True,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
        background: bool = False,
        precision: int = 32,
    ) -> None:
        settings = Settings.checked(d, metric, alpha, method, recall, certify, seed, background, precision)
        progress = None if progress is None else check_flag(progress, "progress")
        self._keeper = keeper = Keeper(settings, Snapshot(settings.empty_table()), progress)
        self.threads = threads
        # The background holds the keeper and not the index, so dropping the index can end it.
        weakref.finalize(self, lambda: keeper.worker.stop()).atexit = False

    @property
    def d(self) -> int:
        return self._keeper.settings.d

    @property
    def metric(self) -> str:
        return self._keeper.settings.metric

    @property
    def alpha(self) -> float:
        return self._keeper.settings.alpha

    @property
    def method(self) -> str:
        return self._keeper.settings.method

    @property
    def recall(self) -> float:
        return self._keeper.settings.recall

    @property
    def precision(self) -> int:
        """The bits that a stored value takes: 32, or 16 or 8 for rounded rows."""
        return self._keeper.settings.precision

    @property
    def threads(self) -> int | None:
        """The threads that a call may use; None for all cores. It can be set, and is not saved."""
        return self._keeper.asked_threads or None

    @threads.setter
    def threads(self, threads: int | None) -> None:
        self._keeper.asked_threads = 0 if threads is None else check_integer(threads, "threads", 1, MAX_THREADS)

    @property
    def background(self) -> bool:
        """Whether graphs are built and proved behind the searches. It can be set, and is saved."""
        return self._keeper.settings.background

    @background.setter
    def background(self, background: bool) -> None:
        self._keeper.set_background(check_flag(background, "background"))

    @property
    def ntotal(self) -> int:
        """The number of live rows."""
        snapshot = self._keeper.snapshot
        return snapshot.count - snapshot.removed

    @property
    def ids(self) -> np.ndarray:
        """The ids of the live rows, in the order added."""
        snapshot = self._keeper.snapshot
        return snapshot.table.columns.ids[snapshot.live_rows()]

    @property
    def guarantee(self) -> str:
        """What holds now, with no build first: "navigable", "reachable" or "none"."""
        return self._keeper.guarantee.name.lower()

    @property
    def certified(self) -> bool:
        """Whether the guarantee is "navigable": all pairs in the graph are proved, and rows outside it are scanned."""
        return self._keeper.guarantee == Guarantee.NAVIGABLE

    @property
    def nbytes(self) -> int:
        """The size of the index's arrays."""
        snapshot = self._keeper.snapshot
        return snapshot.table.nbytes + (snapshot.built.nbytes if snapshot.built else 0)

    def add(self, x: ArrayLike, ids: ArrayLike | None = None) -> None:
        """Copy rows in; searches find them at once. Default ids count up past every id that was ever used."""
        matrix = x if self._is_ready(x) else as_matrix(x, "x", self._keeper.settings.d)
        self._keeper.write(matrix, None if ids is None else as_ids(ids, "ids"), False)  # type: ignore[arg-type]

    def upsert(self, x: ArrayLike, ids: ArrayLike) -> None:
        """Add rows in place of any that have these ids. A search sees all the old rows or all the new ones."""
        matrix = x if self._is_ready(x) else as_matrix(x, "x", self.d)
        self._keeper.write(matrix, as_ids(ids, "ids"), True)  # type: ignore[arg-type]

    def remove(self, ids: ArrayLike) -> int:
        """Remove rows by id, and return how many were there."""
        return self._keeper.write(None, as_ids(ids, "ids"), True)

    def reconstruct(self, ids: ArrayLike) -> np.ndarray:
        """The stored rows with these ids, or one for one integer. Under cosine they are right to float32 rounding."""
        snapshot = self._keeper.snapshot
        snapshot.table.check_file()
        wanted = as_ids(ids, "ids")
        rows = snapshot.find(wanted)
        if len(missing := wanted[rows < 0]):
            raise ValueError(f"id {missing[0]} is not in the index")
        vectors = snapshot.table.columns.as_given(rows)
        return vectors[0] if isinstance(ids, int | np.integer) else vectors

    def build(self, certify: bool | str | None = None, *, checkpoint: str | os.PathLike[str] | None = None) -> None:
        """Bring the graph up to date now, and drop removed rows. `certify` overrides the constructor's choice.

        With a `checkpoint` folder, the same build goes on from where it was stopped. The folder is yours to delete.
        """
        self._build(certify, checkpoint, None)

    def _build(self, certify: Any, checkpoint: Any, executor: StreamingExecutor | None) -> None:
        """`build`, with the proof run by `executor` if there is one."""
        aim = None if certify is None else Guarantee.asked_by(check_certify(certify))
        folder = None if checkpoint is None else as_folder(checkpoint)
        if self.method != "hybrid" and (folder or executor):
            raise ValueError(f"only method='hybrid' can use a checkpoint or a cluster, got method={self.method!r}")
        self._keeper.build(aim, folder, executor)

    def wait(self, timeout: float | None = None) -> bool:
        """True once the background has taken in every earlier change and has no work left.

        False if that takes more than `timeout` seconds. It raises what that work raised.
        """
        if timeout is not None and (timeout := check_real(timeout, "timeout")) < 0:
            raise ValueError(f"timeout must not be negative, got {timeout}")
        return self._keeper.wait(None if timeout is None or timeout > threading.TIMEOUT_MAX else timeout)

    def search(
        self,
        q: ArrayLike,
        k: int,
        *,
        beam: int | None = None,
        recall: float | None = None,
        approximation: float | None = None,
        exact: bool = False,
        allow: ArrayLike | None = None,
        threads: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k best rows for each query, as FAISS's (D, I). Distances are exact, and missing hits have the id -1.

        At most one of these says how hard to look: `recall`, met by a calibrated effort; `beam`, used as given;
        `approximation=c`, which leaves out no row nearer than the k-th result's distance over c; `exact`, a scan that
        needs no graph. `allow` lists the ids that may be returned.
        """
        source = self._queries(q)
        if type(k) is not int or not 0 < k <= MAX_K:
            k = check_integer(k, "k", 1, MAX_K)
        if exact is not True and exact is not False:
            exact = check_flag(exact, "exact")
        if (beam is not None) + (recall is not None) + (approximation is not None) + exact > 1:
            raise ValueError("beam, recall, approximation and exact each say how hard to look; give at most one")
        if beam is not None and (type(beam) is not int or beam < 1):
            beam = check_integer(beam, "beam", 1, 2**63 - 1)
        ratio = 0.0 if approximation is None else check_ratio(approximation, "approximation")
        if type(threads) is not int or not 0 < threads <= MAX_THREADS:
            # With 0, a plan looks up the default only if it shares work: a short search has no time for that.
            threads = (
                self._keeper.asked_threads if threads is None else check_integer(threads, "threads", 1, MAX_THREADS)
            )
        asked = k, beam or 0, self._keeper.settings.recall if recall is None else check_recall(recall), exact, ratio
        return self._plan(asked, allow, source, threads).search(source, threads)

    def _plan(self, asked: tuple, allow: ArrayLike | None, source: np.ndarray | None, threads: int) -> Plan:
        """The plan for the fields of a `Question`. A loop of like calls makes it once."""
        snapshot = self._keeper.snapshot
        if (file := snapshot.table.file) is not None:  # `check_file`, without the cost of a call.
            file.check_unchanged()
        if allow is None and (plan := snapshot.plans.get(asked)) is not None:
            return plan
        question = Question(*asked)
        ids = as_allowed(allow)
        if question.ratio and self.metric == "ip":
            if question.ratio > 1:
                raise ValueError(
                    f"approximation={question.ratio:g} is a ratio of distances, which inner product lacks; "
                    "use 1, or recall"
                )
            question = question._replace(exact=True)
        needs_graph = bool(question.beam or question.ratio)
        snapshot = self._keeper.snapshot if question.exact else self._searchable(source, needs_graph)
        if question.ratio and not question.exact and snapshot.built is not None and not snapshot.built.certified:
            if not self.background and snapshot.built.aim != Guarantee.NAVIGABLE:
                raise ValueError("approximation needs a certified graph; call build(certify=True) first")
            question = question._replace(exact=True)
        allowed = filter_of(snapshot, ids)
        plans = snapshot.plans if allowed is None else allowed.plans
        if (plan := plans.get(asked)) is None:
            if len(plans) >= _MOST_PLANS:
                plans.clear()
            plan = plans[asked] = make_plan(snapshot, question, allowed, threads)
        return plan

    def filter(self, ids: ArrayLike) -> PreparedFilter:
        """These ids, prepared for many searches with `allow`. It stays valid as rows come and go."""
        return PreparedFilter(ids)

    def range_search(
        self, q: ArrayLike, radius: float, *, exact: bool = False, allow: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """FAISS's (lims, D, I), best first: squared distances below `radius`, or similarities above it."""
        source = self._queries(q)
        exact = check_flag(exact, "exact")
        with np.errstate(over="ignore"):
            limit = np.float32(check_real(radius, "radius"))
        ids = as_allowed(allow)
        self._keeper.snapshot.table.check_file()
        snapshot = self._keeper.snapshot if exact else self._searchable(source, False)
        allowed = filter_of(snapshot, ids)
        threads = self._keeper.threads
        return search_within_radius(
            lambda queries, k: make_plan(snapshot, Question(k, 0, self.recall, exact), allowed, threads).search(
                queries, threads
            ),
            lambda: scan_plan(snapshot, 1, allowed, threads).scan,
            snapshot.table.columns.metric,
            source,
            limit,
            threads,
        )

    def calibrate(self, queries: ArrayLike) -> None:
        """Fit the search to these queries, not to stored rows, now and after later builds.

        Some hundreds set how hard it looks. From 2,000 on, it also learns edges and entry points that suit them.
        """
        sample = as_rows(queries, "queries", self.d)
        if not len(sample):
            raise ValueError("calibrate needs at least one query, got none")
        sample = sample[np.linspace(0, len(sample) - 1, min(len(sample), MOST_SAMPLE_QUERIES)).astype(np.intp)]
        self._keeper.calibrate(sample)

    def beam_for(self, k: int, recall: float | None = None) -> int:
        """A `beam` that gives this recall for this k."""
        k = check_integer(k, "k", 1, MAX_K)
        recall = self.recall if recall is None else check_recall(recall)
        built = self._searchable(None).built or self._keeper.with_graph(False).built
        return k if built is None else built.beam_for(k, recall)

    def count_distances(self, q: ArrayLike, k: int, beam: int | None = None) -> np.ndarray:
        """For each query, how many distances a search computes, estimated and exact ones alike."""
        source = self._queries(q)
        k = check_integer(k, "k", 1, MAX_K)
        question = Question(k, 0 if beam is None else check_integer(beam, "beam", 1, 2**63 - 1), self.recall, False)
        self._keeper.snapshot.table.check_file()
        return make_plan(self._searchable(source), question, None, self._keeper.threads).count_distances(
            source, self._keeper.threads
        )

    @property
    def graph(self) -> Graph:
        """The graph on the live rows, in the order added. It is brought up to date first."""
        return upkeep.graph_of(self._keeper.with_graph(True))

    def verify(self, *, targets: ArrayLike | None = None, bound_sources: int = 0) -> Certificate:
        """Check the graph that searches use, in float64, by code that the build does not use.

        It checks every pair, or every route if the guarantee is "reachable". It builds only what the next search would,
        and only after the graph that stands has passed. `targets`, positions among the live rows, limits the check to
        those. With `bound_sources`, that many sampled sources estimate how far the degree is above the optimum.
        """
        arguments = (
            targets,
            check_integer(bound_sources, "bound_sources", 0, 2**31),
            self._keeper.threads,
            self._keeper.progress,
        )
        snapshot = self._keeper.snapshot
        if snapshot.built is not None:
            certificate = verify_snapshot(snapshot, self._keeper.settings, *arguments)
            if not (certificate.ok and snapshot.needs_build) or self.background:
                return certificate
        return verify_snapshot(self._keeper.with_graph(False), self._keeper.settings, *arguments)

    def info(self) -> dict[str, Any]:
        """The settings and the present state, ready for JSON. It builds nothing."""
        snapshot = self._keeper.snapshot
        facts = self._keeper.settings._asdict() | {
            "ntotal": snapshot.count - snapshot.removed,
            "certified": self.certified,
        }
        facts |= {"guarantee": self.guarantee, "working": self._keeper.worker.is_working}
        built_rows = snapshot.built.rows if snapshot.built else 0
        facts |= {"unbuilt_rows": len(snapshot.live_rows(built_rows)), "removed_rows": snapshot.removed}
        return (
            facts
            | (snapshot.built.summary() if snapshot.built else {})
            | {"plan": describe_plan(snapshot, self.recall), "nbytes": self.nbytes, "format_version": VERSION}
        )

    def save(
        self, path: str | os.PathLike[str] | BinaryIO, overwrite: bool = False, keep_removed: bool = False
    ) -> None:
        """Write the index without its removed rows. A path holds the old file or the new one, whatever happens."""
        overwrite = check_flag(overwrite, "overwrite")
        keep_removed = check_flag(keep_removed, "keep_removed")
        if hasattr(path, "write"):
            save_to_file(self._keeper, path, keep_removed)  # type: ignore[arg-type]
        else:
            save_to_path(self._keeper, os.fsdecode(path), overwrite, keep_removed)

    def __len__(self) -> int:
        return self.ntotal

    def __bool__(self) -> bool:
        return True

    def __contains__(self, identifier: object) -> bool:
        if (
            isinstance(identifier, bool)
            or not isinstance(identifier, int | np.integer)
            or not 0 <= identifier <= MAX_ID
        ):
            return False
        return bool(self._keeper.snapshot.find(np.array([identifier], np.int64))[0] >= 0)

    def __repr__(self) -> str:
        return f"NavigableIndex(d={self.d}, metric={self.metric!r}, ntotal={self.ntotal}, certified={self.certified})"

    def __copy__(self) -> Self:
        """An independent copy. It stays in this process, so it keeps the removed rows and builds nothing."""
        index = type(self).__new__(type(self))
        index.__setstate__(self._state(keep_removed=True))
        return index

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        return self._state(keep_removed=False)

    def _state(self, keep_removed: bool) -> dict[str, Any]:
        save_to_file(self._keeper, file := io.BytesIO(), keep_removed)
        return {"file": file.getvalue(), "threads": self.threads, "progress": self._keeper.progress}

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings, snapshot = read_snapshot(Reader(io.BytesIO(state["file"]), "the pickled index"), False)
        NavigableIndex.__init__(self, **settings._asdict(), threads=state["threads"], progress=state["progress"])
        self._keeper.snapshot = snapshot

    @classmethod
    def _restored(cls, settings: Settings, snapshot: Snapshot) -> "NavigableIndex":
        index = cls(**settings._asdict())
        index._keeper.snapshot = snapshot
        return index

    def _is_ready(self, values: Any) -> bool:
        """Whether `values` needs no conversion. This spares a call with one row most of its time in Python."""
        return (
            type(values) is np.ndarray and values.dtype is _FLOAT32 and values.shape[1:] == (self._keeper.settings.d,)
        )

    def _queries(self, q: Any) -> np.ndarray:
        """`q` as kernels take it. They check the values of float32 input themselves."""
        if type(q) is np.ndarray and q.dtype is _FLOAT32 and q.flags.carray:
            shape = q.shape
            d = self._keeper.settings.d
            if len(shape) == 2 and shape[1] == d:
                return q
            if shape == (d,):
                return q[None]
        q = as_rows(q, "q", self._keeper.settings.d)
        return q if q.flags.carray else np.array(q, order="C")

    def _searchable(self, source: np.ndarray | None, needs_graph: bool = True) -> Snapshot:
        # A bad query should not have to wait for a build.
        return self._keeper.searchable(needs_graph, lambda: source is None or as_rows(source, "q"))


def load(path: str | os.PathLike[str] | BinaryIO, mmap: bool = False) -> NavigableIndex:
    """Open a saved index. With `mmap` the vectors stay in the file, unread: `verify()` checks them."""
    mmap = check_flag(mmap, "mmap")
    if hasattr(path, "read"):
        if mmap:
            raise ValueError("mmap=True needs a path, got an open file")
        return _load_from(path, str(getattr(path, "name", "the file")), False)  # type: ignore[arg-type]
    with open(os.fspath(path), "rb") as file:
        return _load_from(file, os.fsdecode(path), mmap)


def _load_from(file: BinaryIO, name: str, mmap: bool) -> NavigableIndex:
    reader = Reader(file, name)
    index = NavigableIndex._restored(*read_snapshot(reader, mmap))
    remember_file(index._keeper, file, reader.checksum)
    return index
