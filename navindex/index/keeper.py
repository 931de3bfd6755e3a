"""Holds an index's snapshot, and decides who replaces it and when: a writer, a search, or the background."""

import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from navindex.builders.hybrid import BuildOptions
from navindex.builders.tasks.executor import LocalExecutor, StreamingExecutor
from navindex.graph.guarantee import Guarantee
from navindex.index import changes, state, upkeep
from navindex.index.background import Worker
from navindex.index.state import Settings, Snapshot
from navindex.runtime.threads import default_threads
from navindex.search.rounding_loss import warn_of_rounding

# A write waits while the rows added during one step exceed both this and the live rows that the step began with.
_FREE_BACKLOG = 16_384
_keepers: "weakref.WeakSet[Keeper]" = weakref.WeakSet()


class Keeper:
    """Searches read `snapshot` with no lock. All else that is here takes `writing` to replace it."""

    def __init__(self, settings: Settings, snapshot: Snapshot, progress: bool | None) -> None:
        self.settings = settings
        self.snapshot = snapshot
        self.asked_threads = 0  # None were asked for.
        self.progress = progress
        self._forget_threads()
        _keepers.add(self)

    @property
    def threads(self) -> int:
        return self.asked_threads or default_threads()

    def _forget_threads(self) -> None:
        self.writing = threading.RLock()
        self.worker = Worker()
        self._tidy_request: object | None = None  # From the last `wait`: take in every change, however few.
        self._has_updated = False  # Updates and stages of the proof take turns, so that neither starves.
        self._most_rows: int | None = None  # Before the step in hand has ended.

    @property
    def guarantee(self) -> Guarantee:
        """What holds with no build first. Rows outside the graph are scanned."""
        snapshot = self.snapshot
        if snapshot.built is None:
            return Guarantee.NONE if self._lacks_graph(snapshot) else self.settings.guarantee
        return Guarantee.NONE if snapshot.needs_build and not self.settings.background else snapshot.built.guarantee

    def _lacks_graph(self, snapshot: Snapshot) -> bool:
        return snapshot.count > state.SMALL if self.settings.background else snapshot.needs_build

    def write(self, matrix: np.ndarray | None, ids: np.ndarray | None, removes: bool) -> int:
        """Add `matrix` and, if it `removes`, take out the rows that had `ids`, in one step. Returns how many went."""
        background = self.settings.background
        if background:
            self.worker.wait(None, self._has_room)
        self.worker.raise_error()
        with self.writing:
            before = after = self.snapshot
            if matrix is not None:
                after = changes.with_rows(before, matrix, ids, removes)
            live = after.count - after.removed
            if removes and ids is not None:
                try:
                    after = changes.without_rows(after, before.find(ids), background and after.count > state.SMALL)
                    self.snapshot = after
                except BaseException:
                    changes.unstamp(self.snapshot)
                    raise
                if before.built is not None and after.built is None:  # The next graph is proved as this one was.
                    self.settings = self.settings._replace(certify=self._aim(before, True).certify)
            self.snapshot = after
        if background:
            self.resume()
        return live - (after.count - after.removed)

    def _has_room(self) -> bool:
        most_rows = self._most_rows
        return most_rows is None or self.snapshot.count <= most_rows

    def searchable(self, needs_graph: bool, before_building: Callable[[], object]) -> Snapshot:
        """The snapshot for a search, after any build that is due and is not left to the background."""
        snapshot = self.snapshot
        if self.settings.background:
            self.resume()
            return snapshot
        if not snapshot.needs_build and (snapshot.built is not None or not needs_graph):
            return snapshot
        before_building()
        with self.writing:
            self.snapshot = snapshot = self.snapshot.replace(searched=True)
            if snapshot.needs_build or (snapshot.built is None and needs_graph):
                return self._update(self._aim(snapshot, False), False, self._options())
            return snapshot

    def build(
        self, aim: Guarantee | None, folder: Path | None = None, executor: StreamingExecutor | None = None
    ) -> None:
        """Take in every change now, and reach `aim` or else the guarantee that the settings ask for."""
        with self._in_foreground():
            aim = self._aim(self.snapshot, True) if aim is None else aim
            executor = executor or LocalExecutor(self.threads)
            if folder and aim == Guarantee.NAVIGABLE:
                executor = upkeep.checkpointed(executor, folder, self.snapshot, self.settings)
            self._update(aim, True, self._options(executor))

    def with_graph(self, compact: bool) -> Snapshot:
        """A snapshot whose graph holds every row, with the guarantee that it had."""
        with self._in_foreground():
            return self._update(self._aim(self.snapshot, False), compact, self._options())

    def calibrate(self, queries: np.ndarray) -> None:
        """With no graph yet, the background's first is fitted to the queries."""
        with self._in_foreground():
            snapshot = self.searchable(True, lambda: None).replace(sample_queries=queries)
            self._publish(upkeep.retuned(snapshot, self.settings, self._options()), False)

    def set_background(self, background: bool) -> None:
        with self._in_foreground():
            self.settings = self.settings._replace(background=background)
            self.snapshot = self.snapshot.replace()  # Its plans may have been made while it lacked a graph.

    @contextmanager
    def _in_foreground(self) -> Iterator[None]:
        try:
            with self.worker.paused(), self.writing:
                yield
        finally:
            self.resume()

    def _update(self, aim: Guarantee, compact: bool, options: BuildOptions) -> Snapshot:
        self._publish(upkeep.up_to_date(self.snapshot, self.settings, options, aim, compact), True)
        return self.snapshot

    def _publish(self, after: Snapshot, trims: bool) -> None:
        """Take the result of upkeep, and then warn if it has found rounding to be costly."""
        old = self.snapshot.built
        new = after.built
        self.snapshot = changes.trimmed(after, self.threads) if trims and new is not old else after
        if new is not None and (old is None or new.tuning is not old.tuning):
            warn_of_rounding(new.tuning.rounding_loss, self.settings.precision)

    def _aim(self, snapshot: Snapshot, raises: bool) -> Guarantee:
        """A graph keeps its guarantee, and if this `raises` gets the one that it is meant to have."""
        if snapshot.built is None:
            return self.settings.guarantee
        return max(snapshot.built.aim, self.settings.guarantee) if raises else snapshot.built.guarantee

    def _options(self, executor: StreamingExecutor | None = None) -> BuildOptions:
        settings = self.settings
        return BuildOptions(
            settings.alpha, settings.seed, self.threads, self.progress, executor or LocalExecutor(self.threads)
        )

    def resume(self) -> None:
        """Start the background's work, if there is any."""
        if self.settings.background:
            self.worker.start(self._is_due, self._step)

    def wait(self, timeout: float | None) -> bool:
        deadline = None if timeout is None else time.monotonic() + timeout
        self._tidy_request = request = object()
        while True:
            self.resume()
            has_ended = self.worker.wait(None if deadline is None else max(deadline - time.monotonic(), 0))
            self.worker.raise_error()
            if not has_ended:
                return False
            if not self._is_due():
                self._grant(request)
                return True

    def _grant(self, request: object) -> None:
        if self._tidy_request is request:
            self._tidy_request = None

    def _is_due(self) -> bool:
        snapshot = self.snapshot
        return self.settings.background and (self._needs_update(snapshot) or self._needs_proof(snapshot))

    def _needs_update(self, snapshot: Snapshot) -> bool:
        if snapshot.built is None:
            return self._lacks_graph(snapshot)
        has_changes = snapshot.removed > 0 or snapshot.count > snapshot.built.rows
        return snapshot.needs_build or snapshot.is_worn or (has_changes and self._tidy_request is not None)

    def _needs_proof(self, snapshot: Snapshot) -> bool:
        return snapshot.built is not None and snapshot.built.guarantee < self._aim(snapshot, True)

    def _step(self) -> None:
        """Make the next graph while searches use the last, and carry over the writes that came meanwhile."""
        request = self._tidy_request
        base = self.snapshot
        aim = self._aim(base, True)
        options = replace(self._options(), progress=False)
        self._most_rows = base.count + max(_FREE_BACKLOG, base.count - base.removed)
        is_proofs_turn = self._needs_proof(base) and (self._has_updated or not self._needs_update(base))
        self._has_updated = not is_proofs_turn
        try:
            if base.built is not None and is_proofs_turn:
                request = None
                result = upkeep.raised(base, base.built, self.settings, options, aim, True)
            else:
                compact = request is not None or base.is_worn
                result = upkeep.up_to_date(base, self.settings, options, aim, compact, True)
            with self.writing:
                if (carried := changes.carried_over(base, result, self.snapshot)) is not None:
                    self._publish(carried, self._tidy_request is not None)
                    self._grant(request)
        finally:
            self._most_rows = None


def _after_fork() -> None:
    """The child has none of the threads that held locks or did work. Snapshots are whole at any moment."""
    for keeper in _keepers:
        if not keeper.writing.acquire(blocking=False):
            changes.unstamp(keeper.snapshot)  # Its holder may have been half way through a removal.
        keeper.worker.abandon()
        keeper._forget_threads()
        keeper.snapshot.table.encoding = threading.Lock()
        keeper.snapshot = keeper.snapshot.replace()  # With no plans, the next search resumes the work.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
