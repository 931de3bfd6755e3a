"""A snapshot as named arrays, and back. Kernels trust their indices, so whatever is read is checked here.

Every stored key is spelled out in this file, so renaming a field elsewhere cannot change the format.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from navindex.checks import MAX_NORM, MAX_ROWS, as_rows, check_flag, check_integer, check_ratio, check_real
from navindex.codes.int8 import ERROR, NORM, ROUNDING_ERROR, Int8Codes, encode_points, padded
from navindex.codes.walk import NOT_WEIGHTED, WalkCodes, record_lines
from navindex.errors import IndexFileError
from navindex.graph.edges import NEAR_WIDTH, Edges
from navindex.graph.guarantee import Guarantee
from navindex.graph.nodes import NodeGraph
from navindex.index.changes import MAX_ID
from navindex.index.state import BuildHistory, BuiltGraph, SampleQueries, Settings, Snapshot
from navindex.runtime.memory import CACHE_LINE
from navindex.runtime.threads import spans
from navindex.search.calibration import NO_SCALE, Calibration, HardnessScale, RecallTable
from navindex.search.costs import beam_cost
from navindex.spaces.embedding import METRICS
from navindex.spaces.points import VALUES_PER_BATCH, Points
from navindex.storage.container import Reader, write_arrays
from navindex.storage.labels import Labels
from navindex.storage.mapping import MappedFile
from navindex.storage.planes import CENTRE, FACTORS, ORIGIN, Planes
from navindex.storage.table import NEVER, Columns, Table
from navindex.tuning.fit import NO_SPACING, Tuning
from navindex.tuning.shortcuts import Shortcuts

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def write_snapshot(
    file: BinaryIO, settings: Settings, snapshot: Snapshot, attrs: dict[str, np.ndarray], threads: int
) -> str:
    """Write an index file with the `attrs` of `encode_attrs`, and return its header's checksum."""
    columns = snapshot.table.columns
    count = snapshot.count
    facts, arrays = graph_contents(settings, snapshot)
    stored = {"rows": columns.rows[:count]}
    if snapshot.table.is_rounded:
        facts["rounded"], stored = _plane_contents(columns.planes, count)
    arrays = {**stored, "norms": columns.norms[:count], "ids": columns.ids[:count], **arrays}
    facts["next_id"] = snapshot.next_id
    for prefix, labels in (("labels", snapshot.labels), ("columns", snapshot.column_names)):
        if labels is not None:
            starts, text, is_present = labels.compacted()
            arrays |= {
                f"{prefix}.starts": starts,
                f"{prefix}.text": text,
                f"{prefix}.present": is_present.view(np.uint8),
            }
    if count:  # Saved so that a mapped index can answer without reading all of its rows.
        codes = snapshot.table.codes(count, threads)
        facts["codes"] = {"unit": codes.unit}
        if not snapshot.table.is_rounded:
            arrays["codes.values"] = codes.values[:count]
        arrays |= {"codes.stats": codes.stats[:count], "codes.centre": codes.centre}
    return write_arrays(file, facts, arrays | attrs)


def _plane_contents(planes: Planes, count: int) -> Contents:
    return {"home": planes.home, "reach": planes.reach}, {
        "rounded.high": planes.high[:count],
        "rounded.low": planes.low[:count].view(np.uint8),
        "rounded.factors": planes.factors[:count],
        "rounded.centres": planes.centres,
        "rounded.exclusive": planes.is_exclusive,
    }


def graph_contents(settings: Settings, snapshot: Snapshot) -> Contents:
    """The header fields and arrays for the settings, the removal flags, the sample queries and the graph."""
    facts: dict[str, Any] = {"index": settings._asdict()}  # The keys are the constructor's public arguments.
    arrays = {"removed": (snapshot.table.columns.removed_at[: snapshot.count] <= snapshot.version).view(np.uint8)}
    if (sample := snapshot.sample_queries) is not None:
        arrays["sample_queries"] = sample.vectors
        facts["sample_queries"] = {"live_rows": sample.live_rows, "end": sample.end}
    if snapshot.built is None:
        return facts | {"searched": snapshot.searched}, arrays
    for more_facts, more_arrays in (_built_contents(snapshot.built), _tuning_contents(snapshot.built.tuning)):
        facts |= more_facts
        arrays |= more_arrays
    return facts, arrays


