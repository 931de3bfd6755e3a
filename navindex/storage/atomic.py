"""Writes that leave either the old file or the new one, whole."""

import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_PAUSES = (0.01, 0.1, 1.0)  # Seconds. Virus scanners and indexers hold a new file for a moment.


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A temporary file beside `path` that is synced and renamed to it when the block ends without an error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced; a folder raises.
        with open(path, "wb") as stream:
            yield stream
        return
    temporary = target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            _sync(file.fileno())
        _replace(temporary, target)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.filename == str(temporary):
            error.filename = os.fspath(path)
        raise
    with suppress(OSError):  # Makes the rename durable, on systems that can sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # There fsync leaves the data in the drive's own cache.
        import fcntl

        with suppress(OSError):  # Network file systems lack this.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _replace(temporary: Path, target: Path) -> None:
    """Windows does not rename a file that is open, nor over one."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            os.replace(temporary, target)
            return
        time.sleep(pause)
    try:
        os.replace(temporary, target)
    except PermissionError as error:
        if sys.platform == "win32":
            error.strerror = "Windows cannot replace a file that is read-only, open, or loaded with mmap=True"
        raise
