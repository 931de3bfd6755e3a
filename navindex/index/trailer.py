"""An index without its live rows, for files of other formats that hold those rows already."""

import io

import numpy as np

from navindex.checks import as_rows
from navindex.errors import IndexFileError
from navindex.index.files import checking, graph_contents, read_graph
from navindex.index.navigable import NavigableIndex
from navindex.index.saving import contents_to_save
from navindex.index.state import Settings, Snapshot
from navindex.spaces.embedding import METRICS, row_norms
from navindex.storage.container import Reader, digest, write_arrays
from navindex.storage.mapping import MappedFile
from navindex.storage.table import Table


def graph_to_bytes(index: NavigableIndex, keep_removed: bool = False) -> bytes:
    """The settings and the graph, as `save` would write them. With `keep_removed`, the removed rows are included."""
    if index.metric == "cosine":
        raise ValueError("a cosine index stores its rows normalised, so it cannot be restored from rows kept elsewhere")
    if index.precision != 32:
        raise ValueError("this index stores its rows rounded, so it cannot be restored from rows kept elsewhere")
    settings, snapshot = contents_to_save(index._manager, keep_removed)
    payload = io.BytesIO()
    facts, arrays = graph_contents(settings, snapshot)
    rows = snapshot.table.columns.rows[: snapshot.count]
    removed = arrays["removed"].view(bool)
    facts["live_rows_xxh3"] = digest(rows[~removed] if snapshot.removed else rows)
    write_arrays(payload, facts, {"removed_rows": rows[removed], **arrays})
    return payload.getvalue()


def index_from_graph_bytes(rows: np.ndarray, payload: bytes, file: MappedFile | None = None) -> NavigableIndex:
    """The index that gave `payload`, whose live `rows` get the ids 0, 1, 2, ...

    Rows that are mapped from `file` are not copied, unless the graph passes through removed rows.
    """
    reader = Reader(io.BytesIO(payload), "the graph")
    with checking(reader):
        settings = Settings.checked(**reader.settings["index"])
        if settings.precision != 32:
            raise IndexFileError("the graph was built for rounded rows")
        removed = reader.read("removed", np.uint8, None) != 0
        fits = rows.shape == (np.count_nonzero(~removed), settings.d)
        if not fits or digest(rows := as_rows(rows, "rows")) != reader.settings["live_rows_xxh3"]:
            raise IndexFileError("the graph was built for other rows")
        if file is not None and not removed.any():
            table = _mapped_table(rows, file, settings.metric)
            return NavigableIndex._restored(settings, read_graph(reader, settings, table, len(rows)))
        table = settings.empty_table(len(removed))
        columns = table.columns
        columns.rows[~removed] = rows
        columns.rows[removed] = as_rows(
            reader.read("removed_rows", np.float32, len(removed) - len(rows), settings.d), "rows"
        )
        columns.norms[:] = row_norms(columns.rows)
        columns.ids[~removed] = np.arange(len(rows))
        columns.ids[removed] = -1 - np.arange(len(removed) - len(rows))
        table.register(0, len(removed))
        return NavigableIndex._restored(settings, read_graph(reader, settings, table, len(rows)))


def use_mapped_rows(empty: NavigableIndex, rows: np.ndarray, file: MappedFile) -> None:
    """Give an empty float32 "l2" or "ip" index `rows`, which are mapped from `file`, with the ids 0, 1, 2, ...

    They are not copied. The caller has checked that they are finite and short enough.
    """
    empty._manager.snapshot = Snapshot(_mapped_table(rows, file, empty.metric), len(rows), next_id=len(rows))


def _mapped_table(rows: np.ndarray, file: MappedFile, metric: str) -> Table:
    table = Table(rows, METRICS.index(metric))
    table.file = file
    table.columns.norms[:] = row_norms(rows)
    table.columns.ids[:] = table.positions
    table.register(0, len(rows))
    return table
