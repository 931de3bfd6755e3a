"""Compiled kernels in files: those that came with the wheel, and a cache.

A file's name holds a digest of all that decides its code, and its first bytes a digest of that name and the code. So a
file for other sources is never looked for, and one that is damaged or renamed is passed over.
"""

import atexit
import functools
import hashlib
import os
import secrets
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import xxhash

from navindex.kernels.compiler.signature import Signature, spelled_out
from navindex.kernels.compiler.target import CHECKS_BOUNDS, INSTRUCTIONS, PLATFORM

SUFFIX = ".kernel"
KEYS_SUFFIX = ".keys"
MOST_BYTES = 64 << 20  # Several releases' kernels, for every instruction set. The least recently used go first.
_PACKAGE = Path(__file__).parents[2]
_PREBUILT = _PACKAGE / "kernels" / "prebuilt"
_DIGEST_BYTES = 16
_DAY = 86_400


class Order(NamedTuple):
    """One kernel for one signature and instruction set."""

    module: str
    function: str
    signature: Signature
    key: str | None  # See `keys.py`. Without one, nothing is stored.
    size: int
    instructions: str = INSTRUCTIONS

    @property
    def name(self) -> str:
        return _name(self)

    @property
    def file_name(self) -> str:
        return f"{self.name}{SUFFIX}"


class Code(NamedTuple):
    symbol: str
    content: bytes  # An object file.


@functools.cache
def _name(order: Order) -> str:
    facts = (order.module, order.function, spelled_out(order.signature), order.key, PLATFORM, CHECKS_BOUNDS)
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:24]
    return f"{order.function.rpartition('.')[2].strip('_')}.{order.instructions}.{digest}"


@functools.cache
def _caches() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "navindex").absolute()]
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual), "navindex", "kernels")
    return [_PACKAGE / "__pycache__" / "kernels", *([users] if users.is_absolute() else [])]


@functools.cache
def lasting_folder() -> Path | None:
    """The first cache that can be written."""
    for folder in _caches():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


_temporary: list[Path] = []


def writable_folder() -> Path | None:
    """A cache, or else a folder that goes when this process ends."""
    if lasting_folder() is None and not _temporary:
        with suppress(OSError):
            _temporary.append(Path(tempfile.mkdtemp(prefix="navindex-")))
            owner = os.getpid()
            atexit.register(lambda: shutil.rmtree(_temporary[0], ignore_errors=True) if os.getpid() == owner else None)
    return lasting_folder() or next(iter(_temporary), None)


def _sealed(name: str, content: bytes) -> bytes:
    return xxhash.xxh3_128_digest(name.encode() + content) + content


def read_from(folder: Path, name: str) -> bytes | None:
    """The content of a file, unless it is missing or damaged."""
    file = folder / name
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    if stored != _sealed(name, stored[_DIGEST_BYTES:]):
        return None
    with suppress(OSError):
        if folder != _PREBUILT and file.stat().st_mtime < time.time() - _DAY:
            file.touch()
    return stored[_DIGEST_BYTES:]


def read_file(name: str) -> bytes | None:
    """The content of a file in the wheel or in a cache."""
    return next(filter(None, (read_from(folder, name) for folder in (_PREBUILT, *_caches(), *_temporary))), None)


def read(order: Order) -> Code | None:
    content = order.key and read_file(order.file_name)
    return Code(order.name, content) if content else None


def write(folder: Path, name: str, content: bytes) -> None:
    """Readers see the whole file or none. It is not synced, since its digest tells what a crash has left."""
    temporary = folder / f"{secrets.token_hex(8)}.tmp"
    try:
        temporary.write_bytes(_sealed(name, content))
        os.replace(temporary, folder / name)
    finally:
        temporary.unlink(missing_ok=True)


def keep(name: str, content: bytes) -> None:
    """Write a file to the cache, if there is one. A full disk only costs the next process the same work."""
    if folder := lasting_folder():
        with suppress(OSError):
            write(folder, name, content)
            prune(folder)


def prune(folder: Path) -> None:
    """Keep the kernels within MOST_BYTES, and drop the locks and half-written files that killed processes left."""
    files = []
    for file in folder.glob("*"):
        with suppress(OSError):
            facts = file.stat()
            if file.suffix in (SUFFIX, KEYS_SUFFIX):
                files.append((facts.st_mtime, facts.st_size, file))
            elif file.suffix in (".tmp", ".lock") and facts.st_mtime < time.time() - _DAY:
                file.unlink()
    kept = 0
    for _, size, file in sorted(files, reverse=True):
        if (kept := kept + size) > MOST_BYTES:
            with suppress(OSError):
                file.unlink()
