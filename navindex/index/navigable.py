"""The public index class. It checks arguments and hands the work on: writes to `manager.py`, searches to a plan."""

import io
import os
import threading
import weakref
from collections.abc import Mapping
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
    check_progress,
    check_radius,
    check_ratio,
    check_recall,
    check_timeout,
)
from navindex.graph import Graph
from navindex.graph.guarantee import Guarantee
from navindex.index import querying, upkeep
from navindex.index.attrs import read_attrs
from navindex.index.changes import MAX_ID
from navindex.index.files import read_snapshot
from navindex.index.filters import PreparedFilter, as_restrictions
from navindex.index.manager import SnapshotManager
from navindex.index.saving import save_to_file, save_to_path
from navindex.index.state import Settings, Snapshot
from navindex.index.verifying import verify_snapshot
from navindex.proof.certificate import Certificate
from navindex.runtime.threads import MAX_THREADS
from navindex.search.config import TYPICAL_K
from navindex.search.plan import Request, describe_plan, make_plan
from navindex.storage.container import VERSION, Reader
from navindex.storage.labels import Labels, LabelsById
from navindex.tuning.config import MAX_KEPT_QUERIES

_FLOAT32 = np.dtype(np.float32)


class NavigableIndex:
    """Nearest-neighbour search on a graph that is proved to reach every stored row.

    Rows and queries are real numbers of shape (n, d), and are read as float32. A 1-D array is one row. They must be
    finite, with a norm of at most 9e18, so that squared distances fit float32. An index holds up to 2³⁰ − 1 rows,
    removed ones included. An argument of the wrong type raises `TypeError`, and a bad value `ValueError`.

    `len(index)` is the number of live rows, and `id in index` says whether one has that id. `bool(index)` is true even
    with none. Any calls may run together. Searches do not wait for writers, unless they need the graph built first.

    Parameters
    ----------
    d : int
        The number of values in a row, from 1 to 65,536.
    metric : {"l2", "ip", "cosine"}
        Euclidean distance, inner product or cosine similarity.
    alpha : float
        At least 1. Every node has, for every other, an edge that divides the true distance to it by more than `alpha`.
        Above 1 the graph gets dense fast in high dimensions. A build of over 4,000 nodes then forecasts its degree: it
        warns if it will take over ten minutes, and raises `MemoryError` if the graph cannot fit.
    method : str
        "hybrid", or another of `navindex.methods.METHODS`. The others take fewer rows and always prove all pairs. All
        but "lazy" are built afresh when they take in changes.
    recall : float
        What a search aims for unless told otherwise: above 0 and at most 1. It is calibrated, not proved, even at 1.
    certify : bool or "reachable"
        What a build proves. True proves all pairs, in time that grows with n². "reachable" proves only that a search
        finds every row, in near-linear time. False proves nothing. `build(certify=True)` raises it later.
    seed : int
        From 0 to 2⁶⁴ − 1. On one kind of processor, the same calls and seed give the same graph on any number of
        threads. With `background`, timing decides which changes each step takes in.
    threads : int, optional
        From 1 to 1,024. By default, all the cores that the process is allowed.
    progress : bool, optional
        Turns the progress bars for long work on or off. By default they show on a terminal or in a notebook.
    background : bool
        Build, update and prove the graph in a thread of its own, so that no search waits for that.
    precision : {32, 16, 8}
        The bits of a stored value. At 16 and 8, rows are rounded as they are added, and every guarantee and result is
        about the rounded rows.
    tolerance : float, optional
        If a row lies within this Euclidean distance of a query (between unit rows under cosine), a search is proved to
        return the nearest row first. It needs "l2" or "cosine", and `certify=True`. While the graph is not navigable,
        searches then scan. By default each fresh build chooses a small one, and 0 turns that off.

    Notes
    -----
    Torch tensors are detached and brought to the CPU. Sparse rows are made dense, or refused if that would take over a
    third of the memory. A signal handler may search and save, but gets a `RuntimeError` if it changes an index that its
    own thread is changing.

    At `precision` 16 or 8, each row is rounded about a centre, to within half of a step of its own. The step is the
    row's largest difference from the centre, over 32,512 or 127. Whole numbers up to 2²² lose nothing if a row's
    largest and smallest differ by at most 65,535 or 255. A stored row never changes, but equal rows that are added in
    separate calls can meet other centres.

    With `background`, an error in the thread is raised once, by `wait` or by the next write, which is then not made.
    `build`, `calibrate` and `graph` stop the thread's step and work in the caller's thread.

    Examples
    --------
    >>> rows = np.random.default_rng(0).standard_normal((100, 8), np.float32)
    >>> index = navindex.NavigableIndex(8, metric="cosine")
    >>> index.add(rows)
    >>> D, I = index.search(rows[:3], 5)
    >>> I[:, 0].tolist()
    [0, 1, 2]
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
        tolerance: float | None = None,
    ) -> None:
        settings = Settings.checked(d, metric, alpha, method, recall, certify, seed, background, precision, tolerance)
        progress = check_progress(progress)
        self._manager = manager = SnapshotManager(settings, Snapshot(settings.empty_table()), progress)
        self.threads = threads
        # The background holds the manager and not the index, so dropping the index can end it.
        weakref.finalize(self, lambda: manager.worker.stop()).atexit = False

    @property
    def d(self) -> int:
        """The number of values in a row.

        Examples
        --------
        >>> navindex.NavigableIndex(2).d
        2
        """
        return self._manager.settings.d

    @property
    def metric(self) -> str:
        """The metric that was given: "l2", "ip" or "cosine".

        Examples
        --------
        >>> navindex.NavigableIndex(2).metric
        'l2'
        """
        return self._manager.settings.metric

    @property
    def alpha(self) -> float:
        """The factor by which some edge must shorten the distance to every node.

        Examples
        --------
        >>> navindex.NavigableIndex(2).alpha
        1.0
        """
        return self._manager.settings.alpha

    @property
    def method(self) -> str:
        """The algorithm that builds the graph.

        Examples
        --------
        >>> navindex.NavigableIndex(2).method
        'hybrid'
        """
        return self._manager.settings.method

    @property
    def recall(self) -> float:
        """The recall that a search aims for unless told otherwise.

        Examples
        --------
        >>> navindex.NavigableIndex(2).recall
        0.99
        """
        return self._manager.settings.recall

    @property
    def precision(self) -> int:
        """The bits that a stored value takes: 32, or 16 or 8 for rounded rows.

        Examples
        --------
        >>> navindex.NavigableIndex(2, precision=8).precision
        8
        """
        return self._manager.settings.precision

    @property
    def threads(self) -> int | None:
        """The threads that a call may use, or None for all cores. It can be set, and is not saved.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.threads = 1
        """
        return self._manager.asked_threads or None

    @threads.setter
    def threads(self, threads: int | None) -> None:
        self._manager.asked_threads = 0 if threads is None else check_integer(threads, "threads", 1, MAX_THREADS)

    @property
    def background(self) -> bool:
        """Whether graphs are built and proved in a thread of their own. It can be set, and is saved.

        A loaded index takes up that work at its first write, `wait` or search that is not exact.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.background = True
        """
        return self._manager.settings.background

    @background.setter
    def background(self, background: bool) -> None:
        self._manager.set_background(check_flag(background, "background"))

    @property
    def ntotal(self) -> int:
        """The number of live rows, which is also `len(index)`.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.ntotal
        3
        """
        snapshot = self._manager.snapshot
        return snapshot.count - snapshot.removed

    @property
    def ids(self) -> np.ndarray:
        """The ids of the live rows in the order added, as int64 of shape (ntotal,).

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.ids.tolist()
        [0, 1, 2]
        """
        snapshot = self._manager.snapshot
        return snapshot.table.columns.ids[snapshot.live_rows()]

    @property
    def attrs(self) -> dict[str, Any]:
        """Your own JSON values, such as a model's name or a position in a log, which are saved in the index's file.

        `save` refuses more than 1 MiB of JSON, and values that JSON would change. It reads them before the rows, so a
        position that is set after its write is never ahead of the file's rows.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.attrs["model"] = "all-MiniLM-L6-v2"
        >>> index.save("rows.navindex")
        >>> navindex.load("rows.navindex").attrs
        {'model': 'all-MiniLM-L6-v2'}
        """
        return self._manager.attrs

    @attrs.setter
    def attrs(self, attrs: Mapping[str, Any]) -> None:
        if not isinstance(attrs, Mapping):
            raise TypeError(f"attrs must be a dict, got {type(attrs).__name__}")
        self._manager.attrs = dict(attrs)

    @property
    def labels(self) -> Mapping[int, str]:
        """The labels that `navindex build` kept with `--ids` or `--labels`, by id, as they are now. It is read-only.

        A label goes when its row is removed, and stays through an `upsert`. Most indexes have none.

        Examples
        --------
        >>> dict(navindex.NavigableIndex(2).labels)
        {}
        """
        return LabelsById(self._manager.snapshot.labels or Labels.of([]))

    @property
    def guarantee(self) -> str:
        """What is proved now, with no build first: "navigable", "reachable" or "none".

        Under the first two, and the metric "l2" or "cosine", a search for a stored row returns that row or an equal one
        first, for any k and beam. It is "none" with `certify=False`, and while the next search still has to build.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.build()
        >>> index.guarantee
        'navigable'
        """
        return self._manager.guarantee.name.lower()

    @property
    def tolerance(self) -> float:
        """The distance that is proved now, or 0.0.

        If a live, allowed row, as stored, lies within it of a query, no live, allowed row is nearer than the first hit.
        It is the constructor's `tolerance` if one was given. Otherwise the graph has its own while it is navigable: at
        least 2% of the median distance from a row to the nearest different row, and at `precision` 16 or 8 at least the
        distance by which rounding moved any row, unless the build has warned.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3], [1, 1]])
        >>> index.build()
        >>> index.tolerance
        0.02
        """
        if self._manager.settings.tolerance is None and not self.certified:
            return 0.0
        return self._manager.tolerance_of(self._manager.snapshot)

    @property
    def certified(self) -> bool:
        """Whether `guarantee` is "navigable": all pairs in the graph are proved, and rows outside it are scanned.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.build()
        >>> index.certified
        True
        """
        return self._manager.guarantee == Guarantee.NAVIGABLE

    @property
    def nbytes(self) -> int:
        """The size of the index's arrays in bytes, mapped ones included.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.nbytes > 0
        True
        """
        snapshot = self._manager.snapshot
        return snapshot.table.nbytes + (snapshot.built.nbytes if snapshot.built else 0)

    def add(self, x: ArrayLike, ids: ArrayLike | None = None) -> None:
        """Copy rows in. Searches find them at once, and after an error nothing was added.

        Parameters
        ----------
        x : array_like of shape (n, d) or (d,)
            The rows. Rows of float64 or large integers are refused if float32 cannot tell them from their neighbours.
        ids : int or iterable of int, optional
            One id for each row, from 0 to 2⁶³ − 1. They must be distinct and not in the index. By default, ids count up
            past every id that was ever used.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0]], ids=[10, 20])
        >>> index.add([0, 3])
        >>> index.ids.tolist()
        [10, 20, 21]
        """
        matrix = x if self._is_ready(x) else as_matrix(x, "x", self._manager.settings.d)
        self._manager.write(matrix, None if ids is None else as_ids(ids, "ids"), False)  # type: ignore[arg-type]

    def upsert(self, x: ArrayLike, ids: ArrayLike) -> None:
        """Add rows in place of any that have these ids.

        A search sees all the old rows or all the new ones. After an error nothing has changed.

        Parameters
        ----------
        x : array_like of shape (n, d) or (d,)
            The rows.
        ids : int or iterable of int
            One id for each row. They must be distinct. A replaced id moves to the end of the attribute `ids`.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.upsert([5, 5], ids=[0])
        >>> index.reconstruct(0).tolist()
        [5.0, 5.0]
        """
        matrix = x if self._is_ready(x) else as_matrix(x, "x", self.d)
        self._manager.write(matrix, as_ids(ids, "ids"), True)  # type: ignore[arg-type]

    def remove(self, ids: ArrayLike) -> int:
        """Remove rows by id.

        No search returns them from now on, and `save` leaves them out. They stay in memory, where searches pass through
        them, until `build` or until a quarter of the rows are removed.

        Parameters
        ----------
        ids : int or iterable of int
            Ids that are not in the index are ignored. A removed id may be added again.

        Returns
        -------
        int
            The number of rows removed.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.remove([1, 2, 999])
        2
        """
        return self._manager.write(None, as_ids(ids, "ids"), True)

    def reconstruct(self, ids: ArrayLike) -> np.ndarray:
        """Get stored rows by id.

        Parameters
        ----------
        ids : int or iterable of int
            An id that is not in the index raises `ValueError`.

        Returns
        -------
        numpy.ndarray
            float32 of shape (len(ids), d), or (d,) for one integer. Under cosine the rows have the length that they
            were given with, and are right to float32 rounding.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.reconstruct([2, 1]).tolist()
        [[0.0, 3.0], [1.0, 0.0]]
        """
        snapshot = self._manager.snapshot
        snapshot.table.check_file()
        wanted = as_ids(ids, "ids")
        rows = snapshot.find(wanted)
        if len(missing := wanted[rows < 0]):
            raise ValueError(f"id {missing[0]} is not in the index")
        vectors = snapshot.table.columns.as_given(rows)
        return vectors[0] if isinstance(ids, int | np.integer) else vectors

    def build(self, certify: bool | str | None = None, *, checkpoint: str | os.PathLike[str] | None = None) -> None:
        """Take all waiting rows into the graph now, and drop the removed ones.

        A search builds when it must, so this only decides when the time is spent. After an error or Ctrl-C the index is
        as it was. At `precision` 16 or 8, it warns if rounding seems to cost more than 0.05 of recall.

        Parameters
        ----------
        certify : bool or "reachable", optional
            As for the constructor. A graph that this call changes has only that guarantee. By default, the stronger of
            the constructor's choice and the present graph's.
        checkpoint : path, optional
            A folder from which the same build goes on after it was stopped. It is yours to delete. For "hybrid" only.

        Notes
        -----
        A checkpoint holds the proof's results and no vectors, so add the same rows in the same order. One from other
        rows, settings or another version of navindex raises `ValueError`; other threads or a cluster may go on from it.
        A damaged result is computed again, and a full disk raises `OSError`. Its checksums catch damage and not
        forgery. One folder serves one build.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.build(certify="reachable")
        >>> index.guarantee
        'reachable'
        """
        self._build(certify, checkpoint, None)

    def _build(self, certify: Any, checkpoint: Any, executor: StreamingExecutor | None) -> None:
        """`build`, with the proof run by `executor` if there is one."""
        aim = None if certify is None else Guarantee.asked_by(check_certify(certify))
        folder = None if checkpoint is None else as_folder(checkpoint)
        if self.method != "hybrid" and (folder or executor):
            raise ValueError(f"only method='hybrid' can use a checkpoint or a cluster, got method={self.method!r}")
        self._manager.build(aim, folder, executor)

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until the background has taken in every earlier change and has no work left.

        It raises what that work raised. Without `background` there is no such work.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait.

        Returns
        -------
        bool
            False if the time ran out.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.background = True
        >>> index.wait()
        True
        """
        if timeout is not None:
            timeout = check_timeout(timeout)
        return self._manager.wait(None if timeout is None or timeout > threading.TIMEOUT_MAX else timeout)

    def search(
        self,
        q: ArrayLike,
        k: int,
        *,
        beam: int | None = None,
        recall: float | None = None,
        approximation: float | None = None,
        exact: bool = False,
        allow: Any = None,
        exclude: Any = None,
        threads: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the k best rows for each query.

        At most one of `beam`, `recall`, `approximation` and `exact` says how hard to look. A query gets the same answer
        alone, in a batch and on any number of threads.

        Parameters
        ----------
        q : array_like of shape (n, d) or (d,)
            The queries. A 1-D array is one query.
        k : int
            The number of hits for each, from 1 to 2²⁴.
        beam : int, optional
            Search the graph with this beam width, which is HNSW's `ef`. It may be below k, and `beam=1` with `k=1` is
            greedy search.
        recall : float, optional
            Aim for this recall in place of the index's. The index chooses between the graph and a scan.
        approximation : float, optional
            A ratio c of at least 1: no row that is left out is nearer than the k-th hit's distance over c. It needs a
            navigable graph, and is answered by a scan while such a graph is still to be proved. Under cosine the
            distance is that between unit rows. Under inner product only 1 is accepted.
        exact : bool
            Give the answers of a float64 scan of the stored rows, with ties going to the earlier row. It never builds.
        allow : iterable of int, boolean array or PreparedFilter, optional
            The ids that may be returned. Those that are not in the index are ignored. A boolean array is indexed by id,
            and allows no id past its end. For one filter for each query, give a list of any of these or None.
        exclude : iterable of int, optional
            Ids that may not be returned, or a list of such lists, one for each query. The cost grows with their number,
            and not with the number of rows.
        threads : int, optional
            For this call, in place of the index's.

        Returns
        -------
        D : numpy.ndarray
            float32 of shape (n, k), best first: squared distances under "l2", and similarities otherwise. They are
            computed in float64 from the stored rows. A missing hit has the worst finite float32.
        I : numpy.ndarray
            int64 of shape (n, k): the ids of the hits, and -1 for a missing one.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> D, I = index.search([1, 1], 2)
        >>> D.tolist(), I.tolist()
        ([[1.0, 2.0]], [[1, 0]])
        """
        # The types count too, because True and 1.0, which are refused, equal 1. `internals.py` makes the same tuple.
        types = type(k), type(beam), type(recall), type(approximation), type(exact), type(threads)
        arguments = k, beam, recall, approximation, exact, threads, types
        if allow is None and exclude is None and type(q) is np.ndarray:
            query = q[None] if q.ndim == 1 else q
            if results := querying.search_again(self._manager, arguments, query, threads):
                return results
        raw_queries = self._queries(q)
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
                self._manager.asked_threads if threads is None else check_integer(threads, "threads", 1, MAX_THREADS)
            )
        asked = k, beam or 0, self._manager.settings.recall if recall is None else check_recall(recall), exact, ratio
        snapshot = self._manager.snapshot
        if (file := snapshot.table.file) is not None:
            file.check_before_search()
        if allow is None and exclude is None and (plan := snapshot.plans.get(asked)) is not None:
            querying.remember_walk(snapshot, arguments, plan)
            return plan.search(raw_queries, threads)  # A loop of like calls makes its plan once.
        restrictions = as_restrictions(allow, exclude, len(raw_queries))
        return querying.search(self._manager, asked, restrictions, raw_queries, threads)

    def filter(self, ids: ArrayLike) -> PreparedFilter:
        """Prepare ids for many searches with `allow`.

        The ids are then looked up once after each change of the index, and not in every search.

        Parameters
        ----------
        ids : int, iterable of int, or boolean array indexed by id
            The ids that may be returned. They are copied.

        Returns
        -------
        PreparedFilter
            It stays valid as rows come and go: an id in it that is added later is allowed from then on.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.search([1, 1], 1, allow=index.filter([0, 2]))[1].tolist()
        [[0]]
        """
        return PreparedFilter(ids)

    def range_search(
        self, q: ArrayLike, radius: float, *, exact: bool = False, allow: Any = None, exclude: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the rows within a radius of each query.

        Parameters
        ----------
        q : array_like of shape (n, d) or (d,)
            The queries.
        radius : float
            Hits have a squared distance strictly below it under "l2", and otherwise a similarity strictly above it.
            They are compared as float32.
        exact : bool
            Return every such row, as a scan would. Under "l2" and "cosine" it uses a navigable graph where that is
            faster, but it never builds one. Otherwise the search aims for the index's recall.
        allow, exclude : optional
            As for `search`.

        Returns
        -------
        lims : numpy.ndarray
            Integers of shape (n + 1,). The hits of query i are those from `lims[i]` to `lims[i + 1]`, best first.
        D : numpy.ndarray
            float32: the squared distances or similarities of all hits.
        I : numpy.ndarray
            int64: their ids.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> lims, D, I = index.range_search([1, 1], 2.5)
        >>> lims.tolist(), I.tolist()
        ([0, 2], [1, 0])
        """
        raw_queries = self._queries(q)
        exact = check_flag(exact, "exact")
        limit = check_radius(radius)
        restrictions = as_restrictions(allow, exclude, len(raw_queries))
        return querying.range_search(self._manager, limit, exact, restrictions, raw_queries)

    def calibrate(self, queries: ArrayLike | None) -> None:
        """Fit the search to sample queries, now and after later builds.

        Some hundreds of queries set how hard a search looks. From 2,000 on, the index also learns edges and entry
        points that suit them. Without `background`, it builds first if a search would, or if there is no graph.

        Once most of the rows that the index holds now have been removed or replaced, the queries are stale. Builds then
        fit the search without them, and warn.

        Parameters
        ----------
        queries : array_like of shape (n, d), or None
            The index keeps up to 16,384 of them, also in its file. A later call replaces them, and None forgets them.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.calibrate([[0.5, 0.5], [2, 1]])
        >>> index.info()["sample_queries"]
        2
        >>> index.calibrate(None)
        """
        if queries is None:
            self._manager.calibrate(None)
            return
        sample = as_rows(queries, "queries", self.d)
        if not len(sample):
            raise ValueError("calibrate needs at least one query, got none")
        sample = sample[np.linspace(0, len(sample) - 1, min(len(sample), MAX_KEPT_QUERIES)).astype(np.intp)]
        self._manager.calibrate(sample)

    def beam_for(self, k: int, recall: float | None = None) -> int:
        """Get a `beam` that is calibrated to give a recall.

        A default search does not use this beam: it lets each query widen a narrower one. The call builds as `calibrate`
        does, and with `background` if there is no graph.

        Parameters
        ----------
        k : int
            The number of hits.
        recall : float, optional
            By default, the index's.

        Returns
        -------
        int
            The beam width to pass to `search`.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.search([1, 1], 1, beam=index.beam_for(1))[1].tolist()
        [[1]]
        """
        k = check_integer(k, "k", 1, MAX_K)
        recall = self.recall if recall is None else check_recall(recall)
        built = querying.searchable(self._manager, None).built or self._manager.ensure_graph(False).built
        return k if built is None else built.beam_for(k, recall)

    def count_distances(self, q: ArrayLike, k: int, beam: int | None = None) -> np.ndarray:
        """Count the distances that a search computes, estimated and exact ones alike. It builds as `calibrate` does.

        Parameters
        ----------
        q : array_like of shape (n, d) or (d,)
            The queries.
        k : int
            The number of hits for each.
        beam : int, optional
            As for `search`.

        Returns
        -------
        numpy.ndarray
            int64 of shape (n,): the count for each query.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.count_distances([1, 1], 1).tolist()
        [3]
        """
        raw_queries = self._queries(q)
        k = check_integer(k, "k", 1, MAX_K)
        request = Request(k, 0 if beam is None else check_integer(beam, "beam", 1, 2**63 - 1), self.recall, False)
        self._manager.snapshot.table.check_file()
        snapshot = querying.searchable(self._manager, raw_queries)
        plan = make_plan(
            snapshot, querying.with_tolerance(self._manager, request, snapshot), None, self._manager.threads
        )
        return plan.count_distances(raw_queries, self._manager.threads)

    @property
    def graph(self) -> Graph:
        """The `Graph` in which node i is the row with the id `ids[i]`.

        Reading it takes in waiting rows and drops removed ones. Equal rows share a node, and each shows its edges.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.graph.neighbors(0).tolist()
        [1, 2]
        """
        return upkeep.graph_of(self._manager.ensure_graph(True))

    def verify(self, *, targets: ArrayLike | None = None, bound_sources: int = 0) -> Certificate:
        """Check the graph that searches use, in float64 and without the build's codes or bounds.

        A reachable graph is checked on the routes to all rows, and any other for all pairs. Removed rows that are still
        in the graph count as sources. Waiting rows are scanned, and need no edges. If there is no graph, it builds one.
        A build that is due, and is not left to the background, runs only after the present graph has passed, and the
        new graph is checked too.

        Parameters
        ----------
        targets : int or iterable of int, optional
            Check only these targets: positions among the live rows, or the size of a random sample. That proves nothing
            about the others.
        bound_sources : int
            Compare the degrees of this many sampled sources with a lower bound, as the certificate's `degree_ratio`.

        Returns
        -------
        Certificate
            Its `ok` says whether no violation was found.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.verify().ok
        True
        """
        arguments = (
            targets,
            check_integer(bound_sources, "bound_sources", 0, 2**31),
            self._manager.threads,
            self._manager.progress,
        )
        snapshot = self._manager.snapshot
        if snapshot.built is not None:
            certificate = verify_snapshot(snapshot, self._manager.settings, *arguments)
            if not (certificate.ok and snapshot.needs_build) or self.background:
                return certificate
        return verify_snapshot(self._manager.ensure_graph(False), self._manager.settings, *arguments)

    def info(self) -> dict[str, Any]:
        """Describe the settings and the present state. It builds nothing.

        Returns
        -------
        dict
            Ready for JSON, with these keys:

            - `d`, `metric`, `alpha`, `method`, `recall`, `certify`, `seed`, `background`, `precision`: the settings.
            - `ntotal`, `guarantee`, `certified`, `tolerance`, `nbytes`: as the attributes.
            - `asked_tolerance`: the constructor's `tolerance`, or None.
            - `working`: whether the background is at work now.
            - `unbuilt_rows`, `removed_rows`: the live rows outside the graph, and the removed rows still in memory.
            - `sample_queries`: how many of the queries that were given to `calibrate` the index keeps.
            - `plan`: how a default search for 10 hits is answered. Its `search` is "walk", "int8 scan", "float scan"
              or, with no graph, "scan". Its `why` is a sentence.
            - `format_version`: the version of the file that `save` writes.

            With a graph there are also:

            - `nodes`, `mean_degree`, `max_degree`: its size and degrees.
            - `mean_cover_degree`: the part of the mean degree that the proof added.
            - `degree_bound_unshown`: the nodes for which the last fresh build did not show the degree bound.
            - `proved_share`: the share of the nodes that are proved to be found from every other. It lies between 0 and
              1 while the background is proving all pairs.
            - `learned_edges`: the number of edges that were learned from queries.
            - `code_bits`, `code_coordinates`: the size of the codes that the beam search reads: 4 or 8 bits for each of
              that many coordinates, or 32 where it reads none.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.info()["unbuilt_rows"]
        3
        """
        snapshot = self._manager.snapshot
        facts = self._manager.settings._asdict() | {
            "ntotal": snapshot.count - snapshot.removed,
            "certified": self.certified,
            "tolerance": self.tolerance,
            "asked_tolerance": self._manager.settings.tolerance,
        }
        facts |= {"guarantee": self.guarantee, "working": self._manager.worker.is_working}
        built_rows = snapshot.built.rows if snapshot.built else 0
        request = querying.with_tolerance(self._manager, Request(TYPICAL_K, 0, self.recall, False), snapshot)
        facts |= {"unbuilt_rows": len(snapshot.live_rows(built_rows)), "removed_rows": snapshot.removed}
        facts["sample_queries"] = len(snapshot.sample_queries.vectors) if snapshot.sample_queries else 0
        return (
            facts
            | (snapshot.built.summary() if snapshot.built else {})
            | {"plan": describe_plan(snapshot, request), "nbytes": self.nbytes, "format_version": VERSION}
        )

    def save(
        self, path: str | os.PathLike[str] | BinaryIO, overwrite: bool = False, keep_removed: bool = False
    ) -> None:
        """Write the index to one file, without its removed rows.

        The index is not changed, and its searches and writers go on. Waiting rows stay outside the graph. If removed
        rows are in the graph, the file's graph is repaired. Where that would cost more than a reachable build, or the
        method cannot repair, the file gets a reachable graph, which is navigable again after `build`. Pickling does the
        same. `copy.copy` and `copy.deepcopy` keep the removed rows.

        Parameters
        ----------
        path : path or binary file
            If the call fails or the process dies, a path holds the old file or the new one. The new file has the old
            one's permissions.
        overwrite : bool
            Replace the file even if another writer has done so since this index loaded or saved it.
        keep_removed : bool
            Write the removed rows too, which spares the repair. This is for a quick private snapshot.

        Raises
        ------
        FileExistsError
            If saving would undo another writer's save, and `overwrite` is false.
        PermissionError
            If the file at `path` may not be written.

        Notes
        -----
        These remain, though removed rows had a part in them: the means and axes of the codes, each node's mean distance
        to its neighbours, the tolerance, the next default id, under "ip" the largest norm to within 2%, and the queries
        given to `calibrate`. A mean is rounded so that no row can be worked out from it, but a mean of near copies is
        close to each. An index that an earlier release first saved keeps its exact means until they are fitted again,
        and at 16 or 8 bits can have a rounding centre that equals a row.

        The new file gets the old one's mode and ACL, and its owner and group where the process may set them. The ACLs
        of macOS and Windows are not copied. Saves of one path take turns, where the file system has locks.

        Examples
        --------
        >>> index = navindex.NavigableIndex(2)
        >>> index.add([[0, 0], [1, 0], [0, 3]])
        >>> index.remove([0])
        1
        >>> index.save("rows.navindex")
        >>> navindex.load("rows.navindex").info()["removed_rows"]
        0
        """
        overwrite = check_flag(overwrite, "overwrite")
        keep_removed = check_flag(keep_removed, "keep_removed")
        if hasattr(path, "write"):
            save_to_file(self._manager, path, keep_removed)  # type: ignore[arg-type]
        else:
            save_to_path(self._manager, os.fsdecode(path), overwrite, keep_removed)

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
        return bool(self._manager.snapshot.find(np.array([identifier], np.int64))[0] >= 0)

    def __repr__(self) -> str:
        return f"NavigableIndex(d={self.d}, metric={self.metric!r}, ntotal={self.ntotal}, certified={self.certified})"

    def __copy__(self) -> Self:
        """An independent copy. It stays in this process, so it keeps the removed rows and builds nothing."""
        index = type(self).__new__(type(self))
        index.__setstate__(self._state(keep_removed=True))
        index._manager.known_files = self._manager.known_files
        return index

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        return self._state(keep_removed=False)

    def _state(self, keep_removed: bool) -> dict[str, Any]:
        save_to_file(self._manager, file := io.BytesIO(), keep_removed)
        return {"file": file.getvalue(), "threads": self.threads, "progress": self._manager.progress}

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings, snapshot = read_snapshot(reader := Reader(io.BytesIO(state["file"]), "the pickled index"), False)
        NavigableIndex.__init__(self, **settings._asdict(), threads=state["threads"], progress=state["progress"])
        self._manager.snapshot = snapshot
        self._manager.attrs = read_attrs(reader)

    @classmethod
    def _restored(cls, settings: Settings, snapshot: Snapshot) -> "NavigableIndex":
        index = cls(**settings._asdict())
        index._manager.snapshot = snapshot
        return index

    def _is_ready(self, values: Any) -> bool:
        """Whether `values` needs no conversion. This spares a call with one row most of its time in Python."""
        return (
            type(values) is np.ndarray and values.dtype is _FLOAT32 and values.shape[1:] == (self._manager.settings.d,)
        )

    def _queries(self, q: Any) -> np.ndarray:
        """`q` as kernels take it. They check the values of float32 input themselves."""
        if type(q) is np.ndarray and q.dtype is _FLOAT32 and q.flags.carray:
            shape = q.shape
            d = self._manager.settings.d
            if len(shape) == 2 and shape[1] == d:
                return q
            if shape == (d,):
                return q[None]
        q = as_rows(q, "q", self._manager.settings.d)
        return q if q.flags.carray else np.array(q, order="C")


def load(path: str | os.PathLike[str] | BinaryIO, mmap: bool = False) -> NavigableIndex:
    """Open a saved index.

    Parameters
    ----------
    path : path or binary file
        What `NavigableIndex.save` wrote. Every byte is checked, unless `mmap` is set.
    mmap : bool
        Leave the rows and their codes in the file, which needs a path. They are not checked until `verify` or a call
        that builds, compacts or saves. If the file is changed in place, every later use raises `IndexFileError`.

    Returns
    -------
    NavigableIndex
        The index, with its graph and its calibration. Nothing is built.

    Raises
    ------
    IndexFileError
        If the file is damaged, is not an index, or comes from a newer release.

    Notes
    -----
    A mapped file is checked by its size and modification time. That cannot catch a change during a call, which can give
    wrong hits or end the process with SIGBUS, nor one that keeps the size and puts the time back. In a burst of short
    searches, a change that keeps the size is noticed up to 2 ms late.

    A scan of a mapped index reads a quarter of the rows' bytes. Taking changes into the graph reads every row, and
    holds up to three bytes for each value while it runs. Dropping removed rows copies the rest to a nameless file
    beside the index, or in the temporary folder. On Windows the first `add` copies all rows into memory.

    Examples
    --------
    >>> index = navindex.NavigableIndex(2)
    >>> index.add([[0, 0], [1, 0], [0, 3]])
    >>> index.save("rows.navindex")
    >>> len(navindex.load("rows.navindex", mmap=True))
    3
    """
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
    index.attrs = read_attrs(reader)
    index._manager.known_files.remember(reader.checksum, getattr(file, "name", None))
    return index
