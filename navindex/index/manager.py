"""Holds an index's snapshot, and decides who replaces it and when: a writer, a search, or the background thread.

To *publish* a snapshot is to assign it to `SnapshotManager.snapshot`. A *step* of the background thread makes one new
graph: it either takes in the added and removed rows, or proves one stage of navigability (see `upkeep.py`).
"""

import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from navindex.builders.hybrid import BuildOptions
from navindex.builders.tasks.executor import LocalExecutor, StreamingExecutor
from navindex.errors import IndexFileError, warn_at_caller
from navindex.graph.guarantee import Guarantee
from navindex.index import changes, state, upkeep
from navindex.index.background import Worker
from navindex.index.state import Settings, Snapshot
from navindex.runtime.threads import default_threads
from navindex.storage.known_files import KnownFiles
from navindex.storage.labels import Labels
from navindex.tuning.rounding_loss import estimate_rounding_loss_without_graph, warn_of_rounding

# A write waits while the rows added during one background step exceed both this and the rows that the step began with.
_FREE_BACKLOG = 16_384
_ROUNDING_CHECK_GROWTH = 1.3  # Rows that are only scanned are checked again when they have grown by this factor.
_managers: "weakref.WeakSet[SnapshotManager]" = weakref.WeakSet()


class SnapshotManager:
    """Searches read `snapshot` with no lock. Whoever replaces it holds the writers' lock."""

    def __init__(self, settings: Settings, snapshot: Snapshot, progress: bool | None) -> None:
        self.settings = settings
        self.snapshot = snapshot
        self.asked_threads = 0  # 0 means the default number.
        self.progress = progress
        self.known_files = KnownFiles()
        self.attrs: dict[str, Any] = {}
        self._needs_rollback = False  # A write was interrupted after it had begun to change the table.
        self._rounding_checked: tuple[object, int] = None, 0  # A table's numbering, and its rows at the last check.
        self._reset_threads()
        _managers.add(self)

    def _reset_threads(self) -> None:
        self._write_lock: Any = threading.RLock()  # Never taken twice: an RLock only because it knows its owner.
        self.worker = Worker()
        self._wait_request: object | None = None  # From the last `wait`: take in every change, however few.
        self._last_step_was_update = False  # Updates and stages of the proof take turns, so that neither starves.
        self._max_rows: int | None = None  # Writers wait past this count, until the running step has ended.

    @property
    def threads(self) -> int:
        return self.asked_threads or default_threads()

    @property
    def guarantee(self) -> Guarantee:
        """What holds with no build first. Rows outside the graph are scanned."""
        snapshot = self.snapshot
        try:
            snapshot.table.check_file()
        except IndexFileError:
            return Guarantee.NONE
        if snapshot.built is None:
            return Guarantee.NONE if self._lacks_graph(snapshot) else self.settings.guarantee
        return Guarantee.NONE if snapshot.needs_build and not self.settings.background else snapshot.built.guarantee

    def tolerance_of(self, snapshot: Snapshot) -> float:
        """The tolerance that was asked for, or else the graph's own while the graph is navigable."""
        if (asked := self.settings.tolerance) is not None:
            return asked
        return snapshot.built.tuning.tolerance if snapshot.built is not None and snapshot.is_navigable else 0.0

    def _lacks_graph(self, snapshot: Snapshot) -> bool:
        return snapshot.count > state.MAX_ROWS_WITHOUT_GRAPH if self.settings.background else snapshot.needs_build

    def build_options(self, executor: StreamingExecutor | None = None) -> BuildOptions:
        settings = self.settings
        return BuildOptions(
            settings.alpha, settings.seed, self.threads, self.progress, executor or LocalExecutor(self.threads)
        )

    def write(self, matrix: np.ndarray | None, ids: np.ndarray | None, removes: bool) -> int:
        """Add `matrix` and, with `removes`, take out the rows that had `ids`, atomically.

        Returns the number of rows removed. No graph is built here: new rows wait, and removed ones keep their nodes.
        """
        self._refuse_nested_call()
        background = self.settings.background
        if background:
            self.worker.wait(None, self._backlog_is_small)
        self.worker.raise_error()
        with self._write_lock:
            before = after = self._writable_snapshot()
            if matrix is not None:
                after = changes.append_rows(before, matrix, ids, removes)
            gone = marked = changes.NO_ROWS
            if removes and ids is not None and len(gone := before.find_live(ids)):
                defers_compaction = background and after.count > state.MAX_ROWS_WITHOUT_GRAPH
                after, marked = changes.remove_rows(after, gone, defers_compaction)
                if matrix is None and after.labels is not None:  # An upsert keeps the id, and so its label.
                    after.labels = after.labels.without(ids)
            settings = self.settings
            # If compaction dropped the graph, the settings keep its guarantee for the next build.
            if before.built is not None and after.built is None:
                settings = settings._replace(certify=self._best_guarantee(before).certify)
            self._needs_rollback = True
            changes.commit(before, after, marked)
            self.settings = settings
            self.snapshot = after
            self._needs_rollback = False
        if background:
            self.resume()
        return len(gone)

    def annotate(self, **fields: Labels) -> None:
        """Set the snapshot's labels or column names."""
        self._refuse_nested_call()
        with self._write_lock:
            self.snapshot = self.snapshot.replace(**fields)

    def _refuse_nested_call(self) -> None:
        """Raise if this thread holds the write lock, as in a signal handler.

        The outer call would publish its own snapshot afterwards, and the inner call's change would be lost.
        """
        if self._write_lock._is_owned():
            raise RuntimeError(
                "this thread is in the middle of a build or a write of the same index, as in a signal handler or a "
                "callback; nothing was changed. Make the call after that one returns, or from another thread."
            )

    def _writable_snapshot(self) -> Snapshot:
        """The snapshot to make the next one from. The caller holds the lock."""
        self.snapshot.table.check_file()
        if self._needs_rollback:
            self.snapshot = changes.roll_back(self.snapshot)
            self._needs_rollback = False
        return self.snapshot

    def _backlog_is_small(self) -> bool:
        max_rows = self._max_rows
        return max_rows is None or self.snapshot.count <= max_rows

    def searchable(self, needs_graph: bool, before_building: Callable[[], object]) -> Snapshot:
        """The snapshot for a search, after any build that is due and is not left to the background."""
        snapshot = self.snapshot
        if self.settings.background:
            self.resume()
            return snapshot
        if not snapshot.needs_build and (snapshot.built is not None or not needs_graph):
            return snapshot
        if self._write_lock._is_owned():  # A signal handler's search scans what the graph lacks.
            return snapshot
        before_building()
        with self._write_lock:
            return self._build_for_search(needs_graph)

    def check_rounding(self, snapshot: Snapshot) -> None:
        """Warn if rounding costs recall. A build does that too, so this is for rows that are searched without one."""
        if self.settings.precision == 32:
            return
        table = snapshot.table
        numbering, checked = self._rounding_checked
        checked = max(checked if numbering is table.numbering else 0, snapshot.built.rows if snapshot.built else 0)
        if snapshot.count > _ROUNDING_CHECK_GROWTH * checked and not self._has_work():
            self._rounding_checked = table.numbering, snapshot.count
            threads = self.threads
            codes = partial(table.codes, snapshot.count, threads)
            rows = snapshot.live_rows()
            loss = estimate_rounding_loss_without_graph(table.columns, rows, codes, snapshot.trusted_queries, threads)
            warn_of_rounding(loss, self.settings.precision)

    def _build_for_search(self, needs_graph: bool) -> Snapshot:
        self.snapshot = snapshot = self._writable_snapshot().replace(searched=True)
        if snapshot.needs_build or (snapshot.built is None and needs_graph):
            return self._update(self._present_guarantee(snapshot), False, self.build_options())
        return snapshot

    def build(
        self, aim: Guarantee | None, folder: Path | None = None, executor: StreamingExecutor | None = None
    ) -> None:
        """Link the waiting rows in and drop the removed ones now. `aim` defaults to `_best_guarantee`."""
        with self._in_foreground() as snapshot:
            aim = self._best_guarantee(snapshot) if aim is None else aim
            executor = executor or LocalExecutor(self.threads)
            if folder and aim == Guarantee.NAVIGABLE:
                executor = upkeep.with_checkpoint(executor, folder, snapshot, self.settings)
            built = self._update(aim, True, self.build_options(executor)).built
            if built is not None and not len(built.tuning.spacing):  # It was tuned by an earlier release.
                self._publish(upkeep.retune(self.snapshot, self.settings, self.build_options()), False)

    def ensure_graph(self, compact: bool) -> Snapshot:
        """A snapshot whose graph holds every row, with the guarantee that it had."""
        with self._in_foreground() as snapshot:
            return self._update(self._present_guarantee(snapshot), compact, self.build_options())

    def calibrate(self, queries: np.ndarray | None) -> None:
        """Fit the search to `queries`, or to none. If the background has no graph yet, they apply to its first."""
        with self._in_foreground() as snapshot:
            if queries is None and snapshot.sample_queries is None:
                return
            if queries is not None and not self.settings.background:
                snapshot = self._build_for_search(True)
            snapshot = snapshot.with_sample_queries(queries)
            self._publish(upkeep.retune(snapshot, self.settings, self.build_options()), False)

    def set_background(self, background: bool) -> None:
        with self._in_foreground() as snapshot:
            self.settings = self.settings._replace(background=background)
            self.snapshot = (
                snapshot.replace()
            )  # This drops its plans, which may have been made while it lacked a graph.

    @contextmanager
    def _in_foreground(self) -> Iterator[Snapshot]:
        """Stop the background's step and hold the lock, for work in the caller's thread."""
        self._refuse_nested_call()
        try:
            with self.worker.paused(), self._write_lock:
                yield self._writable_snapshot()
        finally:
            self.resume()

    def _update(self, aim: Guarantee, compact: bool, options: BuildOptions) -> Snapshot:
        self._publish(upkeep.up_to_date(self.snapshot, self.settings, options, aim, compact), True)
        return self.snapshot

    def _publish(self, after: Snapshot, trims: bool) -> None:
        """Put a new graph to use, and then warn of what its tuning has found."""
        old = self.snapshot.built
        new = after.built
        sample = after.sample_queries
        if new is not None and sample is not None and not sample.live_rows:  # They were given before any row was.
            after = after.with_sample_queries(sample.vectors)
        self.snapshot = changes.trim_spare_room(after, self.threads) if trims and new is not old else after
        is_tuned = new is not None and (old is None or new.tuning is not old.tuning)
        if new is not None and is_tuned and new.tuning.excess_rounding and self.settings.tolerance is None:
            warn_at_caller(
                f"rounding to precision={self.settings.precision} moved a row by up to "
                f"{new.tuning.excess_rounding:g}, and proving that tolerance would make searches slower than a "
                f"scan. The tolerance is {new.tuning.tolerance:g}, so a row as it was given is not proved to be found. "
                "Use a higher precision, or ask for a tolerance."
            )
        if new is not None and (old is None or new.tuning.calibration is not old.tuning.calibration):
            warn_of_rounding(new.tuning.rounding_loss, self.settings.precision)
            if sample is not None and after.trusted_queries is None:
                warn_at_caller(
                    "most of the rows that the sample queries were measured on have been replaced, so the search is "
                    "now fitted without them. Call calibrate with recent queries, or calibrate(None) to forget them."
                )

    def _present_guarantee(self, snapshot: Snapshot) -> Guarantee:
        """The aim of a build that a search starts: the graph's guarantee, or the settings' for a first graph."""
        return self.settings.guarantee if snapshot.built is None else snapshot.built.guarantee

    def _best_guarantee(self, snapshot: Snapshot) -> Guarantee:
        """What `build` and the background aim for: the settings' guarantee, or a stronger one that the graph had."""
        return self.settings.guarantee if snapshot.built is None else max(snapshot.built.aim, self.settings.guarantee)

    def resume(self) -> None:
        """Start the background's work, if there is any."""
        if self.settings.background:
            self.worker.start(self._has_work, self._step)

    def wait(self, timeout: float | None) -> bool:
        self._refuse_nested_call()
        deadline = None if timeout is None else time.monotonic() + timeout
        self._wait_request = request = object()
        while True:
            self.resume()
            has_ended = self.worker.wait(None if deadline is None else max(deadline - time.monotonic(), 0))
            self.worker.raise_error()
            if not has_ended:
                return False
            if not self._has_work():
                self._finish_request(request)
                return True

    def _finish_request(self, request: object) -> None:
        if self._wait_request is request:
            self._wait_request = None

    def _has_work(self) -> bool:
        snapshot = self.snapshot
        return self.settings.background and (self._needs_update(snapshot) or self._needs_proof(snapshot))

    def _needs_update(self, snapshot: Snapshot) -> bool:
        if snapshot.built is None:
            return self._lacks_graph(snapshot)
        has_changes = snapshot.removed > 0 or snapshot.count > snapshot.built.rows
        return snapshot.needs_build or snapshot.needs_compaction or (has_changes and self._wait_request is not None)

    def _needs_proof(self, snapshot: Snapshot) -> bool:
        return snapshot.built is not None and snapshot.built.guarantee < self._best_guarantee(snapshot)

    def _step(self) -> None:
        """Make the next graph while searches use the last, and then add the writes that came meanwhile."""
        request = self._wait_request
        base = self.snapshot
        aim = self._best_guarantee(base)
        options = replace(self.build_options(), progress=False)
        self._max_rows = base.count + max(_FREE_BACKLOG, base.count - base.removed)
        is_proofs_turn = self._needs_proof(base) and (self._last_step_was_update or not self._needs_update(base))
        self._last_step_was_update = not is_proofs_turn
        try:
            if base.built is not None and is_proofs_turn:
                request = None
                result = upkeep.upgrade_guarantee(base, base.built, self.settings, options, aim, True)
            else:
                compact = request is not None or base.needs_compaction
                result = upkeep.up_to_date(base, self.settings, options, aim, compact, True)
            with self._write_lock:
                if (merged := changes.merge_background_result(base, result, self._writable_snapshot())) is not None:
                    self._publish(merged, self._wait_request is not None)
                    self._finish_request(request)
        finally:
            self._max_rows = None


def _after_fork() -> None:
    """The child has none of the threads that held locks or did work. Snapshots are whole at any moment."""
    for manager in _managers:
        manager.worker.abandon()
        manager._reset_threads()
        manager.snapshot.table.reset_lock()
        manager.snapshot = manager.snapshot.replace()  # With no plans, the next search resumes the work.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
