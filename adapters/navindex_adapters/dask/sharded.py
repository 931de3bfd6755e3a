"""The sharded index's public class. It checks arguments and merges answers; the rows are on the workers."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self

import distributed
import numpy as np
from numpy.typing import ArrayLike

from navindex import NavigableIndex
from navindex.checks import MAX_ROWS, as_ids, as_rows, check_flag, check_integer, check_timeout, quoted
from navindex.errors import IndexFileError
from navindex.formats.reading import Columns
from navindex.index.filters import as_plain_arguments
from navindex.index.internals import settings_of
from navindex.proof.certificate import Certificate
from navindex_adapters.dask import shard_tasks as tasks
from navindex_adapters.dask.cluster import start_local_cluster
from navindex_adapters.dask.shard_manifest import MANIFEST, MAX_SHARDS, SETTINGS, Manifest, Shard, read_manifest
from navindex_adapters.dask.shard_merge import merge_certificates, merge_hits, merge_ranges, weakest_guarantee
from navindex_adapters.dask.shard_placement import Placement
from navindex_adapters.dask.shard_set import ShardSet, new_identity
from navindex_adapters.dask.shard_slot import Slot
from navindex_adapters.dask.shard_sources import match_index_columns, stage

_WAIT_POLL_SECONDS = 0.25  # `wait` sleeps this long between polls, and other calls run meanwhile.


class ShardedIndex:
    """Certified `NavigableIndex` shards on Dask workers, searched as one index. Get one from `create` or `load`.

    The index lives in a folder that the client and all workers see at the same path. Each change is in the folder
    before its call returns, and a change that fails leaves nothing. Calls from several threads run one at a time.
    Close the index when you are done, or use it in a `with` block. The examples of the methods go on from this one.

    Examples
    --------
    >>> from navindex_adapters.dask import ShardedIndex
    >>> index = ShardedIndex.create(np.eye(4), "index", shards=2)
    >>> index.search([1, 0, 0, 0], 1)[1].tolist()
    [[0]]
    """

    _placement: Placement
    _shards: ShardSet
    _resources: ExitStack  # The workers' memory, and the cluster if this object started it.
    _lock: threading.Lock
    _closed: bool

    def __init__(self, *_arguments: Any, **_options: Any) -> None:
        raise TypeError("use ShardedIndex.create(x, folder, client) or ShardedIndex.load(folder, client)")

    @classmethod
    def create(
        cls,
        x: Any,
        folder: str | os.PathLike[str],
        client: Any = None,
        *,
        ids: Any = None,
        columns: Columns | None = None,
        shards: int | None = None,
        metric: str = "l2",
        alpha: float = 1.0,
        recall: float = 0.99,
        certify: bool | str = True,
        background: bool = False,
        precision: int = 32,
        seed: int = 0,
        tolerance: float | None = None,
        timeout: float = 60.0,
    ) -> Self:
        """Build an index of `x` in a folder that holds no index yet.

        Parameters
        ----------
        x, ids, columns
            The first rows, as for `add`.
        folder : str or path
            It is made if it does not exist.
        client : distributed.Client, optional
            By default a private cluster starts on this machine, and ends with `close`. A script then needs the usual
            ``if __name__ == "__main__":`` guard.
        shards : int, optional
            At most 4,096; by default the number of workers. It never changes.
        metric, alpha, recall, certify, background, precision, seed, tolerance
            As for `NavigableIndex`, but `certify` cannot be False. They never change.
        timeout : float
            The seconds that a call waits while the cluster has no worker.

        Returns
        -------
        ShardedIndex

        Examples
        --------
        >>> with ShardedIndex.create(np.eye(3), "other", ids=[7, 8, 9], shards=1) as other:
        ...     9 in other
        True
        """
        empty = NavigableIndex(
            1,
            metric,
            alpha=alpha,
            recall=recall,
            certify=certify,
            seed=seed,
            background=background,
            precision=precision,
            tolerance=tolerance,
        )
        facts = settings_of(empty)
        if not facts["certify"]:
            raise ValueError("shards are always proved, so certify must be True or 'reachable', got False")
        count = None if shards is None else check_integer(shards, "shards", 1, MAX_SHARDS)
        if read_manifest(path := _absolute(folder)) is not None:
            raise FileExistsError(f"{path} already holds a sharded index; open it with ShardedIndex.load")
        manifest = Manifest(new_identity(), {name: facts[name] for name in SETTINGS})
        with cls._connect(path, manifest, client, timeout) as index:
            path.mkdir(parents=True, exist_ok=True)
            with index._shards.transaction() as draft:
                staged = stage(x, ids, columns, None, draft, index._placement)
                count = count or min(len(index._placement.wait_for_workers("no shard can be built")), MAX_SHARDS)
                index._shards.manifest = manifest._replace(
                    settings=manifest.settings | {"d": staged.d},
                    shards=tuple(Shard(number, 0, ()) for number in range(count)),
                )
                index._shards.add(staged, draft, replaces=False)
        return index

    @classmethod
    def load(cls, folder: str | os.PathLike[str], client: Any = None, *, timeout: float = 60.0) -> Self:
        """Open an index on any number of workers, which check every byte of its files.

        Parameters
        ----------
        folder : str or path
            A folder that `create` or `save` wrote. Later changes go to it.
        client, timeout
            As for `create`.

        Returns
        -------
        ShardedIndex

        Examples
        --------
        >>> index.close()
        >>> index = ShardedIndex.load("index")
        >>> len(index)
        4
        """
        if (manifest := read_manifest(path := _absolute(folder))) is None:
            raise FileNotFoundError(f"{path} holds no sharded index: there is no {MANIFEST}")
        try:
            NavigableIndex(**manifest.settings)
        except (TypeError, ValueError) as error:
            raise IndexFileError(f"{path / MANIFEST} is damaged: {error}") from error
        with cls._connect(path, manifest, client, timeout) as index:
            index._shards.run_on_all(tasks.open_shard)
        return index

    @property
    def d(self) -> int:
        """The number of values in a row.

        Examples
        --------
        >>> index.d
        4
        """
        return self._shards.manifest.settings["d"]

    @property
    def metric(self) -> str:
        """The metric: "l2", "ip" or "cosine".

        Examples
        --------
        >>> index.metric
        'l2'
        """
        return self._shards.manifest.settings["metric"]

    @property
    def precision(self) -> int:
        """The bits that a stored value takes: 32, 16 or 8.

        Examples
        --------
        >>> index.precision
        32
        """
        return self._shards.manifest.settings["precision"]

    @property
    def shard_sizes(self) -> tuple[int, ...]:
        """The number of live rows in each shard. `len(index)` is their sum.

        Examples
        --------
        >>> index.shard_sizes
        (2, 2)
        """
        return tuple(shard.rows for shard in self._shards.manifest.shards)

    @property
    def guarantee(self) -> str:
        """The weakest guarantee that a shard has now: "navigable", "reachable" or "none". It asks the workers.

        Examples
        --------
        >>> index.guarantee
        'navigable'
        """
        with self._locked() as shards:
            return weakest_guarantee(shards.run_on_all(tasks.get_guarantee).values())

    @property
    def tolerance(self) -> float:
        """The least `NavigableIndex.tolerance` of the shards that have rows, which holds for all. It asks the workers.

        Examples
        --------
        >>> index.tolerance > 0
        True
        """
        with self._locked() as shards:
            asked = shards.manifest.settings["tolerance"]
            return min(shards.run_on_nonempty(tasks.get_tolerance).values(), default=asked or 0.0)

    def __len__(self) -> int:
        return sum(self.shard_sizes)

    def __contains__(self, identifier: object) -> bool:
        with self._locked() as shards:
            is_integer = isinstance(identifier, int | np.integer)
            return is_integer and any(shards.run_on_nonempty(tasks.has_id, identifier).values())

    def add(self, x: Any, ids: Any = None, *, columns: Columns | None = None) -> None:
        """Add rows to the smallest shards: all of them, or none.

        Parameters
        ----------
        x : array or Dask array of shape (n, d), path, or list of paths
            A path is a vector file, a glob pattern, or a folder of Parquet or npy files. Workers read the files.
        ids : array or Dask array of shape (n,), or str, optional
            New ids, or the name of a Parquet column of them. Default ids count up past every id that was ever used.
        columns : str or sequence, optional
            The columns of a file that make the vector, as for `navindex.formats.read_vectors`. Without it, columns
            are matched to the index's by name, and other names are refused.

        Examples
        --------
        >>> index.add([[1, 1, 0, 0]], ids=[10])
        """
        self._add(x, ids, columns, replaces=False)

    def upsert(self, x: Any, ids: Any, *, columns: Columns | None = None) -> None:
        """Add rows in place of any that have the same ids, as one change. A row may move to another shard.

        Parameters
        ----------
        x, ids, columns
            As for `add`.

        Examples
        --------
        >>> index.upsert([[0, 0, 1, 1]], ids=[10])
        """
        if ids is None:
            raise TypeError("upsert needs ids, got None")
        self._add(x, ids, columns, replaces=True)

    def _add(self, x: Any, ids: Any, columns: Columns | None, replaces: bool) -> None:
        with self._locked() as shards, shards.transaction() as draft:
            staged = stage(x, ids, columns, self.d, draft, self._placement)
            if staged.total:
                shards.add(match_index_columns(staged, shards.manifest.columns, columns), draft, replaces)
            shards.was_asked_to_remove |= replaces

    def remove(self, ids: ArrayLike) -> int:
        """Remove rows by id. `close` erases them from the folder, and `save` never writes them.

        Parameters
        ----------
        ids : int or iterable of int
            Ids that are not in the index are ignored.

        Returns
        -------
        int
            The number of rows removed.

        Examples
        --------
        >>> index.remove([3, 999])
        1
        """
        given = as_ids(ids, "ids")
        with self._locked() as shards, shards.transaction() as draft:
            before = len(self)
            changed = shards.run_on_nonempty(tasks.remove_ids, given, draft)
            if removed := before - sum(shard.rows for shard in changed.values()):
                shards.commit(draft, changed, copy_of=None)
            shards.was_asked_to_remove = True
            return removed

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until no shard has background work left, and write their graphs to the folder.

        Other calls go on meanwhile. An error in the background work is raised here.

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
        >>> index.wait(timeout=60)
        True
        """
        deadline = time.monotonic() + (np.inf if timeout is None else check_timeout(timeout))
        while not self._save_if_idle():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            time.sleep(min(left, _WAIT_POLL_SECONDS))
        return True

    def _save_if_idle(self) -> bool:
        with self._locked() as shards:
            is_unsaved = shards.run_on_nonempty(tasks.poll_background) if shards.manifest.settings["background"] else {}
            if None in is_unsaved.values():
                return False
            shards.rewrite(tasks.save_graph, [number for number in is_unsaved if is_unsaved[number]])
            return True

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
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the k best rows of all shards for each query. Ties between shards go to the smaller id.

        Parameters
        ----------
        q, k, beam, recall, approximation, exact, allow, exclude
            As for `NavigableIndex.search`. Every shard gets all queries and all of `allow`, so a prepared filter saves
            nothing. `approximation` is refused if the index has ``certify="reachable"``.

        Returns
        -------
        D : float32 array of shape (len(q), k)
            Squared distances or similarities, best first.
        I : int64 array of shape (len(q), k)
            Their ids, with -1 for a missing hit.

        Examples
        --------
        >>> D, I = index.search([0, 2, 0, 0], 1, recall=0.95)
        >>> D.tolist(), I.tolist()
        ([[1.0]], [[1]])
        """
        queries = as_rows(q, "q", self.d)
        options: dict[str, Any] = {"beam": beam, "recall": recall, "approximation": approximation, "exact": exact}
        options |= as_plain_arguments(allow, exclude, len(queries))
        # An empty index checks the arguments as the shards would, and answers with padding.
        values, ids = NavigableIndex(self.d, self.metric).search(queries, k, **options)
        if approximation is not None and self._shards.manifest.settings["certify"] == "reachable":
            raise ValueError("approximation needs all pairs proved, and this index was made with certify='reachable'")
        with self._locked() as shards:
            if len(queries) and len(self):
                parts = shards.run_on_nonempty(tasks.search_shard, queries, ids.shape[1], options)
                merge_hits(list(parts.values()), self.metric, values, ids)
        return values, ids

    def range_search(
        self, q: ArrayLike, radius: float, *, exact: bool = False, allow: Any = None, exclude: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the rows of all shards within a radius of each query, best first. Ties go to the smaller id.

        Parameters
        ----------
        q, radius, exact, allow, exclude
            As for `NavigableIndex.range_search`.

        Returns
        -------
        lims, D, I : arrays
            As in FAISS: the hits of query i are ``I[lims[i]:lims[i + 1]]``.

        Examples
        --------
        >>> lims, D, I = index.range_search([0, 1, 0, 0], 0.5)
        >>> I.tolist()
        [1]
        """
        queries = as_rows(q, "q", self.d)
        options: dict[str, Any] = {"exact": exact} | as_plain_arguments(allow, exclude, len(queries))
        no_hits = NavigableIndex(self.d, self.metric).range_search(queries, radius, **options)
        with self._locked() as shards:
            if not (len(queries) and len(self)):
                return no_hits
            parts = shards.run_on_nonempty(tasks.range_search_shard, queries, radius, options)
        return merge_ranges(list(parts.values()), self.metric, len(queries))

    def reconstruct(self, ids: ArrayLike) -> np.ndarray:
        """Return stored rows by id. Each shard reads through all its ids, so ask in batches.

        Parameters
        ----------
        ids : int or iterable of int
            An id that is not in the index raises `ValueError`.

        Returns
        -------
        float32 array of shape (len(ids), d), or (d,) for one integer

        Examples
        --------
        >>> index.reconstruct(1).tolist()
        [0.0, 1.0, 0.0, 0.0]
        """
        wanted = as_ids(ids, "ids")
        with self._locked() as shards:
            parts = shards.run_on_nonempty(tasks.reconstruct_rows, wanted)
        vectors = np.empty((len(wanted), self.d), np.float32)
        is_missing = np.ones(len(wanted), bool)
        for positions, rows in parts.values():
            vectors[positions] = rows
            is_missing[positions] = False
        if is_missing.any():
            raise ValueError(f"id {wanted[is_missing][0]} is not in the index")
        return vectors[0] if isinstance(ids, int | np.integer) else vectors

    def calibrate(self, queries: ArrayLike | None) -> None:
        """Fit each shard's search to sample queries, as `NavigableIndex.calibrate` does. Every shard is rewritten.

        Parameters
        ----------
        queries : array of shape (n, d), or None
            Each shard keeps a sample of them, and fits to it again after later changes. None forgets them.

        Examples
        --------
        >>> index.calibrate([[1, 1, 0, 0], [0, 1, 1, 0]])
        """
        sample = None if queries is None else as_rows(queries, "queries", self.d)
        if sample is not None and not len(sample):
            raise ValueError("calibrate needs at least one query, got none")
        with self._locked() as shards, shards.transaction() as draft:
            # Empty shards too: they keep the queries for the rows that come later.
            shards.commit(draft, shards.run_on_all(tasks.calibrate_shard, sample, draft), copy_of=None)

    def verify(self, *, targets: int | None = None) -> Certificate:
        """Check each shard's files, and the guarantee of its graph. A shard with no graph first gets one.

        Parameters
        ----------
        targets : int, optional
            Check only this number of sampled target rows in each shard.

        Returns
        -------
        Certificate
            One for all shards. It names the weakest guarantee that was checked, and its examples are pairs of ids.

        Examples
        --------
        >>> index.verify().ok
        True
        """
        targets = None if targets is None else check_integer(targets, "targets", 1, MAX_ROWS)
        with self._locked() as shards:
            lacks_graph = shards.run_on_all(tasks.lacks_graph)
            shards.rewrite(tasks.build_shard, [number for number in lacks_graph if lacks_graph[number]])
            return merge_certificates(list(shards.run_on_all(tasks.verify_shard, targets).values()))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a copy with one file for each shard, and no removed or replaced row.

        Whatever happens, `folder` holds what it held before or the whole copy. Later changes still go to the index's
        own folder.

        Parameters
        ----------
        folder : str or path
            A folder with no index, or with an earlier copy of this one. The index's own folder is rewritten from the
            workers' memory, which repairs lost files.
        overwrite : bool
            Replace another index too, or a copy that was itself changed. Otherwise those raise `FileExistsError`.

        Examples
        --------
        >>> index.save("backup")
        """
        path = _absolute(folder)
        overwrite = check_flag(overwrite, "overwrite")
        with self._locked() as shards:
            if path.exists() and shards.folder.exists() and path.samefile(shards.folder):
                shards.rewrite_from_memory(overwrite)
            else:
                shards.save_copy(path, overwrite)

    def close(self) -> None:
        """Erase removed rows from the folder, free the workers' memory, and end a cluster that this object started.

        An object that has neither written to the folder nor called `remove` or `upsert` leaves it alone. Leaving a
        ``with`` block calls this method.

        Examples
        --------
        >>> index.close()
        """
        with self._lock, self._resources:
            if not self._closed:
                self._closed = True
                self._shards.purge_if_written()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        folder = str(self._shards.folder)
        return f"ShardedIndex({folder!r}, d={self.d}, metric={self.metric!r}, shard_sizes={self.shard_sizes})"

    @classmethod
    @contextmanager
    def _connect(cls, folder: Path, manifest: Manifest, client: Any, timeout: float) -> Iterator[Self]:
        """Give a new object. If the block fails, free the workers' memory and end a cluster that was started."""
        timeout = check_timeout(timeout)
        if client is not None and (not isinstance(client, distributed.Client) or client.asynchronous):
            raise TypeError(f"client must be a distributed.Client that is not asynchronous, got {quoted(client)}")
        with ExitStack() as resources:
            if client is None:
                client = resources.enter_context(closing(start_local_cluster()))
            index = cls.__new__(cls)
            index._placement = resources.enter_context(closing(Placement(client, timeout, Slot)))
            index._shards = ShardSet(folder, manifest, index._placement)
            index._lock = threading.Lock()
            index._closed = False
            yield index
            index._resources = resources.pop_all()

    @contextmanager
    def _locked(self) -> Iterator[ShardSet]:
        with self._lock:
            if self._closed:
                raise ValueError(f"the index is closed; open {self._shards.folder} again with ShardedIndex.load")
            yield self._shards


def _absolute(folder: str | os.PathLike[str]) -> Path:
    return Path(folder).expanduser().absolute()
