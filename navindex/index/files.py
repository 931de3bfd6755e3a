"""A snapshot as named arrays, and back. Kernels trust their indices, so whatever is read is checked here."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from navindex.checks import MAX_NORM, MAX_ROWS, as_rows, check_flag, check_integer, check_ratio, check_real
from navindex.codes.int8 import ERROR, NORM, ROUNDING_ERROR, Int8Codes, encode_points, padded
from navindex.codes.walk import WalkCodes, record_lines
from navindex.errors import IndexFileError
from navindex.graph.edges import NEAR_WIDTH, Edges
from navindex.graph.nodes import NodeGraph
from navindex.index.changes import MAX_ID
from navindex.index.state import Built, Settings, Snapshot, Upkeep
from navindex.runtime.memory import CACHE_LINE
from navindex.search.calibration import Calibration
from navindex.spaces.embedding import METRICS
from navindex.spaces.points import Points
from navindex.storage.container import Reader, write_arrays
from navindex.storage.labels import Labels
from navindex.storage.table import NEVER, Table

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def write_snapshot(file: BinaryIO, settings: Settings, snapshot: Snapshot, threads: int) -> None:
    snapshot.table.check_rows()
    columns = snapshot.table.columns
    count = snapshot.count
    facts, arrays = graph_contents(settings, snapshot)
    arrays = {"rows": columns.rows[:count], "norms": columns.norms[:count], "ids": columns.ids[:count], **arrays}
    facts["next_id"] = snapshot.next_id
    if snapshot.labels is not None:
        arrays |= {"labels.starts": snapshot.labels.starts, "labels.text": snapshot.labels.text}
    if count:  # Saved so that a mapped index can answer without reading all of its rows.
        codes = snapshot.table.codes(count, threads)
        facts["codes"] = {"unit": codes.unit, "exactness_checked": True}
        arrays |= {
            "codes.values": codes.values[:count],
            "codes.stats": codes.stats[:count],
            "codes.centre": codes.centre,
        }
    write_arrays(file, facts, arrays)


def graph_contents(settings: Settings, snapshot: Snapshot) -> Contents:
    """All but the rows, their ids and what follows from them at once."""
    facts: dict[str, Any] = {"index": settings._asdict()}
    arrays = {"removed": (snapshot.table.columns.removed_at[: snapshot.count] <= snapshot.version).view(np.uint8)}
    if snapshot.sample_queries is not None:
        arrays["sample_queries"] = snapshot.sample_queries
    if (built := snapshot.built) is not None:
        graph = built.graph
        codes = built.codes
        facts["graph"] = {"certified": built.certified, **built.upkeep._asdict()}
        facts["walk"] = {name: getattr(codes, name) for name in ("unit", "coordinates", "bits", "shrink")}
        arrays |= {"graph.solved_sizes": built.solved_sizes, "graph.cover_starts": graph.cover.starts}
        arrays |= {"graph.cover_ends": graph.cover.ends}
        for prefix, part in (("graph", graph), ("walk", codes), ("beams", built.calibration)):
            arrays |= {
                f"{prefix}.{name}": value for name, value in part._asdict().items() if isinstance(value, np.ndarray)
            }
    return facts, arrays


@contextmanager
def checking(reader: Reader) -> Iterator[None]:
    """Report a failed check of the file's contents as damage."""
    try:
        yield
    except IndexFileError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise reader.damaged(f"it holds no valid index ({error})") from error


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _within(array: np.ndarray, low: float, high: float) -> bool:
    return bool(array.size == 0 or (array.min() >= low and array.max() <= high))


def _unit(value: Any) -> float:
    _require(1e-60 < check_real(value, "unit") < 1e60, "a unit is out of range")
    return float(value)


