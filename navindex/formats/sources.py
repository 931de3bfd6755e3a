"""Where vectors come from: a file, a folder of parts, a pipe or standard input."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

PARQUET_MAGIC = b"PAR1\x15"
PARQUET_SUFFIXES = (".parquet", ".pq")
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)(\.(gz|gzip|snappy|zst|zstd|br|brotli|lz4|bz2|xz))?$", re.IGNORECASE)


def is_standard_input(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path) == "-" and not os.path.exists(path)


def source_name(path: str | os.PathLike[str]) -> str:
    return "standard input" if is_standard_input(path) else str(Path(path))


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a path that can be read twice, by copying a pipe to a temporary file. Errors get the source's name."""
    file = Path(path)
    try:
        if not is_standard_input(path) and not file.is_fifo():
            yield file
            return
        if is_standard_input(path) and (sys.stdin is None or sys.stdin.isatty()):
            raise ValueError("nothing is piped into it")
        with tempfile.TemporaryDirectory(prefix="navindex-", ignore_cleanup_errors=True) as folder:
            copy = Path(folder, file.name)
            with (
                nullcontext(sys.stdin.buffer) if is_standard_input(path) else file.open("rb") as pipe,
                copy.open("wb") as target,
            ):
                shutil.copyfileobj(pipe, target)
            yield copy
    except ValueError as error:
        raise ValueError(f"{source_name(path)}: {error}") from error


def is_stored_in(source: Path, file: Path) -> bool:
    """Whether `file` is the source, one of its parts, or what standard input was redirected from."""
    if not file.exists():
        return False
    if not is_standard_input(source):
        return any(map(file.samefile, folder_parts(source)[0] if source.is_dir() else [source]))
    try:
        return os.path.samestat(os.fstat(sys.stdin.fileno()), file.stat())
    except (AttributeError, OSError):  # There is no standard input, or it is no file of the system's.
        return False


def folder_parts(folder: Path, also: Collection[str] = ()) -> tuple[list[Path], list[Path]]:
    """List the parts under a folder, and the other files, both in natural order.

    A part is a Parquet file under any name, or a file with one of the suffixes in `also`.
    """
    parts: list[Path] = []
    others: list[Path] = []
    for file in sorted(_visible_files(folder), key=natural_order):
        (parts if file.suffix.lower() in also or _is_parquet(file) else others).append(file)
    return parts, others


def _visible_files(folder: Path, parents: Collection[Path] = ()) -> Iterator[Path]:
    # Path.rglob would skip linked and unreadable subfolders without a word, and their rows with them.
    if (real := folder.resolve()) in parents:
        return
    for entry in folder.iterdir():
        if not entry.name.startswith(("_", ".")):  # Spark and others keep their own records under such names.
            yield from _visible_files(entry, [*parents, real]) if entry.is_dir() else [entry]


def _is_parquet(file: Path) -> bool:
    """Whether a file is Parquet by its content, or claims to be by its name, so that a damaged part is an error."""
    if _PARQUET_NAME.search(file.name):
        return True
    if not file.is_file():
        return False
    with file.open("rb") as stream:  # Hive and Athena give their parts no suffix.
        return stream.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def natural_order(file: Path) -> tuple[list[Any], str]:
    """A sort key under which part.2 comes before part.10."""
    parts = re.split(r"([0-9]+)", str(file))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], str(file)
