"""What each plot shows, apart from the library that draws it."""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from navindex.methods import METHODS
from navindex_eval.report.answer import speed_ratios
from navindex_eval.report.cells import Topic, threads_text
from navindex_eval.summary import Record, asked_points, curve, finished, method_of, wide_beam

# Okabe and Ito's palette and four of Tol's colours, which survive colour blindness.
_COLOURS = {
    "faiss-flat": "#777777",
    "faiss-hnsw": "#0072b2",
    "faiss-nsg": "#e69f00",
    "faiss-pipnn": "#56b4e9",
    "hnswlib": "#009e73",
    "usearch": "#cc79a7",
    "symphonyqg": "#000000",
    "glass": "#882255",
    "deglib": "#999933",
    "scann": "#332288",
    "lorann": "#44aa99",
}
# navindex's methods take these in turn. None is a peer's.
_METHOD_PALETTE = ("#d55e00", "#8e2fd0", "#6b4226", "#1f3fe0", "#e0168b", "#00b5cc", "#86b300", "#b00020")
_METHOD_COLOURS = dict(zip(METHODS, itertools.cycle(_METHOD_PALETTE)))
_RECALL_TICKS = (0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 1)
_RECALL_MARGIN = 0.001  # Gives a recall of 1 a place on a logarithmic scale of misses.


class Point(NamedTuple):
    x: float | str  # A name, for a bar.
    y: float
    hover: list[str]
    span: tuple[float, float] | None = None  # The least and the most of the repeats.


class Series(NamedTuple):
    label: str
    colour: str
    points: list[Point]
    variant: int = 0  # Picks the marker and the line, among series of one colour.
    ours: bool = False
    joined: bool = True  # Otherwise its points stand alone, as open markers.


class Chart(NamedTuple):
    name: str
    topic: Topic
    title: str
    caption: str
    x_label: str
    y_label: str
    series: list[Series]
    kind: str = "lines"  # Or "steps", or "bars".
    log_y: bool = False
    x_ticks: dict[float, str] | None = None
    y_from_zero: bool = True


def charts(dataset: Record, plan: Record) -> list[Chart]:
    """Each plot that the run has figures for. The first is speed against recall."""
    entries = finished(dataset)
    made = [_speed(entries, k, plan["search_threads"][0]) for k in plan["ks"]]
    made += [_distances(entries, k) for k in plan["ks"]]
    made += [_build_time(entries, plan["build_threads"]), _memory(entries)]
    made += [_recall_by_size(entries, at, k, dataset["rows"]) for at, k in enumerate(plan["ks"])]
    made += [_recall_by_degree(entries, plan["ks"][0]), _degree_by_alpha(dataset), _histograms(entries)]
    return without_empty(made)


def without_empty(made: list[Chart]) -> list[Chart]:
    filled = [chart._replace(series=[series for series in chart.series if series.points]) for chart in made]
    return [chart for chart in filled if chart.series]


def overview(results: Record) -> Chart | None:
    """One bar for each dataset on which navindex can be compared."""
    points = [
        Point(name, ratio, [name, f"{ratio:.2f} times the speed of {rival}"])
        for name, rival, ratio in speed_ratios(results)
    ]
    title = "navindex's speed beside the fastest other index"
    series = [Series("navindex", _METHOD_COLOURS["hybrid"], points)]
    caption = "Above 1, navindex is faster."
    return Chart("overview", Topic.SPEED, title, caption, "", "times as fast", series, "bars") if points else None


def colour_of(entry: Record) -> str:
    """Each of navindex's methods has its own, and so has each family of peers."""
    return _METHOD_COLOURS[method_of(entry)] if entry["family"] == "navindex" else _COLOURS[entry["family"]]


def _series(entry: Record, entries: list[Record], points: list[Point]) -> Series:
    variant = [other["label"] for other in entries if colour_of(other) == colour_of(entry)].index(entry["label"])
    return Series(entry["label"], colour_of(entry), points, variant, entry["family"] == "navindex")


def _settings(entry: Record) -> list[str]:
    """All of them: a label leaves the defaults out."""
    settings = ", ".join(f"{name}={value}" for name, value in entry["settings"].items())
    return [entry["label"], settings] if settings else [entry["label"]]


def _search_settings(entry: Record, point: Record) -> list[str]:
    if point.get("asked"):
        effort = f"recall={point['asked']:g}" + (", the default search" if point["default"] else "")
    else:
        effort = "scans every row" if point["beam"] is None else f"beam {point['beam']:,}"
    return [*_settings(entry), effort, f"recall {point['recall']:.4f}"]


def spread_out(recall: float) -> float:
    return float(-np.log10(1 + _RECALL_MARGIN - recall))


def by_recall(name: str, k: int, title: str, caption: str, y_label: str, series: list[Series]) -> Chart:
    ticks = {spread_out(tick): f"{tick:g}" for tick in _RECALL_TICKS}
    x_label = f"recall@{k}: the share of the true nearest neighbours found"
    return Chart(f"{name}-k{k}", Topic.SPEED, title, caption, x_label, y_label, series, log_y=True, x_ticks=ticks)