def _built_contents(built: BuiltGraph) -> Contents:
    graph = built.graph
    facts = {
        "certified": built.certified,
        "reachable": built.guarantee >= Guarantee.REACHABLE,
        "unshown_sources": built.unshown_sources,
        "radius": built.history.radius,
        "headroom": built.history.headroom,
        "tuned_nodes": built.history.tuned_nodes,
        "dropped_nodes": built.history.dropped_nodes,
        "unmeasured_nodes": built.history.unmeasured_nodes,
    }
    arrays = {
        "graph.near": graph.near,
        "graph.cover_starts": graph.cover.starts,
        "graph.cover_ends": graph.cover.ends,
        "graph.first_row": graph.first_row,
        "graph.next_copy": graph.next_copy,
        "graph.entries": graph.entries,
        "graph.solved_sizes": built.solved_sizes,
    }
    if built.proved is not None:
        arrays["graph.proved"] = built.proved.view(np.uint8)
    return {"graph": facts}, arrays


def _tuning_contents(tuning: Tuning) -> Contents:
    codes = tuning.codes
    facts: dict[str, Any] = {
        "walk": {
            "unit": codes.unit,
            "coordinates": codes.coordinates,
            "bits": codes.bits,
            "shrink": codes.distance_factor,
        },
        "calibration": {"scans_floats": tuning.calibration.scans_floats},
        "tolerance": tuning.tolerance,
    }
    if (scale := tuning.calibration.scale) != NO_SCALE:
        facts["hardness"] = {
            "usual": scale.usual,
            "exponent": scale.exponent,
            "lowest": scale.lowest,
            "highest": scale.highest,
        }
    arrays = {
        "shortcuts.starts": tuning.shortcuts.edges.starts,
        "shortcuts.ends": tuning.shortcuts.edges.ends,
        "shortcuts.entries": tuning.shortcuts.entries,
        "walk.records": codes.records,
        "walk.projection": codes.projection,
        "walk.axis_steps": codes.axis_steps,
        "walk.axis_biases": codes.axis_biases,
        "walk.centre": codes.centre,
        "walk.lead": codes.query_direction,
        "walk.weights": codes.axis_weights,
        "walk.spacing": tuning.spacing,
        "walk.fingerprints": tuning.fingerprints,
    }
    for prefix, table in (("beams", tuning.calibration.fixed_beams), ("efforts", tuning.calibration.default)):
        arrays |= {
            f"{prefix}.k": table.k,
            f"{prefix}.beam": table.beam,
            f"{prefix}.slack": table.slack,
            f"{prefix}.misses": table.misses,
            f"{prefix}.cost": table.cost,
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
        table = _read_table(reader, settings, mapped)
        columns = table.columns
        count = len(table.positions)

        def check_mapped() -> None:
            reader.check_mapped()
            with checking(reader):
                _check_values(columns)

        if mapped:
            table.file = MappedFile(reader.file.fileno(), reader.name, check_mapped)
            # The file's own folder has room for such arrays, where the temporary folder may be in memory.
            table.folder = Path(reader.name).resolve().parent
        else:
            _check_values(columns)
        table.columns.norms[:] = reader.read("norms", np.float64, count)
        table.columns.ids[:] = reader.read("ids", np.int64, count)
        next_id = check_integer(reader.settings["next_id"], "next_id", 0, MAX_ID + 1)
        _require(_within(table.columns.norms, 0, MAX_NORM), "a norm is out of range")
        if count:
            width = (d + 3) // 4 * 4
            fetch = reader.map_if_large if mapped else reader.read
            values = columns.planes.high if table.is_rounded else fetch("codes.values", np.uint8, count, width)
            stats = reader.read("codes.stats", np.float64, count, 4)
            centre = reader.read("codes.centre", np.float32, d)
            _require(_within(stats, 0, 1e60) and _within(centre, -1e19, 1e19), "the codes are out of range")
            codes = Int8Codes(values, stats, centre, _unit(reader.settings["codes"]["unit"]))
            if reader.version == 1:
                _withdraw_false_exactness(codes, None if mapped else columns.rows)
            table.adopt_codes(codes, count, count)
        snapshot = read_graph(reader, settings, table, next_id)
        ids = table.columns.ids[snapshot.live_rows()]
        _require(
            _within(ids, 0, next_id - 1) and np.diff(np.sort(ids)).all(),
            "the ids are not distinct, or are out of range",
        )
        table.register(0, count)
        _require(np.array_equal(snapshot.find(ids), snapshot.live_rows()), "a removed row is newer than its live one")
        snapshot.column_names = _read_labels(reader, "columns")
        if (labels := _read_labels(reader, "labels")) is not None:
            # Earlier releases kept the labels of removed rows.
            snapshot.labels = labels.without(np.setdiff1d(np.arange(len(labels.is_present)), ids, assume_unique=True))
        return settings, snapshot


def _read_labels(reader: Reader, prefix: str) -> Labels | None:
    if f"{prefix}.starts" not in reader:
        return None
    starts = reader.read(f"{prefix}.starts", np.int64, None)
    text = reader.read(f"{prefix}.text", np.uint8, None)
    _require(_are_starts(starts, len(text)), "the labels overlap")
    if f"{prefix}.present" not in reader:
        return Labels(starts, text, np.ones(len(starts) - 1, bool))
    return Labels(starts, text, reader.read(f"{prefix}.present", np.uint8, len(starts) - 1) != 0)


def _are_starts(starts: np.ndarray, length: int) -> bool:
    """Whether `starts` cuts an array of this length into consecutive pieces."""
    ends_fit = len(starts) > 0 and starts[0] == 0 and starts[-1] == length
    return ends_fit and _within(starts, 0, length) and _within(np.diff(starts), 0, math.inf)


def _read_table(reader: Reader, settings: Settings, mapped: bool) -> Table:
    """A table with its rows and nothing else."""
    d = settings.d
    metric = METRICS.index(settings.metric)
    fetch = reader.map if mapped else reader.read
    if settings.precision == 32:
        rows = fetch("rows", np.float32, None, d)
        check_integer(len(rows), "the number of rows", 0, MAX_ROWS)
        return Table(rows, metric)
    _require(reader.version > 1, "version 1 has no rounded rows")
    high = fetch("rounded.high", np.uint8, None, (d + 3) // 4 * 4)
    count = check_integer(len(high), "the number of rows", 0, MAX_ROWS)
    low = fetch("rounded.low", np.uint8, count, d if settings.precision == 16 else 0)
    factors = reader.read("rounded.factors", np.float32, count, FACTORS)
    centres = reader.read("rounded.centres", np.float32, None, d)
    _require(len(centres) and not centres[ORIGIN].any() and _within(centres, -1e19, 1e19), "a centre is out of range")
    sound = _within(factors, -1e20, 1e20) and _within(factors[:, CENTRE], 0, len(centres) - 1)
    _require(sound, "the rounded rows' factors are out of range")
    home = check_integer(reader.settings["rounded"]["home"], "home", 0, len(centres) - 1)
    reach = check_real(reader.settings["rounded"]["reach"], "reach")
    _require(0 <= reach <= 1e20, "the reach is out of range")
    is_exclusive = np.zeros(len(centres), np.uint8)
    if "rounded.exclusive" in reader:
        is_exclusive = reader.read("rounded.exclusive", np.uint8, len(centres))
        _require(_within(is_exclusive, 0, 1) and not is_exclusive[[ORIGIN, home]].any(), "a centre is out of range")
    return Table.of_planes(Planes(high, low.view(np.int8), factors, centres, is_exclusive, home, reach), metric)


def _check_values(columns: Columns) -> None:
    as_rows(columns.rows, "rows")
    for start, stop in spans(len(columns.planes.high), max(VALUES_PER_BATCH // columns.rows.shape[1], 1)):
        as_rows(columns.vectors(np.arange(start, stop)), "rows")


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
    sample = None
    if "sample_queries" in reader:
        queries = as_rows(reader.read("sample_queries", np.float32, None, settings.d), "sample_queries")
        _require(len(queries), "there are no sample queries")
        facts = reader.settings.get("sample_queries", {"live_rows": int(np.count_nonzero(~removed)), "end": count})
        live_rows = check_integer(facts["live_rows"], "live_rows", 0, MAX_ROWS)
        sample = SampleQueries(queries, live_rows, check_integer(facts["end"], "end", 0, count))
    built = _read_built(reader, settings, table) if "graph" in reader.settings else None
    searched = check_flag(reader.settings.get("searched", False), "searched")
    return Snapshot(table, count, int(np.count_nonzero(removed)), 0, next_id, built, sample, searched)


def _read_built(reader: Reader, settings: Settings, table: Table) -> BuiltGraph:
    facts = reader.settings["graph"]
    is_certified = check_flag(facts["certified"], "certified")
    # Under another method, a graph that is not navigable is the hybrid one that a save put in its place.
    graph = _read_node_graph(reader, len(table.positions), settings.method != "hybrid" and is_certified)
    nodes = len(graph.near)
    history = BuildHistory(
        check_real(facts["radius"], "radius"),
        check_ratio(facts["headroom"], "headroom"),
        check_integer(facts["tuned_nodes"], "tuned_nodes", 1, MAX_ROWS),
        check_integer(facts["dropped_nodes"], "dropped_nodes", 0, MAX_ROWS),
        check_integer(facts.get("unmeasured_nodes", 0), "unmeasured_nodes", 0, MAX_ROWS),
    )
    longest = table.columns.norms[: len(graph.next_copy)].max() if settings.metric == "ip" else 0
    _require(longest <= history.radius <= 2 * MAX_NORM, "the radius does not fit the norms")
    if settings.metric != "ip":  # Earlier releases stored a radius that follows from one row's norm, and is not used.
        history = history._replace(radius=0.0)
    guarantee = Guarantee.asked_by(is_certified)
    solved = reader.read("graph.solved_sizes", np.int32, nodes)
    unshown = 0
    proved = None
    if reader.version > 1:
        unshown = check_integer(facts["unshown_sources"], "unshown_sources", 0, MAX_ROWS)
        if check_flag(facts["reachable"], "reachable") and guarantee == Guarantee.NONE:
            guarantee = Guarantee.REACHABLE
            proved = reader.read("graph.proved", np.uint8, nodes) != 0 if "graph.proved" in reader else None
    return BuiltGraph(graph, _read_tuning(reader, settings.d, nodes), guarantee, solved, history, unshown, proved)


def _read_tuning(reader: Reader, d: int, nodes: int) -> Tuning:
    codes = _read_walk_codes(reader, d, nodes)
    beams = _read_recall_table(reader, "beams", codes)
    if reader.version == 1:
        return Tuning(codes, Shortcuts.none(nodes), NO_SPACING, Calibration(beams, beams, False))
    shortcuts = Shortcuts(_read_edges(reader, "shortcuts.", nodes), _read_entries(reader, "shortcuts.entries", nodes))
    scans_floats = check_flag(reader.settings["calibration"]["scans_floats"], "scans_floats")
    efforts = _read_recall_table(reader, "efforts", codes)
    if reader.version < 4:
        return Tuning(codes, shortcuts, NO_SPACING, Calibration(beams, efforts, scans_floats))
    spacing = reader.read("walk.spacing", np.float32, None)
    _require(len(spacing) in (0, nodes) and _within(spacing, 0, 2e30), "the spacing is out of range")
    scale = NO_SCALE
    if "hardness" in reader.settings:
        facts = reader.settings["hardness"]
        scale = HardnessScale(*(check_real(facts[key], key) for key in ("usual", "exponent", "lowest", "highest")))
        _require(len(spacing) and _within(np.array(scale), 0, 1e100), "the hardness is out of range")
    calibration = Calibration(beams, efforts, scans_floats, scale)
    tolerance = check_real(reader.settings["tolerance"], "tolerance")
    is_ip = reader.settings["index"]["metric"] == "ip"
    _require(0 <= tolerance <= (0 if is_ip else 1e20), "the tolerance is out of range")
    fingerprints = reader.read("walk.fingerprints", np.int32, None)
    _require(len(fingerprints) in (0, nodes), "there is not one fingerprint for each node")
    return Tuning(codes, shortcuts, spacing, calibration, fingerprints, tolerance=tolerance)


def _read_recall_table(reader: Reader, prefix: str, codes: WalkCodes) -> RecallTable:
    k = reader.read(f"{prefix}.k", np.int64, None)
    beam = reader.read(f"{prefix}.beam", np.int64, len(k))
    misses = reader.read(f"{prefix}.misses", np.float64, len(k))
    sound = _within(k, 1, MAX_ROWS) and _within(beam, 1, 2 * MAX_ROWS) and _within(misses, 1e-30, 2)
    _require(len(k) and sound, "the calibration is out of range")
    if reader.version < 4:
        misses = misses / 0.85  # Earlier versions hold the plain miss rates, and aimed this much lower.
    if reader.version == 1:
        return RecallTable(k, beam, np.zeros(len(k)), misses, beam_cost(codes, beam, k).astype(np.float64))
    slack, cost = (reader.read(f"{prefix}.{name}", np.float64, len(k)) for name in ("slack", "cost"))
    _require(_within(slack, 0, 1e3) and _within(cost, 0, 1e30), "the calibration is out of range")
    return RecallTable(k, beam, slack, misses, cost)


def _read_edges(reader: Reader, prefix: str, nodes: int) -> Edges:
    edges = Edges(reader.read(f"{prefix}starts", np.int64, nodes + 1), reader.read(f"{prefix}ends", np.int32, None))
    _require(_within(edges.ends, 0, nodes - 1), "an edge leads to no node")
    _require(_are_starts(edges.starts, len(edges.ends)), "the edge lists overlap")
    return edges


def _read_entries(reader: Reader, name: str, nodes: int) -> np.ndarray:
    entries = reader.read(name, np.int32, None)
    _require(_within(entries, 0, nodes - 1), "an edge leads to no node")
    _require(len(np.unique(entries)) == len(entries), "an entry point is listed twice")
    return entries


def _read_node_graph(reader: Reader, count: int, expand_all: bool) -> NodeGraph:
    near = reader.read("graph.near", np.int32, None, NEAR_WIDTH)
    nodes = len(near)
    cover = _read_edges(reader, "graph.cover_", nodes)
    first_row = reader.read("graph.first_row", np.int32, nodes)
    next_copy = reader.read("graph.next_copy", np.int32, None)
    entries = _read_entries(reader, "graph.entries", nodes)
    rows = len(next_copy)
    _require(len(entries) and _within(near, 0, nodes - 1), "an edge leads to no node")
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
    distance_factor = check_real(facts.get("shrink", 0), "shrink")
    _require(0 <= distance_factor <= 1, "the walk codes' shrink is out of range")
    projection = reader.read("walk.projection", np.int32, None)
    axes = padded(coordinates) if len(projection) else 0
    _require(
        len(projection) == axes * padded(d) // 4 and (axes or coordinates == d), "the projection has the wrong size"
    )
    direction = weights = NOT_WEIGHTED
    if reader.version > 1:
        direction = reader.read("walk.lead", np.float64, None)
        weights = reader.read("walk.weights", np.float64, len(direction))
        _require(
            len(direction) in (0, d) and _within(direction, -2, 2) and _within(weights, 1e-30, 1e30),
            "the weights are out of range",
        )
        _require(not len(direction) or reader.settings["index"]["metric"] == "ip", "only inner product has weights")
    return WalkCodes(
        reader.read("walk.records", np.uint8, nodes, 0 if bits == 32 else CACHE_LINE * record_lines(coordinates, bits)),
        projection,
        reader.read("walk.axis_steps", np.float64, axes),
        reader.read("walk.axis_biases", np.int32, axes),
        reader.read("walk.centre", np.float32, d),
        _unit(facts["unit"]),
        coordinates,
        bits,
        distance_factor,
        direction,
        weights,
    )
