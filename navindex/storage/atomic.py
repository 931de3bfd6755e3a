"""Writes that leave either the old file or the new one, whole, and that let in nobody whom the old one kept out."""

import errno
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import xxhash

from navindex.storage.permissions import copy_permissions

if sys.platform != "win32":
    import fcntl

_MAX_NAME_BYTES = 200  # File systems allow 255, and the temporary name adds to the file's.
_WINDOWS_PAUSES = (0.01, 0.1, 1.0)  # Seconds. Virus scanners and indexers hold a new file for a moment.
_BINARY = getattr(os, "O_BINARY", 0)


class _InProgress(threading.local):
    """The temporary files that this thread is writing. A signal handler that saves must not wait for them."""

    def __init__(self) -> None:
        self.paths: list[Path] = []


_in_progress = _InProgress()


@contextmanager
def atomic_write(path: str | os.PathLike[str], like: str | os.PathLike[str] | None = None) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, and sync it and rename it to `path` when the block ends without an error.

    Writers of one path take turns, so no other can replace it during the block. The new file has the permissions of
    the one that it replaces, or if there is none, those of the file `like`.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced; a folder raises.
        with open(path, "wb") as stream:
            yield stream
        return
    model = target if target.exists() or like is None or not os.path.exists(like) else Path(like)
    # A rename needs only the folder's permission, and would get round the file's own.
    if target.exists() and not os.access(target, os.W_OK, effective_ids=os.access in os.supports_effective_ids):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    temporary = _temporary_path(target)
    try:
        with _claimed(temporary, is_private=model.exists()) as file:
            if model.exists():
                copy_permissions(model, file.fileno())
            yield file
            file.flush()
            _sync(file.fileno())
            if not _is_at(temporary, file.fileno()):
                raise OSError(errno.EBUSY, "another save of this path took over from this one", os.fspath(path))
            _replace(file, temporary, target)
    except OSError as error:
        if error.filename == str(temporary):
            error.filename = os.fspath(path)
        raise
    with suppress(OSError):  # Makes the rename durable, on systems that can sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _temporary_path(target: Path) -> Path:
    """One name for each path, so that killed saves leave at most one file, which the next save removes."""
    name = os.fsencode(target.name)
    stem = target.name if len(name) <= _MAX_NAME_BYTES else xxhash.xxh3_64_hexdigest(name)
    return target.with_name(f".{stem}.navindex.tmp")


@contextmanager
def _claimed(temporary: Path, is_private: bool) -> Iterator[BinaryIO]:
    """A new file at `temporary`, which is also the lock of its path. It is removed if the block fails.

    A leftover is never written again: whoever opened it under its old permissions could read the new contents.
    """
    while True:
        try:
            descriptor = os.open(
                temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL | _BINARY, 0o600 if is_private else 0o666
            )
        except FileExistsError:
            _remove_when_free(temporary)
            continue
        identity = os.fstat(descriptor)
        try:
            _in_progress.paths.append(temporary)
            with open(descriptor, "wb") as file, _locked(descriptor):
                if not _is_at(temporary, descriptor):  # Another writer took it for a leftover before it was locked.
                    continue
                try:
                    yield file
                except BaseException:
                    with suppress(OSError):
                        if sys.platform == "win32":  # It does not remove a file that is open.
                            file.close()
                        if os.path.samestat(os.lstat(temporary), identity):
                            temporary.unlink()
                    raise
                return
        finally:
            _in_progress.paths.remove(temporary)


def _remove_when_free(temporary: Path) -> None:
    """Wait for the writer of `temporary`, and remove the file if that writer has died."""
    with suppress(FileNotFoundError):
        if temporary in _in_progress.paths or temporary.is_symlink():
            temporary.unlink()
        elif sys.platform == "win32":  # There an open file cannot be removed, which serves as the lock.
            _retry_on_windows(temporary.unlink)
        else:
            try:
                descriptor = os.open(temporary, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            except PermissionError as error:
                raise PermissionError(f"{temporary} is in the way, and is another user's; remove it") from error
            with open(descriptor, "wb"), _locked(descriptor):
                if _is_at(temporary, descriptor):
                    temporary.unlink()


@contextmanager
def _locked(descriptor: int) -> Iterator[None]:
    """Hold the file's lock. Where the file system has none, the later of two writers wins and the other fails."""
    if sys.platform == "win32":
        yield
        return
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        with suppress(OSError):  # Closing is not enough, if a child was forked meanwhile.
            fcntl.flock(descriptor, fcntl.LOCK_UN)


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.lstat(path), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # There fsync leaves the data in the drive's own cache.
        with suppress(OSError):  # Network file systems lack this.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _replace(file: BinaryIO, temporary: Path, target: Path) -> None:
    if sys.platform != "win32":
        os.replace(temporary, target)
        return
    file.close()  # Windows does not rename a file that is open, nor over one.
    try:
        _retry_on_windows(lambda: os.replace(temporary, target))
    except PermissionError as error:
        error.strerror = "Windows cannot replace a file that is open, or loaded with mmap=True"
        raise


def _retry_on_windows(action: Callable[[], None]) -> None:
    for pause in _WINDOWS_PAUSES:
        with suppress(PermissionError):
            action()
            return
        time.sleep(pause)
    action()