def _speed(entries: list[Record], k: int, threads: int) -> Chart:
    def points(entry: Record, measured: list[Record]) -> Iterator[Point]:
        for point in measured:
            if repeats := point.get(f"qps_{threads}"):
                speed = statistics.median(repeats)
                hover = [*_search_settings(entry, point), f"{speed:,.0f} queries a second"]
                yield Point(spread_out(point["recall"]), speed, hover, (min(repeats), max(repeats)))

    caption = f"Up and to the right is better. All queries in one call, {threads_text(threads)}; bars span the repeats."
    series = []
    for entry in entries:
        series.append(beams := _series(entry, entries, list(points(entry, curve(entry, k)))))
        label = beams.label + (" by recall=" if entry["pin"] is None else "")
        series.append(beams._replace(label=label, points=list(points(entry, asked_points(entry, k))), joined=False))
    return by_recall("speed", k, f"Speed against accuracy, k = {k}", caption, "queries a second", series)


def _distances(entries: list[Record], k: int) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        for point in curve(entry, k):
            if point["distances"] and point["beam"]:
                hover = [*_search_settings(entry, point), f"{point['distances']:,.0f} distances"]
                yield Point(spread_out(point["recall"]), point["distances"], hover)

    caption = "Lower is better. Only indexes that count them appear; a distance on short codes counts as one."
    series = [_series(entry, entries, list(points(entry))) for entry in entries]
    return by_recall("distances", k, f"Work against accuracy, k = {k}", caption, "distances for a query", series)


def _build_time(entries: list[Record], threads: int) -> Chart:
    series = []
    for entry in entries:
        seconds = statistics.median(entry["build_seconds"])
        bar = Point(entry["label"], seconds, [*_settings(entry), f"{seconds:,.2f} s"])
        series.append(_series(entry, entries, [bar]))
    caption = f"On {threads_text(threads)}. Compiling is left out."
    return Chart("build", Topic.BUILD, "Time to build", caption, "", "seconds", series, "bars")


def _memory(entries: list[Record]) -> Chart:
    def bars(key: str) -> Iterator[Point]:
        for entry in entries:
            megabytes = entry[key] / 1e6
            yield Point(entry["label"], megabytes, [*_settings(entry), f"{megabytes:,.1f} MB"])

    series = [
        Series("peak while building", "#9db4c8", list(bars("peak_bytes"))),
        Series("finished index", "#2f5575", list(bars("index_bytes"))),
    ]
    caption = "The peak is the rise in resident memory during the build."
    return Chart("memory", Topic.BUILD, "Memory", caption, "", "MB", series, "bars")


def _recall_by_size(entries: list[Record], position: int, k: int, rows: int) -> Chart:
    """`position` is that of `k` in the plan."""

    def point(entry: Record) -> Point:
        size = entry["index_bytes"] / rows
        recall = entry["wide_beam_recalls"][position]
        return Point(size, recall, [*_settings(entry), f"recall {recall:.4f}", f"{size:,.0f} bytes a row"])

    series = [_series(entry, entries, [point(entry)]) for entry in entries]
    title = f"Accuracy against memory, k = {k}"
    caption = (
        f"Up and to the left is better. Every index has a beam of {wide_beam(k):,}, or its widest. Recall is against "
        "the rows as they were given."
    )
    return Chart(f"size-k{k}", Topic.BUILD, title, caption, "bytes a row", f"recall@{k}", series, y_from_zero=False)


def _recall_by_degree(entries: list[Record], k: int) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        degree = entry["degrees"]["mean"]
        for point in curve(entry, k):
            if point["beam"] == k:  # The first beam that is tried, so every curve has it.
                yield Point(degree, point["recall"], [*_search_settings(entry, point), f"{degree:.1f} edges a row"])

    series = [_series(entry, entries, list(points(entry))) for entry in entries if "degrees" in entry]
    title = "Accuracy against the number of edges"
    caption = f"Up and to the left is better. Every graph is searched with a beam of {k}."
    return Chart("recall-degree", Topic.GRAPH, title, caption, "mean edges a row", f"recall@{k}", series)


def _degree_by_alpha(dataset: Record) -> Chart:
    def point(alpha: float, degree: float, names: Sequence[str]) -> Point:
        return Point(alpha, degree, [*names, f"{degree:.1f} edges a row at α = {alpha:g}"])

    methods: dict[str, list[Point]] = {}
    for entry in finished(dataset):
        settings = entry["settings"]
        if entry["family"] == "navindex" and settings["certify"] is True and settings["precision"] == 32:
            made = point(settings["alpha"], entry["degrees"]["mean"], _settings(entry))
            methods.setdefault(settings["method"], []).append(made)
    series = [Series(method, _METHOD_COLOURS[method], sorted(points)) for method, points in methods.items()]
    least = "lower bound, on sampled rows"
    bounds = [point(bound["alpha"], bound["mean"], [least]) for bound in dataset["lower_bounds"]]
    series.append(Series(least, "#000000", bounds, variant=1))
    ticks = {float(made.x): f"{made.x:g}" for one in series for made in one.points}
    title = "Edges that navindex's guarantee takes"
    caption = "Each step of a search must come α times closer to its target. --alpha adds values."
    return Chart("degree-alpha", Topic.GRAPH, title, caption, "α", "mean edges a row", series, x_ticks=ticks)


def _histograms(entries: list[Record]) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        for degree, count in enumerate(entry["degrees"]["histogram"]):
            yield Point(degree, count, [*_settings(entry), f"{count:,} rows with {degree:,} edges"])

    series = [_series(entry, entries, list(points(entry))) for entry in entries if "degrees" in entry]
    title = "How many edges the rows have"
    return Chart("degrees", Topic.GRAPH, title, "For HNSW, the base layer.", "edges", "rows", series, "steps", True)
