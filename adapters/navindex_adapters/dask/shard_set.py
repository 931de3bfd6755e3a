"""The client's side of a sharded index: it holds the manifest, runs tasks on the shards and commits their changes."""

import secrets
import stat
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from navindex.checks import check_float32_keeps_rows_apart
from navindex_adapters.dask import shard_tasks as tasks
from navindex_adapters.dask.shard_folder import (
    Draft,
    OtherWriterError,
    commit,
    delete_old_files,
    most_private_file,
    open_draft,
)
from navindex_adapters.dask.shard_manifest import Manifest, Shard, read_manifest
from navindex_adapters.dask.shard_placement import Placement, even_spans
from navindex_adapters.dask.shard_slot import Source
from navindex_adapters.dask.shard_sources import Staged, take_unrounded_sample

_COMPARED_ROWS = 32  # Stored rows, of all shards together, that new rows must stay apart from in float32.


def new_identity() -> str:
    return secrets.token_hex(8)


class ShardSet:
    """The shards of one folder. The caller checks arguments, and makes one call at a time."""

    def __init__(self, folder: Path, manifest: Manifest, placement: Placement) -> None:
        self.folder = folder
        self.manifest = manifest
        self._placement = placement
        self.was_asked_to_remove = False
        self._loaded_generation = manifest.generation

    def run(self, task: Callable[..., Any], arguments: Mapping[int, tuple]) -> dict[int, Any]:
        """Run `task` on each shard whose number is in `arguments`, with those arguments."""
        manifest = self.manifest
        calls = {
            number: (Source(self.folder, manifest.settings, manifest.shards[number]), *rest)
            for number, rest in arguments.items()
        }
        return self._placement.run(task, calls)

    def run_on_all(self, task: Callable[..., Any], *arguments: Any) -> dict[int, Any]:
        return self.run(task, {shard.number: arguments for shard in self.manifest.shards})

    def run_on_nonempty(self, task: Callable[..., Any], *arguments: Any) -> dict[int, Any]:
        return self.run(task, {shard.number: arguments for shard in self.manifest.shards if shard.rows})

    @property
    def _committed(self) -> Manifest | None:
        """The manifest that the folder should hold. There is none until `create` commits."""
        return self.manifest if self.manifest.generation else None

    @contextmanager
    def transaction(self) -> Iterator[Draft]:
        """Open a draft. If the block fails, the shards that it changed in memory are read from their files again."""
        with open_draft(self.folder, self._committed) as draft:
            try:
                yield draft
            except Exception:
                # The next call would read them too, but whatever made this one fail may have cost the files by then.
                with suppress(Exception):
                    if self._committed:
                        self.run(tasks.open_shard, dict.fromkeys(self._placement.placed_shards(), ()))
                raise

    def commit(self, draft: Draft, changed: Mapping[int, Shard], **fields: Any) -> None:
        """Commit the `changed` shards, and new values for other `fields` of the manifest."""
        manifest = self._next_manifest(draft, changed)._replace(**fields)
        try:
            commit(self.folder, self._committed, manifest)
            self.manifest = manifest
        except BaseException:
            with suppress(OSError):  # Ctrl-C may come just after the manifest was replaced.
                if read_manifest(self.folder) == manifest:
                    self.manifest = manifest
            raise

    def _next_manifest(self, draft: Draft, changed: Mapping[int, Shard]) -> Manifest:
        shards = tuple(changed.get(shard.number, shard) for shard in self.manifest.shards)
        return self.manifest._replace(generation=draft.generation, change=draft.change, shards=shards)

    def add(self, staged: Staged, draft: Draft, replaces: bool) -> None:
        """Give the staged rows to the smallest shards, and commit."""
        staged, sample = take_unrounded_sample(staged)
        if sample is not None:  # Each piece has passed alone, but rows may come one to a piece or one to a call.
            check_float32_keeps_rows_apart(sample, "x", self._sample_stored_rows(), "; nothing was added")
        spans = even_spans([shard.rows for shard in self.manifest.shards], staged.total)
        first_id = self.manifest.next_id
        if staged.ids is not None:
            largest = self.run(tasks.check_ids, {at: (staged, *span, replaces) for at, span in enumerate(spans)})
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
        columns = self.manifest.columns or staged.names
        self.commit(draft, self.run(tasks.add_rows, work), next_id=next_id, columns=columns, copy_of=None)

    def _sample_stored_rows(self) -> np.ndarray | None:
        numbers = [shard.number for shard in self.manifest.shards if shard.rows][:_COMPARED_ROWS]
        if not numbers:
            return None
        samples = self.run(tasks.sample_rows, dict.fromkeys(numbers, (_COMPARED_ROWS // len(numbers),)))
        return np.concatenate(list(samples.values()))

    def rewrite(self, task: Callable[..., Shard], numbers: list[int]) -> None:
        """Commit the new files that `task` writes for these shards. Their rows stay the same."""
        if numbers:
            with self.transaction() as draft:
                self.commit(draft, self.run(task, dict.fromkeys(numbers, (draft,))))

    def purge(self, numbers: list[int]) -> None:
        """Rewrite these shards without their removed rows, and raise if an old file cannot be deleted."""
        self.rewrite(tasks.purge_shard, numbers)
        delete_old_files(self.folder, self.manifest)

    def rewrite_from_memory(self, overwrite: bool) -> None:
        """Purge every shard. With `overwrite`, this object's rows replace what another writer has committed."""
        if overwrite and (current := read_manifest(self.folder)) != self.manifest:
            self.manifest = self._write_over(self.folder, current)
        else:
            self.purge([shard.number for shard in self.manifest.shards])
        self.run_on_all(tasks.open_shard)  # Later journals must follow the index as the new files hold it.

    def purge_if_written(self) -> None:
        """Purge the shards that need it, but only if this object has written to the folder: a reader must not.

        A removal that found nothing counts as a write, since it may repeat that of a writer that was killed.
        """
        is_writer = self.was_asked_to_remove or self.manifest.generation != self._loaded_generation
        numbers = [shard.number for shard in self.manifest.shards if shard.needs_purge]
        if not numbers or not is_writer:
            return
        remedy = f"{self.folder} still holds removed rows. To purge them, load it and save it to the same folder."
        try:
            self.purge(numbers)
        except OtherWriterError:
            current = read_manifest(self.folder)
            if current is not None and any(shard.needs_purge for shard in current.shards):
                warnings.warn(f"Until its other writer is closed, {remedy}", RuntimeWarning, stacklevel=3)
        except Exception as error:
            error.add_note(remedy)
            raise

    def save_copy(self, folder: Path, overwrite: bool) -> None:
        """Write a purged copy to another folder, with no wider permissions than its earlier copy or this index."""
        folder_mode = self.folder.stat().st_mode if self.folder.exists() else 0o777
        folder.mkdir(stat.S_IMODE(folder_mode) | stat.S_IRWXU, parents=True, exist_ok=True)
        earlier = read_manifest(folder)
        identity = new_identity()
        if earlier is not None and earlier.copy_of == self.manifest.identity:
            identity = earlier.identity
        elif earlier is not None and not overwrite:
            raise FileExistsError(
                f"{folder} holds a sharded index that is not an unchanged copy of this one; "
                "pass overwrite=True to replace it"
            )
        like = most_private_file(self.folder, self.manifest.shards)
        if like is not None and like.stat().st_mode & stat.S_IROTH:
            like = None  # The umask may be stricter than a file that everyone can read.
        self._write_over(folder, earlier, like, identity=identity, copy_of=self.manifest.identity)

    def _write_over(self, folder: Path, earlier: Manifest | None, like: Path | None = None, **fields: Any) -> Manifest:
        """Write every shard, purged, in place of the index that `folder` holds."""
        with open_draft(folder, earlier, like) as draft:
            manifest = self._next_manifest(draft, self.run_on_all(tasks.purge_shard, draft))._replace(**fields)
            commit(folder, earlier, manifest)
        delete_old_files(folder, manifest)
        return manifest
