"""What the command, the adapters and the harness may do to an index beyond its public methods."""

import os
from collections.abc import Sequence
from pathlib import Path
from types import NoneType
from typing import Any

import numpy as np

from navindex.builders.tasks.executor import StreamingExecutor
from navindex.index import querying
from navindex.index.navigable import NavigableIndex
from navindex.search.hits import Results
from navindex.spaces.embedding import COSINE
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
    index._manager.snapshot.table.folder = folder


def check_mapped_rows(index: NavigableIndex) -> None:
    """Check the rows of a mapped index against their checksums, as `verify` does."""
    index._manager.snapshot.table.verify_mapped_rows()


def set_labels(index: NavigableIndex, labels: Sequence[str]) -> None:
    """Give id i the label `labels[i]`, in the index and in its file, until that id is removed."""
    index._manager.annotate(labels=Labels.of(labels))


def labels_of(index: NavigableIndex, ids: np.ndarray) -> list[str] | None:
    """None if the index has no labels. An id that has none gives its number."""
    labels = index._manager.snapshot.labels
    return None if labels is None else list(map(labels.label, np.ravel(ids).tolist()))


def set_column_names(index: NavigableIndex, names: Sequence[str]) -> None:
    """Record the names of the columns that the rows came from, so that a file of queries can be matched by name."""
    index._manager.annotate(column_names=Labels.of(names))


def column_names_of(index: NavigableIndex) -> list[str] | None:
    names = index._manager.snapshot.column_names
    return None if names is None else list(map(names.label, range(len(names.is_present))))


def sample_queries_of(index: NavigableIndex) -> np.ndarray | None:
    """The queries that `calibrate` kept, to be read only."""
    sample = index._manager.snapshot.sample_queries
    return None if sample is None else sample.vectors


def settings_of(index: NavigableIndex) -> dict[str, Any]:
    """The constructor's arguments that are saved with the index, as it has checked them."""
    return index._manager.settings._asdict()


def search_again(
    index: NavigableIndex, query: np.ndarray, k: int, recall: float, threads: int | None
) -> Results | None:
    """`index.search(query, k, recall=recall)` if that repeats a call for one query, with less checking; else None."""
    arguments = k, None, recall, None, False, None, (type(k), NoneType, type(recall), NoneType, bool, NoneType)
    return querying.search_again(index._manager, arguments, query, threads)


def stored_row(index: NavigableIndex, key: int) -> np.ndarray | None:
    """`index.reconstruct(key)` where that is a plain copy of the row with this number; else None."""
    snapshot = index._manager.snapshot
    table = snapshot.table
    columns = table.columns
    if snapshot.removed or table.file is not None or columns.metric == COSINE or len(columns.planes.centres):
        return None
    return columns.rows[key].copy() if 0 <= key < snapshot.count and columns.ids.item(key) == key else None