def read_snapshot(reader: Reader, mapped: bool) -> tuple[Settings, Snapshot]:
    with checking(reader):
        settings = Settings.checked(**reader.settings["index"])
        d = settings.d
        rows = (reader.map if mapped else reader.read)("rows", np.float32, None, d)
        count = check_integer(len(rows), "the number of rows", 0, MAX_ROWS)
        table = Table(rows, METRICS.index(settings.metric))

        def check_mapped() -> None:
            reader.check("rows", rows)
            with checking(reader):
                as_rows(rows, "rows")

        if mapped:
            table.unchecked = check_mapped
        else:
            as_rows(rows, "rows")
        table.columns.norms[:] = reader.read("norms", np.float64, count)
        table.columns.ids[:] = reader.read("ids", np.int64, count)
        next_id = check_integer(reader.settings["next_id"], "next_id", 0, MAX_ID + 1)
        _require(_within(table.columns.norms, 0, MAX_NORM), "a norm is out of range")
        if count:
            read = functools.partial(reader.read, "codes.values", np.uint8, count, (d + 3) // 4 * 4)
            stats = reader.read("codes.stats", np.float64, count, 4)
            centre = reader.read("codes.centre", np.float32, d)
            _require(_within(stats, 0, 1e60) and _within(centre, -1e19, 1e19), "the codes are out of range")
            codes = Int8Codes(read(), stats, centre, _unit(reader.settings["codes"]["unit"]))
            if reader.settings["codes"].get("exactness_checked") is not True:
                _withdraw_false_exactness(codes, None if mapped else rows)
            table.adopt_codes(codes, count, count)
        snapshot = read_graph(reader, settings, table, next_id)
        ids = table.columns.ids[snapshot.live_rows()]
        _require(
            _within(ids, 0, next_id - 1) and np.diff(np.sort(ids)).all(),
            "the ids are not distinct, or are out of range",
        )
        table.register(count)
        if "labels.starts" in reader:
            snapshot.labels = Labels(
                reader.read("labels.starts", np.int64, None), reader.read("labels.text", np.uint8, None)
            )
        return settings, snapshot


def _withdraw_false_exactness(codes: Int8Codes, rows: np.ndarray | None) -> None:
    """The first release gave an error of 0 to a row that centring had rounded. With no `rows`, no 0 is believed."""
    claims = codes.stats[:, ERROR] == 0
    if rows is not None and claims.any():
        encode_points(Points.of(rows), codes, 0, 1)
    else:
        codes.stats[claims, ERROR] = ROUNDING_ERROR * codes.stats[claims, NORM]


def read_graph(reader: Reader, settings: Settings, table: Table, next_id: int) -> Snapshot:
    """The inverse of `graph_contents`, for a full table."""
    count = len(table.positions)
    removed = reader.read("removed", np.uint8, count) != 0
    _require(count == 0 or not removed.all(), "all rows are removed")
    table.columns.removed_at[:] = np.where(removed, 0, NEVER)
    queries = None
    if "sample_queries" in reader:
        queries = as_rows(reader.read("sample_queries", np.float32, None, settings.d), "sample_queries")
        _require(len(queries), "there are no sample queries")
    built = _read_built(reader, settings, table) if "graph" in reader.settings else None
    return Snapshot(table, count, int(np.count_nonzero(removed)), 0, next_id, built, queries)


def _read_built(reader: Reader, settings: Settings, table: Table) -> Built:
    graph = _read_node_graph(reader, len(table.positions), settings.method != "hybrid")
    nodes = len(graph.near)
    facts = reader.settings["graph"]
    upkeep = Upkeep(
        check_real(facts["radius"], "radius"),
        check_ratio(facts["headroom"], "headroom"),
        check_integer(facts["tuned_nodes"], "tuned_nodes", 1, MAX_ROWS),
        check_integer(facts["dropped_nodes"], "dropped_nodes", 0, MAX_ROWS),
    )
    longest = table.columns.norms[: len(graph.next_copy)].max() if settings.metric == "ip" else 0
    _require(longest <= upkeep.radius <= 2 * MAX_NORM, "the radius does not fit the norms")
    k = reader.read("beams.k", np.int64, None)
    calibration = Calibration(
        k, reader.read("beams.beam", np.int64, len(k)), reader.read("beams.misses", np.float64, len(k))
    )
    sound = (
        _within(calibration.k, 1, MAX_ROWS)
        and _within(calibration.beam, 1, 2 * MAX_ROWS)
        and _within(calibration.misses, 1e-30, 2)
    )
    _require(len(k) and sound, "the calibration is out of range")
    certified = check_flag(facts["certified"], "certified")
    solved = reader.read("graph.solved_sizes", np.int32, nodes)
    return Built(graph, _read_walk_codes(reader, settings.d, nodes), calibration, certified, solved, upkeep)


def _read_node_graph(reader: Reader, count: int, expand_all: bool) -> NodeGraph:
    near = reader.read("graph.near", np.int32, None, NEAR_WIDTH)
    nodes = len(near)
    cover = Edges(
        reader.read("graph.cover_starts", np.int64, nodes + 1), reader.read("graph.cover_ends", np.int32, None)
    )
    first_row = reader.read("graph.first_row", np.int32, nodes)
    next_copy = reader.read("graph.next_copy", np.int32, None)
    entries = reader.read("graph.entries", np.int32, None)
    rows = len(next_copy)
    _require(
        len(entries) and all(_within(ends, 0, nodes - 1) for ends in (near, cover.ends, entries)),
        "an edge leads to no node",
    )
    _require(len(np.unique(entries)) == len(entries), "an entry point is listed twice")
    sound = cover.starts[0] == 0 and cover.starts[-1] == len(cover.ends) and _within(cover.starts, 0, len(cover.ends))
    _require(sound and _within(cover.degrees, 0, math.inf), "the cover lists overlap")
    copied = np.flatnonzero(next_copy >= 0)
    listed = np.sort(np.concatenate([first_row, next_copy[copied]]))
    sound = rows <= count and np.array_equal(listed, np.arange(rows)) and (next_copy[copied] > copied).all()
    _require(sound, "the nodes do not list each row once")
    return NodeGraph(near, cover, first_row, next_copy, entries, expand_all)


def _read_walk_codes(reader: Reader, d: int, nodes: int) -> WalkCodes:
    facts = reader.settings["walk"]
    bits = check_integer(facts["bits"], "bits", 4, 32)
    coordinates = check_integer(facts["coordinates"], "coordinates", 1, d)
    _require(bits in (4, 8, 32), f"walk codes have {bits} bits")
    shrink = check_real(facts.get("shrink", 0), "shrink")
    _require(0 <= shrink <= 1, "the walk codes' shrink is out of range")
    projection = reader.read("walk.projection", np.int32, None)
    axes = padded(coordinates) if len(projection) else 0
    _require(
        len(projection) == axes * padded(d) // 4 and (axes or coordinates == d), "the projection has the wrong size"
    )
    return WalkCodes(
        reader.read("walk.records", np.uint8, nodes, 0 if bits == 32 else CACHE_LINE * record_lines(coordinates, bits)),
        projection,
        reader.read("walk.axis_steps", np.float64, axes),
        reader.read("walk.axis_biases", np.int32, axes),
        reader.read("walk.centre", np.float32, d),
        _unit(facts["unit"]),
        coordinates,
        bits,
        shrink,
    )
