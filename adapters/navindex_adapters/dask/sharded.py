"""The sharded index. It holds the manifest and checks arguments; the rows are on the workers."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import distributed
import numpy as np
from numpy.typing import ArrayLike

import navindex
from navindex.checks import MAX_ROWS, as_ids, as_rows, check_integer, check_real, quoted
from navindex.errors import IndexFileError
from navindex.formats.columns import Columns
from navindex.proof.certificate import Certificate
from navindex_adapters.dask import shard_tasks as tasks
from navindex_adapters.dask.cluster import start_local_cluster
from navindex_adapters.dask.shard_folder import Draft, commit, drafting
from navindex_adapters.dask.shard_manifest import (
    MANIFEST,
    MAX_SHARDS,
    OPTIONAL_SETTINGS,
    Manifest,
    Shard,
    read_manifest,
)
from navindex_adapters.dask.shard_merge import merge_certificates, merge_hits, merge_ranges, weakest
from navindex_adapters.dask.shard_placement import Placement, even_spans
from navindex_adapters.dask.shard_sources import Staged, stage

_PAUSE_SECONDS = 0.25  # Between the looks of `wait`, when other calls have their turn.


class ShardedIndex:
    """Certified `NavigableIndex` shards on Dask workers, searched as one. Get one from `create` or `load`.

    It lives in a folder that the client and all workers see at the same path, and each change is there before its
    call returns. Calls from several threads take turns.
    """

    _manifest: Manifest
    _placement: Placement
    _owns_client: bool

    def __init__(self, *arguments: Any, **options: Any) -> None:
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
        timeout: float = 60.0,
    ) -> Self:
        """Build an index of `x` in `folder`. `x`, `ids` and `columns` are as for `add`.

        `shards` defaults to the number of workers. With no `client` a local cluster starts. `timeout` is how many
        seconds a call waits while the cluster has no worker. `certify` is True or "reachable". With `background`,
        changes return once they are in the folder, and the workers build behind the searches. With `precision` 16
        or 8, each shard stores its rows rounded.
        """
        facts = navindex.NavigableIndex(
            1,
            metric,
            alpha=alpha,
            recall=recall,
            certify=certify,
            seed=seed,
            background=background,
            precision=precision,
        ).info()
        if not facts["certify"]:
            raise ValueError("shards are always proved, so certify must be True or 'reachable', got False")
        settings = {name: facts[name] for name in ("metric", "alpha", "recall", "seed")}
        settings |= {name: facts[name] for name, default in OPTIONAL_SETTINGS.items() if facts[name] != default}
        shards = None if shards is None else check_integer(shards, "shards", 1, MAX_SHARDS)
        if read_manifest(path := _absolute(folder)) is not None:
            raise FileExistsError(f"{path} already holds a sharded index; open it with ShardedIndex.load")
        with cls._connecting(path, client, timeout) as index:
            path.mkdir(parents=True, exist_ok=True)
            with drafting(path, None) as draft:
                staged = stage(x, ids, columns, None, draft, index._placement)
                shards = shards or min(len(index._placement.workers("no shard can be built")), MAX_SHARDS)
                empty = tuple(Shard(number, 0, ()) for number in range(shards))
                index._manifest = Manifest(0, "", {"d": staged.d} | settings, 0, empty)
                index._commit(draft, *index._distribute(staged, draft, False))
        return index

    @classmethod
    def load(cls, folder: str | os.PathLike[str], client: Any = None, *, timeout: float = 60.0) -> Self:
        """Open a folder on any number of workers, which check every byte. Later changes go to this folder."""
        if (manifest := read_manifest(path := _absolute(folder))) is None:
            raise FileNotFoundError(f"{path} holds no sharded index: there is no {MANIFEST}")
        try:
            navindex.NavigableIndex(**manifest.settings)
        except (TypeError, ValueError) as error:
            raise IndexFileError(f"{path / MANIFEST} is damaged: {error}") from error
        with cls._connecting(path, client, timeout) as index:
            index._manifest = manifest
            index._on_all(tasks.open_shard)
        return index

    @property
    def d(self) -> int:
        return self._manifest.settings["d"]

    @property
    def metric(self) -> str:
        return self._manifest.settings["metric"]

    @property
    def precision(self) -> int:
        return self._manifest.settings.get("precision", OPTIONAL_SETTINGS["precision"])

    @property
    def shard_sizes(self) -> tuple[int, ...]:
        """The number of live rows in each shard."""
        return tuple(shard.rows for shard in self._manifest.shards)

    @property
    def guarantee(self) -> str:
        """The weakest that a shard has now: "navigable", "reachable" or "none". It asks the workers."""
        with self._turn():
            return weakest(self._on_all(tasks.guarantee_of).values())

    def __len__(self) -> int:
        return sum(self.shard_sizes)

    def __contains__(self, identifier: object) -> bool:
        with self._turn():
            return isinstance(identifier, int | np.integer) and any(self._on_filled(tasks.has_id, identifier).values())

    def add(self, x: Any, ids: Any = None, *, columns: Columns | None = None) -> None:
        """Add all of these rows or none. Default ids count up past every id that was ever used.

        `x` is an array, a Dask array, or Parquet or npy files: a path, a pattern, a folder or a list of those. `ids`
        is an array, a Dask array or the name of a Parquet column. `columns` picks the vector's columns in files.
        """
        self._write(x, ids, columns, False)

    def upsert(self, x: Any, ids: Any, *, columns: Columns | None = None) -> None:
        """`add`, in place of any rows that have these ids, as one change."""
        if ids is None:
            raise TypeError("upsert needs ids, got None")
        self._write(x, ids, columns, True)

    def _write(self, x: Any, ids: Any, columns: Columns | None, replaces: bool) -> None:
        with self._turn(), drafting(self._folder, self._manifest) as draft:
            staged = stage(x, ids, columns, self.d, draft, self._placement)
            if staged.total:
                self._commit(draft, *self._distribute(staged, draft, replaces))

    def remove(self, ids: ArrayLike) -> int:
        """Remove rows by id, and return how many were there."""
        given = as_ids(ids, "ids")
        with self._turn(), drafting(self._folder, self._manifest) as draft:
            before = len(self)
            shards = self._on_filled(tasks.remove_ids, given, draft)
            if any(shard != self._manifest.shards[number] for number, shard in shards.items()):
                self._commit(draft, shards, self._manifest.next_id)
            return before - len(self)

    def wait(self, timeout: float | None = None) -> bool:
        """True once no shard has background work left, and their graphs are in the folder.

        False after `timeout` seconds. It raises what that work raised. Other calls go on meanwhile.
        """
        if timeout is not None and (timeout := check_real(timeout, "timeout")) < 0:
            raise ValueError(f"timeout must not be negative, got {timeout:g}")
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
        while not self._save_if_idle():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            time.sleep(min(left, _PAUSE_SECONDS))
        return True

    def _save_if_idle(self) -> bool:
        with self._turn():
            is_unsaved = self._on_filled(tasks.wait_briefly) if self._manifest.settings.get("background") else {}
            if None in is_unsaved.values():
                return False
            if unsaved := [number for number in is_unsaved if is_unsaved[number]]:
                with drafting(self._folder, self._manifest) as draft:
                    saved = self._on(tasks.copy_shard, dict.fromkeys(unsaved, (draft, True)))
                    self._commit(draft, saved, self._manifest.next_id)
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
        allow: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k best rows of all shards, as from `NavigableIndex.search`. Ties go to the smaller id."""
        queries = as_rows(q, "q", self.d)
        options: dict[str, Any] = {"beam": beam, "recall": recall, "approximation": approximation, "exact": exact}
        options["allow"] = None if allow is None else as_ids(allow, "allow")
        # An empty index checks the arguments as the shards would, and answers with padding.
        values, ids = navindex.NavigableIndex(self.d, self.metric).search(queries, k, **options)
        if approximation is not None and self._manifest.settings.get("certify") == "reachable":
            raise ValueError("approximation needs all pairs proved, and this index was made with certify='reachable'")
        with self._turn():
            if len(queries) and len(self):
                parts = self._on_filled(tasks.search_shard, queries, ids.shape[1], options)
                merge_hits(list(parts.values()), self.metric, values, ids)
        return values, ids

    def range_search(
        self, q: ArrayLike, radius: float, *, exact: bool = False, allow: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The hits of all shards, as from `NavigableIndex.range_search`. Ties go to the smaller id."""
        queries = as_rows(q, "q", self.d)
        options: dict[str, Any] = {"exact": exact, "allow": None if allow is None else as_ids(allow, "allow")}
        no_hits = navindex.NavigableIndex(self.d, self.metric).range_search(queries, radius, **options)
        with self._turn():
            if not (len(queries) and len(self)):
                return no_hits
            parts = self._on_filled(tasks.range_search_shard, queries, radius, options)
        return merge_ranges(list(parts.values()), self.metric, len(queries))

    def reconstruct(self, ids: ArrayLike) -> np.ndarray:
        """The rows with these ids, or one row for one integer, as from `NavigableIndex.reconstruct`."""
        wanted = as_ids(ids, "ids")
        with self._turn():
            parts = self._on_filled(tasks.reconstruct_held, wanted)
        vectors = np.empty((len(wanted), self.d), np.float32)
        is_missing = np.ones(len(wanted), bool)
        for places, rows in parts.values():
            vectors[places] = rows
            is_missing[places] = False
        if is_missing.any():
            raise ValueError(f"id {wanted[is_missing][0]} is not in the index")
        return vectors[0] if isinstance(ids, int | np.integer) else vectors

    def calibrate(self, queries: ArrayLike) -> None:
        """Fit each shard's search to these queries, as `NavigableIndex.calibrate` does. Every shard is rewritten."""
        sample = as_rows(queries, "queries", self.d)
        if not len(sample):
            raise ValueError("calibrate needs at least one query, got none")
        with self._turn(), drafting(self._folder, self._manifest) as draft:
            # Empty shards too: they keep the queries for the rows that come later.
            self._commit(draft, self._on_all(tasks.calibrate_shard, sample, draft), self._manifest.next_id)

    def verify(self, *, targets: int | None = None) -> Certificate:
        """Check each shard's files, and the guarantee of its graph as it stands. A shard with no graph first gets one.

        `targets` limits the check to a sample of that size in each shard. The examples are pairs of ids.
        """
        targets = None if targets is None else check_integer(targets, "targets", 1, MAX_ROWS)
        with self._turn():
            if behind := [number for number, lacks in self._on_all(tasks.lacks_graph).items() if lacks]:
                with drafting(self._folder, self._manifest) as draft:
                    built = self._on(tasks.build_shard, dict.fromkeys(behind, (draft,)))
                    self._commit(draft, built, self._manifest.next_id)
            return merge_certificates(list(self._on_all(tasks.verify_shard, targets).values()))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a copy, one file a shard. `folder` holds the index that it held or this one, whatever happens.

        Later changes still go to the index's own folder. Saving to that one rewrites it from the workers' memory.
        """
        path = _absolute(folder)
        with self._turn():
            path.mkdir(parents=True, exist_ok=True)
            is_own = self._folder.exists() and path.samefile(self._folder)
            parent = self._manifest if is_own else read_manifest(path)
            with drafting(path, parent) as draft:
                shards = self._on_all(tasks.copy_shard, draft, is_own)
                if is_own:
                    self._commit(draft, shards, self._manifest.next_id)
                else:
                    commit(path, parent, self._successor(draft, shards, self._manifest.next_id))

    def close(self) -> None:
        """Free the workers' memory, and end the cluster if this index started it. The folder stays."""
        with self._lock:
            self._closed = True
            self._placement.release()
            if self._owns_client:
                self._owns_client = False
                self._placement.client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"ShardedIndex({str(self._folder)!r}, d={self.d}, metric={self.metric!r}, shard_sizes={self.shard_sizes})"
        )

    def _connect(self, folder: Path, client: Any, timeout: float) -> None:
        if (timeout := check_real(timeout, "timeout")) < 0:
            raise ValueError(f"timeout must not be negative, got {timeout:g}")
        if client is not None and (not isinstance(client, distributed.Client) or client.asynchronous):
            raise TypeError(f"client must be a distributed.Client that is not asynchronous, got {quoted(client)}")
        self._folder = folder
        self._lock = threading.Lock()
        self._closed = False
        self._owns_client = client is None
        self._placement = Placement(start_local_cluster() if client is None else client, timeout, tasks.Slot)

    @classmethod
    @contextmanager
    def _connecting(cls, folder: Path, client: Any, timeout: float) -> Iterator[Self]:
        index = cls.__new__(cls)
        index._connect(folder, client, timeout)
        try:
            yield index
        except BaseException:
            index.close()
            raise

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock:
            if self._closed:
                raise ValueError(f"the index is closed; open {self._folder} again with ShardedIndex.load")
            yield

    def _on(self, task: Callable[..., Any], arguments: Mapping[int, tuple]) -> dict[int, Any]:
        settings = self._manifest.settings
        shards = self._manifest.shards
        return self._placement.run(
            task, {at: (tasks.Source(self._folder, settings, shards[at]), *rest) for at, rest in arguments.items()}
        )

    def _on_all(self, task: Callable[..., Any], *arguments: Any) -> dict[int, Any]:
        return self._on(task, {shard.number: arguments for shard in self._manifest.shards})

    def _on_filled(self, task: Callable[..., Any], *arguments: Any) -> dict[int, Any]:
        return self._on(task, {shard.number: arguments for shard in self._manifest.shards if shard.rows})

    def _distribute(self, staged: Staged, draft: Draft, replaces: bool) -> tuple[dict[int, Shard], int]:
        """Give the new rows to the smallest shards. Returns those shards, and the next default id."""
        spans = even_spans(self.shard_sizes, staged.total)
        first_id = self._manifest.next_id
        if staged.ids is not None:
            largest = self._on(tasks.check_ids, {at: (staged, *span, replaces) for at, span in enumerate(spans)})
            next_id = max(first_id, max(largest.values()) + 1)
        elif (next_id := first_id + staged.total) > 2**63:
            raise ValueError(
                f"default ids follow the largest id so far, {first_id - 1}, and would not fit int64; pass ids"
            )
        work = {
            at: (staged, start, stop, first_id, replaces, draft)
            for at, (start, stop) in enumerate(spans)
            if start < stop or replaces
        }
        return self._on(tasks.add_rows, work), next_id

    def _successor(self, draft: Draft, changed: dict[int, Shard], next_id: int) -> Manifest:
        shards = tuple(changed.get(shard.number, shard) for shard in self._manifest.shards)
        return Manifest(draft.generation, draft.change, self._manifest.settings, next_id, shards)

    def _commit(self, draft: Draft, changed: dict[int, Shard], next_id: int) -> None:
        manifest = self._successor(draft, changed, next_id)
        try:
            commit(self._folder, self._manifest if self._manifest.generation else None, manifest)
            self._manifest = manifest
        except BaseException:
            with suppress(OSError):  # Ctrl-C may come just after the manifest was replaced.
                if read_manifest(self._folder) == manifest:
                    self._manifest = manifest
            raise


def _absolute(folder: str | os.PathLike[str]) -> Path:
    return Path(folder).expanduser().absolute()
