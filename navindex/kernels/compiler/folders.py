"""Chooses the folders that hold compiled kernels.

A kernel is machine code, so whoever can write one can run code as the user who loads it. A cache is therefore used only
if nobody but its owner can write to it, and that owner is this user, root or the owner of navindex's own source.
"""

import atexit
import functools
import os
import shutil
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
PREBUILT = _PACKAGE / "kernels" / "prebuilt"  # A wheel's kernels, which are as trustworthy as its Python files.
_BESIDE_PACKAGE = _PACKAGE / "__pycache__" / "kernels"
PRIVATE = 0o700
READABLE_BY_ALL = 0o755

_own_folder: list[Path] = []  # A temporary folder, or the one that a worker was given.


def reason_to_distrust(status: os.stat_result) -> str | None:
    """Why another user may have written this file or folder, or None. Windows has no such bits to check."""
    if sys.platform == "win32":
        return None
    if status.st_uid not in (os.geteuid(), 0) and status.st_uid != _PACKAGE.stat().st_uid:
        return f"belongs to another user (uid {status.st_uid})"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return f"can be written by other users (mode {stat.S_IMODE(status.st_mode):o})"
    return None


@functools.cache
def _is_trusted(folder: Path) -> bool:
    """True also of a folder that does not exist yet. Each file is checked again when it is read."""
    try:
        reason = reason_to_distrust(folder.stat())
    except OSError:
        return True
    if reason:
        advice = "Delete it, or set NUMBA_CACHE_DIR to a folder of your own"
        warnings.warn(f"navindex ignores the kernel cache {folder}, which {reason}. {advice}.", stacklevel=1)
    return not reason


@functools.cache
def _chosen_cache() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "navindex").absolute() if chosen else None


@functools.cache
def _users_cache() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("navindex", appauthor=False) / "kernels"


def _caches() -> Iterator[Path]:
    """In order of preference. A later one is not looked at until it is needed."""
    if (chosen := _chosen_cache()) and _is_trusted(chosen):
        yield chosen
        return
    if _is_trusted(_BESIDE_PACKAGE):
        yield _BESIDE_PACKAGE
    if _users_cache().is_absolute() and _is_trusted(_users_cache()):  # It is relative for a user who has no home.
        yield _users_cache()


def readable_folders() -> Iterator[Path]:
    """All folders that may hold kernels. They need not exist."""
    yield PREBUILT
    yield from _own_folder
    yield from _caches()


@functools.cache
def writable_cache() -> Path | None:
    """The first cache that can be written. One beside the package serves all users, as Python's bytecode there does."""
    for folder in _caches():
        with suppress(OSError):
            folder.mkdir(READABLE_BY_ALL if folder == _BESIDE_PACKAGE else PRIVATE, parents=True, exist_ok=True)
            if not reason_to_distrust(folder.stat()):  # Another user may have made it first.
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def writable_folder() -> Path | None:
    """A cache, or else a folder that is deleted when this process ends."""
    if not _own_folder and writable_cache() is None:
        with suppress(OSError):
            _own_folder.append(folder := Path(tempfile.mkdtemp(prefix="navindex-")))
            owner = os.getpid()
            atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    return _own_folder[0] if _own_folder else writable_cache()


def use_folder(folder: Path) -> None:
    """Make a worker read and write the folder that its parent chose."""
    _own_folder[:] = [folder]
