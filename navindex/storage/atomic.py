"""Writes that leave either the old file or the new one, whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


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
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.filename == str(temporary):
            error.filename = os.fspath(path)
        raise
    with suppress(OSError):  # Makes the rename durable, on systems that can sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
