"""Reads and writes the files of compiled kernels, in the wheel and in the cache.

A file's name holds a digest of everything that decides its code, so a file for other source is never looked for. Its
first bytes are a checksum of its name and content, so a file that is damaged or renamed is ignored.
"""

import functools
import hashlib
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import xxhash

from navindex.kernels.compiler import config, folders
from navindex.kernels.compiler.signature import Signature, describe_kind
from navindex.kernels.compiler.target import CHECKS_BOUNDS, INSTRUCTIONS, PLATFORM

SUFFIX = ".kernel"
KEYS_SUFFIX = ".keys"  # See `sources.py`.
_CHECKSUM_BYTES = 16


class Variant(NamedTuple):
    """One kernel for one signature and instruction set. Each is compiled to a file of its own."""

    module: str
    function: str
    signature: Signature
    key: str | None  # See `keys.py`. A kernel that has no key is compiled in each process.
    size: int  # Bytes of bytecode, as a measure of the time to compile.
    instructions: str = INSTRUCTIONS

    @property
    def name(self) -> str:
        """The symbol of its entry."""
        return _name(self)

    @property
    def file_name(self) -> str:
        return f"{self.name}{SUFFIX}"


class Code(NamedTuple):
    symbol: str
    content: bytes  # An object file.


@functools.cache
def _name(variant: Variant) -> str:
    facts = (variant.module, variant.function, describe_kind(variant.signature), variant.key, PLATFORM, CHECKS_BOUNDS)
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:24]
    return f"{variant.function.rpartition('.')[2].strip('_')}.{variant.instructions}.{digest}"


def _checksum(name: str, content: bytes) -> bytes:
    return xxhash.xxh3_128_digest(name.encode() + content)


def read_from(folder: Path, name: str) -> bytes | None:
    """The content of a file, unless it is missing or damaged, or another user may have written it."""
    try:
        with open(folder / name, "rb") as file:
            status = os.fstat(file.fileno())
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    if folder != folders.PREBUILT:
        if folders.reason_to_distrust(status):
            return None
        if status.st_mtime < time.time() - config.STALE_SECONDS:
            with suppress(OSError):
                os.utime(folder / name)
    return content


def read_file(name: str) -> bytes | None:
    """The content of a file in the wheel or in a cache."""
    return next(filter(None, (read_from(folder, name) for folder in folders.readable_folders())), None)


def read(variant: Variant) -> Code | None:
    content = variant.key and read_file(variant.file_name)
    return Code(variant.name, content) if content else None


def write(folder: Path, name: str, content: bytes) -> None:
    """Readers see the whole file or none. It is not synced, since its checksum shows what a crash has damaged."""
    temporary = folder / f"{secrets.token_hex(8)}.tmp"
    try:
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, 0o644)) as file:
            file.write(_checksum(name, content) + content)
        os.replace(temporary, folder / name)
    finally:
        temporary.unlink(missing_ok=True)


def write_if_possible(name: str, content: bytes) -> None:
    """Write a file to the cache. A full disk only costs the next process the same work."""
    if folder := folders.writable_folder():
        with suppress(OSError):
            write(folder, name, content)
            prune(folder)


def prune(folder: Path) -> None:
    """Keep the cache within its size, and delete the locks and half-written files that killed processes left."""
    files = []
    for file in folder.glob("*"):
        with suppress(OSError):
            status = file.stat()
            if file.suffix in (SUFFIX, KEYS_SUFFIX):
                files.append((status.st_mtime, status.st_size, file))
            elif file.suffix in (".tmp", ".lock") and status.st_mtime < time.time() - config.STALE_SECONDS:
                file.unlink()
    kept = 0
    for _, size, file in sorted(files, reverse=True):
        if (kept := kept + size) > config.MAX_CACHE_BYTES:
            with suppress(OSError):
                file.unlink()
