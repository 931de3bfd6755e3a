"""What the command, the adapters and the harness may do to an index beyond its public methods."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from navindex.builders.tasks.executor import StreamingExecutor
from navindex.index.navigable import NavigableIndex
from navindex.storage.labels import Labels


def build_with(
    index: NavigableIndex,
    executor: StreamingExecutor,
    certify: bool | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> None:
    """`index.build`, with the proof run by `executor`."""
    index._build(certify, checkpoint, executor)


def keep_rows_in(index: NavigableIndex, folder: Path) -> None:
    """Have an index that is still empty keep many rows, and their codes, in nameless files in `folder`."""
    index._keeper.snapshot.table.folder = folder


def set_labels(index: NavigableIndex, labels: Sequence[str]) -> None:
    """Give id i the label `labels[i]`, in the index and in its file."""
    packed = Labels.of(labels)
    with index._keeper.writing:
        index._keeper.snapshot = index._keeper.snapshot.replace(labels=packed)


def labels_of(index: NavigableIndex, ids: np.ndarray) -> list[str] | None:
    """None if the index has no labels. An id that has none gives its number."""
    labels = index._keeper.snapshot.labels
    return None if labels is None else list(map(labels.label, np.ravel(ids).tolist()))
