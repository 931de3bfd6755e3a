"""Keeps each task's result in a folder, so that a build that is run again computes only what is missing.

A build is deterministic, so it needs no saved state: it starts over and meets the same tasks. A result's file is named
by a digest of all that the result depends on, and so cannot answer for another task.
"""

import functools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import navindex
from navindex.builders.certify.job import Job
from navindex.builders.tasks.executor import StreamingExecutor, Task
from navindex.builders.tasks.payloads import digest, flatten, unflatten
from navindex.checks import quoted
from navindex.storage.atomic import atomic_write
from navindex.storage.container import Reader, write_arrays

MANIFEST = "navindex-checkpoint.json"
_ABSENT = object()


@functools.cache
def code_version() -> str:
    """The release and a digest of its sources. A task's result may be reused only where this is the same."""
    sources = sorted(digest(path.read_text(encoding="utf-8")) for path in Path(navindex.__file__).parent.rglob("*.py"))
    return f"{navindex.__version__}+{digest(sources)[:12]}"


class CheckpointExecutor(StreamingExecutor):
    """Reads results from `folder`, and has `inner` compute the missing ones. `facts` identify the folder's build."""

    def __init__(self, inner: StreamingExecutor, folder: Path, facts: Mapping[str, Any]) -> None:
        _claim(folder, {"navindex version": code_version(), **facts})
        self._inner = inner
        self._folder = folder
        self._calls = 0
        self._job: Job | None = None
        self._job_digest = ""

    def run(
        self, task: Task, job: Job, shared: Any, items: Sequence[Any], deliver: Callable[[int, Any], object]
    ) -> None:
        if job is not self._job:
            self._job = job
            self._job_digest = digest(job.__getstate__())
        self._calls += 1
        call = digest((code_version(), task.__module__, task.__qualname__, self._job_digest, shared))
        paths = [self._folder / f"{self._calls:04d}-{digest((call, item))}.result" for item in items]
        missing = []
        for position, path in enumerate(paths):
            if (result := _read(path)) is _ABSENT:
                missing.append(position)
            else:
                deliver(position, result)

        def keep(number: int, result: Any) -> None:
            _write(paths[missing[number]], result)
            deliver(missing[number], result)

        self._inner.run(task, job, shared, [items[position] for position in missing], keep)


def _claim(folder: Path, facts: dict[str, Any]) -> None:
    """Make `folder` the checkpoint of the build with these facts, unless it is another's."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"the checkpoint {folder} is a file; give a folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        found = dict(json.loads((folder / MANIFEST).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        found = facts  # A result is named by its own inputs, so it stays usable when the manifest is damaged.
    if differences := [
        f"{name} ({found.get(name)} there, {value} here)" for name, value in facts.items() if found.get(name) != value
    ]:
        raise ValueError(
            f"the checkpoint {folder} is from another build, which differs in {', '.join(differences)}; "
            "delete it or give another folder"
        )
    with atomic_write(folder / MANIFEST) as file:  # Also shows, before the long work, that the folder is writable.
        file.write(json.dumps(facts, indent=2).encode())


def _write(path: Path, result: Any) -> None:
    outline, buffers = flatten(result)
    about = {"name": path.name, "outline": outline, "buffers": len(buffers)}
    with atomic_write(path) as file:
        write_arrays(file, about, {str(position): buffer for position, buffer in enumerate(buffers)})


def _read(path: Path) -> Any:
    """Return the result in `path`, or `_ABSENT` if the file is missing or damaged."""
    try:
        with open(path, "rb") as file:
            reader = Reader(file, str(path))
            if reader.settings["name"] != path.name:
                return _ABSENT
            buffers = [reader.read(str(position), np.uint8, None) for position in range(reader.settings["buffers"])]
        return unflatten(reader.settings["outline"], buffers)
    except (OSError, ValueError, TypeError, LookupError, AttributeError):
        return _ABSENT


def as_folder(checkpoint: Any) -> Path:
    """Check a caller's `checkpoint` argument, and return it as an absolute path."""
    if not isinstance(checkpoint, str | bytes | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {quoted(checkpoint)}")
    if not (name := os.fsdecode(checkpoint)):
        raise ValueError("checkpoint must be the path of a folder, got an empty string")
    return Path(name).absolute()
