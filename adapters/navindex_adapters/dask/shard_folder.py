"""Transactions on a sharded index's folder: write new files, then replace the manifest with one that lists them."""

import secrets
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import filelock
import xxhash

from navindex.errors import IndexFileError
from navindex.storage.atomic import atomic_write
from navindex_adapters.dask.shard_manifest import (
    FILE_NAME,
    MANIFEST,
    File,
    Manifest,
    Shard,
    read_manifest,
    write_manifest,
)

_LOCK = "lock"


class OtherWriterError(RuntimeError):
    """Another object has committed to the folder since this one read its manifest."""


class Draft(NamedTuple):
    """A change that is not yet committed. Workers get a copy, and write their files through it."""

    folder: Path
    generation: int
    change: str
    like: Path | None  # New files get the owner and permissions of this one.

    @property
    def marker(self) -> Path:
        """An empty file that exists for as long as the draft is open."""
        return self.folder / f"{self.generation:08}-{self.change}-00000000.draft"

    def write(self, suffix: str, fill: Callable[[BinaryIO], object]) -> Path:
        """Write a file under a new name, so that a task that runs twice overwrites nothing."""
        path = self.folder / f"{self.generation:08}-{self.change}-{secrets.token_hex(4)}.{suffix}"
        with atomic_write(path, like=self.like) as stream:
            fill(stream)
        # Dask cannot stop a running task, so this one may have outlived a call that failed and cleaned up.
        if not self.marker.exists():
            path.unlink(missing_ok=True)
            raise FileNotFoundError(f"{self.marker} is missing. All machines must see this folder at the same path")
        return path


@contextmanager
def open_draft(folder: Path, parent: Manifest | None, like: Path | None = None) -> Iterator[Draft]:
    """Begin a change that follows `parent`. The files that it wrote and did not commit are deleted at the end.

    New files get the permissions of the most private file of `parent`, or those of `like` if it is more private.
    """
    check_current(folder, parent)
    if parent is not None:
        own = most_private_file(folder, parent.shards) or folder / MANIFEST
        like = own if like is None else min(own, like, key=_readers)
    draft = Draft(folder, parent.generation + 1 if parent else 1, secrets.token_hex(4), like)
    try:
        draft.marker.touch()
        yield draft
    except (OSError, ValueError):
        check_current(folder, parent)  # A writer that commits first deletes our files, and is then the real cause.
        raise
    finally:
        with suppress(OSError):
            draft.marker.unlink(missing_ok=True)
            _delete_unlisted(folder, read_manifest(folder), lambda _, change: change == draft.change)


def commit(folder: Path, parent: Manifest | None, manifest: Manifest) -> None:
    """Replace `parent` by `manifest`, unless another writer has replaced it first."""
    with filelock.FileLock(folder / _LOCK):
        check_current(folder, parent)
        for shard in set(manifest.shards) - set(parent.shards if parent else ()):
            check_sizes(folder, shard)
        write_manifest(folder, manifest)
    with suppress(OSError):  # The change is made, and the next commit tries again.
        delete_old_files(folder, manifest)


def delete_old_files(folder: Path, manifest: Manifest) -> None:
    """Delete the files that `manifest` has replaced. Later generations belong to writers that are at work now."""
    _delete_unlisted(folder, manifest, lambda generation, _: generation <= manifest.generation)


def _delete_unlisted(folder: Path, manifest: Manifest | None, select: Callable[[int, str], bool]) -> None:
    listed = {file.name for file in manifest.files} if manifest else set()
    for path in folder.iterdir():
        # A writer that was killed leaves a hidden temporary file whose name starts with that of its target.
        parts = FILE_NAME.match(path.name, 1) if path.match(".*.tmp") else FILE_NAME.fullmatch(path.name)
        if parts and path.name not in listed and select(int(parts[1]), parts[2]):
            path.unlink(missing_ok=True)


def check_current(folder: Path, manifest: Manifest | None) -> None:
    if read_manifest(folder) != manifest:
        raise OtherWriterError(f"{folder} was changed by another writer, so this call changed nothing; load it again")


def is_index_file(file: Path) -> bool:
    """Whether a sharded index wrote this file, so that it must not be taken for input."""
    if file.name in (MANIFEST, _LOCK):
        return any(FILE_NAME.fullmatch(other.name) for other in file.parent.iterdir())
    return FILE_NAME.fullmatch(file.name) is not None


def most_private_file(folder: Path, shards: Iterable[Shard]) -> Path | None:
    """Return the shards' index file that the fewest users can read, or None if none of them exists."""
    readers = {}
    for path in [folder / shard.files[0].name for shard in shards if shard.files]:
        with suppress(FileNotFoundError):
            readers[path] = _readers(path)
    return min(readers, key=readers.__getitem__, default=None)


def _readers(path: Path) -> tuple[int, int]:
    """A key that sorts a file that fewer users can read first."""
    mode = path.stat().st_mode
    return mode & stat.S_IROTH, mode & stat.S_IRGRP


def describe_file(path: Path) -> File:
    digest = xxhash.xxh3_64()
    with path.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
        return File(path.name, stream.tell(), digest.hexdigest())


def check_sizes(folder: Path, shard: Shard) -> dict[File, int]:
    """Check that a shard's files have the sizes in the manifest. Return the time at which each was last modified."""
    times = {}
    for file in shard.files:
        with _naming_faults(shard, folder / file.name) as path:
            if (status := path.stat()).st_size != file.size:
                raise ValueError(f"it has {status.st_size:,} bytes, not {file.size}")
        times[file] = status.st_mtime_ns
    return times


def check_files(folder: Path, shard: Shard, checked: Mapping[File, int] | None = None) -> dict[File, int]:
    """`check_sizes`, and the checksum of each file that was modified since an earlier check returned `checked`."""
    times = check_sizes(folder, shard)
    for file, time in times.items():
        if checked is None or checked.get(file) != time:
            with _naming_faults(shard, folder / file.name) as path:
                if describe_file(path) != file:
                    raise ValueError("its checksum does not match")
    return times


@contextmanager
def _naming_faults(shard: Shard, path: Path) -> Iterator[Path]:
    start = f"shard {shard.number} cannot be opened: {path}"
    try:
        yield path
    except FileNotFoundError:
        advice = "All machines must see this folder; if another writer has changed it, load it again"
        raise IndexFileError(f"{start} is missing. {advice}") from None
    except OSError as error:
        raise IndexFileError(f"{start} cannot be read: {error.strerror or error}") from error
    except ValueError as error:
        raise IndexFileError(f"{start} is damaged: {error}") from None
